"""Lining a spectrum up with a model, or saying why the two cannot be compared."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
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
from xlim.spectra.multipoles import OTHER_ORDER
from xlim.spectra.pairs import ModeVariance
from xlim.spectra.per_bin import in_same_setup, stage_of

NO_NOISE_BIAS = (
    "Independent noise adds nothing to a cross or split spectrum. Leave noise_power out."
)
_ALIKE = 0.5


class FittedBins:
    """The bins of a spectrum that lie in a range of k, with the noise bias to take from them.

    Multipoles are taken one by one, unless they are ``joint``.
    """

    def __init__(
        self,
        spectrum: xr.Dataset,
        k_range: KRange,
        noise_power: PowerLike | None,
        *,
        joint: bool = False,
    ) -> None:
        if not isinstance(spectrum, xr.Dataset) or not {"power", "error"} <= set(spectrum):
            raise TypeError(
                "The measured spectrum comes first: a Dataset with 'power' and 'error'. Any model "
                "follows it."
            )
        estimator, power = _estimator(spectrum), spectrum["power"].variable
        if noise_power is not None and estimator.get("estimator", "auto") != "auto":
            raise ValueError(NO_NOISE_BIAS)
        self._spectrum, self._dims = spectrum, fitted_dims(spectrum, joint=joint)
        self._used = bins_within(spectrum, k_range).transpose(*bin_dims(spectrum)).values
        noise = self._in_bins(0.0 if noise_power is None else noise_power, "noise_power", True)
        variance = mode_variance_of(spectrum)
        splits, pairs, total = (
            each.set_dims(dict(power.sizes)) for each in (*variance[:2], _total(spectrum, variance))
        )
        covariance, others = _covariance(spectrum, self._dims)
        self._inputs = [
            *((each, self._dims) for each in (power, noise, total, splits, pairs)),
            (covariance, (*self._dims, *others)),
        ]
        # A higher multipole's errors follow the monopole, and not itself.
        orders = np.ravel(spectrum.coords.get("multipole", 0))
        is_joint, is_own = "multipole" in self._dims, spectrum.attrs.get("errors") != "simulations"
        follows = is_own and (0 in orders if is_joint else not orders.any())
        self._of_field = functools.partial(
            _likelihood,
            self._used.ravel(),
            int(orders.argmin()) if is_joint else 0,
            variance._replace(n_splits=None, n_pairs=None) if follows else None,
            samples_in(spectrum.attrs),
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
            [(self._in_bins(model, name), self._dims), *self._inputs],
            [{}] * len(outputs),
            [int if output == "dof" else float for output in outputs],
        )
        return labelled_like(dict(zip(outputs, results, strict=True)), spectrum, model)

    def _in_bins(self, model: PowerLike, name: str, is_noise: bool = False) -> xr.Variable:
        return model_in_bins(model, self._spectrum, name, self._used, is_noise=is_noise)


def fitted_dims(spectrum: xr.Dataset, *, joint: bool) -> tuple[str, ...]:
    """Return the dimensions that one fit runs over."""
    return (*["multipole"] * (joint and "multipole" in spectrum["power"].dims), *bin_dims(spectrum))


def mode_variance_of(spectrum: xr.Dataset) -> ModeVariance:
    """Return how the variance of a spectrum's modes follows their signal, in labelled numbers."""
    equal = ModeVariance.of(_estimator(spectrum))
    if "effective_splits" not in spectrum:  # nor do the splits in earlier releases' files have them
        return equal._replace(n_splits=xr.Variable((), equal[0]), n_pairs=xr.Variable((), equal[1]))
    splits, pairs = (spectrum[f"effective_{name}"].variable for name in ("splits", "pairs"))
    # Only the Gaussian errors take a negative signal for none.
    least = -np.inf if spectrum.attrs.get("errors") == "jackknife" else 0.0
    return ModeVariance(splits, pairs, least_signal=least)


def model_in_bins(
    model: PowerLike, spectrum: xr.Dataset, name: str, used: Numbers, *, is_noise: bool = False
) -> xr.Variable:
    """Return a template or a noise bias for each of a spectrum's bins and multipoles."""
    if isinstance(model, xr.Dataset | xr.DataArray) and has_bins(model):
        _require_same_kind(model, spectrum, name)
    values = in_same_setup(model, spectrum, name, used, is_noise=is_noise)
    sizes = {dim: spectrum.sizes[dim] for dim in fitted_dims(spectrum, joint=True)}
    return values.set_dims(dict(values.sizes) | sizes)


def labelled_like(
    results: Mapping[str, xr.Variable], spectrum: xr.Dataset, model: object
) -> xr.Dataset:
    """Label numbers for each field as the spectrum's fields are."""
    dims = next(iter(results.values())).dims
    order = [dim for dim in spectrum["power"].dims if dim in dims]
    labels = dict(spectrum.coords.variables) | dict(getattr(model, "indexes", {}))
    return xr.Dataset(
        {key: each.transpose(*order, ...) for key, each in results.items()},
        {key: labels[key] for key in dims if key in labels},
        {"errors": spectrum.attrs.get("errors", "modes")},
    )


def _likelihood(
    used: Numbers,
    monopole: int,
    rescale: ModeVariance | None,
    n_samples: float,
    power: Numbers,
    noise: Numbers,
    total: Numbers,
    splits: Numbers,
    pairs: Numbers,
    covariance: Numbers,
) -> tuple[GaussianLikelihood, Numbers]:
    by_order = np.isfinite(power - noise).reshape(-1, used.size)
    used = used & by_order.all(axis=0)
    own = monopole * used.sum() + np.arange(used.sum())
    used, monopoles = np.tile(used, len(by_order)), np.tile(own, len(by_order))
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
    bins = BinCovariance(matrix, n_samples)
    if rescale:
        diagnostics.check_stated_noise(power[own], bins.error[own], noise[own], "the map")
    return GaussianLikelihood(power - noise, total, bins, rescale, monopoles), used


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


def _covariance(spectrum: xr.Dataset, dims: Sequence[str]) -> tuple[xr.Variable, tuple[str, ...]]:
    """Return the covariance of the bins that a spectrum has now, or else their variances."""
    picks = {OTHER.get(dim, OTHER_ORDER): spectrum[dim].values for dim in dims}
    name = "multipole_covariance" if "multipole" in dims else "bin_covariance"
    if name not in spectrum:
        if "multipole" in dims:
            problem = (
                "The spectrum lacks its multipoles' covariance with each other. Measure it with "
            )
            raise ValueError(Advice(problem, Fix.USE_WINDOW, "."))
        return spectrum["error"].variable ** 2, ()
    covariance = spectrum[name]
    if OTHER["k"] in picks and OTHER["k"] not in covariance.dims:  # from a count of modes
        k = spectrum["k"].values
        covariance = covariance * xr.DataArray(np.eye(k.size), {"k": k, OTHER["k"]: k})
    try:
        return covariance.sel(picks).variable, tuple(picks)
    except KeyError:
        raise ValueError(f"{name} lacks some of the bins along {list(picks)}.") from None


def _total(spectrum: xr.Dataset, variance_of: ModeVariance) -> xr.Variable:
    """Return one map's signal and noise. Without it, solve the error of a mode count for it."""
    if "total_power" in spectrum:
        return spectrum["total_power"].variable
    power, (splits, pairs, *_) = spectrum["power"].variable, variance_of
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
