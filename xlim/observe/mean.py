"""Removing the mean."""

from __future__ import annotations

from typing import Any

import xarray as xr

from xlim.cube.aligned import AlignedCubes
from xlim.cube.dataset import Cubes
from xlim.cube.mapping import map_channels
from xlim.cube.matching import per_voxel
from xlim.fourier.fields import demean


def subtract_mean(cube: Cubes, *, weights: Any = None, per_channel: bool = False) -> Cubes:
    """Subtract each field's mean over its observed voxels.

    Parameters
    ----------
    cube : DataArray or Dataset
    weights : DataArray or array, optional
        For a weighted mean.
    per_channel : bool
        Subtract each channel's own mean instead.

    Returns
    -------
    DataArray or Dataset

    Examples
    --------
    >>> bool(abs((cube + 100).lim.subtract_mean().mean()) < 1e-3)
    True
    """

    def subtract(each: xr.DataArray) -> xr.DataArray:
        aligned = AlignedCubes([each])
        weight = aligned.array(per_voxel(1.0 if weights is None else weights, each, "weights"))
        return aligned.cube(
            demean(aligned.arrays[0], weight, per_channel=per_channel, name=aligned.names[0])
        )

    return map_channels(subtract, cube, "keep")
