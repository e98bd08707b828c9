"""Tracers, noise and powers, as the command line names them."""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterable
from typing import Any

import xarray as xr

from xlim.cli.arguments import open_other, split_name
from xlim.cube.attributes import h_of, units_of
from xlim.cube.dataset import ancillary_names
from xlim.cube.quantities import split_quantity
from xlim.io.files import existing, format_of
from xlim.io.opening import open_dataset
from xlim.io.tables.formats import holds_table
from xlim.io.tables.power_table import read_power_table
from xlim.models.noise import standard_deviation
from xlim.observe.gridding import grid_catalog

POWER_HELP = (
    "a number in the cube's unit squared times Mpc^3, a stored spectrum, or a table of k and power"
)


def add_columns(parser: argparse._ActionsContainer) -> None:
    """Add the option that names a catalogue's columns."""
    parser.add_argument(
        "--columns",
        type=_columns,
        metavar="ROLE=NAME,...",
        help="a catalogue's columns, such as redshift=z_spec",
    )


def add_catalog(parser: argparse.ArgumentParser) -> None:
    """Add the options of `grid_catalog`."""
    group = parser.add_argument_group("catalogues")
    add_columns(group)
    group.add_argument("--catalog-weights", metavar="COLUMN", help="weight each object by this")
    expected = group.add_mutually_exclusive_group()
    expected.add_argument(
        "--selection", metavar="CUBE", help="relative completeness; 0 if not covered"
    )
    expected.add_argument("--randoms", metavar="FILE", help="unclustered objects that trace that")
    group.add_argument(
        "--mean",
        choices=["cube", "channel"],
        help="where the mean density is measured; channel if it changes with redshift",
    )


def add_weights(parser: argparse.ArgumentParser) -> None:
    """Add the options that `noise_of` and `weights_of` read."""
    parser.add_argument(
        "--noise",
        metavar="CUBE",
        help="weight by the inverse square of this noise map, of 'own' for the file's, or of one "
        "value such as '11 uK'",
    )
    parser.add_argument("--weights", metavar="CUBE", help="weight by this map instead")


def noise_of(cube: xr.DataArray, args: argparse.Namespace) -> xr.DataArray:
    """Return the noise that was given, or else the file's own, in the cube's unit."""
    is_own = args.noise in (None, "own")
    given = (
        stored_noise(cube, split_name(args.cube)[0], args)
        if is_own
        else open_noise(args.noise, args)
    )
    noise = standard_deviation(given, cube, "--noise")
    return noise.where(noise > 0).assign_attrs(units=units_of(cube))


def weights_of(noise: xr.DataArray | None, args: argparse.Namespace) -> xr.DataArray | None:
    """Return the weights that were given, or else the noise's inverse variance."""
    if args.weights:
        return open_other(args.weights, args)
    return None if noise is None else noise**-2


def require_catalog(tracers: Iterable[str | None], args: argparse.Namespace) -> None:
    """Refuse a catalogue's options when there is none for them to act on."""
    given = [
        name for name in ("catalog_weights", "selection", "randoms", "mean") if getattr(args, name)
    ]
    if given and not any(map(is_catalog, filter(None, tracers))):
        raise ValueError(
            f"--{given[0].replace('_', '-')} is for a catalogue, and no tracer is one."
        )


def is_catalog(text: str) -> bool:
    """Return whether an argument names a catalogue, and not a cube."""
    path, name = split_name(text)
    return name is None and holds_table(existing(path))


def open_tracer(text: str, cube: xr.DataArray, args: argparse.Namespace) -> xr.DataArray:
    """Open a cube, or grid a catalogue on ``cube``."""
    if not is_catalog(text):
        return open_other(text, args)
    return grid_catalog(
        cube,
        text,
        columns=args.columns,
        weights=args.catalog_weights,
        mean=args.mean or "cube",
        selection=open_other(args.selection, args).compute() if args.selection else None,
        randoms=args.randoms,
    )


def open_noise(text: str, args: argparse.Namespace) -> xr.DataArray | str:
    """Return a noise map, or the quantity as it was typed."""
    return text if _is_quantity(text) else open_other(text, args)


def stored_noise(cube: xr.DataArray, path: str, args: argparse.Namespace) -> xr.DataArray | str:
    """Return the noise that a cube's own file holds."""
    if stored := [each for each in ancillary_names(cube) if each.startswith("noise")]:
        return open_other(f"{path}:{stored[0]}", args)
    if "noise" not in cube.attrs:
        raise ValueError(f"'{path}' does not hold its noise. Give it, as with --noise '11 uK'.")
    return cube.attrs["noise"]


def open_power(text: str | None, cube: xr.DataArray) -> Any:
    """Return a stored spectrum, a table of k and power, or a number or ``cross`` as typed."""
    if text is None or text == "cross" or _is_quantity(text):
        return text
    path = existing(text)
    is_table = holds_table(path) and not (
        format_of(path) == "hdf5" and path.endswith((".nc", ".nc4"))
    )
    return read_power_table(path, h_of(cube)) if is_table else open_dataset(path)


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
