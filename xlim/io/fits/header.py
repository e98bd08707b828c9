"""From a cube's coordinates and metadata to a FITS header."""

from __future__ import annotations

import json
import re
from typing import Any

import numpy as np
import xarray as xr

from xlim._deferred import fits
from xlim._types import Numbers
from xlim._version import __version__
from xlim.cube import axes as ax
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import rest_frequency_of
from xlim.cube.beam import BEAM_ATTRS, ellipses, recorded_beam
from xlim.cube.dataset import ANCILLARY, SHOT_NOISE_TAG
from xlim.cube.quantities import unit_text
from xlim.cube.sky import SkyGrid, load_wcs, sky_grid
from xlim.cube.spectral import base_labels, frequencies_of, has_frequencies
from xlim.io.fits.reader import METADATA_KEY, VERSION_KEY
from xlim.io.fits.world_axes import VELOCITY_TYPES
from xlim.io.netcdf.stored_form import FORMAT_VERSION, plain

Cards = dict[str, Any]


def header_of(aligned: AlignedCubes, dtype: np.dtype[Any]) -> tuple[Any, Any]:
    """Return the primary header, and the BEAMS table if the beam changes with frequency."""
    cube, axes = aligned.first, aligned.axes
    lengths = [cube.sizes[dim] for dim in (*aligned.extra, *axes.dims)][::-1]
    cards: Cards = {"SIMPLE": True, "BITPIX": -8 * dtype.itemsize, "NAXIS": len(lengths)}
    cards |= {f"NAXIS{number}": length for number, length in enumerate(lengths, start=1)}
    cards |= {"EXTEND": True} | _axis_cards(aligned)
    if rest := rest_frequency_of(cube):
        cards["RESTFRQ"] = rest
    if "units" in cube.attrs:
        cards["BUNIT"] = _text(unit_text(cube.attrs["units"]).replace(" / ", "/"))
    texts = {
        key.upper(): cube.attrs[key] for key in ("line", "object", "telescop") if key in cube.attrs
    }
    cards |= {key: _text(value) for key, value in texts.items()}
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
        VERSION_KEY: FORMAT_VERSION,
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
        if dim == "stokes" and cube[dim].dtype.kind in "fi":
            cards |= _linear(number, "STOKES", "", cube, ax.Axis(dim, dim, "redshift"))
    return cards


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


def _spectral_cards(cube: xr.DataArray, axis: ax.Axis) -> Cards:
    attrs = cube[axis.name].attrs
    system = {"SPECSYS": _text(attrs["specsys"])} if "specsys" in attrs else {}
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
    return _axis(3, "FREQ-W2F", "Hz", 1, hertz[0], -step * hertz[0] ** 2)  # even in wavelength


def _beam_table(matrices: Numbers) -> Any:
    major, minor, angle = ellipses(matrices)
    count = len(matrices)
    columns = [
        fits.Column("BMAJ", "D", "arcsec", array=major * 3600),
        fits.Column("BMIN", "D", "arcsec", array=minor * 3600),
        fits.Column("BPA", "D", "deg", array=angle),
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
    extra = [
        [str(dim), plain(None, cube[dim].values) if dim in cube.coords else None]
        for dim in aligned.extra
    ]
    text = json.dumps(
        {"name": plain(None, cube.name), "attrs": attrs, "extra": extra}, separators=(",", ":")
    )
    # A card that is continued on the next gives these characters a meaning.
    return re.sub(r"['& \x7f]", lambda match: f"\\u{ord(match[0]):04x}", text)


def _text(value: Any) -> str:
    """Return printable ASCII that fits one card."""
    return re.sub(r"[^ -&(-~]", "?", str(value))[:68]
