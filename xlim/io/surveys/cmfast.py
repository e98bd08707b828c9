"""21cmFAST lightcones, of versions 3 and 4, and coeval boxes."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import scipy
import xarray as xr

from xlim._deferred import cosmologies
from xlim._types import Numbers
from xlim.cube.cosmology import cosmology_text
from xlim.cube.dataset import DEFAULT_CUBE
from xlim.cube.lines import LINES
from xlim.cube.records import stored_numbers
from xlim.cube.spectral import REDSHIFT_ATTRS
from xlim.io.source import Source, on_demand
from xlim.io.surveys import hdf5

_TEMPERATURE = "brightness_temp"
_UNITS = {
    _TEMPERATURE: "mK",
    "spin_temperature": "K",
    "kinetic_temperature": "K",
    "density": "1",
    "neutral_fraction": "1",
    "xH_box": "1",
}
_PARAMETERS = ("HII_DIM", "BOX_LEN", "LOWRES_CELL_SIZE_MPC", "hlittle", "OMm", "OMb")
_DEFAULT_CELL = 1.5  # Mpc
_LENGTH = {"units": "Mpc"}


def read_21cmfast(source: Source) -> xr.Dataset:
    """Open each field as a box, with its redshift or that of every plane."""
    with hdf5.opened(source) as file:
        is_lightcone = "lightcones" in file
        parameters, paths, along = (_lightcone if is_lightcone else _coeval)(file)
        found = {name: hdf5.array(file, path) for name, path in paths.items()}
        arrays = {name: (paths[name], each.shape, each.dtype) for name, each in found.items()}
        ends = "lowz_buffer_pixels", "highz_buffer_pixels"
        trim = [int(stored_numbers({key: file.attrs.get(key, 0)}, key, 0)[0]) for key in ends]
    if not arrays or "HII_DIM" not in parameters:
        raise ValueError("it has no fields, or no HII_DIM among its parameters.")
    cosmology, cell, variables = _cosmology(parameters), _cell(parameters), {}
    attrs = {"line": "HI", "rest_frequency": LINES["HI"], "cosmology": cosmology_text(cosmology)}
    for name, (path, shape, dtype) in arrays.items():
        if is_lightcone and (len(shape) != 3 or shape[2] != along.size):
            raise ValueError(f"its {name!r} has shape {shape}, with {along.size} distances.")
        if is_lightcone and shape[:2] != (parameters["HII_DIM"],) * 2:
            raise ValueError(f"its {name!r} has shape {shape}, which does not fit its HII_DIM.")
        data = on_demand(functools.partial(hdf5.read_window, source, path), shape, dtype)
        unit = _UNITS.get(name.removesuffix("_with_rsds"))
        own = ({"units": unit} if unit else {}) | (
            {} if is_lightcone else {"redshift": along.item()}
        )
        variable = xr.Variable((f"{name}_step", "x", "y", "z")[-len(shape) :], data, attrs | own)
        variables[name] = variable[0] if shape[:-3] == (1,) else variable
    coords = {d: (d, cell * np.arange(n), _LENGTH) for d, n in zip("xyz", shape[-3:], strict=True)}
    if is_lightcone:
        coords["z"] = "z", along, _LENGTH
        coords["redshift"] = "z", _redshifts(cosmology, along), REDSHIFT_ATTRS
    dataset = xr.Dataset(
        variables, coords, {DEFAULT_CUBE: _TEMPERATURE} if _TEMPERATURE in arrays else {}
    )
    return dataset.isel(z=slice(trim[0], shape[-1] - trim[1]))


def _lightcone(file: Any) -> tuple[dict[str, Any], dict[str, str], Numbers]:
    """Return the parameters, each field's path and the planes' distances."""
    older = [hdf5.group(file, name) for name in ("user_params", "cosmo_params") if name in file]
    groups = [*older, *_inputs(file)]
    distances = hdf5.labels(file, "distances" if "distances" in file else "lightcone_distances")
    return (
        _parameters(groups),
        {name: f"lightcones/{name}" for name in hdf5.group(file, "lightcones")},
        distances,
    )


def _coeval(file: Any) -> tuple[dict[str, Any], dict[str, str], Numbers]:
    """Return the parameters, the paths of the fields on the coarse grid, and the redshift."""
    stages = {name: group for name, group in file.items() if "OutputFields" in group}
    parameters = _parameters([g for s in stages.values() for g in _inputs(s)])
    paths = {
        name: f"{stage}/OutputFields/{name}"
        for stage, group in stages.items()
        for name, array in group["OutputFields"].items()
        if array.ndim in (3, 4) and array.shape[-3] == parameters.get("HII_DIM")
    }
    redshifts = [group.attrs["redshift"] for group in stages.values() if "redshift" in group.attrs]
    redshift = {"redshift": next(iter(redshifts), None)}
    return parameters, paths, stored_numbers(redshift, "redshift", 0)


def _inputs(parent: Any) -> list[Any]:
    inputs = hdf5.group(parent, "InputParameters")
    return [inputs[name] for name in inputs if inputs.get(name) is not None]


def _parameters(groups: list[Any]) -> dict[str, Any]:
    """Return those that are used, all of which are numbers above zero."""
    given = {key: value for group in groups for key, value in group.attrs.items()}
    return {key: stored_numbers(given, key, 1e-6, 1e6)[0] for key in _PARAMETERS if key in given}


def _cell(parameters: dict[str, Any]) -> float:
    """Version 4 stores only the size that it was given, and rounds the side down to whole Mpc."""
    count = int(parameters["HII_DIM"])
    side = int(count * parameters.get("LOWRES_CELL_SIZE_MPC", _DEFAULT_CELL))
    return float(parameters.get("BOX_LEN", side)) / count


def _cosmology(parameters: dict[str, Any]) -> Any:
    if not {"hlittle", "OMm", "OMb"} <= parameters.keys():
        return cosmologies.Planck18
    h, matter, baryons = (float(parameters[key]) for key in ("hlittle", "OMm", "OMb"))
    return cosmologies.Planck18.clone(name="21cmFAST", H0=100 * h, Om0=matter, Ob0=baryons)


def _redshifts(cosmology: Any, distances: Numbers) -> Numbers:
    known = np.geomspace(1, 1000, 200) - 1
    reach = cosmology.comoving_distance(known).value
    if distances.ndim != 1 or not ((distances >= 0) & (distances <= reach[-1])).all():
        raise ValueError(f"its distances must be one list, from 0 to {reach[-1]:.0f} Mpc.")
    spline = scipy.interpolate.CubicSpline(reach, np.log1p(known))
    return np.expm1(spline(distances))
