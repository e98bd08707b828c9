"""From sums over modes to power and its Gaussian error.

Each function takes the sums of `Modes.reduce`, and returns power and error stacked on the axis
before the bins.
"""

from __future__ import annotations

import numpy as np

from xlim._types import Numbers
from xlim.fourier.binning import Binning
from xlim.fourier.modes import no_data
from xlim.fourier.products import AllPairs, DisjointPairs


def pair_statistics(sums: Numbers, *, binning: Binning, names: tuple[str, ...]) -> Numbers:
    """Return (..., 2, bin, i, j) from the sums of `AllPairs`."""
    rows, columns = np.triu_indices(len(names))
    place = np.empty((len(names), len(names)), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(AllPairs(len(names))))
    matrix = np.moveaxis(sums[..., place, :], -1, -3)
    overlap, squares = matrix[..., -2:-1, :, :], matrix[..., -1:, :, :]
    _require_overlap(overlap, names)
    counts = _counts(binning)[:, None, None]
    power = _finite(matrix[..., :-2, :, :]) * binning.grid.voxel_volume / (counts * overlap)
    auto = np.diagonal(power, axis1=-2, axis2=-1)
    # Uneven weights leave fewer independent modes, and pooled fields more.
    dilution = binning.grid.size * squares / overlap**2
    variance = (auto[..., :, None] * auto[..., None, :] + power**2) * dilution / counts
    return np.stack([power, np.sqrt(variance)], axis=-4)


def split_statistics(
    sums: Numbers, *, binning: Binning, pairs: DisjointPairs, n_fields: int, name: str
) -> Numbers:
    """Return (..., 2, bin) from the sums of `DisjointPairs`.

    With a common signal S, noise N_i and rms weight u_i in each split, and A marking the pairs
    that are used, one mode's variance is S^2 (u'Au)^2 + 2 S sum N_i (Au)_i^2 + N'AN.
    """
    overlap, squares = sums[..., 0, -2:-1], sums[..., 0, -1:]
    if not (overlap > 1e-12 * sums[..., 1:, -2].sum(axis=-1, keepdims=True)).all():
        raise ValueError(f"{name} has no pair of splits with data in the same voxels.")
    counts, voxels = _counts(binning), binning.grid.size * n_fields
    weighted = _finite(sums[..., :-2]) * binning.grid.voxel_volume / (counts * voxels)
    power = weighted[..., 0, :] * voxels / overlap
    signal, rms = power.clip(0), np.sqrt(sums[..., 1:, -2:-1] / voxels)
    noise = (weighted[..., 1:, :] - signal[..., None, :] * rms**2).clip(0)
    partners = _partner_sums(rms, pairs.shape)
    variance = (
        (signal * (rms * partners).sum(axis=-2)) ** 2
        + 2 * signal * (noise * partners**2).sum(axis=-2)
        + (noise * _partner_sums(noise, pairs.shape)).sum(axis=-2)
    )
    even_squares = (rms**2 * _partner_sums(rms**2, pairs.shape)).sum(axis=-2)
    dilution = binning.grid.size * squares / (even_squares * overlap**2)
    return np.stack([power, np.sqrt(2 * variance * dilution / counts)], axis=-2)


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
