"""Applying a designed filter to cubes."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlim import diagnostics
from xlim._provenance import recorded
from xlim._types import Array, Numbers
from xlim.compute.steps import Output, Step
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import units_of
from xlim.cube.bins import bin_dims, stored_axes, without_bins
from xlim.cube.dataset import tracers_of
from xlim.cube.matching import common_cosmology, require_same_extras
from xlim.cube.processing import with_step
from xlim.cube.quantities import conversion
from xlim.cube.units import unit_area
from xlim.fourier.binning import Binning
from xlim.fourier.depth_pass import Response
from xlim.fourier.grid import ALL_K, within
from xlim.fourier.modes import Modes
from xlim.fourier.transform import FlatBox
from xlim.fourier.weighting import Maps
from xlim.reconstruct.linear.unweighted import ASSUMED, checked_for_excess
from xlim.reconstruct.linear.weights import coverage_of_target
from xlim.spectra.channel_offsets import offsets_to_remove
from xlim.spectra.covariance import PAIR_DIMS, tracer_units


@recorded
def apply_filter(dataset: xr.Dataset, filter: xr.Dataset) -> xr.DataArray:
    r"""Combine the tracers' modes with a filter's weights.

    Modes outside the filter's bins or its ``k_range`` are dropped, and so is the mean. Masked
    voxels count as each tracer's mean, and the result is NaN where the target was.

    Parameters
    ----------
    dataset : Dataset
        It holds the filter's tracers, on any grid. Multiples of their units are converted, and so
        is Jy/beam or Jy/pixel of another beam or pixel.
    filter : Dataset
        From `design_filter`.

    Returns
    -------
    DataArray
        The reconstruction, with the target's name and metadata.

    Notes
    -----
    With the weights w of its bin, each mode of the tracers d gives

    .. math:: \hat s = \sum_i w_i d_i

    References
    ----------
    D. T. Chung (2023), Phys. Rev. D 107, 023509.

    Examples
    --------
    >>> filter = xlim.design_filter(tracers.lim.covariance(), "co", signal_power=model)
    >>> tracers.lim.apply_filter(filter).attrs["units"]
    'uK'
    """
    aligned, filter = _prepared(dataset, filter)
    modes = modes_without_offsets(aligned)
    return reconstruction(aligned, modes, _checked(filter, aligned, modes))


@recorded
def tracer_shares(dataset: xr.Dataset, filter: xr.Dataset) -> xr.Dataset:
    r"""Return each tracer's share of a reconstruction, as maps that add up to it.

    Parameters
    ----------
    dataset, filter : Dataset
        As for `apply_filter`.

    Returns
    -------
    Dataset
        One cube for each tracer, all in the target's unit.

    Notes
    -----
    With the weights w of its bin, each mode of a tracer d gives

    .. math:: \hat s_i = w_i d_i

    References
    ----------
    D. T. Chung (2023), Phys. Rev. D 107, 023509.

    Examples
    --------
    >>> filter = xlim.design_filter(tracers.lim.covariance(), "co", signal_power=model)
    >>> tracers.lim.tracer_shares(filter).galaxies.attrs["units"]
    'uK'
    """
    aligned, filter = _prepared(dataset, filter)
    modes = modes_without_offsets(aligned)
    table = _table(aligned, _checked(filter, aligned, modes)) * np.eye(len(aligned.cubes))
    values = modes.combine(table, _response(aligned, filter))
    return xr.Dataset(
        {
            cube.name: aligned.cube(values[..., number, :, :, :], aligned.comoving_attrs())
            for number, cube in enumerate(aligned.cubes)
        }
    )


def modes_without_offsets(aligned: AlignedCubes) -> Modes:
    """Transform cubes that are to be filtered, less any offsets that their channels have."""
    find_offsets = functools.partial(offsets_to_remove, aligned.names)
    return Modes(
        Maps(aligned.arrays), aligned.names, FlatBox(aligned.grid), find_offsets=find_offsets
    )


def reconstruction(
    aligned: AlignedCubes, modes: Modes, filter: xr.Dataset, *, subtract: bool = False
) -> xr.DataArray:
    """Filter the modes of cubes whose first is the target, or ``subtract`` that from it."""
    table = _table(aligned, filter)
    if subtract:
        table = np.eye(1, len(aligned.cubes)) - table
    values = modes.combine(table, _response(aligned, filter))
    attrs = aligned.comoving_attrs()
    return aligned.cube(
        values[..., 0, :, :, :], attrs if subtract else with_step(attrs, "apply_filter")
    )


def spanning(aligned: AlignedCubes, other: xr.Dataset | xr.DataArray, core: Any) -> AlignedCubes:
    """Broadcast the cubes over the extra dimensions that only ``other`` has."""
    more = {
        dim: n for dim, n in other.sizes.items() if dim not in core and dim not in aligned.extra
    }
    labels = other.indexes
    new = {dim: labels[dim].values if dim in labels else size for dim, size in more.items()}
    return AlignedCubes([aligned.first.expand_dims(new), *aligned.cubes[1:]]) if new else aligned


def tracers_for(dataset: xr.Dataset, names: list[str], result: xr.Dataset) -> AlignedCubes:
    """Return the tracers that a filter or a covariance is to be used on."""
    cubes = list(tracers_of(dataset, names).values())
    if cosmology := common_cosmology([*cubes, result]):
        cubes = [cube.assign_attrs(cosmology=cosmology) for cube in cubes]
    fields = without_bins(result).drop_dims(["tracer", *PAIR_DIMS], errors="ignore")
    require_same_extras([*cubes, fields])
    return spanning(AlignedCubes(cubes), fields, ())


def unit_factors(aligned: AlignedCubes, result: xr.Dataset) -> Any:
    """Return the factors from the cubes' units to those of a filter or a covariance."""
    units = tracer_units(result) or [units_of(cube) for cube in aligned.cubes]
    triples = zip(aligned.cubes, units, aligned.names, strict=True)
    factors = np.array([conversion(units_of(cube), unit, name) for cube, unit, name in triples])
    if "tracer_areas" not in result.coords:
        return factors
    areas = result["tracer_areas"].values / [unit_area(cube) for cube in aligned.cubes]
    return factors * np.nan_to_num(areas, nan=1)


def _checked(filter: xr.Dataset, aligned: AlignedCubes, modes: Modes) -> xr.Dataset:
    """Warn, once the cubes are read, of less coverage or more noise than the filter counts on."""
    checks = []
    if len(aligned.cubes) > 1:
        everywhere = xr.DataArray(np.ones(len(aligned.cubes)), dims="tracer")
        assumed = aligned.array(filter.get("coverage", everywhere), ("tracer",))
        kernel = functools.partial(_warn_of_gaps, aligned.names)
        checks.append(Step(kernel, ["i j", "i"], Output(""))(modes.overlaps.observed, assumed))
    if ASSUMED in filter:
        checks.append(checked_for_excess(filter, aligned, modes, unit_factors(aligned, filter)))
    for ones in checks:
        passed = xr.Variable(tuple(aligned.extra), ones)
        filter = filter.assign(weights=filter["weights"].variable * passed)
    return filter


def _warn_of_gaps(names: tuple[str, ...], shared: Numbers, assumed: Numbers) -> Numbers:
    found = coverage_of_target(shared)[..., 0, :]
    diagnostics.check_coverage(found, assumed, names)
    return np.ones(np.broadcast_shapes(found.shape, assumed.shape)[:-1])


def _prepared(dataset: xr.Dataset, filter: xr.Dataset) -> tuple[AlignedCubes, xr.Dataset]:
    if not isinstance(filter, xr.Dataset) or "weights" not in filter or "tracer" not in filter.dims:
        raise TypeError("filter must be a result of xlim.design_filter.")
    names = [str(name) for name in filter["tracer"].values]
    target = filter.attrs.get("target", names[0])
    if target not in names:
        raise ValueError(
            f"The filter lacks its target {target!r}. For one tracer's part, use tracer_shares."
        )
    names.sort(key=lambda name: name != target)
    return tracers_for(dataset, names, filter), filter.sel(tracer=names)


def _table(aligned: AlignedCubes, filter: xr.Dataset) -> Array:
    """Return (..., bin + 1, 1, tracer), with zeros last for the modes in no bin."""
    weights = aligned.array(filter["weights"].fillna(0), (*bin_dims(filter), "tracer"))
    factors = unit_factors(aligned, filter)
    flat = weights.reshape(*weights.shape[: len(aligned.extra)], -1, 1, len(factors))
    return np.concatenate(
        [flat * (factors / factors[0]), np.zeros_like(flat[..., :1, :, :])], axis=-3
    )


def _response(aligned: AlignedCubes, filter: xr.Dataset) -> Response:
    k_range = tuple(map(float, filter.attrs.get("k_range", ALL_K)))
    cut = None if k_range == ALL_K else functools.partial(within, k_range)
    return Binning(aligned.grid, stored_axes(filter), cut).spread
