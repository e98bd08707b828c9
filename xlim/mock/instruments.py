"""Noise levels, pipeline losses and split maps."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import scipy
import xarray as xr

from xlim._deferred import u
from xlim._types import Numbers, PerVoxel, QuantityLike, Seed
from xlim.cube.quantities import to_positive
from xlim.models.noise import standard_deviation
from xlim.observe.noise import add_noise

# In Mpc, across and along the line of sight, at each survey's redshift.
_HIGH_PASS_SCALES = {"pathfinder": (100.0, 200.0), "era": (138.0, 144.0)}
_MAIN_BEAM_EFFICIENCY = 0.7


def radiometer_noise(
    *,
    system_temperature: QuantityLike,
    channel_width: QuantityLike,
    time: QuantityLike,
    pixel_area: QuantityLike,
    survey_area: QuantityLike,
) -> Any:
    """Return the noise in a voxel from the radiometer equation.

    Parameters
    ----------
    system_temperature, channel_width : quantity
    time : quantity
        Summed over all spectrometers of all dishes.
    pixel_area, survey_area : quantity
        Solid angles.

    Returns
    -------
    Quantity
        In uK.

    Examples
    --------
    >>> xlim.mock.radiometer_noise(
    ...     system_temperature="44 K",
    ...     channel_width="15.625 MHz",
    ...     time=f"{19 * 12500} hour",
    ...     pixel_area="16 arcmin2",
    ...     survey_area="4 deg2",
    ... ).round(2)
    <Quantity 11.42 uK>
    """
    samples = to_positive(channel_width, "Hz", "channel_width") * _seconds_per_pixel(
        time, pixel_area, survey_area
    )
    return to_positive(system_temperature, "uK", "system_temperature") / math.sqrt(samples) * u.uK


def spectrometer_noise(
    *,
    channel_width: QuantityLike,
    time: QuantityLike,
    pixel_area: QuantityLike,
    survey_area: QuantityLike,
    emissivity: float = 0.05,
) -> Any:
    """Return the noise in a voxel of a background-limited millimetre-wave spectrometer.

    Its sensitivity is 1e6 Jy/sr s^(1/2) in a 2.5 GHz channel at an emissivity of 0.05.

    Parameters
    ----------
    channel_width, time, pixel_area, survey_area : quantity
        As for `radiometer_noise`.
    emissivity : float
        Of the whole system.

    Returns
    -------
    Quantity
        In Jy/sr.

    Examples
    --------
    >>> xlim.mock.spectrometer_noise(
    ...     channel_width="312.5 MHz",
    ...     time="1.8e8 hour",
    ...     pixel_area="1.046e-8 sr",
    ...     survey_area="1024 deg2",
    ... ).round(-2)
    <Quantity 19200. Jy / sr>
    """
    sensitivity = 1e6 * (to_positive(channel_width, "GHz", "channel_width") / 2.5) ** -0.5
    sensitivity *= to_positive(emissivity, "1", "emissivity", bare=True) / 0.05
    return sensitivity / math.sqrt(_seconds_per_pixel(time, pixel_area, survey_area)) * u.Jy / u.sr


def comap_transfer(
    survey: Literal["pathfinder", "era"] = "pathfinder",
) -> Callable[[Numbers, Numbers], Numbers]:
    """Return COMAP's high-pass filter and beam efficiency, for ``apply_transfer``.

    Parameters
    ----------
    survey : {"pathfinder", "era"}
        For wavenumbers at z = 3 or at z = 7.

    Returns
    -------
    callable
        The share of the power that is kept at (k_perp, k_par), in 1/Mpc.

    Examples
    --------
    >>> float(xlim.mock.comap_transfer()(1.0, 1.0).round(2))
    0.49
    """
    if survey not in _HIGH_PASS_SCALES:
        raise ValueError(f"survey is 'pathfinder' or 'era', not {survey!r}.")
    return functools.partial(_high_pass, *_HIGH_PASS_SCALES[survey])


def split_maps(
    cube: xr.DataArray, sigma: PerVoxel, splits: Mapping[str, int], *, seed: Seed = None
) -> xr.DataArray:
    """Observe a noiseless cube in equal, disjoint splits.

    Parameters
    ----------
    cube : DataArray
    sigma : quantity or DataArray
        The noise in a voxel of the splits' average.
    splits : mapping of str to int
        New dimensions, such as ``{"feed": 19, "half": 2}``.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataArray

    Examples
    --------
    >>> xlim.mock.split_maps(cube, "10 uK", {"feed": 3, "half": 2}, seed=1).shape
    (3, 2, 64, 24, 24)
    """
    each = standard_deviation(sigma, cube, "sigma") * math.sqrt(math.prod(splits.values()))
    return add_noise(cube.expand_dims(dict(splits)), each.drop_attrs(deep=False), seed=seed)


def _seconds_per_pixel(
    time: QuantityLike, pixel_area: QuantityLike, survey_area: QuantityLike
) -> float:
    share = to_positive(pixel_area, "sr", "pixel_area") / to_positive(
        survey_area, "sr", "survey_area"
    )
    return to_positive(time, "s", "time") * share


def _high_pass(across: float, along: float, k_perp: Numbers, k_par: Numbers) -> Numbers:
    return (
        _MAIN_BEAM_EFFICIENCY**2
        * scipy.special.expit(across * k_perp - 5)
        * scipy.special.expit(along * k_par - 5)
    )
