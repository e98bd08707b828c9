"""What counting modes misses in an uneven map, measured on a lattice of its pixels.

With u each voxel's variance, a bin's own variance goes as ``sum R(d) K(d)^2`` over separations d,
where R is the autocorrelation of u and K the transform of the bin. Counting modes takes R as flat,
and as known from the weights. Each correction here sets in gradually, once that is clearly wrong.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xlim import diagnostics
from xlim._arithmetic import ramp, ratio_or_zero
from xlim._types import Array, Numbers
from xlim.compute import threads
from xlim.compute.steps import Output, per_field
from xlim.fourier.binning import Binning
from xlim.fourier.lattice import Lattice, in_own_units
from xlim.fourier.modes import Modes
from xlim.fourier.rings import rings_of

_ROUGH = 0.85, 0.75  # the edge of a smooth footprint leaves more of R than this, one voxel away
_PERSISTENT, _UNEVEN = (5, 7), (1.1, 1.2)  # sigma, and a ratio of variances


class Unevenness(NamedTuple):
    """Of each cube (..., cube), or of every two (..., cube, cube)."""

    noise: Array  # the variance of each cube's white noise
    excess: Array  # R of that noise, over R of the weights
    kept: Array  # (..., 3, cube, cube): R over R(0), off both axes, in one channel, in one pixel


def rough_factor(kept: Numbers, binning: Binning) -> Numbers:
    """Return the share of R(0) that counts in each bin: (..., bin, cube, cube)."""
    apart, in_channel, in_pixel = np.moveaxis(kept[..., None, :, :], -4, 0)
    if (apart == 1).all():
        return apart
    of_channel, of_pixel, of_voxel = _shares_of_kernel(binning)[..., None, None]
    rest = 1 - in_channel - in_pixel + apart
    factor = (in_channel - apart) * of_channel + (in_pixel - apart) * of_pixel
    return np.clip(apart + factor + rest * of_voxel, apart, 1)


def unevenness_of(lattice: Lattice, modes: Modes, flagged: Sequence[str] = ()) -> Unevenness:
    """Measure each field. Two cubes that are ``flagged``, by name, are checked for their flags."""
    sizes = dict.fromkeys("ij", len(modes.names))
    gives = Unevenness(Output("cube"), Output("i j", sizes), Output("lag i j", {"lag": 3, **sizes}))
    kernel = functools.partial(_of_field, modes.names, modes.joint, flagged)
    return per_field(kernel, ["cube z pair row column"] * 2, gives)(*lattice)


def _of_field(
    names: Sequence[str], joint: bool, flagged: Sequence[str], *arrays: Numbers
) -> Unevenness:
    lattice = Lattice(*arrays)
    diagnostics.check_fill_values(lattice, names)
    if flagged:
        diagnostics.check_flagged_channels(lattice.weights.any(axis=(2, 3, 4)), flagged)
    (values, unit), (weights, _) = map(in_own_units, lattice.joint() if joint else lattice)
    jobs = (functools.partial(each, values, weights) for each in (_kept, _noise))
    kept, (noise, excess) = threads.side_by_side(jobs, values.nbytes)
    return Unevenness(noise * unit**2, excess, kept)


def _noise(values: Numbers, weights: Numbers) -> tuple[Numbers, Numbers]:
    """Map the noise, by differences across and along the line of sight, which drop the signal."""
    count, depth = len(values), values.shape[1] // 2
    shape = count, depth, 4, -1
    values, weights = (each[:, : 2 * depth].reshape(shape) for each in (values, weights))
    even = weights[:, :, 0] ** 2 * (weights.min(axis=2) > 0)
    uneven = even * (values[:, :, 0] - values[:, :, 1] - values[:, :, 2] + values[:, :, 3]) ** 2 / 4
    noise = ratio_or_zero(*(each.sum(axis=(1, 2), dtype=float) for each in (uneven, even)))
    return noise, _excess(uneven, even) * _excess(uneven.swapaxes(1, 2), even.swapaxes(1, 2))


def _excess(uneven: Numbers, even: Numbers) -> Numbers:
    """Compare how two variances (cube, sample, place) gather in some places.

    A source lies in only half of the samples. Uneven noise shows in both halves.
    """
    half = even.shape[1] // 2
    ours, plain = (
        np.array([v[:, :half].sum(axis=1), v[:, half:].sum(axis=1)], float) for v in (uneven, even)
    )
    ours, plain = (ratio_or_zero(v, v.sum(axis=-1, keepdims=True)) for v in (ours, plain))
    seen = (plain > 0).all(axis=0)
    logs = np.log(ratio_or_zero(ours, plain) + 0.1) * seen
    logs = (logs - ratio_or_zero(logs.sum(axis=-1), seen.sum(axis=-1))[..., None]) * seen
    scatter = np.sqrt((logs**2).sum(axis=-1).prod(axis=0))
    correlation = ratio_or_zero(logs.prod(axis=0).sum(axis=-1), scatter).clip(0, 0.999)
    sigmas = np.arctanh(correlation) * np.sqrt((seen.sum(axis=-1) - 3).clip(0))  # Fisher's z
    ours = plain + ramp(sigmas, *_PERSISTENT)[:, None] * (ours - plain)
    ratio = ratio_or_zero(*(v[0] @ v[1].T + v[1] @ v[0].T for v in (ours, plain)))
    return 1 + ramp(ratio, *_UNEVEN) * (ratio - 1)


def _kept(values: Numbers, weights: Numbers) -> Numbers:
    """Return how much of R(0) is left a voxel away, which is little if weights vary at random."""
    smooth = np.ones((3, len(values), len(values)))
    if weights.min() == 1:
        return smooth
    values, weights = (np.ascontiguousarray(each.swapaxes(1, 2)) for each in (values, weights))
    of_weights = _lagged(weights**2)
    roughness = ramp(ratio_or_zero(of_weights[1], of_weights[0]), *_ROUGH) * (of_weights[1] > 0)
    if not roughness.any():
        return smooth
    means = ratio_or_zero((weights * values).sum(axis=(1, 2, 3, 4)), weights.sum(axis=(1, 2, 3, 4)))
    centred = in_own_units(weights * (values - means.astype(values.dtype).reshape(-1, 1, 1, 1, 1)))[
        0
    ]
    products, squares, of_mask = map(_lagged, [centred, centred**2, np.sign(weights)])
    scale = np.sqrt(products[0].diagonal())
    # For Gaussian values, <a^2 b^2> = <a^2> <b^2> (1 + 2 r^2).
    of_values = squares / (1 + 2 * ratio_or_zero(products, np.outer(scale, scale)) ** 2)
    low, found, high = (ratio_or_zero(v[1:], v[0]) for v in (of_weights, of_values, of_mask))
    return 1 - roughness * (1 - np.clip(found, low, np.maximum(low, high)).clip(max=1))


def _lagged(stack: Numbers) -> Numbers:
    """Return every two cubes' products at no separation, and at those of `Unevenness.kept`."""
    here, beside = stack.reshape(*stack.shape[:3], -1).swapaxes(0, 1)  # from (cube, 2, z, y, x)
    parts = here[:, :-1], beside[:, 1:], beside[:, :-1], here[:, 1:]
    flat = [part.reshape(len(stack), -1) for part in parts]
    sums = np.array([flat[0] @ each.T for each in flat], float)
    return (sums + sums.swapaxes(1, 2)) / 2


@functools.lru_cache(maxsize=16)
def _shares_of_kernel(binning: Binning) -> Numbers:
    """Return the shares of each bin's K^2 that lie in one channel, one pixel and one voxel."""
    rings, grid, slots = rings_of(binning.grid, binning.axes), binning.grid, binning.size + 1
    bins, along = rings.bins(binning.axes), grid.multiplicity(0)
    in_channel = sum(
        n * np.bincount(column, along, slots) ** 2
        for n, column in zip(rings.in_plane, bins.T, strict=True)
    )
    in_pixel = sum(
        n * np.bincount(row, rings.in_plane, slots) ** 2 for n, row in zip(along, bins, strict=True)
    )
    counts, depth = binning.counts.ravel(), grid.shape[0]
    sums = np.array([in_channel / depth, in_pixel * depth / grid.size])[:, :-1]
    return np.vstack([ratio_or_zero(sums, counts), counts / grid.size])
