"""Stacks."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xlim.observe.stacking import OFFSETS
from xlim.plotting.labels import (
    add_colour_bar,
    add_legend,
    label,
    label_axes,
    limit_ticks,
    require_no_extras,
)

_IN_MHZ = {"Hz": 1e-6, "GHz": 1e3}


def plot_stacked_spectrum(result: xr.Dataset, ax: Any, style: dict[str, Any]) -> None:
    """Draw the central spectrum, over the band that random positions give."""
    spectrum, baseline, error = (
        require_no_extras(result[n], OFFSETS).values for n in ("spectrum", "baseline", "error")
    )
    x, text = _offsets(result, OFFSETS[0])
    ax.fill_between(
        x,
        baseline - error,
        baseline + error,
        step="mid",
        color="0.85",
        label="random, 1 sigma",
    )
    ax.step(
        x, spectrum, **{"where": "mid", "label": f"{result.attrs['n_objects']} objects"} | style
    )
    label_axes(ax, text, label("stack", result["spectrum"].attrs.get("units")))
    add_legend(ax)


def plot_stacked_image(stack: xr.DataArray, ax: Any, style: dict[str, Any]) -> None:
    """Draw the central channel."""
    plane = require_no_extras(
        stack.sel({OFFSETS[0]: 0}) if OFFSETS[0] in stack.dims else stack, OFFSETS[1:]
    )
    (y, y_text), (x, x_text) = (_offsets(plane, dim) for dim in OFFSETS[1:])
    mesh = ax.pcolormesh(x, y, plane.values, **style)
    is_sky = plane[f"{OFFSETS[2]}_size"].units == "arcmin"
    ax.set(aspect="equal", xlim=sorted(ax.get_xlim(), reverse=is_sky))
    limit_ticks(ax)
    add_colour_bar(ax, mesh, label("stack", stack.attrs.get("units")))
    label_axes(ax, x_text, y_text)


def _offsets(result: xr.Dataset | xr.DataArray, dim: str) -> tuple[np.ndarray, str]:
    sizes = result[f"{dim}_size"]
    scale, unit = (_IN_MHZ[sizes.units], "MHz") if sizes.units in _IN_MHZ else (1, sizes.units)
    return scale * sizes.values, label(
        label(sizes.long_name.removesuffix(" offset")) + " offset", unit
    )
