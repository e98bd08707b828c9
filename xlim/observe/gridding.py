"""A catalogue's density contrast on a cube's grid."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from xlim._types import Array, CatalogLike, Numbers
from xlim._warning import warn
from xlim.compute.nested import is_lazy
from xlim.cube.aligned import AlignedCubes, grid_of
from xlim.cube.attributes import h_of, inherited
from xlim.cube.dataset import SHOT_NOISE_TAG
from xlim.cube.matching import per_voxel
from xlim.cube.quantities import conversion
from xlim.cube.shot_noise import grid_record
from xlim.cube.voxels import to_voxels
from xlim.io.tables.catalog import has_column, load_catalog, numeric_column
from xlim.io.tables.columns import position_names
from xlim.observe.deposit import deposit, nearest, shares

# Below this, dividing by the randoms adds much noise and masks voxels by chance.
_FEW_RANDOMS_PER_VOXEL = 5
_OBJECTS_AT_ONCE = 2**18
_CLOUD_VARIANCE = (2 / 3) ** 3  # of a cloud-in-cell count, over that of a nearest-cell one


def grid_catalog(
    cube: xr.DataArray | xr.Dataset,
    catalog: CatalogLike,
    *,
    columns: Mapping[str, str | int] | None = None,
    weights: Any = None,
    method: Literal["nearest", "cic"] = "nearest",
    mean: Literal["cube", "channel"] = "cube",
    selection: xr.DataArray | None = None,
    randoms: CatalogLike | None = None,
    periodic: bool = False,
) -> xr.DataArray:
    r"""Return a catalogue's density contrast, count / expected - 1, on this cube's grid.

    Only the cube's grid is used, not its values or mask. The result is lazy if the cube is.

    Parameters
    ----------
    cube : DataArray or Dataset
    catalog : path, Table, DataFrame or mapping
        RA and Dec (ICRS degrees) or Galactic angles, and redshift; for a box, x, y and z, in the
        box's own units unless they carry theirs.
    columns : mapping, optional
        Which column is which, as for `read_catalog`.
    weights : str or array, optional
        A column's name, or one weight for each object. Randoms use that column if they have it.
    method : {"nearest", "cic"}
        Nearest cell or cloud-in-cell. Neither's window is divided out.
    mean : {"cube", "channel"}
        Where the expected count is matched to the observed one.
    selection : DataArray, optional
        Relative completeness over any of the cube's axes. Where it is 0 the result is NaN.
    randoms : path, Table, DataFrame or mapping, optional
        Unclustered objects that trace the selection. Where there are none the result is NaN.
    periodic : bool
        Wrap objects and their clouds round the edges of a box.

    Returns
    -------
    DataArray
        Its attributes ``n_objects``, ``n_outside`` and ``n_missing`` count the objects that were
        gridded, fell outside, or have no position; the last two give a warning. ``shot_noise``,
        the standard deviation in a voxel, is an attribute if it is even and a coordinate if not.
        It is that of nearest cells, which clouds share on large scales.

    Notes
    -----
    For weighted counts n, and a selection S scaled to the same total,

    .. math:: \delta = n / S - 1

    References
    ----------
    H. A. Feldman, N. Kaiser and J. A. Peacock (1994), ApJ 426, 23.

    Examples
    --------
    >>> galaxies = cube.lim.grid_catalog({"ra": [170.1], "dec": [52.3], "redshift": [2.85]})
    >>> galaxies.attrs["n_objects"], galaxies.attrs["n_outside"]
    (1, 0)
    """
    template = grid_of(cube)
    _check_options(method, mean, selection, randoms, periodic and not template.axes.is_box)
    grid = _Gridder(template, method == "cic", periodic)
    objects = grid.locate(load_catalog(catalog, columns, box=template.axes.is_box), weights)
    if randoms is None:
        relative, excess = _completeness(template, selection), 0.0
        covered = np.broadcast_to(relative, grid.shape)[tuple(nearest(objects.voxels))] > 0
        by_channel = np.broadcast_to(relative, grid.shape).sum(axis=(1, 2))
        objects = objects.keep(covered)
    else:
        table = load_catalog(randoms, columns, box=template.axes.is_box)
        unclustered = _located_randoms(table, weights, grid)
        objects = objects.keep(_among(objects, unclustered, grid))
        relative, by_channel = _divisor(unclustered, grid), grid.by_channel(unclustered)
        excess = objects.weights.sum() * np.square(unclustered.weights / by_channel.sum()).sum()
    total = objects.weights.sum()
    if not total > 0:
        raise _none_inside(objects, "catalogue")
    observed = grid.by_channel(objects) if mean == "channel" else total
    exposure = by_channel if mean == "channel" else by_channel.sum()
    expected = relative * np.reshape(
        observed / np.where(exposure > 0, exposure, np.inf), (-1, 1, 1)
    )
    expected = np.where(expected > 0, expected, np.nan)
    contrast = template.cube(grid.counts(objects) / expected - 1, _attrs(template, objects))
    variance = (np.square(objects.weights).sum() / total + excess) / expected
    return _with_shot_noise(contrast.rename("galaxies"), template, np.sqrt(variance), objects)


@dataclass(frozen=True)
class _Objects:
    voxels: Numbers
    weights: Numbers
    n_outside: int
    n_missing: int

    def keep(self, kept: Numbers) -> _Objects:
        if kept.all():
            return self
        n_outside = self.n_outside + int((~kept).sum())
        return _Objects(self.voxels[:, kept], self.weights[kept], n_outside, self.n_missing)


class _Gridder:
    def __init__(self, template: AlignedCubes, cloud: bool, periodic: bool) -> None:
        self._cube, self._axes = template.first, template.axes
        self.shape = tuple(self._cube.sizes[dim] for dim in self._axes.dims)
        self.cloud, self._periodic = cloud, periodic

    def locate(self, catalog: Any, weights: Any, what: str = "catalogue") -> _Objects:
        weight = _weights(catalog, weights)
        places, sizes = places_in(catalog, self._cube, self._axes), np.array(self.shape)[:, None]
        voxels, parts, n_missing = np.empty((3, len(weight))), [], 0
        for start in range(0, len(weight), _OBJECTS_AT_ONCE):
            part = slice(start, start + _OBJECTS_AT_ONCE)
            some = {name: values[part] for name, values in places.items()}
            n_missing += int(np.isnan(list(some.values())).any(axis=0).sum())
            found = to_voxels(self._cube, self._axes, some)
            if self._periodic:
                found = np.minimum((found + 0.5) % sizes, sizes * (1 - 1e-15)) - 0.5
            voxels[:, part] = found
            parts.append(((found + 0.5 >= 0) & (found + 0.5 < sizes)).all(axis=0))
        inside = np.concatenate(parts) if parts else np.zeros(0, bool)
        objects = _Objects(voxels, weight, -n_missing, n_missing).keep(inside)
        if not inside.any():
            raise _none_inside(objects, what)
        return objects

    def counts(self, objects: _Objects) -> Array:
        options = {
            "cloud": self.cloud,
            "periodic": self._periodic,
            "lazy": is_lazy(self._cube.data),
        }
        return deposit(objects.voxels, objects.weights, self.shape, **options)

    def by_channel(self, objects: _Objects) -> Numbers:
        parts = shares(objects.voxels[0], self.shape[0], self.cloud, self._periodic)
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


def _check_options(method: str, mean: str, selection: Any, randoms: Any, wraps_sky: bool) -> None:
    problems = {
        f"method is 'nearest' or 'cic', not {method!r}.": method not in ("nearest", "cic"),
        f"mean is 'cube' or 'channel', not {mean!r}.": mean not in ("cube", "channel"),
        "Give selection or randoms, not both.": selection is not None and randoms is not None,
        "Clouds spill over a selection's edges. Use randoms with method='cic'.": (
            selection is not None and method == "cic"
        ),
        "Only a box can be periodic.": wraps_sky,
    }
    for message, applies in problems.items():
        if applies:
            raise ValueError(message)


def _weights(catalog: Any, weights: Any) -> Numbers:
    if weights is None:
        return np.ones(len(catalog))
    values = (
        numeric_column(catalog, weights)
        if isinstance(weights, str)
        else np.ma.filled(np.ma.asarray(weights, float), np.nan)
    )
    if values.shape != (len(catalog),):
        raise ValueError(f"There are {len(catalog)} objects, but weights of shape {values.shape}.")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("The objects' weights must be finite and not negative.")
    return np.asarray(values)


def _completeness(template: AlignedCubes, selection: xr.DataArray | None) -> Numbers:
    values = template.array(
        per_voxel(1.0 if selection is None else selection, template.first, "selection")
    )
    if is_lazy(values):
        raise ValueError("selection must be in memory. Load it with .compute(), or give randoms.")
    if (values < 0).any() or np.isinf(values).any():
        raise ValueError("selection must be finite and not negative.")
    return np.nan_to_num(values.astype(float))


def _located_randoms(catalog: Any, weights: Any, grid: _Gridder) -> _Objects:
    shared = isinstance(weights, str) and has_column(catalog, weights)
    randoms = grid.locate(catalog, weights if shared else None, "randoms")
    randoms = randoms.keep(randoms.weights > 0)
    if not randoms.weights.size:
        raise _none_inside(randoms, "randoms")
    return randoms


def _divisor(randoms: _Objects, grid: _Gridder) -> Array:
    """Count the randoms, and add one to each voxel that has any.

    The inverse of a Poisson count r is high by a share 1 / r, which would print the selection on
    the map. That of r + 1 is not.
    """
    counts, one = grid.counts(randoms), randoms.weights[0]
    if (randoms.weights != one).any():
        squares = grid.counts(replace(randoms, weights=randoms.weights**2))
        one = squares / np.where(counts > 0, counts, 1)
    return np.where(counts > 0, counts + one * (_CLOUD_VARIANCE if grid.cloud else 1), 0)


def _among(objects: _Objects, randoms: _Objects, grid: _Gridder) -> Numbers:
    """Return which objects lie in a voxel that holds randoms."""
    cells = [
        np.ravel_multi_index(tuple(nearest(each.voxels)), grid.shape) for each in (objects, randoms)
    ]
    occupied = np.unique(cells[1])
    if len(cells[1]) < _FEW_RANDOMS_PER_VOXEL * len(occupied):
        warn(
            f"The voxels that hold randoms have only {len(cells[1]) / len(occupied):.1f} each, so "
            "others are masked by chance. Give ten or more a voxel, or a selection."
        )
    return np.isin(cells[0], occupied)


def _none_inside(objects: _Objects, what: str) -> ValueError:
    return ValueError(
        f"No object of the {what} counts inside the cube: {objects.n_outside} fell outside and "
        f"{objects.n_missing} have no position. Check the cube's line, the columns' units and the "
        "weights."
    )


def _attrs(template: AlignedCubes, objects: _Objects) -> dict[str, Any]:
    counts = {
        "n_objects": len(objects.weights),
        "n_outside": objects.n_outside,
        "n_missing": objects.n_missing,
    }
    if objects.n_outside or objects.n_missing:
        warn(
            f"Of {sum(counts.values())} objects, {objects.n_outside} fell outside the cube or its "
            f"selection, and {objects.n_missing} have no position."
        )
    placing = ("line", "rest_frequency", "cosmology", "redshift")  # these place the grid
    attrs = {key: value for key, value in inherited(template.first).items() if key in placing}
    return attrs | {"units": "1", "long_name": "density contrast"} | counts


def _with_shot_noise(
    contrast: xr.DataArray, template: AlignedCubes, sigma: Array, objects: _Objects
) -> xr.DataArray:
    contrast = contrast.assign_attrs(grid_record(contrast))
    if sigma.size == 1:
        return contrast.assign_attrs(shot_noise=float(sigma.item()))
    dims = [dim for dim, length in zip(template.axes.dims, sigma.shape, strict=True) if length > 1]
    summary = repr((objects.voxels.sum(), objects.weights.sum(), sigma.shape))
    tag = {SHOT_NOISE_TAG: hashlib.sha256(summary.encode()).hexdigest()[:12]}
    coordinate = (dims, sigma.squeeze().astype(contrast.dtype), tag | {"units": "1"})
    return contrast.assign_coords(shot_noise=coordinate).assign_attrs(tag)
