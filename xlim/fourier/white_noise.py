"""Gaussian white noise that one seed draws alike, however a cube is chunked."""

from __future__ import annotations

import functools
import itertools

import numpy as np

from xlim._random import stream
from xlim._types import Array, Numbers, Place
from xlim.compute import threads
from xlim.compute.sweeps import map_slabs

# Small planes share a generator, since making one costs as much as 2,000 draws.
_VOXELS_PER_STREAM = 2**15


def add_white_noise(values: Array, sigma: Array, entropy: int, cube_number: int = 0) -> Array:
    """Add noise to (..., z, y, x). Where ``sigma`` is not finite, a voxel becomes NaN."""
    return map_slabs(functools.partial(_add, entropy, cube_number), values, sigma)


def _add(
    entropy: int,
    cube_number: int,
    fields: Numbers,
    channels: Numbers,
    slab: Numbers,
    sigma: Numbers,
) -> Numbers:
    if (sigma < 0).any():
        raise ValueError("sigma must not be negative.")
    sigma = np.broadcast_to(np.where(np.isinf(sigma), np.nan, sigma).astype(slab.dtype), slab.shape)
    out, plane = np.empty(slab.shape, slab.dtype), slab.shape[-2:]
    depth = max(1, _VOXELS_PER_STREAM // (plane[0] * plane[1]))

    def draw(item: tuple[Place, int]) -> None:
        field, group = item
        generator = stream(entropy, cube_number, int(fields[field]), group)
        noise = generator.standard_normal((depth, *plane), np.float32)
        here = np.flatnonzero(channels // depth == group)
        index: Place = (*field, slice(here[0], here[-1] + 1))
        out[index] = slab[index] + sigma[index] * noise[channels[here] % depth]

    threads.each(draw, itertools.product(np.ndindex(fields.shape), np.unique(channels // depth)))
    return out
