"""Several tracers of one volume, as one Dataset."""

from __future__ import annotations

from collections.abc import Mapping

import xarray as xr

from xlim.cube.attributes import rest_frequency_of
from xlim.cube.axes import find_axes, kind_of
from xlim.cube.dataset import ANCILLARY, own_shot_noise, without_shot_noise
from xlim.cube.matching import on_one_grid
from xlim.cube.spectral import REDSHIFT_ATTRS, redshifts_of


def stack_tracers(cubes: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """Gather cubes of one volume into a Dataset, on the first one's grid.

    Labels must agree to a hundredth of a voxel, but axes may differ in name, order, direction and
    unit. Cubes of different lines must cover the same redshifts, to a tenth of a channel. They
    then share a ``redshift`` axis, and each keeps its own rest frequency.

    Parameters
    ----------
    cubes : mapping of str to DataArray

    Returns
    -------
    Dataset

    Examples
    --------
    >>> galaxies = cube.lim.grid_catalog(catalog)
    >>> list(xlim.stack_tracers({"co": cube, "galaxies": galaxies}))
    ['co', 'galaxies']
    """
    if not isinstance(cubes, Mapping) or not cubes:
        raise TypeError("stack_tracers takes a mapping of names to cubes: {'co': cube, ...}.")
    for cube in cubes.values():
        find_axes(cube)
    named = [_named(cube, name) for name, cube in cubes.items()]
    axis = find_axes(named[0]).los
    if axis.kind not in ("z", "redshift") and len({rest_frequency_of(c) for c in named}) > 1:
        named[0] = on_redshift_axis(named[0])
    matched = on_one_grid(named)
    stack = xr.merge(matched, compat="minimal", join="exact", combine_attrs="override")
    stack.attrs = {}
    return stack


def _named(cube: xr.DataArray, name: str) -> xr.DataArray:
    cube = without_shot_noise(cube, keep_own=True).rename(name).copy(deep=False)
    cube.attrs = {key: value for key, value in cube.attrs.items() if key != ANCILLARY}
    coordinate = own_shot_noise(cube)
    return cube if coordinate is None else cube.rename({coordinate: f"{name}_shot_noise"})


def on_redshift_axis(cube: xr.DataArray) -> xr.DataArray:
    """Label a sky cube's channels by redshift."""
    axis = find_axes(cube).los
    labels = ("redshift", redshifts_of(cube, axis), REDSHIFT_ATTRS)
    spectral = [
        n for n in cube.coords if n == axis.name or (kind_of(n) and cube[n].dims == (axis.dim,))
    ]
    return cube.drop_vars(spectral).rename({axis.dim: "redshift"}).assign_coords(redshift=labels)
