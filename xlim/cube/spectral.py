"""The line of sight: frequencies, redshifts and the edges of the band."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xlim._types import Numbers
from xlim.cube import axes as ax
from xlim.cube.attributes import describe, h_of, require_rest_frequency, rest_frequency_of
from xlim.cube.axes import Axis
from xlim.cube.bare import unit_in
from xlim.cube.lines import SPEED_OF_LIGHT
from xlim.cube.quantities import conversion
from xlim.cube.records import stored_numbers

_BASE_UNITS = {"frequency": "Hz", "wavelength": "m", "velocity": "m/s", "redshift": "1"}
_RECOMBINATION = 1100  # 1 + z
_TYPICAL_UNITS = {"frequency": "GHz", "wavelength": "um", "velocity": "km/s"}

FREQUENCY_ATTRS = {"units": "Hz", "standard_name": "radiation_frequency"}
REDSHIFT_ATTRS = {"units": "1", "long_name": "redshift"}


@dataclass(frozen=True)
class Band:
    """Channels that are evenly spaced in ``(1 + z) ** power``, or for 0 in its logarithm."""

    power: int
    first: float
    step: float
    size: int

    def redshift(self, channel: Numbers | float) -> Numbers:
        """Return the redshift at fractional channel numbers."""
        place = self.first + self.step * np.asarray(channel)
        return np.power(place, self.power) - 1 if self.power else np.expm1(place)

    def channel(self, redshift: Numbers) -> Numbers:
        """Return the fractional channel numbers of redshifts."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return (ax.spaced(1 + redshift, self.power) - self.first) / self.step

    @property
    def edges(self) -> Numbers:
        """The redshift of every channel edge."""
        return self.redshift(np.arange(self.size + 1) - 0.5)

    @property
    def central_redshift(self) -> float:
        return float(1 / np.mean(1 / (1 + self.edges[[0, -1]])) - 1)


def base_labels(cube: xr.DataArray, axis: Axis) -> Numbers:
    """Return an axis's labels in Hz, m, m/s, degrees or (for a box) Mpc."""
    labels = ax.labels_of(cube, axis.name)
    unit = str(unit_in(cube.coords.variables[axis.name]) or "").strip()
    name = f"Axis {axis.name!r}"
    if axis.kind in ("ra", "dec", "glon", "glat"):
        degrees = labels * conversion(unit or "deg", "deg", name)
        return np.unwrap(degrees, period=360) if axis.kind in ax.LONGITUDES else degrees
    if not unit and axis.kind != "redshift":
        example = _TYPICAL_UNITS.get(axis.kind, "Mpc")
        raise ValueError(
            f"{name} has no units. Set them: cube[{axis.name!r}].attrs['units'] = '{example}'."
        )
    if axis.kind in _BASE_UNITS:
        return labels * conversion(unit or "1", _BASE_UNITS[axis.kind], name)
    return labels * conversion(unit, "Mpc", name, h=h_of(cube))


def frequencies_of(cube: xr.DataArray, axis: Axis) -> Numbers:
    """Return each channel's observed frequency in Hz."""
    if axis.kind in ("frequency", "wavelength"):
        labels = base_labels(cube, axis)
        if (labels <= 0).any():
            raise ValueError(f"Axis {axis.name!r} has a {axis.kind} that is not above zero.")
        return labels if axis.kind == "frequency" else SPEED_OF_LIGHT / labels
    return require_rest_frequency(cube) / (1 + redshifts_of(cube, axis))


def redshifts_of(cube: xr.DataArray, axis: Axis) -> Numbers:
    """Return each channel's redshift."""
    if axis.kind == "z":
        redshifts = box_redshifts(cube, axis)
        if redshifts is None:
            raise ValueError(
                f"{describe(cube)} is a box with no redshift. Set cube.attrs['redshift']."
            )
        return redshifts
    if axis.kind == "redshift":
        return base_labels(cube, axis)
    rest = require_rest_frequency(cube)
    if axis.kind != "velocity":
        return rest / frequencies_of(cube, axis) - 1
    beta = base_labels(cube, axis) / SPEED_OF_LIGHT
    convention = cube.coords.variables[axis.name].attrs.get("doppler_convention", "radio")
    if convention not in ("radio", "optical", "relativistic"):
        raise ValueError(f"doppler_convention is radio, optical or relativistic: {convention!r}.")
    if convention == "relativistic":
        return np.sqrt((1 + beta) / (1 - beta)) - 1
    return beta if convention == "optical" else beta / (1 - beta)


def box_redshifts(cube: xr.DataArray, axis: Axis) -> Numbers | None:
    """Return a box's redshift in each plane, from a coordinate or an attribute."""
    given = cube.coords.variables.get("redshift")
    if given is not None and set(given.dims) <= {axis.dim}:
        return np.broadcast_to(given.values.astype(float), cube.sizes[axis.dim])
    if "redshift" in cube.attrs:
        return np.full(cube.sizes[axis.dim], stored_numbers(cube.attrs, "redshift", 0)[0])
    return None


def has_frequencies(cube: xr.DataArray, axis: Axis) -> bool:
    """Return whether `frequencies_of` has what it needs."""
    if axis.kind == "z" and box_redshifts(cube, axis) is None:
        return False
    return axis.kind in ("frequency", "wavelength") or rest_frequency_of(cube) is not None


def band_of(cube: xr.DataArray, axis: Axis) -> Band:
    """Describe a sky cube's channels, which must be even in frequency, redshift or log(1 + z)."""
    stretch = 1 + redshifts_of(cube, axis)
    if stretch.min() <= 1:
        raise negative_redshift(cube, stretch.min() - 1)
    if stretch.max() > _RECOMBINATION:
        raise ValueError(
            f"{describe(cube)} would reach z = {stretch.max() - 1:.3g}, before recombination. "
            f"Check the line, and that cube[{axis.name!r}].attrs['units'] fits its labels."
        )
    power, step = ax.even_power(1 / stretch, ax.label_noise(cube, axis.name), axis.name)
    return Band(
        -power, float(ax.spaced(stretch[0], -power)), step if power else -step, len(stretch)
    )


def channel_edges(cube: xr.DataArray, axis: Axis) -> Numbers:
    """Return the redshift of every edge. Uneven channels meet midway in frequency."""
    try:
        return band_of(cube, axis).edges
    except ValueError:
        scale = 1 / (1 + redshifts_of(cube, axis))
        steps = np.diff(scale)
        if (
            not steps.size
            or not (steps * steps[0] > 0).all()
            or not 1 / _RECOMBINATION < scale.min() <= scale.max() < 1
        ):
            raise
    return (
        1
        / np.concatenate(
            [scale[:1] - steps[0] / 2, scale[:-1] + steps / 2, scale[-1:] + steps[-1] / 2]
        )
        - 1
    )


def channel_numbers(cube: xr.DataArray, axis: Axis, redshifts: Numbers) -> Numbers:
    """Return the fractional channels of redshifts, whether or not the channels are even."""
    try:
        return band_of(cube, axis).channel(redshifts)
    except ValueError:
        edges = channel_edges(cube, axis)
    order = np.argsort(edges)
    return np.interp(redshifts, edges[order], order - 0.5, left=-np.inf, right=np.inf)


def negative_redshift(cube: xr.DataArray, redshift: float) -> ValueError:
    """Return the error for a band that reaches past the line's rest frequency."""
    line = cube.attrs.get("line", "its line")
    return ValueError(
        f"{describe(cube)} would put {line} at a negative redshift or zero (z = {redshift:.3g}). "
        "Check the line, and the units of the spectral axis."
    )
