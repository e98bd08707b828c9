"""A covariance that is fitted as a smooth function, and not bin by bin."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xlim._arithmetic import ratio_or_zero
from xlim._provenance import recorded
from xlim._types import Array, Names, Numbers, PerVoxel, PowerLike
from xlim.compute.steps import Output, Step
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import units_of
from xlim.cube.beam import FWHM_SQUARED
from xlim.cube.bins import is_spectrum
from xlim.fourier import octant
from xlim.fourier.binning import CYLINDRICAL, BinAxis, Binning
from xlim.fourier.edges import fine_edges
from xlim.fourier.grid import ModeFunction
from xlim.models.beams import beam_power, beam_variances
from xlim.models.noise import Noise
from xlim.models.transfer import gain_of, kept_power
from xlim.reconstruct.filters import aligned_tracers, with_extras_of
from xlim.reconstruct.fitted.regression import Fitted, SmoothModel
from xlim.reconstruct.linear.design import signal_kind
from xlim.reconstruct.linear.unweighted import EXCESS
from xlim.reconstruct.posterior.measured_signal import GIVEN, measured_error
from xlim.reconstruct.posterior.stationary import (
    effective_modes_of,
    noise_powers,
    unweighted_noise_powers,
    without_offsets,
)
from xlim.spectra.covariance import (
    PAIR_DIMS,
    covariance_dataset,
    measured_covariance,
    with_coverage,
)
from xlim.spectra.layout import SpectrumLayout, power_units
from xlim.spectra.mode_counting import Spectrum, pair_spectra
from xlim.spectra.per_bin import filter_power, model_for


@recorded
def fit_covariance(
    dataset: xr.Dataset,
    target: str,
    *,
    tracers: Names = None,
    signal_power: PowerLike | None = None,
    transfer: ModeFunction | xr.Dataset | None = None,
    noise: Mapping[str, PerVoxel] | None = None,
    average_over: Names = None,
) -> xr.Dataset:
    r"""Fit the tracers' covariance as a smooth function of (k_perp, k_par).

    It follows the target's recorded beam, its transfer and a fitted line width. It is only as
    flexible as the data warrant, so a tracer that is unrelated gets almost no weight.

    Parameters
    ----------
    dataset, target, tracers, signal_power, average_over
        As for `lcb`. With no ``signal_power``, all of the target but its ``noise`` is signal.
    transfer : callable or Dataset, optional
        As for `lcb`. It shapes the fit too, so give it even with a spectrum that holds it already.
    noise : mapping of str to quantity or DataArray, optional
        As for `posterior`. The spectra are then weighted by its inverse variance.

    Returns
    -------
    Dataset
        A covariance, noise included, for any ``covariance=``. Its ``signal_power`` is the model
        with the response's shape, and the transfer applied: pass that along too. ``line_width``
        is the fitted FWHM, redshift errors included, and ``response`` is what it, the beam and the
        transfer leave of a source. ``significance`` is each cross spectrum's detection in sigma,
        and ``noise_power`` is the power of each tracer's ``noise``. A filter, which cannot weight
        the maps, adds ``unweighted_excess`` to that. For the errors of `posterior` there are
        ``effective_modes``, and the signal's ``given_power`` and ``given_error``.

    Notes
    -----
    For a beam B, a transfer T and a line of standard deviation s, the target's slope on a tracer is

    .. math:: a = B \sqrt{T} \, e^{-k_\parallel^2 s^2 / 2} \, f(k, \mu)

    where f is smooth. So is the logarithm of the power that the slopes leave.

    References
    ----------
    D. J. C. MacKay (1992), Neural Computation 4, 415.

    Examples
    --------
    >>> fit = tracers.lim.fit_covariance("co", signal_power=model)
    >>> recovered = tracers.lim.lcb("co", covariance=fit, signal_power=fit.signal_power)
    """
    aligned, noises = prepared(dataset, target, tracers, signal_power, noise)
    return fitted_covariance(
        SpectrumLayout(aligned, tabulating_bins(aligned), average_over),
        noises,
        signal_power,
        transfer,
    )


def prepared(
    dataset: xr.Dataset,
    target: str,
    tracers: Names,
    signal_power: PowerLike | None,
    noise: Mapping[str, PerVoxel] | None,
) -> tuple[AlignedCubes, list[Noise]]:
    """Return the cubes, less any offsets of their channels, and their noise if it is given."""
    aligned = with_extras_of(aligned_tracers(dataset, target, tracers), signal_power)
    noises = [] if noise is None else Noise.of_tracers(noise, aligned)
    return without_offsets(aligned, noises), noises


def tabulating_bins(aligned: AlignedCubes) -> Binning:
    """Return the bins in which a smooth covariance is tabulated."""
    grid = aligned.grid
    return Binning(grid, tuple(BinAxis(name, fine_edges(grid, name)) for name in CYLINDRICAL))


def target_beam_power(aligned: AlignedCubes) -> Numbers:
    """Return the share of the power that the target's beam leaves: (k_y >= 0, k_x)."""
    variances = 2 * beam_variances(aligned.first, aligned)
    return beam_power(variances, aligned.grid, np.ones(aligned.grid.shape[0]))


def fitted_covariance(
    layout: SpectrumLayout,
    noises: list[Noise],
    signal_power: PowerLike | None,
    transfer: ModeFunction | xr.Dataset | None,
) -> xr.Dataset:
    """Do the work of `fit_covariance`."""
    aligned, binning, count = layout.aligned, layout.binning, len(layout.aligned.cubes)
    weights = [each.inverse_variance() for each in noises]
    modes = aligned.modes(weights)
    spectra, unit = pair_spectra(layout, modes), power_units(*[units_of(aligned.first)] * 2)
    result = with_coverage(
        measured_covariance(layout, spectra, weighted=bool(weights)), layout, modes
    )
    kind = _kind_of(signal_power, count, result)
    noise = noise_powers(layout, weights, noises) if noises else np.full(count, np.nan)
    given = None if kind in ("cross", "all") else signal_power
    each = Output("bin")
    gives = Fitted(Output("bin i j"), each, each, Output(""), Output("i"), each, Output("bin i"))
    model = _model(layout, None if transfer is None else kept_power(transfer, result), kind)
    signal = _flat(
        layout, filter_power(0.0 if given is None else given, result, unit, "signal_power")
    )
    signal = signal * (1 if is_spectrum(given) else model.transfer)
    found = Step(model, ["bin i j", "bin i j", "i", "bin"], gives)(*spectra, noise, signal)
    smooth = covariance_dataset(layout, Spectrum(found.power, found.power))
    kept, tracer = layout.kept, PAIR_DIMS[0]
    error = _flat(layout, measured_error(given, result, unit)) + 0 * found.given
    signal, response, uncut, error = (
        values.reshape(*found.width.shape, *binning.shape)
        for values in (found.signal, found.response, found.given, error)
    )
    described = {
        "signal_power": ((*kept, *CYLINDRICAL), signal, unit, "the signal's power, as observed"),
        GIVEN[0]: ((*kept, *CYLINDRICAL), uncut, unit, "the signal's power, as given"),
        GIVEN[1]: ((*kept, *CYLINDRICAL), error, unit, "its error, if it was measured"),
        "response": ((*kept, *CYLINDRICAL), response, "1", "share of a source's amplitude"),
        "line_width": (kept, found.width * np.sqrt(FWHM_SQUARED), "Mpc", "FWHM of the line"),
        "significance": ((*kept, tracer), found.significance, "1", "detection, in sigma"),
    }
    variables = {
        name: (dims, values, {"units": units, "long_name": text})
        for name, (dims, values, units, text) in described.items()
    }
    if noises:
        excess = (unweighted_noise_powers(layout, noises) - noise).clip(0)
        result[EXCESS] = (
            (*kept, tracer),
            excess,
            {"long_name": "power that the noise gains unweighted"},
        )
    noise_power = (*kept, tracer)[-noise.ndim :], noise, {"long_name": "power of the stated noise"}
    return (
        result.drop_vars("error")
        .assign(variables)
        .assign(power=smooth["power"], noise_power=noise_power)
        .assign(effective_modes=effective_modes_of(layout, found.modes))
        .assign_attrs(target=str(aligned.first.name), signal=signal_kind(signal_power, count))
    )


def _kind_of(signal_power: PowerLike | None, count: int, like: xr.Dataset) -> str:
    if (kind := signal_kind(signal_power, count)) != "given":
        return kind
    is_isotropic = model_for(signal_power, like, None, "signal_power").is_isotropic
    return "spherical" if is_isotropic else "cylindrical"


def _model(layout: SpectrumLayout, transfer: ModeFunction | None, kind: str) -> SmoothModel:
    binning, grid = layout.binning, layout.binning.grid
    k_perp, k_par = np.meshgrid(*map(binning.centres, binning.axes), indexing="ij")
    rings = grid.cylinder(octant.rows_of(grid))[0].ravel()
    counts, sums = (
        np.histogram(rings, binning.axes[0].edges, weights=each)[0]
        for each in (None, target_beam_power(layout.aligned).ravel())
    )
    beam = np.broadcast_to(ratio_or_zero(sums, counts)[:, None], binning.shape)
    kept = 1.0 if transfer is None else gain_of(transfer, k_perp, k_par) ** 2
    flat = (np.ravel(v) for v in np.broadcast_arrays(k_perp, k_par, binning.counts, beam, kept))
    return SmoothModel(kind, grid.spacing[0], *flat)


def _flat(layout: SpectrumLayout, values: xr.Variable) -> Array:
    """Return a model in flat bins, along the dimensions that are not pooled."""
    if pooled := [dim for dim in layout.pooled if dim in values.dims]:
        values = values.mean(pooled)
    array = values.set_dims([*layout.kept, *CYLINDRICAL]).data
    return array.reshape(*array.shape[:-2], -1)
