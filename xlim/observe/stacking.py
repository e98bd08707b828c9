"""The mean of a cube around a catalogue's objects."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xlim._limits import require_memory
from xlim._provenance import recorded
from xlim._types import CatalogLike, Numbers, PerVoxel, QuantityLike, Seed
from xlim._warning import warn
from xlim.compute import blocks
from xlim.compute.steps import Output, Step
from xlim.cube.aligned import AlignedCubes, grid_of
from xlim.cube.attributes import h_of, units_of
from xlim.cube.axes import labels_of
from xlim.cube.geometry import measure
from xlim.cube.lines import SPEED_OF_LIGHT
from xlim.cube.matching import per_voxel
from xlim.cube.quantities import conversion, parse_unit, split_quantity
from xlim.cube.sky import sky_grid
from xlim.cube.spectral import frequencies_of
from xlim.io.tables.catalog import load_catalog
from xlim.observe.deposit import nearest
from xlim.observe.depth import checked, seen_weights
from xlim.observe.objects import Gridder
from xlim.observe.stack_errors import Null, draw_shifts, null_sums

Size: TypeAlias = "int | QuantityLike | tuple[int | QuantityLike, ...]"

OFFSETS = ("los_offset", "y_offset", "x_offset")
_GATHERED = 2**19
_LONG_NAMES = {
    "stack": "mean around the objects",
    "spectrum": "mean along the objects' lines of sight",
    "baseline": "mean of that at random positions",
    "error": "scatter of that at random positions",
    "significance": "the spectrum's centre less its baseline, in sigma",
}


@recorded
def stack_on(
    cube: xr.DataArray,
    catalog: CatalogLike,
    *,
    size: Size = 11,
    weights: PerVoxel | None = None,
    seed: Seed = None,
    columns: Mapping[str, str | int] | None = None,
) -> xr.Dataset:
    r"""Average a cube around the objects of a catalogue.

    Voxels that are masked, or beyond the cube's edge, have no weight. A lazy cube is gone through
    twice, since the error needs the map's depth first.

    Parameters
    ----------
    cube : DataArray
    catalog, columns
        As for `grid_catalog`.
    size : int, quantity or tuple
        The stack's full side, or (along the line of sight, across it), or all three. Each is a
        count of voxels, a comoving length, or an angle, velocity or frequency. It is made odd.
    weights : DataArray or array, optional
        Of the cube's voxels, such as the inverse of the noise variance.
    seed : int or numpy.random.Generator, optional
        For the error, which is the scatter when the whole catalogue is shifted across the sky. That
        keeps its clustering and its redshifts. Each voxel that it meets is scaled to the depth
        where the object lies, which is measured from the map.

    Returns
    -------
    Dataset
        The ``stack``, along ``los_offset``, ``y_offset`` and ``x_offset`` in voxels; its central
        ``spectrum``; that spectrum's ``baseline``, from the means of the objects' channels; the
        ``error`` of their difference; and the ``significance`` of its centre.

    Notes
    -----
    For objects in the voxels g, and an offset d,

    .. math:: S(d) = \sum_g w_{g+d} T_{g+d} \Big/ \sum_g w_{g+d}

    References
    ----------
    D. A. Dunne et al. (2024), ApJ 965, 7.

    Examples
    --------
    >>> bool(cube.lim.stack_on(catalog, size=5, seed=1).significance > 5)
    True
    """
    aligned = AlignedCubes([cube])
    gridder, halves = Gridder(grid_of(cube), cloud=False, periodic=False), _halves(size, aligned)
    objects = gridder.locate(load_catalog(catalog, columns, box=aligned.axes.is_box), None)
    if objects.n_outside or objects.n_missing:
        warn(
            f"{objects.n_outside} objects fell outside the cube, and {objects.n_missing} have no "
            "position."
        )
    voxels = nearest(objects.voxels)
    voxels, sides = (
        voxels[:, np.lexsort(voxels[::-1])],
        dict(zip(OFFSETS, (2 * halves + 1).tolist(), strict=True)),
    )
    require_memory(32 * int(np.prod(2 * halves + 1)), "This stack", "Give a smaller size.")
    shifts = draw_shifts(gridder.shape[1:], voxels.shape[1], seed)
    given = [] if weights is None else [aligned.array(per_voxel(weights, cube, "weights"))]
    slabs = blocks.slabs([*aligned.arrays, *given])
    gives = Output("kind " + " ".join(OFFSETS), sides | {"kind": 2}, summed_over="z")
    step = Step(
        functools.partial(_sums, aligned.names[0], halves), ["z y x", "z", "axis object"], gives
    )
    sums = step(slabs, np.arange(gridder.shape[0]), voxels)
    null = null_sums(slabs, aligned.names[0], voxels, shifts, int(halves[0]))
    axes = [OFFSETS, OFFSETS[:1], OFFSETS[:1], OFFSETS[:1], ()]
    step = Step(
        _statistics,
        [gives.axes, "los_offset", "los_offset shift", "los_offset", "los_offset"],
        tuple(Output(" ".join(each)) for each in axes),
    )
    variables = {
        name: (
            (*aligned.extra, *dims),
            values,
            {"long_name": text, "units": units_of(cube) if dims else "1"},
        )
        for (name, text), dims, values in zip(
            _LONG_NAMES.items(), axes, step(sums, *null), strict=True
        )
    }
    coords = aligned.extra_coords(list(aligned.extra)) | _offsets(aligned, halves)
    return xr.Dataset(variables, coords, {"n_objects": voxels.shape[1], "n_random": len(shifts)})


def _halves(size: Size, aligned: AlignedCubes) -> Numbers:
    sides = list(size) if isinstance(size, tuple | list) else [size]
    if not 1 <= len(sides) <= 3:
        raise ValueError("size is one side, a pair (along, across), or three.")
    counts = [
        _voxels_in(side, axis, aligned) for axis, side in enumerate([*sides, *sides[-1:] * 2][:3])
    ]
    if not all(0 < count < np.inf for count in counts):
        raise ValueError(f"size must be above zero, not {size!r}.")
    return np.minimum(
        np.array(counts) // 2, [aligned.first.sizes[d] - 1 for d in aligned.axes.dims]
    ).astype(int)


def _voxels_in(side: Any, axis: int, aligned: AlignedCubes) -> float:
    if isinstance(side, numbers.Integral):
        return int(side)
    (value, text), cube, axes = split_quantity(side, "size"), aligned.first, aligned.axes
    unit = parse_unit(text or "1", "size")
    if axis and unit.is_equivalent("deg") and not axes.is_box:
        return float(value * unit.to("deg") / sky_grid(cube, axes).pixel_size()[axis - 1])
    if not axis and unit.is_equivalent(("Hz", "m/s")):
        hertz = frequencies_of(cube, axes.los)
        span = (
            unit.to("Hz")
            if unit.is_equivalent("Hz")
            else unit.to("m/s") / SPEED_OF_LIGHT * hertz.mean()
        )
        return float(value * span / np.abs(np.diff(hertz)).mean())
    return float(
        value * conversion(unit, "Mpc", "size", h=h_of(cube)) / measure(cube, axes).voxel_size[axis]
    )


def _offsets(aligned: AlignedCubes, halves: Numbers) -> dict[Any, Any]:
    """Label the offsets in voxels, and in the unit of the spectral axis and in angle or length."""
    cube, axes, coords = aligned.first, aligned.axes, dict[str, Any]()
    for number, (dim, axis, half) in enumerate(zip(OFFSETS, axes.all, halves, strict=True)):
        step, unit = (
            np.diff(labels_of(cube, axis.name)).mean(),
            cube[axis.name].attrs.get("units", "1"),
        )
        if number and not axes.is_box:
            sky = sky_grid(cube, axes)
            step, unit = (
                np.copysign(
                    60 * sky.pixel_size()[number - 1], sky.jacobian()[number - 1, number - 1]
                ),
                "arcmin",
            )
        coords[dim] = dim, np.arange(-half, half + 1), {"long_name": "offset in voxels"}
        coords[f"{dim}_size"] = (
            dim,
            step * coords[dim][1],
            {"units": unit, "long_name": f"{axis.name} offset"},
        )
    return coords


def _sums(
    name: str, halves: Numbers, cubes: list[Numbers], channels: Numbers, voxels: Numbers
) -> Numbers:
    """Return a slab's sums of w T and of w around the objects."""
    values, *given = checked(cubes, name)
    *batch, _, ny, nx = values.shape
    sides, (along, up, across) = 2 * halves + 1, halves.tolist()
    stack = np.zeros((*batch, 2, *sides))
    first, last = np.searchsorted(voxels[0], [channels[0] - along, channels[-1] + along + 1])
    z, y, x = voxels[:, first:last] + np.c_[[along - channels[0], 0, 0]]
    for field in np.ndindex(*batch):
        weights = seen_weights(values[field], given[0][field] if given else None)
        # One complex array holds both sums, with the line of sight last so that spectra are runs.
        both = np.zeros(
            (ny + 2 * up, nx + 2 * across, len(channels) + 4 * along),
            np.complex64 if np.result_type(values, *given).itemsize < 8 else complex,
        )
        inner = both[
            up : up + ny, across : across + nx, 2 * along : 2 * along + len(channels)
        ].transpose(2, 0, 1)
        inner.real, inner.imag = np.where(weights > 0, values[field], 0) * weights, weights
        windows = np.lib.stride_tricks.sliding_window_view(both, sides[[1, 2, 0]].tolist())
        total = _gathered(windows, y, x, z).transpose(2, 0, 1)
        stack[field] = total.real, total.imag
    return stack


def _gathered(windows: Numbers, y: Numbers, x: Numbers, z: Numbers) -> Numbers:
    total = np.zeros(windows.shape[3:], complex)
    step = max(1, _GATHERED // total.size)
    for part in (slice(start, start + step) for start in range(0, len(z), step)):
        total += windows[y[part], x[part], z[part]].sum(axis=0, dtype=complex)
    return total


def _statistics(sums: Numbers, *parts: Numbers) -> tuple[Numbers, ...]:
    null = Null(*parts)
    top, weight = np.moveaxis(sums, -4, 0)
    weight, (z, y, x) = np.where(weight > 0, weight, np.nan), np.array(top.shape[-3:]) // 2
    stack, own = top / weight, weight[..., y, x]
    spectrum, baseline, error = stack[..., y, x], null.means / own, np.sqrt(null.variance()) / own
    sigmas = (spectrum - baseline) / np.where(error > 0, error, np.nan)
    return stack, spectrum, baseline, error, sigmas[..., z]
