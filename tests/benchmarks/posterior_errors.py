"""The posterior's true rms miss over its rms error, by every route and in every regime."""

import contextlib
import functools
import io
import re
import tempfile
import warnings

import numpy as np
import xarray as xr

import xlim
from tests.inference.surveys import FWHM
from tests.reconstruct import surveys
from tests.reconstruct.surveys import Survey, miss_over_error
from tests.spectra.regimes import REGIMES
from tests.support import CYLINDRICAL, box
from xlim.cli.main import main

LEVELS = {"bright": 0.5, "medium": 2, "faint": 12}  # of the noise, in a signal of rms 1.3
ADVICE = r"error is uncertain|foregrounds="
SOLVING = {"samples": 4, "seed": 1, "tolerance": 1e-3}


def run(count=20):
    print("| Route |", " | ".join(LEVELS), "|")
    for name in ROUTES:
        cells = (
            summary([of_route(name, level, seed) for seed in range(count)])
            for level in LEVELS.values()
        )
        print("|", " | ".join([name, *cells]), "|", flush=True)
    print("\n| Regime | Miss over error |")
    for name, regime in REGIMES.items():
        # One field's miss scatters less in a larger cube, but a large curved one is slow to solve.
        made = regime((64, 32, 32)) if regime.sky_kind == "flat" else regime()
        found = [of_regime(made, seed) for seed in range(count)]
        print(f"| {name} | {summary(found)} |", flush=True)


def summary(found):
    """Give the median and the range of the ratios, and the range of those with no advice."""
    ratios, silent = [each for each, _ in found], [each for each, told in found if not told]
    text = f"{np.median(ratios):.2f} ({min(ratios):.2f}-{max(ratios):.2f})"
    if len(silent) < len(ratios):
        text += f", {len(ratios) - len(silent)} warned"
        text += f", others {min(silent):.2f}-{max(silent):.2f}" if silent else ""
    return text


def of_route(name, level, seed, shape=(48, 32, 32)):
    """Return one field's miss over its error, and any warning that names what to use instead."""
    is_cross = "cross" in name  # which finds only the signal that the galaxies share
    survey = Survey(level, shape, own=0 if is_cross else surveys.OWN)
    tracers, signal = survey.draw(seed)
    tracers = tracers if is_cross else tracers[["line", "red"]]
    return _advised(functools.partial(ROUTES[name], survey, tracers), signal)


def of_regime(regime, seed=0):
    """Do as `of_route`, for the coadded splits of a regime and a model of their signal."""
    splits, tracer, line = regime.observed(seed)
    coadded = splits.lim.coadd("split", noise=regime.weights**-0.5)
    tracers = xlim.stack_tracers({"line": coadded.intensity, "tracer": tracer})
    noise = {"line": coadded.noise}
    options = {"sky": regime.sky_kind, "average_over": regime.options.get("average_over")}
    if regime.model is None:
        options |= {"signal_power": line.lim.power_spectrum(), "periodic": True}
    else:
        noise["tracer"] = regime.tracer_sigma
        width = FWHM * regime.periodic
        options["signal_power"] = lambda k_perp, k_par: (
            regime.model(np.hypot(k_perp, k_par).clip(1e-4))
            * np.exp(-((k_perp * width) ** 2) / (8 * np.log(2)))
        )
    call = functools.partial(tracers.lim.posterior, "line", noise=noise, **options, **SOLVING)
    return _advised(call, line - line.mean(line.dims[-3:]))


def _advised(call, signal):
    ratio, messages = miss_over_error(call, signal)
    return ratio, next((each for each in messages if re.search(ADVICE, each)), "")


def _noise(survey, tracers):
    return {name: survey.noise[name] for name in tracers}


def _signal(form, survey, tracers):
    if form == "spherical":
        grid = box(np.zeros(survey.shape), surveys.SPACING, units="uK")
        bins = np.geomspace(0.02, 1.4, 30)
        table = grid.lim.expected_spectrum(survey.signal_power, periodic=True, bins=bins).power
        return table.dropna("k").drop_attrs(deep=False).assign_attrs(units=table.units)
    if form == "splits":
        generator = np.random.default_rng(int(1e6 * abs(tracers.red[0, 0, 0])))
        difference = survey.sigma * generator.standard_normal(survey.shape)
        halves = [tracers.line.copy(data=tracers.line + each * difference) for each in (1, -1)]
        weights = tracers.line.copy(data=survey.sigma**-2).drop_attrs(deep=False)
        return xr.concat(halves, "half").lim.split_spectrum("half", weights=weights)
    return survey.signal_power if form == "model" else form


def estimated(survey, tracers, signal=None, **options):
    options = {
        "noise": _noise(survey, tracers),
        "signal_power": _signal(signal, survey, tracers),
    } | options
    return tracers.lim.posterior("line", **options, **SOLVING)


def fitted(survey, tracers, signal=None, weighted=True, afterwards=False, **options):
    power, noise = _signal(signal, survey, tracers), _noise(survey, tracers) if weighted else None
    fit = tracers.lim.fit_covariance(
        "line", signal_power=None if afterwards else power, noise=noise
    )
    power = power if afterwards else fit.signal_power
    return estimated(survey, tracers, covariance=fit, signal_power=power, **options)


def modelled(survey, tracers):
    covariance = xlim.model_covariance(
        tracers,
        bias={name: surveys.BIAS[name] for name in tracers},
        matter_power=surveys.matter,
        noise_power={"line": lambda k_perp, k_par: survey.own * surveys.beam(k_perp) ** 2},
        beam={"line": f"{surveys.FWHM} Mpc"},
        bins=CYLINDRICAL,
    )
    return estimated(survey, tracers, covariance=covariance)


def cleaned(survey, tracers, signal):
    modes = tracers.line.lim.foreground_modes(3, method="polynomial")
    tracers = tracers.assign(line=tracers.line.lim.remove_foregrounds(modes))
    return estimated(survey, tracers, signal, foregrounds={"line": modes})


def command(survey, tracers):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, cube in {**tracers, "sigma": survey.noise["line"]}.items():
            cube.rename(name).lim.to_netcdf(f"{name}.nc")
        model = _signal("spherical", survey, tracers)
        model.to_dataframe("power")[["power"]].to_csv("model.csv")
        words = (
            "reconstruct line.nc red.nc --method posterior --signal-power model.csv -o map.nc "
            f"--noise sigma.nc --noise {survey.noise['red']} --samples 4 --seed 1"
        )
        with contextlib.redirect_stdout(said := io.StringIO()), contextlib.redirect_stderr(said):
            assert not main(words.split()), said.getvalue()
        for line in said.getvalue().splitlines():
            warnings.warn(line, xlim.XlimWarning, stacklevel=1)
        return xr.load_dataset("map.nc")


ROUTES = {
    "estimated, model": functools.partial(estimated, signal="model"),
    "estimated, model, guard": functools.partial(estimated, signal="model", guard=True),
    "estimated, model, cylindrical": functools.partial(estimated, signal="model", bins=CYLINDRICAL),
    "estimated, split spectrum": functools.partial(estimated, signal="splits"),
    "estimated, cross": functools.partial(estimated, signal="cross"),
    "estimated, no signal_power": estimated,
    "fitted, model": functools.partial(fitted, signal="model"),
    "fitted, spherical model": functools.partial(fitted, signal="spherical"),
    "fitted, model, no noise": functools.partial(fitted, signal="model", weighted=False),
    "fitted, model given afterwards": functools.partial(fitted, signal="model", afterwards=True),
    "fitted, model, padded": functools.partial(
        fitted, signal="model", periodic=False, padding="40 Mpc"
    ),
    "fitted, split spectrum": functools.partial(fitted, signal="splits"),
    "fitted, cross": functools.partial(fitted, signal="cross"),
    "fitted, no signal_power": fitted,
    "fitted, no signal_power or noise": functools.partial(fitted, weighted=False),
    "model_covariance": modelled,
    "foregrounds, model": functools.partial(cleaned, signal="model"),
    "foregrounds, no signal_power": functools.partial(cleaned, signal=None),
    "xlim reconstruct, model": command,
}
