"""Summing points into voxels."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from xlim._types import Array, Numbers
from xlim.compute.sweeps import built_by_slabs

_POINTS_AT_ONCE = 2**16


def deposit(
    points: Numbers,
    weights: Numbers,
    shape: tuple[int, ...],
    *,
    cloud: bool,
    periodic: bool,
    like: Array,
) -> Array:
    """Sum ``weights`` in float64 at ``points`` (3, n), given in voxels from the first centre.

    The result is lazy if ``like`` is.
    """
    kernel = functools.partial(_slab, shape, cloud, periodic)
    shifts = (-shape[0], 0, shape[0]) if periodic else (0,)

    def makers(slabs: list[range]) -> Iterator[Callable[[], Numbers]]:
        if len(slabs) == 1:
            yield functools.partial(kernel, slabs[0], points, weights)
            return
        order = np.argsort(points[0])
        depths = points[0, order]
        for slab in slabs:
            spans = [np.searchsorted(depths, [slab.start - 1 + n, slab.stop + n]) for n in shifts]
            near = np.unique(np.concatenate([order[first:last] for first, last in spans]))
            yield functools.partial(kernel, slab, points[:, near], weights[near])

    return built_by_slabs(makers, shape, like)


def nearest(points: Numbers) -> Numbers:
    """Return the voxel that holds each point."""
    return np.floor(points + 0.5).astype(np.intp)


def shares(
    positions: Numbers, length: int, cloud: bool, periodic: bool
) -> list[tuple[Numbers, Any]]:
    """Return the cells along one axis that points feed, and by what fractions."""
    if not cloud:
        return [(nearest(positions), 1.0)]
    lower = np.floor(positions).astype(np.intp)
    # Without wrapping, what would spill over an edge stays in the edge cell, so that an even
    # catalogue stays even.
    cells = [c % length if periodic else c.clip(0, length - 1) for c in (lower, lower + 1)]
    return [(cells[0], 1 - (positions - lower)), (cells[1], positions - lower)]


def _slab(
    shape: tuple[int, ...],
    cloud: bool,
    periodic: bool,
    channels: range,
    points: Numbers,
    weights: Numbers,
) -> Numbers:
    out = np.zeros((len(channels), *shape[1:]))
    for part in _parts(len(weights)):
        axes = [shares(p[part], n, cloud, periodic) for p, n in zip(points, shape, strict=True)]
        for (z, along_z), (y, along_y), (x, along_x) in itertools.product(*axes):
            here = (z >= channels.start) & (z < channels.stop)
            cells = ((z - channels.start) * shape[1] + y) * shape[2] + x
            np.add.at(
                out.reshape(-1), cells[here], (weights[part] * along_z * along_y * along_x)[here]
            )
    return out


def _parts(count: int) -> Iterator[slice]:
    return (slice(start, start + _POINTS_AT_ONCE) for start in range(0, count, _POINTS_AT_ONCE))
