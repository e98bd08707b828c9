"""Reading FITS cubes."""

from __future__ import annotations

import functools
import json
from typing import Any

import numpy as np
import xarray as xr

from xlim._advice import Advice, Fix
from xlim._deferred import fits
from xlim._types import Numbers
from xlim._warning import warn
from xlim.cube.axes import find_axes
from xlim.cube.beam import from_ellipses, with_beam
from xlim.cube.dataset import DEFAULT_CUBE
from xlim.cube.lines import LINES, SPEED_OF_LIGHT
from xlim.cube.metadata import on_frequency_axis
from xlim.cube.quantities import conversion, unit_text
from xlim.cube.units import with_pixel_area
from xlim.io.files import FileError
from xlim.io.fits.hdus import fits_source, opened, opened_for_data
from xlim.io.fits.world_axes import axes_of
from xlim.io.netcdf.stored_form import UNNAMED, require_known_version
from xlim.io.source import Source, Window, on_demand, require_sane

VERSION_KEY, METADATA_KEY = "XLIMFMT", "XLIMMETA"
_REST_KEYS = ("RESTFRQ", "RESTFREQ", "FREQ0", "FREQR")
_SAME_LINE = 1e-5  # 3 km/s
_GENERIC_NAMES = ("", "PRIMARY", "COMPRESSED_IMAGE")


def read_fits(path: str, variable: str | None = None) -> xr.Dataset:
    """Open the cube named ``variable``, or the first one and the others that share its grid."""
    source = fits_source(path)
    with opened(source) as hdus:
        numbers = _cube_numbers(hdus)
        wanted = [name for name in numbers if variable is None or name.lower() == variable.lower()]
        if not wanted:
            raise ValueError(f"it has no cube {variable!r}. It has {list(numbers)}.")
        cubes = {name: _cube(source, hdus, numbers[name], min(numbers.values())) for name in wanted}
    first = cubes[wanted[0]]
    apart = [name for name, cube in cubes.items() if not _same_grid(cube, first)]
    if apart:
        warn(f"In '{path}', {apart} lie on other grids. Open each with open_cube(path, name).")
    shared = {variable or name: cube.variable for name, cube in cubes.items() if name not in apart}
    return xr.Dataset(shared, first.coords, {DEFAULT_CUBE: next(iter(shared))})


def _cube_numbers(hdus: Any) -> dict[str, int]:
    images = {
        number: hdu
        for number, hdu in enumerate(hdus)
        if hdu.is_image and hdu.shape and all(hdu.shape)
    }
    numbers: dict[str, int] = {}
    for number, hdu in images.items():
        if len(hdu.shape) >= 3:
            name = _metadata(hdu.header).get("name") or (
                UNNAMED if hdu.name in _GENERIC_NAMES else hdu.name
            )
            numbers[f"{name}_{number}" if name in numbers else name] = number
    if not numbers and images and all(hdu.is_image for hdu in hdus):
        shape = next(iter(images.values())).shape
        raise ValueError(
            f"it is a {len(shape)}-D image of shape {shape}, not a cube: it has no spectral axis."
        )
    if not numbers:
        raise ValueError(Advice("it holds no cube. If it is a catalogue, ", Fix.READ_CATALOG, "."))
    return numbers


def _cube(source: Source, hdus: Any, number: int, first: int) -> xr.DataArray:
    hdu = hdus[number]
    header, metadata = hdu.header.copy(), _metadata(hdu.header)
    if "CTYPE1" not in header and hdu.shape == hdus[first].shape:
        header.extend(
            [card for card in hdus[first].header.cards if card.keyword != "BUNIT"], unique=True
        )
    header.extend(
        [c for c in hdus[0].header.cards if c.keyword in (*_REST_KEYS, "BMAJ", "BMIN", "BPA")],
        unique=True,
    )
    require_sane(hdu.shape)
    dims, coords = axes_of(header, hdu.shape)
    for axis, (dim, labels) in enumerate(metadata.get("extra", [])):
        coords.pop(str(dims[axis]), None)
        dims[axis] = dim
        coords |= {} if labels is None else {dim: labels}
    dtype = hdu.section[(slice(0, 1),) * len(dims)].dtype
    data = on_demand(functools.partial(_read, source, number), hdu.shape, dtype)
    variable = xr.Variable([dim or f"idle{i}" for i, dim in enumerate(dims)], data, _attrs(header))
    variable.attrs |= metadata.get("attrs", {})
    cube = xr.DataArray(variable[tuple(slice(None) if dim else 0 for dim in dims)], coords)
    cube = on_frequency_axis(cube)
    matrices = _beams(source.name, hdus, header, cube.sizes[find_axes(cube).los.dim])
    if matrices is not None:
        cube.attrs = with_beam(cube.attrs, matrices, cube, find_axes(cube))
    return with_pixel_area(cube)


def _read(source: Source, number: int, window: Window) -> Numbers:
    with opened_for_data(source) as hdus:
        # Whole rows lie together in the file, and parts of rows would be read one by one.
        return np.asarray(hdus[number].section[(*window[:-1], slice(None))][..., window[-1]])


def _same_grid(cube: xr.DataArray, first: xr.DataArray) -> bool:
    return cube.sizes == first.sizes and cube.coords.to_dataset().equals(first.coords.to_dataset())


def _metadata(header: Any) -> dict[str, Any]:
    require_known_version(header.get(VERSION_KEY, 1))
    return dict(json.loads(header.get(METADATA_KEY, "{}")))


def _attrs(header: Any) -> dict[str, Any]:
    attrs: dict[str, Any] = {}
    if str(header.get("BUNIT") or "").strip():
        attrs["units"] = unit_text(header["BUNIT"].strip())
    stated = [_positive(header, key) for key in _REST_KEYS]
    if wavelength := _positive(header, "RESTWAV"):
        stated.append(SPEED_OF_LIGHT / wavelength)
    if rest := next(filter(None, stated), None):
        attrs["rest_frequency"] = rest
        for line, frequency in LINES.items():
            if abs(rest / frequency - 1) < _SAME_LINE:
                attrs["line"] = line
    return attrs | {
        key.lower(): header[key]
        for key in ("OBJECT", "TELESCOP")
        if isinstance(header.get(key), str)
    }


def _positive(header: Any, key: str) -> float | None:
    value = header.get(key)
    return float(value) if isinstance(value, int | float) and value > 0 else None


def _beams(path: str, hdus: Any, header: Any, channels: int) -> Numbers | None:
    if "BEAMS" in hdus and isinstance(hdus["BEAMS"], fits.BinTableHDU):
        return _beam_table(path, hdus["BEAMS"], channels)
    major = _positive(header, "BMAJ")
    if major is None and header.get("CASAMBM"):
        raise FileError(path, "is truncated: its header promises a BEAMS table that is not there.")
    if major is None:
        return None
    parts = major, _positive(header, "BMIN") or major, header.get("BPA") or 0.0
    return from_ellipses(*np.array(parts, float)[:, None])


def _beam_table(path: str, hdu: Any, channels: int) -> Numbers | None:
    rows, usual = hdu.data, {"BMAJ": "arcsec", "BMIN": "arcsec", "BPA": "deg"}
    keys = [rows[key] for key in ("CHAN", "POL") if key in rows.names]
    rows = rows[np.lexsort(keys)] if keys else rows
    if not len(rows) or len(rows) % channels:
        raise ValueError(f"its BEAMS table has {len(rows)} rows, for {channels} channels.")
    parts = [
        rows[key].astype(float) * conversion(hdu.columns[key].unit or unit, "deg", key)
        for key, unit in usual.items()
    ]
    by_polarisation = np.reshape(parts, (3, -1, channels))
    major, minor, angle = by_polarisation[:, 0]
    if not np.allclose(
        by_polarisation[:2], by_polarisation[:2, :1], rtol=1e-3, atol=0, equal_nan=True
    ):
        warn(f"In '{path}' the beam differs between polarisations. The first one's is recorded.")
    known = np.flatnonzero((minor > 0) & np.isfinite(major + angle))
    if 0 < known.size < channels:
        warn(f"In '{path}', {channels - known.size} channels have no beam, and take a neighbour's.")
    if not known.size:
        return None
    return from_ellipses(major[known], minor[known], angle[known])[
        np.searchsorted(known, np.arange(channels)).clip(max=known.size - 1)
    ]
