"""From a FITS WCS to dimensions and coordinates."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from xlim._deferred import u, wcs
from xlim._types import Numbers
from xlim.cube.sky import pixel_coords
from xlim.cube.spectral import FREQUENCY_ATTRS, REDSHIFT_ATTRS

VELOCITY_TYPES = {"VRAD": "radio", "VOPT": "optical", "VELO": "relativistic"}
_SKY_DIMS = {"RA": ("dec", "ra"), "GLON": ("glat", "glon")}


def axes_of(header: Any, shape: tuple[int, ...]) -> tuple[list[str | None], dict[str, Any]]:
    """Return each array axis's dimension, or None for one to drop, and the coordinates."""
    world, lengths = wcs.WCS(_for_wcslib(header)), shape[::-1]
    types = [str(each).strip().upper() for each in world.wcs.ctype]
    dims: dict[int, str] = {}
    if {"X", "Y", "Z"} <= set(types):
        dims = {types.index(name.upper()): name for name in "xyz"}
        coords = {
            d: (d, _labels(world, i, lengths[i]), {"units": header.get(f"CUNIT{i + 1}", "")})
            for i, d in dims.items()
        }
    else:
        spectral = _spectral_axis(world, types, shape)
        coords = _sky_coords(world, lengths)
        dims[world.wcs.lat], dims[world.wcs.lng] = _SKY_DIMS[world.wcs.lngtyp]
        dims[spectral], labels, attrs = _spectral_coord(world, spectral, lengths[spectral], header)
        coords[dims[spectral]] = (dims[spectral], labels, attrs)
    for axis in dims:
        _require_step(header, axis + 1, lengths[axis])
    for axis, length in enumerate(lengths):
        if axis not in dims and length > 1:
            name = re.sub(r"\W+", "_", types[axis]).strip("_").lower()
            dims[axis] = name if name and name not in dims.values() else f"axis{axis + 1}"
            if name:
                coords[dims[axis]] = (dims[axis], _labels(world, axis, length), {})
    return [dims.get(axis) for axis in reversed(range(len(shape)))], coords


def _for_wcslib(header: Any) -> Any:
    """Give idle axes the step that the standard requires, and finish a partial CD matrix."""
    header = header.copy()
    matrix = _has(header, r"CD\d+_\d+") and not _has(header, r"PC\d+_?\d+")
    for axis in range(1, header["NAXIS"] + 1):
        step = header.get(f"CDELT{axis}")
        if step == 0 and header[f"NAXIS{axis}"] == 1:
            header[f"CDELT{axis}"] = 1.0
        elif matrix and step and not _has(header, rf"CD{axis}_\d+"):
            header[f"CD{axis}_{axis}"] = step  # wcslib would ignore CDELT, and step by 1
    return header


def _require_step(header: Any, axis: int, length: int) -> None:
    if length > 1 and not _has(header, rf"CDELT{axis}|(CD|PC)0*{axis}(_\d+|\d\d\d)"):
        raise ValueError(
            f"its axis {header.get(f'CTYPE{axis}')} has no step. Add the card CDELT{axis}."
        )


def _has(header: Any, pattern: str) -> bool:
    return any(re.fullmatch(pattern, key) for key in header)


def _spectral_axis(world: Any, types: list[str], shape: tuple[int, ...]) -> int:
    named = [axis for axis, kind in enumerate(types) if kind.startswith(("VELO", "FREQ"))]
    axis = world.wcs.spec if world.wcs.spec >= 0 else next(iter(named), None)
    if axis is None or axis >= len(shape):
        raise ValueError(
            f"its header has no spectral axis (the axes are {types}), so the channels' frequencies "
            "are missing. MeerKLASS maps are like this: their array is (x, y, channel), against "
            "their own header, and their wide ZEA grid needs regridding to a comoving box, which "
            "xlim does not do."
        )
    return int(axis)


def _sky_coords(world: Any, lengths: tuple[int, ...]) -> dict[str, Any]:
    lon, lat = world.wcs.lng, world.wcs.lat
    if world.wcs.lngtyp not in _SKY_DIMS or max(lon, lat) >= len(lengths):
        raise ValueError(f"its axes, {list(world.wcs.ctype)}, have no RA and Dec or Galactic pair.")
    celestial, dims = world.sub([lon + 1, lat + 1]), _SKY_DIMS[world.wcs.lngtyp]
    coords = pixel_coords(celestial, dims, (lengths[lat], lengths[lon]))
    return {dim: coords[dim] for dim in dims} if _is_separable(celestial) else coords


def _is_separable(celestial: Any) -> bool:
    """Return whether the two axes' labels alone say where every pixel is."""
    matrix, parameters = celestial.pixel_scale_matrix, celestial.wcs
    plain = parameters.ctype[0].endswith("-CAR") and parameters.crval[1] == 0 == parameters.lonpole
    known_frame = parameters.lngtyp == "GLON" or parameters.radesys == "ICRS"
    return bool(plain and known_frame and not matrix[0, 1] and not matrix[1, 0])


def _spectral_coord(
    world: Any, axis: int, length: int, header: Any
) -> tuple[str, Numbers, dict[str, str]]:
    kind, unit = world.wcs.ctype[axis].upper(), world.wcs.cunit[axis]
    labels = _labels(world, axis, length)
    frame = {"specsys": world.wcs.specsys} if world.wcs.specsys else {}
    if kind[:4] in VELOCITY_TYPES:
        # GILDAS writes VELOCITY for the radio convention.
        convention = "radio" if kind == "VELOCITY" else VELOCITY_TYPES[kind[:4]]
        attrs = {"units": "m/s", "doppler_convention": convention} | frame
        return "velocity", labels * (unit.to("m/s") if str(unit) else 1), attrs
    if kind.startswith("ZOPT"):
        return "redshift", labels, REDSHIFT_ATTRS | frame
    if kind.startswith(("WAVE", "AWAV")):
        vacuum = world.sub([axis + 1])
        if kind.startswith("AWAV"):
            vacuum.wcs.sptr("WAVE-???")
        return "wavelength", _labels(vacuum, 0, length), {"units": "m"} | frame
    if kind.startswith(("FREQ", "ENER", "WAVN")):
        hertz = (labels * (unit if str(unit) else u.Hz)).to_value("Hz", u.spectral())
        return "frequency", hertz, FREQUENCY_ATTRS | frame
    raise ValueError(
        f"its spectral axis, {header.get(f'CTYPE{axis + 1}')}, is of a kind that xlim does not "
        "read."
    )


def _labels(world: Any, axis: int, length: int) -> Numbers:
    return np.asarray(world.sub([axis + 1]).wcs_pix2world(np.arange(length), 0)[0])
