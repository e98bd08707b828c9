"""Radio foregrounds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

from xlim._limits import require_memory
from xlim._random import entropy_of, stream
from xlim._types import Numbers, Seed
from xlim.cube.aligned import AlignedCubes, grid_of
from xlim.cube.attributes import inherited, units_of
from xlim.cube.beam import beam, without_beam
from xlim.cube.processing import unprocessed
from xlim.cube.sky import sky_grid
from xlim.cube.spectral import frequencies_of
from xlim.cube.units import to_units
from xlim.observe.convolution import convolve_beam

_STREAM = 104
_PIVOT_FREQUENCY, _PIVOT_MULTIPOLE = 130e6, 1000
_ROUNDING = 1e-15


class _Component(NamedTuple):
    amplitude: float  # mK^2
    beta: float
    alpha: float
    xi: float


# Table 1 of Santos, Cooray and Knox (2005).
_COMPONENTS = {
    "Galactic synchrotron": _Component(700, 2.4, 2.80, 4.0),
    "point sources": _Component(57, 1.1, 2.07, 1.0),
    "Galactic free-free": _Component(0.088, 3.0, 2.15, 35),
    "extragalactic free-free": _Component(0.014, 1.0, 2.10, 35),
}


def foregrounds(cube: xr.DataArray, *, seed: Seed = None) -> xr.DataArray:
    r"""Draw Gaussian synchrotron, free-free and point-source emission on a sky cube's grid.

    The fluctuations have no mean, wrap round the field, and are made in memory. They are seen
    through the cube's recorded beam. The model is one of 21 cm bands.

    Parameters
    ----------
    cube : DataArray
        Gives the grid, the beam and the unit, which is mK if it has none. Extra dimensions are left
        out, so all splits get one sky.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataArray

    Notes
    -----
    Each of four components has, with a pivot of 130 MHz,

    .. math:: C_\ell(\nu_1, \nu_2) = A \left(\frac{1000}{\ell}\right)^\beta
        \left(\frac{\nu_f^2}{\nu_1 \nu_2}\right)^\alpha
        \exp\left(-\frac{\ln^2(\nu_1 / \nu_2)}{2 \xi^2}\right)

    References
    ----------
    M. G. Santos, A. Cooray and L. Knox (2005), ApJ 625, 575.

    Examples
    --------
    >>> xlim.mock.foregrounds(cube, seed=1).shape
    (64, 24, 24)
    """
    aligned, entropy = grid_of(cube), entropy_of(seed)
    grid, axes = aligned.first, aligned.axes
    if axes.is_box:
        raise ValueError("Foregrounds need a sky cube, with angles and frequencies.")
    require_memory(16 * grid.size, "These foregrounds", "Draw a part of the field.")
    sky, hertz = sky_grid(grid, axes), frequencies_of(grid, axes.los)
    sides = np.radians(sky.pixel_size())
    along = (
        2 * np.pi * f(n, side)
        for f, n, side in zip((np.fft.fftfreq, np.fft.rfftfreq), sky.shape, sides, strict=True)
    )
    ell = np.hypot(*np.meshgrid(*along, indexing="ij"))
    ell[0, 0], values = np.inf, np.zeros((hertz.size, *sky.shape))
    for number, component in enumerate(_COMPONENTS.values()):
        spectra = _spectra(component, hertz)
        white = np.array(
            [
                stream(entropy, _STREAM, number, n).standard_normal(sky.shape)
                for n in range(spectra.shape[1])
            ]
        )
        power = component.amplitude * (_PIVOT_MULTIPOLE / ell) ** component.beta / sides.prod()
        values += np.tensordot(
            spectra, scipy.fft.irfft2(scipy.fft.rfft2(white) * np.sqrt(power), sky.shape), 1
        )
    attrs = without_beam(unprocessed(inherited(grid))) | {"units": "mK"}
    result = AlignedCubes([grid.copy(data=np.zeros(grid.shape))]).cube(values, attrs)
    if (own := beam(grid)) is not None:
        result = convolve_beam(result, own, periodic=True)
    result = result if units_of(grid) == "1" else to_units(result, units_of(grid))
    return result.astype(aligned.arrays[0].dtype).rename("foregrounds")


def _spectra(component: _Component, hertz: Numbers) -> Numbers:
    """Return the columns whose outer products add up to the channels' covariance."""
    logs = np.log(hertz / _PIVOT_FREQUENCY)
    values, vectors = np.linalg.eigh(
        np.exp(-(np.subtract.outer(logs, logs) ** 2) / (2 * component.xi**2))
    )
    used = np.flatnonzero(values > _ROUNDING * values[-1] * len(logs))[::-1]
    signs = np.sign(vectors[logs.argmin(), used])
    return (
        np.exp(-component.alpha * logs)[:, None] * vectors[:, used] * signs * np.sqrt(values[used])
    )
