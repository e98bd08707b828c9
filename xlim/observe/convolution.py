"""Convolution with a beam, channel by channel."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import xarray as xr

from xlim._types import Array, Numbers
from xlim.compute.sweeps import map_slabs
from xlim.cube import beam as beams
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import describe, inherited, is_dimensionless
from xlim.cube.beam import BeamLike
from xlim.cube.dataset import Cubes
from xlim.cube.mapping import map_channels
from xlim.cube.processing import with_step
from xlim.cube.units import is_per_beam
from xlim.fourier import planes
from xlim.fourier.checks import no_data
from xlim.models.beams import beam_gain, convolution_facts, pixel_steps, pixel_variances

_REACH_IN_SIGMAS = 6
# Narrower than this, in pixels, a band-limited Gaussian has ringing tails that reach further.
_RINGING_SIGMA, _RINGING_REACH = 1.6, 16
_OUTLYING_AREA = 1.2
_ROUNDING = 1e-6  # FITS beam tables are single precision


def convolve_beam(
    cube: Cubes, fwhm: BeamLike | Callable[[Numbers], Numbers], *, periodic: bool = False
) -> Cubes:
    """Convolve each channel with a beam.

    The result is NaN where the cube was, and is normalised by the share of the beam that falls on
    observed pixels, so a constant map stays constant. The cube's new beam is recorded, and values
    in Jy/beam are rescaled to it.

    Parameters
    ----------
    cube : DataArray or Dataset
    fwhm : quantity, Beam or callable
        The Gaussian to convolve with: an angle (a length for a box), one for each channel, or a
        `Beam`. A function gives the beam's amplitude at angular wavenumbers in 1/rad (1/Mpc for a
        box).
    periodic : bool
        Let the beam wrap round the map's edges.

    Returns
    -------
    DataArray or Dataset

    Examples
    --------
    >>> blurred = cube.lim.convolve_beam("4.5 arcmin")
    >>> blurred = cube.lim.convolve_beam(lambda ell: 1 / (1 + (ell / 2000) ** 2))
    """

    def convolve(each: xr.DataArray) -> xr.DataArray:
        aligned = AlignedCubes([each])
        if callable(fwhm):
            return _with_function(aligned, fwhm, periodic)
        return _with_gaussian(
            aligned, beams.beam_matrices(fwhm, each, aligned.axes, "fwhm"), periodic
        )

    return map_channels(convolve, cube)


def match_beam(cube: Cubes, fwhm: BeamLike | None = None, *, periodic: bool = False) -> Cubes:
    """Bring every channel to one resolution.

    Parameters
    ----------
    cube : DataArray or Dataset
        It must record its beam. In a Dataset, galaxy contrasts that do not are left alone.
    fwhm : quantity or Beam, optional
        The beam to end with. By default, each cube's widest, enlarged to hold all its others.
        An outlying beam in a channel with no data does not count.
    periodic : bool
        Let the beam wrap round the map's edges.

    Returns
    -------
    DataArray or Dataset

    Examples
    --------
    >>> chromatic = cube.lim.assign(beam=xlim.Beam("4.5 arcmin", reference_frequency="30 GHz"))
    >>> chromatic.lim.match_beam().lim.beam.major.to("arcmin").round(2)
    <Quantity 4.58 arcmin>
    """

    def match(each: xr.DataArray) -> xr.DataArray:
        if isinstance(cube, xr.Dataset) and is_dimensionless(each) and not beams.beam(each):
            return each
        aligned = AlignedCubes([each])
        present = _without_flagged(aligned, beams.required_beam(each, aligned.axes, "match_beam"))
        wanted = _enclosing(present)
        if fwhm is not None:
            wanted = beams.beam_matrices(fwhm, each, aligned.axes, "fwhm")
        if np.linalg.eigvalsh(wanted - present).min() < -_ROUNDING * wanted.max():
            scale, unit = (1, "Mpc") if aligned.axes.is_box else (60, "arcmin")
            raise ValueError(
                f"The beam to match is narrower than the present one, which reaches "
                f"{beams.ellipses(present)[0].max() * scale:.5g} {unit}. Ask for a wider one."
            )
        attrs = beams.with_beam(each.attrs, present, each, aligned.axes)
        return _with_gaussian(
            AlignedCubes([each.drop_attrs(deep=False).assign_attrs(attrs)]),
            wanted - present,
            periodic,
            step="match_beam",
        )

    return map_channels(match, cube)


def _without_flagged(aligned: AlignedCubes, matrices: Numbers) -> Numbers:
    """Give the median beam to channels with no data, whose own an imager may have made huge.

    Only channels whose beam stands out are read.
    """
    areas = beams.solid_angle(matrices)
    typical = scipy.ndimage.median_filter(areas, max(5, len(areas) // 4), mode="mirror")
    suspects = np.flatnonzero(areas > _OUTLYING_AREA * typical)
    if not suspects.size:
        return matrices
    planes = np.moveaxis(aligned.arrays[0][..., suspects, :, :], -3, 0)
    is_empty = np.asarray(np.isnan(planes).all(axis=tuple(range(1, planes.ndim))))
    mended = matrices.copy()
    mended[suspects[is_empty]] = matrices[np.argsort(areas)[(len(areas) - 1) // 2]]
    return mended


def _enclosing(matrices: Numbers) -> Numbers:
    """Grow the largest beam, along the directions in which others stick out of it."""
    result = matrices[np.argmax(beams.solid_angle(matrices))]
    for matrix in matrices:
        root = np.linalg.cholesky(result)
        ratios, directions = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, matrix).T))
        result = (root @ directions * np.maximum(ratios, 1)) @ (root @ directions).T
    return result[None]


def widened(aligned: AlignedCubes, matrices: Numbers) -> tuple[dict[str, Any], Numbers]:
    """Return a cube's attributes after a Gaussian, and the factors that keep it in Jy/beam."""
    cube, attrs, gain = aligned.first, inherited(aligned.first), np.ones(1)
    present = beams.recorded_beam(cube, aligned.axes)
    if is_per_beam(cube):
        present = beams.required_beam(cube, aligned.axes, "smoothing a map in Jy/beam")
        gain = beams.solid_angle(present + matrices) / beams.solid_angle(present)
    if attrs.get("beam_shape") != "custom":
        total = matrices if present is None else present + matrices
        attrs = beams.with_beam(attrs, total, cube, aligned.axes)
    return attrs, gain


def spread_sources(cube: xr.DataArray, fwhm: BeamLike) -> xr.DataArray:
    """Convolve a map of point sources. Near an edge they keep their peak, and lose their wings."""
    aligned = AlignedCubes([cube])
    matrices = beams.beam_matrices(fwhm, cube, aligned.axes, "fwhm")
    return _with_gaussian(aligned, matrices, periodic=False, normalised=False)


def _with_gaussian(
    aligned: AlignedCubes,
    matrices: Numbers,
    periodic: bool,
    normalised: bool = True,
    step: str = "convolve_beam",
) -> xr.DataArray:
    attrs, gain = widened(aligned, matrices)
    variances = pixel_variances(aligned, matrices)
    attrs = with_step(attrs, step, **convolution_facts(aligned, variances))
    sigmas = np.sqrt(np.diagonal(variances, axis1=1, axis2=2).max(axis=0).clip(0))
    least = _RINGING_REACH if np.linalg.eigvalsh(variances).min() < _RINGING_SIGMA**2 else 0
    reach_y, reach_x = (max(least, math.ceil(_REACH_IN_SIGMAS * sigma)) for sigma in sigmas)
    transfer = functools.partial(_gaussian, variances)
    kernel = planes.PlaneKernel(
        transfer, (reach_y, reach_x), len(matrices) > 1, periodic, normalised
    )
    return aligned.cube(_convolved(aligned, kernel, gain), attrs)


def _with_function(
    aligned: AlignedCubes, function: Callable[..., Any], periodic: bool
) -> xr.DataArray:
    if is_per_beam(aligned.first):
        raise ValueError(
            f"{describe(aligned.first)} is in Jy/beam, which needs a Gaussian beam. "
            "Convert it first with cube.lim.to_units('Jy/sr')."
        )
    steps = pixel_steps(aligned) if aligned.axes.is_box else np.radians(pixel_steps(aligned))
    gain = _amplitudes(function, np.zeros(1))
    if gain[0] <= 0:
        raise ValueError(
            "A beam is above zero at wavenumber 0. For a high-pass, use apply_transfer."
        )
    transfer = functools.partial(_radial, function, 2 * np.pi * np.linalg.inv(steps).T)
    reach = aligned.first.sizes[aligned.axes.y.dim], aligned.first.sizes[aligned.axes.x.dim]
    attrs = beams.without_beam(inherited(aligned.first)) | {"beam_shape": "custom"}
    kernel = planes.PlaneKernel(transfer, reach, False, periodic)
    return aligned.cube(_convolved(aligned, kernel, gain), attrs)


def _convolved(aligned: AlignedCubes, kernel: planes.PlaneKernel, gain: Numbers) -> Array:
    (values,), (name,) = aligned.arrays, aligned.names
    if isinstance(values, np.ndarray) and all(np.isnan(plane).all() for plane in _planes(values)):
        raise no_data(name)
    gain = np.broadcast_to(gain, values.shape[-3])
    return map_slabs(functools.partial(_convolve_slab, kernel, gain, name), values)


def _planes(values: Numbers) -> Any:
    return (values[index] for index in np.ndindex(values.shape[:-2]))


def _convolve_slab(
    kernel: planes.PlaneKernel,
    gain: Numbers,
    name: str,
    fields: Numbers,
    channels: Numbers,
    slab: Numbers,
) -> Numbers:
    out = planes.convolve(slab, channels, kernel=kernel, name=name)
    if (gain != 1).any():
        out *= gain[channels, None, None].astype(out.dtype)
    return out


def _gaussian(variances: Numbers, channel: int, f_y: Numbers, f_x: Numbers) -> Numbers:
    return beam_gain(variances[channel], f_y, f_x)


def _radial(
    function: Callable[..., Any], to_sky: Numbers, channel: int, f_y: Numbers, f_x: Numbers
) -> Numbers:
    return _amplitudes(function, np.hypot(*(row[0] * f_y + row[1] * f_x for row in to_sky)))


def _amplitudes(function: Callable[..., Any], wavenumbers: Numbers) -> Numbers:
    values = np.broadcast_to(np.asarray(function(wavenumbers), float), wavenumbers.shape)
    if not np.isfinite(values).all():
        raise ValueError("The beam's function must be finite at every wavenumber, 0 included.")
    return values
