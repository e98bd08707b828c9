"""Finding a cube's three axes among its coordinates."""

from __future__ import annotations

import functools
import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xlim._types import Numbers
from xlim.cube.attributes import describe
from xlim.cube.bare import bare, unit_in
from xlim.cube.quantities import known_unit

# Kind of axis: its usual names, in lower case without separators.
_NAMES = {
    "frequency": "frequency frequencies freq freqs nu nuobs observedfrequency",
    "redshift": "redshift redshifts",
    "wavelength": "wavelength wavelengths wave lambda lam",
    "velocity": "velocity velo vel vrad vopt vlsr",
    "ra": "ra rightascension raj2000 radeg lon longitude",
    "dec": "dec declination decl dej2000 decj2000 decdeg lat latitude",
    "glon": "glon l galacticlongitude",
    "glat": "glat b galacticlatitude",
    "x": "x",
    "y": "y",
    "z": "z",
}
_STANDARD_NAMES = {
    "radiation_frequency": "frequency",
    "radiation_wavelength": "wavelength",
    "redshift": "redshift",
    "right_ascension": "ra",
    "declination": "dec",
    "longitude": "ra",
    "latitude": "dec",
    "galactic_longitude": "glon",
    "galactic_latitude": "glat",
}
_KIND_BY_NAME = {name: kind for kind, names in _NAMES.items() for name in names.split()}
_ROLES = {
    "spectral": ("frequency", "redshift", "wavelength", "velocity", "z"),
    "Dec": ("dec", "glat", "y"),
    "RA": ("ra", "glon", "x"),
}
_EXAMPLES = {
    "spectral": "'frequency', 'redshift' or 'z'",
    "Dec": "'dec' or 'y'",
    "RA": "'ra' or 'x'",
}

LONGITUDES = ("ra", "glon")
# How far, in steps, labels may stray from a regular grid.
LABEL_TOLERANCE = 0.01


@dataclass(frozen=True)
class Axis:
    """A dimension, the coordinate that labels it, and what those labels are."""

    dim: Hashable
    name: Hashable
    kind: str


@dataclass(frozen=True)
class Axes:
    """The line of sight and the two axes across it."""

    los: Axis
    y: Axis
    x: Axis

    @property
    def all(self) -> tuple[Axis, Axis, Axis]:
        return self.los, self.y, self.x

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return tuple(axis.dim for axis in self.all)

    @property
    def is_box(self) -> bool:
        return self.los.kind == "z"

    @property
    def is_galactic(self) -> bool:
        return self.x.kind == "glon"


def find_axes(cube: xr.DataArray) -> Axes:
    """Identify the axes by name or by CF attributes, refusing to guess."""
    if not isinstance(cube, xr.DataArray):
        fix = (
            "From a Dataset, pick one with dataset['name']."
            if isinstance(cube, xr.Dataset)
            else "Open a map with xlim.open_cube, and grid a catalogue with cube.lim.grid_catalog."
        )
        raise TypeError(f"Expected one cube, an xarray.DataArray, not {type(cube).__name__}. {fix}")
    candidates = _candidates(cube)
    los, y, x = (_only(cube, role, candidates) for role in _ROLES)
    angular = los.kind != "z" or _measures(cube, x) == "angle" or x.kind != "x"
    if angular:
        los, y, x = (_on_sky(cube, axis) for axis in (los, y, x))
    if (x.kind == "glon") != (y.kind == "glat") or len({los.dim, y.dim, x.dim}) < 3:
        raise ValueError(
            f"{describe(cube)} has axes {los.name!r}, {y.name!r} and {x.name!r}, which do not span "
            "a cube. Each needs its own dimension, and the sky axes one frame."
        )
    return Axes(los, y, x)


def is_cube(variable: xr.DataArray) -> bool:
    """Return whether a Dataset's variable has a candidate for each of the three axes."""
    if variable.ndim < 3:
        return False
    kinds = {axis.kind for axis in _candidates(variable)}
    return all(kinds.intersection(role) for role in _ROLES.values())


def kind_of(name: Hashable) -> str | None:
    """Return the kind of axis that a name usually means."""
    return _KIND_BY_NAME.get(re.sub(r"[\W_]", "", str(name)).lower())


def labels_of(cube: xr.DataArray, name: Hashable) -> Numbers:
    """Return an axis's labels in float64."""
    labels = np.asarray(bare(cube.coords.variables[name]))
    if labels.dtype.kind not in "fiu" or not np.isfinite(labels).all():
        raise ValueError(f"The labels of axis {name!r} must be finite numbers.")
    return labels.astype(float)


def label_noise(cube: xr.DataArray, name: Hashable) -> float:
    """Return the relative rounding error that an axis's labels may carry."""
    single = cube.coords.variables[name].dtype == np.float32
    return float(np.finfo(np.float32 if single else float).eps)


def unevenness(values: Numbers, noise: float) -> tuple[float, float]:
    """Return the mean step, and how many steps past rounding the labels stray from it."""
    step = (values[-1] - values[0]) / (len(values) - 1)
    stray = np.abs(values - values[0] - step * np.arange(len(values))).max()
    return step, (stray - noise * np.abs(values).max()) / abs(step) if step else np.inf


def even_step(values: Numbers, noise: float, name: Hashable) -> float:
    """Return the step of evenly spaced labels."""
    require_two(values, name)
    step, stray = unevenness(values, noise)
    if stray > LABEL_TOLERANCE:
        raise uneven(name)
    return float(step)


def spaced(values: Numbers, power: int) -> Numbers:
    """Raise values to a power. That of 0 stands for their logarithm."""
    return np.power(values, float(power)) if power else np.log(values)


def even_power(values: Numbers, noise: float, name: Hashable) -> tuple[int, float]:
    """Return which is even, of the values (1), their inverses (-1) and logs (0), and its step."""
    require_two(values, name)
    fits = {power: unevenness(spaced(values, power), 4 * noise) for power in (1, -1)}
    power = -1 if fits[1][1] > max(0, fits[-1][1]) else 1
    if fits[power][1] > LABEL_TOLERANCE:
        power, fits[0] = 0, unevenness(spaced(values, 0), 4 * noise)
    if fits[power][1] > LABEL_TOLERANCE:
        raise uneven(name)
    return power, float(fits[power][0])


def require_two(values: Numbers, name: Hashable) -> None:
    """Refuse an axis too short to have a step."""
    if len(values) < 2:
        raise ValueError(f"Axis {name!r} needs at least two points to give a voxel size.")


def uneven(name: Hashable) -> ValueError:
    """Return the error for an axis with gaps, repeats or changing steps."""
    wrapped = " If it crosses 0, first subtract 360 from the labels above 180."
    return ValueError(
        f"Axis {name!r} is not evenly spaced. Sort it with sortby, put dropped channels back as "
        "NaN with reindex, or resample it with interp."
        + (' Or use sky="curved".' if kind_of(name) in _ROLES["spectral"][:-1] else "")
        + (wrapped if kind_of(name) in LONGITUDES else "")
    )


def _candidates(cube: xr.DataArray) -> list[Axis]:
    variables = {name: v for name, v in cube.coords.variables.items() if v.ndim == 1}
    kinds = {name: kind_of(name) for name in variables}
    tags = tuple(
        (name, str(v.attrs.get("standard_name", "")), str(v.attrs.get("axis", "")))
        for name, v in variables.items()
        if kinds[name] in (None, "x", "y", "z") and {"standard_name", "axis"} & v.attrs.keys()
    )
    kinds.update(_cf_kinds(tags) if tags else {})
    return [Axis(variables[name].dims[0], name, kind) for name, kind in kinds.items() if kind]


@functools.lru_cache(maxsize=64)
def _cf_kinds(tags: tuple[tuple[Hashable, str, str], ...]) -> dict[Hashable, str]:
    import cf_xarray  # noqa: F401  (registers .cf)

    coords = {
        name: (name, [0], {k: v for k, v in (("standard_name", standard), ("axis", axis)) if v})
        for name, standard, axis in tags
    }
    cf = xr.Dataset(coords=coords).cf
    kinds = {name: axis.lower() for axis in "XYZ" for name in cf.axes.get(axis, [])}
    for standard, kind in _STANDARD_NAMES.items():
        kinds.update(dict.fromkeys(cf.standard_names.get(standard, []), kind))
    return kinds


def _only(cube: xr.DataArray, role: str, candidates: list[Axis]) -> Axis:
    found = [axis for axis in candidates if axis.kind in _ROLES[role]]
    found = [axis for axis in found if axis.name == axis.dim] or found
    if len(found) > 1:
        names = " and ".join(repr(axis.name) for axis in found)
        raise ValueError(
            f"{describe(cube)} has more than one candidate for its {role} axis: {names}. "
            "Rename or drop all but one."
        )
    if found:
        return found[0]
    bare = [dim for dim in cube.dims if kind_of(dim) in _ROLES[role]]
    fix = (
        f"Dimension {bare[0]!r} has no labels: add them with assign_coords."
        if bare
        else (
            f"Name a coordinate {_EXAMPLES[role]} with cube.rename, or give it a CF standard_name."
        )
    )
    raise ValueError(f"{describe(cube)} has no {role} axis among {list(cube.dims)}. {fix}")


def _measures(cube: xr.DataArray, axis: Axis) -> str:
    return _physical_type(str(unit_in(cube.coords.variables[axis.name]) or ""))


@functools.lru_cache(maxsize=64)
def _physical_type(text: str) -> str:
    unit = known_unit(text)
    kinds = {
        "angle": "deg",
        "frequency": "Hz",
        "wavelength": "m",
        "velocity": "m/s",
        "redshift": "",
    }
    matches = (
        kind for kind, like in kinds.items() if unit is not None and unit.is_equivalent(like)
    )
    return "other" if "pc" in text else next(matches, "other")


def _on_sky(cube: xr.DataArray, axis: Axis) -> Axis:
    """Read x, y and z as sky axes, by their units."""
    if axis.kind not in ("x", "y", "z"):
        return axis
    measures = _measures(cube, axis)
    if axis.kind == "z" and measures not in ("other", "angle"):
        return Axis(axis.dim, axis.name, measures)
    if axis.kind != "z" and measures == "angle":
        return Axis(axis.dim, axis.name, "ra" if axis.kind == "x" else "dec")
    raise ValueError(
        f"{describe(cube)} mixes sky axes with {axis.name!r}, which is not an angle or a spectral "
        "axis. A sky cube has (frequency, dec, ra), and a box has (z, y, x) in a length unit. "
        "Rename the axis, or set its attrs['units']."
    )
