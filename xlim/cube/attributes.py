"""Reading a cube's metadata, which lives in its ``attrs``."""

from __future__ import annotations

from typing import Any

import xarray as xr

from xlim._advice import Advice, Fix
from xlim.cube.bare import unit_in, unwrapped
from xlim.cube.cosmology import DEFAULT_COSMOLOGY, cosmology_text, little_h
from xlim.cube.lines import LINES, find_line
from xlim.cube.quantities import to_positive

# True of one set of values only, so no result inherits them.
_STALE = frozenset(
    {
        "actual_range", "valid_range", "valid_min", "valid_max", "scale_factor", "add_offset",
        "_FillValue", "missing_value", "ancillary_variables", "shot_noise", "shot_noise_id",
        "shot_noise_grid", "noise",
    }
)  # fmt: skip


def describe(cube: xr.DataArray | xr.Dataset) -> str:
    """Name a cube at the start of a message."""
    name = cube.name if isinstance(cube, xr.DataArray) else None
    return "The cube" if name is None else f"Cube {name!r}"


def rest_frequency_of(cube: xr.DataArray) -> float | None:
    """Return the rest frequency in Hz, if the cube has a line."""
    if "rest_frequency" in cube.attrs:
        return to_positive(cube.attrs["rest_frequency"], "Hz", "rest_frequency", bare=True)
    return LINES[find_line(cube.attrs["line"])] if "line" in cube.attrs else None


def require_rest_frequency(cube: xr.DataArray) -> float:
    """Return the rest frequency in Hz."""
    frequency = rest_frequency_of(cube)
    if frequency is None:
        raise ValueError(
            Advice(
                f"{describe(cube)} has no line, so its channels cannot be placed in redshift and "
                "frequency. Set one with ",
                Fix.SET_LINE,
                ", or give ",
                Fix.SET_REST_FREQUENCY,
                ".",
            )
        )
    return frequency


def cosmology_of(cube: xr.DataArray | xr.Dataset) -> str:
    """Return the encoded cosmology."""
    return cosmology_text(cube.attrs.get("cosmology", DEFAULT_COSMOLOGY))


def h_of(cube: xr.DataArray | xr.Dataset) -> float:
    """Return the cosmology's h."""
    return little_h(cosmology_of(cube))


def units_of(cube: xr.DataArray) -> str:
    """Return the unit as text. A cube without one is dimensionless."""
    return str(unit_in(cube) or "").strip() or "1"


def is_dimensionless(cube: xr.DataArray) -> bool:
    """Return whether a cube, such as a galaxy contrast, states that it has no unit."""
    return unit_in(cube) in ("1", "")


def inherited(cube: xr.DataArray) -> dict[str, Any]:
    """Return the attributes that a result takes over from its input."""
    attrs = {key: value for key, value in unwrapped(cube).attrs.items() if key not in _STALE}
    if "cosmology" in attrs:
        attrs["cosmology"] = cosmology_of(cube)
    return attrs


def placing_attrs(cube: xr.DataArray) -> dict[str, Any]:
    """Return only the attributes that say where a cube's voxels lie."""
    placing = "line", "rest_frequency", "cosmology", "redshift"
    return {key: value for key, value in inherited(cube).items() if key in placing}
