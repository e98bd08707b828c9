"""From sums over modes to power and its Gaussian error.

Each function takes the sums of `Modes.reduce`, and returns power and error stacked on the axis
before the bins.
"""

from __future__ import annotations

import numpy as np

from xlim._arithmetic import ratio_or_zero
from xlim._types import Numbers
from xlim.fourier.binning import Binning
from xlim.fourier.modes import no_data
from xlim.fourier.products import AllPairs, DisjointPairs
from xlim.fourier.sky_pass import N_MOMENTS, Moments


def pair_statistics(sums: Numbers, *, binning: Binning, names: tuple[str, ...]) -> Numbers:
    """Return (..., 2, bin, i, j) from the sums of `AllPairs`."""
    rows, columns = np.triu_indices(len(names))
    place = np.empty((len(names), len(names)), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(AllPairs(len(names))))
    matrix = np.moveaxis(sums[..., place, :], -1, -3)
    moments = Moments(*np.split(matrix[..., -N_MOMENTS:, :, :], N_MOMENTS, axis=-3))
    overlap, counts = moments.weights, _counts(binning)[:, None, None]
    _require_overlap(overlap, names)
    power = _finite(matrix[..., :-N_MOMENTS, :, :]) * binning.grid.voxel_volume / (counts * overlap)
    # For Gaussian values, <a^2 b^2> = <a^2> <b^2> + 2 <a b>^2.
    concentration = _concentration(
        ratio_or_zero(moments.observed, _of_autos(moments.observed)),
        ratio_or_zero(moments.squared_values, _of_autos(moments.values) + 2 * moments.values**2),
        ratio_or_zero(moments.squared_weights, _of_autos(overlap)),
    )
    # Uneven weights leave fewer independent modes, and pooled fields more.
    dilution = binning.grid.size * concentration * _of_autos(overlap) / overlap**2
    variance = (_of_autos(power) + power**2) * dilution / counts
    return np.stack([power, np.sqrt(variance)], axis=-4)


def split_statistics(
    sums: Numbers, *, binning: Binning, pairs: DisjointPairs, n_fields: int, name: str
) -> Numbers:
    """Return (..., 2, bin) from the sums of `DisjointPairs`.

    With a common signal S, noise N_i and rms weight u_i in each split, and A marking the pairs
    that are used, one mode's variance is S^2 (u'Au)^2 + 2 S sum N_i (Au)_i^2 + N'AN.
    """
    moments = Moments(*np.split(sums[..., -N_MOMENTS:], N_MOMENTS, axis=-1))
    overlap, own = moments.weights[..., 0, :], moments.weights[..., 1:, :]
    if not (overlap > 1e-12 * own.sum(axis=-2)).all():
        raise ValueError(f"{name} has no pair of splits with data in the same voxels.")
    counts, voxels = _counts(binning), binning.grid.size * n_fields
    weighted = _finite(sums[..., :-N_MOMENTS]) * binning.grid.voxel_volume / (counts * voxels)
    power = weighted[..., 0, :] * voxels / overlap
    signal, rms = power.clip(0), np.sqrt(own / voxels)
    noise = (weighted[..., 1:, :] - signal[..., None, :] * rms**2).clip(0)
    partners = _partner_sums(rms, pairs.shape)
    variance = (
        (signal * (rms * partners).sum(axis=-2)) ** 2
        + 2 * signal * (noise * partners**2).sum(axis=-2)
        + (noise * _partner_sums(noise, pairs.shape)).sum(axis=-2)
    )

    def shared(squares: Numbers, each: Numbers) -> Numbers:
        totals = each[..., 1:, :]
        return ratio_or_zero(
            squares[..., 0, :], (totals * _partner_sums(totals, pairs.shape)).sum(axis=-2)
        )

    concentration = _concentration(
        shared(moments.observed, moments.observed),
        shared(moments.squared_values, moments.values),
        shared(moments.squared_weights, moments.weights),
    )
    dilution = binning.grid.size * concentration * (voxels / overlap) ** 2
    return np.stack([power, np.sqrt(2 * variance * dilution / counts)], axis=-2)


def _concentration(of_mask: Numbers, of_values: Numbers, of_weights: Numbers) -> Numbers:
    """Return one over the number of voxels that carry the weighted cubes' variance.

    It is that of the squared weights for a uniform field, but less where weights even out uneven
    noise. The values tell which, within the limits that the mask and the weights allow.
    """
    return np.clip(of_values, np.minimum(of_mask, of_weights), of_weights)


def _of_autos(matrix: Numbers) -> Numbers:
    """Return each entry's two diagonal entries, multiplied."""
    auto = np.diagonal(matrix, axis1=-2, axis2=-1)
    return auto[..., :, None] * auto[..., None, :]


def _partner_sums(values: Numbers, shape: tuple[int, ...]) -> Numbers:
    """Sum (..., split, bin) over the splits that differ from each one along every axis."""
    result = values.reshape(*values.shape[:-2], *shape, values.shape[-1])
    for axis in range(-1 - len(shape), -1):
        result = result.sum(axis=axis, keepdims=True) - result
    return result.reshape(values.shape)


def _counts(binning: Binning) -> Numbers:
    counts = binning.counts.ravel()
    return np.where(counts > 0, counts, np.nan)


def _finite(sums: Numbers) -> Numbers:
    if not np.isfinite(sums).all():
        raise ValueError("The values or weights overflow their precision. Rescale them.")
    return sums


def _require_overlap(overlap: Numbers, names: tuple[str, ...]) -> None:
    empty = (overlap == 0).reshape(-1, len(names), len(names)).any(axis=0)
    if empty.all() and len(names) > 1:
        raise ValueError(f"{names[0]} and the other cubes have no data in common, or are all NaN.")
    for number in np.flatnonzero(empty.diagonal()):
        raise no_data(names[number])
    for first, second in np.argwhere(empty):
        raise ValueError(f"{names[first]} and {names[second]} have no observed voxel in common.")
