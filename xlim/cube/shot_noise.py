"""A gridded catalogue's shot noise, after xarray has coarsened, strided or joined the cube.

xarray keeps attributes through all of those, so the catalogue records the grid it was made on.
"""

from __future__ import annotations

import json
import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xlim._arithmetic import shortest_turn
from xlim._warning import warn
from xlim.cube.attributes import describe
from xlim.cube.axes import find_axes, spaced
from xlim.cube.dataset import SHOT_NOISE_TAG, own_shot_noise
from xlim.cube.records import is_count, is_number, stored_json, stored_numbers
from xlim.cube.sky import sky_grid
from xlim.cube.spectral import band_of, base_labels, redshifts_of

GRID_ATTR = "shot_noise_grid"


class _Lattice(NamedTuple):
    """The voxels along one axis, in a coordinate in which they are evenly spaced."""

    lowest: float
    step: float
    size: int


def grid_record(cube: xr.DataArray) -> dict[str, str]:
    """Return the attribute that says on which voxels a shot noise holds."""
    axes = find_axes(cube)
    try:
        power = 1 if axes.is_box else band_of(cube, axes.los).power
    except ValueError:  # uneven channels, which coarsening cannot be read from
        return {}
    return {GRID_ATTR: json.dumps([power, _lattices(cube, power)])}


def shot_noise_of(cube: xr.DataArray) -> xr.DataArray | float | None:
    """Return the standard deviation in the voxels that a catalogue has now, if it records one."""
    name = own_shot_noise(cube)
    if name is None and "shot_noise" not in cube.attrs:
        return None
    sigma = (
        float(stored_numbers(cube.attrs, "shot_noise", 0)[0])
        if name is None
        else cube[name].reset_coords(drop=True)
    )
    if GRID_ATTR not in cube.attrs:
        return sigma
    power, recorded = stored_json(cube.attrs[GRID_ATTR], f"The attribute {GRID_ATTR!r}", _is_record)
    pairs = list(zip(_lattices(cube, power), map(_Lattice._make, recorded), strict=True))
    fields = cube.size // math.prod(now.size for now, _ in pairs)
    if name is None and (fields > 1 or any(_is_longer(*pair) for pair in pairs)):
        warn(
            f"{describe(cube)} has been joined to other cubes since it was gridded, and kept the "
            "shot noise of the first alone. If their densities differ, give it with noise=."
        )
    return sigma / math.sqrt(math.prod(_voxels_averaged(cube, *pair) for pair in pairs))


def _is_record(record: Any) -> bool:
    power, lattices = record
    return (
        power in (-1, 0, 1)
        and len(lattices) == 3
        and all(is_number(low) and is_number(step, 0) and is_count(n) for low, step, n in lattices)
    )


def _lattices(cube: xr.DataArray, power: int) -> list[_Lattice]:
    axes = find_axes(cube)
    if axes.is_box:
        labels = [base_labels(cube, axis) for axis in axes.all]
    else:
        sky = sky_grid(cube, axes)
        across = zip(sky.first, sky.step, sky.shape, strict=True)
        labels = [spaced(1 + redshifts_of(cube, axes.los), power)]
        labels += [first + step * np.arange(size) for first, step, size in across]
    return [_Lattice(float(v.min()), float(np.ptp(v)) / max(1, v.size - 1), v.size) for v in labels]


def _is_longer(now: _Lattice, then: _Lattice) -> bool:
    return now.size != then.size and now.step * (now.size - 1) > then.step * (then.size - 0.5)


def _voxels_averaged(cube: xr.DataArray, now: _Lattice, then: _Lattice) -> int:
    """Tell coarsening from striding: a mean of voxels is labelled by the middle of their run."""
    run = round(now.step / then.step) if then.step and now.size < then.size else 1
    moved = now.lowest - then.lowest
    moved = float(shortest_turn(np.array(moved))) if abs(moved) > then.step * then.size else moved
    if run <= 1:
        return 1
    if run % 2 == 0:
        return run if abs(moved / then.step % 1 - 0.5) < 0.25 else 1
    is_centred = round(moved / then.step) % run == run // 2
    if is_centred:
        warn(
            f"{describe(cube)} has voxels {run} times as long as it was gridded on. They are taken "
            "to be means, with less shot noise. If they were picked out, give it with noise=."
        )
    return run if is_centred else 1


def is_gridded_catalog(cube: xr.DataArray) -> bool:
    """Return whether a cube is as `grid_catalog` gave it. Filters take these attributes away."""
    return "shot_noise" in cube.attrs or SHOT_NOISE_TAG in cube.attrs
