"""MeerKLASS maps: FITS whose array is (x, y, channel), against a header that has only the sky."""

from __future__ import annotations

import functools
import os
from typing import Any

import numpy as np
import xarray as xr

from xlim._advice import Advice, Option
from xlim._deferred import wcs
from xlim._types import Numbers, QuantityLike
from xlim.cube.dataset import DEFAULT_CUBE
from xlim.cube.lines import LINES
from xlim.cube.quantities import to_values
from xlim.cube.sky import pixel_coords
from xlim.cube.spectral import FREQUENCY_ATTRS
from xlim.io.fits.hdus import opened_for_data
from xlim.io.source import Source, Window, on_demand

_L_BAND = 856e6 + 208_984.375 * np.arange(1, 4097)
_ASK = Option("frequencies=", "--frequencies FIRST LAST")


def is_meerklass(hdu: Any) -> bool:
    """Return whether an image has three axes, but a header for only RA and Dec."""
    header = hdu.header
    is_sky = str(header.get("CTYPE1")).startswith("RA--") and header.get("WCSAXES") == 2
    return hdu.is_image and len(hdu.shape) == 3 and is_sky and "CTYPE3" not in header


def read_meerklass(
    source: Source, header: Any, shape: tuple[int, ...], frequencies: QuantityLike | None
) -> xr.Dataset:
    """Open a map, with NaN where it is 0, or the file of its hit counts."""
    is_hits = "Npix_count" in os.path.basename(source.name)
    data = on_demand(
        functools.partial(_read, source, is_hits),
        shape,
        np.float32 if header["BITPIX"] == -32 else float,
    )
    coords = pixel_coords(wcs.WCS(header, naxis=2).to_header(), ("dec", "ra"), (shape[1], shape[0]))
    coords["frequency"] = "frequency", _frequencies(frequencies, shape[2]), FREQUENCY_ATTRS
    name, unit = ("hits", "1") if is_hits else ("intensity", header.get("BUNIT", "K"))
    attrs = {"units": unit, "line": "HI", "rest_frequency": LINES["HI"]}
    return xr.Dataset(
        {name: (("ra", "dec", "frequency"), data, attrs)}, coords, {DEFAULT_CUBE: name}
    )


def _frequencies(given: QuantityLike | None, count: int) -> Numbers:
    if given is None and count == _L_BAND.size:
        return _L_BAND
    if given is None:
        problem = (
            f"its header has no spectral axis. It is laid out as a MeerKLASS map, but has {count} "
            f"channels, not the L band's {_L_BAND.size}. Give their frequencies with "
        )
        raise ValueError(Advice(problem, _ASK, "."))
    hertz = np.atleast_1d(to_values(given, "Hz", "frequencies"))
    if hertz.shape not in ((count,), (2,)):
        raise ValueError(
            f"it has {count} channels. Give a frequency for each, or the first and the last."
        )
    return hertz if hertz.size == count else np.linspace(hertz[0], hertz[1], count)


def _read(source: Source, is_hits: bool, window: Window) -> Numbers:
    with opened_for_data(source) as hdus:
        values = np.asarray(hdus[0].section[window[0], window[1], :][..., window[2]])
    return values if is_hits else np.where(values == 0, np.nan, values)
