"""From a FITS WCS to dimensions and coordinates."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from xlim._advice import Advice, Fix
from xlim._deferred import fits, u, wcs
from xlim._types import Numbers
from xlim._warning import warn
from xlim.cube.quantities import parse_unit
from xlim.cube.sky import is_distorted, pixel_coords
from xlim.cube.spectral import FREQUENCY_ATTRS, REDSHIFT_ATTRS
from xlim.io.fits.dialects import has

VELOCITY_TYPES = {"VRAD": "radio", "VOPT": "optical", "VELO": "relativistic"}
_SKY_DIMS = {"RA": ("dec", "ra"), "GLON": ("glat", "glon")}


def axes_of(
    header: Any, hdus: Any, shape: tuple[int, ...]
) -> tuple[list[str | None], dict[str, Any]]:
    """Return each array axis's dimension, or None for one to drop, and the coordinates."""
    world, lengths = wcs.WCS(_undistorted(header), hdus), shape[::-1]
    _require_separate(world, lengths)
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
        coords = _sky_coords(world, header, lengths)
        dims[world.wcs.lat], dims[world.wcs.lng] = _SKY_DIMS[world.wcs.lngtyp]
        dims[spectral], labels, attrs = _spectral_coord(world, spectral, lengths[spectral], header)
        coords[dims[spectral]] = (dims[spectral], labels, attrs)
    for axis in dims:
        _require_step(header, axis + 1, lengths[axis])
        _report_no_reference(header, axis + 1)
    for axis, length in enumerate(lengths):
        if axis not in dims and length > 1:
            name = re.sub(r"\W+", "_", types[axis]).strip("_").lower()
            dims[axis] = name if name and name not in dims.values() else f"axis{axis + 1}"
            if name:
                coords[dims[axis]] = (dims[axis], _labels(world, axis, length), {})
    return [dims.get(axis) for axis in reversed(range(len(shape)))], coords


def _undistorted(header: Any) -> Any:
    """Leave out the sky's distortions, which astropy takes only in two dimensions."""
    has_polynomial = is_distorted(header.tostring(sep="\n"))
    dropped = r"[AB]P?_|C[PQ](DIS|ERR)|D[PQ]\d|D2IM" + has_polynomial * r"|PV[12]_|WAT\d"
    plain = fits.Header(
        [card for card in header.copy().cards if not re.match(dropped, card.keyword)]
    )
    for key in [key for key in plain if has_polynomial and re.fullmatch(r"CTYPE\d", key)]:
        plain[key] = re.sub(r"^(RA--|DEC-|GLON|GLAT)-.*", r"\1-TAN", str(plain[key]))
    return plain


def _require_separate(world: Any, lengths: tuple[int, ...]) -> None:
    """Refuse a matrix by which one axis's coordinate changes along another, but for the sky's."""
    for i, j in np.argwhere(world.wcs.get_pc()[: len(lengths), : len(lengths)]).tolist():
        if i != j and min(lengths[i], lengths[j]) > 1 and {i, j} != {world.wcs.lng, world.wcs.lat}:
            raise ValueError(
                Advice(
                    f"its PC{i + 1}_{j + 1} or CD{i + 1}_{j + 1} makes axis {i + 1} change along "
                    "another axis. Reproject it, or if that card is a slip, remove it with ",
                    Fix.SET_CARDS,
                    ".",
                )
            )


def _require_step(header: Any, axis: int, length: int) -> None:
    if (
        length > 1
        and not str(header.get(f"CTYPE{axis}")).endswith("-TAB")
        and not has(header, rf"CDELT{axis}|(CD|PC)0*{axis}(_\d+|\d\d\d)")
    ):
        raise ValueError(
            f"its axis {header.get(f'CTYPE{axis}')} has no step. Add the card CDELT{axis}."
        )


def _report_no_reference(header: Any, axis: int) -> None:
    """The standard's default of 0 is seldom meant, and moves the whole axis."""
    if f"CRVAL{axis}" not in header and not str(header.get(f"CTYPE{axis}")).endswith("-TAB"):
        problem = f"The header has no CRVAL{axis}, so 0 is used. Give a value with "
        warn(Advice(problem, Fix.SET_CARDS, "."))


def _spectral_axis(world: Any, types: list[str], shape: tuple[int, ...]) -> int:
    named = [axis for axis, kind in enumerate(types) if kind.startswith(("VELO", "FREQ"))]
    axis = world.wcs.spec if world.wcs.spec >= 0 else next(iter(named), None)
    if axis is None or axis >= len(shape):
        raise ValueError(
            f"its header has no spectral axis (the axes are {types}), so the channels' frequencies "
            "are missing. Add CTYPE3, CRVAL3, CDELT3 and CRPIX3."
        )
    return int(axis)


def _sky_coords(world: Any, header: Any, lengths: tuple[int, ...]) -> dict[str, Any]:
    lon, lat = world.wcs.lng, world.wcs.lat
    if world.wcs.lngtyp not in _SKY_DIMS or max(lon, lat) >= len(lengths):
        raise ValueError(f"its axes, {list(world.wcs.ctype)}, have no RA and Dec or Galactic pair.")
    dims, cards = _SKY_DIMS[world.wcs.lngtyp], _celestial_cards(header, lon + 1, lat + 1)
    shape = lengths[lat], lengths[lon]
    if is_distorted(cards.tostring(sep="\n")):  # astropy would not write all of it back
        return pixel_coords(cards, dims, shape)
    celestial = wcs.WCS(cards) if world.wcs.wtb else world.sub([lon + 1, lat + 1])
    coords = pixel_coords(celestial.to_header(relax=True), dims, shape)
    return {dim: coords[dim] for dim in dims} if _is_separable(celestial) else coords


def _celestial_cards(header: Any, lon: int, lat: int) -> Any:
    """Return the cards of the two sky axes, numbered 1 and 2."""
    numbers, cards = {str(lon): "1", str(lat): "2"}, fits.Header()
    if lookups := [key for key in header if re.match(r"(C[PQ]DIS|D2IMDIS)\d", key)]:
        warn(f"The distortion that {lookups} name is left out. It is usually under a pixel.")
    for key, value in header.items():
        match = re.fullmatch(
            r"(CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA|PV|CD|PC|WAT)(\d+)(?:_(\d+))?", key
        )
        if match and match[2] in numbers:
            other = numbers.get(match[3]) if match[1] in ("CD", "PC") else match[3]
            if other or not match[3]:
                cards[match[1] + numbers[match[2]] + (f"_{other}" if other else "")] = value
        elif re.fullmatch(r"[AB]P?_\w+|RADE(C)?SYS|EQUINOX|EPOCH|L(ON|AT)POLE", key):
            cards[key] = value
    if "A_ORDER" in cards and (lon, lat) != (1, 2):
        raise ValueError("its SIP distortion is on other axes than RA and then Dec.")
    return cards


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
    if kind.endswith("-TAB"):  # which wcslib leaves in the table's unit
        unit = parse_unit(header.get(f"CUNIT{axis + 1}") or "1", "its spectral axis")
    if header.get("DC-FLAG") == 1 and kind == "WAVE":  # IRAF's axis of log10 wavelength
        scale = parse_unit(header.get(f"CUNIT{axis + 1}") or "m", "its spectral axis").to("m")
        labels = scale * 10 ** (labels / scale)
    frame = {"specsys": world.wcs.specsys} if world.wcs.specsys else {}
    if kind[:4] in VELOCITY_TYPES:
        # GILDAS writes VELOCITY for the radio convention.
        convention = "radio" if kind == "VELOCITY" else VELOCITY_TYPES[kind[:4]]
        attrs = {"units": "m/s", "doppler_convention": convention} | frame
        return "velocity", labels * (unit.to("m/s") if str(unit) else 1), attrs
    if kind.startswith("ZOPT"):
        return "redshift", labels, REDSHIFT_ATTRS | frame
    if kind.startswith(("WAVE", "AWAV")):
        metres = labels * (unit.to("m") if str(unit) else 1)
        metres = _in_vacuum(metres) if kind.startswith("AWAV") else metres
        return "wavelength", metres, {"units": "m"} | frame
    if kind.startswith(("FREQ", "ENER", "WAVN")):
        hertz = (labels * (unit if str(unit) else u.Hz)).to_value("Hz", u.spectral())
        return "frequency", hertz, FREQUENCY_ATTRS | frame
    raise ValueError(
        f"its spectral axis, {header.get(f'CTYPE{axis + 1}')}, is of a kind that xlim does not "
        "read."
    )


def _in_vacuum(in_air: Numbers) -> Numbers:
    """Convert wavelengths as wcslib does, through an axis whose pixels are angstroms in air."""
    axis = wcs.WCS(
        {"CTYPE1": "AWAV", "CUNIT1": "m", "CRPIX1": 1, "CRVAL1": in_air[0], "CDELT1": 1e-10}
    )
    axis.wcs.sptr("WAVE-???")
    return np.asarray(axis.wcs_pix2world((in_air - in_air[0]) * 1e10, 0)[0])


def _labels(world: Any, axis: int, length: int) -> Numbers:
    """Return an axis's coordinates, with the others at their reference or, for a table, start."""
    pixels = np.tile(np.ones(world.naxis) if world.wcs.wtb else world.wcs.crpix, (length, 1))
    pixels[:, axis] = 1 + np.arange(length)
    return np.asarray(world.wcs_pix2world(pixels, 1)[:, axis])
