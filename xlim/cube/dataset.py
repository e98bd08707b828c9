"""The cubes among a Dataset's variables."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TypeVar

import xarray as xr

from xlim._advice import Advice, Fix
from xlim._limits import MAX_TRACERS
from xlim._types import Names
from xlim.cube.axes import find_axes, is_cube

Cubes = TypeVar("Cubes", xr.DataArray, xr.Dataset)

# Marks both a gridded catalogue and the coordinate that holds its uneven shot noise.
SHOT_NOISE_TAG = "shot_noise_id"
# The attribute and coordinate by which a gridded catalogue's randoms are known again.
RANDOMS = "randoms_sketch"
# The Dataset attribute that names the cube a file is about.
DEFAULT_CUBE = "default_cube"
# The Dataset attribute that lists cubes, such as a simulation's truth, that no filter should see.
NOT_TRACERS = "not_tracers"
# CF's attribute for the variables, such as noise and hits, that describe a cube's values.
ANCILLARY = "ancillary_variables"


def as_names(names: Names) -> list[Hashable]:
    """Return one name, or several, as a list."""
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))


def cubes_of(dataset: xr.Dataset, names: Names = None) -> dict[Hashable, xr.DataArray]:
    """Return the named cubes, or by default every variable that is one."""
    if not isinstance(dataset, xr.Dataset):
        raise TypeError(
            f"Expected a Dataset of tracers, not {type(dataset).__name__}. "
            "Make one with xlim.stack_tracers({'name': cube, ...})."
        )
    if names is None:
        names = [name for name in dataset.data_vars if is_cube(dataset[name])]
        if not names and dataset.data_vars:
            find_axes(max(dataset.data_vars.values(), key=lambda variable: variable.ndim))
    names = as_names(names)
    for name in names:
        if name not in dataset.data_vars:
            raise ValueError(f"There is no cube {name!r}. The Dataset has {list(dataset)}.")
    if not names:
        raise ValueError("There are no cubes to work on.")
    return {name: without_shot_noise(dataset[name], keep_own=True) for name in names}


def tracers_of(dataset: xr.Dataset, names: Names = None) -> dict[Hashable, xr.DataArray]:
    """Return the named cubes, or by default all but noise maps and a simulation's truth."""
    cubes = cubes_of(dataset, names)
    if names is None:
        helpers = helper_names(dataset) | set(filter(_is_named_as_helper, cubes))
        helpers.update(str(dataset.attrs.get(NOT_TRACERS, "")).split())
        cubes = {name: cube for name, cube in cubes.items() if name not in helpers} or cubes
    if len(cubes) > MAX_TRACERS:
        raise ValueError(f"There are {len(cubes)} tracers, over the limit of {MAX_TRACERS}.")
    return cubes


def main_cube(dataset: xr.Dataset, subject: str, fix: Fix) -> Hashable:
    """Return the name of the one cube that a Dataset is about."""
    if str(dataset.attrs.get(DEFAULT_CUBE)) in dataset.data_vars:
        return str(dataset.attrs[DEFAULT_CUBE])
    first, *others = tracers_of(dataset)
    if others:
        raise ValueError(Advice(f"{subject} holds several cubes: {[first, *others]}. ", fix, "."))
    return first


def helper_names(dataset: xr.Dataset) -> set[Hashable]:
    """Return the variables, such as noise and hits, that describe a cube's values."""
    listed = {name for each in dataset.data_vars.values() for name in ancillary_names(each)}
    # A survey's file keeps them even if its map has been replaced by one that does not list them.
    from_file = DEFAULT_CUBE in dataset.attrs
    return {n for n in dataset if n in listed or (from_file and _is_named_as_helper(n))}


def _is_named_as_helper(name: Hashable) -> bool:
    return str(name).partition("_")[0] in ("noise", "hits")


def ancillary_names(cube: xr.DataArray) -> list[str]:
    """Return the variables that describe a cube's values, as CF lists them."""
    return str(cube.attrs.get(ANCILLARY, "")).split()


def own_shot_noise(cube: xr.DataArray) -> Hashable | None:
    """Return the name of the coordinate that holds this catalogue's shot noise."""
    token = str(cube.attrs.get(SHOT_NOISE_TAG, ""))
    tags = {name: v.attrs.get(SHOT_NOISE_TAG, "") for name, v in cube.coords.variables.items()}
    return next((name for name, tag in tags.items() if token and str(tag) == token), None)


def without_shot_noise(cube: xr.DataArray, *, keep_own: bool = False) -> xr.DataArray:
    """Drop the shot noise that a cube picked up from catalogues in its Dataset."""
    own = (own_shot_noise(cube), RANDOMS if RANDOMS in cube.attrs else None) if keep_own else ()
    variables = cube.coords.variables.items()
    names = [name for name, v in variables if SHOT_NOISE_TAG in v.attrs and name not in own]
    return cube.drop_vars(names) if names else cube
