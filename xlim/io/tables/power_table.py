"""A power spectrum in a text file."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xlim._types import Numbers
from xlim.cube.quantities import conversion
from xlim.io.files import reading
from xlim.io.tables.cells import looks_like_position, numbers_in
from xlim.io.tables.columns import split_name, unit_of
from xlim.io.tables.text_table import Wanted, read_text_table

_NAMES = {
    "k": "k",
    "power": "power",
    "p": "power",
    "pk": "power",
    "klower": "k_lower",
    "kupper": "k_upper",
}
_ADVICE = "its columns 'k' (in 1/Mpc) and 'power', and it is not two columns of numbers."


def read_power_table(path: str, h: float) -> xr.DataArray:
    """Read columns named k and power, as ``xlim spectrum`` writes them, or two with no header."""
    with reading(path):
        rows = read_text_table(path, Wanted(_located, True, _ADVICE))
        named = _roles(rows.colnames) or dict(zip(("k", "power"), rows.colnames, strict=True))
        unit = _unit(rows, named["power"])
        power = numbers_in(rows[named.pop("power")], "power")
        coords = {role: ("k", _wavenumbers(rows, name, h)) for role, name in named.items()}
        if np.isnan(power).all() or np.isnan(coords["k"][1]).any():
            raise ValueError("a row has no k, or none has a power.")
        if not (np.diff(coords["k"][1]) > 0).all():
            raise ValueError("its k must rise from row to row.")
    return xr.DataArray(power, coords, "k", attrs={"units": unit} if unit else {})


def _roles(names: list[str]) -> dict[str, str]:
    stems = {name: split_name(name.replace("(k)", ""))[0] for name in names}
    return {_NAMES[stem]: name for name, stem in stems.items() if stem in _NAMES}


def _located(names: list[str]) -> list[str]:
    if len(names) == 2 and all(looks_like_position(name.rstrip("_")) for name in names):
        return names
    roles = _roles(names)
    return [roles["k"], roles["power"]] if {"k", "power"} <= set(roles) else []


def _unit(rows: Any, name: str) -> str:
    return unit_of(rows[name], name.replace("(k)", ""))


def _wavenumbers(rows: Any, name: str, h: float) -> Numbers:
    factor = conversion(_unit(rows, name) or "1/Mpc", "1/Mpc", f"column {name!r}", h=h)
    return numbers_in(rows[name], name, small=True) * factor
