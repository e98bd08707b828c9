"""The arguments that several commands share."""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterable
from typing import Any

import xarray as xr

from xlim._warning import warn
from xlim.cube.attributes import rest_frequency_of, units_of
from xlim.cube.cutting import cut
from xlim.cube.dataset import Cubes
from xlim.cube.metadata import assign
from xlim.cube.quantities import unit_text
from xlim.io.atomic import writable
from xlim.io.opening import open_cube
from xlim.observe.mean import subtract_mean

CUBE_HELP = "a file, or FILE:NAME for one of its cubes"


def add_metadata(parser: argparse.ArgumentParser) -> None:
    """Add the options that say what a file leaves out."""
    group = parser.add_argument_group("what the file does not say")
    group.add_argument("--line", help="such as 'CO(1-0)', CII or 21cm")
    group.add_argument("--rest-frequency", metavar="FREQUENCY", help="such as '115.27 GHz'")
    group.add_argument("--cosmology", metavar="NAME", help="one of astropy's (default: Planck18)")
    group.add_argument(
        "--beam", metavar="FWHM", help="the beam that the cube has, such as '4.5 arcmin'"
    )
    group.add_argument("--units", help="the unit that the values are in, such as uK")
    group.add_argument(
        "--cards",
        type=_cards,
        metavar="KEY=VALUE,...",
        help="FITS cards to use in place of the first file's; an empty value removes one",
    )
    group.add_argument(
        "--frequencies", nargs=2, metavar=("FIRST", "LAST"), help="of a MeerKLASS map's channels"
    )
    parser.add_argument(
        "--cut",
        nargs=3,
        action="append",
        metavar=("AXIS", "FROM", "TO"),
        help="keep only this range of every cube, such as frequency 29GHz 30GHz, or redshift 2.8 3",
    )


def add_bins(parser: argparse.ArgumentParser) -> None:
    """Add the options that choose bins and pool fields."""
    parser.add_argument(
        "--bins", type=bins_in, help="a number of bins, or their edges in 1/Mpc: 0.05,0.1,0.3"
    )
    parser.add_argument("--cylindrical", action="store_true", help="bin in k_perp and k_par")
    parser.add_argument(
        "--average-over", nargs="+", metavar="DIM", help="dimensions to pool, such as field"
    )


def add_sky(parser: argparse._ActionsContainer) -> None:
    """Add the choice of geometry."""
    text = "curved puts each voxel at its true position, for a wide field or band (default: flat)"
    parser.add_argument("--sky", choices=["flat", "curved"], help=text)


def add_k_range(group: argparse._ActionsContainer, meaning: str) -> None:
    """Add a range of wavenumbers."""
    names = ("LOWER", "UPPER")
    group.add_argument("--k-range", nargs=2, type=float, metavar=names, help=f"{meaning}, in 1/Mpc")


def add_channel_means(parser: argparse.ArgumentParser) -> None:
    """Add the option that `less_channel_means` reads."""
    parser.add_argument("--subtract-channel-means", action="store_true", help="of the first cube")


def less_channel_means(cube: xr.DataArray, args: argparse.Namespace) -> xr.DataArray:
    """Take each channel's mean from a cube, if that was asked for."""
    return subtract_mean(cube, per_channel=True) if args.subtract_channel_means else cube


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    """Add the option without which no file is replaced."""
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")


def binning(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords that `add_bins` stands for."""
    bins = {"k_perp": args.bins, "k_par": args.bins} if args.cylindrical else args.bins
    return {"bins": bins, "average_over": args.average_over}


def split_name(text: str) -> tuple[str, str | None]:
    """Split ``FILE:NAME``, unless a file has that whole name."""
    path, colon, name = text.rpartition(":")
    return (
        (path, name)
        if colon and not os.path.exists(text) and os.path.exists(path)
        else (text, None)
    )


def with_metadata(cube: Cubes, args: argparse.Namespace) -> Cubes:
    """Assign what `add_metadata` was told."""
    given = {
        key: getattr(args, key) for key in ("line", "rest_frequency", "cosmology", "beam", "units")
    }
    if args.units:
        _warn_if_relabelled(cube, args.units)
    return _cut(assign(cube, **given) if any(given.values()) else cube, args)


def open_main(text: str, args: argparse.Namespace) -> xr.DataArray:
    """Open the cube that the metadata options describe."""
    return with_metadata(
        open_cube(*split_name(text), chunks="auto", cards=args.cards, frequencies=args.frequencies),
        args,
    )


def open_other(text: str, args: argparse.Namespace) -> xr.DataArray:
    """Open a further cube. It takes the options' cosmology, and their line if it has none."""
    cube = assign(open_cube(*split_name(text), chunks="auto"), cosmology=args.cosmology)
    if not rest_frequency_of(cube):
        cube = assign(cube, line=args.line, rest_frequency=args.rest_frequency)
    return _cut(cube, args)


def check_outputs(paths: Iterable[str | None], args: argparse.Namespace) -> None:
    """Refuse, before any work, outputs that exist or cannot be written."""
    targets = []
    for path in filter(None, paths):
        if os.path.lexists(path) and not args.overwrite:
            raise FileExistsError(f"'{path}' exists already. Use --overwrite to replace it.")
        targets.append(writable(path, overwrite=True, folder=path.rstrip("/").endswith(".zarr")))
    if len(set(targets)) < len(targets):
        raise ValueError("Two outputs have the same path. Give each its own.")


def bins_in(text: str) -> int | list[float]:
    """Read a number of bins, or their edges."""
    try:
        return [float(edge) for edge in text.split(",")] if "," in text else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a number of bins, or edges like 0.05,0.1,0.3, not {text!r}"
        ) from None


def _warn_if_relabelled(cube: Cubes, units: str) -> None:
    cubes = cube.data_vars.values() if isinstance(cube, xr.Dataset) else [cube]
    if stated := {unit_text(units_of(each)) for each in cubes} - {"1", unit_text(units)}:
        warn(
            f"--units relabels the values from {min(stated)} to {units}, and does not convert "
            "them. xlim convert --to-units does."
        )


def _cut(cube: Cubes, args: argparse.Namespace) -> Cubes:
    return cut(cube, **{axis: (low, high) for axis, low, high in args.cut}) if args.cut else cube


def _cards(text: str) -> dict[str, Any]:
    pairs = [pair.partition("=") for pair in text.split(",")]
    if not all(sign for _, sign, _ in pairs):
        raise argparse.ArgumentTypeError(f"expected pairs like CDELT3=1e6,PC1_1=, not {text!r}")
    return {key.strip().upper(): value.strip() or None for key, _, value in pairs}
