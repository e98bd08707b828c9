"""The covariance of a spectrum's bins, from leaving out one patch of sky at a time.

Leaving a patch out whole would count the pairs between two patches twice, and double the variance
of a narrow bin. Keeping a share sqrt(2) - 1 of the patch gives those pairs the weight of Mohammad
and Percival (2022, MNRAS 514, 1289), for three transforms a patch.

Patches are cut from the whitened map. Those of the map itself share its long waves, which made the
errors of a red spectrum up to three times too small at low k, and four times too large at high k.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from xlim._advice import Advice, Fix
from xlim._arithmetic import filled
from xlim._types import Array, Numbers
from xlim.compute import blocks
from xlim.compute.steps import Output, Step
from xlim.fourier.binning import BinAxis, Binning
from xlim.fourier.edges import chosen_edges
from xlim.fourier.weighting import Maps
from xlim.spectra.crossing import Pairing, plain_modes
from xlim.spectra.whitening import coloured, fine_bins, whitened

# Patches differ in their window, weight and voxels. What those explain is not scatter.
N_TRENDS = 3
_KEPT = math.sqrt(2) - 1


def default_patches(binning: Binning) -> int:
    """Return enough patches to invert the bins' covariance well, if the map has room for them."""
    _, ny, nx = binning.grid.shape
    return min(max(100, 2 * binning.size), ny * nx // 8)


def patch_shares(
    maps: Maps, pairing: Pairing, binning: Binning, count: int
) -> tuple[Array, Array, Array]:
    """Return the whole sums, and each patch's share of them (..., patch, bin) and its trends."""
    profile = Output("trend y x", {"trend": N_TRENDS}, summed_over="z")
    step = Step(functools.partial(_profiles, pairing), ["z y x"], profile)
    sizes = {"patch": count, "kind": N_TRENDS}
    gives: tuple[Output, ...] = Output("y x", dtype=int), Output("patch kind", sizes)
    patches, trends = Step(functools.partial(_patches, count), ["trend y x"], gives)(
        step(blocks.slabs(list(maps.weights)))
    )
    whole = plain_modes(maps.values, binning.grid).reduce(binning, pairing.products)
    # Shells follow a steep spectrum, where cylindrical bins of as many modes are too wide.
    shells = Binning(binning.grid, (BinAxis("k", chosen_edges(binning.grid, "k", None)),))
    white, first = whitened(list(maps.values), pairing, shells)
    white, second = whitened(white, pairing, fine_bins(binning.grid))
    slabs, shares, last = blocks.slabs(white), [], whole
    gives = (Output("z y x", dtype=maps.dtype),) * len(white)
    step = Step(_without, ["z y x", "y x", "", "product bin"], gives)
    for patch in range(count):
        # Each waits for the one before, so that a lazy cube needs the scratch of only one.
        cubes = coloured(list(step(slabs, patches, np.array(patch), last)), pairing, first, second)
        last = plain_modes(cubes, binning.grid).reduce(binning, pairing.products)
        shares.append((whole - last)[..., 0, :] / (math.sqrt(2) * (1 - _KEPT)))
    return whole, np.stack(shares, axis=-2), trends


def covariance_of(shares: Numbers, trends: Numbers) -> Numbers:
    """Return the covariance of the sums, from the patches' scatter about their trends."""
    trends = trends / np.abs(trends).max(axis=-2, keepdims=True)
    explained = trends @ np.linalg.pinv(trends, rtol=1e-6)
    residuals, count = shares - explained @ shares, shares.shape[-2]
    freedom = count - np.trace(explained, axis1=-2, axis2=-1)[..., None, None]
    return residuals.swapaxes(-1, -2) @ residuals * count / freedom


def _profiles(pairing: Pairing, weights: list[Numbers]) -> Numbers:
    """Sum the window, its root and its voxels along the line of sight."""
    stack = np.array(np.broadcast_arrays(*weights))
    window = (
        stack[0] ** 2 if len(stack) == 1 else (np.tensordot(pairing.used, stack, 1) * stack).sum(0)
    )
    parts = window, np.sqrt(window), window > 0
    return np.stack([each.sum(axis=-3, dtype=float) for each in parts], axis=-3)


def _patches(count: int, profiles: Numbers) -> tuple[Numbers, Numbers]:
    batch = profiles.shape[:-3]
    patches = np.empty((*batch, *profiles.shape[-2:]), int)
    trends = np.empty((*batch, count, N_TRENDS))
    for field in np.ndindex(batch):
        weight = profiles[field][1]
        if 0 < (pixels := np.count_nonzero(weight)) < count:
            raise ValueError(
                Advice(
                    f"The map has {pixels} observed pixels, too few for {count} jackknife patches. "
                    "Ask for fewer with ",
                    Fix.SET_PATCHES,
                    ", or use ",
                    Fix.USE_WINDOW,
                    ".",
                )
            )
        patches[field] = _partition(weight, count)
        for kind, profile in enumerate(profiles[field]):
            trends[field][:, kind] = np.bincount(patches[field].ravel(), profile.ravel(), count)
    return patches, trends


def _partition(weight: Numbers, count: int) -> Numbers:
    """Halve the observed pixels across their longer side, again and again, into equal weights."""
    patches = np.zeros(weight.shape, int)

    def divide(pixels: Numbers, first: int, count: int) -> None:
        if count == 1 or not pixels.size:
            patches[tuple(pixels)] = first
            return
        along = int(np.ptp(pixels, axis=1).argmax())
        pixels, half = pixels[:, np.lexsort((pixels[1 - along], pixels[along]))], count // 2
        total = np.cumsum(weight[tuple(pixels)])
        cut = np.searchsorted(total, total[-1] * half / count * (1 + 1e-6), side="right")
        cut = np.clip(cut, half, len(total) - (count - half))
        divide(pixels[:, :cut], first, half)
        divide(pixels[:, cut:], first + half, count - half)

    divide(np.array(np.nonzero(weight)), 0, count)
    # Whitening spreads the map a little beyond its footprint.
    return filled(patches.ravel(), weight > 0).reshape(weight.shape) if weight.any() else patches


def _without(
    cubes: list[Numbers], patches: Numbers, patch: Numbers, _: Numbers
) -> tuple[Numbers, ...]:
    factor = np.where(patches == patch.item(), _KEPT, 1).astype(cubes[0].dtype)[..., None, :, :]
    return tuple(cube * factor for cube in cubes)
