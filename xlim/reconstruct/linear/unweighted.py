"""Filters that are designed from weighted spectra.

A stationary filter acts on the maps as they are. Weights favour a map's deep parts, so they give
the signal's spectra well, but less noise than the filter will meet. The best such filter has

    w = (C + X)^-1 c

where the diagonal X is the power that each tracer's noise gains without its weights.
"""

from __future__ import annotations

import functools

import numpy as np
import xarray as xr

from xlim import diagnostics
from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Numbers, PowerLike
from xlim.compute.steps import Output, Step
from xlim.cube.aligned import AlignedCubes
from xlim.cube.bins import bin_dims
from xlim.fourier.modes import Modes
from xlim.models.setup import Setup
from xlim.reconstruct.linear.guards import effective_modes
from xlim.spectra.covariance import PAIR_DIMS
from xlim.spectra.layout import SpectrumLayout
from xlim.spectra.mode_counting import Spectrum, pair_spectra

EXCESS = "unweighted_excess"  # X, in a covariance
ASSUMED = "weighted_power"  # the diagonal of C, in a filter that was designed without X
_SIGMAS = 3


def lacks_excess(covariance: xr.Dataset) -> bool:
    """Return whether a covariance is of weighted spectra, and does not know its X."""
    # A fit from before set-ups were recorded had weights if it had a noise.
    setup, noise = Setup.stored(covariance), covariance.get("noise_power")
    is_weighted = setup.weighted if setup else noise is not None and bool(noise.notnull().any())
    return is_weighted and EXCESS not in covariance


def with_excess(
    covariance: xr.Dataset, aligned: AlignedCubes, modes: Modes, factors: Numbers
) -> xr.Dataset:
    """Measure X in the cubes, whose units ``factors`` turn into the covariance's."""
    bins, power = bin_dims(covariance), covariance["power"]
    weighted = np.diagonal(aligned.array(power, (*bins, *PAIR_DIMS)), axis1=-2, axis2=-1)
    flat = weighted.reshape(*weighted.shape[: len(aligned.extra)], -1, len(factors))
    step = Step(_excess, ["bin i j", "bin i"], Output("bin i"))
    excess = step(_spectra(aligned, modes, covariance), flat / factors**2) * factors**2
    shaped = excess.reshape(*excess.shape[:-2], *weighted.shape[len(aligned.extra) :])
    return covariance.assign({EXCESS: ((*aligned.extra, *bins, PAIR_DIMS[0]), shaped)})


def checked_for_excess(
    filter: xr.Dataset, aligned: AlignedCubes, modes: Modes, factors: Numbers
) -> Array:
    """Return 1 for each field, after any warning that a filter meets more noise than it expects."""
    bins, n = bin_dims(filter), len(aligned.extra)

    def flat(values: xr.DataArray, *more: str) -> Array:
        array = aligned.array(values.fillna(0), (*bins, *more))
        return array.reshape(*array.shape[:n], -1, *array.shape[n + len(bins) :])

    counts = SpectrumLayout(aligned, filter, None).binning.counts.ravel()
    kernel = functools.partial(_warn_of_excess, counts)
    return Step(kernel, ["bin i j", "bin i", "bin i", "bin"], Output(""))(
        _spectra(aligned, modes, filter),
        flat(filter[ASSUMED], "tracer") / factors**2,
        flat(filter["weights"], "tracer") * factors,
        flat(filter["expected_power"]),
    )


def is_measured_with_weights(power: PowerLike | None) -> bool:
    """Return whether a power is a weighted spectrum of some cube."""
    setup = Setup.stored(power)
    return setup is not None and setup.weighted and setup.stage == "measured"


def checked_for_evenness(spectra: Spectrum, layout: SpectrumLayout, modes: Modes) -> Spectrum:
    """Return unweighted spectra, after any warning that a weighted noise power is too low for them.

    Uneven noise shows in their errors, since a few voxels then carry the variance.
    """
    seen = layout.pool(modes.overlaps.observed) / layout.aligned.grid.size
    kernel = functools.partial(_warn_if_uneven, layout.binning.counts.ravel() / 2)
    return Step(kernel, ["bin i j", "i j"], Spectrum(*[Output("bin i j")] * 2))(spectra, seen)


def _warn_if_uneven(even_modes: Numbers, spectra: Spectrum, seen: Numbers) -> Spectrum:
    found = effective_modes(*map(np.nan_to_num, spectra))[..., 0].sum(axis=-1)
    diagnostics.check_weighted_noise_power(found / (even_modes.sum() * seen[..., 0, 0]))
    return spectra


def _spectra(aligned: AlignedCubes, modes: Modes, like: xr.Dataset) -> Spectrum:
    return pair_spectra(SpectrumLayout(aligned, like, None), modes, keep=True)


def _excess(spectra: Spectrum, weighted: Numbers) -> Numbers:
    """Return X (..., bin, cube): a white level, and whatever clearly stands out from that.

    Both are shrunk by their errors, so that weights on even noise change nothing.
    """
    power, error = (np.nan_to_num(np.diagonal(each, axis1=-2, axis2=-1)) for each in spectra)
    weighted = np.nan_to_num(weighted)
    difference, share = power - weighted, np.sqrt(2) * ratio_or_zero(error, power)
    inverse = ratio_or_zero(weighted.max(axis=-2, keepdims=True), share * weighted) ** 2
    weights = ratio_or_zero(inverse, inverse.sum(axis=-2, keepdims=True))
    white = _shrunk(
        (weights * difference).sum(axis=-2, keepdims=True),
        np.linalg.norm(weights * share * weighted, axis=-2, keepdims=True),
    )
    return white + _shrunk(difference - white, share * (weighted + white))


def _shrunk(found: Numbers, error: Numbers) -> Numbers:
    return found.clip(0) * (1 - ratio_or_zero(_SIGMAS * error, found) ** 2).clip(0)


def _warn_of_excess(
    counts: Numbers, spectra: Spectrum, weighted: Numbers, weights: Numbers, expected: Numbers
) -> Numbers:
    let_through = (weights**2 * _excess(spectra, weighted)).sum(axis=-1) @ counts
    diagnostics.check_weighted_filter(ratio_or_zero(let_through, expected @ counts))
    return np.ones(let_through.shape)
