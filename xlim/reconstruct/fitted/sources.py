"""A reconstruction that gives each galaxy its own brightness."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xlim._advice import Advice, Fix
from xlim._limits import require_memory
from xlim._provenance import recorded
from xlim._types import Names, Numbers, PerVoxel, PowerLike
from xlim.cube.aligned import AlignedCubes, float_type
from xlim.cube.beam import FWHM_SQUARED, without_beam
from xlim.cube.dataset import DEFAULT_CUBE, NOT_TRACERS
from xlim.cube.randoms import with_empty_voxels
from xlim.cube.shot_noise import is_gridded_catalog
from xlim.diagnostics import DETECTION
from xlim.fourier import octant
from xlim.fourier.binning import CYLINDRICAL
from xlim.fourier.grid import ModeFunction
from xlim.models.beams import gaussian
from xlim.models.transfer import gain_of, kept_power
from xlim.reconstruct.filters import aligned_tracers, lcb, with_extras_of
from xlim.reconstruct.fitted.galaxy_fluxes import EMPTY, FieldFit, FieldSources
from xlim.reconstruct.fitted.shrinkage import Measured, shrink
from xlim.reconstruct.fitted.smooth_covariance import (
    fitted_covariance,
    prepared,
    tabulating_bins,
    target_beam_power,
)
from xlim.reconstruct.linear.weights import regression
from xlim.reconstruct.posterior import posterior
from xlim.spectra.covariance import PAIR_DIMS
from xlim.spectra.layout import SpectrumLayout

_COPIES = 8  # of the tracers' bytes, at the peak


@recorded
def fit_sources(
    dataset: xr.Dataset,
    target: str,
    *,
    tracers: Names = None,
    signal_power: PowerLike | None = None,
    transfer: ModeFunction | xr.Dataset | None = None,
    noise: Mapping[str, PerVoxel] | None = None,
    average_over: Names = None,
    periodic: bool | None = None,
) -> xr.Dataset:
    r"""Reconstruct a line's map, and the flux of each galaxy in it.

    `lcb` gives every galaxy the same brightness, though a few bright ones hold most of a line's
    variance. This measures each with a matched filter, and shrinks it towards the mean. If the
    galaxies or their scatter are under 3 sigma, the result is the linear one of `fit_covariance`.
    It works in memory, on the flat sky.

    Parameters
    ----------
    dataset, target, tracers, signal_power, transfer, average_over
        As for `fit_covariance`. One tracer or more must come from `grid_catalog`, in nearest cells.
    noise : mapping of str to quantity or DataArray, optional
        As for `posterior`, which then takes the last step and fills unobserved voxels. Without it
        the noise is taken to be even, and the map is NaN where the target is.
    periodic : bool, optional
        As for `posterior`, with ``noise``.

    Returns
    -------
    Dataset
        The ``reconstruction``, of the signal as observed. ``flux`` is the brightness that each
        occupied voxel would have with no beam, transfer or line width, and is NaN elsewhere.
        ``flux_scatter`` is the prior's, in dex, and ``scatter_significance`` its detection in
        sigma. ``significance`` and ``line_width`` are as from `fit_covariance`.

    Notes
    -----
    The tracers g predict ``a g``. With R the response to a source and D the power of what is left,
    a galaxy's excess flux is measured as

    .. math:: m = \sum_k R \, (d - a g) \, e^{i k \cdot x} / D \; \Big/ \sum_k R^2 / D

    Its posterior mean u, under a lognormal prior, adds ``R u`` to the map. The rest is
    Wiener-filtered.

    References
    ----------
    D. T. Chung (2023), Phys. Rev. D 107, 023509, for the linear steps.

    B. Efron (2010), Large-Scale Inference, Cambridge University Press.

    Examples
    --------
    >>> result = tracers.lim.fit_sources("co", signal_power=model)
    >>> bool((result.flux.notnull() == (tracers.galaxies > -1)).all())
    True
    """
    if signal_power is None and noise is None:
        fix = ", the line's own power. Or give the noise, if all else is signal."
        raise ValueError(Advice("fit_sources needs ", Fix.SET_SIGNAL_POWER, fix))
    if periodic is not None and noise is None:
        raise ValueError("periodic is for the posterior. Give noise= too, or leave it out.")
    dataset = _loaded(aligned_tracers(dataset, target, tracers))
    aligned, noises = prepared(dataset, target, list(dataset), signal_power, noise)
    layout = SpectrumLayout(aligned, tabulating_bins(aligned), average_over)
    # Before any channel's offset is removed, which would fill its empty voxels.
    catalogs = _catalogs(
        with_extras_of(aligned_tracers(dataset, target, list(dataset)), signal_power)
    )
    fit = fitted_covariance(layout, noises, signal_power, transfer).compute()
    gain = target_beam_power(aligned) ** 0.5
    if transfer is not None:
        kept = functools.partial(gain_of, kept_power(transfer))
        gain = gain * aligned.grid.tabulate(kept, octant.rows_of(aligned.grid))
    sigma = np.asarray(noises[0].sigma) if noises else None
    found = _Sources(layout, fit, sigma, catalogs, gain)
    sources, rest = aligned.cube(found.painted), _less(fit, found.power)
    left = dataset.assign(
        {cube.name: cube for cube in aligned.cubes[1:]}
        | {target: (aligned.first - sources).assign_attrs(aligned.first.attrs)}
    )
    options: dict[str, Any] = {"covariance": rest, "signal_power": rest["signal_power"]}
    if noise is None:
        linear = lcb(left, target, **options)
    else:
        linear = posterior(left, target, noise=noise, periodic=periodic, **options)[
            "reconstruction"
        ]
    return _labelled(aligned, (linear + sources).assign_attrs(linear.attrs), found, fit)


class _Sources:
    """Measures the galaxies of every field, with one prior for the fields that are pooled."""

    def __init__(
        self,
        layout: SpectrumLayout,
        fit: xr.Dataset,
        sigma: Numbers | None,
        catalogs: dict[int, Numbers],
        gain: Numbers,
    ) -> None:
        aligned, self._estimate = layout.aligned, layout
        self._sigma, self._catalogs, self._gain = sigma, catalogs, gain
        shape, dtype = (
            (*aligned.extra.values(), *aligned.grid.shape),
            float_type(aligned.first.dtype),
        )
        self.painted, self.flux = np.zeros(shape, dtype), np.full(shape, np.nan, dtype)
        kept = fit["line_width"].variable
        self.power, self.scatter, self.significance = (
            kept.copy(data=np.zeros(kept.shape)) for _ in range(3)
        )
        for group in _places({dim: aligned.extra[dim] for dim in layout.kept}):
            self._fit_group(group, fit.isel(group))

    def _fit_group(self, group: dict[Hashable, int], fit: xr.Dataset) -> None:
        extra, pooled = self._estimate.aligned.extra, self._estimate.pooled
        places = [
            tuple((group | each)[dim] for dim in extra)
            for each in _places({dim: extra[dim] for dim in pooled})
        ]
        fields = [self._field(place, fit) for place in places]
        measured = [field.measured for field in fields]
        excess, scatter, sigmas = shrink(
            Measured._make(map(np.concatenate, zip(*measured, strict=True)))
        )
        is_found = min(sigmas, fit["significance"].values[list(self._catalogs)].max()) >= DETECTION
        self.scatter[group], self.significance[group] = scatter * is_found, sigmas
        parts = np.split(excess * is_found, np.cumsum([len(each.excess) for each in measured])[:-1])
        for place, field, part in zip(places, fields, parts, strict=True):
            self.painted[place], self.flux[place][field.where], power = field.painted(part)
            self.power[group] += power / len(fields)

    def _field(self, place: tuple[int, ...], fit: xr.Dataset) -> FieldSources:
        aligned, binning = self._estimate.aligned, self._estimate.binning

        def here(values: Any) -> Numbers:
            return np.broadcast_to(values, self.painted.shape)[place]

        width = float(fit["line_width"]) / np.sqrt(FWHM_SQUARED)
        line = gaussian(width**2, aligned.grid.wavenumbers(0)[:, None, None])
        power = fit["power"].transpose(*CYLINDRICAL, *PAIR_DIMS).values
        smooth = FieldFit(
            binning,
            power.reshape(binning.size, *power.shape[-2:]),
            float(fit["noise_power"][0].fillna(0)),
            fit["response"].values.ravel(),
            (self._gain * line).astype(self.painted.dtype),
        )
        sigma = None if self._sigma is None else here(self._sigma)
        catalogs = {n: here(each) for n, each in self._catalogs.items()}
        return FieldSources([here(each) for each in aligned.arrays], sigma, catalogs, smooth)


def _places(sizes: Mapping[Hashable, int]) -> list[dict[Hashable, int]]:
    return [dict(zip(sizes, each, strict=True)) for each in np.ndindex(*sizes.values())]


def _loaded(aligned: AlignedCubes) -> xr.Dataset:
    fix = "Fit fewer fields at a time, or use fit_covariance and lcb, which work out of core."
    require_memory(_COPIES * sum(cube.nbytes for cube in aligned.cubes), "fit_sources", fix)
    return xr.Dataset({cube.name: cube for cube in aligned.cubes}).compute()


def _catalogs(aligned: AlignedCubes) -> dict[int, Numbers]:
    """Return the tracers that are gridded catalogues with empty voxels, by their numbers."""
    numbers = {
        n: aligned.array(cube)
        for n, cube in enumerate(map(with_empty_voxels, aligned.cubes))
        if n
        and is_gridded_catalog(cube)
        and "assignment" not in cube.attrs
        and (cube.values < EMPTY).any()
    }
    if not numbers:
        raise ValueError(
            "fit_sources needs a tracer as grid_catalog gives it: in nearest cells, some empty. "
            "For another line, or a catalogue that is smoothed or fills every voxel, use "
            "fit_covariance."
        )
    return numbers


def _less(fit: xr.Dataset, power: xr.Variable) -> xr.Dataset:
    """Take the sources' power from the target's, and from its signal's."""
    explained = regression(fit["power"].values, np.ones(fit.sizes[PAIR_DIMS[0]] - 1))[1]
    own = (fit["signal_power"] - explained).clip(0)
    taken, total = (
        np.minimum(own.values, (fit["response"] ** 2 * power).values),
        fit["power"].copy(),
    )
    total[..., 0, 0] -= taken
    return fit.assign(
        power=total, signal_power=fit["signal_power"].copy(data=fit["signal_power"].values - taken)
    )


def _labelled(
    aligned: AlignedCubes, reconstruction: xr.DataArray, found: _Sources, fit: xr.Dataset
) -> xr.Dataset:
    attrs = without_beam(reconstruction.attrs) | {"long_name": "brightness of a voxel's galaxies"}
    found.scatter.attrs = {"units": "1", "long_name": "scatter of the galaxies' fluxes, in dex"}
    found.significance.attrs = {"units": "1", "long_name": "detection of that scatter, in sigma"}
    others = fit["significance"].reset_coords(drop=True).rename({PAIR_DIMS[0]: "tracer"})
    return xr.Dataset(
        {
            "reconstruction": reconstruction,
            "flux": aligned.cube(found.flux, attrs),
            "flux_scatter": found.scatter,
            "scatter_significance": found.significance,
            "significance": others.isel(tracer=slice(1, None)),
            "line_width": fit["line_width"].variable,
        },
        attrs={DEFAULT_CUBE: "reconstruction", NOT_TRACERS: "flux"},
    )
