"""The share of each transverse mode's power that the cubes' recorded beams leave."""

from __future__ import annotations

from typing import Any

import numpy as np

from xlim._types import Numbers
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import describe
from xlim.cube.beam import FWHM_SQUARED, recorded_beam
from xlim.cube.geometry import box_step
from xlim.cube.sky import sky_grid
from xlim.fourier.grid import Grid

_CHANNEL_GROUPS, _RECORDED_VARIANCES = 16, 8


def beam_variances(aligned: AlignedCubes) -> Numbers:
    """Return the sum of the two crossed beams' variances in pixels: (1 or channel, 2, 2)."""
    total = np.zeros((1, 2, 2))
    for cube in aligned.first, aligned.cubes[-1]:
        if cube.attrs.get("beam_shape") == "custom":
            raise ValueError(
                f"{describe(cube)} has a beam that is not Gaussian, and so is not recorded. Give "
                "its square with transfer=, and remove attrs['beam_shape']."
            )
        if (matrices := recorded_beam(cube, aligned.axes)) is not None:
            total = total + pixel_variances(aligned, matrices)
    # A beam is wider, in Mpc, where it is further away.
    scales = aligned.sky.voxel_sides()[:, 1]
    if len(total) > 1:
        total = np.pad(total, [(0, max(0, len(scales) - len(total))), (0, 0), (0, 0)], "wrap")
    return total * scales[:, None, None] ** 2 if total.any() else total


def damping(variances: Numbers, grid: Grid, shares: Numbers) -> Numbers:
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
        (yy, xy), (_, xx) = -2 * np.pi**2 * variances[group].mean(axis=0)
        even, odd = yy * f_y**2 + xx * f_x**2, 2 * xy * f_y * f_x
        share = shares[..., group].sum(axis=-1) / shares.sum(axis=-1).clip(1e-300)
        out += share[..., None, None] * (np.exp(even + odd) + np.exp(even - odd)) / 2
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
        "pixel_area": _pixel_area(aligned),
        "variances": [float(f"{group.mean():.5g}") for group in groups],
    }


def _pixel_area(aligned: AlignedCubes) -> float:
    return float(f"{abs(np.linalg.det(pixel_steps(aligned))):.7g}")
