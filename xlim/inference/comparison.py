"""Lining a spectrum up with a model, or saying why the two cannot be compared."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xlim import diagnostics
from xlim._advice import Advice, Fix
from xlim._types import KRange, Numbers, PowerLike
from xlim.cube.bins import OTHER, bin_dims, bins_within, has_bins, has_edges, same_bins, span_of
from xlim.inference.likelihood import FIXED_ERRORS, Bins
from xlim.spectra.covariance import PAIR_DIMS
from xlim.spectra.errors import counts_of
from xlim.spectra.errors.jackknife import N_TRENDS
from xlim.spectra.per_bin import per_bin

_ALIKE = 0.5
_SAME_VOLUME = 0.02
_OTHER_WEIGHTS = (
    "{} was made with other weights, or another mask, than the spectrum. Give expected_spectrum "
    "the same cubes and weights as the measurement."
)


def compared(
    method: Callable[[Bins, Numbers], Sequence[Any]],
    outputs: Sequence[str],
    spectrum: xr.Dataset,
    model: PowerLike,
    name: str,
    k_range: KRange,
    noise_power: PowerLike | None,
) -> xr.Dataset:
    """Apply a method of `Bins` to each of a spectrum's fields, and label its ``outputs``."""
    if not isinstance(spectrum, xr.Dataset) or not {"power", "error"} <= set(spectrum):
        raise TypeError(
            "The measured spectrum comes first: a Dataset with 'power' and 'error'. Any model "
            "follows it."
        )
    dims, estimator = bin_dims(spectrum), _estimator(spectrum)
    counts = counts_of(estimator)
    if np.any(spectrum.coords.get("multipole", 0)):
        counts = FIXED_ERRORS  # a higher multipole's errors come from the monopole, not from itself
    if noise_power is not None and estimator.get("estimator", "auto") != "auto":
        raise ValueError(
            "Independent noise adds nothing to a cross or split spectrum. Leave noise_power out."
        )
    noise = _in_bins(0.0 if noise_power is None else noise_power, spectrum, "noise_power")
    power = spectrum["power"].variable
    covariance, others = _covariance(spectrum)
    volumes = _volumes(spectrum, model, name)
    total, expected = _total(spectrum, counts), _in_bins(model, spectrum, name)
    inputs = power, noise, total, expected, covariance, *volumes
    cores = [dims, dims, dims, dims, (*dims, *others), (), ()]
    freedom = spectrum.attrs.get("n_patches", np.inf) - N_TRENDS
    used = bins_within(spectrum, k_range).transpose(*dims).values.ravel()
    results = xr.apply_ufunc(
        functools.partial(_of_field, method, name, span_of(spectrum), used, counts, freedom),
        *(
            v.chunk(dict.fromkeys(core, -1)) if v.chunks else v
            for v, core in zip(inputs, cores, strict=True)
        ),
        input_core_dims=cores,
        output_core_dims=[()] * len(outputs),
        vectorize=True,
        keep_attrs=False,
        dask="parallelized",
        output_dtypes=[int if output == "dof" else float for output in outputs],
    )
    labels = dict(spectrum.coords.variables) | dict(getattr(model, "indexes", {}))
    coords = {key: labels[key] for key in results[0].dims if key in labels}
    return xr.Dataset(
        dict(zip(outputs, results, strict=True)),
        coords,
        {"errors": spectrum.attrs.get("errors", "modes")},
    )


def _of_field(
    method: Callable[[Bins, Numbers], Sequence[Any]],
    name: str,
    span: str,
    used: Numbers,
    counts: tuple[float, float],
    freedom: float,
    power: Numbers,
    noise: Numbers,
    total: Numbers,
    model: Numbers,
    covariance: Numbers,
    *volumes: float,
) -> tuple[Any, ...]:
    if abs(volumes[0] / volumes[1] - 1) > _SAME_VOLUME:
        raise ValueError(_OTHER_WEIGHTS.format(name))
    used = used & np.isfinite(power - noise).ravel()
    if not used.any():
        raise ValueError(Advice("The spectrum is NaN in every bin of ", Fix.SET_K_RANGE, "."))
    if not np.isfinite(model.ravel()[used]).all():
        raise ValueError(
            Advice(
                f"{name} is not finite in every bin, {span}. Extend it, or narrow ",
                Fix.SET_K_RANGE,
                ".",
            )
        )
    if covariance.ndim == power.ndim:
        matrix = np.diag(covariance.ravel()[used])
    else:
        matrix = covariance.reshape(used.size, -1)[np.ix_(used, used)]
    power, noise, total = (each.ravel()[used] for each in (power, noise, total))
    bins = Bins.of(power - noise, total, matrix, counts, freedom)
    if counts != FIXED_ERRORS:
        diagnostics.check_stated_noise(power, bins.error, noise, "the map")
    return tuple(method(bins, model.ravel()[used]))


def _estimator(spectrum: xr.Dataset) -> dict[Any, Any]:
    if not set(PAIR_DIMS) <= set(spectrum.coords):
        return spectrum.attrs
    first, second = (spectrum[dim].values for dim in PAIR_DIMS)
    if first.ndim or second.ndim:
        raise ValueError("Select one pair of tracers, with .sel(tracer_i=..., tracer_j=...).")
    return {"estimator": "auto" if first == second else "cross"}


def _in_bins(model: PowerLike, spectrum: xr.Dataset, name: str) -> xr.Variable:
    if isinstance(model, xr.Dataset | xr.DataArray) and has_bins(model):
        if has_edges(model) and not same_bins(model, spectrum):
            raise ValueError(
                f"{name} is in other bins than the spectrum. Make it with bins=spectrum."
            )
        if model.attrs.get("stage") == "expected" and any(
            (
                model.attrs.get("sky") != spectrum.attrs.get("sky"),
                ("multipole" in model.coords) != ("multipole" in spectrum.coords),
            )
        ):
            raise ValueError(
                f"{name} was made with another sky, or other multipoles, than the spectrum."
            )
        if (model.attrs.get("stage"), spectrum.attrs.get("stage")) == ("expected", "band powers"):
            raise ValueError(
                f"{name} has the window and the beams in it, but band powers have them undone. "
                "Give the model itself."
            )
        kinds = [each.attrs.get("estimator") for each in (model, spectrum)]
        if model.attrs.get("stage") == "expected" and all(kinds) and kinds.count("cross") == 1:
            raise ValueError(
                f"{name} is for the {kinds[0]} spectrum, not the {kinds[1]} spectrum. Give "
                "expected_spectrum other= for a cross spectrum, and only then."
            )
    return per_bin(model, spectrum, spectrum["power"].attrs.get("units"), name)


def _covariance(spectrum: xr.Dataset) -> tuple[xr.Variable, tuple[str, ...]]:
    """Return the covariance of the bins that a spectrum has now, or else their variances."""
    if "bin_covariance" not in spectrum:
        return spectrum["error"].variable ** 2, ()
    picks = {OTHER[dim]: spectrum[dim].values for dim in bin_dims(spectrum)}
    try:
        return spectrum["bin_covariance"].sel(picks).variable, tuple(picks)
    except KeyError:
        raise ValueError(f"bin_covariance lacks some of the bins along {list(picks)}.") from None


def _total(spectrum: xr.Dataset, counts: tuple[float, float]) -> xr.Variable:
    """Return one map's signal and noise. Without it, solve the error of a mode count for it."""
    if "total_power" in spectrum:
        return spectrum["total_power"].variable
    power, (splits, pairs) = spectrum["power"].variable, counts
    variance = (
        spectrum["error"].variable ** 2 * spectrum.get("n_modes", xr.DataArray(1e12)).variable
    )
    if splits == 1:
        # Uneven weights raise every bin's error alike. Subtracted noise does not.
        ratio, dims = power / variance.where(variance > 0) ** 0.5, bin_dims(spectrum)
        is_raw = ratio.min(dims) > _ALIKE * ratio.max(dims)
        return power.where(is_raw, variance**0.5)
    middle = 2 * pairs * power / splits
    return power - middle + (middle**2 + 2 * pairs * (variance - power**2)).clip(0) ** 0.5


def _volumes(spectrum: xr.Dataset, model: PowerLike, name: str) -> list[xr.Variable]:
    """Return each one's effective volume for a field, or NaN if they cannot be compared."""
    unknown = [xr.Variable((), np.nan)] * 2
    if (
        not isinstance(model, xr.Dataset)
        or model.attrs.get("stage") != "expected"
        or "effective_volume" not in model
    ):
        return unknown
    ours, theirs = (each.attrs.get("volume", 1.0) for each in (spectrum, model))
    if "effective_volume" in spectrum:
        return [
            spectrum["effective_volume"].variable / ours,
            model["effective_volume"].variable / theirs,
        ]
    if "effective_volumes" in spectrum.attrs:
        known = np.array(spectrum.attrs["effective_volumes"].split(), float) / ours
        given = model["effective_volume"].variable / theirs
        nearest = abs(given - xr.Variable("field_", known)).min("field_")
        return [given + nearest, given]
    if spectrum.attrs.get("weighted", model.attrs.get("weighted")) != model.attrs.get("weighted"):
        raise ValueError(_OTHER_WEIGHTS.format(name))
    return unknown
