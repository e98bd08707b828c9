"""Gaussian noise."""

from __future__ import annotations

import itertools

import xarray as xr

from xlim._random import entropy_of
from xlim._types import PerVoxel, Seed
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import inherited
from xlim.cube.dataset import Cubes
from xlim.cube.mapping import map_channels
from xlim.cube.processing import with_step
from xlim.models.noise import Noise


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
        noise = Noise.of(sigma, aligned, "sigma")
        attrs = with_step(inherited(each), "add_noise")  # which has been through no earlier step
        return aligned.cube(noise.added_to(aligned.arrays[0], entropy, next(numbers)), attrs)

    return map_channels(noisy, cube)
