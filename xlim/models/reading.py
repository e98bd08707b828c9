"""The one reader of every argument that is a model of power."""

from __future__ import annotations

import os

import xarray as xr

from xlim._types import PowerLike
from xlim.compute.nested import known
from xlim.cube.axes import is_cube
from xlim.cube.bare import bare, unit_in, unwrapped
from xlim.cube.bins import BIN_DIMS, bin_dims, has_bins, has_edges, same_bins
from xlim.cube.matching import common_cosmology
from xlim.cube.quantities import conversion, split_quantity
from xlim.models.power import PowerModel, constant, in_units, of_bare_function
from xlim.models.tables import PowerTable


def read_model(
    given: PowerLike, name: str, units: str | None, h: float, spectrum: xr.Dataset | None = None
) -> PowerModel:
    """Read a `PowerModel`, a function, a number, a table along k or a spectrum, in these units.

    If the model is for a ``spectrum``, it may also be one value for each of its bins.
    """
    if callable(given):
        model = given if isinstance(given, PowerModel) else of_bare_function(given, name)
        return in_units(model, units, h, name)
    if isinstance(given, str | os.PathLike) and os.path.isfile(given):
        raise TypeError(
            f"{name} must be a power, not a file. Read it with read_power or open_dataset."
        )
    if isinstance(given, xr.Dataset):
        if "power" not in given or "tracer_i" in given.dims:
            raise ValueError(f"{name} must be one tracer's spectrum, with a variable 'power'.")
        common_cosmology([given] if spectrum is None else [spectrum, given])
        given = given["power"]
    if not isinstance(given, xr.DataArray):
        values, unit = split_quantity(given, name)
        if not values.ndim:
            return in_units(constant(given, name), units, h, name)
        given = _one_for_each_bin(xr.DataArray(values, attrs={"units": unit}), spectrum, name)
    if is_cube(given):
        raise TypeError(f"{name} must be a power, not a cube. Pass cube.lim.power_spectrum().")
    table, unit = _in_inverse_mpc(unwrapped(given), h), unit_in(given)
    if unit is not None and units is not None:
        table = table * conversion(str(unit), units, name, h=h)
    if not table.ndim and known(table.data) is not None:
        return in_units(constant(float(table), name), units, h, name)
    if spectrum is not None and _is_only_per_bin(table, spectrum):
        table = _one_for_each_bin(table.transpose(*bin_dims(spectrum)), spectrum, name)
    return PowerTable(table, units, name)


def _is_only_per_bin(table: xr.DataArray, spectrum: xr.Dataset) -> bool:
    """Return whether a table has a spectrum's bins, and no labels to be interpolated by."""
    is_bare = has_bins(table) and not has_edges(table) and "k" not in table.coords
    return is_bare and set(table.dims) <= set(BIN_DIMS) and same_bins(table, spectrum)


def _one_for_each_bin(values: xr.DataArray, spectrum: xr.Dataset | None, name: str) -> xr.DataArray:
    if spectrum is None:
        raise TypeError(f"{name} must be a number, a function of k, a table or a spectrum.")
    dims = bin_dims(spectrum)
    if values.shape != (shape := tuple(spectrum.sizes[dim] for dim in dims)):
        raise ValueError(
            f"{name} has shape {values.shape}, but the bins have {shape}. Give one number, one for "
            "each bin, a function of k or a spectrum."
        )
    labels = {n: v for n, v in spectrum.coords.variables.items() if v.dims and {*v.dims} <= {*dims}}
    return xr.DataArray(values.data, labels, dims, attrs=values.attrs)


def _in_inverse_mpc(power: xr.DataArray, h: float) -> xr.DataArray:
    changed = {}
    for dim in set(power.coords) & set(BIN_DIMS):
        for name in {dim, f"{dim}_lower", f"{dim}_upper"} & set(power.coords):
            unit = unit_in(power[name]) or unit_in(power[dim]) or "Mpc-1"
            if (factor := conversion(unit, "Mpc-1", f"Axis {name!r}", h=h)) != 1:
                changed[name] = power[name].dims, bare(power[name]) * factor, {"units": "Mpc-1"}
    return power.assign_coords(changed) if changed else power
