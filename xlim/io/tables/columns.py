"""Which of a catalogue's columns hold its positions."""

from __future__ import annotations

import functools
import re
import shlex
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from xlim._advice import Advice, Option
from xlim._warning import warn

_NAMES = {
    "ra": "ra rab1950 ra1950 raj2000 ra2000 raicrs rightascension alpha alphaj2000 targetra",
    "dec": "dec de decl deb1950 decb1950 de1950 dec1950 "
    "dej2000 decj2000 dec2000 deicrs decicrs "
    "declination delta deltaj2000 targetdec",
    "glon": "glon l gall galacticlongitude",
    "glat": "glat b galb galacticlatitude",
    "redshift": "z redshift zspec specz zphot photoz photz zobs zhalo zbest zhelio zcmb zred zsp",
    "cz": "cz czhelio czhel czcmb vhelio vhel vheliocentric vcmb vopt hrv",
    "x": "x",
    "y": "y",
    "z": "z",
}
_VAGUE = {"alpha", "delta", "de"}  # used only if no other column could be meant
# Used, with a warning, only if there are no others: "RAdeg_HI", and a bare longitude.
_QUALIFIED = {"ra": r"ra_?deg[_ ]\w+", "dec": r"dec?_?deg[_ ]\w+"}
_UNFRAMED = {"glon": ("long", "lon", "longitude"), "glat": ("lat", "latitude")}
_LONGEST_NAME = 200
_BANDS = {"u", "g", "r", "i"}
_SYSTEMS = ("ra", "dec", "redshift"), ("glon", "glat", "redshift"), ("x", "y", "z")
_BRACKETED = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*_*$")
_SUFFIXED = re.compile(
    r"(?:[\s_/]+|(?<=ra)|(?<=dec)|(?<=de))(deg(?:ree)?s?|rad(?:ian)?s?|hours?|hrs?|hms|dms|c?Mpc(?:/h)?)_*$",
    re.IGNORECASE,
)

Columns = Mapping[str, str | int] | None


@functools.lru_cache(maxsize=8192)
def split_name(name: str) -> tuple[str, str]:
    """Return a column's name in lower case without separators, and the unit that it states."""
    name = unicodedata.normalize("NFKC", name).strip()
    if len(name) > _LONGEST_NAME:  # a line of junk, on which the patterns would be slow
        return name, ""
    match = _BRACKETED.search(name) or _SUFFIXED.search(name)
    stem, unit = (name[: match.start()], match[1].strip()) if match else (name, "")
    return re.sub(r"[\W_]", "", stem).casefold(), unit


def unit_of(column: Any, name: str) -> str:
    """Return the unit that a table's column carries, or that its name states."""
    return str(column.unit or (column.info.meta or {}).get("unit") or split_name(name)[1])


def candidates(names: Sequence[str], role: str, columns: Columns) -> list[str]:
    """Return the columns that could play a role. A velocity, ``cz``, can play the redshift."""
    given = (columns or {}).get("cz" if role == "redshift" and "cz" in (columns or ()) else role)
    if isinstance(given, int):
        return list(names[given : given + 1 or None])
    stems = {name: split_name(name)[0] for name in names}
    if given is not None:
        return (
            [name for name in names if name == given]
            or [name for name in names if name.strip().casefold() == given.strip().casefold()]
            or [n for n in names if split_name(n)[1] and split_name(given) == (stems[n], "")]
        )
    found = [name for name in names if stems[name] in _NAMES[role].split()]
    vague = _VAGUE | {stem for stem in stems.values() if "1950" in stem}
    if role == "redshift":
        is_band = has_bands(names)
        found = [
            n
            for n in found
            if split_name(n)[1] != "mag" and not (is_band and stems[n] == "z" and len(found) > 1)
        ]
        vague |= {"z"} if {"x", "y"} <= set(stems.values()) else set()
        found = found or candidates(names, "cz", None)
    return [name for name in found if stems[name] not in vague] or found or _doubtful(names, role)


def has_bands(names: Sequence[str]) -> bool:
    """Return whether a table has the magnitudes u, g, r and i, beside which z may be a fifth."""
    return len(_BANDS & {split_name(name)[0] for name in names}) > 2


def is_velocity(name: str, columns: Columns) -> bool:
    """Return whether the redshift's column holds cz, by its name or by the user's word."""
    return "cz" in (columns or ()) or split_name(name)[0] in _NAMES["cz"].split()


def naming(**roles: str | None) -> Option:
    """Return the option that names columns."""
    python = ", ".join(
        f"{role!r}: {'...' if name is None else repr(name)}" for role, name in roles.items()
    )
    shell = ",".join(f"{role}={name or 'NAME'}" for role, name in roles.items())
    return Option(f"columns={{{python}}}", f"--columns {shlex.quote(shell)}")


def _doubtful(names: Sequence[str], role: str) -> list[str]:
    if role in _QUALIFIED:
        return [name for name in names if re.fullmatch(_QUALIFIED[role], name, re.IGNORECASE)][:1]
    return [name for name in names if split_name(name)[0] in _UNFRAMED.get(role, ())]


def system_of(names: Sequence[str], columns: Columns, box: bool | None) -> tuple[str, ...] | None:
    """Return the three roles that the columns best fill, if they fill the first two."""
    systems = _SYSTEMS if box is None else _SYSTEMS[2:] if box else _SYSTEMS[:2]
    asked = [
        system for system in systems if set(system) & (set(columns or ()) - {"redshift", "cz"})
    ]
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
            problem = f"there is more than one {role} column: {matches}. Choose one with "
            raise ValueError(Advice(problem, naming(**{role: matches[0]}), "."))
        if not matches:
            asked = f" {columns[role]!r}" if columns and role in columns else ""
            problem = f"there is no {role} column{asked} among {[n[:40] for n in names[:30]]}. "
            raise ValueError(Advice(problem, "Name it with ", naming(**{role: None}), "."))
    chosen = {role: matches[0] for role, matches in found.items()}
    if len(set(chosen.values())) < 3:
        raise ValueError(f"one column is given two roles: {chosen}.")
    _warn_if_doubtful(names, chosen, columns)
    return chosen


def _warn_if_doubtful(names: Sequence[str], chosen: dict[str, str], columns: Columns) -> None:
    (role, name), (other_role, other), _ = chosen.items()
    if role in (columns or ()) or name not in _doubtful(names, role):
        return
    start, again = (
        f"Positions are read from {name!r} and {other!r}",
        naming(**{role: name, other_role: other}),
    )
    if role == "glon":
        warn(
            Advice(
                start,
                ", as Galactic angles. Confirm that with ",
                again,
                ", or name them as ra and dec.",
            )
        )
    elif rivals := [
        n for n in names if n != name and re.fullmatch(_QUALIFIED[role], n, re.IGNORECASE)
    ]:
        warn(Advice(start, f", but there is also {rivals[0]!r}. Choose with ", again, "."))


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
