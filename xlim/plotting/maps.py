"""Slices through a cube."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xlim._types import Numbers
from xlim.cube.axes import Axis, find_axes, labels_of
from xlim.cube.quantities import conversion, to_value
from xlim.cube.spectral import base_labels
from xlim.cube.voxels import to_voxels
from xlim.io.catalog import load_catalog
from xlim.observe.gridding import places_in
from xlim.plotting.labels import AS_TEXT, add_colour_bar, label, label_axes, require_no_extras

_LONGITUDES = ("ra", "glon")
_SATURATED = 0.2  # per cent of the pixels


def plot_slice(
    cube: xr.DataArray, at: dict[Any, Any], catalog: Any, ax: Any, style: dict[str, Any]
) -> None:
    """Draw one plane, by default the middle channel."""
    axes = find_axes(cube)
    cube = require_no_extras(cube, axes.dims)
    named = [axis for axis in axes.all if {axis.name, axis.dim, axis.kind} & at.keys()]
    if len(named) != len(at) or len(at) > 1:
        raise ValueError(
            f"at names one axis to cut, among {[a.name for a in axes.all]}, not {list(at)}."
        )
    cut = named[0] if named else axes.los
    vertical, horizontal = (
        (axes.y, axes.x) if cut is axes.los else (axes.x if cut is axes.y else axes.y, axes.los)
    )
    index = _nearest(cube, cut, next(iter(at.values()), None))
    plane = cube.isel({cut.dim: index}).transpose(vertical.dim, horizontal.dim).values
    (x, x_unit), (y, y_unit) = (readable_labels(cube, axis) for axis in (horizontal, vertical))
    mesh = ax.pcolormesh(x, y, plane, **({"rasterized": True} | _colours(plane, style)))
    add_colour_bar(
        ax,
        mesh,
        label(cube.name or cube.attrs.get("long_name", "intensity"), cube.attrs.get("units")),
    )
    label_axes(ax, label(horizontal.kind, x_unit), label(vertical.kind, y_unit))
    places, unit = readable_labels(cube, cut)
    ax.set_title(f"{label(cut.kind, unit)} = {places[index]:.6g}", **AS_TEXT)
    for axis, ticks, drawn in (horizontal, x, ax.xaxis), (vertical, y, ax.yaxis):
        if axis.kind in _LONGITUDES and not 0 <= ticks.min() <= ticks.max() < 360:
            drawn.set_major_formatter(lambda value, _: f"{value % 360:.7g}")
    if horizontal.kind in _LONGITUDES:
        ax.xaxis.set_inverted(True)  # east is to the left
    if catalog is not None:
        voxels = to_voxels(
            cube, axes, places_in(load_catalog(catalog, None, box=axes.is_box), cube, axes)
        )
        depth, across, up = (voxels[axes.all.index(axis)] for axis in (cut, horizontal, vertical))
        _overlay(ax, np.abs(depth - index), _between(x, across), _between(y, up))


def readable_labels(cube: xr.DataArray, axis: Axis) -> tuple[Numbers, str]:
    """Return an axis's labels in a unit that reads well."""
    if axis.kind in (*_LONGITUDES, "dec", "glat"):
        return base_labels(cube, axis), "deg"
    unit = str(cube[axis.name].attrs.get("units", ""))
    readable = {"Hz": "GHz", "m/s": "km/s"}.get(unit, unit)
    return labels_of(cube, axis.name) * conversion(unit, readable, str(axis.name)), readable


def _nearest(cube: xr.DataArray, axis: Axis, place: Any) -> int:
    ticks, unit = readable_labels(cube, axis)
    if place is None:
        return len(ticks) // 2
    if (
        not isinstance(place, str)
        and not hasattr(place, "unit")
        and "units" in cube[axis.name].attrs
    ):
        place = f"{float(place)!r} {cube[axis.name].attrs['units']}"
    offsets = ticks - to_value(place, unit, str(axis.name), bare=True)
    offsets = np.abs((offsets + 180) % 360 - 180 if axis.kind in _LONGITUDES else offsets)
    if offsets.min() > np.abs(np.diff(ticks)).max(initial=0):
        raise ValueError(
            f"{axis.name} = {place} is outside the cube, which runs from {ticks[0]:.6g} to "
            f"{ticks[-1]:.6g} {unit}."
        )
    return int(offsets.argmin())


def _colours(plane: Numbers, style: dict[str, Any]) -> dict[str, Any]:
    """Centre the colours on zero for a map of fluctuations."""
    from matplotlib import colormaps

    values = plane[np.isfinite(plane)]
    diverging = {"cmap": colormaps["RdBu_r"].with_extremes(bad="0.8")} if (values < 0).any() else {}
    if not diverging or {"norm", "vmin", "vmax"} & style.keys():
        return diverging | style
    limit = np.percentile(np.abs(values), 100 - _SATURATED)
    return diverging | {"vmin": -limit, "vmax": limit} | style


def _between(ticks: Numbers, voxels: Numbers) -> Numbers:
    """Return the labels at fractional voxels, and NaN outside the cube."""
    knots = [-0.5, *range(len(ticks)), len(ticks) - 0.5]
    ends = [1.5 * ticks[0] - 0.5 * ticks[1], *ticks, 1.5 * ticks[-1] - 0.5 * ticks[-2]]
    return np.interp(voxels, knots, ends, left=np.nan, right=np.nan)


def _overlay(ax: Any, distance: Numbers, x: Numbers, y: Numbers) -> None:
    """Fill the circles of objects in the plane, and not of those in the planes beside it."""
    for chosen, face in (distance <= 0.5, "black"), ((distance > 0.5) & (distance <= 1.5), "none"):
        ax.scatter(x[chosen], y[chosen], s=9, facecolors=face, edgecolors="black", linewidths=0.5)
