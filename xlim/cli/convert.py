"""``xlim convert``."""

from __future__ import annotations

import argparse
from typing import Any

from xlim.cli import arguments, outputs
from xlim.cube.units import to_units
from xlim.io.opening import open_dataset

SUMMARY = "write a file as NetCDF, FITS or Zarr"
EXAMPLE = "xlim convert cube.fits cube.nc --line 'CO(1-0)' --to-units uK"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help=arguments.CUBE_HELP)
    parser.add_argument("output", help="ends in .nc, .zarr or .fits; FITS takes only the main cube")
    parser.add_argument(
        "--to-units", metavar="UNITS", help="convert the values, as from Jy/beam to K"
    )
    arguments.add_overwrite(parser)
    arguments.add_metadata(parser)


def run(args: argparse.Namespace) -> None:
    path, name = arguments.split_name(args.file)
    one_cube = outputs.is_fits(args.output) or name is not None
    arguments.check_outputs([args.output], args)
    result: Any = (
        arguments.open_main(args.file, args)
        if one_cube
        else arguments.with_metadata(
            open_dataset(path, chunks="auto", cards=args.cards, frequencies=args.frequencies), args
        )
    )
    outputs.save(to_units(result, args.to_units) if args.to_units else result, args.output)
