"""``xlim info``."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from xlim._limits import in_bytes
from xlim.cli import arguments, inputs
from xlim.cube.attributes import cosmology_of, rest_frequency_of
from xlim.cube.axes import find_axes, is_cube, labels_of
from xlim.cube.beam import beam
from xlim.cube.geometry import geometry
from xlim.cube.spectral import redshifts_of
from xlim.io.opening import open_dataset
from xlim.io.tables.catalog import read_catalog
from xlim.plotting.maps import readable_labels

SUMMARY = "describe a file's cubes or catalogue, and say what they lack"
EXAMPLE = "xlim info cube.fits --line 'CO(1-0)'"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help=arguments.CUBE_HELP)
    inputs.add_columns(parser)
    arguments.add_metadata(parser)


def run(args: argparse.Namespace) -> None:
    path, name = arguments.split_name(args.file)
    if inputs.is_catalog(args.file) and not path.endswith((".nc", ".nc4")):
        _describe_catalog(path, args)
        return
    dataset = (
        open_dataset(path, chunks="auto", cards=args.cards, frequencies=args.frequencies)
        if name is None
        else arguments.open_main(args.file, args).to_dataset(name=name)
    )
    for key, variable in dataset.data_vars.items():
        sizes = ", ".join(f"{dim}: {size}" for dim, size in variable.sizes.items())
        print(_printable(f"{key} ({sizes}) {variable.dtype}, {in_bytes(variable.nbytes)}"))
        if is_cube(variable):
            for title, text in _facts(arguments.with_metadata(variable, args)):
                print(_printable(f"  {title:<12}{text}"))
        elif variable.ndim >= 3 and "n_modes" not in dataset and "weights" not in dataset:
            print(_printable(f"  {'missing':<12}{_problem(variable)}"))


def _describe_catalog(path: str, args: argparse.Namespace) -> None:
    catalog = read_catalog(path, columns=args.columns)
    print(
        f"catalogue of {len(catalog)} rows, of which {catalog.meta['n_missing']} have no position"
    )
    positions = catalog.meta["positions"]
    for name in positions:
        values = np.asarray(catalog[name])[np.isfinite(catalog[name])]
        span = f"{values.min():.6g} to {values.max():.6g}" if values.size else "none"
        print(f"  {name:<12}{span} {catalog[name].unit or ''}".rstrip())
    others = ", ".join(name for name in catalog.colnames if name not in positions)
    print(_printable(f"  {'others':<12}{others or 'none'}"))


def _facts(cube: xr.DataArray) -> Iterator[tuple[str, str]]:
    axes, rest = find_axes(cube), rest_frequency_of(cube)
    for axis in axes.all:
        # As they are stored, which is how sel takes them.
        labels, unit = labels_of(cube, axis.name), str(cube[axis.name].attrs.get("units", "1"))
        text = f"{labels[0]:.7g} to {labels[-1]:.7g} {'' if unit == '1' else unit}"
        if unit in ("Hz", "m/s"):
            readable, unit = readable_labels(cube, axis)
            text += f" ({readable[0]:.7g} to {readable[-1]:.7g} {unit})"
        yield str(axis.name), text
    missing = [] if "units" in cube.attrs else ["a unit (--units)"]
    yield "units", str(cube.attrs.get("units", "none"))
    yield (
        "line",
        "none"
        if rest is None
        else f"{cube.attrs.get('line', 'unnamed')}, at rest {rest / 1e9:.7g} GHz",
    )
    yield "beam", _beam(cube)
    if "beam_major" not in cube.attrs and cube.attrs.get("units") != "1":
        missing.append("a beam (--beam), for Jy/beam")
    if rest is None and axes.los.kind not in ("z", "redshift"):
        missing.append("a line (--line), for redshifts and spectra")
    else:
        yield from _comoving(cube)
    yield "missing", "; ".join(missing) or "nothing"


def _comoving(cube: xr.DataArray) -> Iterator[tuple[str, str]]:
    try:
        box = geometry(cube)
    except ValueError as error:
        yield "voxel size", f"none. {error}"
        return
    if box.redshift is not None:
        redshifts = redshifts_of(cube, find_axes(cube).los)
        yield (
            "redshifts",
            f"{redshifts.min():.4g} to {redshifts.max():.4g}, centre {box.redshift:.4g}",
        )
    yield "cosmology", cosmology_of(cube)
    for title, sides in ("voxel size", box.voxel_size), ("box size", box.box_size):
        yield title, " x ".join(f"{side:.4g}" for side in sides) + " Mpc"
    yield "k", "{:.3g} to {:.3g} 1/Mpc".format(*box.k_range)


def _beam(cube: xr.DataArray) -> str:
    found: Any = beam(cube)
    if found is None:
        return str(cube.attrs.get("beam_shape", "none"))
    major, minor = (np.atleast_1d(side) for side in (found.major, found.minor))
    unit = (
        "Mpc"
        if find_axes(cube).is_box
        else "arcmin"
        if major.max().to_value("arcmin") >= 1
        else "arcsec"
    )
    widest, narrowest = major.max().to_value(unit), minor.min().to_value(unit)
    return (
        f"{widest:.4g} x {narrowest:.4g} {unit}"
        if len(major) == 1
        else f"{narrowest:.4g} to {widest:.4g} {unit}, by channel"
    )


def _problem(variable: xr.DataArray) -> str:
    try:
        find_axes(variable)
    except ValueError as error:
        return str(error)
    return "nothing"


def _printable(text: str) -> str:
    """Keep a file's text from steering the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)
