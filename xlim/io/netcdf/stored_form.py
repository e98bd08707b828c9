"""xlim's stored format: what changes between a result in memory and its NetCDF or Zarr file."""

from __future__ import annotations

import contextlib
import datetime
import json
import re
import unicodedata
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlim._limits import MAX_AXIS_LENGTH
from xlim._version import __version__
from xlim.cube.axes import find_axes, is_cube
from xlim.cube.bare import unwrapped
from xlim.cube.cosmology import cosmology_text
from xlim.cube.quantities import known_unit
from xlim.cube.records import LARGEST, damaged, is_count, is_number, stored_json
from xlim.io.netcdf import conventions

FORMAT_VERSION = 2
VERSION_ATTR = "xlim_format_version"
UNNAMED = "intensity"
_NAME_ATTR, _JSON_ATTR = "xlim_name", "xlim_json_attributes"
_VALID_NAME = re.compile(
    r"(?!__|zarr\.json$|_nc|_NC)\w[^/\\\x00-\x1f\x7f\ud800-\udfff]{0,200}(?<!\s)"
)
# They would change the values on the way back in.
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_AXIS_ATTRS = {
    "frequency": {"standard_name": "radiation_frequency"},
    "wavelength": {"standard_name": "radiation_wavelength"},
    "redshift": {"long_name": "redshift", "units": "1"},
    "ra": {"long_name": "right ascension", "units": "deg"},
    "dec": {"long_name": "declination", "units": "deg"},
    "glon": {"long_name": "Galactic longitude", "units": "deg"},
    "glat": {"long_name": "Galactic latitude", "units": "deg"},
}


def encode(obj: xr.DataArray | xr.Dataset) -> xr.Dataset:
    """Return a Dataset that NetCDF can hold, with CF attributes and the format's version."""
    if isinstance(obj, xr.DataArray):
        unnamed = {_NAME_ATTR: ""} if obj.name is None else {}
        obj = obj.assign_attrs(unnamed).to_dataset(name=UNNAMED if unnamed else obj.name)
    if not isinstance(obj, xr.Dataset):
        raise TypeError(f"Expected a DataArray or a Dataset to write, not {type(obj).__name__}.")
    for dim in (dim for dim, index in obj.indexes.items() if isinstance(index, pd.MultiIndex)):
        raise ValueError(
            f"{dim!r} is a MultiIndex, which no file can hold. First unstack it, or use "
            "reset_index."
        )
    dataset = obj.assign({name: unwrapped(each.variable) for name, each in obj.items()}).copy()
    _describe_cubes(dataset)
    dataset = _with_valid_names(dataset)
    follows_cf = True
    for name, variable in dataset.variables.items():
        variable.attrs = _encoded({k: v for k, v in variable.attrs.items() if k not in _PACKING})
        follows_cf &= conventions.conform(name, variable)
        times = ("units", "calendar") if variable.dtype.kind in "MmO" else ()
        variable.encoding = {
            key: variable.encoding[key] for key in times if key in variable.encoding
        }
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    history = f"{dataset.attrs.get('history', '')}\n{now} written by xlim {__version__}".lstrip()
    attrs = {key: value for key, value in dataset.attrs.items() if key != "Conventions"}
    claim = {"Conventions": "CF-1.11"} if follows_cf else {}
    stamp = claim | {"history": history, VERSION_ATTR: FORMAT_VERSION}
    dataset.attrs = _encoded(
        {"title": f"{', '.join(map(str, obj))[:200]}, from xlim"} | attrs | stamp
    )
    return dataset


def decode(dataset: xr.Dataset) -> xr.Dataset:
    """Invert `encode`."""
    require_known_version(dataset.attrs.get(VERSION_ATTR, FORMAT_VERSION))
    dataset, names = dataset.copy(), {}
    dataset.attrs = _decoded(dataset.attrs)
    for name, variable in dataset.variables.items():
        variable.attrs = _decoded(conventions.restored(variable.attrs))
        if not isinstance(own := variable.attrs.get(_NAME_ATTR, ""), str):
            raise damaged(f"its attribute {_NAME_ATTR!r}", own, "text")
        if own:
            names[name] = variable.attrs.pop(_NAME_ATTR)
    _require_sound_grids(dataset)
    return dataset.rename(names)


def with_own_name(cube: xr.DataArray) -> xr.DataArray:
    """Take away the name that a cube was given only to be stored."""
    if _NAME_ATTR in cube.attrs:
        cube = cube.rename(None)
        cube.attrs = {key: value for key, value in cube.attrs.items() if key != _NAME_ATTR}
    return cube


def require_known_version(version: Any) -> None:
    """Refuse a file from a later xlim."""
    if not is_count(version):
        raise damaged("its xlim format version", version, "a whole number from 1")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"it has the newer format version {version}, and this xlim reads up to "
            f"{FORMAT_VERSION}. Upgrade xlim."
        )


def plain(key: Hashable, value: Any) -> Any:
    """Return an attribute as something that JSON can hold. A Quantity becomes text."""
    if key == "cosmology" and not isinstance(value, str):
        return cosmology_text(value)
    if isinstance(value, Mapping):
        return {str(name): plain(None, each) for name, each in value.items()}
    if hasattr(value, "unit") and np.ndim(value) == 0:
        return f"{float(value.value)!r} {value.unit}"
    if isinstance(value, list | tuple | set) or np.ndim(value):
        return [plain(None, each) for each in value]
    value = value.item() if isinstance(value, np.generic | np.ndarray) else value
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _is_valid(name: Hashable) -> bool:
    """Return whether NetCDF and Zarr both keep a name as it is."""
    if not isinstance(name, str) or not _VALID_NAME.fullmatch(name):
        return False
    return unicodedata.is_normalized("NFC", name) and len(name.encode(errors="replace")) < 250


def _is_native(key: Hashable, value: Any) -> bool:
    if not _is_valid(key):
        return False
    if isinstance(value, str):
        return "\0" not in value
    if type(value) is np.ndarray:
        return value.ndim == 1 and value.size > 1 and value.dtype.kind in "iuf"
    numeric = isinstance(value, int | float | np.integer | np.floating)
    return numeric and np.asarray(value).dtype.kind in "iuf"


def _encoded(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    native: dict[str, Any] = {}
    rest: dict[str, Any] = {}
    for key, value in attrs.items():
        value = value if _is_native(key, value) else plain(key, value)
        (native if _is_native(key, value) else rest)[str(key)] = value
    return native | ({_JSON_ATTR: json.dumps(rest)} if rest else {})


def _decoded(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    native = dict(attrs)
    text, name = native.pop(_JSON_ATTR, "{}"), f"its attribute {_JSON_ATTR!r}"
    return native | stored_json(text, name, lambda rest: isinstance(rest, dict))


def _require_sound_grids(dataset: xr.Dataset) -> None:
    """Check the grid that a spectrum records, whose modes are counted again when it is used."""
    if VERSION_ATTR in dataset.attrs and {"k", "k_perp", "k_par"} & set(dataset.dims):
        for attrs in dataset.attrs, *(each.attrs for each in dataset.variables.values()):
            if "grid" in attrs:
                stored_json(attrs["grid"], "its attribute 'grid'", _is_grid)


def _is_grid(grid: Any) -> bool:
    shape, sizes = grid["shape"], grid["voxel_size"]
    return (
        len(shape) == len(sizes) == 3
        and all(type(length) is int and 0 < length <= MAX_AXIS_LENGTH for length in shape)
        and all(is_number(size, 1 / LARGEST) for size in sizes)
    )


def _describe_cubes(dataset: xr.Dataset) -> None:
    for name, cube in dataset.data_vars.items():
        if not is_cube(cube):
            continue
        unit = known_unit(cube.attrs.get("units", ""))
        if unit is not None and unit.is_equivalent("K") and "long_name" not in cube.attrs:
            dataset.variables[name].attrs.setdefault("standard_name", "brightness_temperature")
        with contextlib.suppress(ValueError):  # a cube with doubtful axes is still worth saving
            for axis in find_axes(cube).all:
                labels = dataset.variables[axis.name]
                labels.attrs = _AXIS_ATTRS.get(axis.kind, {}) | labels.attrs


def _with_valid_names(dataset: xr.Dataset) -> xr.Dataset:
    names: dict[Hashable, str] = {}
    for name, variable in dataset.variables.items():
        spaced = name in dataset.coords and " " in str(name)  # CF lists coordinates by spaces
        if spaced or not _is_valid(name):
            valid = (
                re.sub(r"\W+", "_", unicodedata.normalize("NFC", str(name))).strip("_")[:50]
                or "variable"
            )
            while valid in dataset.variables or valid in names.values():
                valid += "_"
            names[name], variable.attrs[_NAME_ATTR] = valid, str(name)
    for dim in (dim for dim in dataset.dims if dim not in dataset.variables and not _is_valid(dim)):
        raise ValueError(f"No file can hold the dimension {dim!r}. Rename it, or give it labels.")
    return dataset.rename(names)
