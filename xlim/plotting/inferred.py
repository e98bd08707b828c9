"""Band powers and limits, models, window functions, correlations of bins, and amplitudes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr

from xlim._types import PowerLike
from xlim.cube.bins import OTHER, bin_dims
from xlim.inference.likelihood import ONE_SIDED_95
from xlim.inference.simulations import ALONG
from xlim.inference.window_matrix import NODE_DIMS
from xlim.plotting.labels import add_colour_bar, add_legend, label, label_axes, require_no_extras
from xlim.plotting.spectra import finish_axes, plot_binned
from xlim.plotting.summaries import entries_along
from xlim.spectra.per_bin import per_bin

_DETECTED = 2  # sigma
_MOST_TICKS = 6
_SMOOTHING, _UNSEEN = 0.07, 1e-3  # in ln k, and a fraction of the largest weight


def plot_model(model: PowerLike, spectrum: xr.Dataset, ax: Any) -> None:
    """Draw a model's mean over each of a spectrum's bins."""
    if bin_dims(spectrum) != ("k",):
        raise ValueError("A model is drawn on spherical bins. Plot cylindrical ones side by side.")
    values = xr.DataArray(per_bin(model, spectrum, spectrum["power"].attrs.get("units"), "model"))
    for number, curve in enumerate(
        values.transpose(..., "k").values.reshape(-1, values.sizes["k"])
    ):
        ax.plot(spectrum["k"], curve, color="0.3", linewidth=1, label=None if number else "model")


def plot_bands(bands: xr.Dataset, ax: Any, style: dict[str, Any]) -> None:
    """Draw each band that is detected with its error, and each other as an upper limit."""
    power, error = (bands[name].values.ravel() for name in ("power", "error"))
    k, detected = bands["k"].values, power > _DETECTED * error
    widths = np.array([k - bands["k_lower"].values, bands["k_upper"].values - k])
    widths[0] = np.where(widths[0] < k, widths[0], k / 2)  # 0 is off a logarithmic axis
    own = {"linestyle": "none", "marker": "o", "markersize": 4, "elinewidth": 1} | style
    own = {"label": "band power" if detected.any() else None} | own
    points = ax.errorbar(k[detected], power[detected], error[detected], widths[:, detected], **own)
    if (limited := ~detected & np.isfinite(power)).any():
        # A band below zero is given the limit of one at zero, so that chance cannot tighten it.
        limits = (power.clip(0) + ONE_SIDED_95 * error)[limited]
        own |= {"marker": "v", "markersize": 7, "color": points[0].get_color()}
        own |= {"markerfacecolor": "white", "label": "95% upper limit"}
        ax.errorbar(k[limited], limits, None, widths[:, limited], **own)
    finish_axes(ax, label("P(k)", bands["power"].attrs.get("units")), is_power=True)


def plot_simulations(simulations: xr.Dataset, ax: Any, style: dict[str, Any]) -> None:
    """Draw the mean spectrum of simulations, and the ranges that hold 68% and 90% of them."""
    if bin_dims(simulations) != ("k",):
        plot_binned(simulations["power"].mean(ALONG, keep_attrs=True), ax, style)
        return
    power = require_no_extras(
        simulations["power"], tuple(d for d in (ALONG, "multipole", "k") if d in simulations.dims)
    )
    for order in np.ravel(power.coords.get("multipole", 0)):
        one = power.sel(multipole=order) if "multipole" in power.dims else power
        name = f"multipole {order}" if one.ndim < power.ndim else "mean of the simulations"
        own = {"marker": "o", "markersize": 3, "label": name} | style
        colour = ax.plot(one["k"], one.mean(ALONG), **own)[0].get_color()
        for percent, alpha in (68, 0.35), (90, 0.15):
            ends = one.quantile(
                0.5 + np.array([-percent, percent]) / 200, ALONG, skipna=False
            ).values
            ax.plot(one["k"], ends.T, linestyle="none", color=colour)  # for the axis to fit
            text = None if order else f"{percent}% of them"
            ax.fill_between(one["k"], *ends, color=colour, alpha=alpha, lw=0, label=text)
    finish_axes(ax, label("P(k)", power.attrs.get("units")), is_power=True)


def plot_correlations(covariance: xr.DataArray, ax: Any, style: dict[str, Any]) -> None:
    """Draw a ``bin_covariance`` as the correlation of every two bins."""
    dims = bin_dims(covariance)
    both = (*dims, *(OTHER[dim] for dim in dims))
    covariance = covariance.sel({OTHER[dim]: covariance[dim].values for dim in dims})
    count = math.prod(covariance.sizes[dim] for dim in dims)
    matrix = require_no_extras(covariance, both).transpose(*both).values.reshape(count, count)
    errors = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), np.nan))
    own = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1, "origin": "lower"}
    image = ax.imshow((matrix / np.outer(errors, errors)).clip(-1, 1), **(own | style))
    add_colour_bar(ax, image, "correlation of the bins")
    k = covariance[dims[0]].values
    picks, each = np.arange(k.size)[:: -(-k.size // _MOST_TICKS)], count // k.size
    for axis in ax.xaxis, ax.yaxis:
        axis.set_ticks(picks * each + (each - 1) / 2, [f"{value:.2g}" for value in k[picks]])
    text = label(dims[0], "Mpc-1") + "".join(f", then {label(dim)}" for dim in dims[1:])
    label_axes(ax, text, text)


def plot_fit(fit: xr.Dataset, ax: Any, style: dict[str, Any]) -> None:
    """Draw each field's amplitude, with its 68% interval and its upper limit."""
    places = entries_along(ax, fit["amplitude"], "multiple of the template")
    names = "amplitude", "error", "upper_limits" if "upper_limits" in fit else "upper_limit"
    amplitude, error, limit = (fit[name].values.ravel() for name in names)
    if "lower" in fit:  # which the fits of earlier releases lack
        error = np.array(
            [amplitude - fit["lower"].values.ravel(), fit["upper"].values.ravel() - amplitude]
        ).clip(0)
    own = {"fmt": "o", "label": "amplitude"} | style
    colour = ax.errorbar(places, amplitude, error, **own)[0].get_color()
    ax.plot(places, limit, "v", color=colour, mfc="white", label="95% upper limit")
    ax.axhline(0, color="0.3", linewidth=1)
    add_legend(ax)


def plot_window_functions(matrix: xr.Dataset, ax: Any, style: dict[str, Any]) -> None:
    """Draw what each bin takes from an isotropic sky, against k, smoothed over the nodes."""
    dims = (*bin_dims(matrix), *NODE_DIMS)
    log_k = np.log(np.hypot(*np.meshgrid(*(matrix[d] for d in NODE_DIMS), indexing="ij"))).ravel()
    rows = require_no_extras(matrix["window"], dims).transpose(*dims).values.reshape(-1, log_k.size)
    rows = rows[np.isfinite(rows).all(axis=1)]
    seen = log_k[(np.abs(rows) > _UNSEEN * np.abs(rows).max()).any(axis=0)]
    at = np.linspace(seen.min() - 3 * _SMOOTHING, seen.max() + 3 * _SMOOTHING, 400)
    bumps = np.exp(-(((at - log_k[:, None]) / _SMOOTHING) ** 2) / 2)
    ax.plot(np.exp(at), (rows @ bumps).T / (_SMOOTHING * np.sqrt(2 * np.pi)), **style)
    finish_axes(ax, "window function of each bin, per ln k", is_power=False)
