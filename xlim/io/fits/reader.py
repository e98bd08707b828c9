"""Reading FITS cubes."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xlim._advice import Advice, Fix
from xlim._types import Numbers, QuantityLike
from xlim._warning import warn
from xlim.cube.axes import find_axes
from xlim.cube.beam import with_beam
from xlim.cube.dataset import ANCILLARY, DEFAULT_CUBE
from xlim.cube.metadata import on_frequency_axis
from xlim.cube.records import damaged, is_number
from xlim.cube.units import with_pixel_area
from xlim.io.fits.beam_cards import beams_of
from xlim.io.fits.descriptions import (
    METADATA_KEY,
    REST_KEYS,
    VERSION_KEY,
    attrs_of,
    stored_metadata,
)
from xlim.io.fits.dialects import Cards, mended, with_cards
from xlim.io.fits.hdus import fits_source, opened, opened_for_data
from xlim.io.fits.header import extra_axis_cards
from xlim.io.fits.world_axes import axes_of
from xlim.io.netcdf.stored_form import UNNAMED
from xlim.io.source import Source, Window, on_demand, require_sane
from xlim.io.surveys.meerklass import is_meerklass, read_meerklass
from xlim.io.unmarking import Unmarked

_HELPER = re.compile(
    r"(?i)(err(or)?s?|stat|i?var(iance)?|dq|mask|quality|flags?|wmap|weights?|wht|sigma\w*"
    r"|rms|noise|uncert\w*|n?hits?|exp(osure|time|map)?|significance)([_ ].*)?"
    r"|.*_(err(or)?|stat|i?var|dq|mask)"
)
_GENERIC_NAMES = ("", "PRIMARY", "COMPRESSED_IMAGE")


def read_fits(
    path: str,
    variable: str | None = None,
    cards: Cards = None,
    frequencies: QuantityLike | None = None,
) -> xr.Dataset:
    """Open the cube named ``variable``, or the first one and the others that share its grid."""
    source = fits_source(path)
    with opened(source) as hdus:
        if is_meerklass(hdus[0]) and "CTYPE3" not in (cards or ()):
            return read_meerklass(source, mended(hdus[0].header, cards), hdus[0].shape, frequencies)
        if frequencies is not None:
            raise ValueError("frequencies are for a MeerKLASS map, whose header has only the sky.")
        numbers = _cube_numbers(hdus, cards)
        wanted = [name for name in numbers if variable is None or name.lower() == variable.lower()]
        if not wanted:
            raise ValueError(f"it has no cube {variable!r}. It has {list(numbers)}.")
        helpers = [name for name in wanted if _is_helper(hdus[numbers[name]])]
        wanted.sort(key=lambda name: name in helpers)
        start = min(numbers.values())
        cubes = {name: _cube(source, hdus, numbers[name], start, cards) for name in wanted}
    first = cubes[wanted[0]]
    apart = [name for name, cube in cubes.items() if not _same_grid(cube, first)]
    if apart:
        warn(f"In '{path}', {apart} lie on other grids. Open each with open_cube(path, name).")
    shared = {variable or name: cube.variable for name, cube in cubes.items() if name not in apart}
    if helpers := [name for name in helpers if name in shared and name != wanted[0]]:
        shared[wanted[0]].attrs[ANCILLARY] = " ".join(helpers)
    return xr.Dataset(shared, first.coords, {DEFAULT_CUBE: next(iter(shared))})


def _cube_numbers(hdus: Any, cards: Cards) -> dict[str, int]:
    images = {
        number: hdu
        for number, hdu in enumerate(hdus)
        if hdu.is_image and hdu.shape and all(hdu.shape)
    }
    numbers: dict[str, int] = {}
    for number, hdu in images.items():
        if len(hdu.shape) >= 3:
            name = hdu.name
            if name in _GENERIC_NAMES:
                name = stored_metadata(with_cards(hdu.header, cards)).get("name") or UNNAMED
            numbers[f"{name}_{number}" if name in numbers else name] = number
    if not numbers and images and all(hdu.is_image for hdu in hdus):
        shape = next(iter(images.values())).shape
        raise ValueError(
            f"it is a {len(shape)}-D image of shape {shape}, not a cube: it has no spectral axis."
        )
    if not numbers:
        raise ValueError(Advice("it holds no cube. If it is a catalogue, ", Fix.READ_CATALOG, "."))
    return numbers


def _is_helper(hdu: Any) -> bool:
    """Tell errors, weights and quality flags from data, by their name or by ESO's HDUCLAS2."""
    return bool(_HELPER.fullmatch(hdu.name)) or hdu.header.get("HDUCLAS2") in ("ERROR", "QUALITY")


def _cube(source: Source, hdus: Any, number: int, first: int, cards: Cards) -> xr.DataArray:
    hdu, header = hdus[number], hdus[number].header.copy()
    if "CTYPE1" not in header and hdu.shape == hdus[first].shape:
        own = ("BUNIT", METADATA_KEY)
        header.extend([c for c in hdus[first].header.cards if c.keyword not in own], unique=True)
    shared = (*REST_KEYS, "RESTWAV", "BMAJ", "BMIN", "BPA", "VELDEF")
    header.extend([card for card in hdus[0].header.cards if card.keyword in shared], unique=True)
    require_sane(hdu.shape)
    _require_scaling(hdu.header)
    header = mended(header, cards)
    dims, coords = axes_of(header, hdus, hdu.shape)
    extra = stored_metadata(header).get("extra", [])
    for axis, (dim, labels) in enumerate(extra if len(extra) == len(dims) - 3 else ()):
        written = extra_axis_cards(len(dims) - axis, dim, labels)
        is_edited = any(
            key in header and not _is_same(header[key], value) for key, value in written.items()
        )
        if not is_edited and (labels is None or len(labels) == hdu.shape[axis]):
            coords.pop(str(dims[axis]), None)
            dims[axis] = dim
            coords |= {} if labels is None else {dim: labels}
    dtype = hdu.section[(slice(0, 1),) * len(dims)].dtype
    read: Callable[[Window], Numbers] = functools.partial(_read, source, number)
    read = read if VERSION_KEY in header else Unmarked(read, source.name)
    variable = xr.Variable(
        [dim or f"idle{i}" for i, dim in enumerate(dims)],
        on_demand(read, hdu.shape, dtype),
        attrs_of(header),
    )
    cube = xr.DataArray(variable[tuple(slice(None) if dim else 0 for dim in dims)], coords)
    cube = on_frequency_axis(cube)
    matrices = beams_of(source.name, hdus, header, cube.sizes[find_axes(cube).los.dim])
    if matrices is not None:
        cube.attrs = with_beam(cube.attrs, matrices, cube, find_axes(cube))
    return with_pixel_area(cube)


def _require_scaling(header: Any) -> None:
    for key, usual in ("BSCALE", 1), ("BZERO", 0):
        if not is_number(value := header.get(key, usual)):
            raise damaged(f"its card {key}", value, "a finite number")
    if header.get("BSCALE") == 0:
        raise ValueError("its card BSCALE is 0, which would make every value the same.")


def _is_same(card: Any, value: Any) -> bool:
    return card == value if isinstance(value, str) else bool(np.isclose(card, value, 1e-12, 0))


def _read(source: Source, number: int, window: Window) -> Numbers:
    with opened_for_data(source) as hdus:
        # Whole rows lie together in the file, and parts of rows would be read one by one.
        return np.asarray(hdus[number].section[(*window[:-1], slice(None))][..., window[-1]])


def _same_grid(cube: xr.DataArray, first: xr.DataArray) -> bool:
    return cube.sizes == first.sizes and cube.coords.to_dataset().equals(first.coords.to_dataset())
