"""Summing points into voxels."""

from __future__ import annotations

import functools
import itertools
import uuid
from collections.abc import Iterator
from typing import Any

import numpy as np

from xlim._deferred import da
from xlim._types import Array, Numbers
from xlim.compute.chunking import slab_chunks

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
    chunks = slab_chunks(shape, 8)
    order = np.argsort(points[0])
    depths, graph, name = points[0, order], {}, f"deposit-{uuid.uuid4().hex}"
    for number, (start, stop) in enumerate(itertools.pairwise(np.cumsum([0, *chunks[0]]))):
        shifts = (-shape[0], 0, shape[0]) if periodic else (0,)
        spans = [np.searchsorted(depths, [start - 1 + shift, stop + shift]) for shift in shifts]
        near = np.unique(np.concatenate([order[first:last] for first, last in spans]))
        task = functools.partial(kernel, range(start, stop), points[:, near], weights[near])
        graph[name, number, 0, 0] = (task,)
    return da.Array(graph, name, chunks, dtype=float)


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
