"""A FITS cube's unit, line and name, for reading and writing. A card beats what xlim stored."""

from __future__ import annotations

import contextlib
import re
from typing import Any

from xlim._advice import Fix
from xlim._deferred import u
from xlim.cube.lines import LINES, SPEED_OF_LIGHT, known_line
from xlim.cube.quantities import known_unit, unit_text
from xlim.cube.records import stored_json
from xlim.io.netcdf.stored_form import require_known_version

VERSION_KEY, METADATA_KEY = "XLIMFMT", "XLIMMETA"
REST_KEYS = ("RESTFRQ", "RESTFREQ", "FREQ0", "FREQR")
TEXT_ATTRS = ("line", "object", "telescop")
_SAME_LINE = 1e-5  # 3 km/s


def stored_metadata(header: Any) -> dict[str, Any]:
    """Return what xlim wrote beside the cards."""
    require_known_version(header.get(VERSION_KEY, 1))
    text, name = header.get(METADATA_KEY, "{}"), f"its card {METADATA_KEY}"
    return dict(stored_json(text, name, _is_metadata, " Remove it with ", Fix.SET_CARDS, "."))


def _is_metadata(stored: Any) -> bool:
    return (
        not isinstance(stored.get("name"), list | dict)
        and isinstance(stored.get("attrs", {}), dict)
        and isinstance(extra := stored.get("extra", []), list)
        and all(isinstance(dim, str) and _are_labels(labels) for dim, labels in extra)
    )


def _are_labels(labels: Any) -> bool:
    is_list = isinstance(labels, list)
    return labels is None or (is_list and not any(isinstance(v, list | dict) for v in labels))


def attrs_of(header: Any) -> dict[str, Any]:
    """Return a cube's attributes. A stored one stands only while its card is as it was written."""
    stored, attrs = stored_metadata(header).get("attrs", {}), _from_cards(header)
    unit, rest = str(header.get("BUNIT") or "").strip(), stored.get("rest_frequency")
    rest = rest if isinstance(rest, int | float) else attrs.get("rest_frequency")
    edited = {key for key in TEXT_ATTRS if header.get(key.upper()) != card_text(stored.get(key))}
    if not _is_card_of(unit, stored.get("units")):
        edited.add("units")
    if abs(attrs.get("rest_frequency", 0) - (rest or 0)) > 1e-12 * (rest or 0):
        edited |= {"rest_frequency", "line"}
    elif (
        "line" in edited
        and rest == stored.get("rest_frequency")
        and (line := known_line(str(header.get("LINE"))))
    ):
        return attrs | _kept(stored, edited) | {"line": line, "rest_frequency": LINES[line]}
    return attrs | _kept(stored, edited)


def card_text(value: Any) -> str:
    """Return printable ASCII that fits one card."""
    return re.sub(r"[^ -&(-~]", "?", str(value))[:68].rstrip()


def unit_card(units: Any) -> str:
    """Spell a unit in the standard's syntax, with slashes if it can be, since CASA needs those."""
    text, unit = card_text(unit_text(units).replace(" / ", "/")), known_unit(units)
    if unit is not None and u.Unit(text, format="fits", parse_strict="silent") != unit:
        with contextlib.suppress(ValueError, u.UnitsError):
            return str(unit.to_string("fits"))
    return text


def _is_card_of(card: str, units: Any) -> bool:
    if units is None or (unit := known_unit(units)) is None:
        return card == card_text(units)
    return bool(known_unit(card) == unit)


def _kept(stored: dict[str, Any], edited: set[str]) -> dict[str, Any]:
    return {key: value for key, value in stored.items() if key not in edited}


def _from_cards(header: Any) -> dict[str, Any]:
    attrs = {
        key: header[key.upper()]
        for key in TEXT_ATTRS[1:]
        if isinstance(header.get(key.upper()), str)
    }
    if unit := str(header.get("BUNIT") or "").strip():
        attrs["units"] = unit_text(unit)
    stated = [_positive(header, key) for key in REST_KEYS]
    if wavelength := _positive(header, "RESTWAV"):
        stated.append(SPEED_OF_LIGHT / wavelength)
    if rest := next(filter(None, stated), None):
        attrs["rest_frequency"] = rest
        for line in (line for line, known in LINES.items() if abs(rest / known - 1) < _SAME_LINE):
            attrs["line"] = line
    return attrs


def _positive(header: Any, key: str) -> float | None:
    value = header.get(key)
    return float(value) if isinstance(value, int | float) and value > 0 else None
