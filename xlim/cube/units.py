"""Conversions between brightness temperature and the forms of intensity."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import xarray as xr

from xlim._advice import Advice, Fix
from xlim._deferred import u
from xlim._types import Numbers, UnitLike
from xlim._warning import warn
from xlim.cube.aligned import as_float
from xlim.cube.attributes import describe, inherited, is_dimensionless, units_of
from xlim.cube.axes import find_axes
from xlim.cube.bare import unit_in, unwrapped
from xlim.cube.beam import recorded_beam, required_beam, solid_angle
from xlim.cube.dataset import Cubes, ancillary_names, helper_names
from xlim.cube.mapping import map_channels
from xlim.cube.quantities import cmb_units, known_unit, parse_unit, unit_text
from xlim.cube.records import stored_numbers
from xlim.cube.sky import sky_grid
from xlim.cube.spectral import frequencies_of

_CMB = 2.7255  # K (Fixsen 2009, ApJ 707, 916)
_OTHER_PIXELS = 1.5  # cutting a wide field moves its central pixel's area by less
_STERADIANS_PER_SQUARE_DEGREE = np.radians(1) ** 2


def to_units(cube: Cubes, units: UnitLike) -> Cubes:
    """Convert between K, Jy/sr, Jy/beam, Jy/pixel, K_CMB, nW/m2/sr and their multiples.

    K, or K_RJ, is Rayleigh-Jeans at each channel's observed frequency. K_CMB is a change in the
    microwave background's temperature, and nW/m2/sr is frequency times intensity. In a Dataset,
    dimensionless cubes such as galaxy contrasts are left alone, and a variance follows its cube.

    Parameters
    ----------
    cube : DataArray or Dataset
    units : str or astropy unit

    Returns
    -------
    DataArray or Dataset

    Examples
    --------
    >>> cube.lim.to_units("Jy/sr").attrs["units"]
    'Jy / sr'
    """
    target = parse_unit(units, "the result")

    def convert(each: xr.DataArray) -> xr.DataArray:
        if not isinstance(cube, xr.Dataset):
            return _converted(each, target)
        if is_dimensionless(each) or (each.name in helper_names(cube) and unit_in(each) is None):
            return each
        return _converted(each, target, _power_of_its_cube(each, cube))

    return map_channels(convert, cube, "map")


def is_per_beam(cube: xr.DataArray) -> bool:
    """Return whether the values scale with the area of the beam."""
    unit = known_unit(units_of(cube))
    return "beam" in units_of(cube).lower() if unit is None else u.beam in unit.bases


def is_per_pixel(cube: xr.DataArray) -> bool:
    """Return whether the values scale with the area of a pixel."""
    unit = known_unit(units_of(cube))
    return unit is not None and u.pix in unit.bases


def with_pixel_area(cube: xr.DataArray) -> xr.DataArray:
    """Record which pixel a unit such as Jy/pixel speaks of, since xarray may change the pixels."""
    cube = cube.copy(deep=False)
    cube.attrs = {key: value for key, value in cube.attrs.items() if key != "pixel_area"}
    if is_per_pixel(cube):
        with contextlib.suppress(ValueError):  # a box, or axes that are yet to be mended
            cube.attrs["pixel_area"] = _pixel_area(cube)
    return cube


def unit_area(cube: xr.DataArray) -> float:
    """Return the mean area of the beam or pixel in a cube's unit, or NaN if it has none."""
    axes = find_axes(cube)
    if is_per_beam(cube) and (matrices := recorded_beam(cube, axes)) is not None:
        return float(solid_angle(matrices).mean())
    return _pixel_area(cube) if is_per_pixel(cube) and not axes.is_box else np.nan


def intensity_factor(cube: xr.DataArray, source: Any, target: Any) -> Numbers:
    """Return the factor between two units: one number, or one for each channel."""
    if source.is_equivalent(target):
        return np.atleast_1d(source.to(target))
    return np.atleast_1d(_in_jy_per_sr(cube, source) / _in_jy_per_sr(cube, target))


def _power_of_its_cube(each: xr.DataArray, dataset: xr.Dataset) -> int:
    """Return 2 for a cube's variance, -2 for its inverse, and otherwise 1."""
    owners = [cube for cube in dataset.values() if each.name in ancillary_names(cube)]
    own, theirs = (known_unit(units_of(cube)) for cube in (each, *(owners or [each])[:1]))
    if own is None or theirs is None:
        return 1
    return next((power for power in (2, -2) if own.is_equivalent(theirs**power)), 1)


def _converted(cube: xr.DataArray, target: Any, power: int = 1) -> xr.DataArray:
    cube = unwrapped(cube)
    if "units" not in cube.attrs:
        raise ValueError(
            Advice(
                f"{describe(cube)} has no units to convert from. Set them: ",
                Fix.SET_TEMPERATURE_UNIT,
                ".",
            )
        )
    factor = (
        intensity_factor(cube, parse_unit(units_of(cube), "the cube") ** (1 / power), target)
        ** power
    )
    values = cube.variable.copy(data=as_float(cube.data, describe(cube)))
    dims = [find_axes(cube).los.dim] if factor.size > 1 else []
    scaled = values * xr.Variable(dims, factor.squeeze().astype(values.dtype))
    if (per_pixel := (u.pix in target.bases) - is_per_pixel(cube)) and (
        areas := sky_grid(cube, find_axes(cube)).relative_areas()
    ) is not None:
        factors = np.where(areas > 0, areas, np.nan) ** (per_pixel * power)
        scaled = scaled * xr.Variable(find_axes(cube).dims[1:], factors.astype(values.dtype))
    attrs = inherited(cube) | {"units": unit_text(target**power)}
    attrs.pop("standard_name", None)
    converted = xr.DataArray(scaled.data, cube.coords, cube.dims, cube.name, attrs)
    return (
        converted if is_per_pixel(cube) and is_per_pixel(converted) else with_pixel_area(converted)
    )


def _pixel_area(cube: xr.DataArray) -> float:
    """Return a pixel's area in square degrees."""
    if (axes := find_axes(cube)).is_box:
        raise ValueError(f"{describe(cube)} is a box, whose pixels have no solid angle.")
    area = float(abs(np.linalg.det(sky_grid(cube, axes).jacobian())))
    ratio = area / stored_numbers({"pixel_area": area} | cube.attrs, "pixel_area", 0)[0]
    if not 1 / _OTHER_PIXELS < ratio < _OTHER_PIXELS:
        warn(
            f"{describe(cube)} has pixels {ratio:.3g} times the area of those that its unit was "
            "set for, and is taken to be per new pixel. That holds after a sum: confirm it with "
            "lim.assign(units=...). Before a mean or a stride, convert to Jy/sr."
        )
    return area


def _in_jy_per_sr(cube: xr.DataArray, unit: Any) -> Numbers:
    axes = find_axes(cube)
    if unit.is_equivalent("Jy/sr"):
        return unit.to("Jy/sr")
    if unit.is_equivalent("K"):
        frequencies = frequencies_of(cube, axes.los) * u.Hz
        return unit.to("Jy/sr", 1.0, u.brightness_temperature(frequencies))
    if unit.is_equivalent(kelvin := cmb_units()["K_CMB"]):
        per_kelvin = u.thermodynamic_temperature(frequencies_of(cube, axes.los) * u.Hz, _CMB * u.K)
        return u.K.to("Jy/sr", unit.to(kelvin), per_kelvin)
    if unit.is_equivalent("Jy Hz/sr"):
        return unit.to("Jy Hz/sr") / frequencies_of(cube, axes.los)
    if unit.is_equivalent("Jy/beam") and not axes.is_box:
        area = solid_angle(required_beam(cube, axes, "a conversion of Jy/beam"))
        return unit.to("Jy/beam") / (area * _STERADIANS_PER_SQUARE_DEGREE)
    if unit.is_equivalent("Jy/pix") and not axes.is_box:
        return unit.to("Jy/pix") / (_pixel_area(cube) * _STERADIANS_PER_SQUARE_DEGREE)
    raise ValueError(
        f"{describe(cube)} cannot be converted to or from '{unit_text(unit)}'. Use a multiple of "
        "K, K_CMB, Jy/sr or nW/m2/sr, or on a sky cube of Jy/beam or Jy/pixel."
    )
