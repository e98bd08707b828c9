"""Foreground modes, their eigenvalues, and measured transfers."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xlim.cube.bins import bin_dims
from xlim.cube.quantities import conversion
from xlim.plotting.labels import add_legend, label, label_axes, mark_bins, require_no_extras
from xlim.plotting.spectra import finish_axes, mark_cells, plot_binned

_MOST_MODES, _RANKS_SHOWN = 8, 60


def plot_eigenvalues(modes: xr.Dataset, ax: Any, style: dict[str, Any]) -> None:
    """Draw the eigenvalues, with those of the modes that are removed filled in."""
    values = require_no_extras(modes["eigenvalue"], ("rank",))
    count = modes.sizes["mode"]
    shown = values.values[: max(_RANKS_SHOWN, 3 * count)]
    numbers, own = 1 + np.arange(len(shown)), {"marker": "o", "markersize": 4, "linestyle": "none"}
    (removed,) = ax.semilogy(numbers[:count], shown[:count], **own | {"label": "removed"} | style)
    own |= {"markerfacecolor": "white", "color": removed.get_color(), "label": "kept"}
    ax.semilogy(numbers[count:], shown[count:], **own)
    label_axes(ax, "mode", label("eigenvalue", values.attrs.get("units")))
    add_legend(ax)


def plot_modes(modes: xr.DataArray, ax: Any, style: dict[str, Any]) -> None:
    """Draw the first modes against the spectral axis, each about its own number."""
    dim = modes.dims[-1]
    if modes.sizes["mode"] > _MOST_MODES:
        ax.set_title(f"The first {_MOST_MODES} of {modes.sizes['mode']} modes")
    modes = require_no_extras(modes, ("mode", dim)).isel(mode=slice(_MOST_MODES))
    unit = modes[dim].attrs.get("units", "")
    readable = "GHz" if unit == "Hz" else unit
    x = modes[dim].values * conversion(unit, readable, str(dim))
    for number, mode in zip(modes["mode"].values + 1, modes.values, strict=True):
        ax.axhline(number, color="0.85", linewidth=0.5)
        ax.plot(
            x,
            number - 0.45 * mode / np.nanmax(np.abs(mode)),
            **{"color": "C0", "linewidth": 1} | style,
        )
    ax.set(yticks=modes["mode"].values + 1, ylim=(number + 0.6, modes["mode"].values[0] + 0.4))
    label_axes(ax, label(dim, readable), "mode")


def plot_transfer(transfer: xr.Dataset, ax: Any, style: dict[str, Any]) -> None:
    """Draw both shares against k, or that of the cross power in (k_perp, k_par)."""
    if bin_dims(transfer) != ("k",):
        plot_binned(
            transfer["cross"].rename("share of the cross power that survives"),
            ax,
            {"vmin": 0, "vmax": 1} | style,
        )
        mark_cells(ax, transfer["unstable"].astype(bool), "unstable")
        return
    for name in "cross", "auto":
        own = {"marker": "o", "markersize": 3, "label": name} | style
        ax.errorbar(transfer["k"], transfer[name], transfer[f"{name}_error"], **own)
    mark_bins(ax, transfer["k"].values[transfer["unstable"].values.astype(bool)], "unstable")
    finish_axes(ax, "share of the power that survives", is_power=False)
