"""Writing FITS cubes, a slab at a time."""

from __future__ import annotations

import functools
import threading
from typing import IO

import numpy as np
import xarray as xr

from xlim._deferred import da, fits
from xlim._types import Numbers, PathLike
from xlim.compute.blocks import slabs
from xlim.compute.delivery import write_here
from xlim.compute.nested import is_lazy
from xlim.cube.aligned import AlignedCubes
from xlim.io.atomic import refuse_other_ending, replacing
from xlim.io.fits.header import header_of
from xlim.io.fits.structure import BLOCK
from xlim.io.source import Window


def to_fits(cube: xr.DataArray, path: PathLike, *, overwrite: bool = True) -> None:
    """Write a cube to FITS, with its sky positions, frequencies, unit and beam.

    The axes are stored in the usual order, RA first. A beam that changes with frequency goes in a
    BEAMS table. As with `to_netcdf`, a failed write leaves an old file whole.

    Parameters
    ----------
    cube : DataArray
    path : path
    overwrite : bool
        Whether to replace a file that exists.

    Examples
    --------
    >>> cube.isel(ra=slice(4, 20)).lim.to_fits("part.fits")
    >>> xlim.open_cube("part.fits").shape
    (64, 24, 16)
    """
    refuse_other_ending(path, "lim.to_fits")
    aligned = AlignedCubes([cube])
    if str(path).endswith(".gz"):
        raise ValueError(f"xlim does not compress FITS. Write '{str(path)[:-3]}', and gzip that.")
    (values,) = slabs(aligned.arrays).arrays
    header, beams = header_of(aligned, values.dtype)
    with replacing(path, values.nbytes, overwrite=overwrite) as draft:
        with open(draft, "wb") as file:
            file.write(header.tostring().encode("ascii"))
            planes, end = _Planes(file, values.shape), file.tell() + values.nbytes
            if is_lazy(values):
                write_here([values], functools.partial(da.store, targets=[planes], lock=False))
            else:
                planes[tuple(slice(0, length) for length in values.shape)] = values
            file.truncate(end + -end % BLOCK)
        if beams is not None:
            fits.append(draft, beams.data, beams.header, verify=False)


class _Planes:
    """The data part of a FITS file, as a target for slabs of whole planes."""

    def __init__(self, file: IO[bytes], shape: tuple[int, ...]) -> None:
        self._file, self._start, self._shape, self._lock = (
            file,
            file.tell(),
            shape,
            threading.Lock(),
        )

    def __setitem__(self, window: Window, slab: Numbers) -> None:
        for index in np.ndindex(slab.shape[:-2]):
            place = [part.start + i for part, i in zip(window, index, strict=False)]
            plane = np.ascontiguousarray(slab[index], slab.dtype.newbyteorder(">"))
            with self._lock:
                self._file.seek(
                    self._start + int(np.ravel_multi_index(place, self._shape[:-2])) * plane.nbytes
                )
                self._file.write(plane.data)
