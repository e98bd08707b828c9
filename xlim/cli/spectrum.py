"""``xlim spectrum``."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
import xarray as xr

from xlim._types import PowerLike
from xlim.cli import arguments, inputs, outputs
from xlim.cube.bins import bin_dims
from xlim.inference.amplitude import chi_squared, fit_amplitude
from xlim.inference.estimator import estimator
from xlim.inference.simulated_fit import SETS
from xlim.inference.simulations import ALONG, STAGE, as_simulations
from xlim.io.opening import open_dataset
from xlim.observe.coadding import coadd, difference
from xlim.plotting.plot import plot
from xlim.spectra import errors
from xlim.spectra.per_bin import per_bin

SUMMARY = "measure a power spectrum, and fit a model or run a null test"
EXAMPLE = (
    "xlim spectrum cube.fits --line 'CO(1-0)' --bins 8 -o power.csv --plot power.png\n"
    "  xlim spectrum comap.h5 --noise own --cross galaxies.csv --model cross_power.csv\n"
    "  xlim spectrum comap.h5:intensity_elev --null elev --splits feed\n"
    "  xlim spectrum comap.h5 --noise own --cross galaxies.csv --simulations halos.nc"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cube", help=arguments.CUBE_HELP)
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument(
        "--cross", metavar="TRACER", help="cross it with another cube, or a catalogue"
    )
    kind.add_argument(
        "--splits", nargs="+", metavar="DIM", help="cross the splits along these dimensions"
    )
    inputs.add_weights(parser)
    parser.add_argument("--coadd", nargs="+", metavar="DIM", help="first average these splits")
    arguments.add_bins(parser)
    arguments.add_sky(parser)
    parser.add_argument("--multipoles", nargs="+", type=int, metavar="L", help="such as 0 2 4")
    arguments.add_channel_means(parser)
    inputs.add_catalog(parser)
    parser.add_argument("-o", "--output", metavar="FILE", help="also write it, to .nc or .csv")
    parser.add_argument("--plot", metavar="FILE", help="also draw it, to .png, .pdf or .svg")
    arguments.add_overwrite(parser)
    group = parser.add_argument_group("inference")
    group.add_argument(
        "--errors",
        choices=errors.kinds(),
        help="default: window with any other option of this group, and otherwise modes",
    )
    group.add_argument("--patches", type=int, metavar="N", help="for the jackknife")
    group.add_argument("--model", metavar="POWER", help=f"fit its amplitude: {inputs.POWER_HELP}")
    group.add_argument(
        "--simulations",
        nargs="+",
        metavar="FILE",
        help="sets from estimator.simulate: fit each, with the bins and errors of the first",
    )
    group.add_argument(
        "--cancel-sample-variance",
        action="store_true",
        help="with --cross and --simulations, fit against the tracer that is there",
    )
    group.add_argument("--null", metavar="DIM", help="test the difference of two splits")
    group.add_argument("--band-powers", action="store_true", help="undo the mask and the beam")
    group.add_argument(
        "--transfer", metavar="FILE", help="from xlim clean, to allow for lost signal"
    )
    group.add_argument(
        "--pixel-window",
        action="store_true",
        help="allow for the average over each voxel, as a real map needs",
    )
    arguments.add_k_range(group, "fit or test only these bins")
    arguments.add_metadata(parser)


def run(args: argparse.Namespace) -> None:
    as_csv = outputs.ending(args.output, (".nc", ".csv")) == ".csv"
    outputs.ending(args.plot, outputs.FIGURE_ENDINGS)
    arguments.check_outputs([args.output, args.plot], args)
    _check_options(args)
    sets = {
        path: as_simulations(open_dataset(path).load(), f"'{path}'")
        for path in args.simulations or ()
    }
    cube, noise = _cube_and_noise(args)
    survey, model = _survey(cube, noise, args), inputs.open_power(args.model, cube)
    if args.cross or args.splits:
        noise = None
    elif noise is None and args.model and not sets:
        print("With no --noise, the fit counts the map's noise as signal.")
    is_inferred = args.model or args.null or args.band_powers
    kind: Any = args.errors or next(iter(sets.values()), "window" if is_inferred else "modes")
    if sets and args.bins is None and not args.cylindrical:
        survey["bins"] = next(iter(sets.values()))
    if (
        sets
        and args.multipoles is None
        and "multipole" in (first := next(iter(sets.values()))).dims
    ):
        args.multipoles = first["multipole"].values.tolist()
    survey["transfer"] = open_dataset(args.transfer) if args.transfer else None
    measuring = estimator(
        cube, **survey, multipoles=args.multipoles, pixel_window=args.pixel_window
    )
    template, floor = model, None
    if args.band_powers:
        spectrum = measuring.band_powers(noise=noise, errors=kind, patches=args.patches).compute()
    else:
        spectrum = measuring.measure(errors=kind, patches=args.patches).compute()
        if model is not None:
            template = measuring.expected(model).compute()
        if noise is not None and (args.model or args.null):
            floor = measuring.expected(0, noise=noise).compute()
    print(outputs.as_table(spectrum).to_string(index=False, float_format="{:.6g}".format))
    test = {"k_range": args.k_range, "noise_power": floor}
    if args.null:
        _print("null test", chi_squared(spectrum, **test))
    bias = None if floor is None else floor["power"]
    if sets and not (args.null or args.band_powers):
        first, cancels = next(iter(sets.values())), args.cancel_sample_variance
        fit = measuring.fit(
            model,
            noise=None if floor is None else noise,
            k_range=args.k_range,
            simulations=sets if len(sets) > 1 else first,
            cancel_sample_variance=cancels,
        ).compute()
        signal, mean = (first[name].mean(ALONG, keep_attrs=True) for name in ("signal", "noise"))
        spectrum = _with_fit(
            spectrum,
            fit,
            signal if template is None else template,
            mean if bias is None else bias,
        )
    elif template is not None:
        spectrum = _with_fit(spectrum, fit_amplitude(spectrum, template, **test), template, bias)
    if args.output:
        (outputs.save_csv if as_csv else outputs.save)(spectrum, args.output)
    if args.plot:
        _draw(spectrum, args)


def _check_options(args: argparse.Namespace) -> None:
    has_model, is_simulated = args.model or args.band_powers, args.simulations
    problems = {
        "--k-range is for --model, --simulations or --null. To measure fewer modes, use --bins.": (
            args.k_range and not (args.model or args.null or is_simulated)
        ),
        "Band powers have no multipoles. Leave out one of the two options.": (
            args.multipoles and args.band_powers
        ),
        "--transfer is for --model or --band-powers. A raw spectrum is as observed.": (
            args.transfer and not (has_model or args.null)
        ),
        "--pixel-window is for --model or --band-powers.": args.pixel_window and not has_model,
        "Give --errors or --simulations, not both.": args.errors and is_simulated,
        "--null and --band-powers take one set of --simulations.": (
            (args.null or args.band_powers) and len(is_simulated or ()) > 1
        ),
        "--cancel-sample-variance is for a fit with --cross and --simulations.": (
            args.cancel_sample_variance
            and (args.null or args.band_powers or not (args.cross and is_simulated))
        ),
    }
    for message, applies in problems.items():
        if applies:
            raise ValueError(message)
    inputs.require_catalog([args.cross], args)


def _with_fit(
    spectrum: xr.Dataset, fit: xr.Dataset, template: PowerLike, floor: xr.DataArray | None
) -> xr.Dataset:
    """Print a fit, and add it to the spectrum with its model, for the first of any sets."""
    _print("fit", fit)
    power, amplitude = spectrum["power"], fit["amplitude"].isel({SETS: 0}, missing_dims="ignore")
    best = amplitude.variable * per_bin(template, spectrum, power.attrs["units"], "--model")
    best = (best if floor is None else best + floor.variable).transpose(*power.dims)
    best.attrs = power.attrs | {"long_name": "fitted model"}
    return spectrum.assign({"model": best} | {f"fit_{name}": each for name, each in fit.items()})


def _cube_and_noise(args: argparse.Namespace) -> tuple[xr.DataArray, xr.DataArray | None]:
    cube = arguments.open_main(args.cube, args)
    if not (args.noise or args.null or args.coadd):
        return arguments.less_channel_means(cube, args), None
    noise = inputs.noise_of(cube, args)
    steps: list[tuple[Any, Any]] = [(difference, args.null), (coadd, args.coadd)]
    for combine, dim in steps:
        if dim:
            both = combine(cube, dim, noise=noise)
            cube, noise = both["intensity"], both["noise"]
    return arguments.less_channel_means(cube, args), noise


def _survey(
    cube: xr.DataArray, noise: xr.DataArray | None, args: argparse.Namespace
) -> dict[str, Any]:
    """Return the keywords that a measurement shares with what is expected of it."""
    weights = inputs.weights_of(noise, args)
    return arguments.binning(args) | {
        "other": inputs.open_tracer(args.cross, cube, args) if args.cross else None,
        "splits": args.splits,
        "sky": args.sky or "flat",
        "weights": (weights, None) if args.cross and weights is not None else weights,
    }


def _print(title: str, result: xr.Dataset) -> None:
    for index in np.ndindex(result["dof"].shape):
        one = result.isel(dict(zip(result["dof"].dims, index, strict=True)))
        name = ", ".join(
            [
                title,
                *(
                    f"{dim} {result[dim].values[i]}"
                    for dim, i in zip(result["dof"].dims, index, strict=True)
                ),
            ]
        )
        one = one.assign(upper_limit=one["upper_limits"]) if "upper_limits" in one else one
        text = "chi-squared {chi_squared:.1f} for {dof:.0f} degrees of freedom, p = {p_value:.3g}"
        if "amplitude" in one:
            text = (
                "amplitude {amplitude:.4g} +- {error:.2g}"
                + " (68%: {lower:.4g} to {upper:.4g})" * (result.attrs["errors"] == STAGE)
                + ", {significance:.1f} sigma from no signal, under {upper_limit:.4g} at 95%; "
                + text
            )
        print(f"{name}:", text.format(**{str(key): float(value) for key, value in one.items()}))
    if "upper_limits" in result:
        print("largest limit:", *(f"{each:.4g}" for each in result["upper_limit"].values.flat))


def _draw(spectrum: xr.Dataset, args: argparse.Namespace) -> None:
    figure, (ax,) = outputs.new_figure(1, 1, (6, 4.5))
    if args.cylindrical:
        extra = [dim for dim in spectrum["power"].dims if dim not in bin_dims(spectrum)]
        plot(spectrum.isel(dict.fromkeys(extra, 0)), ax=ax)
    else:
        style: dict[str, Any] = (
            {"label": "measured"} if "model" in spectrum and not args.band_powers else {}
        )
        plot(spectrum, model=spectrum.get("model"), ax=ax, **style)
        if "model" in spectrum and spectrum["fit_amplitude"].size == 1:
            amplitude, error = (spectrum[f"fit_{name}"].item() for name in ("amplitude", "error"))
            ax.set_title(f"amplitude {amplitude:.3g} \N{PLUS-MINUS SIGN} {error:.2g}")
    outputs.save_figure(figure, args.plot)
