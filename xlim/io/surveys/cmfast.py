"""21cmFAST lightcones."""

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
from xlim.cube.spectral import REDSHIFT_ATTRS
from xlim.io.source import Source, on_demand
from xlim.io.surveys import hdf5

_TEMPERATURE = "brightness_temp"


def read_lightcone(source: Source) -> xr.Dataset:
    """Open each field as a box, with the redshift of every plane."""
    with hdf5.opened(source) as file:
        groups = file.get("InputParameters", {}).values()
        parameters = {key: value for group in groups for key, value in group.attrs.items()}
        distances = hdf5.labels(file, "lightcone_distances")
        fields = {name: (array.shape, array.dtype) for name, array in file["lightcones"].items()}
    if not fields or not {"BOX_LEN", "HII_DIM"} <= parameters.keys():
        raise ValueError("it has no lightcone, or no BOX_LEN and HII_DIM under InputParameters.")
    cosmology, variables = _cosmology(parameters), {}
    attrs = {"line": "HI", "rest_frequency": LINES["HI"], "cosmology": cosmology_text(cosmology)}
    for name, (shape, dtype) in fields.items():
        if len(shape) != 3 or shape[2] != distances.size:
            raise ValueError(f"its {name!r} has shape {shape}, with {distances.size} distances.")
        data = on_demand(
            functools.partial(hdf5.read_window, source, f"lightcones/{name}"), shape, dtype
        )
        variables[name] = xr.Variable(
            ("x", "y", "z"), data, attrs | ({"units": "mK"} if name == _TEMPERATURE else {})
        )
    cell, length = float(parameters["BOX_LEN"]) / int(parameters["HII_DIM"]), {"units": "Mpc"}
    coords = {
        "x": ("x", cell * np.arange(shape[0]), length),
        "y": ("y", cell * np.arange(shape[1]), length),
        "z": ("z", distances, length),
        "redshift": ("z", _redshifts(cosmology, distances), REDSHIFT_ATTRS),
    }
    return xr.Dataset(
        variables, coords, {DEFAULT_CUBE: _TEMPERATURE} if _TEMPERATURE in fields else {}
    )


def _cosmology(parameters: dict[str, Any]) -> Any:
    if not {"hlittle", "OMm", "OMb"} <= parameters.keys():
        return cosmologies.Planck18
    h, matter, baryons = (float(parameters[key]) for key in ("hlittle", "OMm", "OMb"))
    return cosmologies.Planck18.clone(name="21cmFAST", H0=100 * h, Om0=matter, Ob0=baryons)


def _redshifts(cosmology: Any, distances: Numbers) -> Numbers:
    known = np.geomspace(1, 1000, 200) - 1
    spline = scipy.interpolate.CubicSpline(
        cosmology.comoving_distance(known).value, np.log1p(known)
    )
    return np.expm1(spline(distances))
