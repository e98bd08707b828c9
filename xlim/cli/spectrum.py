"""``xlim spectrum``."""

from __future__ import annotations

import argparse

from xlim.cli import arguments, outputs
from xlim.cli.inputs import add_columns, open_tracer
from xlim.plotting.plot import plot
from xlim.spectra.bins import bin_dims
from xlim.spectra.power import cross_spectrum, power_spectrum, split_spectrum

SUMMARY = "measure a power spectrum, and print it as a table"
EXAMPLE = "xlim spectrum cube.fits --line 'CO(1-0)' --bins 8 -o power.csv --plot power.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cube", help=arguments.CUBE_HELP)
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument(
        "--cross", metavar="TRACER", help="cross it with another cube, or a catalogue"
    )
    kind.add_argument(
        "--splits", nargs="+", metavar="DIM", help="cross the splits along these dimensions"
    )
    parser.add_argument(
        "--noise", metavar="CUBE", help="weight by the inverse square of this noise map"
    )
    arguments.add_bins(parser)
    add_columns(parser)
    parser.add_argument("-o", "--output", metavar="FILE", help="also write it, to .nc or .csv")
    parser.add_argument("--plot", metavar="FILE", help="also draw it, to .png, .pdf or .svg")
    arguments.add_overwrite(parser)
    arguments.add_metadata(parser)


def run(args: argparse.Namespace) -> None:
    as_csv = outputs.ending(args.output, (".nc", ".csv")) == ".csv"
    outputs.ending(args.plot, outputs.FIGURE_ENDINGS)
    arguments.check_outputs([args.output, args.plot], args)
    cube, options = arguments.open_main(args.cube, args), arguments.binning(args)
    if args.noise:
        noise = arguments.open_other(args.noise, args)
        options["weights"] = noise.where(noise > 0) ** -2
    if args.cross:
        weights = (options.pop("weights"), None) if args.noise else None
        spectrum = cross_spectrum(
            cube, open_tracer(args.cross, cube, args), weights=weights, **options
        )
    else:
        spectrum = (
            split_spectrum(cube, args.splits, **options)
            if args.splits
            else power_spectrum(cube, **options)
        )
    spectrum = spectrum.compute()
    print(outputs.as_table(spectrum).to_string(index=False, float_format="{:.6g}".format))
    if args.output:
        (outputs.save_csv if as_csv else outputs.save)(spectrum, args.output)
    if args.plot:
        figure, (ax,) = outputs.new_figure(1, 1, (6, 4.5))
        extra = [dim for dim in spectrum.dims if dim not in bin_dims(spectrum)]
        plot(spectrum.isel(dict.fromkeys(extra, 0)) if args.cylindrical else spectrum, ax=ax)
        outputs.save_figure(figure, args.plot)
