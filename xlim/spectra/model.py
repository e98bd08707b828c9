"""The covariance of linearly biased tracers."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xlim._arithmetic import ratio_or_zero
from xlim._provenance import recorded
from xlim._types import Bins, Numbers, PowerLike, QuantityLike
from xlim.cube.aligned import AlignedCubes, grid_of
from xlim.cube.attributes import cosmology_of, units_of
from xlim.cube.beam import FWHM_SQUARED, beam_matrices, ellipses
from xlim.cube.bins import same_bins
from xlim.cube.cosmology import load_cosmology
from xlim.cube.dataset import cubes_of
from xlim.cube.lines import SPEED_OF_LIGHT
from xlim.cube.matching import require_known
from xlim.cube.quantities import known_unit, split_quantity, to_value, unit_text
from xlim.cube.spectral import frequencies_of
from xlim.fourier.binning import Binning
from xlim.fourier.grid import ModeFunction
from xlim.fourier.rings import rings_of
from xlim.models.beams import smearing
from xlim.models.power import PowerModel
from xlim.models.tables import PowerTable, interpolated
from xlim.spectra.covariance import covariance_dataset
from xlim.spectra.layout import SpectrumLayout, power_units
from xlim.spectra.mode_counting import Spectrum
from xlim.spectra.per_bin import model_for, per_bin


@recorded
def model_covariance(
    cube: xr.DataArray | xr.Dataset,
    *,
    bias: Mapping[str, Any],
    matter_power: PowerLike,
    noise_power: Mapping[str, PowerLike] | None = None,
    beam: Mapping[str, Any] | None = None,
    channel_width: Mapping[str, QuantityLike] | None = None,
    redshift_error: Mapping[str, QuantityLike] | None = None,
    bins: Bins = None,
) -> xr.Dataset:
    r"""Return the covariance ``B_i B_j W_i W_j P(k) + N_i`` of linearly biased tracers.

    ``W`` is a tracer's damping by its beam, channel width and redshift error, averaged with P
    over each bin's modes. It is anisotropic, so a filter gains most from it in cylindrical bins.

    Parameters
    ----------
    cube : DataArray or Dataset
        Gives the grid, and in a Dataset each tracer's unit.
    bias : mapping of str to quantity
        Each tracer's bias. For a line that is the mean intensity times its bias.
    matter_power : number, array, function of k or spectrum
        In Mpc^3, at the cube's redshift.
    noise_power : mapping, optional
        Power that is a tracer's own: noise, shot noise and interlopers. It is not damped.
    beam : mapping of str to quantity, optional
        FWHM of a round Gaussian beam. One that changes with frequency is averaged.
    channel_width : mapping of str to quantity, optional
        Full width of a top hat, as a frequency, a velocity or a length.
    redshift_error : mapping of str to quantity, optional
        Standard deviation in z (not divided by 1 + z), or as a velocity or a length.
    bins
        As for `power_spectrum`.

    Returns
    -------
    Dataset
        As from `covariance`, with the errors of one field.

    Notes
    -----
    For a beam of standard deviation s, a channel of depth d and a redshift error e, all in Mpc,

    .. math:: W = \exp(-k_\perp^2 s^2 / 2 - k_\parallel^2 e^2 / 2) \, j_0(k_\parallel d / 2)

    References
    ----------
    D. T. Chung (2023), Phys. Rev. D 107, 023509.

    Examples
    --------
    >>> model = xlim.model_covariance(
    ...     tracers,
    ...     bias={"co": "3 uK", "galaxies": 4.0},
    ...     matter_power=lambda k: 1000 * (k / 0.1) ** -1.5,
    ...     noise_power={"co": 2e4, "galaxies": 5e3},
    ...     beam={"co": "4.5 arcmin"},
    ...     redshift_error={"galaxies": 0.002},
    ...     bins={"k_perp": None, "k_par": None},
    ... )
    >>> model.power.dims
    ('k_perp', 'k_par', 'tracer_i', 'tracer_j')
    """
    if not isinstance(bias, Mapping) or not bias:
        raise TypeError("bias must map each tracer's name to its bias: {'co': '3 uK', ...}.")
    options = {
        "noise_power": noise_power,
        "beam": beam,
        "channel_width": channel_width,
        "redshift_error": redshift_error,
    }
    for option, given in options.items():
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(f"{option} must map tracers' names to values.")
        require_known(given or {}, list(bias), option)
    cubes = cubes_of(cube) if isinstance(cube, xr.Dataset) else {cube.name: cube}
    first = next(iter(cubes.values()))
    layout = SpectrumLayout(grid_of(first), bins, None)
    units = {name: _unit(bias[name], cubes.get(name)) for name in bias}
    like = layout.labels

    def values(given: Any, unit: str, name: str) -> Numbers:
        result = per_bin(given, like, unit, name).transpose(*layout.binning.dims).values
        result = np.where(layout.binning.counts > 0, result, 0).ravel()
        if not (np.isfinite(result) & (result >= 0)).all():
            raise ValueError(f"{name} must be finite and not negative in every bin that has modes.")
        return result

    amplitudes = np.array([to_value(bias[name], units[name], "bias", bare=True) for name in bias])
    widths = [
        _widths(
            layout.aligned,
            cubes.get(name, first),
            *((each or {}).get(name) for each in (beam, channel_width, redshift_error)),
        )
        for name in bias
    ]
    power = values(matter_power, "Mpc3", "matter_power")[:, None, None] * np.outer(
        amplitudes, amplitudes
    )
    matter = model_for(matter_power, like, "Mpc3", "matter_power")
    power *= _mean_damping(layout.binning, np.array(widths), _shape_of(matter, like))
    for i, (name, unit) in enumerate(units.items()):
        power[:, i, i] += values(
            (noise_power or {}).get(name, 0.0), power_units(unit, unit), "noise_power"
        )
    auto, counts = np.diagonal(power, axis1=1, axis2=2), layout.binning.counts.ravel().clip(1)
    error = np.sqrt((auto[:, :, None] * auto[:, None, :] + power**2) / counts[:, None, None])
    return covariance_dataset(layout, Spectrum(power, error), dict(units.items()))


def _unit(bias: Any, cube: xr.DataArray | None) -> str:
    return unit_text(split_quantity(bias, "bias")[1] or "1") if cube is None else units_of(cube)


def _widths(
    aligned: AlignedCubes, cube: xr.DataArray, beam: Any, channel_width: Any, redshift_error: Any
) -> tuple[float, float, float]:
    """Return, in Mpc, the beam's sigma, the channel's width and the redshift error."""
    sigma = 0.0
    if beam is not None:
        major, minor, _ = ellipses(beam_matrices(beam, cube, aligned.axes, "beam"))
        if not np.allclose(major, minor, rtol=0.01, atol=0):
            raise ValueError("model_covariance takes a round beam. Give one width.")
        sigma = float(np.sqrt(np.mean(major * minor) / FWHM_SQUARED))
        if not aligned.axes.is_box:
            cosmology = load_cosmology(cosmology_of(aligned.first))
            distance = cosmology.comoving_transverse_distance(aligned.geometry.redshift)
            sigma = np.radians(sigma) * distance.to_value("Mpc")
    depth = functools.partial(_depth, aligned, cube)
    return sigma, depth(channel_width, "channel_width"), depth(redshift_error, "redshift_error")


def _depth(aligned: AlignedCubes, cube: xr.DataArray, given: Any, name: str) -> float:
    if given is None:
        return 0.0
    cosmology, z = load_cosmology(cosmology_of(aligned.first)), aligned.geometry.redshift
    numbers, text = split_quantity(given, name)
    unit = known_unit(text or "1")
    if not numbers >= 0:
        raise ValueError(f"{name} must not be negative.")
    if "pc" in str(text):
        return to_value(given, "Mpc", name, h=cosmology.h)
    if z is None:
        raise ValueError(f"The box has no redshift, so give {name} as a length.")
    if unit is not None and unit.is_equivalent("m/s"):
        in_redshift = (1 + z) * to_value(given, "m/s", name) / SPEED_OF_LIGHT
    elif name == "channel_width":
        in_redshift = (
            (1 + z) * to_value(given, "Hz", name) / frequencies_of(cube, aligned.axes.los).mean()
        )
    else:
        in_redshift = to_value(given, "1", name, bare=True)
    return float(in_redshift * SPEED_OF_LIGHT / cosmology.H(z).to_value("m / (s Mpc)"))


def _shape_of(power: PowerModel, like: xr.Dataset) -> ModeFunction:
    """Return how a power varies within the bins. One that has a value for each does not."""
    if not isinstance(power, PowerTable):
        return power
    table = power.table
    if table.dims != ("k",) or "k" not in table.coords or same_bins(table, like):
        return lambda k_perp, k_par: np.ones(k_perp.shape)
    return functools.partial(interpolated, table["k"].values, table.values, False)


def _mean_damping(binning: Binning, widths: Numbers, shape: ModeFunction) -> Numbers:
    """Average ``W_i W_j`` over each bin, with modes weighted by ``shape``: (bin, i, j)."""
    rings, count = rings_of(binning.grid, binning.axes), len(widths)
    inside = rings.bins(binning.axes) < binning.size
    try:
        weights = np.nan_to_num(rings.tabulate(shape, inside))
    except ValueError:  # an interpolator that stops short of the edges
        weights = inside.astype(float)
    means = np.empty((binning.size, count, count))
    for i, j in zip(*np.triu_indices(count), strict=True):
        damped = weights * rings.tabulate(functools.partial(smearing, widths[[i, j]]))
        means[:, i, j] = means[:, j, i] = ratio_or_zero(
            rings.means(damped, binning.axes), rings.means(weights, binning.axes)
        )
    return np.where(binning.counts.reshape(-1, 1, 1) > 0, means, np.nan)
