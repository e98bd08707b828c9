"""A catalogue's positions: degrees in ICRS or Galactic, and redshifts."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from xlim._advice import Advice
from xlim._deferred import coordinates, table
from xlim._types import Numbers
from xlim.cube.bare import bare
from xlim.cube.lines import SPEED_OF_LIGHT
from xlim.cube.quantities import conversion, known_unit, parse_unit
from xlim.io.tables.cells import angles_in, numbers_in
from xlim.io.tables.columns import Columns, has_bands, is_velocity, naming, unit_of

_FRAME_KEYS = ("RADESYS", "RADECSYS", "EQUINOX")
_NO_REDSHIFT = (99, 99.9, 99.99, 99.999, 999, 999.9, 9999, 99999)
_NO_VELOCITY = (-99, -999, -9999, -99999, 999999)
_LARGEST_REDSHIFT, _BRIGHTEST = 1000, 10


def with_sky_coords(catalog: Any) -> Any:
    """Add ICRS ``ra`` and ``dec`` to a table that has its positions in a SkyCoord."""
    for name in catalog.colnames:
        if isinstance(catalog[name], coordinates.SkyCoord) and "ra" not in catalog.colnames:
            icrs = catalog[name].icrs.spherical
            catalog["ra"], catalog["dec"] = bare(icrs.lon.deg), bare(icrs.lat.deg)
            catalog.meta = without_frame(catalog.meta)
    return catalog


def without_frame(meta: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords of a table whose positions are now in ICRS."""
    if _frame(meta, "") is None:
        return dict(meta)
    return {k: v for k, v in meta.items() if str(k).upper() not in _FRAME_KEYS} | {
        "RADESYS": "ICRS"
    }


def positions_of(catalog: Any, roles: dict[str, str], columns: Columns) -> dict[str, Any]:
    """Return the three columns, under the names of their roles."""
    found = {}
    for role, name in roles.items():
        column, unit = catalog[name], unit_of(catalog[name], name)
        if column.dtype.kind == "b":
            raise ValueError(f"column {name!r} holds true and false, not positions.")
        if role == "redshift":
            values = _redshifts(column, name, unit, columns)
            is_band = name in "zZ" and has_bands(catalog.colnames) and role not in (columns or ())
            if is_band and np.mean(values > _BRIGHTEST) > 0.5:
                raise _magnitude(name)
            found[role] = table.Column(values, copy=False)
        elif role in "xyz":
            values = numbers_in(column, name)
            values = (
                np.where(np.isinf(values), np.nan, values) if np.isinf(values).any() else values
            )
            stated = parse_unit(unit, f"column {name!r}") if unit else None
            found[role] = table.Column(values, unit=stated, copy=False)
        else:
            found[role] = table.Column(angles_in(column, name, unit, role), unit="deg", copy=False)
    if "ra" in roles and (frame := _frame(catalog.meta, roles["ra"])) is not None:
        icrs = coordinates.SkyCoord(found["ra"].quantity, found["dec"].quantity, frame=frame).icrs
        found |= {
            "ra": table.Column(icrs.ra.deg, unit="deg"),
            "dec": table.Column(icrs.dec.deg, unit="deg"),
        }
    return found


def _frame(meta: Mapping[str, Any], name: str) -> Any:
    """Return the frame that a column's name or a table's keywords state, or None for ICRS."""
    from astropy.time import Time

    ipac = meta["keywords"] if isinstance(meta.get("keywords"), Mapping) else {}
    keys = {
        str(k).upper(): v.get("value") if isinstance(v, Mapping) else v
        for k, v in {**ipac, **meta}.items()
    }
    if "1950" in name:
        return coordinates.FK4()
    if re.search("2000|icrs", name, re.IGNORECASE):
        return None
    system = str(keys.get("RADESYS") or keys.get("RADECSYS") or "").strip().upper()
    if system == "ICRS":
        return None
    year = _year(keys.get("EQUINOX") or (1950 if "FK4" in system else 2000))
    system = system or ("FK4" if year < 1984 else "FK5")  # as the FITS standard has it
    if system in ("FK5", "J2000") and year == 2000:  # 0.03 arcsec apart
        return None
    frames = {"FK5": coordinates.FK5, "FK4": coordinates.FK4, "FK4-NO-E": coordinates.FK4NoETerms}
    if system not in frames:
        raise ValueError(f"its RADESYS is {system!r}. Convert its positions to ICRS, FK5 or FK4.")
    return frames[system](equinox=Time(year, format="jyear" if system == "FK5" else "byear"))


def _year(equinox: Any) -> float:
    text = str(equinox).strip(" JB'\"")
    with contextlib.suppress(ValueError):
        if 1000 <= float(text) <= 3000:
            return float(text)
    raise ValueError(f"its EQUINOX, {text[:40]!r}, is not a year.")


def _redshifts(column: Any, name: str, unit: str, columns: Columns) -> Numbers:
    stated = known_unit(unit or "?")
    if stated is not None and stated.is_equivalent("mag"):
        raise _magnitude(name)
    has_speed = stated is not None and stated.is_equivalent("m/s")
    if has_speed or is_velocity(name, columns):
        values = numbers_in(column, name)
        scale = conversion(unit if has_speed else "km/s", "m/s", name) / SPEED_OF_LIGHT
        return np.where(np.isin(values, _NO_VELOCITY) | np.isinf(values), np.nan, values * scale)
    values = numbers_in(column, name, small=True)
    if (is_odd := (values <= -1) | (values >= min(_NO_REDSHIFT))).any():
        odd, values = values[is_odd], values.copy()
        is_fill_value = (
            (odd < 0) | np.isinf(odd) | np.isclose(odd[:, None], _NO_REDSHIFT, 1e-6).any(axis=1)
        )
        values[is_odd] = np.where(is_fill_value, np.nan, odd)
    for row in np.flatnonzero(values >= _LARGEST_REDSHIFT)[:1]:
        problem = (
            f"row {row + 1} has {name} = {values[row]:g}, which is no redshift. If it is cz in "
            "km/s, say so with "
        )
        raise ValueError(Advice(problem, naming(cz=name), "."))
    return values


def _magnitude(name: str) -> ValueError:
    problem = f"column {name!r} is a magnitude. Name the redshift with "
    return ValueError(Advice(problem, naming(redshift=None), "."))
