"""From halos to a cube of line emission."""

from __future__ import annotations

import zlib

import numpy as np
import scipy
import xarray as xr

from xlim._deferred import constants, u
from xlim._random import stream
from xlim._types import Numbers, UnitLike
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import cosmology_of, rest_frequency_of
from xlim.cube.beam import FWHM_SQUARED, without_beam
from xlim.cube.cosmology import load_cosmology
from xlim.cube.lines import LINES, SPEED_OF_LIGHT
from xlim.cube.processing import unprocessed
from xlim.cube.quantities import unit_text
from xlim.cube.spectral import redshifts_of
from xlim.mock.lightcone import Contents, Lightcone, contents_of, voxel_volumes
from xlim.observe.deposit import nearest
from xlim.theory.emission import LineModel, brightness_factor, moments, scatter_factor

_SCATTER_STREAM, _FAINT_STREAM, _TILT_STREAM = 104, 105, 106
# The two tiers of Chung et al. (2021): lighter halos' lines are far narrower than a channel.
_BROAD_ABOVE, _WIDTH_BINS = 1e11, 16
_MEDIAN_SINE = 0.866


def paint(
    lightcone: Lightcone, model: LineModel, *, units: UnitLike = "uK", broaden: bool = False
) -> xr.DataArray:
    """Return a line's brightness in each voxel of a lightcone, mean included.

    The cube has the lightcone's redshifts. For another line than that of the lightcone's own
    cube, its frequencies therefore differ.

    Parameters
    ----------
    lightcone : Lightcone
    model : LineModel
    units : str or astropy unit
        A multiple of K or of Jy/sr.
    broaden : bool
        Give each halo above 1e11 Msun a Gaussian line, with a FWHM of its virial velocity times
        ``sin(i) / 0.866`` for a random inclination.

    Returns
    -------
    DataArray

    Examples
    --------
    >>> lightcone = xlim.mock.halo_lightcone(cube, resolved_mass=1e11, seed=1)
    >>> xlim.mock.paint(lightcone, xlim.mock.co_model(), broaden=True).attrs["line"]
    'CO(1-0)'
    """
    halos = contents_of(lightcone)
    aligned, light = halos.aligned, luminosities(halos, model)
    redshifts, cosmology = (
        redshifts_of(aligned.first, aligned.axes.los),
        cosmology_of(aligned.first),
    )
    factor = brightness_factor(model.line, redshifts, cosmology, units) / voxel_volumes(aligned)
    cells = np.ravel_multi_index(tuple(nearest(halos.voxels)), aligned.grid.shape)
    broad = (halos.mass > _BROAD_ABOVE) & broaden
    values = _summed(cells[~broad], light[~broad], aligned)
    if broad.any():
        values += _broadened(cells[broad], light[broad], _widths(halos, broad, redshifts), aligned)
    _add_faint(values, halos, model)
    values *= factor[:, None, None]
    attrs = without_beam(unprocessed(aligned.comoving_attrs())) | {
        "units": unit_text(units),
        "line": model.line,
        "rest_frequency": LINES[model.line],
    }
    return _relabelled(aligned.cube(values, attrs), aligned)


def luminosities(halos: Contents, model: LineModel) -> Numbers:
    """Return each resolved halo's luminosity in Lsun, the same on every call."""
    if not isinstance(model, LineModel):
        raise TypeError(
            f"Expected a LineModel, such as xlim.mock.co_model(), not {type(model).__name__}."
        )
    deviates = _generator(halos, _SCATTER_STREAM, model).standard_normal(halos.sfr.size, np.float32)
    light = model.luminosity(halos.sfr.astype(float)) * scatter_factor(model.scatter, deviates)
    if not np.isfinite(light).all():
        raise ValueError(f"The model of {model.line} gives luminosities that are not finite.")
    return np.asarray(light)


def _generator(halos: Contents, purpose: int, model: LineModel) -> np.random.Generator:
    return stream(halos.entropy, purpose, zlib.crc32((model.family or model.line).encode()))


def _summed(cells: Numbers, light: Numbers, aligned: AlignedCubes) -> Numbers:
    return (
        np.bincount(cells, light, aligned.grid.size)
        .astype(float, copy=False)
        .reshape(aligned.grid.shape)
    )


def _widths(halos: Contents, chosen: Numbers, redshifts: Numbers) -> Numbers:
    """Return Gaussian sigmas in channels."""
    aligned, channels = halos.aligned, nearest(halos.voxels[0, chosen])
    cosmology = load_cosmology(cosmology_of(aligned.first))
    x = cosmology.Om(redshifts) - 1
    overdensity = 18 * np.pi**2 + 82 * x - 39 * x**2  # Bryan & Norman (1998)
    cubed = (constants.G * u.Msun * cosmology.H(redshifts) * np.sqrt(overdensity / 2)).to_value(
        "m3/s3"
    )
    virial = np.cbrt(cubed[channels] * halos.mass[chosen])
    sines = np.sqrt(1 - stream(halos.entropy, _TILT_STREAM).random(virial.size) ** 2)
    if aligned.axes.is_box:
        per_channel = (
            aligned.grid.spacing[0]
            * cosmology.H(redshifts).to_value("m / (s Mpc)")
            / (1 + redshifts)
        )
    else:
        per_channel = SPEED_OF_LIGHT * np.abs(np.gradient(np.log1p(redshifts)))
    return virial * sines / _MEDIAN_SINE / np.sqrt(FWHM_SQUARED) / per_channel[channels]


def _broadened(cells: Numbers, light: Numbers, sigmas: Numbers, aligned: AlignedCubes) -> Numbers:
    groups = np.digitize(sigmas, np.linspace(sigmas.min(), sigmas.max(), _WIDTH_BINS + 1)[1:-1])
    total = np.zeros(aligned.grid.shape)
    for group in np.unique(groups):
        here = groups == group
        total += scipy.ndimage.gaussian_filter1d(
            _summed(cells[here], light[here], aligned), np.median(sigmas[here]), axis=0
        )
    return total


def _add_faint(values: Numbers, halos: Contents, model: LineModel) -> None:
    """Add a gamma variate with the mean and the variance of each voxel's faint halos."""
    generator = _generator(halos, _FAINT_STREAM, model)
    for group in halos.faint:
        mean, square = (
            (group.shares * each).sum(axis=1)
            for each in moments(model, group.rates, halos.sfr_scatter)
        )
        for channel in np.flatnonzero(mean > 0):
            scale = max(square[channel] / mean[channel] - mean[channel], 1e-6 * mean[channel])
            values[channel] += generator.gamma(
                group.counts[channel] * (mean[channel] / scale), scale
            )


def _relabelled(cube: xr.DataArray, aligned: AlignedCubes) -> xr.DataArray:
    axis, before, after = (
        aligned.axes.los,
        rest_frequency_of(aligned.first),
        cube.attrs["rest_frequency"],
    )
    if before in (None, after) or axis.kind not in ("frequency", "wavelength"):
        return cube
    ratio = (after / before) ** (1 if axis.kind == "frequency" else -1)
    return cube.assign_coords({axis.name: cube[axis.name].variable.to_base_variable() * ratio})
