"""Putting arrays on one grid. xarray's own alignment drops near-equal labels without a word."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xlim._advice import Advice, Fix
from xlim._arithmetic import shortest_turn
from xlim._types import Numbers, PerVoxel
from xlim.cube.attributes import cosmology_of, describe, rest_frequency_of
from xlim.cube.axes import (
    LABEL_TOLERANCE,
    LONGITUDES,
    Axis,
    find_axes,
    is_cube,
    kind_of,
    label_noise,
)
from xlim.cube.bare import unit_in, unwrapped
from xlim.cube.cosmology import same_cosmology
from xlim.cube.dataset import SHOT_NOISE_TAG
from xlim.cube.quantities import conversion, split_quantity
from xlim.cube.sky import sky_grid, wcs_header
from xlim.cube.spectral import base_labels, frequencies_of, redshifts_of

# Bands made to match in two lines differ by more: CO(2-1) is not at exactly twice CO(1-0), which
# shifts COMAP's Ka band by 0.08 channels from its Ku band.
_TOLERANCE_BETWEEN_LINES = 0.1


def on_one_grid(cubes: Sequence[xr.DataArray]) -> list[xr.DataArray]:
    """Check that tracers cover the same volume, and give all the first one's labels."""
    cosmology = common_cosmology(cubes)
    first, *others = (
        cube.assign_attrs(cosmology=cosmology) if cosmology and len(cubes) > 1 else cube
        for cube in map(unwrapped, cubes)
    )
    matched = [first, *(_relabelled(cube, first, by_redshift=True) for cube in others)]
    require_same_extras(matched)
    return matched


def common_cosmology(objects: Sequence[xr.DataArray | xr.Dataset]) -> str | None:
    """Return the cosmology of those that state one."""
    stated = [cosmology_of(each) for each in objects if "cosmology" in each.attrs]
    for other in stated[1:]:
        if not same_cosmology(stated[0], other):
            raise ValueError(
                Advice(
                    f"The inputs have different cosmologies: {stated[0]} and {other}. "
                    "Give them one with ",
                    Fix.SET_COSMOLOGY,
                    ".",
                )
            )
    return stated[0] if stated else None


def require_same_extras(arrays: Sequence[xr.DataArray | xr.Dataset]) -> None:
    """Refuse arrays whose shared dimensions, such as ``field``, differ in length or labels."""
    sizes: dict[Hashable, int] = {}
    labels: dict[Hashable, Any] = {}
    for array in arrays:
        for dim, size in array.sizes.items():
            index = array.indexes.get(dim)
            if sizes.setdefault(dim, size) != size or (
                index is not None and not labels.setdefault(dim, index).equals(index)
            ):
                raise ValueError(
                    f"The inputs differ along {dim!r}, in length or labels. Select the same "
                    "entries from each."
                )


def per_voxel(
    value: PerVoxel, cube: xr.DataArray, name: str, unit: str | None = None
) -> xr.DataArray:
    """Read weights or noise: a number, an array shaped like ``cube``, or a DataArray.

    A DataArray may span any of the cube's dimensions. Its values are converted to ``unit``.
    """
    if isinstance(value, xr.DataArray):
        array, given = _following(unwrapped(value).rename(name), cube), unit_in(value)
    else:
        numbers, given = split_quantity(value, name)
        if numbers.shape not in ((), cube.shape):
            raise ValueError(
                f"{name} has shape {numbers.shape}, but the cube has {cube.shape}. Give a "
                "DataArray, whose dimensions say how it lines up."
            )
        array = xr.DataArray(numbers, dims=cube.dims[: numbers.ndim])
    factor = 1.0 if unit is None or given is None else conversion(str(given), unit, name)
    return array if factor == 1 else array * factor


def per_channel(array: xr.DataArray, cube: xr.DataArray, name: str, own: Hashable) -> xr.DataArray:
    """Line up an array over a spectral axis, the cube's fields and its ``own`` dimension."""
    los = find_axes(cube).los
    along = [dim for dim in array.dims if dim != own and (dim == los.dim or dim not in cube.dims)]
    if len(along) != 1:
        raise ValueError(
            f"{name} has dimensions {along}, but the cube has {list(cube.dims)}. Select one entry "
            "of each that it lacks."
        )
    spectral = next((n for n in (los.name, along[0]) if n in array.coords), None)
    if spectral is None:
        raise ValueError(f"{name} has no labels along {along[0]!r}.")
    theirs = los if spectral == los.name else Axis(along[0], spectral, kind_of(spectral) or "")
    read = base_labels if theirs.kind == los.kind else frequencies_of
    array = array.rename(name)
    labels, target = read(array, theirs), read(cube, los)
    array = _oriented(array, theirs, labels, target, _tolerance(cube, array, los, theirs, target))
    array = array.drop_vars([spectral]).rename({theirs.dim: los.dim})
    require_same_extras([cube, array])
    return array


def _following(array: xr.DataArray, cube: xr.DataArray) -> xr.DataArray:
    axes = find_axes(cube)
    if is_cube(array) and not set(axes.dims) <= set(array.dims):
        frame = {
            k: v for k, v in cube.attrs.items() if k in ("rest_frequency", "line", "cosmology")
        }
        array = _relabelled(array.assign_attrs(frame), cube, by_redshift=False)
    if extra := [dim for dim in array.dims if dim not in cube.dims]:
        raise ValueError(f"{array.name} has dimensions {extra}, which the cube does not have.")
    for axis in axes.all:
        if axis.name in array.coords and axis.dim in array.dims:
            unit = cube[axis.name].attrs | array[axis.name].attrs
            array = array.assign_coords({axis.name: array[axis.name].assign_attrs(unit)})
            ours, theirs = (
                base_labels(cube, axis),
                base_labels(array.assign_attrs(cube.attrs), axis),
            )
            array = _oriented(array, axis, theirs, ours, _tolerance(cube, array, axis, axis, ours))
            array = array.drop_vars([axis.name])
    require_same_extras([cube, array])
    return array


def _relabelled(cube: xr.DataArray, reference: xr.DataArray, *, by_redshift: bool) -> xr.DataArray:
    ours, theirs = find_axes(reference), find_axes(cube)
    if (ours.is_box, ours.is_galactic) != (theirs.is_box, theirs.is_galactic):
        raise ValueError(
            f"{describe(cube)} is on a different grid: its axes are {theirs.dims}, not {ours.dims}."
        )
    lines = rest_frequency_of(cube), rest_frequency_of(reference)
    one_line = ours.is_box or lines[0] == lines[1]
    for own, wanted in zip(theirs.all, ours.all, strict=True):
        read, between_lines = base_labels, own is theirs.los and not one_line
        if between_lines or own.kind != wanted.kind:
            read = redshifts_of if by_redshift else frequencies_of
        labels, target = read(cube, own), read(reference, wanted)
        tolerance = _tolerance(reference, cube, wanted, own, target)
        if between_lines:
            tolerance = tolerance * _TOLERANCE_BETWEEN_LINES / LABEL_TOLERANCE
        cube = _oriented(cube, own, labels, target, tolerance, in_redshift=read is redshifts_of)
    if wcs_header(cube) != wcs_header(reference):
        _require_same_sky(cube, reference)
    variable = cube.variable.copy(deep=False)
    names = dict(zip(theirs.dims, ours.dims, strict=True))
    variable.dims = tuple(names.get(dim, dim) for dim in cube.dims)
    grid = {
        n: v
        for n, v in reference.coords.variables.items()
        if v.ndim == 1 and v.dims[0] in ours.dims
    }
    coords = {
        name: xr.Variable([names.get(dim, dim) for dim in v.dims], v.data, v.attrs)
        for name, v in cube.coords.variables.items()
        if not (v.ndim == 1 and v.dims[0] in names) or SHOT_NOISE_TAG in v.attrs
    }
    relabelled = xr.DataArray(variable, coords | grid, name=cube.name)
    if not one_line and "beam_frequencies" in cube.attrs:  # a beam table follows its channels
        ratio = np.mean(frequencies_of(relabelled, ours.los) / frequencies_of(cube, theirs.los))
        relabelled.attrs["beam_frequencies"] = ratio * np.asarray(cube.attrs["beam_frequencies"])
    return relabelled


def _tolerance(
    first: xr.DataArray, second: xr.DataArray, ours: Axis, theirs: Axis, labels: Numbers
) -> Numbers:
    noise = max(label_noise(first, ours.name), label_noise(second, theirs.name))
    steps = np.abs(np.gradient(labels)) if len(labels) > 1 else 0
    return LABEL_TOLERANCE * steps + 2 * noise * np.abs(labels).max()


def _oriented(
    array: xr.DataArray,
    axis: Axis,
    labels: Numbers,
    target: Numbers,
    tolerance: Numbers,
    *,
    in_redshift: bool = False,
) -> xr.DataArray:
    """Return ``array``, reversed along ``axis`` if that is what makes its labels match."""
    for direction in (1, -1) if labels.shape == target.shape else ():
        offsets = labels[::direction] - target
        if axis.kind in LONGITUDES:
            offsets = shortest_turn(offsets)
        if (np.abs(offsets) <= tolerance).all():
            return array if direction == 1 else array.isel({axis.dim: slice(None, None, -1)})
    spans = [f"{len(v)} points from {v[0]:.7g} to {v[-1]:.7g}" for v in (labels, target)]
    what = "covers different redshifts" if in_redshift else f"is on a different {axis.name!r} grid"
    raise ValueError(
        f"{describe(array)} {what}: {spans[0]}, against {spans[1]}. Check its line and units, or "
        "select or interpolate it onto the same voxels."
    )


def _require_same_sky(cube: xr.DataArray, reference: xr.DataArray) -> None:
    """Compare corners too, since the labels of a projected image run only through its centre."""
    ours, theirs = (sky_grid(each, find_axes(each)) for each in (reference, cube))
    y, x = np.meshgrid([0.0, ours.shape[0] - 1], [0.0, ours.shape[1] - 1])
    offset = np.abs(np.subtract(ours.to_pixels(*theirs.to_icrs(y, x), "icrs"), (y, x))).max()
    if not offset <= _TOLERANCE_BETWEEN_LINES:
        raise ValueError(
            f"{describe(cube)} is on a different grid: its projection or frame moves the corners "
            f"by {offset:.2g} pixels. Reproject it first."
        )


def require_known(given: Mapping[Any, Any], names: Sequence[Hashable], what: str) -> None:
    """Refuse a mapping that names something that is not a tracer."""
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"{what} names {unknown[0]!r}, which is not among the tracers {list(names)}."
        )
