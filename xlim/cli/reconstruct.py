"""``xlim reconstruct``."""

from __future__ import annotations

import argparse
import os
from typing import Any

import xarray as xr

from xlim._limits import require_memory
from xlim.cli import arguments, outputs
from xlim.cli.inputs import (
    POWER_HELP,
    add_catalog,
    open_noise,
    open_power,
    open_tracer,
    require_catalog,
    stored_noise,
)
from xlim.cube.axes import find_axes
from xlim.cube.shot_noise import is_gridded_catalog
from xlim.cube.tracers import stack_tracers
from xlim.io.opening import open_cube, open_dataset
from xlim.plotting.plot import plot
from xlim.reconstruct.filters import aligned_tracers, fitted_filter, lcb
from xlim.reconstruct.fitted.smooth_covariance import fit_covariance
from xlim.reconstruct.fitted.sources import fit_sources
from xlim.reconstruct.linear.design import Assumptions
from xlim.reconstruct.linear.filtering import apply_filter, modes_without_offsets
from xlim.reconstruct.posterior import posterior
from xlim.spectra.layout import SpectrumLayout

SUMMARY = "recover a line's map from its cube and other tracers"
EXAMPLE = (
    "xlim reconstruct cube.fits galaxies.csv --line 'CO(1-0)' --signal-power model.csv -o map.nc\n"
    "  xlim reconstruct comap.h5 galaxies.csv --method posterior --samples 20 -o map.nc"
)
_TARGET = "target"
# The options that only some methods take.
_BINNED = {"guard", "bins", "cylindrical"}
_OPTIONS = {
    "lcb": {"noise_power", "k_range", "filter", "transfer", *_BINNED},
    "posterior": {"noise", "samples", "seed", "foregrounds", "sky", *_BINNED},
    "smooth": {"noise", "transfer"},
    "sources": {"noise", "transfer"},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cube", help=arguments.CUBE_HELP)
    parser.add_argument(
        "tracers", nargs="*", help="other cubes and catalogues; with none the filter is Wiener's"
    )
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE", help="the map: .nc, .zarr or .fits"
    )
    parser.add_argument(
        "--plot", metavar="FILE", help="the figure (default: the output's name, with .png)"
    )
    parser.add_argument(
        "--method",
        choices=list(_OPTIONS),
        default="lcb",
        help="posterior allows for masks and uneven noise, smooth fits a smooth covariance, and "
        "sources each galaxy's flux too (default: lcb)",
    )
    parser.add_argument("--signal-power", metavar="POWER", help=f"{POWER_HELP}; or 'cross'")
    parser.add_argument(
        "--guard", action="store_true", help="shrink correlations that could be chance"
    )
    parser.add_argument(
        "--transfer", metavar="FILE", help="from xlim clean, to apply to --signal-power"
    )
    arguments.add_bins(parser)
    arguments.add_channel_means(parser)
    add_catalog(parser)
    arguments.add_overwrite(parser)
    linear = parser.add_argument_group("lcb")
    linear.add_argument(
        "--noise-power", metavar="POWER", help="that of everything but the line, given likewise"
    )
    arguments.add_k_range(linear, "keep only these modes")
    linear.add_argument(
        "--filter", metavar="FILE", help="the filter (default: the output's name, with _filter.nc)"
    )
    masked = parser.add_argument_group("posterior")
    masked.add_argument(
        "--noise",
        action="append",
        help="a voxel's standard deviation, as '11 uK', a cube or 'own'; once for each cube, in "
        "order (default: each file's own). Smooth and sources use noise only if it is given",
    )
    masked.add_argument(
        "--samples", type=int, metavar="N", help="constrained realisations, for error bars"
    )
    masked.add_argument(
        "--foregrounds", metavar="FILE", help="the modes from xlim clean, to restore"
    )
    arguments.add_sky(masked)
    masked.add_argument("--seed", type=int, help="for the samples")
    arguments.add_metadata(parser)


def run(args: argparse.Namespace) -> None:
    _check_method(args)
    require_catalog(args.tracers, args)
    stem, is_lcb = os.path.splitext(args.output.rstrip("/"))[0], args.method == "lcb"
    figure_path, filter_path = (
        args.plot or f"{stem}.png",
        (args.filter or f"{stem}_filter.nc") if is_lcb else None,
    )
    outputs.ending(figure_path, outputs.FIGURE_ENDINGS)
    outputs.ending(filter_path, (".nc",))
    arguments.check_outputs([args.output, figure_path, filter_path], args)
    cubes, sources = _tracers(args)
    tracers, target = stack_tracers(cubes), next(iter(cubes))
    third: xr.DataArray | None
    if filter_path:
        filter = _filter(tracers, target, args)
        outputs.save(apply_filter(tracers, filter), args.output)
        outputs.save(filter, filter_path)
        error = filter["expected_correlation_error"].variable
        third = filter["expected_correlation"].assign_coords(error=error)
    elif args.method != "posterior":
        third = None
        _fitted(tracers, target, _noise(cubes, sources, args) if args.noise else None, args)
    else:
        third = _posterior(tracers, target, _noise(cubes, sources, args), args)
    _figure(
        [tracers[target], open_cube(args.output, chunks="auto").rename("reconstruction"), third],
        figure_path,
    )


def _check_method(args: argparse.Namespace) -> None:
    for name in sorted(set().union(*_OPTIONS.values()) - _OPTIONS[args.method]):
        if getattr(args, name) is not None and getattr(args, name) is not False:
            raise ValueError(
                f"--{name.replace('_', '-')} is not an option of --method {args.method}."
            )
    if args.method == "lcb" and args.signal_power is None and args.noise_power is None:
        raise ValueError(
            "Give --signal-power (the line's own) or --noise-power (everything else's), or use "
            "--method posterior."
        )
    if outputs.is_fits(args.output) and args.samples:
        raise ValueError("FITS holds only the map. For samples and errors, write .nc or .zarr.")


def _tracers(args: argparse.Namespace) -> tuple[dict[str, xr.DataArray], dict[str, str]]:
    """Return the cubes, the target first, and the argument that each came from."""
    cube = arguments.less_channel_means(arguments.open_main(args.cube, args), args)
    cubes, sources = {}, {}
    for number, text in enumerate([args.cube, *args.tracers]):
        path, variable = arguments.split_name(text)
        name = variable or os.path.basename(path.rstrip("/")).partition(".")[0] or _TARGET
        while name in cubes or name in cube.coords:
            name += f"_{number}"
        cubes[name], sources[name] = open_tracer(text, cube, args) if number else cube, path
    return cubes, sources


def _filter(tracers: xr.Dataset, target: str, args: argparse.Namespace) -> xr.Dataset:
    assumptions = Assumptions(
        open_power(args.signal_power, tracers[target]),
        open_power(args.noise_power, tracers[target]),
        args.k_range,
        args.guard,
        warns=True,
        transfer=open_dataset(args.transfer) if args.transfer else None,
    )
    aligned = aligned_tracers(tracers, target, list(tracers))
    layout = SpectrumLayout(aligned, **arguments.binning(args))
    filter = fitted_filter(layout, modes_without_offsets(aligned), assumptions).compute()
    for name in filter["tracer"].values[1:]:
        sigmas = float(filter["significance"].sel(tracer=name).min())
        print(f"{name}: cross spectrum at {sigmas:.1f} sigma, by its chi-squared against zero")
    return filter


def _noise(
    cubes: dict[str, xr.DataArray], sources: dict[str, str], args: argparse.Namespace
) -> dict[str, Any]:
    maps = [name for name, cube in cubes.items() if not is_gridded_catalog(cube)]
    if args.noise and len(args.noise) > len(maps):
        raise ValueError(f"--noise is given {len(args.noise)} times, for the cubes {maps}.")
    noise: dict[str, Any] = {
        name: stored_noise(cubes[name], sources[name], args)
        if text == "own"
        else open_noise(text, args)
        for name, text in zip(maps, args.noise or [], strict=False)
    }
    return noise | {n: stored_noise(cubes[n], sources[n], args) for n in maps[len(noise) :]}


def _posterior(
    tracers: xr.Dataset, target: str, noise: dict[str, Any], args: argparse.Namespace
) -> xr.DataArray | None:
    """Solve and save, and return the error map if there is one."""
    if set(tracers.dims) == set(find_axes(tracers[target]).dims) and args.memory_budget is None:
        # One field is solved whole in any case, and in memory it can use every core.
        tracers, noise = (
            _loaded(tracers),
            {k: _loaded(v) if isinstance(v, xr.DataArray) else v for k, v in noise.items()},
        )
    options = {
        "signal_power": open_power(args.signal_power, tracers[target]),
        "samples": args.samples or 0,
        "seed": args.seed,
        "guard": args.guard,
        "sky": args.sky or "flat",
        "foregrounds": {target: open_dataset(args.foregrounds)} if args.foregrounds else None,
    }
    result = posterior(
        tracers, target, tracers=list(tracers), noise=noise, **options, **arguments.binning(args)
    )
    outputs.save(result["reconstruction"] if outputs.is_fits(args.output) else result, args.output)
    return open_cube(args.output, "error", chunks="auto") if args.samples else None


def _fitted(
    tracers: xr.Dataset, target: str, noise: dict[str, Any] | None, args: argparse.Namespace
) -> None:
    """Reconstruct with a smooth covariance, or with each galaxy's flux too, and save."""
    if args.signal_power is None and noise is None:
        raise ValueError("Give --signal-power (the line's own), or --noise if all else is signal.")
    options = {
        "tracers": list(tracers),
        "signal_power": open_power(args.signal_power, tracers[target]),
        "transfer": open_dataset(args.transfer) if args.transfer else None,
        "average_over": args.average_over,
        "noise": noise,
    }
    if args.method == "sources":
        result = fit = fit_sources(tracers, target, **options)
    else:
        fit = fit_covariance(tracers, target, **options).compute()
        given: dict[str, Any] = {"covariance": fit, "signal_power": fit["signal_power"]}
        result = (
            posterior(tracers, target, noise=noise, **given)
            if noise
            else lcb(tracers, target, **given).to_dataset(name="reconstruction")
        )
    lowest = fit["significance"].values.reshape(-1, fit["significance"].shape[-1]).min(axis=0)
    for name, sigmas in zip(list(tracers)[1:], lowest[1 - len(tracers) :], strict=False):
        print(f"{name}: cross spectrum at {sigmas:.1f} sigma, by its chi-squared against zero")
    print(f"line width: {float(fit['line_width'].mean()):.2g} Mpc (FWHM)")
    if args.method == "sources":
        scatter, sigmas = (
            float(fit["flux_scatter"].mean()),
            float(fit["scatter_significance"].min()),
        )
        print(f"scatter of the galaxies' fluxes: {scatter:.2f} dex, at {sigmas:.1f} sigma")
    outputs.save(result["reconstruction"] if outputs.is_fits(args.output) else result, args.output)


def _loaded(obj: Any) -> Any:
    require_memory(obj.nbytes, "This posterior", "Use --method lcb, which works out of core.")
    return obj.compute()


def _figure(panels: list[xr.DataArray | None], path: str) -> None:
    shown = [panel for panel in panels if panel is not None]
    figure, axes = outputs.new_figure(1, len(shown), (4.8 * len(shown), 4))
    for panel, ax in zip(shown, axes, strict=True):
        drawn = (
            ("k", "k_perp", "k_par")
            if panel.name == "expected_correlation"
            else find_axes(panel).dims
        )
        plot(panel.isel({dim: 0 for dim in panel.dims if dim not in drawn}), ax=ax)
    outputs.save_figure(figure, path)
