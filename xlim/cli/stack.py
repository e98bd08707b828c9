"""``xlim stack``."""

from __future__ import annotations

import argparse

import numpy as np

from xlim.cli import arguments, inputs, outputs
from xlim.observe.stacking import stack_on
from xlim.plotting.plot import plot

SUMMARY = "average a cube around a catalogue's objects"
EXAMPLE = "xlim stack cube.fits galaxies.csv --size 2000km/s 30arcmin -o stack.nc --plot stack.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cube", help=arguments.CUBE_HELP)
    parser.add_argument("catalog")
    parser.add_argument(
        "--size",
        nargs="+",
        default=["11"],
        metavar="SIDE",
        help="voxels or a quantity: one side, or along and across the sightline (default: 11)",
    )
    inputs.add_weights(parser)
    inputs.add_columns(parser)
    arguments.add_channel_means(parser)
    parser.add_argument("--seed", type=int, help="for the random positions")
    parser.add_argument("-o", "--output", metavar="FILE", help="also write it, to .nc")
    parser.add_argument("--plot", metavar="FILE", help="also draw it, to .png, .pdf or .svg")
    arguments.add_overwrite(parser)
    arguments.add_metadata(parser)


def run(args: argparse.Namespace) -> None:
    outputs.ending(args.output, (".nc",))
    outputs.ending(args.plot, outputs.FIGURE_ENDINGS)
    arguments.check_outputs([args.output, args.plot], args)
    cube = arguments.open_main(args.cube, args)
    result = stack_on(
        arguments.less_channel_means(cube, args),
        args.catalog,
        size=tuple(int(side) if side.isdigit() else side for side in args.size),
        weights=inputs.weights_of(inputs.noise_of(cube, args) if args.noise else None, args),
        seed=args.seed,
        columns=args.columns,
    ).compute()
    centre, extra = result.sel(los_offset=0), result["significance"].dims
    for value, error, sigmas in zip(
        *(np.ravel(centre[n]) for n in ("spectrum", "error", "significance")), strict=True
    ):
        print(
            f"{result.attrs['n_objects']} objects: {value:.4g} +- {error:.2g} "
            f"{centre['spectrum'].units} "
            f"in the central voxel, {sigmas:.1f} sigma above random positions"
        )
    if args.output:
        outputs.save(result, args.output)
    if args.plot:
        figure, axes = outputs.new_figure(1, 2, (10, 4))
        first = result.isel(dict.fromkeys(extra, 0))
        plot(first, ax=axes[0]), plot(first["stack"], ax=axes[1])
        outputs.save_figure(figure, args.plot)
