"""Applying a cube-to-cube function to a Dataset, and what becomes of its noise maps."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Literal

import xarray as xr

from xlim.cube.axes import is_cube, kind_of
from xlim.cube.dataset import ANCILLARY, Cubes, cubes_of, helper_names

# What becomes of a cube's noise and hits. A smoothed noise map is not the smoothed cube's noise.
Ancillaries = Literal["drop", "keep", "map"]
Function = Callable[[xr.DataArray], xr.DataArray]


def map_cubes(function: Function, obj: Cubes, ancillaries: Ancillaries = "drop") -> Cubes:
    """Apply a cube-to-cube function to a cube, or to each cube of a Dataset."""
    if not isinstance(obj, xr.Dataset):
        return function(obj)
    cubes, helpers = cubes_of(obj), helper_names(obj)
    skipped = set() if ancillaries == "map" else helpers
    results = {name: function(cube).variable for name, cube in cubes.items() if name not in skipped}
    if ancillaries == "drop":
        return _with_fresh_error(obj.assign(results).drop_vars(helpers))
    for name, variable in results.items():
        if ANCILLARY in cubes[name].attrs:
            variable.attrs = variable.attrs | {ANCILLARY: cubes[name].attrs[ANCILLARY]}
    return _with_fresh_error(obj.assign(results))


def map_channels(function: Function, obj: Cubes, ancillaries: Ancillaries = "drop") -> Cubes:
    """Do as `map_cubes`, but also take one channel that was picked out of a cube."""
    return map_cubes(functools.partial(_on_channel, function), obj, ancillaries)


def _with_fresh_error(dataset: xr.Dataset) -> xr.Dataset:
    """Measure a posterior's error again, from its samples as they now are."""
    if not {"reconstruction", "samples", "error"} <= set(dataset) or "sample" not in dataset.dims:
        return dataset
    misses = dataset["samples"].variable - dataset["reconstruction"].variable
    error = ((misses**2).mean("sample") ** 0.5).transpose(*dataset["error"].dims)
    return dataset.assign(error=dataset["error"].variable.copy(data=error.data))


def _on_channel(function: Callable[[Any], xr.DataArray], cube: xr.DataArray) -> xr.DataArray:
    if not isinstance(cube, xr.DataArray) or is_cube(cube):
        return function(cube)
    for name, variable in cube.coords.variables.items():
        spectral = kind_of(name) in ("frequency", "redshift", "wavelength", "velocity", "z")
        if spectral and variable.ndim == 0:
            return function(cube.expand_dims([name])).squeeze(str(name))
    return function(cube)
