"""Reading NetCDF files and Zarr stores, written by xlim or by anyone."""

from __future__ import annotations

import functools
import os
import warnings
from collections.abc import Callable

import scipy
import xarray as xr

from xlim._limits import require_memory
from xlim._types import Numbers
from xlim.cube.axes import find_axes, is_cube
from xlim.io.files import FileError
from xlim.io.netcdf.handles import forget_if_changed
from xlim.io.netcdf.stored_form import VERSION_ATTR, decode, require_known_version
from xlim.io.netcdf.validity import Valid
from xlim.io.netcdf.writing import require_netcdf_path, require_zarr
from xlim.io.source import Source, Window, on_demand, require_sane
from xlim.io.unmarking import Unmarked

_SHARED_ATTRS = ("line", "rest_frequency", "cosmology")


def read_netcdf(path: str, kind: str) -> xr.Dataset:
    """Open a ``classic``, ``hdf5`` or ``zarr`` dataset without reading its values."""
    if kind == "zarr":
        require_zarr()
    options = {"engine": "zarr", "consolidated": False} if kind == "zarr" else {"engine": "netcdf4"}
    if kind != "zarr":
        require_netcdf_path(path)
    source = Source(path)
    forget_if_changed(path, source.state)
    stored = xr.open_dataset(path, create_default_indexes=False, cache=False, **options)  # type: ignore[arg-type]
    try:
        require_sane(tuple(stored.sizes.values()))
        require_known_version(stored.attrs.get(VERSION_ATTR, 1))
        if kind == "classic":
            _require_whole(path, stored)
        if kind == "zarr" and stored.attrs.get(VERSION_ATTR, 0) > 1:  # which writes every chunk
            _require_every_chunk(path)
        indexed = stored.assign_coords(
            {dim: stored[dim].variable for dim in stored.dims if dim in stored.coords}
        )
        dataset = decode(_guarded(indexed, source, kind))
        dataset = dataset if VERSION_ATTR in dataset.attrs else _completed(dataset)
    except BaseException:
        stored.close()
        raise
    dataset.set_close(stored.close)
    return dataset


def _guarded(dataset: xr.Dataset, source: Source, kind: str) -> xr.Dataset:
    """Make the variables refuse to be read from a file that has changed, or else read them now."""
    variables = {}
    for name, stored in dataset.variables.items():
        if name in dataset.indexes:
            continue
        if not stored.ndim or stored.dtype.kind not in "fiubc":
            require_memory(stored.nbytes, f"Reading {name!r}", "Open the file with xarray.")
            variables[name] = stored.compute()
            continue
        read: Callable[[Window], Numbers] = functools.partial(_read, stored)
        dtype = stored.dtype
        if VERSION_ATTR not in dataset.attrs and dtype.kind in "fiu":
            read = Valid.of(read, stored, kind != "zarr")
            dtype, read = read.dtype, Unmarked(read, source.name) if stored.ndim > 2 else read
        data = on_demand(functools.partial(_from_source, source, read), stored.shape, dtype)
        variables[name] = xr.Variable(stored.dims, data, stored.attrs, stored.encoding)
    return dataset.assign(variables)


def _read(stored: xr.Variable, window: Window) -> Numbers:
    return stored[window].values


def _from_source(source: Source, read: Callable[[Window], Numbers], window: Window) -> Numbers:
    with source.path():
        return read(window)


def _require_every_chunk(path: str) -> None:
    """Refuse a store that was copied in part, whose missing chunks Zarr would read as NaN."""
    import zarr

    for name, array in zarr.open_group(path, mode="r").arrays():
        if array.size and (missing := array.nchunks - array.nchunks_initialized) > 0:
            raise FileError(
                path, f"is incomplete: {name!r} lacks {missing} of its {array.nchunks} chunks."
            )


def _require_whole(path: str, stored: xr.Dataset) -> None:
    """Refuse a cut-off NetCDF 3 file, whose missing values the C library would read as zeros."""
    claimed = sum(
        v.size * v.encoding.get("dtype", v.dtype).itemsize
        for v in stored.variables.values()
        if v.dtype.kind in "fiu"
    )
    whole = claimed < os.path.getsize(path)
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        if whole and file.read(4) != b"CDF\x05":  # SciPy knows the exact layout of the others
            file.seek(0)
            try:
                scipy.io.netcdf_file(file, mmap=True).close()
            except (ValueError, TypeError, IndexError):
                whole = False
    if not whole:
        raise FileError(path, "is truncated: its header claims more data than the file holds.")


def _completed(dataset: xr.Dataset) -> xr.Dataset:
    """Hand global metadata down to another program's cubes, and drop their idle axes."""
    shared = {key: dataset.attrs[key] for key in _SHARED_ATTRS if key in dataset.attrs}
    idle = set()
    for name, cube in dataset.data_vars.items():
        if is_cube(cube):
            dataset.variables[name].attrs = shared | cube.attrs
            idle |= {dim for dim in _extra_dims(cube) if cube.sizes[dim] == 1}
    return dataset.squeeze(list(idle))


def _extra_dims(cube: xr.DataArray) -> set[object]:
    try:
        return set(cube.dims) - set(find_axes(cube).dims)
    except ValueError:  # the user can mend the axes once the file is open
        return set()
