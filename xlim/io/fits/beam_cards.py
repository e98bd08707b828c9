"""The ways in which a FITS file records its beam."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from xlim._deferred import fits
from xlim._types import Numbers
from xlim._warning import warn
from xlim.cube.beam import from_ellipses
from xlim.cube.quantities import conversion
from xlim.io.files import FileError

_KEYS = ("BMAJ", "BMIN", "BPA")
_AIPS = re.compile(r"BMAJ= *([-+.\dE]+) +BMIN= *([-+.\dE]+) +BPA= *([-+.\dE]+)")


def beams_of(path: str, hdus: Any, header: Any, channels: int) -> Numbers | None:
    """Read CASA's table, a card for each channel, the plain cards or AIPS's history, in turn."""
    if "BEAMS" in hdus and isinstance(hdus["BEAMS"], fits.BinTableHDU):
        return _by_channel(path, *_from_table(path, hdus["BEAMS"], channels))
    if numbers := [int(key[4:]) for key in header if re.fullmatch(r"BMAJ\d+", key)]:
        first = 0 if 0 in numbers else 1
        each = [_ellipse(header, str(n)) for n in range(first, first + channels)]
        return _by_channel(path, *np.transpose(each))
    ellipse = _ellipse(header, "")
    if not ellipse[0] > 0 and header.get("CASAMBM"):
        raise FileError(path, "is truncated: its header promises a BEAMS table that is not there.")
    if "BMAJ" not in header and (found := _AIPS.findall("\n".join(header.get("HISTORY", ())))):
        ellipse = np.array(found[-1], float)
    return from_ellipses(*ellipse[:, None]) if ellipse[0] > 0 else None


def _ellipse(header: Any, suffix: str) -> Numbers:
    major, minor, angle = (header.get(key + suffix, 0.0) for key in _KEYS)
    return np.array([major, minor if minor > 0 else major, angle], float)


def _require_columns(hdu: Any) -> None:
    """Refuse a table whose rows would be cut in the wrong places, or read as the wrong type."""
    header = hdu.header
    columns = [(f"TTYPE{n + 1}", f"TFORM{n + 1}") for n in range(header.get("TFIELDS", 0))]
    forms = {str(header.get(name)).upper(): header.get(form) for name, form in columns}
    if not all(isinstance(header.get(key), str) and header[key] for c in columns for key in c):
        raise ValueError("its BEAMS table has a column with no name or no format.")
    for key in (key for key in _KEYS if not re.fullmatch("1?[BIJKED]", str(forms.get(key)))):
        raise ValueError(f"its BEAMS table has no column of numbers named {key}.")
    if hdu.columns.dtype.itemsize != header.get("NAXIS1"):
        raise ValueError("the columns of its BEAMS table do not add up to its NAXIS1.")


def _from_table(path: str, hdu: Any, channels: int) -> Numbers:
    _require_columns(hdu)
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
    if not np.allclose(
        by_polarisation[:2], by_polarisation[:2, :1], rtol=1e-3, atol=0, equal_nan=True
    ):
        warn(f"In '{path}' the beam differs between polarisations. The first one's is recorded.")
    return by_polarisation[:, 0]


def _by_channel(path: str, major: Numbers, minor: Numbers, angle: Numbers) -> Numbers | None:
    channels = len(major)
    known = np.flatnonzero((minor > 0) & np.isfinite(major + angle))
    if 0 < known.size < channels:
        warn(f"In '{path}', {channels - known.size} channels have no beam, and take a neighbour's.")
    if not known.size:
        return None
    return from_ellipses(major[known], minor[known], angle[known])[
        np.searchsorted(known, np.arange(channels)).clip(max=known.size - 1)
    ]
