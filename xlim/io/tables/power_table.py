"""A power spectrum in a table, read as its header says."""

from __future__ import annotations

import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xlim._types import CosmologyLike, Numbers, PathLike
from xlim._warning import warn
from xlim.cube.cosmology import cosmology_text, little_h
from xlim.cube.quantities import conversion, known_unit, product_text
from xlim.io.files import existing, reading
from xlim.io.tables.cells import looks_like_position, numbers_in
from xlim.io.tables.formats import read_table
from xlim.io.tables.text_table import Wanted

_STEMS = {
    "k": r"k|wavenumber",
    "k_lower": r"k_?lower",
    "k_upper": r"k_?upper",
    "power": r"power|p_?k?|p_?(lin|nl|m)",
    "delta2": r"(delta|δ|d)_?(\^?2|sq)(_?k)?",
}
# An optional column number, logarithm and bracket, the quantity, CAMB's "/h", and a unit.
_HEADING = re.compile(
    rf"(?:\d+:)?(?P<log>log_?10|lg|ln|log)?[ _]*(?P<open>\()?"
    rf"(?:{'|'.join(f'(?P<{role}>{stem})' for role, stem in _STEMS.items())})(?:\(k\))?"
    r"(?P<over_h> ?/ ?h|_?h\b)?(?(open)\))\s*(?P<unit>[(\[].*)?",
    re.IGNORECASE,
)
_ADVICE = (
    "its columns as 'k' (in 1/Mpc) and 'power' or 'Delta2', with any 'log10' before them and any "
    "unit in brackets after them."
)


class _Heading(NamedTuple):
    role: str
    logarithm: str
    unit: str
    over_h: bool


def read_power(path: PathLike, *, cosmology: CosmologyLike = "Planck18") -> xr.DataArray:
    """Read a table of k and power, as CAMB, CLASS or ``xlim spectrum`` write, to use as a model.

    Parameters
    ----------
    path : str or Path
        In any format that `read_catalog` takes.
    cosmology : astropy FLRW or str
        Its h converts a table in h/Mpc. Give the cube's.

    Returns
    -------
    DataArray
        Along ``k``, in 1/Mpc. With no ``units``, it is in a cube's unit squared times Mpc^3.

    Examples
    --------
    >>> np.savetxt("model.txt", [[0.01, 9000], [10, 20]], header="k power")
    >>> xlim.read_power("model.txt").values
    array([9000.,   20.])
    """
    return read_power_table(existing(path), little_h(cosmology_text(cosmology)))


def read_power_table(path: str, h: float) -> xr.DataArray:
    """Read k and a power, from CAMB, CLASS, ``xlim spectrum`` or two columns with no header.

    A power whose unit is only a volume comes back bare, in Mpc^3, like one with no unit.
    """
    with reading(path):
        rows = read_table(path, Wanted(_located, True, _ADVICE, _says_something))
        names = _located(rows.colnames) or (
            rows.colnames if rows.colnames == ["col0", "col1"] else []
        )
        if not names:
            raise ValueError(f"it has the columns {rows.colnames[:30]}, and must name {_ADVICE}")
        found = {each.role: name for name in rows.colnames if (each := _heading(rows, name))}
        coords = {
            role: _wavenumbers(rows, name, h) for role, name in found.items() if role[0] == "k"
        }
        k = coords["k"]
        power, unit = _power(rows, names[1], _heading(rows, names[0]), k, h)
        for row in np.flatnonzero(~np.isfinite(k) | (k < 0) | ~(np.diff(k, prepend=-1) > 0))[:1]:
            raise ValueError(
                f"its k must rise from row to row, but row {row + 1} has k = {k[row]:g}. If that "
                "is a logarithm, head it 'log10 k'."
            )
        for row in np.flatnonzero(np.isinf([power, *coords.values()]).any(axis=0))[:1]:
            raise ValueError(f"row {row + 1} gives an infinite value. Mend it, or write nan.")
        for row in np.flatnonzero(coords.get("k_lower", 0 * k) > coords.get("k_upper", k))[:1]:
            raise ValueError(f"in row {row + 1}, the bin's lower edge is above its upper one.")
        if np.isnan(power).all():
            raise ValueError("no row has a power.")
    labels = {role: ("k", values) for role, values in coords.items()}
    return xr.DataArray(power, labels, "k", attrs={"units": unit} if unit else {})


def _parsed(name: str) -> _Heading | None:
    name = {"col0": "k", "col1": "power"}.get(name, unicodedata.normalize("NFKC", name))
    if (match := _HEADING.fullmatch(name.strip(" _"))) is None:
        return None
    unit = re.sub(r"^\[(.*)\]$|^\((.*)\)$", r"\1\2", match["unit"] or "")
    role = next(role for role in _STEMS if match[role])
    return _Heading(role, (match["log"] or "").lower(), unit, bool(match["over_h"]))


def _heading(rows: Any, name: str) -> Any:
    found = _parsed(name)
    stated = rows[name].unit or (rows[name].info.meta or {}).get("unit")
    return found._replace(unit=str(stated)) if found and stated else found


def _located(names: list[str]) -> list[str]:
    if len(names) == 2 and all(looks_like_position(name.rstrip("_")) for name in names):
        return names
    roles = {name: found.role for name in names if (found := _parsed(name))}
    k, power = ([n for n in roles if roles[n] in wanted] for wanted in (["k"], ["power", "delta2"]))
    power = [name for name in power if roles[name] == "power"] or power
    if k and len(k) * len(power) > 1:
        raise ValueError(
            f"more than one column could be k or the power: {k + power}. Rename the others."
        )
    return k + power if k and power else []


def _says_something(line: str) -> bool:
    """Return whether a line above two columns of numbers speaks of k, units or logarithms."""
    return bool(re.search(r"(?i)(?<![a-z])(kh?|h|ln|log|delta|mpc|ell)(?![a-z])|Δ", line))


def _values(rows: Any, name: str, *, small: bool) -> Numbers:
    values, logarithm = numbers_in(rows[name], name, small=small), _heading(rows, name).logarithm
    if logarithm == "log":
        raise ValueError(f"the header {name!r} could mean log10 or ln. Write which.")
    values = np.where(np.isin(values, (-99, -999, -9999, -99999)), np.nan, values)
    with np.errstate(over="ignore"):  # an infinity is refused by its row
        return np.exp(values) if logarithm == "ln" else 10**values if logarithm else values


def _wavenumbers(rows: Any, name: str, h: float) -> Numbers:
    heading = _heading(rows, name)
    unit = heading.unit if "h" in heading.unit or not heading.over_h else "h/Mpc"
    return _values(rows, name, small=True) * conversion(
        unit or "1/Mpc", "1/Mpc", f"column {name!r}", h=h
    )


def _power(rows: Any, name: str, of_k: _Heading, k: Numbers, h: float) -> tuple[Numbers, str]:
    heading, values = _heading(rows, name), _values(rows, name, small=False)
    if heading.role == "delta2":
        with np.errstate(divide="ignore", invalid="ignore"):
            power = np.where(k == 0, np.nan, values * 2 * np.pi**2 / k**3)
        return power, heading.unit and product_text(heading.unit, "Mpc3")
    unit = heading.unit or ("Mpc3/h3" if of_k.over_h else "")
    if not unit and "h" in of_k.unit:
        warn(
            f"k is in {of_k.unit}, but {name!r} states no unit. It is taken to be in Mpc^3, not "
            "(Mpc/h)^3."
        )
    parsed = known_unit(unit or "?")
    if parsed is not None and all(
        base.name == "h" or base.is_equivalent("m") for base in parsed.bases
    ):
        return values * conversion(unit, "Mpc3", f"column {name!r}", h=h), ""
    return values, unit
