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

    Both are 0 where a voxel is unobserved.
    """

    values: Array
    weights: Array

    def joint(self) -> Lattice:
        """Give every cube the geometric mean of the weights."""
        weights = (self.weights ** (1 / self.weights.shape[-5])).prod(axis=-5, keepdims=True)
        return Lattice(self.values * (weights > 0), np.broadcast_to(weights, self.values.shape))


def lattice_of(slabs: Blocks, order: tuple[int, ...] = (1, 1, 1)) -> Lattice:
    """Sample slabs of `Maps`, as if each axis whose ``order`` is -1 had been reversed."""
    maps: Maps = slabs.arrays
    rows, columns = (
        len(range(n)[cut]) for n, cut in zip(maps.shape[-2:], _cuts(maps.shape), strict=True)
    )
    sizes = {"cube": len(maps.values), "pair": 2, "row": rows, "column": columns}
    each = Output("cube z pair row column", sizes, maps.dtype)
    kernel = functools.partial(_sampled, maps.shape, order[1:])
    lattice = Step(kernel, ["z y x"], Lattice(each, each))(slabs)
    return Lattice(*(part[..., :: order[0], :, :, :] for part in lattice))


def _sampled(shape: tuple[int, ...], order: tuple[int, ...], maps: Maps) -> Lattice:
    """Sample some channels of cubes of this whole ``shape``."""
    cuts = _cuts(shape)
    moved = [
        slice(c.start + (n > 1), c.stop + (n > 1), c.step)
        for c, n in zip(cuts, shape[-2:], strict=True)
    ]
    maps = maps.broadcast().part(np.s_[..., :: order[0], :: order[1]])

    def sample(number: int) -> Lattice:
        values, *given = (
            np.stack([part[number][..., *cuts], part[number][..., *moved]], -3, dtype=maps.dtype)
            for part in maps
            if part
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


def _cuts(shape: tuple[int, ...]) -> list[slice]:
    side = _SIDE_OF_DEEP_CUBES if shape[-3] > _DEEP else _SIDE
    steps = [(max(1, n - 1), max(2, -(-n // side))) for n in shape[-2:]]
    return [slice((length - 1) % step // 2, length, step) for length, step in steps]
