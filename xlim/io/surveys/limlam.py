"""The maps and halo catalogues of limlam_mocker."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xlim._advice import Advice, Fix
from xlim._warning import warn
from xlim.cube.dataset import ANCILLARY, DEFAULT_CUBE
from xlim.io.source import Source, on_demand
from xlim.io.surveys.npz import members, pickled_numbers
from xlim.io.tables.cells import numbers_in

_AXES = {
    "ra": ("map_pixel_ra", "deg"),
    "dec": ("map_pixel_dec", "deg"),
    "frequency": ("map_frequencies", "GHz"),
}
_CUBES: dict[str, tuple[str, dict[str, str]]] = {
    "map_cube": ("intensity", {"units": "uK"}),
    "sigma": ("noise", {"units": "uK", "long_name": "standard deviation of the noise"}),
    "cat_cube": ("cat_cube", {"units": "uK"}),
    "cat_hits": ("cat_hits", {"units": "1"}),
}


def read_limlam(source: Source) -> xr.Dataset:
    """Open a map, and the noise and catalogue cubes that a fork of the code adds."""
    arrays = members(source)
    if missing := [
        key for key in ("map_cube", *(key for key, _ in _AXES.values())) if key not in arrays
    ]:
        raise ValueError(
            Advice(
                f"it has no {missing[0]!r}, so it is no limlam_mocker map. For halos, ",
                Fix.READ_CATALOG,
                ".",
            )
        )
    for key in (*_CUBES, *(key for key, _ in _AXES.values())):
        if key in arrays and arrays[key].dtype.kind not in "fiub":
            raise ValueError(f"its {key!r} is not an array of real numbers.")
    for key in (key for key, _ in _AXES.values() if len(arrays[key].shape) != 1):
        raise ValueError(f"its {key!r} has shape {arrays[key].shape}, and is no list of labels.")
    shape = tuple(arrays[key].shape[0] for key, _ in _AXES.values())
    if arrays["map_cube"].shape != shape:
        raise ValueError(
            f"its map has shape {arrays['map_cube'].shape}, but its axes give {shape}."
        )
    variables = {
        name: xr.Variable(tuple(_AXES), on_demand(arrays[key], shape, arrays[key].dtype), attrs)
        for key, (name, attrs) in _CUBES.items()
        if key in arrays and arrays[key].shape == shape
    }
    if "sigma" in arrays and arrays["sigma"].shape == shape[2:]:
        variables["noise"] = xr.Variable("frequency", arrays["sigma"].whole(), _CUBES["sigma"][1])
    if (
        "sigma" in arrays
        and arrays["sigma"].shape == ()
        and arrays["sigma"].dtype.kind == "f"
        and arrays["sigma"].whole() > 0
    ):
        # The integer 1 stands for no noise.
        variables["noise"] = xr.Variable((), arrays["sigma"].whole(), _CUBES["sigma"][1])
        variables["intensity"].attrs["noise"] = f"{float(variables['noise'])!r} uK"
    if "noise" in variables:
        variables["intensity"].attrs[ANCILLARY] = "noise"
    warn(
        Advice(
            f"'{source.name}' does not store its unit, and is taken to be in uK. If it was made as "
            "an intensity, say so with ",
            Fix.SET_INTENSITY_UNIT,
            ".",
        )
    )
    coords = {
        dim: (dim, arrays[key].whole(), {"units": unit}) for dim, (key, unit) in _AXES.items()
    }
    return xr.Dataset(variables, coords, {DEFAULT_CUBE: "intensity"})


def with_sky_positions(halos: Any, source: Source) -> Any:
    """Add RA and Dec to a table of limlam_mocker's halos. Any other table is left as it is."""
    if {"x", "y", "z", "zhalo"} <= set(halos.colnames) and "ra" not in halos.colnames:
        x, y, z = (numbers_in(halos[name], name) for name in "xyz")
        # A subfield's map is centred on it, though its halos keep the whole field's x, y and z.
        header = pickled_numbers(source, "cosmo_header", ("cen_x_fov", "cen_y_fov"))
        angles = np.degrees([np.arctan2(-x, z), np.arctan2(y, np.hypot(x, z))])
        halos["ra"], halos["dec"] = angles - np.array(header)[:, None]
        for name in "xyz":
            halos[name].unit = "Mpc"
    return halos
