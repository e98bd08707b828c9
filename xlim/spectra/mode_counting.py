"""Spectra with the Gaussian error of a count of modes, which is ``errors="modes"``."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Numbers
from xlim.compute.nested import mapped
from xlim.compute.steps import Output, Step
from xlim.fourier.binning import Binning
from xlim.fourier.checks import no_data
from xlim.fourier.modes import Modes
from xlim.fourier.products import AllPairs, DisjointPairs
from xlim.fourier.weighting import Overlaps
from xlim.spectra.layout import SpectrumLayout
from xlim.spectra.unevenness import Unevenness, unevenness_of


class Spectrum(NamedTuple):
    """Power and its error, over flat bins: (..., bin), or (..., bin, i, j) for every two cubes."""

    power: Array
    error: Array

    def pair(self, i: int, j: int) -> Spectrum:
        return Spectrum(self.power[..., i, j], self.error[..., i, j])


def pair_spectra(
    layout: SpectrumLayout, modes: Modes, *, without_offsets: bool = False, warns: bool = False
) -> Spectrum:
    """Return the spectra of every two cubes: (*kept, bin, i, j).

    Modes ``without_offsets`` are kept to be filtered. If it ``warns``, that is of two cubes with
    different flagged channels.
    """
    names = layout.aligned.names
    sums = modes.reduce(layout.binning, AllPairs(len(names)), keep=without_offsets)
    uneven = unevenness_of(modes, without_offsets=without_offsets, flagged=names if warns else ())
    kernel = functools.partial(_pair_statistics, names=names)
    return _counted(layout, kernel, sums, modes, uneven, "bin i j")


def split_spectra(layout: SpectrumLayout, modes: Modes, pairs: DisjointPairs) -> Spectrum:
    """Return the mean spectrum of pairs of splits: (*kept, bin)."""
    sums, uneven = modes.reduce(layout.binning, pairs), unevenness_of(modes, without_offsets=False)
    kernel = functools.partial(_split_statistics, pairs=pairs, name=layout.aligned.names[0])
    return _counted(layout, kernel, sums, modes, uneven, "bin")


def _counted(
    layout: SpectrumLayout,
    statistics: Callable[..., Spectrum],
    sums: Array,
    modes: Modes,
    uneven: Unevenness,
    axes: str,
) -> Spectrum:
    bound = functools.partial(statistics, binning=layout.binning, n_fields=layout.n_fields)
    takes = ["product bin", "i j", "i", "i j", "lag i j", "i"]
    step = Step(functools.partial(_regrouped, bound), takes, Spectrum(Output(axes), Output(axes)))
    typical = (layout.pool(each) / layout.n_fields for each in uneven)
    power, error = step(layout.pool(sums), mapped(layout.pool, modes.overlaps), *typical)
    return Spectrum(power, error / math.sqrt(layout.aligned.sky.cells_per_sample))


def _regrouped(
    kernel: Callable[..., Spectrum], sums: Numbers, overlaps: Overlaps, *uneven: Numbers
) -> Spectrum:
    return kernel(sums, overlaps, Unevenness(*uneven))


def _pair_statistics(
    sums: Numbers,
    overlaps: Overlaps,
    uneven: Unevenness,
    *,
    n_fields: int,
    binning: Binning,
    names: Sequence[str],
) -> Spectrum:
    """Return every auto and cross spectrum, from the sums of `AllPairs`.

    For 2M modes of a grid with voxels of volume V, ``P_ab = V sum Re(F_a F_b*) / (2M sum w_a w_b)``
    and its variance is ``(P_aa P_bb + P_ab^2) / 2M``, times the dilution by uneven weights,
    with the corrections of `Unevenness`.
    """
    _require_overlap(overlaps.weights, names)
    overlaps = Overlaps(*(each[..., None, :, :] for each in overlaps))
    counts, matrix = _counts(binning)[:, None, None], AllPairs(len(names)).as_matrix(finite(sums))
    power = matrix * binning.grid.voxel_volume / (counts * overlaps.weights)
    # For Gaussian values, <a^2 b^2> = <a^2> <b^2> + 2 <a b>^2.
    concentration = _concentration(
        ratio_or_zero(overlaps.observed, _of_autos(overlaps.observed)),
        ratio_or_zero(overlaps.squared_values, _of_autos(overlaps.values) + 2 * overlaps.values**2),
        ratio_or_zero(overlaps.squared_weights, _of_autos(overlaps.weights)),
    )
    # Uneven weights leave fewer independent modes, and pooled fields more.
    dilution = binning.grid.size * concentration * _of_autos(overlaps.weights) / overlaps.weights**2
    white = np.minimum(uneven.noise[..., None, :] * binning.grid.voxel_volume, _autos(power))
    twice = 1 + np.eye(len(names))
    of_noise = twice * _outer(white) * (uneven.excess[..., None, :, :] - 1)
    variance = (_of_autos(power) + power**2 + of_noise) * dilution / counts
    variance = variance * uneven.rough_factor(binning)
    return Spectrum(power, np.sqrt(variance + twice * uneven.offset_variance(binning) / n_fields))


def _split_statistics(
    sums: Numbers,
    overlaps: Overlaps,
    uneven: Unevenness,
    *,
    binning: Binning,
    pairs: DisjointPairs,
    n_fields: int,
    name: str,
) -> Spectrum:
    """Return the mean cross spectrum of splits, from the sums of `DisjointPairs`.

    With a common signal S, noise N_i and rms weight u_i in each split, and A marking the pairs
    that are used, one mode's variance is S^2 (u'Au)^2 + 2 S sum N_i (Au)_i^2 + N'AN.
    """
    used, counts, voxels = pairs.used(), _counts(binning), binning.grid.size * n_fields

    def over_pairs(matrix: Numbers) -> Numbers:
        return (used * matrix).sum(axis=(-2, -1))[..., None]

    overlap = over_pairs(overlaps.weights)
    if not (overlap > 0).all():
        raise ValueError(f"{name} has no pair of splits with data in the same voxels.")
    weighted = finite(sums) * binning.grid.voxel_volume / (counts * voxels)
    crosses, autos = weighted[..., 0, :], weighted[..., 1:, :]
    power = crosses * voxels / overlap
    signal, rms = power.clip(0), np.sqrt(_autos(overlaps.weights) / voxels)[..., None]
    noise = (autos - signal[..., None, :] * rms**2).clip(0)
    variance = (
        (signal * (rms * (used @ rms)).sum(axis=-2)) ** 2
        + 2 * signal * (noise * (used @ rms) ** 2).sum(axis=-2)
        + (noise * ((used * uneven.excess) @ noise)).sum(axis=-2)
    )
    concentration = _concentration(
        ratio_or_zero(over_pairs(overlaps.observed), over_pairs(_of_autos(overlaps.observed))),
        ratio_or_zero(over_pairs(overlaps.squared_values), over_pairs(_of_autos(overlaps.values))),
        ratio_or_zero(
            over_pairs(overlaps.squared_weights), over_pairs(_of_autos(overlaps.weights))
        ),
    )
    dilution = binning.grid.size * concentration * (voxels / overlap) ** 2
    rough = over_pairs(uneven.rough_factor(binning))[..., 0] / used.sum()
    of_offsets = over_pairs(uneven.offset_variance(binning))[..., 0] / (used.sum() ** 2 * n_fields)
    return Spectrum(power, np.sqrt(2 * (variance * rough * dilution / counts + of_offsets)))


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
