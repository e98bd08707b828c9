"""Random fields, from spectra that are tabulated on the modes with no negative wavenumber."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from xlim._types import Numbers
from xlim.compute.threads import thread_count
from xlim.fourier.grid import Grid, mirrored, scale


def rows_of(grid: Grid) -> range:
    """Return the rows of the transform that have k_y >= 0."""
    return range(grid.shape[1] // 2 + 1)


def to_correlation(power: Numbers, grid: Grid) -> Numbers:
    """Return the correlation function at lags of 0 or more. Both are even along every axis."""
    return _cosine_transform(power, grid) / grid.voxel_volume


def to_power(correlation: Numbers, grid: Grid) -> Numbers:
    """Invert `to_correlation`."""
    return _cosine_transform(correlation, grid) * (grid.size * grid.voxel_volume)


def variance(power: Numbers, grid: Grid) -> float:
    """Return the variance of a field with this power."""
    total = np.einsum("ijk,i,j,k", power, *map(grid.multiplicity, range(3)), dtype=float)
    return float(total) / (grid.size * grid.voxel_volume)


def white_modes(grid: Grid, generator: np.random.Generator, dtype: Any) -> Numbers:
    """Draw the modes of a field whose power is 1."""
    noise = generator.standard_normal(grid.shape, dtype)
    noise *= grid.voxel_volume**-0.5
    return scipy.fft.rfftn(noise, workers=thread_count())


def realise(modes: list[Numbers], amplitudes: list[Numbers], grid: Grid) -> Numbers:
    """Return the field whose modes are the sum of ``modes`` times their ``amplitudes``."""
    rows = mirrored(np.arange(grid.shape[1]), grid.shape[1])
    terms = (
        scale(each, gain.astype(each.real.dtype)[:, rows])
        for each, gain in zip(modes, amplitudes, strict=True)
    )
    total = sum(terms, next(terms))
    return scipy.fft.irfftn(total, grid.shape, overwrite_x=True, workers=thread_count())


def _cosine_transform(values: Numbers, grid: Grid) -> Numbers:
    for axis, length in enumerate(grid.shape):
        full = scipy.fft.irfft(values, length, axis, workers=thread_count())
        values = full[(slice(None),) * axis + (slice(length // 2 + 1),)]
    return values
