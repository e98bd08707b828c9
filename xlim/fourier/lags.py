"""Correlation functions of cubes and of tables over modes, one plane of separations at a time.

Bins and models are even in each component of k, so only the part of a correlation that is even in
each component of the separation counts. Cosine transforms give it at separations of 0 or more.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from xlim._types import Array, Numbers
from xlim.compute import blocks, threads
from xlim.compute.steps import Output, Step
from xlim.fourier import fft
from xlim.fourier.grid import Grid, fold
from xlim.fourier.modes import plain_modes
from xlim.fourier.rings import Rings


def lag_counts(shape: Sequence[int], grid: Grid) -> tuple[int, ...]:
    """Return how many separations cubes of this shape have along each axis of a padded grid."""
    return tuple(min(n, padded // 2 + 1) for n, padded in zip(shape, grid.shape, strict=True))


def cosines(grid: Grid, axis: int, lags: Numbers, dtype: Any) -> Numbers:
    """Return the matrix (lag, k >= 0) that sums an even function over both signs of k."""
    phases = np.outer(lags * grid.spacing[axis], grid.wavenumbers(axis))
    return (np.cos(phases) * grid.multiplicity(axis)).astype(dtype)


def correlations(cubes: Sequence[Array], forms: Numbers, grid: Grid) -> list[Array]:
    """Correlate cubes along the line of sight: (..., lag, k_y, k_x) for each of the ``forms``.

    A form is a matrix B, and stands for ``sum B_ij a_i(r) a_j(r + d)`` over cubes and voxels.
    `Planes.of_correlation` finishes it.
    """
    depth = lag_counts(cubes[0].shape[-3:], grid)[0]
    pencils = plain_modes(cubes, grid).pencils
    each = Output("lag k_y k_x", {"lag": depth}, cubes[0].dtype)
    kernel = functools.partial(_along_depth, forms, grid, depth)
    return list(Step(kernel, ["cube z k_y k_x"], (each,) * len(forms))(pencils))


def in_lags(arrays: Sequence[Array]) -> tuple[blocks.Blocks, Numbers]:
    """Cut the results of `correlations` into slabs, and number their separations."""
    return blocks.slabs(list(arrays)), np.arange(arrays[0].shape[-3])


class Planes:
    """Transforms between a grid's modes and planes of ``shape`` separations across the sky."""

    def __init__(self, rings: Rings, shape: Sequence[int], dtype: Any) -> None:
        self._grid, self._dtype = rings.grid, dtype
        self._y, self._x = (cosines(self._grid, n, np.arange(shape[n]), dtype) for n in (1, 2))
        self._z = cosines(self._grid, 0, np.arange(shape[0]), dtype)
        self._ring = rings.of_plane()
        self._by_ring = np.argsort(self._ring, axis=None, kind="stable")
        self._starts = np.flatnonzero(np.diff(self._ring.ravel()[self._by_ring], prepend=-1))

    def of_correlation(self, partial: Numbers, lags: Numbers) -> Numbers:
        """Finish a slab of `correlations`, counting each separation once for each of its signs."""
        grid, (ny, nx) = self._grid, (len(self._y), len(self._x))
        folded = fold(partial.copy())
        along_y = self._y * (grid.multiplicity(1)[:ny, None] / grid.multiplicity(1))
        along_x = self._x * grid.multiplicity(2)[:nx, None]
        planes = along_y.astype(self._dtype) @ (folded @ along_x.astype(self._dtype).T)
        planes *= grid.multiplicity(0)[lags, None, None].astype(self._dtype)
        return planes

    def of_table(self, table: Numbers, lags: Numbers, factor: Numbers | None = None) -> Numbers:
        """Return ``sum table(k) factor(k_y, k_x) exp(i k.d)``. The table may be `trimmed`."""
        (depth, count), ring = table.shape, self._ring
        profiles = np.zeros((len(lags), count + 1), self._dtype)
        profiles[:, :-1] = self._z[lags, :depth] @ table
        ny, nx = (int((edge < count).sum()) for edge in (ring[:, 0], ring[0]))
        planes = profiles.take(np.minimum(ring[:ny, :nx], count), axis=1)
        if factor is not None:
            planes *= factor[:ny, :nx].astype(self._dtype)
        along_x = planes.reshape(len(lags) * ny, nx) @ self._x[:, :nx].T
        return self._y[:, :ny] @ along_x.reshape(len(lags), ny, len(self._x))

    def to_profiles(self, planes: Numbers, factor: Numbers | None = None) -> Numbers:
        """Return ``factor sum planes(d) exp(i k.d)`` across the sky, by rings: (lag, ring)."""
        across = self._y.T @ (planes @ self._x)
        across = (across if factor is None else across * factor).reshape(len(planes), -1)
        return np.add.reduceat(across.take(self._by_ring, axis=1), self._starts, axis=1)

    def to_table(self, profiles: Numbers, lags: Numbers) -> Numbers:
        """Finish `to_profiles` along the line of sight."""
        return cosines(self._grid, 0, lags, float).T @ profiles


def trimmed(table: Numbers, dtype: Any) -> Numbers:
    """Cut a table's trailing zeros, so that a bin of low k costs little to transform."""
    depth, count = (np.flatnonzero(table.any(axis=n)).max(initial=0) + 1 for n in (1, 0))
    return table[:depth, :count].astype(dtype)


def _along_depth(forms: Numbers, grid: Grid, depth: int, modes: Numbers) -> tuple[Numbers, ...]:
    *batch, count, _, n_rows, n_kx = modes.shape
    real = modes.real.dtype
    out = np.empty((len(forms), *batch, depth, n_rows, n_kx), real)
    to_lags = cosines(grid, 0, np.arange(depth), real) / grid.multiplicity(0).astype(real)

    def work(item: tuple[tuple[int, ...], slice]) -> None:
        field, rows = item
        values = fft.depth_forward(modes[field][:, :, rows], grid.shape[0])
        parts = values.view(real).reshape(count, -1)
        parts *= real.type(grid.size**-0.5)
        for form, target in zip(forms.astype(real), out, strict=True):
            folded = fold(_product(form, parts).reshape(1, grid.shape[0], -1))[0]
            power = folded[:, ::2] + folded[:, 1::2]
            target[field][:, rows] = (to_lags @ power).reshape(depth, -1, n_kx)

    pieces = threads.pieces(n_rows, count * grid.shape[0] * n_kx * modes.itemsize)
    threads.each(work, [(field, rows) for field in np.ndindex(*batch) for rows in pieces])
    return tuple(out)


def _product(form: Numbers, parts: Numbers) -> Numbers:
    rows, columns = np.nonzero(form)
    if len(rows) == 1 and form.sum() == 1:
        return parts[rows[0]] * parts[columns[0]]
    return np.einsum("im,im->m", form @ parts, parts)
