"""Cutting a cube by quantities."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xlim._types import Numbers, QuantityLike
from xlim.cube.attributes import h_of
from xlim.cube.axes import LONGITUDES, Axis, find_axes, kind_of
from xlim.cube.dataset import Cubes, cubes_of
from xlim.cube.lines import SPEED_OF_LIGHT
from xlim.cube.quantities import to_value
from xlim.cube.spectral import base_labels, frequencies_of, redshifts_of

Range: TypeAlias = "tuple[QuantityLike | None, QuantityLike | None] | slice"

_UNITS = {"frequency": "GHz", "wavelength": "um", "velocity": "km/s", "redshift": "1"}
_ROUNDING = 1e-4  # of a step


def cut(cube: Cubes, **ranges: Range) -> Cubes:
    """Keep the voxels whose centres lie within ranges, whatever the axes' units and direction.

    Parameters
    ----------
    cube : DataArray or Dataset
    **ranges : pair of quantities
        For ``frequency``, ``wavelength``, ``redshift`` or ``velocity`` (cz), whichever the axis is
        in; for ``ra``, ``dec``, ``glon`` or ``glat``, where bare numbers are degrees; or for ``x``,
        ``y`` or ``z``. Either end may be None, and they may be in either order. Longitudes may
        cross 0.

    Returns
    -------
    DataArray or Dataset

    Examples
    --------
    >>> cube.lim.cut(frequency=("29.75 GHz", "30000 MHz"), dec=(52.5, None)).shape
    (16, 12, 24)
    >>> cube.lim.cut(redshift=(2.8, 2.85)).sizes["frequency"]
    25
    """
    first = next(iter(cubes_of(cube).values())) if isinstance(cube, xr.Dataset) else cube
    kept: dict[Any, Numbers] = {}
    for name, ends in ranges.items():
        axis, labels, unit = _labels(first, name)
        low, high = _limits(ends, labels, unit, name, h_of(first))
        slack = _ROUNDING * np.ptp(labels) / len(labels)
        kept[axis.dim] = (
            kept.get(axis.dim, True) & (labels >= low - slack) & (labels <= high + slack)
        )
        if not kept[axis.dim].any():
            unit = "" if unit == "1" else f" {unit}"
            raise ValueError(
                f"No voxel has {name} from {low:.6g} to {high:.6g}{unit}. The cube's run from "
                f"{labels.min():.6g} to {labels.max():.6g}{unit}."
            )
    return cube.isel({dim: _as_slice(np.flatnonzero(flags)) for dim, flags in kept.items()})


def _labels(cube: xr.DataArray, name: str) -> tuple[Axis, Numbers, str]:
    axes, kind = find_axes(cube), kind_of(name)
    if kind == "redshift":
        return axes.los, redshifts_of(cube, axes.los), "1"
    if kind == "velocity" and axes.los.kind != kind:
        return axes.los, redshifts_of(cube, axes.los) * SPEED_OF_LIGHT / 1e3, "km/s"
    if kind in ("frequency", "wavelength"):
        gigahertz = frequencies_of(cube, axes.los) / 1e9
        return (
            axes.los,
            gigahertz if kind == "frequency" else SPEED_OF_LIGHT / 1e3 / gigahertz,
            _UNITS[kind],
        )
    for axis in (axis for axis in axes.all if kind == axis.kind or name == axis.name):
        labels = base_labels(cube, axis) / (1e3 if axis.kind == "velocity" else 1)
        return axis, labels, _UNITS.get(axis.kind, "Mpc" if axes.is_box else "deg")
    raise ValueError(f"{name!r} is not a spectral quantity, or one of the axes {list(axes.dims)}.")


def _limits(ends: Range, labels: Numbers, unit: str, name: str, h: float) -> tuple[float, float]:
    pair = (ends.start, ends.stop) if isinstance(ends, slice) else ends
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise TypeError(f"{name} must be a pair of limits, either of which may be None.")
    limits = np.array(
        [
            open_end if end is None else to_value(end, unit, name, bare=unit in ("1", "deg"), h=h)
            for end, open_end in zip(pair, (-np.inf, np.inf), strict=True)
        ]
    )
    if kind_of(name) in LONGITUDES and np.ptp(np.nan_to_num(limits, posinf=0, neginf=0)) != 360:
        closed = np.isfinite(limits)
        if (
            closed.all()
            and 0 <= limits[0] < limits[1] <= 360
            and 0 <= labels.min() <= labels.max() < 360
        ):
            return float(limits[0]), float(limits[1])  # however wide
        limits[closed] -= 360 * np.round((limits[closed] - labels.mean()) / 360)
    return float(limits.min()), float(limits.max())


def _as_slice(places: Numbers) -> slice | Numbers:
    return slice(places[0], places[-1] + 1) if np.ptp(places) < len(places) else places
