"""Tracers, noise and powers, as the command line names them."""

from __future__ import annotations

import argparse
import io
import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlim.cli.arguments import open_other, split_name
from xlim.cube.quantities import split_quantity
from xlim.io.catalog import holds_catalog
from xlim.io.files import existing, format_of, reading
from xlim.io.opening import open_dataset
from xlim.io.text_table import decoded
from xlim.observe.gridding import grid_catalog


def add_columns(parser: argparse.ArgumentParser) -> None:
    """Add the option that names a catalogue's columns."""
    parser.add_argument(
        "--columns",
        type=_columns,
        metavar="ROLE=NAME,...",
        help="a catalogue's columns, such as redshift=z_spec",
    )


def open_tracer(text: str, cube: xr.DataArray, args: argparse.Namespace) -> xr.DataArray:
    """Open a cube, or grid a catalogue on ``cube``."""
    path, name = split_name(text)
    if name is None and holds_catalog(existing(path)):
        return grid_catalog(cube, path, columns=args.columns)
    return open_other(text, args)


def open_noise(text: str, args: argparse.Namespace) -> xr.DataArray | str:
    """Return a noise map, or the quantity as it was typed."""
    return text if _is_quantity(text) else open_other(text, args)


def open_power(text: str | None) -> Any:
    """Return a stored spectrum, a table of k and power, or a number or ``cross`` as it was typed."""
    if text is None or text == "cross" or _is_quantity(text):
        return text
    path = existing(text)
    if format_of(path) != "text":
        return open_dataset(path)
    with reading(path), open(path, "rb") as file:
        return _power_table(decoded(file.read()))


def _power_table(text: str) -> xr.DataArray:
    """Read two columns, or what ``xlim spectrum`` writes."""
    rows = pd.read_csv(
        io.StringIO(text),
        sep=r"\s*,\s*|\s+(?![^(]*\)|\()",
        comment="#",
        header=None,
        engine="python",
        dtype=str,
    )
    names = [str(cell).partition(" (") for cell in rows.iloc[0]]
    if pd.to_numeric(rows.iloc[0], errors="coerce").notna().all():
        names = [("k", "", ""), ("power", "", "")] if rows.shape[1] == 2 else []
    else:
        rows = rows.iloc[1:]
    columns = {name.lower(): (i, unit.removesuffix(")")) for i, (name, _, unit) in enumerate(names)}
    if not {"k", "power"} <= set(columns) or columns["k"][1] not in ("", "Mpc-1", "1/Mpc"):
        raise ValueError(
            "a table of power has the columns 'k' (in 1/Mpc) and 'power', or two columns with no header."
        )
    values = {
        name: np.asarray(rows.iloc[:, i], float)
        for name, (i, _) in columns.items()
        if name in ("k", "k_lower", "k_upper", "power")
    }
    if (np.diff(values["k"]) <= 0).any():
        raise ValueError("its k must rise from row to row.")
    attrs = {"units": columns["power"][1]} if columns["power"][1] else {}
    return xr.DataArray(
        values.pop("power"), {name: ("k", each) for name, each in values.items()}, "k", attrs=attrs
    )


def _is_quantity(text: str) -> bool:
    try:
        split_quantity(text, "")
    except ValueError:
        return False
    return not os.path.exists(split_name(text)[0])


def _columns(text: str) -> dict[str, str | int]:
    pairs = [pair.partition("=") for pair in text.split(",")]
    if not all(name for _, _, name in pairs):
        raise argparse.ArgumentTypeError(
            f"expected pairs like ra=alpha,redshift=z_spec, not {text!r}"
        )
    return {role.strip(): int(name) if name.isdigit() else name for role, _, name in pairs}
