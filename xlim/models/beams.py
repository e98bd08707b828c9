"""Gaussian beams, and other smearing, as gains in Fourier space."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xlim._types import Numbers
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import describe
from xlim.cube.beam import FWHM_SQUARED, recorded_beam
from xlim.cube.geometry import box_step
from xlim.cube.sky import sky_grid
from xlim.fourier.grid import Grid

_CHANNEL_GROUPS, _RECORDED_VARIANCES = 16, 8


def gaussian(variance: Numbers | float, k: Numbers) -> Numbers:
    """Return the fraction of a mode's amplitude that a Gaussian keeps. Variances add."""
    return np.exp(-variance / 2 * k**2)


def beam_gain(variances: Numbers, f_y: Numbers, f_x: Numbers) -> Numbers:
    """Do as `gaussian`, for a covariance (2, 2) in pixels and frequencies in cycles per pixel."""
    (yy, xy), (_, xx) = variances
    return np.exp(-2 * np.pi**2 * (yy * f_y**2 + 2 * xy * f_y * f_x + xx * f_x**2))


def beam_variances(cube: xr.DataArray, aligned: AlignedCubes) -> Numbers:
    """Return the covariance of a cube's beam in cells of the box: (1 or plane, 2, 2)."""
    if cube.attrs.get("beam_shape") == "custom":
        raise ValueError(
            f"{describe(cube)} has a beam that is not Gaussian, and so is not recorded. Give "
            "its square with transfer=, and remove attrs['beam_shape']."
        )
    if (matrices := recorded_beam(cube, aligned.axes)) is None:
        return np.zeros((1, 2, 2))
    variances, scales = pixel_variances(aligned, matrices), aligned.sky.voxel_sides()[:, 1]
    if len(variances) > 1:
        variances = np.resize(variances, (aligned.grid.shape[0], 2, 2))
    return variances * scales[:, None, None] ** 2  # a beam is wider, in Mpc, where it is further


def smearing(widths: Numbers, k_perp: Numbers, k_par: Numbers) -> Numbers:
    """Return the product of some tracers' gains, from their (beam, channel, redshift error).

    Those are a standard deviation, the full width of a top hat, and a standard deviation, in Mpc.
    """
    beam, channel, error = widths.T
    top_hats = np.sinc(k_par[..., None] * channel / (2 * np.pi)).prod(axis=-1)
    return gaussian(beam @ beam, k_perp) * (gaussian(error @ error, k_par) * top_hats)


def comoving_width(cube: xr.DataArray, aligned: AlignedCubes) -> float:
    """Return the FWHM in Mpc of a round beam as large as the cube's mean one, or 0 for none."""
    if (matrices := recorded_beam(cube, aligned.axes)) is None:
        return 0.0
    width = float(np.sqrt(np.linalg.det(matrices)).mean() ** 0.5)
    if aligned.axes.is_box:
        return width
    return width * aligned.grid.spacing[1] / sky_grid(aligned.first, aligned.axes).pixel_size()[0]


def beam_power(variances: Numbers, grid: Grid, shares: Numbers) -> Numbers:
    """Return the beams' power (..., k_y, k_x), for channels that count by ``shares`` (..., z).

    A beam that changes with frequency is averaged over the channels. A tilted one is averaged over
    the two signs of k_x, which no bin tells apart.
    """
    f_y, f_x = (np.fft.rfftfreq(n) for n in grid.shape[1:])
    f_y, out = f_y[:, None], np.zeros((*shares.shape[:-1], f_y.size, f_x.size))
    if len(variances) == 1:
        shares = np.ones((*shares.shape[:-1], 1))
    order = np.argsort(np.trace(variances, axis1=1, axis2=2))
    for group in np.array_split(order, min(len(order), _CHANNEL_GROUPS)):
        mean = variances[group].mean(axis=0)
        share = shares[..., group].sum(axis=-1) / shares.sum(axis=-1).clip(1e-300)
        out += share[..., None, None] * (beam_gain(mean, f_y, f_x) + beam_gain(mean, f_y, -f_x)) / 2
    return out


def pixel_variances(aligned: AlignedCubes, matrices: Numbers) -> Numbers:
    """Return beams as covariance matrices over (y, x), in pixels."""
    to_pixels = np.linalg.inv(pixel_steps(aligned))
    return to_pixels @ matrices @ to_pixels.T / FWHM_SQUARED


def pixel_steps(aligned: AlignedCubes) -> Numbers:
    """Return the (north, east) offset of a step in (y, x), in the unit of the beam's widths."""
    if aligned.axes.is_box:
        return np.diag([box_step(aligned.first, axis) for axis in (aligned.axes.y, aligned.axes.x)])
    return sky_grid(aligned.first, aligned.axes).jacobian()


def convolution_facts(aligned: AlignedCubes, variances: Numbers) -> dict[str, Any]:
    """Return what a cube records of a convolution on its own pixels."""
    sizes = np.sort(np.trace(variances, axis1=1, axis2=2) / 2)
    groups = np.array_split(sizes, min(len(sizes), _RECORDED_VARIANCES))
    return {
        "pixel_area": pixel_area(aligned),
        "variances": [float(f"{group.mean():.5g}") for group in groups],
    }


def pixel_area(aligned: AlignedCubes) -> float:
    """Return the area of the central pixel, in the unit of the beam's widths squared."""
    return float(f"{abs(np.linalg.det(pixel_steps(aligned))):.7g}")
