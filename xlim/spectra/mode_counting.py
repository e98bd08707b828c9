"""Spectra with the Gaussian error of a count of modes, which is ``errors="modes"``.

This is the cheap form of the window covariance, in `errors.window`. Both sum one variance over a
bin's modes, that of `FieldPairs.variance_terms` and `unequal_modes`, and dilute it by the window's
correlation R(d). Here R is taken only at no separation and at the next voxel, and as flat beyond.
So the bins are uncorrelated, and one that is narrower than the window function has too large an
error.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Numbers
from xlim.compute.nested import mapped
from xlim.compute.steps import Output, Step
from xlim.fourier.binning import Binning
from xlim.fourier.checks import no_data
from xlim.fourier.lattice import lattice_of
from xlim.fourier.modes import Modes
from xlim.fourier.products import AllPairs, DisjointPairs
from xlim.fourier.weighting import Overlaps
from xlim.spectra.layout import SpectrumLayout
from xlim.spectra.pairs import FieldPairs
from xlim.spectra.unequal_modes import FourthMoments, variance_factor, with_fourth_moments
from xlim.spectra.unevenness import Unevenness, rough_factor, unevenness_of


class Spectrum(NamedTuple):
    """Power and its error, over flat bins: (..., bin), or (..., bin, i, j) for every two cubes."""

    power: Array
    error: Array


class CountedSpectrum(NamedTuple):
    """The same, with the number of equal and independent modes that would give that error."""

    power: Array
    error: Array
    effective_modes: Array


class SplitSpectrum(NamedTuple):
    """The same for splits, with the numbers of equal ones that would have the same variance."""

    power: Array
    error: Array
    effective_modes: Array
    effective_splits: Array
    effective_pairs: Array


Result = TypeVar("Result", CountedSpectrum, SplitSpectrum)


def pair_spectra(layout: SpectrumLayout, modes: Modes, *, keep: bool = False) -> Spectrum:
    """Return the spectra of every two cubes: (*kept, bin, i, j).

    Set ``keep`` if the modes are to be filtered afterwards.
    """
    return Spectrum(*_of_pairs(layout, modes, keep, (), every_error=True)[:2])


def one_spectrum(layout: SpectrumLayout, modes: Modes, *, warns: bool) -> CountedSpectrum:
    """Return that of the first cube with the last. It ``warns`` if they flag different channels."""
    found = _of_pairs(
        layout, modes, False, layout.aligned.names if warns else (), every_error=False
    )
    return CountedSpectrum(*(each[..., 0, -1] for each in found))


def _of_pairs(
    layout: SpectrumLayout, modes: Modes, keep: bool, flagged: Sequence[str], *, every_error: bool
) -> CountedSpectrum:
    names = layout.aligned.names
    kernel, gives = functools.partial(_pair_statistics, names=names), [Output("bin i j")] * 3
    sums = _summed(layout, modes, AllPairs(len(names), every_error), keep, flagged)
    return _counted(layout, kernel, sums, modes, CountedSpectrum(*gives))


def split_spectra(layout: SpectrumLayout, modes: Modes, pairing: FieldPairs) -> SplitSpectrum:
    """Return the mean spectrum of pairs of splits: (*kept, bin)."""
    kernel = functools.partial(_split_statistics, pairing=pairing, name=layout.aligned.names[0])
    gives = SplitSpectrum(*[Output("bin")] * len(SplitSpectrum._fields))
    return _counted(layout, kernel, _summed(layout, modes, pairing.products), modes, gives)


class _Sums(NamedTuple):
    """What is measured of each field, or of those that are pooled."""

    products: Array
    fourth_moments: Array  # each field's times its own dilution
    uneven: Unevenness


def _summed(
    layout: SpectrumLayout,
    modes: Modes,
    products: AllPairs | DisjointPairs,
    keep: bool = False,
    flagged: Sequence[str] = (),
) -> _Sums:
    lattice = lattice_of(modes.slabs, layout.aligned.order)
    windows = (lattice.joint() if modes.joint else lattice).weights
    sums, moments = with_fourth_moments(modes, layout.binning, products, windows, keep=keep)
    uneven = unevenness_of(lattice, modes, flagged)
    count = 1 if isinstance(products, DisjointPairs) else len(products)
    kernel = functools.partial(_diluted, products, layout.binning)
    gives = Output("product bin", {"product": count})
    step = Step(kernel, ["i j", "lag i j", *["moment bin"] * 2, *["any bin"] * 2], gives)
    moments = step(modes.overlaps, uneven.kept, *moments)
    typical = (layout.pool(each) / layout.n_fields for each in uneven)
    return _Sums(layout.pool(sums), layout.pool(moments), Unevenness(*typical))


def _counted(
    layout: SpectrumLayout,
    statistics: Callable[..., Result],
    sums: _Sums,
    modes: Modes,
    gives: Result,
) -> Result:
    bound = functools.partial(statistics, binning=layout.binning)
    takes = ["product bin", "moment bin", "i j", "i", "i j", "lag i j"]
    step = Step(functools.partial(_regrouped, bound), takes, gives)
    found: Result = step(*sums[:2], mapped(layout.pool, modes.overlaps), *sums.uneven)
    return found._replace(error=found.error / math.sqrt(layout.aligned.sky.cells_per_sample))


def _regrouped(
    kernel: Callable[..., Result],
    sums: Numbers,
    moments: Numbers,
    overlaps: Overlaps,
    *uneven: Numbers,
) -> Result:
    return kernel(_Sums(finite(sums), moments, Unevenness(*uneven)), overlaps)


def _pair_statistics(
    sums: _Sums, overlaps: Overlaps, *, binning: Binning, names: Sequence[str]
) -> CountedSpectrum:
    """Return every auto and cross spectrum, from the sums of `AllPairs`.

    For 2M modes of a grid with voxels of volume V, ``P_ab = V sum Re(F_a F_b*) / (2M sum w_a w_b)``
    and its variance is ``(P_aa P_bb + P_ab^2) / 2M``, times the dilution by uneven weights,
    with the corrections of `Unevenness`.
    """
    _require_overlap(overlaps.weights, names)
    overlaps, uneven = Overlaps(*(each[..., None, :, :] for each in overlaps)), sums.uneven
    matrix, moments = map(AllPairs(len(names)).as_matrix, sums[:2])
    counts = _counts(binning)[:, None, None]
    power = matrix * binning.grid.voxel_volume / (counts * overlaps.weights)
    # Uneven weights leave fewer independent modes, and pooled fields more.
    concentration = _pair_concentration(overlaps, rough_factor(uneven.kept, binning))
    dilution = binning.grid.size * concentration * _of_autos(overlaps.weights) / overlaps.weights**2
    white = np.minimum(uneven.noise[..., None, :] * binning.grid.voxel_volume, _autos(power))
    of_noise = (1 + np.eye(len(names))) * _outer(white) * (uneven.excess[..., None, :, :] - 1)
    variance = (_of_autos(power) + power**2 + of_noise) * dilution / counts
    smooth = binning.grid.size * concentration * (_of_autos(matrix) + matrix**2) / counts
    by_bin = (np.moveaxis(each, -3, -1) for each in (moments, smooth, counts / (2 * dilution)))
    factor = np.moveaxis(variance_factor(*by_bin), -1, -3)
    return CountedSpectrum(power, np.sqrt(variance * factor), counts / (2 * dilution * factor))


def _split_statistics(
    sums: _Sums,
    overlaps: Overlaps,
    *,
    binning: Binning,
    pairing: FieldPairs,
    name: str,
) -> SplitSpectrum:
    """Return the mean cross spectrum of splits, from the sums of `DisjointPairs`.

    The dilution holds how far the splits' weights overlap, so the variance of a mode takes them to
    have one pattern.
    """
    used, counts, uneven = pairing.used, _counts(binning), sums.uneven
    overlap, own = pairing.over_pairs(overlaps.weights)[..., None], _autos(overlaps.weights)
    if not (overlap > 0).all():
        raise ValueError(f"{name} has no pair of splits with data in the same voxels.")
    products = sums.products * binning.grid.voxel_volume / (counts * overlap[..., None])
    power, alike = products[..., 0, :], np.sqrt(_outer(own))
    signal = power.clip(0)
    noise = (products[..., 1:, :] - (own / overlap)[..., None] * signal[..., None, :]).clip(0)
    variance = pairing.variance_terms(products, alike)(
        signal * pairing.over_pairs(alike)[..., None] / overlap
    )
    variance += (noise * ((used * (uneven.excess - 1)) @ noise)).sum(axis=-2)
    by_bin = Overlaps(*(each[..., None, :, :] for each in overlaps))
    concentration = _split_concentration(used, by_bin, rough_factor(uneven.kept, binning))
    independent = counts / (2 * binning.grid.size * concentration)
    smooth = pairing.fourth_moment(sums.products, overlaps.weights) / (2 * independent)
    independent = independent / variance_factor(sums.fourth_moments[..., 0, :], smooth, independent)
    equal, _ = pairing.variance_terms(products, overlaps.weights).as_equal_splits()
    return SplitSpectrum(power, np.sqrt(variance / independent), independent, *equal[:2])


def _diluted(
    products: AllPairs | DisjointPairs,
    binning: Binning,
    overlaps: Overlaps,
    kept: Numbers,
    *moments: Numbers,
) -> Numbers:
    """Return the variance that each field's `FourthMoments` give, with its own dilution."""
    overlaps, rough = Overlaps(*(v[..., None, :, :] for v in overlaps)), rough_factor(kept, binning)
    if isinstance(products, DisjointPairs):
        concentration = _split_concentration(products.used(), overlaps, rough)[..., None]
    else:
        concentration = products.from_matrix(_pair_concentration(overlaps, rough))
    return FourthMoments(*moments).diluted(binning.grid.size * concentration.swapaxes(-1, -2))


def _pair_concentration(overlaps: Overlaps, rough: Numbers) -> Numbers:
    # For Gaussian values, <a^2 b^2> = <a^2> <b^2> + 2 <a b>^2.
    return rough * _concentration(
        ratio_or_zero(overlaps.observed, _of_autos(overlaps.observed)),
        ratio_or_zero(overlaps.squared_values, _of_autos(overlaps.values) + 2 * overlaps.values**2),
        ratio_or_zero(overlaps.squared_weights, _of_autos(overlaps.weights)),
    )


def _split_concentration(used: Numbers, overlaps: Overlaps, rough: Numbers) -> Numbers:
    def ratio(squared: Numbers, plain: Numbers) -> Numbers:
        return ratio_or_zero(*((used * v).sum(axis=(-2, -1)) for v in (squared, _of_autos(plain))))

    return (
        (used * rough).sum(axis=(-2, -1))
        / used.sum()
        * _concentration(
            ratio(overlaps.observed, overlaps.observed),
            ratio(overlaps.squared_values, overlaps.values),
            ratio(overlaps.squared_weights, overlaps.weights),
        )
    )


def _concentration(of_mask: Numbers, of_values: Numbers, of_weights: Numbers) -> Numbers:
    """Return one over the number of voxels that carry the weighted cubes' variance.

    It is that of the squared weights for a uniform field, but less where weights even out uneven
    noise. The values tell which, within the limits that the mask and the weights allow.
    """
    return np.clip(of_values, np.minimum(of_mask, of_weights), of_weights)


def _autos(matrix: Numbers) -> Numbers:
    return np.diagonal(matrix, axis1=-2, axis2=-1)


def _of_autos(matrix: Numbers) -> Numbers:
    """Return each entry's two diagonal entries, multiplied."""
    return _outer(_autos(matrix))


def _outer(vectors: Numbers) -> Numbers:
    return vectors[..., :, None] * vectors[..., None, :]


def _counts(binning: Binning) -> Numbers:
    counts = binning.counts.ravel()
    return np.where(counts > 0, counts, np.nan)


def finite(sums: Numbers) -> Numbers:
    """Refuse sums that have overflowed."""
    if not np.isfinite(sums).all():
        raise ValueError("The values or weights overflow their precision. Rescale them.")
    return sums


def _require_overlap(overlap: Numbers, names: Sequence[str]) -> None:
    empty = (overlap == 0).reshape(-1, len(names), len(names)).any(axis=0)
    if empty.all() and len(names) > 1:
        raise ValueError(f"{names[0]} and the other cubes have no data in common, or are all NaN.")
    for number in np.flatnonzero(empty.diagonal()).tolist():
        raise no_data(names[number])
    for first, second in np.argwhere(empty):
        raise ValueError(f"{names[first]} and {names[second]} have no observed voxel in common.")
