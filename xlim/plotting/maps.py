"""Slices through a cube."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xlim._arithmetic import shortest_turn
from xlim._types import Numbers
from xlim.cube.attributes import h_of
from xlim.cube.axes import LONGITUDES, Axes, Axis, find_axes, labels_of, require_two
from xlim.cube.quantities import conversion, to_value
from xlim.cube.sky import sky_grid, wcs_header
from xlim.cube.spectral import base_labels
from xlim.cube.tracers import on_redshift_axis
from xlim.cube.voxels import to_voxels
from xlim.io.tables.catalog import load_catalog
from xlim.observe.objects import places_in
from xlim.plotting.labels import (
    AS_TEXT,
    add_colour_bar,
    label,
    label_axes,
    limit_ticks,
    require_no_extras,
)

_NEAR_POLE = 0.02  # the cosine of the latitude
_SATURATED = 0.2  # per cent of the pixels


def plot_slice(
    cube: xr.DataArray, at: dict[Any, Any], catalog: Any, ax: Any, style: dict[str, Any]
) -> None:
    """Draw one plane, by default the middle channel."""
    cube = require_no_extras(cube, find_axes(cube).dims)
    los = find_axes(cube).los
    if set(at) == {"redshift"} and los.kind not in ("z", "redshift"):
        cube = on_redshift_axis(cube)
    elif (
        set(at) == {"redshift"} and los.kind == "z" and np.ndim(cube.coords.get("redshift", 0)) == 1
    ):
        index = _nearest(cube, Axis(los.dim, "redshift", "redshift"), at["redshift"])
        at = {los.name: float(cube[los.name][index])}
    axes = find_axes(cube)
    cut, vertical, horizontal = _roles(axes, at)
    index = _nearest(cube, cut, next(iter(at.values()), None))
    plane = cube.isel({cut.dim: index}).transpose(vertical.dim, horizontal.dim).values
    x, y = (readable_labels(cube, axis)[0] for axis in (horizontal, vertical))
    for axis, ticks in (horizontal, x), (vertical, y):
        require_two(ticks, axis.name)
    locate = _locator(cube, axes, x, y, on_sky=cut is axes.los and _is_skewed(cube, axes))
    corners = locate(*(np.mgrid[: len(y) + 1, : len(x) + 1] - 0.5))
    mesh = ax.pcolormesh(*corners, plane, **({"rasterized": True} | _colours(plane, style)))
    limit_ticks(ax)
    if cut is axes.los or axes.is_box:
        ax.set_aspect(_aspect(cube, horizontal, vertical, y))
    name = cube.name or cube.attrs.get("long_name", "intensity")
    if np.isfinite(plane).any():
        add_colour_bar(ax, mesh, label(name, cube.attrs.get("units")))
    else:
        ax.text(0.5, 0.5, "no data in this plane", ha="center", transform=ax.transAxes)
    _annotate(ax, cube, (cut, vertical, horizontal), index)
    if catalog is not None:
        places = places_in(load_catalog(catalog, None, box=axes.is_box), cube, axes)
        voxels = to_voxels(cube, axes, places)
        depth, across, up = (voxels[axes.all.index(axis)] for axis in (cut, horizontal, vertical))
        inside = np.isfinite(_between(x, across) + _between(y, up))
        _overlay(ax, np.abs(depth - index)[inside], *locate(up[inside], across[inside]))


def _aspect(cube: xr.DataArray, horizontal: Axis, vertical: Axis, y: Numbers) -> float:
    """Return the aspect at which a circle on the sky, or in a box, is round."""
    if horizontal.kind in LONGITUDES:
        return 1 / max(float(np.cos(np.radians(y.mean()))), _NEAR_POLE)
    units = [readable_labels(cube, axis)[1] or "Mpc" for axis in (vertical, horizontal)]
    return conversion(units[0], units[1], "The box's axes", h=h_of(cube))


def _roles(axes: Axes, at: dict[Any, Any]) -> tuple[Axis, Axis, Axis]:
    """Return the axis that is cut, the vertical one and the horizontal one."""
    named = [axis for axis in axes.all if {axis.name, axis.dim, axis.kind} & at.keys()]
    if len(named) != len(at) or len(at) > 1:
        raise ValueError(
            f"at names one axis to cut, among {[a.name for a in axes.all]}, not {list(at)}."
        )
    if not named or named[0] is axes.los:
        return axes.all
    return named[0], axes.x if named[0] is axes.y else axes.y, axes.los


def _annotate(ax: Any, cube: xr.DataArray, roles: tuple[Axis, Axis, Axis], index: int) -> None:
    axes, (cut, vertical, horizontal) = find_axes(cube), roles
    (places, unit), (y, y_unit), (x, x_unit) = (readable_labels(cube, axis) for axis in roles)
    frame, is_map = _frame_note(cube, axes), cut == axes.los
    note = " through the centre" if not is_map and _is_skewed(cube, axes) else ""
    label_axes(
        ax,
        label(horizontal.kind, x_unit) + (frame if is_map else ""),
        label(vertical.kind, y_unit) + frame + note,
    )
    place = places[index] % 360 if cut.kind in LONGITUDES else places[index]
    ax.set_title(f"{label(cut.kind, unit)} = {place:.6g}{note}", **AS_TEXT)
    for axis, ticks, drawn in (horizontal, x, ax.xaxis), (vertical, y, ax.yaxis):
        if axis.kind in LONGITUDES and not 0 <= ticks.min() <= ticks.max() < 360:
            drawn.set_major_formatter(lambda value, _: f"{value % 360:.7g}")
    if horizontal.kind in LONGITUDES:
        ax.xaxis.set_inverted(True)  # east is to the left


def readable_labels(cube: xr.DataArray, axis: Axis) -> tuple[Numbers, str]:
    """Return an axis's labels in a unit that reads well."""
    if axis.kind in (*LONGITUDES, "dec", "glat"):
        return base_labels(cube, axis), "deg"
    unit = str(cube[axis.name].attrs.get("units", ""))
    readable = {"Hz": "GHz", "m/s": "km/s"}.get(unit, unit)
    return labels_of(cube, axis.name) * conversion(unit, readable, str(axis.name)), readable


def _is_skewed(cube: xr.DataArray, axes: Axes) -> bool:
    """Return whether the labels miss a corner of a projected image by over a pixel."""
    if wcs_header(cube) is None:
        return False
    sky = sky_grid(cube, axes)
    rows, columns = np.meshgrid([0, sky.shape[0] - 1], [0, sky.shape[1] - 1])
    lon, lat = sky.to_world(rows, columns)
    east = shortest_turn(lon - base_labels(cube, axes.x)[columns])
    miss = np.hypot(east * np.cos(np.radians(lat)), lat - base_labels(cube, axes.y)[rows])
    return bool(miss.max() > sky.pixel_size().min())


def _locator(
    cube: xr.DataArray, axes: Axes, x: Numbers, y: Numbers, *, on_sky: bool
) -> Callable[[Numbers, Numbers], tuple[Numbers, Numbers]]:
    """Return the map from a plane's fractional (row, column) to where that is drawn."""

    def by_labels(rows: Numbers, columns: Numbers) -> tuple[Numbers, Numbers]:
        return _between(x, columns), _between(y, rows)

    def by_projection(rows: Numbers, columns: Numbers) -> tuple[Numbers, Numbers]:
        lon, lat = sky_grid(cube, axes).to_world(rows, columns)
        return x.mean() + shortest_turn(lon - x.mean()), lat

    return by_projection if on_sky else by_labels


def _frame_note(cube: xr.DataArray, axes: Axes) -> str:
    """Name a frame whose RA and Dec are far from those of catalogues and peaks."""
    frame = "" if wcs_header(cube) is None else sky_grid(cube, axes).frame().name
    return ", FK4" if frame.startswith("fk4") else ""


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
    offsets = np.abs(shortest_turn(offsets) if axis.kind in LONGITUDES else offsets)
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
    from matplotlib import patheffects

    halo = [patheffects.withStroke(linewidth=1.5, foreground="white")]  # to show on a dark map
    own = {"s": 9, "edgecolors": "black", "linewidths": 0.5, "path_effects": halo}
    for chosen, face in (distance <= 0.5, "black"), ((distance > 0.5) & (distance <= 1.5), "none"):
        ax.scatter(x[chosen], y[chosen], facecolors=face, **own)
