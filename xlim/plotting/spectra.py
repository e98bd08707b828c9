"""Spectra, correlation coefficients and filters."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xlim._types import Numbers
from xlim.cube.bins import CYLINDRICAL, bin_dims, stored_axes
from xlim.plotting.labels import (
    add_colour_bar,
    add_legend,
    label,
    label_axes,
    mark_bins,
    mark_zero,
    require_no_extras,
    use_plain_log_ticks,
)

_MOST_CURVES = 12
_DODGE = 1.015  # between the error bars of one bin, so that none hides another
_MAIN = "signal_power", "power", "weights"
_CLIPPABLE = "expected_correlation", "residual_power"
_NAMES = {
    "power": "P(k)",
    "correlation": "r(k)",
    "expected_correlation": "expected r(k)",
    "weights": "weight",
    "signal_power": "P(k) of the signal",
}


def plot_binned(obj: xr.Dataset | xr.DataArray, ax: Any, style: dict[str, Any]) -> None:
    """Draw a spectrum's power, a filter's weights or any array over bins."""
    if isinstance(obj, xr.Dataset):
        main = next((each for each in _MAIN if each in obj), None)
        if main is None:
            raise ValueError(f"Choose one variable to plot, among {list(obj)}.")
        values, error = obj[main].compute(), obj["error"].compute() if "error" in obj else None
    else:
        values = obj.compute()
        error = values["error"] if "error" in values.coords else None
    name = _NAMES.get(str(values.name), str(values.name or "value").replace("_", " "))
    mixed = "tracer_units" in values.coords and len(np.unique(values["tracer_units"])) > 1
    text = f"{name}, in the tracers' own units" if mixed else label(name, values.attrs.get("units"))
    flags = _flags(obj, values)
    is_power = "Mpc" in str(values.attrs.get("units")) or values.name == "power"
    if bin_dims(values) == CYLINDRICAL:
        _image(require_no_extras(values, CYLINDRICAL), text, is_power, ax, style)
        if flags.name == "clipped":
            mark_cells(ax, flags, "clipped")
    else:
        mark_bins(ax, values["k"].values[flags.values], str(flags.name))
        _curves(values, error, text, is_power, ax, style)


def _flags(obj: xr.Dataset | xr.DataArray, values: xr.DataArray) -> xr.DataArray:
    """Return the bins that need a mark, under its name: a filter's clipped ones, or gaps."""
    if isinstance(obj, xr.Dataset) and "clipped" in obj:
        flags = obj["clipped"].astype(bool)
    else:
        flags = values.isnull().rename("clipped" if values.name in _CLIPPABLE else "no value")
    return flags.any([dim for dim in flags.dims if dim not in bin_dims(values)]).compute()


def mark_cells(ax: Any, flags: xr.DataArray, text: str) -> None:
    """Put a cross in the middle of each flagged cylindrical bin."""
    if flags.any():
        middles = [np.sqrt(each[1:] * each[:-1]) for each in _drawn_edges(flags)]
        places = np.nonzero(flags.transpose(*CYLINDRICAL).values)
        ax.scatter(*map(np.take, middles, places), s=25, color="C3", marker="x", label=text)
        add_legend(ax, headroom=False)


def _drawn_edges(values: xr.DataArray) -> list[Numbers]:
    """Return the bins' edges. A first bin that starts at 0 is drawn as wide as a factor of two."""
    drawn = []
    for dim, (first, second, *rest) in stored_axes(values):
        if rest and values[dim][0] == 0:  # the empty stretch above it would fill the picture
            second = max(second, float(values[dim][1]) / 1.5)
        drawn.append(np.array([first or second / 2, second, *rest]))
    return drawn


def _curves(
    values: xr.DataArray,
    error: xr.DataArray | None,
    text: str,
    is_power: bool,
    ax: Any,
    style: dict[str, Any],
) -> None:
    extra = {dim: size for dim, size in values.sizes.items() if dim != "k"}
    places = [dict(zip(extra, index, strict=True)) for index in np.ndindex(*extra.values())]
    places = [
        place for place in places if place.get("tracer_i", 0) <= place.get("tracer_j", np.inf)
    ]
    if len(places) > _MOST_CURVES:
        require_no_extras(values, ("k",))
    shifts = _DODGE ** (np.arange(len(places)) - (len(places) - 1) / 2)
    for place, shift in zip(places, shifts, strict=True):
        names = [
            str(values[dim].values[i]) if "tracer" in str(dim) else f"{dim} {values[dim].values[i]}"
            for dim, i in place.items()
        ]
        own: dict[str, Any] = {
            "marker": "o",
            "markersize": 3,
            "label": " \N{MULTIPLICATION SIGN} ".join(names) or None,
        }
        own["label"] = ", ".join(filter(None, [style.get("label"), own["label"]])) or None
        bars = None if error is None else error.isel(place).values
        ax.errorbar(
            values["k"].values * (1 if bars is None else shift),
            values.isel(place).values,
            bars,
            **(own | style | {"label": own["label"]}),
        )
    finish_axes(ax, text, is_power)


def finish_axes(ax: Any, text: str, is_power: bool) -> None:
    """Scale and label axes that hold curves against k."""
    ax.set_xscale("log")
    use_plain_log_ticks(ax.xaxis)
    shown = np.concatenate([np.asarray(line.get_ydata(), float) for line in ax.lines])
    if is_power and (shown > 0).any():
        # A logarithmic axis would hide negative power, which a cross spectrum may have.
        if (shown < 0).any():
            if np.nanmax(abs(shown)) > 10 * np.nanmedian(abs(shown)):
                ax.set_yscale("symlog", linthresh=_typical(shown))
            else:
                ax.set_yscale("linear")
        else:
            ax.set_yscale("log")
    if (shown < 0).any():
        mark_zero(ax)
    label_axes(ax, label("k", "Mpc-1"), text)
    add_legend(ax)


def _image(values: xr.DataArray, text: str, is_power: bool, ax: Any, style: dict[str, Any]) -> None:
    from matplotlib import colors

    plane = values.transpose("k_par", "k_perp").values
    own: dict[str, Any] = {}
    if is_power and (plane > 0).any() and not {"vmin", "vmax"} & style.keys():
        limit = np.nanmax(np.abs(plane))
        signed = {
            "norm": colors.SymLogNorm(_typical(plane), vmin=-limit, vmax=limit),
            "cmap": "RdBu_r",
        }
        own = signed if (plane < 0).any() else {"norm": colors.LogNorm()}
    mesh = ax.pcolormesh(*_drawn_edges(values), plane, **(own | {"rasterized": True} | style))
    mesh.set_cmap(mesh.cmap.with_extremes(bad="0.8"))
    add_colour_bar(ax, mesh, text)
    ax.set(xscale="log", yscale="log")
    for axis in ax.xaxis, ax.yaxis:
        use_plain_log_ticks(axis)
    label_axes(ax, *(label(dim, "Mpc-1") for dim in CYLINDRICAL))


def _typical(values: Numbers) -> float:
    """Return the power of ten below which a signed axis is linear."""
    small = np.nanpercentile(np.abs(values[values != 0]), 20)
    # Just above it, or rounding gives matplotlib a tick inside the linear part.
    return float(10 ** np.ceil(np.log10(small))) * (1 + 1e-9)
