"""Writing cubes and results to NetCDF and Zarr."""

from __future__ import annotations

import contextlib
import importlib.util
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import xarray as xr

from xlim._types import Array, PathLike
from xlim.compute.delivery import write_here
from xlim.cube.axes import find_axes
from xlim.io.atomic import refuse_other_ending, replacing, writable
from xlim.io.netcdf.handles import forget
from xlim.io.netcdf.stored_form import encode

_SMALLEST_CHUNK, _LARGEST_CHUNK = 2**16, 2**22  # voxels
_PATIENCE = 30  # seconds


def to_netcdf(
    obj: xr.DataArray | xr.Dataset,
    path: PathLike,
    *,
    overwrite: bool = True,
    compress: bool = False,
) -> None:
    """Write a cube or any result to NetCDF, with CF attributes, a history and a format version.

    A lazy result is computed as it is written. A failed write leaves an old file whole, even if
    that is also the input.

    Parameters
    ----------
    obj : DataArray or Dataset
    path : path
    overwrite : bool
        Whether to replace a file that exists.
    compress : bool
        Use zlib, which is slow and saves little on noise.

    Examples
    --------
    >>> cube.lim.to_netcdf("cube.nc")
    >>> xlim.open_cube("cube.nc").equals(cube)
    True
    """
    refuse_other_ending(path, "lim.to_netcdf")
    dataset = encode(obj)
    encoding: dict[Any, dict[str, Any]] = {name: {"_FillValue": None} for name in dataset.indexes}
    for name in dataset.data_vars:
        if chunks := _disk_chunks(dataset[name]):
            encoding[name] = {"chunksizes": chunks, "zlib": compress, "complevel": 1}
    size = 0 if compress else dataset.nbytes
    require_netcdf_path(writable(path, overwrite=overwrite))
    with replacing(path, size, overwrite=overwrite) as draft:
        try:
            _write(dataset, xr.Dataset.to_netcdf, draft, engine="netcdf4", encoding=encoding)
        finally:
            forget(draft)  # a deferred write that fails leaves the file open


def to_zarr(obj: xr.DataArray | xr.Dataset, path: PathLike, *, overwrite: bool = True) -> None:
    """Write a cube or any result to a Zarr store, as `to_netcdf` does to a file. It needs zarr.

    Parameters
    ----------
    obj : DataArray or Dataset
    path : path
    overwrite : bool
        Whether to replace a store that exists. Any other folder is never replaced.

    Examples
    --------
    >>> cube.lim.to_zarr("cube.zarr")
    >>> xlim.open_cube("cube.zarr").equals(cube)
    True
    """
    require_zarr()
    refuse_other_ending(path, "lim.to_zarr")
    dataset = encode(obj)
    for name, variable in dict(dataset.variables).items():
        if variable.chunks and (chunks := _within_blocks(variable.chunks)):
            dataset[name].encoding["chunks"] = chunks
        elif variable.chunks:  # Zarr's chunks are all of one size
            dataset[name] = variable.chunk(
                dict(zip(variable.dims, map(max, variable.chunks), strict=True))
            )
        elif variable.dtype.kind == "U":
            dataset[name] = variable.astype(object)
    with replacing(path, 0, overwrite=overwrite, folder=True) as draft:
        try:
            _write(dataset, xr.Dataset.to_zarr, draft, consolidated=False, write_empty_chunks=True)
        except BaseException:
            _wait_for_zarr()
            raise


def require_netcdf_path(path: str) -> None:
    """Refuse a path that the netCDF library would turn into another."""
    if os.sep != "\\" and "\\" in path:
        raise ValueError(f"netCDF reads the backslash in '{path}' as a slash. Use another name.")


def require_zarr() -> None:
    """Refuse Zarr input or output if the package is missing."""
    if importlib.util.find_spec("zarr") is None:
        raise ImportError("Zarr stores need the zarr package: pip install zarr")


def _write(
    dataset: xr.Dataset, method: Callable[..., object], draft: str, **options: object
) -> None:
    lazy = {name: variable for name, variable in dataset.variables.items() if variable.chunks}

    def write(arrays: Sequence[Array], compute: bool) -> object:
        pairs = zip(lazy.items(), arrays, strict=True)
        local = dataset.assign({name: each.copy(data=array) for (name, each), array in pairs})
        return method(local, draft, compute=compute, **options)

    write_here([variable.data for variable in lazy.values()], write)


def _within_blocks(blocks: Sequence[tuple[int, ...]]) -> tuple[int, ...] | None:
    """Return chunks of which none waits for two blocks, unless they would be too small."""
    chunks = tuple(math.gcd(*(sizes[:-1] or sizes)) for sizes in blocks)
    return chunks if math.prod(chunks) >= _SMALLEST_CHUNK else None


def _wait_for_zarr() -> None:
    """When one chunk fails Zarr goes on with the others, which would make the draft again."""
    import asyncio

    from zarr.core.sync import sync

    async def others() -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE):  # since other threads' work is waited for too
                while pending := asyncio.all_tasks() - {asyncio.current_task()}:
                    await asyncio.wait(pending)

    sync(others())


def _disk_chunks(cube: xr.DataArray) -> tuple[int, ...] | None:
    """Store whole channels together, since every pass reads them so."""
    try:
        los, y, x = find_axes(cube).dims
    except ValueError:
        return None
    rows = min(cube.sizes[y], max(1, _LARGEST_CHUNK // max(1, cube.sizes[x])))
    sizes = {y: rows, x: cube.sizes[x]}
    sizes[los] = min(cube.sizes[los], max(1, _SMALLEST_CHUNK // max(1, math.prod(sizes.values()))))
    return tuple(sizes.get(dim, 1) for dim in cube.dims) if cube.size else None
