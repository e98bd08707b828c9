"""Setting a cube's metadata."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import xarray as xr

from xlim._types import CosmologyLike, QuantityLike, UnitLike
from xlim.cube.attributes import is_dimensionless, rest_frequency_of
from xlim.cube.axes import find_axes, is_cube
from xlim.cube.bare import unwrapped
from xlim.cube.beam import BeamLike, beam_matrices, recorded_beam, with_beam
from xlim.cube.cosmology import cosmology_text
from xlim.cube.dataset import Cubes, cubes_of
from xlim.cube.lines import LINES, SPEED_OF_LIGHT, find_line, known_line
from xlim.cube.mapping import map_channels
from xlim.cube.quantities import known_unit, parse_unit, split_quantity, to_positive, unit_text
from xlim.cube.spectral import FREQUENCY_ATTRS, frequencies_of
from xlim.cube.units import with_pixel_area


def assign(
    cube: Cubes,
    *,
    line: str | None = None,
    rest_frequency: QuantityLike | None = None,
    cosmology: CosmologyLike | None = None,
    beam: BeamLike | None = None,
    units: UnitLike | None = None,
) -> Cubes:
    """Return the cube with new metadata. Its values do not change.

    With a new line, a frequency axis keeps its frequencies and a redshift axis its redshifts. A
    velocity axis becomes a frequency axis once the rest frequency is known.

    Parameters
    ----------
    cube : DataArray or Dataset
    line : str, optional
        A name in `LINES`, in any usual spelling, or any name if ``rest_frequency`` is given too.
    rest_frequency : quantity, optional
        A frequency, or a vacuum wavelength. A bare number is in Hz.
    cosmology : astropy FLRW or str, optional
        A cube without one uses ``"Planck18"``.
    beam : quantity or Beam, optional
        The beam that the cube has already. `convolve_beam` applies one.
    units : str or astropy unit, optional
        The unit that the values are in already. `to_units` converts them.

    Returns
    -------
    DataArray or Dataset

    Examples
    --------
    >>> cube.lim.assign(line="co21", cosmology="WMAP9").attrs["line"]
    'CO(2-1)'
    """
    changes = _line_attrs(line, rest_frequency)
    if cosmology is not None:
        changes["cosmology"] = cosmology_text(cosmology)
    if units is not None:
        changes["units"] = unit_text(parse_unit(units, "the cube"))
    if isinstance(cube, xr.Dataset):
        given, unitless = cubes_of(cube), dict(changes)
        if not all(map(is_dimensionless, given.values())):
            unitless.pop("units", None)  # beside a map in K, a galaxy contrast keeps its own
        cubes = {
            name: _assigned(each, unitless if is_dimensionless(each) else changes, beam)
            for name, each in given.items()
        }
        return _with_cubes(cube, cubes)
    return map_channels(lambda each: _assigned(each, changes, beam), cube)


def on_frequency_axis(cube: xr.DataArray) -> xr.DataArray:
    """Relabel a velocity axis by frequency, if the cube has a rest frequency."""
    if not is_cube(cube) or rest_frequency_of(cube) is None:
        return cube
    axis = find_axes(cube).los
    if axis.kind != "velocity":
        return cube
    frame = {k: v for k, v in cube[axis.name].attrs.items() if k == "specsys"}
    labels = ("frequency", frequencies_of(cube, axis), FREQUENCY_ATTRS | frame)
    return (
        cube.drop_vars([axis.name]).rename({axis.dim: "frequency"}).assign_coords(frequency=labels)
    )


def _with_cubes(dataset: xr.Dataset, cubes: dict[Hashable, xr.DataArray]) -> xr.Dataset:
    """Put cubes back in their Dataset, whose other variables follow a relabelled axis."""
    name, cube = next(iter(cubes.items()))
    old, new = find_axes(dataset[name]).los, find_axes(cube).los
    if old != new:
        if not all(each[new.name].equals(cube[new.name]) for each in cubes.values()):
            raise ValueError("The cubes have different rest frequencies: assign to each by itself.")
        dataset = dataset.drop_vars([old.name]).rename_dims({old.dim: new.dim})
        dataset = dataset.assign_coords({new.name: cube[new.name].variable})
    return dataset.assign({name: each.variable for name, each in cubes.items()})


def _assigned(cube: xr.DataArray, changes: dict[str, Any], beam: BeamLike | None) -> xr.DataArray:
    if not isinstance(cube, xr.DataArray):
        find_axes(cube)  # raises the error that names the type
    cube, moves = unwrapped(cube), "rest_frequency" in changes
    kept = (
        recorded_beam(cube, find_axes(cube)) if moves and beam is None and is_cube(cube) else None
    )
    # The old rest frequency defines a velocity axis, so the axis is converted before it changes.
    cube = (on_frequency_axis(cube) if moves else cube).copy(deep=False)
    cube.attrs = {k: v for k, v in cube.attrs.items() if not (moves and k == "line")} | changes
    cube = on_frequency_axis(cube) if moves else cube
    if beam is not None:
        kept = beam_matrices(beam, cube, find_axes(cube), "beam")
    if kept is not None:
        cube.attrs = with_beam(cube.attrs, kept, cube, find_axes(cube))
    return with_pixel_area(cube) if "units" in changes else cube


def _line_attrs(line: str | None, rest_frequency: QuantityLike | None) -> dict[str, Any]:
    if rest_frequency is None:
        if line is None:
            return {}
        return {"line": find_line(line), "rest_frequency": LINES[find_line(line)]}
    unit = known_unit(split_quantity(rest_frequency, "rest_frequency")[1])
    if unit is not None and unit.is_equivalent("m"):
        frequency = SPEED_OF_LIGHT / to_positive(rest_frequency, "m", "rest_frequency")
    else:
        frequency = to_positive(rest_frequency, "Hz", "rest_frequency", bare=True)
    if line is None:
        return {"rest_frequency": frequency}
    name = known_line(line)
    if name and abs(frequency / LINES[name] - 1) > 0.01:
        raise ValueError(
            f"{name} is at {LINES[name] / 1e9:.6g} GHz, not {frequency / 1e9:.6g} GHz. "
            "Give only one of line and rest_frequency, or a name that is not in xlim.LINES."
        )
    return {"line": name or line, "rest_frequency": frequency}
