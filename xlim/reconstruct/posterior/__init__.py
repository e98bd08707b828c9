"""The posterior of a line's map, for masks and uneven noise."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xlim import diagnostics
from xlim._provenance import recorded
from xlim._random import entropy_of
from xlim._types import Array, Bins, Names, PerVoxel, PowerLike, QuantityLike, Seed, SkyKind
from xlim._warning import warn
from xlim.compute import blocks
from xlim.compute.steps import Output, Step
from xlim.compute.sweeps import field_numbers
from xlim.cube.aligned import AlignedCubes, float_type
from xlim.cube.attributes import units_of
from xlim.cube.beam import FWHM_SQUARED
from xlim.cube.bins import bin_coords, bin_dims, stored_axes
from xlim.cube.dataset import DEFAULT_CUBE
from xlim.cube.processing import steps_of, with_step
from xlim.cube.quantities import to_positive
from xlim.fourier.binning import Binning
from xlim.models.beams import comoving_width
from xlim.models.noise import Noise
from xlim.models.setup import Setup
from xlim.options import OPTIONS, positive_integer
from xlim.reconstruct.filters import aligned_tracers, refuse_estimation_options, with_extras_of
from xlim.reconstruct.linear.design import signal_kind, with_target_first
from xlim.reconstruct.linear.filtering import tracers_for, unit_factors
from xlim.reconstruct.posterior.deprojection import without_foregrounds
from xlim.reconstruct.posterior.measured_signal import GIVEN, measured_error
from xlim.reconstruct.posterior.one_field import FieldPosterior, Signals, Solved, modes_outside
from xlim.reconstruct.posterior.solver import Limits
from xlim.reconstruct.posterior.stationary import (
    estimated_covariance,
    unweighted_noise_powers,
    without_offsets,
)
from xlim.spectra.covariance import PAIR_DIMS, select_tracers, tracer_names
from xlim.spectra.layout import SpectrumLayout, power_units
from xlim.spectra.per_bin import filter_power


@recorded
def posterior(
    dataset: xr.Dataset,
    target: str,
    *,
    tracers: Names = None,
    noise: Mapping[str, PerVoxel] | None = None,
    covariance: xr.Dataset | None = None,
    signal_power: PowerLike | None = None,
    samples: int = 0,
    seed: Seed = None,
    bins: Bins = None,
    average_over: Names = None,
    guard: bool = False,
    periodic: bool | None = None,
    padding: QuantityLike = "150 Mpc",
    tolerance: float = 1e-6,
    max_iterations: int = 1000,
    foregrounds: Mapping[str, xr.Dataset] | None = None,
    sky: SkyKind = "flat",
) -> xr.Dataset:
    r"""Reconstruct a line's map from tracers with masks and uneven noise, with error bars.

    Each tracer is a stationary Gaussian field plus independent noise in every voxel. Its
    inverse-variance weighted mean is removed first. The result fills unobserved voxels too.

    Parameters
    ----------
    dataset, target, tracers
        As for `lcb`.
    noise : mapping of str to quantity or DataArray
        Each tracer's standard deviation in a voxel. NaN data, and infinite or NaN noise, are
        unobserved. A gridded catalogue that is left out supplies its own shot noise.
    covariance : Dataset, optional
        Of everything but that noise; there is a warning if the two do not fit the data. One from
        `fit_covariance` loses its noise here. By default it is estimated from weighted spectra.
    signal_power : number, array, function of k, spectrum or "cross", optional
        As for `lcb`. By default all of the target's covariance is signal, so it has no interlopers.
    samples : int
        How many constrained realisations to draw. Each costs as much as the mean.
    seed : int or numpy.random.Generator, optional
    bins, average_over, guard
        As for `lcb`, when the covariance is estimated.
    periodic : bool, optional
        Whether opposite edges are neighbours. By default a box's are, and a sky cube's are not.
    padding : quantity
        The comoving gap between opposite edges that are not. No side is more than doubled.
    tolerance : float
        The relative residual at which conjugate gradients stop.
    max_iterations : int
        There is a warning if they are not enough.
    foregrounds : mapping of str to Dataset, optional
        For a tracer, cleaned or not, the `foreground_modes` that are unknown in every pixel. The
        other tracers then restore the signal in them. ``covariance`` and ``signal_power`` are those
        before cleaning.
    sky : {"flat", "curved"}
        As for `power_spectrum`. A curved sky is not periodic.

    Returns
    -------
    Dataset
        The posterior mean ``reconstruction``. With ``samples``, those along ``sample``, and their
        rms scatter about the mean, ``error``. For each field, the most ``iterations`` and the
        largest ``residual`` of any solve. For an estimated covariance, ``repair``: in each bin,
        the largest fractional change that made it positive semi-definite; and ``detection``: the
        significance, in sigma, of the best cross spectrum or of the target's power above its noise.

    Notes
    -----
    With C and c as for `lcb`, and the diagonal noise covariance N of the observed voxels d,

    .. math:: \hat s = c^T (C + N)^{-1} d

    A sample adds the error that this estimate makes on a simulation. If the covariance is
    estimated or fitted, the simulation allows for its error, and for that of a measured
    ``signal_power``. There is a warning if those leave the error itself uncertain.

    References
    ----------
    Y. Hoffman and E. Ribak (1991), ApJ 380, L5.

    D. T. Chung (2023), Phys. Rev. D 107, 023509.

    Examples
    --------
    >>> noise = {"co": "10 uK"}
    >>> fit = tracers.lim.fit_covariance("co", signal_power=model, noise=noise)
    >>> given = {"covariance": fit, "signal_power": fit.signal_power}
    >>> result = tracers.lim.posterior("co", noise=noise, **given, samples=3, seed=1)
    >>> result.error.dims == tracers.co.dims, result.sizes["sample"]
    (True, 3)
    """
    samples = samples and positive_integer(samples, "samples")
    limits = Limits(
        to_positive(tolerance, "1", "tolerance", bare=True),
        positive_integer(max_iterations, "max_iterations"),
    )
    if estimated := covariance is None:
        aligned = aligned_tracers(dataset, target, tracers)
    else:
        refuse_estimation_options(bins, average_over)
        if guard:
            raise ValueError("guard is for an estimated covariance. Leave out one of the two.")
        covariance = select_tracers(
            covariance, with_target_first(target, tracers, tracer_names(covariance))
        )
        aligned = tracers_for(dataset, tracer_names(covariance), covariance)
    aligned = AlignedCubes(with_extras_of(aligned, signal_power).cubes, sky)
    gap = aligned.sky.padding(aligned.first, periodic, padding)
    noises = Noise.of_tracers(noise, aligned)
    weights = [each.inverse_variance() for each in noises if foregrounds]
    aligned, lost = without_foregrounds(aligned, foregrounds, weights)
    if foregrounds:  # cleaning leaves NaN in pixels with too few channels
        noises = [*map(Noise.where_observed, noises, aligned.arrays, aligned.names)]
    aligned = without_offsets(aligned, noises)
    if covariance is None:
        covariance = estimated_covariance(aligned, noises, lost, bins, average_over, guard)
    signal = signal_kind(signal_power, len(aligned.cubes))
    powers = _powers(aligned, covariance, noises, signal_power if signal == "given" else 0.0)
    width = comoving_width(aligned.first, aligned) if signal == "cross" else 0
    kernel = FieldPosterior(
        names=aligned.names,
        binning=Binning(aligned.grid, stored_axes(covariance)),
        padding=gap,
        signal=signal,
        estimated="noise_power" in covariance,
        fitted_signal=covariance.attrs.get("signal"),
        beam_variance=width**2 / FWHM_SQUARED,
        samples=samples,
        entropy=entropy_of(seed),
        limits=limits,
        progress=OPTIONS["progress"],
        sky=aligned.sky,
    )
    if samples:
        _warn_of_missing_modes(kernel.binning)
        _warn_of_old_fit(covariance)
        if target not in (foregrounds or {}):
            diagnostics.check_cleaning_known(steps_of(aligned.first), target)
    result = _labelled(aligned, kernel, _solved(aligned, kernel, noises, [*powers, lost]))
    return result.assign(detection=covariance["detection"].variable) if estimated else result


def _warn_of_missing_modes(binning: Binning) -> None:
    if missing := modes_outside(binning):
        warn(
            f"{missing} modes lie outside the bins. The samples and their error leave those out, "
            "so they are too small for the whole map. The default bins cover every mode."
        )


def _warn_of_old_fit(covariance: xr.Dataset) -> None:
    if "noise_power" in covariance and "effective_modes" not in covariance:
        warn(
            "This fitted covariance is from an earlier release, and does not record its own error. "
            "The samples and their error may be far too small. Run fit_covariance again."
        )


def _powers(
    aligned: AlignedCubes, covariance: xr.Dataset, noises: list[Noise], signal_power: PowerLike
) -> list[Any]:
    """Return the matrix less any noise (..., bin, i, j), that noise, the modes and `Signals`."""
    bins, factors = bin_dims(covariance), unit_factors(aligned, covariance)
    unit = power_units(*[units_of(aligned.first)] * 2)
    zeros = xr.DataArray(np.zeros([covariance.sizes[dim] for dim in bins]), dims=bins)

    def flat(values: xr.DataArray | xr.Variable, *more: str) -> Array:
        array, n = aligned.array(xr.DataArray(values), (*bins, *more)), len(aligned.extra)
        return array.reshape(*array.shape[:n], -1, *array.shape[n + len(bins) :])

    def stored(name: str) -> Array:
        return flat(covariance.get(name, zeros).variable.fillna(0))

    measured = signal_power if "noise_power" in covariance else None  # beside a model it is exact
    signals = Signals(
        flat(filter_power(signal_power, covariance, unit, "signal_power")),
        flat(measured_error(measured, covariance, unit)),
        *(stored(name) / factors[0] ** 2 for name in ("signal_power", *GIVEN)),
    )
    matrix = flat(covariance["power"], *PAIR_DIMS) / np.outer(factors, factors)
    noise = _noise_in(covariance, aligned, noises)
    less_noise = matrix - noise[..., None, :, None] * np.eye(len(noises))
    modes = covariance.get("effective_modes", zeros.expand_dims({PAIR_DIMS[0]: len(noises)}))
    return [less_noise, noise, flat(modes.variable, PAIR_DIMS[0]), signals]


def _noise_in(covariance: xr.Dataset, aligned: AlignedCubes, noises: list[Noise]) -> Array:
    """Return the noise that a covariance holds: none, as recorded, or else unweighted."""
    if "noise_power" not in covariance:
        return np.zeros((*(1 for _ in aligned.extra), len(noises)))
    stated = aligned.array(covariance["noise_power"], PAIR_DIMS[:1])
    stated = stated / unit_factors(aligned, covariance) ** 2
    if (setup := Setup.stored(covariance)) and setup.weighted:
        return stated
    even = unweighted_noise_powers(SpectrumLayout(aligned, covariance, None), noises)
    return np.where(np.isnan(stated), even, stated)


def _solved(
    aligned: AlignedCubes, kernel: FieldPosterior, noises: list[Noise], powers: list[Any]
) -> Solved:
    numbers = field_numbers(tuple(aligned.extra.values()))
    cubes = [*aligned.arrays, *(each.sigma for each in noises)]
    outputs = 2 * numbers.size * (kernel.samples + 2) * cubes[0].itemsize * aligned.grid.size
    fields = blocks.single_fields(cubes, kernel.memory(), outputs, powers)
    cube = Output("z y x", dtype=float_type(aligned.first.dtype))
    samples = Output("sample z y x", {"sample": kernel.samples}, cube.dtype)
    gives = Solved(cube, samples, cube, Output("", dtype=int), Output(""), Output("bin"))
    takes = ["", "bin i j", "i", "bin i", "bin", "cube mode all_z", "z y x"]
    return Step(kernel, takes, gives)(numbers, *powers, fields)


def _labelled(aligned: AlignedCubes, kernel: FieldPosterior, solved: Solved) -> xr.Dataset:
    mean, samples, error, iterations, residual, repair = solved
    attrs, extra = with_step(aligned.comoving_attrs(), "apply_filter"), tuple(aligned.extra)
    result = xr.Dataset(
        {"reconstruction": aligned.cube(mean, attrs)}, attrs={DEFAULT_CUBE: "reconstruction"}
    )
    if kernel.samples:
        drawn = xr.Variable((*extra, "sample", *aligned.axes.dims), samples, attrs)
        result["samples"] = drawn.transpose("sample", *result["reconstruction"].dims)
        result["error"] = aligned.cube(error, attrs | {"long_name": "posterior standard deviation"})
    result["iterations"] = (extra, iterations, {"long_name": "most iterations of any solve"})
    result["residual"] = (extra, residual, {"long_name": "largest relative residual of any solve"})
    if kernel.estimated:
        shaped = repair.reshape(*repair.shape[:-1], *kernel.binning.shape)
        result["repair"] = (
            (*extra, *kernel.binning.dims),
            shaped,
            {"long_name": "fractional repair of the covariance"},
        )
        result = result.assign_coords(bin_coords(kernel.binning))
    return result
