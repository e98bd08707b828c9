"""Which of a catalogue's columns hold its positions."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

_NAMES = {
    "ra": "ra raj2000 ra2000 raicrs rightascension alpha alphaj2000 targetra",
    "dec": "dec de decl dej2000 decj2000 dec2000 deicrs decicrs "
    "declination delta deltaj2000 targetdec",
    "glon": "glon l gall galacticlongitude",
    "glat": "glat b galb galacticlatitude",
    "redshift": "z redshift zspec specz zphot photoz photz zobs zhalo zbest zhelio zcmb zred",
    "x": "x",
    "y": "y",
    "z": "z",
}
_VAGUE = {"alpha", "delta", "de"}  # used only if no other column could be meant
_SYSTEMS = ("ra", "dec", "redshift"), ("glon", "glat", "redshift"), ("x", "y", "z")
_BRACKETED = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*_*$")
_SUFFIXED = re.compile(
    r"(?:[\s_/]+|(?<=ra)|(?<=dec)|(?<=de))(deg(?:ree)?s?|rad(?:ian)?s?|hours?|hrs?|hms|dms|c?Mpc(?:/h)?)_*$",
    re.IGNORECASE,
)

Columns = Mapping[str, str | int] | None


def split_name(name: str) -> tuple[str, str]:
    """Return a column's name in lower case without separators, and the unit that it states."""
    name = unicodedata.normalize("NFKC", name).strip()
    match = _BRACKETED.search(name) or _SUFFIXED.search(name)
    stem, unit = (name[: match.start()], match[1].strip()) if match else (name, "")
    return re.sub(r"[\W_]", "", stem).casefold(), unit


def unit_of(column: Any, name: str) -> str:
    """Return the unit that a table's column carries, or that its name states."""
    return str(column.unit or (column.info.meta or {}).get("unit") or split_name(name)[1])


def candidates(names: Sequence[str], role: str, columns: Columns) -> list[str]:
    """Return the columns that could play a role."""
    given = (columns or {}).get(role)
    if isinstance(given, int):
        return list(names[given : given + 1 or None])
    if given is not None:
        exact = [name for name in names if name == given]
        return exact or [
            name for name in names if name.strip().casefold() == given.strip().casefold()
        ]
    stems = {name: split_name(name)[0] for name in names}
    found = [name for name in names if stems[name] in _NAMES[role].split()]
    vague = _VAGUE | ({"z"} if role == "redshift" and {"x", "y"} <= set(stems.values()) else set())
    return [name for name in found if stems[name] not in vague] or found


def system_of(names: Sequence[str], columns: Columns, box: bool | None) -> tuple[str, ...] | None:
    """Return the three roles that the columns best fill, if they fill the first two."""
    systems = _SYSTEMS if box is None else _SYSTEMS[2:] if box else _SYSTEMS[:2]
    asked = [system for system in systems if set(system) & (set(columns or ()) - {"redshift"})]
    filled = [
        s for s in asked or systems if all(candidates(names, role, columns) for role in s[:2])
    ]
    complete = [system for system in filled if candidates(names, system[2], columns)]
    return next(iter(complete or filled), None)


def first_two(names: Sequence[str], columns: Columns, box: bool | None) -> list[str]:
    """Return the columns of the two angles, or of x and y, if there are any."""
    return [
        candidates(names, role, columns)[0] for role in (system_of(names, columns, box) or ())[:2]
    ]


def find_columns(names: Sequence[str], columns: Columns, box: bool | None) -> dict[str, str]:
    """Return the column for each of three roles, refusing to guess between two."""
    system = system_of(names, columns, box) or (_SYSTEMS[2] if box else _SYSTEMS[0])
    found = {role: candidates(names, role, columns) for role in system}
    for role, matches in found.items():
        if len(matches) > 1:
            raise ValueError(
                f"there is more than one {role} column: {matches}. Choose one with "
                f"columns={{{role!r}: {matches[0]!r}}}."
            )
        if not matches:
            asked = f" {columns[role]!r}" if columns and role in columns else ""
            raise ValueError(
                f"there is no {role} column{asked} among {[name[:40] for name in names[:30]]}. "
                f"Name it with columns={{{role!r}: ...}}."
            )
    chosen = {role: matches[0] for role, matches in found.items()}
    if len(set(chosen.values())) < 3:
        raise ValueError(f"one column is given two roles: {chosen}.")
    return chosen


def check_roles(columns: Columns) -> None:
    """Refuse a ``columns`` argument that is not a mapping of roles to names or numbers."""
    if columns is None:
        return
    if not isinstance(columns, Mapping) or not all(
        role in _NAMES and isinstance(name, str | int) for role, name in columns.items()
    ):
        raise TypeError(f"columns must map some of {list(_NAMES)} to names or numbers from 0.")


def position_names(names: Sequence[str], box: bool) -> tuple[str, ...]:
    """Return the position columns of a catalogue that has been loaded."""
    return _SYSTEMS[2] if box else _SYSTEMS[0 if {"ra", "dec"} <= set(names) else 1]
