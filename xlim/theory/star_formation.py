"""The mean star-formation rate of a halo."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy
from numpy.typing import ArrayLike

from xlim._types import Numbers
from xlim.cube.quantities import to_values

StarFormation: TypeAlias = Callable[[Numbers, Numbers], Numbers]

_HIGHEST_REDSHIFT = 8
# Chebyshev series in log(1 + z), for: the level; two breaks in log mass; the four slopes.
_SERIES = np.array([
    [1.489, 0.700, -0.498, -0.117, 0.103, -0.003],
    [11.037, -0.011, -0.209, -0.148, 0.039, 0.028],
    [11.573, -0.111, -0.296, -0.105, 0.091, 0.000],
    [1.690, 0.439, 0.013, -0.077, -0.009, 0.004],
    [2.766, -0.634, -0.338, -0.334, -0.058, 0.049],
    [-0.177, 0.498, 0.059, 0.131, -0.160, 0.123],
    [-0.085, 0.011, 0.107, -0.006, -0.060, -0.044],
])  # fmt: skip


def star_formation_rate(mass: ArrayLike, redshift: ArrayLike) -> Numbers:
    """Return the mean star-formation rate, from a fit to the table of Behroozi et al. (2013).

    The fit is a power law with three smooth breaks. Over the table (z = 0 to 8, masses from 1e9
    Msun) its rms error is 0.03 dex; 99% of entries are within 0.1 dex, and all within 0.4. Halos
    too heavy for the table at z > 4 level off near 140 Msun/yr, as those at z = 4 to 5 do.

    Parameters
    ----------
    mass : array or quantity
        Bare numbers are in Msun, with no h.
    redshift : array
        From 0 to 8.

    Returns
    -------
    array
        In Msun/yr.

    Examples
    --------
    >>> int(xlim.mock.star_formation_rate(1e12, 2.0))
    45
    """
    m, z = np.log10(to_values(mass, "Msun", "mass", bare=True)), np.asarray(redshift, float)
    if not ((z >= 0) & (z <= _HIGHEST_REDSHIFT)).all():
        raise ValueError(
            f"xlim's star-formation fit holds from z = 0 to {_HIGHEST_REDSHIFT}, not up to "
            f"{z.max():.3g}. Give your own function as star_formation."
        )
    x = 2 * np.log1p(z) / np.log1p(_HIGHEST_REDSHIFT) - 1
    level, low, high, *slopes = np.polynomial.chebyshev.chebval(x, _SERIES.T)
    bends = _ramp(low - m, 0.1), _ramp(m - high, 0.2), _ramp(m - high - 1.2, 0.2)
    turns = sum(change * bend for change, bend in zip(np.diff(slopes, axis=0), bends, strict=True))
    return np.asarray(10 ** (level + slopes[1] * (m - high) + turns))


def star_formation_table(mass: ArrayLike, redshift: ArrayLike, rate: ArrayLike) -> StarFormation:
    """Turn a table into a function of (mass, redshift), to use as ``star_formation``.

    It interpolates the logarithms. Past the table's masses the nearest value holds, and past its
    redshifts there is an error.

    Parameters
    ----------
    mass, redshift : 1-D arrays
        Rising; masses in Msun.
    rate : array
        In Msun/yr, shaped (redshift, mass). Entries that are NaN or not above 0 are filled in from
        the other masses.

    Returns
    -------
    callable

    Examples
    --------
    >>> rate = xlim.mock.star_formation_table([1e10, 1e12], [2, 4], [[1, 100], [1, 100]])
    >>> float(rate(1e11, 3.0).round(6))
    10.0
    """
    m, z, rate = (
        np.log10(to_values(mass, "Msun", "mass", bare=True)),
        np.asarray(redshift, float),
        to_values(rate, "Msun/yr", "rate", bare=True),
    )
    if (
        rate.shape != (z.size, m.size)
        or (np.diff(m) <= 0).any()
        or (np.diff(z) <= 0).any()
        or not (rate > 0).any(axis=1).all()
    ):
        raise ValueError(
            "rate must be shaped (redshift, mass), both rising, with a value in each row."
        )
    rows = [np.interp(m, m[row > 0], np.log10(row[row > 0])) for row in rate]
    return functools.partial(_looked_up, scipy.interpolate.RegularGridInterpolator((z, m), rows))


def _looked_up(
    table: scipy.interpolate.RegularGridInterpolator, mass: ArrayLike, redshift: ArrayLike
) -> Numbers:
    z, m = table.grid
    redshift = np.asarray(redshift, float)
    if np.min(redshift) < z[0] or np.max(redshift) > z[-1]:
        raise ValueError(f"The star-formation table holds only from z = {z[0]:g} to {z[-1]:g}.")
    logs = np.log10(to_values(mass, "Msun", "mass", bare=True))
    return np.asarray(10 ** table((redshift, logs.clip(m[0], m[-1]))))


def _ramp(x: Numbers, width: float) -> Numbers:
    return width * np.logaddexp(0, x / width)
