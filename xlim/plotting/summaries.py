"""Results that are a few numbers: tests, ratios and lists of peaks."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xlim.cube.axes import LONGITUDES
from xlim.plotting.labels import add_colour_bar, label, label_axes, limit_ticks, require_no_extras

_MOST_LABELS = 20


def entries_along(ax: Any, values: xr.DataArray, text: str) -> np.ndarray:
    """Label the axes for one point for each entry, and return their places."""
    places, names = np.arange(values.size), values.to_series().index if values.dims else [""]
    if values.size <= _MOST_LABELS:
        ax.set_xticks(places, map(str, names), parse_math=False)
    ax.set_xlim(-0.5, values.size - 0.5)
    label_axes(ax, ", ".join(map(str, values.dims)).replace("_", " "), text)
    return places


def plot_values(values: xr.DataArray, ax: Any, style: dict[str, Any]) -> None:
    """Draw one number for each field, or for each peak."""
    name = values.attrs.get("long_name") or str(values.name).replace("_", " ")
    places = entries_along(ax, values, label(name, values.attrs.get("units")))
    ax.plot(places, values.values.ravel(), **{"marker": "o", "linestyle": "none"} | style)


def plot_test(test: xr.Dataset, ax: Any, style: dict[str, Any]) -> None:
    """Draw each field's p-value."""
    plot_values(test["p_value"].assign_attrs(long_name="p-value"), ax, style)
    ax.set_ylim(-0.03, 1.03)


def plot_peaks(peaks: xr.Dataset, ax: Any, style: dict[str, Any]) -> None:
    """Draw peaks on the sky, coloured by their place along the line of sight."""
    is_sky = "redshift" in peaks
    across = next((pair for pair in (("ra", "dec"), ("glon", "glat")) if pair[0] in peaks), "xy")
    x, y, depth = (
        require_no_extras(peaks[name], ("peak",))
        for name in (*across, "redshift" if is_sky else "z")
    )
    points = ax.scatter(x, y, **{"c": depth, "edgecolors": "black", "linewidths": 0.5} | style)
    ax.set_aspect(1 / np.cos(np.radians(float(y.mean()))) if is_sky else 1)
    ax.xaxis.set_inverted(x.name in LONGITUDES)
    limit_ticks(ax)
    units = ("deg", "deg", None) if is_sky else (each.attrs.get("units") for each in (x, y, depth))
    *texts, last = map(label, (x.name, y.name, depth.name), units)
    label_axes(ax, *texts)
    add_colour_bar(ax, points, last)
