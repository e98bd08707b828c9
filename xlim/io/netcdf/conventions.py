"""The attributes that CF-1.11 asks for, and the way back from them."""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xlim.cube.quantities import known_unit
from xlim.cube.records import stored_json

_REPLACED = "xlim_replaced"
# Units as UDUNITS spells them. astropy reads these too.
_SPELLINGS = {
    "deg": "degree",
    "pc": "parsec",
    "kpc": "kiloparsec",
    "Mpc": "megaparsec",
    "Gpc": "gigaparsec",
    "arcmin": "arcminute",
    "arcsec": "arcsecond",
    "Angstrom": "angstrom",
}
_SI = {
    prefix + unit
    for prefix in ("", *"numckMGT")
    for unit in ("K", "Hz", "m", "s", "W", "J", "sr", "rad", "g")
} | {"erg"}
_JANSKY = "W m-2 Hz-1"


def conform(name: Hashable, variable: xr.Variable) -> bool:
    """Change a variable's attributes as CF requires, and return whether that could be done."""
    attrs, new = variable.attrs, dict[str, Any]()
    if not {"long_name", "standard_name"} & attrs.keys():
        new["long_name"] = str(attrs.get("xlim_name") or name)
    if "axis" in attrs:  # X and Y would mean longitude and latitude on Earth, and Z height
        new["axis"] = None
    units = _in_udunits(attrs["units"]) if "units" in attrs else ""
    if units and units != attrs["units"]:
        new["units"] = units
    if units and any(base.is_equivalent("K") for base in known_unit(units).bases):  # type: ignore[union-attr]
        new["units_metadata"] = attrs.get("units_metadata", "temperature: difference")
    record = {key: [attrs.get(key), value] for key, value in new.items()}
    variable.attrs = {key: value for key, value in (attrs | new).items() if value is not None}
    variable.attrs |= {_REPLACED: json.dumps(record)} if record else {}
    return units is not None


def restored(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Undo `conform`, but for attributes that have been edited since."""
    result = dict(attrs)
    record = stored_json(result.pop(_REPLACED, "{}"), f"its attribute {_REPLACED!r}", _is_record)
    for key, (before, written) in record.items():
        if np.asarray(result.get(key)).tolist() == written:
            result.pop(key, None)
            result |= {} if before is None else {key: before}
    return result


def _is_record(record: Any) -> bool:
    return all(isinstance(pair, list) and len(pair) == 2 for pair in record.values())


def _in_udunits(text: Any) -> str | None:
    """Spell a unit for UDUNITS, or return None for one that it lacks, such as Jy/beam."""
    unit = known_unit(str(text))
    if unit is None:
        return None
    if (
        all(base.name in _SI for base in unit.bases)
        and unit.scale == 1
        and str(text) == unit.to_string()
    ):
        return str(text)
    scale, parts = unit.scale, []
    for base, power in zip(unit.bases, unit.powers, strict=True):
        if base.name.endswith("Jy"):
            scale *= base.to(_JANSKY) ** power
            parts += [f"{name}{n * power}" for name, n in (("W", 1), ("m", -2), ("Hz", -1))]
        elif (base.name in _SI or base.name in _SPELLINGS) and power == int(power):
            parts.append(f"{_SPELLINGS.get(base.name, base.name)}{'' if power == 1 else power}")
        else:
            return None
    return " ".join(([] if scale == 1 and parts else [f"{scale:.15g}"]) + parts)
