"""Summing points into voxels."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from xlim._types import Array, Numbers
from xlim.compute.chunking import slab_chunks
from xlim.compute.staging import from_functions

_POINTS_AT_ONCE = 2**16


def deposit(
    points: Numbers,
    weights: Numbers,
    shape: tuple[int, ...],
    *,
    cloud: bool,
    periodic: bool,
    lazy: bool,
) -> Array:
    """Sum ``weights`` in float64 at ``points`` (3, n), given in voxels from the first centre."""
    kernel = functools.partial(_slab, shape, cloud, periodic)
    if not lazy:
        return kernel(range(shape[0]), points, weights)
    chunks, order = slab_chunks(shape, 8), np.argsort(points[0])
    depths, shifts = points[0, order], (-shape[0], 0, shape[0]) if periodic else (0,)
    slabs = []
    for start, stop in itertools.pairwise(np.cumsum([0, *chunks[0]])):
        spans = [np.searchsorted(depths, [start - 1 + shift, stop + shift]) for shift in shifts]
        near = np.unique(np.concatenate([order[first:last] for first, last in spans]))
        slabs.append(functools.partial(kernel, range(start, stop), points[:, near], weights[near]))
    return from_functions(slabs, chunks, float)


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
