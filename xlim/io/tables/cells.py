"""Numbers and angles, as they are typed into a catalogue's cells."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from xlim._types import Numbers
from xlim.cube.bare import bare
from xlim.cube.quantities import conversion, known_unit

MISSING = (
    "", "nan", "na", "n/a", "<na>", "null", "none", "-", "--", "---", "...", "?", "\N{EM DASH}",
    "#n/a", "#value!", "#div/0!", "#ref!", "#num!", "#name?",
)  # fmt: skip
_PLAIN = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{NO-BREAK SPACE}": " ",
        "\N{NARROW NO-BREAK SPACE}": " ",
    }
)
_NUMBER = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][-+]?\d+)?|[-+]?inf")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:,\d{3})+(\.\d*)?")
_PART = r"(\d{1,2}(?:\.\d*)?)"
_SEXAGESIMAL = re.compile(
    rf"([-+]?) ?(\d{{1,3}}(?:\.\d*)?) *([hd°º: ]|deg) *"
    rf"(?:{_PART}(?: *[m'\N{{PRIME}}\N{{RIGHT SINGLE QUOTATION MARK}}: ] *"
    rf"(?:{_PART} *(?:s|\"|''|\N{{DOUBLE PRIME}}|\N{{RIGHT DOUBLE QUOTATION MARK}})?)?)?)?"
)
_HOURS = re.compile(r"h|hrs?|hours?|hourangle|h+\W?m+\W?s+", re.IGNORECASE)
_NOT_UNITS = re.compile(
    r"|[jb]?(2000|1950)(\.0)?|icrs|fk[45]|d+\W?m+\W?s+|sexagesimal", re.IGNORECASE
)
_SENTINEL = -99


def looks_like_position(cell: str) -> bool:
    """Return whether a cell holds a number or an angle."""
    text = _tidy(cell).replace(",", ".")
    return bool(_NUMBER.fullmatch(text) or _SEXAGESIMAL.fullmatch(text))


def numbers_in(column: Any, name: str, *, small: bool = False) -> Numbers:
    """Return a column as floats, NaN where a value is missing.

    ``small`` says that values are under 1000, so that a comma can only be a decimal mark.
    """
    if column.ndim != 1:
        raise ValueError(f"column {name!r} holds several values in each row.")
    if column.dtype.kind in "fiub":
        return np.asarray(bare(column), float)
    texts = _texts(column)
    if not small:
        _refuse_doubtful_commas(texts, name)
    return np.array([_number(text, row, name, small) for row, text in enumerate(texts)], float)


def angles_in(column: Any, name: str, unit: str, role: str) -> Numbers:
    """Return a column of angles in degrees. Sexagesimal RA is in hours unless it says otherwise."""
    unit = "" if _NOT_UNITS.fullmatch(unit.strip("\"'")) else unit.strip("\"'")
    scale = 15.0 if _HOURS.fullmatch(unit) else conversion(unit or "deg", "deg", f"column {name!r}")
    if column.dtype.kind in "fiub" or column.ndim != 1:
        values = numbers_in(column, name)
        degrees = values if scale == 1 else values * scale
    else:
        hours = role == "ra" and (scale == 15 or known_unit(unit or "?") is None)
        degrees = np.array(
            [_angle(text, row, name, scale, hours) for row, text in enumerate(_texts(column))],
            float,
        )
    impossible = np.abs(degrees) > (90 if role in ("dec", "glat") else 360)
    if not impossible.any():
        return degrees
    for row in np.flatnonzero(impossible & ~(degrees / scale <= _SENTINEL))[:1]:
        raise ValueError(
            f"row {row + 1} has {name} = {degrees[row]:g} degrees, which is not on the sky."
        )
    return np.where(impossible, np.nan, degrees)  # -99 and -999 stand for "unknown"


def _tidy(cell: Any) -> str:
    text = cell.decode("latin-1") if isinstance(cell, bytes) else str(cell)
    text = text.translate(_PLAIN).strip().lower()
    return re.sub(" +", " ", text) if "  " in text else text  # long gaps make patterns slow


def _texts(column: Any) -> list[str]:
    return [_tidy(cell) for cell in column.tolist()]


def _refuse_doubtful_commas(texts: list[str], name: str) -> None:
    with_comma = [text for text in texts if "," in text and "." not in text]
    grouped = [text for text in with_comma if _GROUPED.fullmatch(text)]
    if grouped and (len(grouped) == len(with_comma) or any("." in text for text in texts)):
        raise ValueError(
            f"in column {name!r}, the comma of {grouped[0]!r} could mark decimals or thousands. "
            "Save the file with decimal points and no thousands separators."
        )


def _number(text: str, row: int, name: str, small: bool) -> float:
    if text in MISSING:
        return np.nan
    grouped = not small and "." in text and _GROUPED.fullmatch(text)
    plain = text.replace(",", "" if grouped else ".")
    if not _NUMBER.fullmatch(plain):
        raise ValueError(
            f"row {row + 1} has {name} = {text[:40]!r}, which is not a number. Mend it, or leave "
            "it empty."
        )
    return float(plain.replace("d", "e"))


def _angle(text: str, row: int, name: str, scale: float, hours: bool) -> float:
    match = _SEXAGESIMAL.fullmatch(text.replace(",", "."))
    if match is None:
        return _number(text, row, name, small=True) * scale
    sign, whole, mark, minutes, seconds = match.groups("0")
    in_hours = mark == "h" or (hours and mark in ": ")
    if max(float(minutes), float(seconds)) > 60 or (in_hours and float(whole) > 24):
        raise ValueError(
            f"row {row + 1} has {name} = {text[:40]!r}, which is out of range. Sexagesimal RA is "
            "in hours, unless it is written like 150d30m00s."
        )
    if (float(whole) % 1 and float(minutes) + float(seconds)) or (
        float(minutes) % 1 and float(seconds)
    ):
        raise ValueError(
            f"row {row + 1} has {name} = {text[:40]!r}, but only the last part of an angle can "
            "have decimals."
        )
    value = float(whole) + float(minutes) / 60 + float(seconds) / 3600
    return (-1 if sign == "-" else 1) * value * (15 if in_hours else 1)
