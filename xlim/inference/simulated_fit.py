"""Fitting a spectrum against one set of simulations, or against several."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr

from xlim import diagnostics
from xlim._advice import Advice, Fix
from xlim._types import KRange, Numbers, PowerLike
from xlim.compute.labelled import on_each_field
from xlim.cube.bins import bin_dims, bins_within
from xlim.inference.comparison import NO_NOISE_BIAS, fitted_dims, labelled_like, model_in_bins
from xlim.inference.likelihood import Fit
from xlim.inference.neyman import SimulatedBins, neyman_fit
from xlim.inference.simulations import ALONG, STAGE, TracerPower, gaussian_error, suited

Simulations: TypeAlias = xr.Dataset | Sequence[xr.Dataset] | Mapping[str, xr.Dataset]

SETS = "simulation_set"


def fit_to_simulations(
    spectrum: xr.Dataset,
    simulations: Simulations,
    template: PowerLike | None,
    k_range: KRange,
    noise_power: PowerLike | None,
    tracer_power: TracerPower | None = None,
) -> xr.Dataset:
    """Fit each set. Of several, ``upper_limit`` is the largest, and ``upper_limits`` has each."""
    if not isinstance(spectrum, xr.Dataset) or "power" not in spectrum:
        raise TypeError("The measured spectrum comes first: a Dataset with 'power'.")
    fit = functools.partial(_fitted, spectrum, template, k_range, noise_power, tracer_power)
    if isinstance(simulations, xr.Dataset) or not isinstance(simulations, list | tuple | Mapping):
        return fit(suited(simulations, spectrum))
    named = simulations if isinstance(simulations, Mapping) else dict(enumerate(simulations))
    if not named:
        raise ValueError("The list of simulations is empty.")
    sets = [suited(each, spectrum) for each in named.values()]
    if template is None:
        diagnostics.check_same_signal([_amplitudes(each, sets[0]) for each in sets])
    fits = xr.concat([*map(fit, sets)], SETS).assign_coords({SETS: list(named)})
    return fits.assign(upper_limits=fits["upper_limit"], upper_limit=fits["upper_limit"].max(SETS))


def _fitted(
    spectrum: xr.Dataset,
    template: PowerLike | None,
    k_range: KRange,
    noise_power: PowerLike | None,
    tracer_power: TracerPower | None,
    simulations: xr.Dataset,
) -> xr.Dataset:
    dims, own = fitted_dims(spectrum, joint=True), simulations.variables
    used = bins_within(spectrum, k_range).transpose(*bin_dims(spectrum)).values
    power, noise = spectrum["power"].variable, own["noise"]
    bias = noise.mean(ALONG)
    if noise_power is not None:
        if spectrum.attrs.get("estimator") != "auto":
            raise ValueError(NO_NOISE_BIAS)
        bias = model_in_bins(noise_power, spectrum, "noise_power", used, is_noise=True)
    shape = (
        0 * power if template is None else model_in_bins(template, spectrum, "The template", used)
    )
    tracer, tracers = (
        (power, noise) if tracer_power is None else _at_one_density(tracer_power, simulations)
    )
    real = (
        power - bias,
        spectrum.variables.get("error", np.nan * power),
        gaussian_error(simulations),
        shape,
        tracer,
    )
    each = (
        own["signal"],
        own.get("cross_term", 0 * noise),
        noise - noise.mean(ALONG),
        tracers,
    )
    kernel = functools.partial(_of_field, used, template is not None, tracer_power is not None)
    results = on_each_field(
        kernel,
        [*((v, dims) for v in real), *((v, (ALONG, *dims)) for v in each)],
        [{}] * len(Fit._fields),
        [int if name == "dof" else float for name in Fit._fields],
    )
    result = labelled_like(dict(zip(Fit._fields, results, strict=True)), spectrum, template)
    return result.assign_attrs(errors=STAGE)


def _at_one_density(real: TracerPower, simulations: xr.Dataset) -> tuple[xr.Variable, xr.Variable]:
    """Give the real and the simulated tracers one shot noise, since that is no sample variance."""
    simulated = TracerPower(*(simulations[name].variable for name in TracerPower._fields))
    common = simulated.shot_noise.mean(ALONG) + 0 * real.shot_noise  # NaN unless both record one
    first, second = (v.tracer_power + (common - v.shot_noise).fillna(0) for v in (real, simulated))
    return first.clip(0), second.clip(0)


def _of_field(
    used: Numbers, has_template: bool, cancels: bool, *arrays: Numbers
) -> tuple[float, ...]:
    used = used & np.isfinite(arrays[0])
    if not used.any():
        raise ValueError(Advice("The spectrum is NaN in every bin of ", Fix.SET_K_RANGE, "."))
    power, error, gaussian, template, tracer, *parts, tracers = (v[..., used] for v in arrays)
    if not np.isfinite(template).all():
        raise ValueError(
            Advice(
                "The template is not finite in every bin. Extend it, or narrow ",
                Fix.SET_K_RANGE,
                ".",
            )
        )
    simulated = SimulatedBins(*parts)
    fit = neyman_fit(
        power,
        simulated,
        gaussian,
        template if has_template else None,
        np.vstack([tracer, tracers]) if cancels else None,
    )
    own = max(fit.amplitude, 0) * (
        np.linalg.norm(template / gaussian)
        / np.linalg.norm(simulated.signal.mean(axis=0) / gaussian)
        if has_template
        else 1
    )
    scatter = (simulated.at(amplitude).std(axis=0) for amplitude in (0, own, max(own, 1)))
    diagnostics.check_simulated_noise(error, gaussian, *scatter)
    if cancels:
        diagnostics.check_simulated_tracer(tracer, tracers)
    return tuple(fit)


def _amplitudes(simulations: xr.Dataset, first: xr.Dataset) -> Numbers:
    """Return each simulation's signal, as a multiple of the first set's mean."""
    mean = first["signal"].mean(ALONG)
    weights = mean / gaussian_error(first) ** 2
    others = [dim for dim in mean.dims if dim != ALONG]
    return (
        (simulations["signal"].variable * weights.variable).sum(others)
        / float((weights * mean).sum())
    ).values
