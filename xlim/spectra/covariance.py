"""The measured tracer-by-tracer covariance."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xlim._provenance import recorded
from xlim._types import Array, Bins, Errors, Names, SkyKind, WeightsLike
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import units_of
from xlim.cube.bins import bin_dims
from xlim.cube.dataset import tracers_of
from xlim.cube.units import unit_area
from xlim.fourier.modes import Modes
from xlim.fourier.weighting import Maps
from xlim.models.setup import Setup
from xlim.spectra.errors import error_method
from xlim.spectra.errors._method import ErrorMethod
from xlim.spectra.layout import BinErrors, SpectrumLayout, power_units, weight_arrays
from xlim.spectra.measurement import Measurement
from xlim.spectra.mode_counting import Spectrum, pair_spectra
from xlim.spectra.pairs import FieldPairs

PAIR_DIMS = ("tracer_i", "tracer_j")


@recorded
def covariance(
    dataset: xr.Dataset,
    tracers: Names = None,
    *,
    bins: Bins = None,
    weights: WeightsLike = None,
    average_over: Names = None,
    errors: Errors = "modes",
    patches: int | None = None,
    sky: SkyKind = "flat",
) -> xr.Dataset:
    r"""Measure every auto and cross spectrum of the tracers, from one FFT of each.

    Each tracer keeps its own mask and weights, so the diagonal is each one's `power_spectrum`.

    Parameters
    ----------
    dataset : Dataset
    tracers : list of str, optional
        By default every cube, but for noise maps and a simulated survey's true signals.
    bins, average_over, errors, patches, sky
        As for `power_spectrum`.
    weights : DataArray or mapping, optional
        One set for all tracers, or one for each that is named.

    Returns
    -------
    Dataset
        A spectrum whose ``power`` and ``error`` also have ``tracer_i`` and ``tracer_j``. Each
        entry is in Mpc^3 times its two tracers' units, which ``tracer_units`` lists.
        ``coverage`` is the share of the voxels that both observe.

    Notes
    -----
    With F and w as for `power_spectrum`,

    .. math:: C_{ij} = V \, \langle \mathrm{Re}\, F_i F_j^* \rangle / \sum w_i w_j

    References
    ----------
    D. T. Chung (2023), Phys. Rev. D 107, 023509.

    Examples
    --------
    >>> tracers.lim.covariance().power.dims
    ('k', 'tracer_i', 'tracer_j')
    """
    aligned = AlignedCubes(list(tracers_of(dataset, tracers).values()), sky)
    layout = SpectrumLayout(aligned, bins, average_over)
    method, arrays = error_method(errors, patches, layout.binning), weight_arrays(aligned, weights)
    modes = aligned.modes(arrays)
    result = measured_covariance(layout, pair_spectra(layout, modes), weighted=bool(arrays))
    result = with_coverage(result, layout, modes)
    if method is None:
        return result
    result = layout.with_errors(result, _errors_of_pairs(layout, arrays, method), PAIR_DIMS)
    return result.assign_attrs({"errors": errors} | method.attrs())


def _errors_of_pairs(
    layout: SpectrumLayout, weights: list[Array], method: ErrorMethod
) -> BinErrors:
    """Return the errors of every entry, each along (*kept, i, j, ...)."""
    aligned, found = layout.aligned, {}
    numbers, axis = range(len(aligned.cubes)), len(layout.kept)
    for pair in itertools.combinations_with_replacement(numbers, 2):
        used = sorted(set(pair))
        maps = Maps([aligned.arrays[n] for n in used], [weights[n] for n in used if weights])
        cubes = AlignedCubes([aligned.cubes[n] for n in used], aligned.sky)
        own = SpectrumLayout(cubes, layout.binning, layout.pooled)
        measurement = Measurement(own, maps, FieldPairs("cross" if len(used) == 2 else "auto"))
        found[pair] = found[pair[::-1]] = measurement.bin_errors(method, of_sky=False)
    return BinErrors._make(
        np.stack([np.stack([found[i, j][n] for j in numbers], axis) for i in numbers], axis)
        for n in range(len(BinErrors._fields))
    )


def covariance_dataset(
    layout: SpectrumLayout, spectra: Spectrum, tracers: dict[Hashable, str] | None = None
) -> xr.Dataset:
    """Label every pair's spectrum. ``tracers`` maps names to units, by default the cubes' own."""
    cubes = [] if tracers else layout.aligned.cubes
    tracers = tracers or {cube.name: units_of(cube) for cube in cubes}
    names, units = [str(name) for name in tracers], list(tracers.values())
    shared = power_units(units[0], units[0]) if len(set(units)) == 1 else None
    coords: dict[str, Any] = dict.fromkeys(PAIR_DIMS, names)
    coords["tracer_units"] = PAIR_DIMS[0], units
    if np.isfinite(areas := [unit_area(cube) for cube in cubes]).any():
        coords["tracer_areas"] = PAIR_DIMS[0], areas, {"long_name": "beam or pixel of the unit"}
    return layout.dataset(spectra._asdict(), shared, PAIR_DIMS).assign_coords(coords)


def measured_covariance(layout: SpectrumLayout, spectra: Spectrum, *, weighted: bool) -> xr.Dataset:
    """Label the cubes' own spectra, with the set-up that a model of them must share."""
    setup = Setup.of(layout.aligned, weighted)
    return covariance_dataset(layout, spectra).assign_attrs(setup.attrs())


def with_coverage(covariance: xr.Dataset, layout: SpectrumLayout, modes: Modes) -> xr.Dataset:
    """Record how much of the grid every two tracers share."""
    share = layout.pool(modes.overlaps.observed) / (
        layout.n_fields * math.prod(layout.aligned.geometry.shape)
    )
    attrs = {"units": "1", "long_name": "share of the voxels that both observe"}
    return covariance.assign(coverage=((*layout.kept, *PAIR_DIMS), share, attrs))


def tracer_names(covariance: xr.Dataset) -> list[str]:
    """Check that this is a covariance, and return its tracers."""
    if not isinstance(covariance, xr.Dataset) or not {"power", *PAIR_DIMS} <= set(
        covariance.variables
    ):
        raise TypeError("covariance must be a result of lim.covariance or xlim.model_covariance.")
    bin_dims(covariance)
    return [str(name) for name in covariance[PAIR_DIMS[0]].values]


def select_tracers(covariance: xr.Dataset, names: Sequence[Hashable]) -> xr.Dataset:
    """Return the covariance of some tracers, in their order."""
    known = tracer_names(covariance)
    for name in names:
        if name not in known:
            raise ValueError(f"The covariance has no tracer {name!r}. It has {known}.")
    if list(names) == known == list(covariance[PAIR_DIMS[1]].values):
        return covariance
    return covariance.sel({dim: list(names) for dim in PAIR_DIMS})


def tracer_units(result: xr.Dataset) -> list[str] | None:
    """Return the units of a covariance's or a filter's tracers, if it records them."""
    return (
        [str(unit) for unit in result["tracer_units"].values]
        if "tracer_units" in result.coords
        else None
    )
