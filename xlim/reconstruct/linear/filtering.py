"""Applying a designed filter to cubes."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlim._types import Array
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import units_of
from xlim.cube.dataset import tracers_of
from xlim.cube.matching import common_cosmology, require_same_extras
from xlim.cube.quantities import conversion
from xlim.fourier.binning import Binning
from xlim.fourier.depth_pass import Response
from xlim.fourier.grid import ALL_K, within
from xlim.fourier.modes import Modes
from xlim.spectra.bins import bin_dims, stored_axes, without_bins
from xlim.spectra.covariance import PAIR_DIMS, tracer_units


def apply_filter(dataset: xr.Dataset, filter: xr.Dataset) -> xr.DataArray:
    """Combine the tracers' modes with a filter's weights.

    Modes outside the filter's bins or its ``k_range`` are dropped, and so is the mean. Masked
    voxels count as each tracer's mean, and the result is NaN where the target was.

    Parameters
    ----------
    dataset : Dataset
        It holds the filter's tracers, on any grid. Multiples of their units are converted. A filter
        in Jy/beam or Jy/pixel holds only for the beam or the pixel that it was designed with.
    filter : Dataset
        From `design_filter`.

    Returns
    -------
    DataArray
        The reconstruction, with the target's name and metadata.

    Examples
    --------
    >>> filter = xlim.design_filter(tracers.lim.covariance(), "co", signal_power=model)
    >>> tracers.lim.apply_filter(filter).attrs["units"]
    'uK'
    """
    aligned, filter = _prepared(dataset, filter)
    return reconstruction(aligned, aligned.modes(), filter)


def tracer_shares(dataset: xr.Dataset, filter: xr.Dataset) -> xr.Dataset:
    """Return each tracer's share of a reconstruction, as maps that add up to it.

    Parameters
    ----------
    dataset, filter : Dataset
        As for `apply_filter`.

    Returns
    -------
    Dataset
        One cube for each tracer, all in the target's unit.

    Examples
    --------
    >>> filter = xlim.design_filter(tracers.lim.covariance(), "co", signal_power=model)
    >>> tracers.lim.tracer_shares(filter).galaxies.attrs["units"]
    'uK'
    """
    aligned, filter = _prepared(dataset, filter)
    table = _table(aligned, filter) * np.eye(len(aligned.cubes))
    values = aligned.modes().combine(table, _response(aligned, filter))
    return xr.Dataset(
        {
            cube.name: aligned.cube(values[..., number, :, :, :], aligned.comoving_attrs())
            for number, cube in enumerate(aligned.cubes)
        }
    )


def reconstruction(
    aligned: AlignedCubes, modes: Modes, filter: xr.Dataset, *, subtract: bool = False
) -> xr.DataArray:
    """Filter the modes of cubes whose first is the target, or ``subtract`` that from it."""
    table = _table(aligned, filter)
    if subtract:
        table = np.eye(1, len(aligned.cubes)) - table
    values = modes.combine(table, _response(aligned, filter))
    return aligned.cube(values[..., 0, :, :, :], aligned.comoving_attrs())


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
    return np.array([conversion(units_of(cube), unit, name) for cube, unit, name in triples])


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
