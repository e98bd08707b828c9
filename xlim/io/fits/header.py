"""From a cube's coordinates and metadata to a FITS header."""

from __future__ import annotations

import json
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlim._deferred import fits, wcs
from xlim._types import Numbers
from xlim._version import __version__
from xlim.cube import axes as ax
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import rest_frequency_of
from xlim.cube.beam import BEAM_ATTRS, ellipses, recorded_beam
from xlim.cube.dataset import ANCILLARY, SHOT_NOISE_TAG
from xlim.cube.sky import SkyGrid, is_distorted, load_wcs, sky_grid
from xlim.cube.spectral import base_labels, frequencies_of, has_frequencies
from xlim.io.fits.descriptions import METADATA_KEY, TEXT_ATTRS, VERSION_KEY, card_text, unit_card
from xlim.io.fits.world_axes import VELOCITY_TYPES
from xlim.io.netcdf.stored_form import plain

Cards = dict[str, Any]

# Names that wcslib would take for a sky or spectral axis, or for one with an algorithm.
_RESERVED = re.compile(
    r"RA\b|DEC\b|.L(ON|AT)|..L[NT]\b|FREQ|ENER|WAV[EN]|V(RAD|OPT|ELO)|FELO|ZOPT|AWAV|BETA|AFRQ|....-"
)
_VERSION = 1  # of the stored format, in which nothing about FITS has changed since


def header_of(aligned: AlignedCubes, dtype: np.dtype[Any]) -> tuple[Any, Any]:
    """Return the primary header, and the BEAMS table if the beam changes with frequency."""
    cube, axes = aligned.first, aligned.axes
    lengths = [cube.sizes[dim] for dim in (*aligned.extra, *axes.dims)][::-1]
    cards: Cards = {"SIMPLE": True, "BITPIX": -8 * dtype.itemsize, "NAXIS": len(lengths)}
    cards |= {f"NAXIS{number}": length for number, length in enumerate(lengths, start=1)}
    cards |= {"EXTEND": True} | _axis_cards(aligned)
    if rest := rest_frequency_of(cube):
        cards["RESTFRQ"] = rest
    if unit := unit_card(cube.attrs.get("units", "")):
        cards["BUNIT"] = unit
    cards |= {key.upper(): card_text(cube.attrs[key]) for key in TEXT_ATTRS if key in cube.attrs}
    matrices, table = recorded_beam(cube, axes), None
    if matrices is not None and not axes.is_box and len(matrices) == 1:
        cards |= {
            key: float(v[0])
            for key, v in zip(("BMAJ", "BMIN", "BPA"), ellipses(matrices), strict=True)
        }
    elif matrices is not None and not axes.is_box:
        cards["CASAMBM"], table = True, _beam_table(matrices)
    cards |= {
        "ORIGIN": f"xlim {__version__}",
        "LONGSTRN": "OGIP 1.0",
        VERSION_KEY: _VERSION,
        METADATA_KEY: _metadata(aligned),
    }
    return fits.Header(list(cards.items())), table


def _axis_cards(aligned: AlignedCubes) -> Cards:
    cube, axes = aligned.first, aligned.axes
    if axes.is_box:
        cards: Cards = {}
        for number, axis in enumerate(axes.all[::-1], start=1):
            cards |= _linear(number, axis.kind.upper(), "Mpc", cube, axis)
    else:
        cards = _sky_cards(sky_grid(cube, axes)) | _spectral_cards(cube, axes.los)
    for number, dim in enumerate(reversed(aligned.extra), start=4):
        cards |= extra_axis_cards(number, str(dim), _extra_labels(cube, dim))
    return cards


def extra_axis_cards(number: int, dim: str, labels: list[Any] | None) -> Cards:
    """Name an axis such as ``feed``. It counts from 1, unless its labels are evenly spaced."""
    name = card_text(dim).upper()
    name = f"X{name}" if _RESERVED.match(name) else name
    values = np.array(labels or [1])
    if (
        values.dtype.kind not in "fi"
        or ax.unevenness(np.resize(values, max(2, values.size)), 0)[1] > 1e-9
    ):
        values = values[:1] if values.size == 1 and values.dtype.kind in "fi" else np.ones(1)
    return _axis(number, name, "", 1, values[0], values[1] - values[0] if values.size > 1 else 1)


def _extra_labels(cube: xr.DataArray, dim: Hashable) -> list[Any] | None:
    if isinstance(cube.indexes.get(dim), pd.MultiIndex):
        raise ValueError(
            f"{dim!r} is a MultiIndex, which FITS cannot hold. First unstack it, or use "
            "reset_index."
        )
    return list(plain(None, cube[dim].values)) if dim in cube.coords else None


def _axis(number: int, kind: str, unit: str, pixel: float, value: float, step: float) -> Cards:
    values = kind, unit, float(pixel), float(value), float(step)
    keys = "CTYPE", "CUNIT", "CRPIX", "CRVAL", "CDELT"
    return {f"{key}{number}": each for key, each in zip(keys, values, strict=True)}


def _linear(number: int, kind: str, unit: str, cube: xr.DataArray, axis: ax.Axis) -> Cards:
    labels = base_labels(cube, axis)
    step = (
        ax.even_step(labels, ax.label_noise(cube, axis.name), axis.name) if len(labels) > 1 else 1
    )
    return _axis(number, kind, unit, 1, labels[0], step)


def _sky_cards(sky: SkyGrid) -> Cards:
    first, step = np.array(sky.first[::-1]), np.array(sky.step[::-1])
    if sky.header is None:
        # Only with its reference on the equator is CAR a plain grid in longitude and latitude.
        lon, lat = ("GLON-CAR", "GLAT-CAR") if sky.galactic else ("RA---CAR", "DEC--CAR")
        middle = (sky.shape[1] - 1) / 2
        cards = _axis(1, lon, "deg", middle + 1, (first[0] + middle * step[0]) % 360, step[0])
        cards |= _axis(2, lat, "deg", 1 - first[1] / step[1], 0, step[1])
        return cards | ({} if sky.galactic else {"RADESYS": "ICRS"})
    celestial = load_wcs(sky.header)
    if is_distorted(sky.header):
        return _distorted_cards(fits.Header.fromstring(sky.header, sep="\n"), first, step)
    stored = celestial.to_header()
    cards = {
        k: v for k, v in stored.items() if not re.match(r"WCSAXES|PC\d|CD\d|REST|SPECSYS|VELREF", k)
    }
    matrix = celestial.pixel_scale_matrix * step
    scales = np.copysign(np.linalg.norm(matrix, axis=1), matrix.diagonal())
    pixels = (celestial.wcs.crpix - 1 - first) / step + 1
    for i in range(2):
        cards |= {f"CRPIX{i + 1}": pixels[i], f"CDELT{i + 1}": scales[i]}
        if matrix[0, 1] or matrix[1, 0]:
            cards |= {f"PC{i + 1}_{j + 1}": matrix[i, j] / scales[i] for j in range(2)}
    return cards


def _distorted_cards(stored: Any, first: Numbers, step: Numbers) -> Cards:
    """Carry a polynomial over to new pixels. Only SIP's depends on their size."""
    linear = fits.Header([c for c in stored.cards if re.match(r"C(D|R)|PC", c.keyword)])
    cards = {k: v for k, v in stored.items() if not re.match(r"(CD|PC|CDELT|CROTA)\d", k)}
    matrix = wcs.WCS(linear, naxis=2).pixel_scale_matrix * step
    for i in range(2):
        cards[f"CRPIX{i + 1}"] = (stored.get(f"CRPIX{i + 1}", 0) - 1 - first[i]) / step[i] + 1
        cards |= {f"CDELT{i + 1}": 1.0} | {f"PC{i + 1}_{j + 1}": matrix[i, j] for j in range(2)}
    for match in filter(None, (re.fullmatch(r"([AB])P?_(\d+)_(\d+)", key) for key in stored)):
        scale = step[0] ** int(match[2]) * step[1] ** int(match[3]) / step["AB".index(match[1])]
        cards[match[0]] *= scale
    return cards


def _spectral_cards(cube: xr.DataArray, axis: ax.Axis) -> Cards:
    attrs = cube[axis.name].attrs
    system = {"SPECSYS": card_text(attrs["specsys"])} if "specsys" in attrs else {}
    if has_frequencies(cube, axis):
        return (
            _frequency_cards(frequencies_of(cube, axis), ax.label_noise(cube, axis.name), axis)
            | system
        )
    if axis.kind == "redshift":
        return _linear(3, "ZOPT", "", cube, axis) | system
    kind = next(
        k for k, v in VELOCITY_TYPES.items() if v == attrs.get("doppler_convention", "radio")
    )
    return _linear(3, kind, "m/s", cube, axis) | system


def _frequency_cards(hertz: Numbers, noise: float, axis: ax.Axis) -> Cards:
    if len(hertz) == 1:
        return _axis(3, "FREQ", "Hz", 1, hertz[0], 1)
    power, step = ax.even_power(hertz, noise, axis.name)
    if power == 1:
        return _axis(3, "FREQ", "Hz", 1, hertz[0], step)
    if power == 0:
        return _axis(3, "FREQ-LOG", "Hz", 1, hertz[0], step * hertz[0])
    return _axis(3, "FREQ-W2F", "Hz", 1, hertz[0], -step * hertz[0] ** 2)  # even in wavelength


def _beam_table(matrices: Numbers) -> Any:
    major, minor, angle = ellipses(matrices)
    count = len(matrices)
    columns = [  # CASA reads only single precision
        fits.Column("BMAJ", "E", "arcsec", array=major * 3600),
        fits.Column("BMIN", "E", "arcsec", array=minor * 3600),
        fits.Column("BPA", "E", "deg", array=angle),
        fits.Column("CHAN", "J", array=np.arange(count)),
        fits.Column("POL", "J", array=np.zeros(count)),
    ]
    return fits.BinTableHDU.from_columns(
        columns, fits.Header({"NCHAN": count, "NPOL": 1}), name="BEAMS"
    )


def _metadata(aligned: AlignedCubes) -> str:
    """Return, as JSON, what FITS has no keyword for."""
    cube = aligned.first
    elsewhere = (SHOT_NOISE_TAG, ANCILLARY, *(() if aligned.axes.is_box else BEAM_ATTRS))
    attrs = {
        str(k): plain(k, v)
        for k, v in cube.attrs.items()
        if k not in elsewhere or k == "beam_shape"
    }
    if aligned.axes.is_box and aligned.geometry.redshift is not None:
        attrs["redshift"] = aligned.geometry.redshift
    extra = [[str(dim), _extra_labels(cube, dim)] for dim in aligned.extra]
    text = json.dumps(
        {"name": plain(None, cube.name), "attrs": attrs, "extra": extra}, separators=(",", ":")
    )
    # A card that is continued on the next gives these characters a meaning.
    return re.sub(r"['& \x7f]", lambda match: f"\\u{ord(match[0]):04x}", text)
