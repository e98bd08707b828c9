"""Opening any file of cubes or results."""

from __future__ import annotations

import os
from collections.abc import Hashable
from typing import Any

import xarray as xr

from xlim._advice import Advice, Fix
from xlim._limits import require_memory
from xlim._types import PathLike, QuantityLike
from xlim.compute.chunking import reading_chunks
from xlim.cube.axes import find_axes, is_cube
from xlim.cube.dataset import cubes_of, main_cube
from xlim.io.files import FileError, existing, format_of, reading
from xlim.io.fits.dialects import Cards
from xlim.io.fits.reader import read_fits
from xlim.io.netcdf.reading import read_netcdf
from xlim.io.netcdf.stored_form import with_own_name
from xlim.io.source import Source
from xlim.io.surveys.cmfast import read_21cmfast
from xlim.io.surveys.comap import read_comap
from xlim.io.surveys.hdf5 import layout_of
from xlim.io.surveys.limlam import read_limlam


def open_dataset(
    path: PathLike,
    *,
    chunks: Any = None,
    cards: Cards = None,
    frequencies: QuantityLike | None = None,
) -> xr.Dataset:
    """Open all the cubes of a file, or a stored spectrum, covariance or filter.

    The format is recognised by content: NetCDF, Zarr, FITS, COMAP HDF5, a limlam_mocker ``.npz``
    map or a 21cmFAST lightcone or coeval box.

    Parameters
    ----------
    path : path
    chunks : "auto", int or mapping, optional
        Open lazily, with dask. ``"auto"`` gives slabs of channels that suit the memory budget.
        Without it the file is read into memory and closed.
    cards : mapping, optional
        FITS cards to use in place of the header's, such as ``{"CDELT3": 1e6}``. None removes one.
    frequencies : quantity, optional
        For a MeerKLASS map that is not the whole L band: each channel's, or the first and the last.

    Returns
    -------
    Dataset

    Examples
    --------
    >>> tracers.lim.to_netcdf("tracers.nc")
    >>> list(xlim.open_dataset("tracers.nc", chunks="auto"))
    ['co', 'galaxies']
    """
    path = existing(path)
    dataset = read(path, None, cards, frequencies)
    return _realised(dataset, dataset, path, chunks)


def open_cube(
    path: PathLike,
    variable: str | None = None,
    *,
    chunks: Any = None,
    cards: Cards = None,
    frequencies: QuantityLike | None = None,
) -> xr.DataArray:
    """Open one cube of a file.

    Parameters
    ----------
    path : path
    variable : str, optional
        The cube's or FITS extension's name. By default the file's main cube.
    chunks, cards, frequencies
        As for `open_dataset`.

    Returns
    -------
    DataArray

    Examples
    --------
    >>> tracers.lim.to_netcdf("tracers.nc")
    >>> xlim.open_cube("tracers.nc", "co").attrs["line"]
    'CO(1-0)'
    """
    path = existing(path)
    dataset = read(path, variable, cards, frequencies)
    try:
        with reading(path):
            name = _default_cube(dataset) if variable is None else variable
            cube = cubes_of(dataset, [name])[name]
    except ValueError:
        dataset.close()
        raise
    opened = _realised(cube.to_dataset(), dataset, path, chunks)
    cube = with_own_name(opened[name])
    cube.set_close(opened.close)
    return cube


def read(
    path: str,
    variable: str | None = None,
    cards: Cards = None,
    frequencies: QuantityLike | None = None,
) -> xr.Dataset:
    """Open a file's variables, to be read when they are used."""
    kind = format_of(path)
    if (cards or frequencies is not None) and kind != "fits":
        raise FileError(path, "is not FITS, so it has no cards or frequencies to set.")
    with reading(path):
        if kind == "text":
            raise FileError(
                path,
                Advice(
                    "is not NetCDF, FITS, HDF5 or a NumPy archive. If it is a catalogue, ",
                    Fix.READ_CATALOG,
                    ".",
                ),
            )
        if kind == "fits":
            return read_fits(path, variable, cards, frequencies)
        if kind == "npz":
            return read_limlam(Source(path))
        layout = layout_of(Source(path)) if kind == "hdf5" else "netcdf"
        if layout == "netcdf":
            return read_netcdf(path, kind)
        return (read_comap if layout == "comap" else read_21cmfast)(Source(path))


def _default_cube(dataset: xr.Dataset) -> Hashable:
    solids = [name for name, variable in dataset.data_vars.items() if variable.ndim >= 3]
    if any(is_cube(dataset[name]) for name in solids):
        return main_cube(dataset, "it", Fix.NAME_CUBE)
    if len(solids) == 1 and "tracer" not in dataset.dims:
        return solids[0]  # its axes can be renamed once it is open
    raise ValueError(f"it holds no cube, but {list(dataset)}. Use open_dataset.")


def _realised(dataset: xr.Dataset, file: xr.Dataset, path: str, chunks: Any) -> xr.Dataset:
    """Load the variables and close the file, or back them with dask."""
    if chunks is None:
        with file:
            require_memory(dataset.nbytes, f"Loading '{path}'", "Open it with chunks='auto'.")
            with reading(path):
                return dataset.compute()
    status = os.stat(path)
    token, lazy = f"{path}-{status.st_mtime_ns}-{status.st_size}", {}
    for name, variable in dataset.variables.items():
        if variable.ndim < 3 and (name in dataset.coords or chunks == "auto"):
            lazy[name] = variable.compute()
        else:
            own = _auto_chunks(dataset[name]) if chunks == "auto" else chunks
            if isinstance(own, dict):
                _require_dims(own, dataset)
                own = {dim: size for dim, size in own.items() if dim in variable.dims}
            lazy[name] = xr.Dataset({name: variable}).chunk(own, token=token).variables[name]
    dataset = dataset.assign(
        {name: each for name, each in lazy.items() if name not in dataset.indexes}
    )
    dataset.set_close(file.close)
    return dataset


def _require_dims(chunks: dict[Hashable, Any], dataset: xr.Dataset) -> None:
    if unknown := [dim for dim in chunks if dim not in dataset.dims]:
        raise ValueError(f"chunks names {unknown}, but the dimensions are {list(dataset.dims)}.")


def _auto_chunks(variable: xr.DataArray) -> Any:
    try:
        axes = find_axes(variable).dims
    except ValueError:
        return "auto"
    dims = (*(dim for dim in variable.dims if dim not in axes), *axes)
    stored = variable.encoding.get("preferred_chunks", {})
    shape, on_disk = zip(*((variable.sizes[dim], stored.get(dim)) for dim in dims), strict=True)
    return dict(zip(dims, reading_chunks(shape, variable.dtype, on_disk), strict=True))
