"""A coarse lattice of pixels, through all channels: enough to see how uneven a map is."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from xlim._types import Array, Numbers
from xlim.compute import threads
from xlim.compute.blocks import Blocks
from xlim.compute.steps import Output, Step
from xlim.fourier.weighting import Maps

_SIDE, _SIDE_OF_DEEP_CUBES, _DEEP = 16, 10, 128


class Lattice(NamedTuple):
    """Values and weights (..., cube, z, 2, y, x), at each point and at its diagonal neighbour.

    Both are 0 where a voxel is unobserved. A cube's mirror image is sampled in the same pixels.
    """

    values: Array
    weights: Array

    def joint(self) -> Lattice:
        """Give every cube the geometric mean of the weights."""
        weights = (self.weights ** (1 / self.weights.shape[-5])).prod(axis=-5, keepdims=True)
        return Lattice(self.values * (weights > 0), np.broadcast_to(weights, self.values.shape))


def lattice_of(slabs: Blocks) -> Lattice:
    """Sample slabs of `Maps`."""
    maps: Maps = slabs.arrays
    _, rows, columns = _pixels(maps.shape[-3:]).shape
    sizes = {"cube": len(maps.values), "pair": 2, "row": rows, "column": columns}
    each = Output("cube z pair row column", sizes, maps.dtype)
    return Step(functools.partial(sampled, shape=maps.shape[-3:]), ["z y x"], Lattice(each, each))(
        slabs
    )


def sampled(maps: Maps, shape: tuple[int, ...]) -> Lattice:
    """Sample some channels of cubes of this whole ``shape``."""
    maps, (rows, columns) = maps.broadcast(), np.divmod(_pixels(shape), shape[-1])

    def sample(number: int) -> Lattice:
        values, *given = (
            part[number][..., rows, columns].astype(maps.dtype, "C") for part in maps if part
        )
        weights = given[0] if given else values.dtype.type(1)
        seen = np.isfinite(values) & (weights > 0)
        return Lattice(np.where(seen, values, 0), np.where(seen, weights, 0))

    cubes = threads.each(sample, range(len(maps.values)))
    return Lattice(*(np.stack(part, axis=-5) for part in zip(*cubes, strict=True)))


def in_own_units(values: Numbers) -> tuple[Numbers, Numbers]:
    """Divide each cube by its largest value, so that single precision holds its fourth powers."""
    flat = values.reshape(len(values), -1)
    peaks = np.maximum(flat.max(axis=1, initial=0), -flat.min(axis=1, initial=0))
    peaks[peaks == 0] = 1
    return (flat / peaks[:, None]).reshape(values.shape), peaks.astype(float)


@functools.lru_cache(maxsize=16)
def _pixels(shape: tuple[int, ...]) -> Numbers:
    """Return the flat pixels (2, row, column) of the points, and of their inward neighbours."""
    side = _SIDE_OF_DEEP_CUBES if shape[0] > _DEEP else _SIDE
    rows, columns = (_mirrored_pairs(n, side) for n in shape[1:])
    return rows[:, :, None] * shape[2] + columns[:, None]


def _mirrored_pairs(length: int, side: int) -> Numbers:
    count = max(1, min(side, length // 2) // 2)
    first = ((np.arange(count) + 0.5) * (length // 2) / count - 0.5).astype(int)
    half = np.array([first, first + 1]).clip(0, length - 1)
    return np.hstack([half, length - 1 - half[:, ::-1]])
