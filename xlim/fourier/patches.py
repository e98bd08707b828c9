"""The part of each bin's sum that comes from each patch of sky, without a transform for each.

A bin's sum is ``x . H x``, for a kernel H that is even in each component of k. So after a Hartley
transform along the line of sight, which is real, each plane is a problem of its own. There,

- the pairs of voxels whose first is in a patch are a sum of ``x (H x)`` over the patch, which takes
  one transform for each bin;
- the pairs within a patch are its own autocorrelation times H, which takes one small transform.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xlim._types import Array, Numbers
from xlim.compute import blocks, threads
from xlim.compute.steps import Output, Step
from xlim.fourier import fft, lags
from xlim.fourier.binning import Binning
from xlim.fourier.grid import Grid, mirrored
from xlim.fourier.rings import Rings


class PatchSums(NamedTuple):
    """Sums over pairs of voxels: (..., patch, bin)."""

    from_patch: Array
    within_patch: Array


def patch_sums(
    cubes: Sequence[Array],
    pairs: Numbers,
    binning: Binning,
    gains: Sequence[tuple[Binning, Array]],
    patches: Array,
    count: int,
) -> PatchSums:
    """Share out ``sum pairs_ij Re x_i x_j*``, with each mode times all of the ``gains``.

    A gain is a table (..., bin + 1) in bins of its own. ``patches`` (..., y, x) numbers the pixels.
    """
    gives = (Output("z y x", dtype=cubes[0].dtype),) * len(cubes)
    planes = Step(_hartley, ["z y x"], gives)(blocks.spectra(cubes))
    others, tables = zip(*gains, strict=True)
    kernel = functools.partial(_of_fields, pairs, binning, others, count)
    each = Output("patch bin", {"patch": count, "bin": binning.size}, summed_over="z")
    takes = ["z y x", "z", "y x", *(f"gain_{n}" for n in range(len(tables)))]
    step = Step(kernel, takes, PatchSums(each, each))
    return step(blocks.slabs(list(planes)), np.arange(binning.grid.shape[0]), patches, *tables)


def _hartley(cubes: list[Numbers]) -> tuple[Numbers, ...]:
    modes = (scipy.fft.fft(cube, axis=-3, norm="ortho") for cube in cubes)
    return tuple(each.real - each.imag for each in modes)


def _of_fields(
    pairs: Numbers,
    binning: Binning,
    others: Sequence[Binning],
    count: int,
    cubes: list[Numbers],
    numbers: Numbers,
    patches: Numbers,
    *tables: Numbers,
) -> PatchSums:
    grid, batch = binning.grid, cubes[0].shape[:-3]
    rings = Rings(grid, binning.axes, *(each.axes for each in others))
    k_z, sums = (
        mirrored(numbers, grid.shape[0]),
        np.zeros((2, *batch, count, binning.size)),
    )
    patches, pairs = (
        np.broadcast_to(patches, (*batch, *grid.shape[1:])),
        pairs.astype(cubes[0].dtype),
    )
    bins = rings.bins(binning.axes)
    for field in np.ndindex(batch):
        parts = (
            table[field][rings.bins(own.axes)] for own, table in zip(others, tables, strict=True)
        )
        gain, scales = functools.reduce(np.multiply, parts), np.zeros(binning.size + 1)
        np.maximum.at(scales, bins, gain)  # so that single precision holds any unit
        kernels = _Kernels(rings, bins, gain / np.where(scales > 0, scales, 1)[bins], binning.size)
        work = functools.partial(
            _of_planes,
            [cube[field] for cube in cubes],
            k_z,
            pairs,
            kernels,
            _Patches.of(patches[field], count),
        )
        found = threads.each(
            work, threads.pieces(len(numbers), len(cubes) * cubes[0][field][0].nbytes)
        )
        sums[:, *field] = np.sum(found, axis=0) * scales[:-1] * grid.shape[0]
    return PatchSums(*sums)


class _Kernels(NamedTuple):
    """Each bin's H, as tables (k_z, ring) of the bin and the gain."""

    rings: Rings
    bins: Numbers
    gain: Numbers
    size: int


class _Patches(NamedTuple):
    """The patch of each pixel, and the rectangle around each patch that has any."""

    numbers: Numbers
    boxes: list[tuple[slice, slice] | None]

    @classmethod
    def of(cls, numbers: Numbers, count: int) -> _Patches:
        return cls(numbers, scipy.ndimage.find_objects(numbers + 1, count))


def _of_planes(
    cubes: list[Numbers],
    k_z: Numbers,
    pairs: Numbers,
    kernels: _Kernels,
    patches: _Patches,
    piece: slice,
) -> Numbers:
    """Return both of the `PatchSums` over some planes, but for the scale of the line of sight."""
    planes, grid = np.array([cube[piece] for cube in cubes]), kernels.rings.grid
    partners, (_, ny, nx) = (
        fft.sky_forward(np.tensordot(pairs, planes, 1), grid.shape[1:]),
        grid.shape,
    )
    ring, rows = kernels.rings.of_plane(), mirrored(np.arange(ny), ny)
    bins, gain = kernels.bins[k_z[piece]], kernels.gain[k_z[piece]].astype(planes.dtype)
    sides = np.max([[s.stop - s.start for s in box] for box in patches.boxes if box], axis=0)
    to_y, to_x = (lags.cosines(grid, n, np.arange(sides[n - 1]), planes.dtype) for n in (1, 2))
    present = np.setdiff1d(bins, [kernels.size])
    in_lags = np.zeros((len(present), len(bins), *sides), planes.dtype)
    sums = np.zeros((2, len(patches.boxes), kernels.size))
    for number, target in zip(present, in_lags, strict=True):
        used = np.flatnonzero((bins == number).any(axis=1))
        table = np.where(bins == number, gain, 0)[used].take(ring, axis=1)
        target[used] = to_y @ table @ to_x.T
        filtered = np.empty((len(planes), len(used), ny, nx), planes.dtype)
        fft.sky_inverse(partners[:, used] * table[:, rows], nx, filtered)
        products = np.einsum("izyx,izyx->yx", filtered, planes[:, used]) * (ny * nx)
        sums[0, :, number] = np.bincount(patches.numbers.ravel(), products.ravel(), len(sums[0]))
    for number, box in enumerate(patches.boxes):
        if box:
            own = planes[..., *box] * (patches.numbers[box] == number)
            correlation = _autocorrelation(own, pairs, (ny, nx))
            kernel = in_lags[..., : correlation.shape[1], : correlation.shape[2]]
            sums[1, number, present] = np.tensordot(kernel, correlation, 3)
    return sums


def _autocorrelation(planes: Numbers, pairs: Numbers, period: tuple[int, int]) -> Numbers:
    """Return ``sum pairs_ij x_i(r) x_j(r + d)`` in each plane, added up over the signs of d."""
    (ny, along_y), (nx, along_x) = map(_to_lags, planes.shape[-2:], period)
    modes = scipy.fft.rfft2(planes, (ny, nx))
    power = (modes.conj() * np.tensordot(pairs, modes, 1)).real.sum(axis=0)
    rows = mirrored(np.arange(ny), ny)
    along_y = (along_y / np.bincount(rows))[:, rows]
    return along_y.astype(power.dtype) @ power @ along_x.T.astype(power.dtype)


@functools.lru_cache(maxsize=256)
def _to_lags(side: int, period: int) -> tuple[int, Numbers]:
    """Return a padded length that wraps only as the map does, and its matrix (lag, k >= 0)."""
    length = min(period, scipy.fft.next_fast_len(2 * side - 1, real=True))
    axis, count = Grid((length,), (1.0,)), min(side, length // 2 + 1)
    signs = axis.multiplicity(0)[:count, None]
    return length, lags.cosines(axis, 0, np.arange(count), float) * signs / length
