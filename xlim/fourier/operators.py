"""Multiplication of cubes in memory by a stationary matrix, on a grid that may be larger."""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np
import scipy

from xlim._types import Numbers
from xlim.compute import threads
from xlim.fourier import depth_pass
from xlim.fourier.binning import Binning
from xlim.fourier.fft import complex_type
from xlim.fourier.nufft import Plan, Rays
from xlim.fourier.transform import FlatBox


def multiply(
    cubes: Numbers,
    table: Numbers,
    binning: Binning,
    *,
    shape: tuple[int, ...] | None = None,
    window: Numbers | None = None,
    add: bool = False,
) -> Numbers:
    """Mix ``cubes`` (cube, z, y, x) with ``table`` (entry, output, cube), and crop to ``shape``.

    The cubes are zero-padded to the binning's grid; no FFT is spent on rows of pure padding.
    ``window`` multiplies both the input and the output, and ``add`` adds the input to that, while
    each slab is in the cache.
    """
    box, (_, ny, nx) = FlatBox(binning.grid), binning.grid.shape
    modes = np.empty((*cubes.shape[:2], ny, nx // 2 + 1), complex_type(cubes.dtype))
    out = np.empty((table.shape[1], *(shape or cubes.shape[1:])), cubes.dtype)

    def forward(index: tuple[int, slice]) -> None:
        box.start(cubes[index] if window is None else cubes[index] * window[index], modes[index])

    def inverse(index: tuple[int, slice]) -> None:
        box.undo_start(mixed[index], out[index])
        if window is not None:
            out[index] *= window[index]
        if add:
            out[index] += cubes[index]

    threads.each(forward, _slabs(modes))
    mixed = depth_pass.combine(
        modes,
        np.arange(ny),
        table,
        finish=box.finish,
        undo_finish=box.undo_finish,
        response=binning.spread,
        in_place=True,
    )[:, : out.shape[1]]
    threads.each(inverse, _slabs(mixed))
    return out


def _slabs(cubes: Numbers) -> list[tuple[int, slice]]:
    parts = threads.pieces(cubes.shape[1], cubes[0, 0].nbytes)
    return list(itertools.product(range(len(cubes)), parts))


class CurvedProduct:
    """Does as `multiply`, for voxels on rays. The response is the field's value at each voxel."""

    def __init__(self, rays: Rays, binning: Binning) -> None:
        self._binning, self._plan = (
            binning,
            Plan(dataclasses.replace(rays, grid=binning.grid), float),
        )

    def of_voxels(self, cubes: Numbers, table: Numbers) -> Numbers:
        """Multiply cubes by the covariance between their voxels."""
        return self._mixed([self._plan.to_modes(each.ravel()) for each in cubes], table)

    def of_box(self, cubes: Numbers, table: Numbers) -> Numbers:
        """Filter cubes that fill the box, and read them at the voxels."""
        return self._mixed([scipy.fft.rfftn(each) for each in cubes], table)

    def _mixed(self, modes: list[Numbers], table: Numbers) -> Numbers:
        mixed = depth_pass.combine(
            np.array(modes),
            np.arange(self._binning.grid.shape[1]),
            table,
            finish=None,
            undo_finish=lambda values, out: np.copyto(out, values),
            response=self._binning.spread,
            in_place=True,
        )
        return np.array([self._plan.to_voxels(each) for each in mixed])
