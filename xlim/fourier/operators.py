"""Multiplication of cubes in memory by a stationary matrix, on a grid that may be larger."""

from __future__ import annotations

import dataclasses
import itertools
from typing import ClassVar, Protocol

import numpy as np
import scipy

from xlim._types import Numbers
from xlim.compute import threads
from xlim.fourier import depth_pass
from xlim.fourier.binning import Binning
from xlim.fourier.fft import complex_type
from xlim.fourier.nufft import LightCone, Plan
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


class CovarianceOperator(Protocol):
    """Multiplies cubes (cube, z, y, x) by a stationary matrix, given as a table over bins."""

    white_is_diagonal: ClassVar[bool]  # whether white power leaves the voxels independent

    def apply(self, cubes: Numbers, table: Numbers) -> Numbers:
        """Return ``C cubes``, for the covariance C between the voxels."""

    def apply_between(self, window: Numbers, cubes: Numbers, table: Numbers) -> Numbers:
        """Return ``(1 + W C W) cubes``, for a diagonal window W."""

    def colour(self, white: Numbers, table: Numbers) -> Numbers:
        """Filter cubes that fill the whole box, and read them at the voxels."""


@dataclasses.dataclass(frozen=True)
class FlatCovariance:
    """A `CovarianceOperator` for voxels of this ``shape``, in a corner of the binning's grid."""

    binning: Binning
    shape: tuple[int, ...]
    white_is_diagonal: ClassVar[bool] = True

    def apply(self, cubes: Numbers, table: Numbers) -> Numbers:
        return multiply(cubes, table, self.binning, shape=self.shape)

    def apply_between(self, window: Numbers, cubes: Numbers, table: Numbers) -> Numbers:
        return multiply(cubes, table, self.binning, window=window, add=True)

    colour = apply


class CurvedCovariance:
    """A `CovarianceOperator` for a light cone. Each voxel samples the field at its own centre."""

    white_is_diagonal: ClassVar[bool] = False

    def __init__(self, cone: LightCone, binning: Binning) -> None:
        self._binning = binning
        self._plan = Plan(dataclasses.replace(cone, grid=binning.grid), float)

    def apply(self, cubes: Numbers, table: Numbers) -> Numbers:
        return self._mixed([self._plan.to_modes(each.ravel()) for each in cubes], table)

    def apply_between(self, window: Numbers, cubes: Numbers, table: Numbers) -> Numbers:
        return cubes + window * self.apply(window * cubes, table)

    def colour(self, white: Numbers, table: Numbers) -> Numbers:
        return self._mixed([scipy.fft.rfftn(each) for each in white], table)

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
