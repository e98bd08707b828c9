"""A catalogue's density contrast on a cube's grid."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, CatalogLike, Numbers
from xlim._warning import warn
from xlim.compute.nested import known
from xlim.cube.aligned import AlignedCubes, grid_of
from xlim.cube.attributes import placing_attrs
from xlim.cube.dataset import SHOT_NOISE_TAG
from xlim.cube.matching import per_voxel
from xlim.cube.processing import footprint_of, with_step
from xlim.cube.randoms import sketch_of, with_sketch
from xlim.cube.shot_noise import grid_record
from xlim.cube.sky import sky_grid
from xlim.io.tables.catalog import has_column, load_catalog
from xlim.observe.deposit import nearest
from xlim.observe.objects import Gridder, Objects, none_inside, places_in, warn_if_in_a_corner
from xlim.observe.selection import fit_selection, in_clouds
from xlim.observe.shot_variance import typical_weight, typical_weights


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

    Only the cube's grid is used, not its values or mask. The result is lazy if the cube is. Where
    pixels differ in area by over 5%, the expected count follows each one's own.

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
        Unclustered objects that trace the selection, for the FKP field. They may be far fewer than
        the voxels. The result is NaN in gaps between them that are too large to be chance.
        Catalogues that are to be crossed each need their own, and get a warning if not.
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

    With the counts r of randoms, and a factor alpha that scales them to the same total, it is the
    FKP field. Its S is a smooth fit to the randoms, so no noisy count is divided by.

    .. math:: \delta = (n - \alpha r) / S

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
    grid = Gridder(template, method == "cic", periodic)
    loaded = load_catalog(catalog, columns, box=template.axes.is_box)
    objects = grid.locate(loaded, weights)
    if randoms is None:
        if selection is None:
            warn_if_in_a_corner(loaded, objects, template)
        field = _against_selection(objects, _completeness(template, selection), grid, mean)
    else:
        table = load_catalog(randoms, columns, box=template.axes.is_box)
        areas = np.broadcast_to(_completeness(template, None)[0], grid.shape[1:])
        field = _against_randoms(objects, _located_randoms(table, weights, grid), areas, grid, mean)
    contrast = template.cube(field.contrast, _attrs(template, field.objects))
    contrast.attrs |= {"assignment": "cic"} if method == "cic" else {}
    if mean == "channel":
        facts = {"weighted": False, "footprint": footprint_of(template.first, template.axes)}
        contrast.attrs = with_step(contrast.attrs, "subtract_channel_means", **facts)
    sigma = np.sqrt(field.variance)
    contrast = _with_shot_noise(contrast.rename("galaxies"), template, sigma, field.objects)
    if randoms is None:
        return contrast
    return with_sketch(contrast, sketch_of(places_in(table, template.first, template.axes)))


class _Field(NamedTuple):
    """A density ``contrast``, its shot ``variance``, and the ``objects`` that are in it."""

    contrast: Array
    variance: Array
    objects: Objects


def _against_selection(objects: Objects, relative: Numbers, grid: Gridder, mean: str) -> _Field:
    whole = np.broadcast_to(relative, grid.shape)
    objects = objects.keep(whole[tuple(nearest(objects.voxels))] > 0)
    expected = _or_nan(relative * _scale(objects, whole.sum(axis=(1, 2)), grid, mean))
    variance = typical_weights(objects, grid.shape[0]) / expected
    return _Field(grid.counts(objects) / expected - 1, variance, objects)


def _against_randoms(
    objects: Objects, randoms: Objects, areas: Numbers, grid: Gridder, mean: str
) -> _Field:
    """Return the FKP field, whose variance is ``(<w^2> / <w> + alpha <w_r^2> / <w_r>) / S``."""
    selection, random_weight, leverage = fit_selection(randoms, grid.shape, areas)
    found = grid.by_channel(randoms)
    if mean == "channel":
        selection = selection._replace(radial=selection.radial * (found > 0))
        leverage = leverage._replace(radial=np.ones(len(found)))
    objects = objects.keep(selection.at(*nearest(objects.voxels)) > 0)
    alpha = _scale(objects, found, grid, mean)
    planes, totals = selection.planes, selection.by_channel()
    if grid.cloud:
        planes = functools.partial(selection.clouds, periodic=grid.periodic)
        totals = in_clouds(totals, grid.periodic)
    expected = _or_nan(grid.filled(planes) * _scale(objects, totals, grid, mean))
    if np.ptp(randoms.weights) == 0:
        weight = typical_weights(objects, grid.shape[0]) + alpha * randoms.weights[0]
    else:
        ratio = typical_weight(objects.weights) / typical_weight(randoms.weights)
        weight = grid.filled(random_weight.planes) * (ratio + alpha)
    excess = grid.counts(objects) - alpha * grid.counts(randoms)
    # Each random is divided by a selection that it raised itself, so it takes too little away.
    bias = grid.filled(leverage.planes) - 1
    return _Field(excess / expected - bias, weight / expected, objects)


def _scale(objects: Objects, by_channel: Numbers, grid: Gridder, mean: str) -> Numbers:
    """Return the factor, (z or 1, 1, 1), that gives something else the objects' total weight."""
    total = objects.weights.sum()
    if not total > 0:
        raise none_inside(objects, "catalogue")
    if mean == "channel":
        return ratio_or_zero(grid.by_channel(objects), by_channel).reshape(-1, 1, 1)
    return np.reshape(total / by_channel.sum(), (1, 1, 1))


def _or_nan(expected: Array) -> Array:
    return np.where(expected > 0, expected, np.nan)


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


def _completeness(template: AlignedCubes, selection: xr.DataArray | None) -> Numbers:
    values = template.array(
        per_voxel(1.0 if selection is None else selection, template.first, "selection")
    )
    if known(values) is None:
        raise ValueError("selection must be in memory. Load it with .compute(), or give randoms.")
    if (values < 0).any() or np.isinf(values).any():
        raise ValueError("selection must be finite and not negative.")
    areas = (
        None if template.axes.is_box else sky_grid(template.first, template.axes).relative_areas()
    )
    return np.nan_to_num(values.astype(float)) * (1 if areas is None else areas)


def _located_randoms(catalog: Any, weights: Any, grid: Gridder) -> Objects:
    shared = isinstance(weights, str) and has_column(catalog, weights)
    randoms = grid.locate(catalog, weights if shared else None, "randoms")
    randoms = randoms.keep(randoms.weights > 0)
    if not randoms.weights.size:
        raise none_inside(randoms, "randoms")
    return randoms


def _attrs(template: AlignedCubes, objects: Objects) -> dict[str, Any]:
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
    return placing_attrs(template.first) | {"units": "1", "long_name": "density contrast"} | counts


def _with_shot_noise(
    contrast: xr.DataArray, template: AlignedCubes, sigma: Array, objects: Objects
) -> xr.DataArray:
    contrast = contrast.assign_attrs(grid_record(contrast))
    if sigma.size == 1:
        return contrast.assign_attrs(shot_noise=float(sigma.item()))
    dims = [dim for dim, length in zip(template.axes.dims, sigma.shape, strict=True) if length > 1]
    summary = repr((objects.voxels.sum(), objects.weights.sum(), sigma.shape))
    tag = {SHOT_NOISE_TAG: hashlib.sha256(summary.encode()).hexdigest()[:12]}
    coordinate = (dims, sigma.squeeze().astype(contrast.dtype), tag | {"units": "1"})
    return contrast.assign_coords(shot_noise=coordinate).assign_attrs(tag)
