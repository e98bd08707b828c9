"""Gaussian noise."""

from __future__ import annotations

import functools
import itertools

import numpy as np
import xarray as xr

from xlim._random import entropy_of, stream
from xlim._types import Numbers, PerVoxel, Place, Seed
from xlim.compute import threads
from xlim.compute.sweeps import map_slabs
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import units_of
from xlim.cube.dataset import Cubes
from xlim.cube.mapping import map_channels
from xlim.cube.matching import per_voxel

# Small planes share a generator, since making one costs as much as 2,000 draws.
_VOXELS_PER_STREAM = 2**15


def add_noise(cube: Cubes, sigma: PerVoxel, *, seed: Seed = None) -> Cubes:
    """Add independent Gaussian noise to every voxel.

    One seed gives the same noise however the cube is chunked. Each field, and each cube of a
    Dataset, gets its own.

    Parameters
    ----------
    cube : DataArray or Dataset
    sigma : quantity or DataArray
        The standard deviation; bare numbers are in the cube's unit. Where it is infinite or NaN
        the voxel becomes NaN.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataArray or Dataset

    Examples
    --------
    >>> round(float((0 * cube).lim.add_noise("0.01 mK", seed=1).std()))  # uK
    10
    """
    entropy, numbers = entropy_of(seed), itertools.count()

    def noisy(each: xr.DataArray) -> xr.DataArray:
        aligned = AlignedCubes([each])
        scale = aligned.array(per_voxel(sigma, each, "sigma", units_of(each)))
        kernel = functools.partial(_add, entropy, next(numbers))
        return aligned.cube(map_slabs(kernel, aligned.arrays[0], scale))

    return map_channels(noisy, cube)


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
