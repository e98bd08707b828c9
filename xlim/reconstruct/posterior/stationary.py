"""The tracers' per-voxel noise, and their covariance as the data give it."""

from __future__ import annotations

import functools

import numpy as np
import xarray as xr

from xlim import diagnostics
from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Bins, Names, Numbers
from xlim.compute import blocks
from xlim.compute.nested import known
from xlim.compute.steps import Output, Step
from xlim.cube.aligned import AlignedCubes, float_type
from xlim.fourier.modes import channel_sums
from xlim.fourier.weighting import Maps
from xlim.models.noise import Noise
from xlim.reconstruct.linear import guards
from xlim.reconstruct.posterior.deprojection import kept_fraction, signal_loss_corrected
from xlim.spectra.channel_offsets import offsets_to_remove
from xlim.spectra.covariance import PAIR_DIMS, measured_covariance
from xlim.spectra.layout import SpectrumLayout
from xlim.spectra.mode_counting import Spectrum, pair_spectra

_NEARLY_WHOLE = 0.9


def estimated_covariance(
    aligned: AlignedCubes,
    noises: list[Noise],
    lost: Array,
    bins: Bins,
    average_over: Names,
    guard: bool,
) -> xr.Dataset:
    """Measure inverse-variance weighted spectra.

    Like a fitted covariance, the result has its ``noise_power`` and ``effective_modes``. It also
    has a ``detection``.
    """
    layout = SpectrumLayout(aligned, bins, average_over)
    # What counts is the power of the noise, and a large voxel's is larger.
    weights = [aligned.sky.times_volume(noise.inverse_variance(), -1) for noise in noises]
    spectra = pair_spectra(layout, aligned.modes(weights))
    noise_power = noise_powers(layout, weights, noises)
    names = [str(cube.name) for cube in aligned.cubes]
    gives = Output("cube bin", {"bin": layout.binning.size})
    shares = Step(functools.partial(kept_fraction, layout.binning), ["cube mode z"], gives)(lost)
    kernel = functools.partial(_checked, shape=layout.binning.shape, names=names, guard=guard)
    results = Output("bin i j"), Output("bin i"), Output("")
    step = Step(kernel, ["bin i j", "cube", "cube bin"], results)
    power, modes, detection = step(spectra, noise_power, layout.pool(shares) / layout.n_fields)
    result = measured_covariance(layout, spectra._replace(power=power), weighted=True)
    return result.assign(
        noise_power=((*layout.kept, PAIR_DIMS[0]), noise_power),
        effective_modes=effective_modes_of(layout, modes),
        detection=(layout.kept, detection, {"long_name": "detection of any signal, in sigma"}),
    )


def effective_modes_of(layout: SpectrumLayout, modes: Array) -> xr.Variable:
    """Label the independent modes of the target's spectrum with each tracer, (*kept, bin, i)."""
    shaped = modes.reshape(*modes.shape[:-2], *layout.binning.shape, modes.shape[-1])
    attrs = {"units": "1", "long_name": "independent modes that masks and weights leave"}
    return xr.Variable((*layout.kept, *layout.binning.dims, PAIR_DIMS[0]), shaped, attrs)


def noise_powers(layout: SpectrumLayout, weights: list[Array], noises: list[Noise]) -> Array:
    """Return the power that each tracer's noise has under these weights: (*kept, cube)."""
    variances = [_noise_variance(layout, *pair) for pair in zip(weights, noises, strict=True)]
    return np.stack(variances, axis=-1) * layout.aligned.geometry.voxel_volume


def unweighted_noise_powers(layout: SpectrumLayout, noises: list[Noise]) -> Array:
    """Return the power that each tracer's noise has when every observed voxel counts alike."""
    seen = [np.isfinite(sigma).astype(sigma.dtype) for (sigma,) in noises]
    return noise_powers(layout, seen, noises)


def without_offsets(aligned: AlignedCubes, noises: list[Noise]) -> AlignedCubes:
    """Remove any offsets that the cubes' channels have."""
    slabs = blocks.slabs(Maps(aligned.arrays, [noise.inverse_variance() for noise in noises]))
    offsets = offsets_to_remove(aligned.names, slabs, channel_sums(slabs, aligned.names))
    if (values := known(offsets)) is not None and not values.any():
        return aligned
    shifts = xr.Variable((*aligned.extra, "cube", aligned.axes.dims[0]), offsets)
    return AlignedCubes(
        [
            (cube - shifts.isel(cube=n).astype(float_type(cube.dtype)))
            .assign_attrs(cube.attrs)
            .rename(cube.name)
            for n, cube in enumerate(aligned.cubes)
        ],
        aligned.sky,
    )


def _noise_variance(layout: SpectrumLayout, weights: Array, noise: Noise) -> Array:
    """Return the variance of white noise that has the weighted noise's power."""
    sky, fields = layout.aligned.sky, np.ones(tuple(layout.aligned.extra.values()))
    squares = (sky.times_volume(weights, 0.5) ** 2).sum(axis=(-3, -2, -1), dtype=float)
    sums = noise.weighted_variance(sky.times_volume(weights)), squares
    top, bottom = (layout.pool(each * fields) for each in sums)
    return top / np.where(bottom > 0, bottom, 1)


def _checked(
    spectra: Spectrum,
    noise: Numbers,
    shares: Numbers,
    *,
    shape: tuple[int, ...],
    names: list[str],
    guard: bool,
) -> tuple[Numbers, Numbers, Numbers]:
    if (shares < 1).any():
        spectra = Spectrum(*(signal_loss_corrected(each, shares, shape) for each in spectra))
    power, error = map(np.nan_to_num, spectra)
    modes, total = guards.effective_modes(power, error), power[..., 0, 0]
    chi2 = guards.chi_squared(power, modes)
    # For the target itself, what counts is power above the noise.
    excess = (total - noise[..., :1]).clip(0)
    chi2[..., 0] = (
        modes[..., 0] * ratio_or_zero(excess, np.maximum(noise[..., :1], 1e-3 * total)) ** 2
    )
    detection = guards.significance(chi2, modes).max(axis=-1)
    chi2, of_target, modes = chi2[..., 1:], modes, modes[..., 1:]
    result, own = spectra.power.copy(), np.arange(len(names))
    if guard:
        kept = np.insert(guards.shrinkage(chi2, modes, shape), 0, 1, axis=-1)
        result *= np.where(np.eye(len(names)), 1, kept[..., :, None] * kept[..., None, :])
    else:
        diagnostics.check_cross_detection(guards.significance(chi2, modes), names)
    is_sure = shares.swapaxes(-1, -2) > _NEARLY_WHOLE
    diagnostics.check_noise_of_tracers(
        power[..., own, own], error[..., own, own] * is_sure, noise[..., None, :], names
    )
    return result, of_target, detection
