"""The modes of further maps, through a window function that has been worked out already.

Nothing is measured of the window again, and nothing of the voxels but their weighted mean.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Numbers, Place
from xlim.compute import blocks, threads
from xlim.compute.steps import Output, Step
from xlim.fourier import sky_pass
from xlim.fourier.checks import reject_infinities
from xlim.fourier.fft import complex_type
from xlim.fourier.modes import Pencils, modes_output
from xlim.fourier.transform import Transform
from xlim.fourier.weighting import Maps, has_one_sign, plane_sums

_SAMPLING = 2003  # a prime, so as not to keep to one column
_LARGEST_MEAN = 1e25  # below the fill values, even if only one voxel has one


class Window(NamedTuple):
    """Each cube's weights, which are 0 where it is unobserved, and their ``totals`` (..., cube)."""

    weights: Sequence[Array]
    totals: Array

    @classmethod
    def of(cls, weights: Sequence[Array]) -> Window:
        gives = Output("cube", {"cube": len(weights)}, summed_over="z")
        return cls(weights, Step(_totals, ["z y x"], gives)(blocks.slabs(list(weights))))


def windowed_modes(
    values: Sequence[Array], window: Window, names: Sequence[str], transform: Transform
) -> Pencils:
    """Transform ``w (T - mean)``. A cube may hold anything where its weight is 0."""
    slabs = blocks.slabs(Maps(values, window.weights))
    gives = Output("cube", {"cube": len(values)}, summed_over="z")
    sums = Step(partial(_weighted_sums, names), ["z y x"], gives)(slabs)
    gives = modes_output(transform, np.result_type(*(each.dtype for each in values)))
    step = Step(partial(_forward, transform), ["z y x", "cube", "cube"], gives)
    return Pencils(step(slabs, sums, window.totals), transform)


def masked_like(values: Sequence[Array], window: Window, names: Sequence[str]) -> list[Array]:
    """Return cubes that are NaN wherever their weight is 0, and nowhere else."""
    gives = tuple(Output("z y x", dtype=each.dtype) for each in values)
    step = Step(partial(_masked, names), ["z y x"], gives)
    return list(step(blocks.slabs(Maps(values, window.weights))))


def _masked(names: Sequence[str], maps: Maps) -> tuple[Numbers, ...]:
    for values, weights, name in zip(*maps, names, strict=True):
        _require_observed(values, weights, name)
    return tuple(np.where(w > 0, values, np.nan) for values, w in zip(*maps, strict=True))


def _require_observed(values: Numbers, weights: Numbers, name: str) -> None:
    if (np.isnan(values) & (weights > 0)).any():
        raise ValueError(
            f"{name} is NaN in voxels where the estimator's window function has weight. Make an "
            "estimator from this cube, or one whose mask includes its flags."
        )


def _observed(values: Numbers, weights: Numbers) -> Numbers:
    """Return a copy with 0 where there is no weight, several times faster than `numpy.where`."""
    words = np.sign(weights.view(f"i{weights.itemsize}")).astype(f"i{values.itemsize}", copy=False)
    words *= values.view(words.dtype)  # as integers, so that NaN times 0 is 0
    return words.view(values.dtype)


def _tiles(maps: Maps) -> list[tuple[int, Place, slice]]:
    """Cut each cube by itself, since no two are needed together."""
    tiles = sky_pass.tiles_of(Maps(maps.values[:1]), by_channel=True)
    return [(number, *tile) for number in range(len(maps.values)) for tile in tiles]


def _weighted_sums(names: Sequence[str], maps: Maps) -> Numbers:
    maps = maps.broadcast()
    sums, tiles = np.zeros((*maps.shape[:-3], len(names))), _tiles(maps)

    def work(tile: tuple[int, Place, slice]) -> float:
        number, field, part = tile
        values, weights = (cubes[number][field][part] for cubes in maps)
        with np.errstate(all="ignore"):
            seen = _observed(values, weights)
            total = plane_sums(seen, weights).sum()
            if has_one_sign(seen[None]) and (weight := plane_sums(weights).sum()):
                level = seen.dtype.type(total / weight)  # which may dwarf the scatter
                total = weight * level + plane_sums(seen - level, weights).sum()
        if not abs(total) < _LARGEST_MEAN:
            _require_observed(values, weights, names[number])
            reject_infinities(seen, names[number])
        return float(total)

    for (number, field, _), total in zip(tiles, threads.each(work, tiles), strict=True):
        sums[*field, number] += total
    return sums


def _forward(transform: Transform, maps: Maps, sums: Numbers, totals: Numbers) -> Numbers:
    maps, dtype = maps.broadcast(), np.result_type(*maps.values)
    (*batch, depth, _, _), (_, ny, nx) = maps.shape, transform.grid.shape
    modes = np.empty((*batch, len(maps.values), depth, ny, nx // 2 + 1), complex_type(dtype))
    means = ratio_or_zero(sums, totals)

    def work(tile: tuple[int, Place, slice]) -> None:
        number, field, part = tile
        values, weights = (cubes[number][field][part] for cubes in maps)
        seen, mean = _observed(values, weights).astype(dtype, copy=False), means[*field, number]
        seen -= (rounded := dtype.type(mean))
        if abs(mean - rounded) > 1e-6 * np.abs(seen.ravel()[::_SAMPLING]).min():
            seen -= dtype.type(mean - rounded)  # the mean dwarfs the scatter
        seen *= weights
        transform.start(seen, modes[*field, number, part])

    threads.each(work, _tiles(maps))
    return modes


def _totals(weights: list[Numbers]) -> Numbers:
    return np.stack([plane_sums(each).sum(axis=-1) for each in np.broadcast_arrays(*weights)], -1)
