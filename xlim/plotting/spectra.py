"""Spectra, correlation coefficients and filters."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xlim._types import Numbers
from xlim.plotting.labels import (
    add_colour_bar,
    add_legend,
    label,
    label_axes,
    require_no_extras,
    use_plain_log_ticks,
)
from xlim.spectra.bins import CYLINDRICAL, bin_dims, stored_axes

_MOST_CURVES = 12
_NAMES = {
    "power": "P(k)",
    "correlation": "r(k)",
    "expected_correlation": "expected r(k)",
    "weights": "weight",
}


def plot_binned(obj: xr.Dataset | xr.DataArray, ax: Any, style: dict[str, Any]) -> None:
    """Draw a spectrum's power, a filter's weights or any array over bins."""
    if isinstance(obj, xr.Dataset):
        name = next((name for name in ("power", "weights") if name in obj), None)
        if name is None:
            raise ValueError(f"Choose one variable to plot, among {list(obj)}.")
        values, error = obj[name].compute(), obj["error"].compute() if "error" in obj else None
    else:
        values = obj.compute()
        error = values["error"] if "error" in values.coords else None
    text = label(_NAMES.get(str(values.name), values.name or "value"), values.attrs.get("units"))
    is_power = "Mpc" in str(values.attrs.get("units")) or values.name == "power"
    if bin_dims(values) == CYLINDRICAL:
        _image(require_no_extras(values, CYLINDRICAL), text, is_power, ax, style)
    else:
        _curves(values, error, text, is_power, ax, style)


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
    for place in places:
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
            values["k"].values,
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
            ax.set_yscale("symlog", linthresh=_typical(shown))
        else:
            ax.set_yscale("log")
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
    # A first bin that starts at 0 is drawn as wide as a factor of two.
    edges = [np.array([each[0] or each[1] / 2, *each[1:]]) for _, each in stored_axes(values)]
    add_colour_bar(ax, ax.pcolormesh(*edges, plane, **(own | style)), text)
    ax.set(xscale="log", yscale="log")
    for axis in ax.xaxis, ax.yaxis:
        use_plain_log_ticks(axis)
    label_axes(ax, *(label(dim, "Mpc-1") for dim in CYLINDRICAL))


def _typical(values: Numbers) -> float:
    """Return the power of ten below which a signed axis is linear."""
    small = np.nanpercentile(np.abs(values[values != 0]), 20)
    # Just above it, or rounding gives matplotlib a tick inside the linear part.
    return float(10 ** np.ceil(np.log10(small))) * (1 + 1e-9)
