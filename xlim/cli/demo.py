"""``xlim demo``."""

from __future__ import annotations

import argparse
import os
from typing import Any

import numpy as np
import xarray as xr

from xlim.cli import arguments, outputs
from xlim.inference.power import correlation, power_spectrum
from xlim.mock.surveys import comap_pathfinder
from xlim.observe.transfer import smooth
from xlim.plotting.plot import plot
from xlim.reconstruct.filters import lcb, wiener

SUMMARY = "simulate a COMAP Pathfinder survey with galaxies, and reconstruct it"
EXAMPLE = "xlim demo --seed 2 -o demo.nc"
_EDGES = np.geomspace(0.04, 0.64, 7)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        default="xlim_demo.nc",
        metavar="FILE",
        help="the survey and its reconstructions (default: %(default)s); the figure goes beside it",
    )
    parser.add_argument(
        "--seed", type=int, default=1, help="for the simulation (default: %(default)s)"
    )
    arguments.add_overwrite(parser)


def run(args: argparse.Namespace) -> None:
    outputs.ending(args.output, (".nc",))
    figure_path = os.path.splitext(args.output)[0] + ".png"
    arguments.check_outputs([args.output, figure_path], args)
    print("Simulating three COMAP Pathfinder fields: CO(1-0) at z = 3, and galaxies.", flush=True)
    survey = comap_pathfinder(seed=args.seed)
    options: dict[str, Any] = {
        "signal_power": power_spectrum(survey["signal"], average_over="field"),
        "average_over": "field",
    }
    maps = {
        "Wiener": wiener(survey["observed"], **options),
        "LCB": lcb(survey, "observed", **options),
    }
    r = {
        name: correlation(each, survey["signal"], bins=_EDGES, average_over="field")
        for name, each in maps.items()
    }
    print("\nCorrelation r(k) with the true signal\nk (1/Mpc)  Wiener    LCB")
    for k, alone, together in zip(
        r["LCB"]["k"].values, r["Wiener"].values, r["LCB"].values, strict=True
    ):
        print(f"{k:9.3f}  {alone:6.2f} {together:6.2f}")
    print()
    result = survey.assign(wiener=maps["Wiener"], lcb=maps["LCB"])
    outputs.save(
        result.assign_attrs(not_tracers=f"{survey.attrs['not_tracers']} wiener lcb"), args.output
    )
    outputs.save_figure(
        _figure({"Observed": survey["observed"], "True signal": survey["signal"]} | maps, r),
        figure_path,
    )


def _figure(maps: dict[str, xr.DataArray], r: dict[str, xr.DataArray]) -> Any:
    figure, (placeholder,) = outputs.new_figure(1, 1, (11, 4.6))
    placeholder.remove()
    axes = figure.subplot_mosaic(
        [["Observed", "True signal", "r"], ["Wiener", "LCB", "r"]], width_ratios=[1, 1, 0.75]
    )
    planes = {
        name: smooth(cube.isel(field=0), "15 Mpc").sel(frequency=slice(29, 31))
        for name, cube in maps.items()
    }
    limit = 4 * float(planes["True signal"].std())
    for name, cube in planes.items():
        scale = {} if name == "Observed" else {"vmin": -limit, "vmax": limit}
        plot(cube.rename("T"), at={"dec": None}, ax=axes[name], **scale).set_title(name)
    for name, values in r.items():
        plot(values, ax=axes["r"], label=name)
    axes["r"].set(ylim=(0, 1), title="Against the truth")
    figure.suptitle("One slice of a simulated COMAP field, smoothed to 15 Mpc")
    return figure
