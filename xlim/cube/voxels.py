"""Between positions in the world and fractional voxel numbers (line of sight, y, x)."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xlim._types import Numbers
from xlim.cube.axes import Axes
from xlim.cube.geometry import box_step
from xlim.cube.sky import sky_grid
from xlim.cube.spectral import band_of, base_labels, channel_numbers


def to_voxels(cube: xr.DataArray, axes: Axes, places: Mapping[str, Numbers]) -> Numbers:
    """Locate x, y, z (Mpc) in a box, or redshifts and angles (degrees) in a sky cube."""
    if axes.is_box:
        return np.array(
            [(places[a.kind] - base_labels(cube, a)[0]) / box_step(cube, a) for a in axes.all]
        )
    frame, lon, lat = ("icrs", "ra", "dec") if "ra" in places else ("galactic", "glon", "glat")
    y, x = sky_grid(cube, axes).to_pixels(places[lon], places[lat], frame)
    return np.array([channel_numbers(cube, axes.los, places["redshift"]), y, x])


def from_voxels(cube: xr.DataArray, axes: Axes, voxels: Numbers) -> dict[str, Numbers]:
    """Invert `to_voxels`. Angles are ICRS."""
    if axes.is_box:
        pairs = zip(axes.all, voxels, strict=True)
        return {a.kind: base_labels(cube, a)[0] + box_step(cube, a) * v for a, v in pairs}
    ra, dec = sky_grid(cube, axes).to_icrs(voxels[1], voxels[2])
    return {"redshift": band_of(cube, axes.los).redshift(voxels[0]), "dec": dec, "ra": ra}
