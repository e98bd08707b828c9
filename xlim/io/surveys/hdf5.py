"""Plain HDF5 files, through h5py."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from xarray.backends.locks import HDF5_LOCK

from xlim._deferred import h5py
from xlim._types import Numbers
from xlim.io.source import Source, Window, require_sane


@contextlib.contextmanager
def opened(source: Source) -> Iterator[Any]:
    """Open the file, under the lock that keeps netCDF4 out of a shared HDF5 library meanwhile."""
    with source.path() as path, HDF5_LOCK, h5py.File(path, "r") as file:
        yield file


def layout_of(source: Source) -> str:
    """Return ``comap``, ``21cmfast`` or ``netcdf``."""
    with opened(source) as file:
        if "_NCProperties" in file.attrs:
            return "netcdf"
        if "lightcones" in file or file.attrs.get("coeval"):
            return "21cmfast"
        names = set(file)
        if names & {"map_coadd", "map_beam", "map"} and names & {"freq", "freq_centers"}:
            return "comap"
        if any("DIMENSION_LIST" in getattr(file.get(name), "attrs", ()) for name in names):
            return "netcdf"
    raise ValueError(
        f"it is HDF5, but not NetCDF, a COMAP map or a 21cmFAST box. It holds {sorted(names)[:8]}."
    )


def array(file: Any, name: str) -> Any:
    """Return an array of real numbers that the layout requires, without reading it."""
    found = file.get(name)
    if found is None:
        raise ValueError(f"it has no {name!r}.")
    if not isinstance(found, h5py.Dataset) or found.dtype.kind not in "fiub" or not found.size:
        raise ValueError(f"its {name!r} is not an array of real numbers.")
    return found


def group(file: Any, name: str) -> Any:
    """Return a group of the layout, which is empty if the file lacks it."""
    if name not in file:
        return {}
    if not isinstance(found := file.get(name), h5py.Group):
        raise ValueError(f"its {name!r} is not a group.")
    return found


def labels(file: Any, name: str) -> Numbers:
    """Read a small array that the layout requires."""
    require_sane((array(file, name).size,))
    return np.asarray(file[name], float)


def read_window(source: Source, name: str, window: Window) -> Numbers:
    """Read part of an array."""
    with opened(source) as file:
        return np.asarray(file[name][window])
