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
from xlim.compute.labelled import on_each_field
from xlim.cube.bins import OTHER, bin_dims, bins_within, has_bins, has_edges, same_bins, span_of
from xlim.inference.likelihood import BinCovariance, GaussianLikelihood
from xlim.spectra.covariance import PAIR_DIMS
from xlim.spectra.errors.jackknife import samples_in
from xlim.spectra.layout import EFFECTIVE_COUNTS
from xlim.spectra.pairs import ModeVariance
from xlim.spectra.per_bin import in_same_setup, stage_of

_ALIKE = 0.5


class FittedBins:
    """The bins of a spectrum that lie in a range of k, with the noise bias to take from them."""

    def __init__(
        self, spectrum: xr.Dataset, k_range: KRange, noise_power: PowerLike | None
    ) -> None:
        if not isinstance(spectrum, xr.Dataset) or not {"power", "error"} <= set(spectrum):
            raise TypeError(
                "The measured spectrum comes first: a Dataset with 'power' and 'error'. Any model "
                "follows it."
            )
        dims, estimator = bin_dims(spectrum), _estimator(spectrum)
        if noise_power is not None and estimator.get("estimator", "auto") != "auto":
            raise ValueError(
                "Independent noise adds nothing to a cross or split spectrum. Leave "
                "noise_power out."
            )
        self._spectrum, variance = spectrum, ModeVariance.of(estimator)
        counts = (
            spectrum.variables.get(name, xr.Variable((), equal))
            for name, equal in zip(EFFECTIVE_COUNTS, variance, strict=False)
        )
        if "effective_splits" in spectrum:  # the errors of earlier releases took any signal
            variance = variance._replace(least_signal=0.0)
        power = spectrum["power"].variable
        splits, pairs = (each.set_dims(dict(power.sizes)) for each in counts)
        total = _total(spectrum, variance, splits, pairs)
        self._used = bins_within(spectrum, k_range).transpose(*dims).values
        noise = self._in_bins(0.0 if noise_power is None else noise_power, "noise_power", True)
        covariance, others = _covariance(spectrum)
        self._inputs = [
            *((each, dims) for each in (power, noise, total, splits, pairs)),
            (covariance, (*dims, *others)),
        ]
        # A higher multipole's errors come from the monopole, not from itself.
        rescale = None if np.any(spectrum.coords.get("multipole", 0)) else variance
        self._of_field = functools.partial(
            _likelihood, self._used.ravel(), rescale, samples_in(spectrum.attrs)
        )

    def likelihood(self) -> tuple[GaussianLikelihood, Numbers]:
        """Return the likelihood of a spectrum of one field, and the flat bins that are in it."""
        return self._of_field(*(each.transpose(*dims).values for each, dims in self._inputs))

    def compared(
        self,
        method: Callable[[GaussianLikelihood, Numbers], Sequence[Any]],
        outputs: Sequence[str],
        model: PowerLike,
        name: str,
    ) -> xr.Dataset:
        """Apply a method of the likelihood to each field, and label its ``outputs``."""
        spectrum = self._spectrum
        results = on_each_field(
            functools.partial(_compared, method, self._of_field, name, span_of(spectrum)),
            [(self._in_bins(model, name), bin_dims(spectrum)), *self._inputs],
            [{}] * len(outputs),
            [int if output == "dof" else float for output in outputs],
        )
        order = [dim for dim in spectrum["power"].dims if dim in results[0].dims]
        labels = dict(spectrum.coords.variables) | dict(getattr(model, "indexes", {}))
        return xr.Dataset(
            {key: each.transpose(*order, ...) for key, each in zip(outputs, results, strict=True)},
            {key: labels[key] for key in results[0].dims if key in labels},
            {"errors": spectrum.attrs.get("errors", "modes")},
        )

    def _in_bins(self, model: PowerLike, name: str, is_noise: bool = False) -> xr.Variable:
        if isinstance(model, xr.Dataset | xr.DataArray) and has_bins(model):
            _require_same_kind(model, self._spectrum, name)
        return in_same_setup(model, self._spectrum, name, self._used, is_noise=is_noise)


def _likelihood(
    used: Numbers,
    rescale: ModeVariance | None,
    n_samples: float,
    power: Numbers,
    noise: Numbers,
    total: Numbers,
    splits: Numbers,
    pairs: Numbers,
    covariance: Numbers,
) -> tuple[GaussianLikelihood, Numbers]:
    used = used & np.isfinite(power - noise).ravel()
    if not used.any():
        raise ValueError(Advice("The spectrum is NaN in every bin of ", Fix.SET_K_RANGE, "."))
    if covariance.ndim == power.ndim:
        matrix = np.diag(covariance.ravel()[used])
    else:
        matrix = covariance.reshape(used.size, -1)[np.ix_(used, used)]
    power, noise, total, splits, pairs = (
        v.ravel()[used] for v in (power, noise, total, splits, pairs)
    )
    rescale = rescale and rescale._replace(n_splits=splits, n_pairs=pairs)
    likelihood = GaussianLikelihood(power - noise, total, BinCovariance(matrix, n_samples), rescale)
    if rescale:
        diagnostics.check_stated_noise(power, likelihood.error, noise, "the map")
    return likelihood, used


def _compared(
    method: Callable[[GaussianLikelihood, Numbers], Sequence[Any]],
    of_field: Callable[..., tuple[GaussianLikelihood, Numbers]],
    name: str,
    span: str,
    model: Numbers,
    *measured: Numbers,
) -> tuple[Any, ...]:
    likelihood, used = of_field(*measured)
    if not np.isfinite(model.ravel()[used]).all():
        problem = f"{name} is not finite in every bin, {span}. Extend it, or narrow "
        raise ValueError(Advice(problem, Fix.SET_K_RANGE, "."))
    return tuple(method(likelihood, model.ravel()[used]))


def _require_same_kind(model: xr.Dataset | xr.DataArray, spectrum: xr.Dataset, name: str) -> None:
    """Make the checks that need no record of a set-up, which earlier releases did not keep."""
    if has_edges(model) and not same_bins(model, spectrum):
        raise ValueError(f"{name} is in other bins than the spectrum. Make it with bins=spectrum.")
    if stage_of(model) != "expected":
        return
    if stage_of(spectrum) == "band powers":
        raise ValueError(
            f"{name} has the window and the beams in it, but band powers have them undone. "
            "Give the model itself."
        )
    if isinstance(model, xr.Dataset) and model.attrs.get("sky") != spectrum.attrs.get("sky"):
        raise ValueError(f"{name} was made with another sky than the spectrum.")
    kinds = [each.attrs.get("estimator") for each in (model, spectrum)]
    if all(kinds) and kinds.count("cross") == 1:
        raise ValueError(
            f"{name} is for the {kinds[0]} spectrum, not the {kinds[1]} spectrum. Give "
            "expected_spectrum other= for a cross spectrum, and only then."
        )


def _estimator(spectrum: xr.Dataset) -> dict[Any, Any]:
    if not set(PAIR_DIMS) <= set(spectrum.coords):
        return spectrum.attrs
    first, second = (spectrum[dim].values for dim in PAIR_DIMS)
    if first.ndim or second.ndim:
        raise ValueError("Select one pair of tracers, with .sel(tracer_i=..., tracer_j=...).")
    return {"estimator": "auto" if first == second else "cross"}


def _covariance(spectrum: xr.Dataset) -> tuple[xr.Variable, tuple[str, ...]]:
    """Return the covariance of the bins that a spectrum has now, or else their variances."""
    if "bin_covariance" not in spectrum:
        return spectrum["error"].variable ** 2, ()
    picks = {OTHER[dim]: spectrum[dim].values for dim in bin_dims(spectrum)}
    try:
        return spectrum["bin_covariance"].sel(picks).variable, tuple(picks)
    except KeyError:
        raise ValueError(f"bin_covariance lacks some of the bins along {list(picks)}.") from None


def _total(
    spectrum: xr.Dataset, variance_of: ModeVariance, splits: xr.Variable, pairs: xr.Variable
) -> xr.Variable:
    """Return one map's signal and noise. Without it, solve the error of a mode count for it."""
    if "total_power" in spectrum:
        return spectrum["total_power"].variable
    power = spectrum["power"].variable
    variance = (
        spectrum["error"].variable ** 2 * spectrum.get("n_modes", xr.DataArray(1e12)).variable
    )
    if variance_of.is_auto:
        # Uneven weights raise every bin's error alike. Subtracted noise does not.
        ratio, dims = power / variance.where(variance > 0) ** 0.5, bin_dims(spectrum)
        is_raw = ratio.min(dims) > _ALIKE * ratio.max(dims)
        return power.where(is_raw, variance**0.5)
    power = power.clip(variance_of.least_signal)
    middle = 2 * pairs * power / splits
    return power - middle + (middle**2 + 2 * pairs * (variance - power**2)).clip(0) ** 0.5
