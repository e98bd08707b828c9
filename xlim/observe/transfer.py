"""Filters that are functions of the comoving wavevector. They treat the cube as periodic."""

from __future__ import annotations

import functools

import numpy as np
import xarray as xr

from xlim._types import Numbers, QuantityLike
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import h_of
from xlim.cube.beam import FWHM_SQUARED
from xlim.cube.bins import parse_k_range
from xlim.cube.dataset import Cubes
from xlim.cube.mapping import map_cubes
from xlim.cube.processing import with_step
from xlim.cube.quantities import to_positive
from xlim.cube.records import LARGEST
from xlim.cube.sky import sky_grid
from xlim.fourier import modes
from xlim.fourier.grid import ModeFunction, within
from xlim.models.beams import gaussian
from xlim.models.transfer import gain_of, kept_power
from xlim.observe.convolution import widened


def apply_transfer(cube: Cubes, transfer: ModeFunction | xr.Dataset) -> Cubes:
    """Multiply the cube's modes by the square root of a power-spectrum transfer function.

    Masked voxels count as the mean, and stay NaN.

    Parameters
    ----------
    cube : DataArray or Dataset
    transfer : callable or Dataset
        ``transfer(k_perp, k_par)``, of arrays in 1/Mpc that are 0 or more and broadcast together.
        Or a result of `measure_transfer`, whose ``auto`` is used.

    Returns
    -------
    DataArray or Dataset

    Examples
    --------
    >>> cleaned = cube.lim.apply_transfer(lambda k_perp, k_par: k_par > 0.03)
    """
    gain = functools.partial(gain_of, kept_power(transfer))
    return map_cubes(lambda each: _filtered(each, gain, "apply_transfer"), cube)


def smooth(cube: Cubes, fwhm: QuantityLike) -> Cubes:
    """Smooth with a Gaussian of the same comoving width in all three directions.

    The cube is treated as periodic. Masked voxels count as the mean, and stay NaN. A recorded beam
    is widened, as by `convolve_beam`.

    Parameters
    ----------
    cube : DataArray or Dataset
    fwhm : quantity
        A comoving length, such as ``"10 Mpc"``.

    Returns
    -------
    DataArray or Dataset

    Examples
    --------
    >>> bool(cube.lim.smooth("20 Mpc").std() < cube.std())
    True
    """

    def smoothed(each: xr.DataArray) -> xr.DataArray:
        width = to_positive(fwhm, "Mpc", "fwhm", h=h_of(each))
        gain, has_beam = (
            functools.partial(_gaussian, width**2 / FWHM_SQUARED),
            "beam_major" in each.attrs,
        )
        result = _filtered(each, gain, "smooth", fwhm=width, widens_beam=has_beam)
        return _with_wider_beam(result, width) if has_beam else result

    return map_cubes(smoothed, cube)


def select_modes(
    cube: Cubes, k_min: QuantityLike | None = None, k_max: QuantityLike | None = None
) -> Cubes:
    """Keep only the modes with ``k_min <= k < k_max``.

    Masked voxels count as the mean, and stay NaN.

    Parameters
    ----------
    cube : DataArray or Dataset
    k_min, k_max : quantity, optional
        Bare numbers are in 1/Mpc.

    Returns
    -------
    DataArray or Dataset

    Examples
    --------
    >>> linear = cube.lim.select_modes(0.03, 0.2)
    """

    def selected(each: xr.DataArray) -> xr.DataArray:
        lower, upper = k_range = parse_k_range((k_min, k_max), h_of(each))
        gain = functools.partial(within, k_range)
        return _filtered(each, gain, "select_modes", k_min=lower, k_max=min(upper, LARGEST))

    return map_cubes(selected, cube)


def _filtered(cube: xr.DataArray, gain: ModeFunction, step: str, **facts: float) -> xr.DataArray:
    """Multiply a cube's modes by ``gain(k_perp, k_par)``, and record that step."""
    aligned = AlignedCubes([cube])
    values = modes.filtered(aligned.modes(), aligned.grid, gain)
    # A function cannot be recorded, but its mean over one plane of modes tells it from another.
    facts = facts or {"mean_gain": float(f"{aligned.grid.tabulate(gain, range(1)).mean():.4g}")}
    return aligned.cube(values, with_step(aligned.comoving_attrs(), step, **facts))


def _with_wider_beam(cube: xr.DataArray, width: float) -> xr.DataArray:
    aligned = AlignedCubes([cube])
    if not aligned.axes.is_box:
        width *= sky_grid(cube, aligned.axes).pixel_size()[0] / aligned.geometry.voxel_size[1]
    attrs, gain = widened(aligned, width**2 * np.eye(2)[None])
    (values,) = aligned.arrays
    scaled = values if (gain == 1).all() else values * gain[:, None, None].astype(values.dtype)
    return aligned.cube(scaled, attrs)


def _gaussian(variance: float, k_perp: Numbers, k_par: Numbers) -> Numbers:
    return gaussian(variance, k_perp) * gaussian(variance, k_par)
