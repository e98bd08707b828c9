"""A catalogue's objects, located in a cube's voxels."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlim._arithmetic import shortest_turn
from xlim._deferred import coordinates
from xlim._types import Array, Numbers
from xlim._warning import warn
from xlim.compute.sweeps import built_by_slabs
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import h_of
from xlim.cube.axes import LONGITUDES
from xlim.cube.quantities import conversion, split_quantity
from xlim.cube.voxels import from_voxels, to_voxels
from xlim.io.tables.catalog import numeric_column
from xlim.io.tables.columns import position_names
from xlim.observe.deposit import deposit, shares

_OBJECTS_AT_ONCE = 2**18
_FEW_OBJECTS, _CORNER = 30, 0.85


@dataclass(frozen=True)
class Objects:
    """Those that count, at fractional voxels (3, n), and how many do not."""

    voxels: Numbers
    weights: Numbers
    n_outside: int
    n_missing: int

    def keep(self, kept: Numbers) -> Objects:
        if kept.all():
            return self
        n_outside = self.n_outside + int((~kept).sum())
        return Objects(self.voxels[:, kept], self.weights[kept], n_outside, self.n_missing)


class Gridder:
    """Places catalogues on one cube's grid."""

    def __init__(self, template: AlignedCubes, cloud: bool, periodic: bool) -> None:
        self._cube, self._axes = template.first, template.axes
        self.shape = tuple(self._cube.sizes[dim] for dim in self._axes.dims)
        self.cloud, self.periodic = cloud, periodic

    def locate(self, catalog: Any, weights: Any, what: str = "catalogue") -> Objects:
        weight = _weights(catalog, weights)
        places, sizes = places_in(catalog, self._cube, self._axes), np.array(self.shape)[:, None]
        voxels, parts, n_missing = np.empty((3, len(weight))), [], 0
        for start in range(0, len(weight), _OBJECTS_AT_ONCE):
            part = slice(start, start + _OBJECTS_AT_ONCE)
            some = {name: values[part] for name, values in places.items()}
            n_missing += int(np.isnan(list(some.values())).any(axis=0).sum())
            found = to_voxels(self._cube, self._axes, some)
            if self.periodic:
                found = np.minimum((found + 0.5) % sizes, sizes * (1 - 1e-15)) - 0.5
            voxels[:, part] = found
            parts.append(((found + 0.5 >= 0) & (found + 0.5 < sizes)).all(axis=0))
        inside = np.concatenate(parts) if parts else np.zeros(0, bool)
        for row in np.flatnonzero(inside & ~(np.isfinite(weight) & (weight >= 0)))[:1]:
            raise ValueError(
                f"The objects' weights must be finite and not negative, but row {row + 1} of the "
                f"{what} has {weight[row]:g}. Drop that row, or give it 0."
            )
        objects = Objects(voxels, weight, -n_missing, n_missing).keep(inside)
        if not inside.any():
            raise none_inside(objects, what, self._ranges(places))
        return objects

    def _ranges(self, places: dict[str, Numbers]) -> str:
        """Describe where the objects lie, and where the cube does."""
        edges = np.array(np.meshgrid(*(np.linspace(-0.5, n - 0.5, 9) for n in self.shape)))
        own = from_voxels(self._cube, self._axes, edges.reshape(3, -1))
        if "glon" in places:
            galactic = coordinates.SkyCoord(own["ra"], own["dec"], unit="deg").galactic
            own |= {"glon": galactic.l.deg, "glat": galactic.b.deg}
        spans = [
            ", ".join(f"{name} {_span(each[name], name)}" for name in places)
            for each in (places, own)
        ]
        unit = " (in Mpc)" if self._axes.is_box else ""
        return f"They span {spans[0]}. The cube spans {spans[1]}{unit}. "

    def counts(self, objects: Objects) -> Array:
        return deposit(
            objects.voxels,
            objects.weights,
            self.shape,
            cloud=self.cloud,
            periodic=self.periodic,
            like=self._cube.data,
        )

    def filled(self, planes: Callable[[Numbers], Numbers]) -> Array:
        """Return a cube, lazy if the template is, from a function of some channels' numbers."""
        return built_by_slabs(
            lambda runs: (functools.partial(planes, np.array(run)) for run in runs),
            self.shape,
            self._cube.data,
        )

    def by_channel(self, objects: Objects) -> Numbers:
        parts = shares(objects.voxels[0], self.shape[0], self.cloud, self.periodic)
        return np.sum(
            [np.bincount(z, objects.weights * f, self.shape[0]) for z, f in parts], axis=0
        )


def places_in(catalog: Any, cube: xr.DataArray, axes: Any) -> dict[str, Numbers]:
    """Return a loaded catalogue's positions as `to_voxels` takes them."""
    places = {
        name: np.asarray(catalog[name]) for name in position_names(catalog.colnames, axes.is_box)
    }
    for axis in axes.all if axes.is_box else ():
        unit = catalog[axis.kind].unit or cube[axis.name].attrs.get("units", "Mpc")
        factor = conversion(str(unit), "Mpc", f"Column {axis.kind!r}", h=h_of(cube))
        places[axis.kind] = places[axis.kind] * factor
    return places


def warn_if_in_a_corner(catalog: Any, objects: Objects, template: AlignedCubes) -> None:
    """Notice positions with no unit that fall short along every axis, as those in Mpc/h do."""
    if not template.axes.is_box or catalog["x"].unit or len(objects.weights) < _FEW_OBJECTS:
        return
    sizes = np.array([template.first.sizes[dim] for dim in template.axes.dims])
    reach = (objects.voxels.max(axis=1) - objects.voxels.min(axis=1) + 1) / sizes
    if reach.max() < _CORNER and reach.min() > reach.max() / 2:
        unit = template.first[template.axes.x.name].attrs.get("units")
        warn(
            f"The catalogue fills only a corner of the box, {reach.max():.0%} of each side. Its "
            f"columns have no unit, and are taken to be in {unit}. If they are in Mpc/h, say so, "
            "as with catalog['x'].unit or a heading 'x (Mpc/h)'."
        )


def _span(values: Numbers, name: str) -> str:
    values = values[np.isfinite(values)]
    if name in LONGITUDES and values.size and np.ptp(shortest_turn(values)) < np.ptp(values) - 1e-6:
        values = shortest_turn(values)
    return f"{values.min():.5g} to {values.max():.5g}" if values.size else "unknown"


def _weights(catalog: Any, weights: Any) -> Numbers:
    if weights is None:
        return np.ones(len(catalog))
    values = (
        numeric_column(catalog, weights)
        if isinstance(weights, str)
        else split_quantity(weights, "weights")[0]
    )
    if values.shape != (len(catalog),):
        raise ValueError(f"There are {len(catalog)} objects, but weights of shape {values.shape}.")
    return np.asarray(values)


def none_inside(objects: Objects, what: str, ranges: str = "") -> ValueError:
    """Return the error for a catalogue that leaves the cube empty."""
    return ValueError(
        f"No object of the {what} counts inside the cube: {objects.n_outside} fell outside and "
        f"{objects.n_missing} have no position. {ranges}Check the cube's line, the columns' units "
        "and the weights."
    )
