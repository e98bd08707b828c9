"""The sky's own power in each bin, with the window, the beams and a transfer undone."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from xlim import diagnostics
from xlim._advice import Advice, Fix
from xlim._provenance import recorded
from xlim._types import Bins, Names, Numbers, PerVoxel, QuantityLike, SkyKind, WeightsLike
from xlim.compute.steps import Output, Step
from xlim.cube.bins import covering
from xlim.fourier.binning import Binning
from xlim.fourier.grid import ModeFunction
from xlim.fourier.rings import Axes, bin_means, bin_numbers, rings_of
from xlim.inference.power import spectrum_of
from xlim.inference.sky_model import TransferLike, check_transfer, transfer_function
from xlim.inference.window import Sky, responses, sky_grid_of
from xlim.models.beams import beam_variances, damping
from xlim.models.tables import opened
from xlim.spectra.errors import BinErrors, Method, bin_errors, with_errors
from xlim.spectra.layout import SpectrumLayout
from xlim.spectra.measurement import Crossing, crossing_of
from xlim.spectra.mode_counting import Spectrum

_LEAST_SURVIVAL = 0.05
_LOST = 1e-6  # a band of which less survives cannot be solved for, and leaks nothing that matters
_WORST_CONDITION = 1e4


@recorded
def band_powers(
    cube: xr.DataArray,
    *,
    other: xr.DataArray | None = None,
    splits: Names = None,
    bins: Bins = None,
    weights: WeightsLike = None,
    average_over: Names = None,
    transfer: TransferLike = None,
    noise: PerVoxel | None = None,
    errors: Literal["window", "jackknife"] = "window",
    patches: int | None = None,
    periodic: bool | None = None,
    padding: QuantityLike = "150 Mpc",
    sky: SkyKind = "flat",
) -> xr.Dataset:
    r"""Measure the sky's power, with the mask, weights, beams and transfer undone.

    Each band estimates the mean of the sky's power over its bin's modes, so a model is compared
    with it as it is. To fit a model, `expected_spectrum` is exact and cheaper.

    Parameters
    ----------
    cube : DataArray
    other, splits, bins, weights, average_over, transfer, periodic, padding, sky
        As for `expected_spectrum`.
    noise : quantity or DataArray, optional
        Each voxel's standard deviation, to subtract white noise from an auto spectrum. Without it
        the noise counts as sky, and is raised with it.
    errors, patches
        As for `power_spectrum`.

    Returns
    -------
    Dataset
        A spectrum with its ``bin_covariance``. ``survival`` is the share of each bin's power that
        the beams and the transfer leave. Where that is under 5%, the band is NaN.

    Notes
    -----
    With M each bin's `expected_spectrum` for a unit of power in each band, and N that of the noise,

    .. math:: p = M^{-1} (P - N), \qquad C_p = M^{-1} C M^{-T}

    Within a band, the power is taken to follow the slope between its neighbours.

    References
    ----------
    E. Hivon et al. (2002), ApJ 567, 2.

    Examples
    --------
    >>> bands = cube.lim.band_powers(other=tracers.galaxies, bins=4)
    >>> bands.bin_covariance.dims
    ('k', 'k_other')
    """
    if errors not in ("window", "jackknife"):
        raise ValueError(
            Advice("Band powers take ", Fix.USE_WINDOW, f" or 'jackknife', not {errors!r}.")
        )
    crossing = crossing_of(cube, other, splits, weights, sky)
    asked = SpectrumLayout(crossing.aligned, bins, average_over)
    method, (binning, inner) = Method.of(errors, patches, asked.binning), covering(asked.binning)
    layout = SpectrumLayout(crossing.aligned, binning, average_over)
    kept = transfer_function(transfer, other is not None)
    check_transfer(transfer, cube, asked.binning.axes)
    survival = _survival(crossing, binning, kept)
    solved = np.flatnonzero(survival > _LOST)
    if not (survival[inner] >= _LEAST_SURVIVAL).any():
        raise ValueError("Under 5% of the power survives the beams and the transfer in every bin.")
    shapes = _Shapes.of(binning, survival >= _LEAST_SURVIVAL)
    models = [functools.partial(shapes.of_band, band) for band in solved.tolist()]
    bands = Sky(sky_grid_of(crossing, periodic, padding), models, kept, shapes.axes)
    response = responses(crossing, layout, bands, noise)
    power = spectrum_of(crossing, layout, crossing.modes()).power
    scatter = bin_errors(crossing, layout, method)
    shown = np.where(survival[inner] >= _LEAST_SURVIVAL, np.searchsorted(solved, inner), -1)
    one, two = Output("a", {"a": inner.size}), Output("a b", {"a": inner.size, "b": inner.size})
    step = Step(
        functools.partial(_undone, solved, shown),
        ["band bin", "bin", "bin", "bin", "bin other"],
        (one, one, two),
    )
    power, total, covariance = step(
        response.power, power, response.noise, scatter.total, scatter.covariance
    )
    result = asked.dataset(Spectrum(power, power), crossing.units)
    result = with_errors(result, asked, BinErrors(covariance, total, scatter.volume))
    result["survival"] = (
        asked.binning.dims,
        survival[inner].reshape(asked.binning.shape),
        {"units": "1"},
    )
    attrs = {key: value for key, value in crossing.attrs().items() if key != "beam_widths"}
    return result.assign_attrs(attrs | method.attrs(), stage="band powers")


def _survival(crossing: Crossing, binning: Binning, transfer: ModeFunction | None) -> Numbers:
    rings, grid = rings_of(binning.grid, binning.axes), binning.grid
    beam = damping(beam_variances(crossing.aligned), grid, np.ones(grid.shape[0]))
    beam *= np.outer(grid.multiplicity(1), grid.multiplicity(2))
    table = np.bincount(rings.of_plane().ravel(), beam.ravel()) / rings.in_plane
    return rings.means(table * (rings.tabulate(transfer) if transfer else 1), binning.axes)


@dataclass(frozen=True)
class _Shapes:
    """The power of each band: 1 on average in its bin, and a share of its neighbours' slopes."""

    axes: Axes
    centres: Numbers  # (coordinate, bin)
    slopes: Numbers  # (band, coordinate, bin)

    @classmethod
    def of(cls, binning: Binning, is_good: Numbers) -> _Shapes:
        count = len(binning.axes)
        centres = np.array([bin_means(binning, each).ravel() for each in _COORDINATES[:count]])
        slopes = np.zeros((binning.size, count, binning.size))
        places = np.indices(binning.shape).reshape(count, -1)
        for band in np.flatnonzero(is_good):
            near = np.flatnonzero(np.abs(places - places[:, [band]]).max(axis=0) == 1)
            near = near[is_good[near]]
            steps = (centres[:, near] - centres[:, [band]]).T / [centres[0, band], 1][:count]
            fit = np.linalg.pinv(steps, rtol=0.05).T / [centres[0, band], 1][:count]
            slopes[near, :, band], slopes[band, :, band] = fit, -fit.sum(axis=0)
        return cls(opened(binning.axes), centres, slopes)

    def of_band(self, band: int, k_perp: Numbers, k_par: Numbers) -> Numbers:
        bins = bin_numbers(self.axes, k_perp, k_par)
        parts = zip(_COORDINATES, self.centres, self.slopes[band], strict=False)
        return sum(
            (slope[bins] * (at(k_perp, k_par) - centre[bins]) for at, centre, slope in parts),
            1.0 * (bins == band),
        )


def _inverse_k(k_perp: Numbers, k_par: Numbers) -> Numbers:
    return 1 / np.hypot(k_perp, k_par)


def _mu(k_perp: Numbers, k_par: Numbers) -> Numbers:
    return k_par / np.hypot(k_perp, k_par)


# Spectra of the sky are nearer to linear in 1 / k than in k or its logarithm.
_COORDINATES = _inverse_k, _mu


def _undone(
    solved: Numbers,
    shown: Numbers,
    response: Numbers,
    power: Numbers,
    noise: Numbers,
    total: Numbers,
    covariance: Numbers,
) -> tuple[Numbers, Numbers, Numbers]:
    error = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1).clip(0))
    diagnostics.check_stated_noise(power, error, noise, "the cube")
    power = power - noise
    coupling = response[..., solved].swapaxes(-1, -2)
    own = np.abs(np.diagonal(coupling, axis1=-2, axis2=-1))[..., None, :]
    if (np.linalg.cond(coupling / own) > _WORST_CONDITION).any():
        raise ValueError(
            "The bins are narrower than this footprint can tell apart, so their coupling is "
            "singular. Use wider bins, or fit a model through expected_spectrum."
        )
    inverse = (np.linalg.inv(coupling / own) / own.swapaxes(-1, -2))[..., shown, :]
    inverse[..., shown < 0, :] = np.nan
    power, total = ((inverse @ each[..., solved, None])[..., 0] for each in (power, total))
    return (
        power,
        total,
        inverse @ covariance[..., solved, :][..., solved] @ inverse.swapaxes(-1, -2),
    )
