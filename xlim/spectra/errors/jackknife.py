"""The jackknife covariance matrix of a spectrum's bins, from one patch of sky at a time.

It does not assume a Gaussian map, so it holds the variance of bright sources. Patches have equal
weight, and span the whole line of sight.

Derivation
----------
A bin's sum S is quadratic in the map. So it has a part ``S_p`` from the pairs of voxels within each
patch p, and a part ``S_pq`` from those between each two patches. If distant voxels are independent,
these parts are uncorrelated, and

    Var(S) = sum over p of Var(S_p) + sum over p < q of Var(S_pq)                             (1)

Multiplying patch p by a factor t lowers S by ``(1 - t^2) s_p``, where the patch's share is

    s_p = S_p + sum over q != p of S_pq / (1 + t)                                             (2)

Each ``S_pq`` is in two shares, so

    sum over p of Var(s_p) = sum of Var(S_p) + 2 / (1 + t)^2 sum over p < q of Var(S_pq)      (3)

The usual delete-one jackknife has t = 0. It counts the pairs between patches twice, which doubles
the variance of a narrow bin, since that is mostly theirs. With ``t = sqrt(2) - 1``, (3) equals (1).
This gives those pairs the weight of Mohammad and Percival (2022, MNRAS 514, 1289), without counting
any pairs: `fourier.patches` finds every share from a transform for each bin.

The n shares have unequal means, since the window function differs between patches. So they are
fitted with m trends: each patch's sum of the squared weight, of the weight, and of its observed
voxels. Signal power goes as the first, that of inverse-variance weighted noise as the second, and
that of noise which the weights make even as the third. On the curved sky, noise power also goes as
the voxels' volume. The residuals e of that least-squares fit have n - m degrees of freedom, and

    Cov(a, b) = n / (n - m) sum over p of e_p(a) e_p(b)                                       (4)

Prewhitening
------------
Patches of the map itself share its long waves, against the assumption of (1), and their edges leak
those waves to high k. That made the errors of a red spectrum up to three times too small at low k,
and four times too large at high k. So the factor t is applied to the whitened map, which is then
given its spectrum back.

What is left out
----------------
The sample variance of waves much wider than a patch, and any variance that follows the trends. That
includes channel offsets, which get a warning. The shares are taken to scatter alike. Equation (4)
is itself noisy, so its inverse is biased: a fit must allow for its n - m degrees of freedom, as by
Hartlap's factor.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from xlim import diagnostics
from xlim._advice import Advice, Fix
from xlim._arithmetic import filled
from xlim._types import Array, Numbers
from xlim.compute import blocks
from xlim.compute.steps import Output, Step
from xlim.fourier.binning import Binning
from xlim.fourier.edges import default_shells
from xlim.fourier.patches import patch_sums
from xlim.options import positive_integer
from xlim.spectra.errors._method import ErrorMethod, WeightedSurvey
from xlim.spectra.pairs import FieldPairs
from xlim.spectra.unequal_modes import FourthMoments, variance_factor
from xlim.spectra.whitening import divided_out, fine_bins, whitened

N_TRENDS = 3  # m of equation (4)
_FEWEST_PATCHES = N_TRENDS + 5
_KEPT = math.sqrt(2) - 1  # t of equation (2)


class Method(ErrorMethod):
    """``errors="jackknife"``, by default with enough patches to invert the covariance well."""

    def __init__(self, binning: Binning, patches: int | None) -> None:
        _, ny, nx = binning.grid.shape
        default = min(max(100, 2 * binning.size), ny * nx // 8)
        self._count = default if patches is None else positive_integer(patches, "patches")
        _require_pixels(ny * nx, self._count)
        if self._count < _FEWEST_PATCHES:
            raise ValueError(
                Advice(
                    f"{self._count} jackknife patches are too few: it takes {_FEWEST_PATCHES}, and "
                    "several for each bin. Ask for more with ",
                    Fix.SET_PATCHES,
                    ", or use ",
                    Fix.USE_WINDOW,
                    ".",
                )
            )

    def covariance(self, survey: WeightedSurvey) -> tuple[Array, Array]:
        patches, (sums, moments) = patch_shares(survey, self._count), survey.with_moments()
        gives = Output("a b", dict.fromkeys("ab", survey.binning.size))
        found = Step(covariance_of, ["patch c", "patch kind"], gives)(*map(survey.pool, patches))
        takes = ["moment a", "moment a", "any a", "any a"]
        least = survey.pool(Step(_least_variance, takes, Output("a"))(*moments))
        kernel = functools.partial(_checked, survey.binning, self._count, survey.shown)
        return Step(kernel, ["a b", "a"], Output("a b"))(found, least), survey.pool(sums)

    def attrs(self) -> dict[str, Any]:
        return {"n_patches": self._count}


def _least_variance(*moments: Numbers) -> Numbers:
    """Return the Gaussian variance that no window function, and no pairing, could lower."""
    return FourthMoments(*moments).diluted(np.ones(()))[..., 0, :]


def _checked(
    binning: Binning, count: int, shown: Numbers, covariance: Numbers, least: Numbers
) -> Numbers:
    variance = np.diagonal(covariance, axis1=-2, axis2=-1)
    # The scatter of the fourth moment, if the map fills a quarter of its grid, and of the patches.
    scatter = 8 / binning.counts.ravel().clip(1) + 2 / (count - N_TRENDS)
    shortfall = variance_factor(least, variance, 1 / scatter)
    diagnostics.check_independent_patches(shortfall[..., shown])
    return covariance


def samples_in(attrs: Mapping[Any, Any]) -> float:
    """Return how many samples lie behind a spectrum's covariance matrix, which may be infinite.

    Removing the patches' trends leaves the freedom of a few less, about their own mean.
    """
    return float(attrs.get("n_samples", attrs.get("n_patches", np.inf) - N_TRENDS + 1))


def patch_shares(survey: WeightedSurvey, count: int) -> tuple[Array, Array]:
    """Return the shares of equation (2), (..., patch, bin), and their trends."""
    maps, pairing, binning = survey.maps, survey.pairing, survey.binning
    volumes = survey.aligned.sky.volumes_in_box()[(None,) * (len(maps.shape) - 3)]
    on_sky = Output("trend y x", {"trend": N_TRENDS + 1}, summed_over="z")
    step = Step(functools.partial(_trend_maps, pairing), ["z y x"], on_sky)
    sizes = {"patch": count, "kind": N_TRENDS}
    gives = Output("y x", dtype=int), Output("patch kind", sizes)
    patches, trends = Step(functools.partial(_patches_and_trends, count), ["trend y x"], gives)(
        step(blocks.slabs([volumes, *maps.weights]))
    )
    # Shells follow a steep spectrum, where cylindrical bins of as many modes are too wide.
    shells = default_shells(binning.grid)
    white, first = whitened(list(maps.values), pairing, shells)
    white, second = whitened(white, pairing, fine_bins(binning.grid))
    gains = [divided_out(each, pairing) for each in (first, second)]
    from_patch, within = patch_sums(white, pairing.used, binning, gains, patches, count)
    return within + 2 * (from_patch - within) / (1 + _KEPT), trends


def covariance_of(shares: Numbers, trends: Numbers) -> Numbers:
    """Return equation (4): the covariance of the sums, from the shares' residuals."""
    trends = trends / np.abs(trends).max(axis=-2, keepdims=True)
    projection = trends @ np.linalg.pinv(trends, rtol=1e-6)
    residuals, count = shares - projection @ shares, shares.shape[-2]
    freedom = count - np.trace(projection, axis1=-2, axis2=-1)[..., None, None]
    return residuals.swapaxes(-1, -2) @ residuals * count / freedom


def _trend_maps(pairing: FieldPairs, cubes: list[Numbers]) -> Numbers:
    """Sum the weight, and then each trend, along the line of sight, from volumes and weights."""
    volumes, stack = cubes[0], np.array(np.broadcast_arrays(*cubes[1:]))
    partners = stack if len(stack) == 1 else np.tensordot(pairing.used, stack, 1)
    weight = np.sqrt(squared := (partners * stack).sum(axis=0))
    parts = weight, squared, weight * volumes, (weight > 0) * volumes
    return np.stack([each.sum(axis=-3, dtype=float) for each in parts], axis=-3)


def _patches_and_trends(count: int, trend_maps: Numbers) -> tuple[Numbers, Numbers]:
    """Return the patch of each pixel, and the sums of the `_trend_maps` over each patch."""
    batch = trend_maps.shape[:-3]
    patches = np.empty((*batch, *trend_maps.shape[-2:]), int)
    trends = np.empty((*batch, count, N_TRENDS))
    for field in np.ndindex(batch):
        weight, *of_field = trend_maps[field]
        _require_pixels(int(np.count_nonzero(weight)), count)
        patches[field] = _partition(weight, count)
        for kind, each in enumerate(of_field):
            trends[field][:, kind] = np.bincount(patches[field].ravel(), each.ravel(), count)
    return patches, trends


def _require_pixels(pixels: int, count: int) -> None:
    if 0 < pixels < count:
        raise ValueError(
            Advice(
                f"The map has at most {pixels} observed pixels, too few for {count} jackknife "
                "patches. Ask for fewer with ",
                Fix.SET_PATCHES,
                ", or use ",
                Fix.USE_WINDOW,
                ".",
            )
        )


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
