"""Removing the mean."""

from __future__ import annotations

import functools

import numpy as np
import xarray as xr

from xlim._types import Array, Numbers, PerVoxel
from xlim.compute import blocks
from xlim.compute.nested import mapped, sees_every_field
from xlim.compute.steps import Output, Step
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import inherited
from xlim.cube.dataset import Cubes
from xlim.cube.mapping import map_channels
from xlim.cube.matching import per_voxel
from xlim.cube.processing import footprint_of, with_step
from xlim.fourier.checks import no_data
from xlim.fourier.modes import channel_sums
from xlim.fourier.weighting import Maps, Sums


def subtract_mean(
    cube: Cubes, *, weights: PerVoxel | None = None, per_channel: bool = False
) -> Cubes:
    """Subtract each field's mean over its observed voxels.

    Parameters
    ----------
    cube : DataArray or Dataset
    weights : DataArray or array, optional
        For a weighted mean.
    per_channel : bool
        Subtract each channel's own mean instead. That takes the modes with k_perp = 0, which is
        recorded, so that a model of the map's spectrum loses them too.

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
        (values,), (name,) = aligned.arrays, aligned.names
        given: list[Array] = (
            [] if weights is None else [aligned.array(per_voxel(weights, each, "weights"))]
        )
        slabs = blocks.slabs(Maps([values], given))
        sums = channel_sums(slabs, [name])
        if not per_channel:
            sums = mapped(lambda each: each.sum(axis=-1, keepdims=True), sums)
        sees_all = sees_every_field(sums.weight, 2)
        kernel = functools.partial(_less_mean, name=name if sees_all and not per_channel else None)
        step = Step(kernel, ["z y x", "cube z"], Output("z y x", dtype=values.dtype))
        attrs = inherited(each)
        if per_channel:
            facts = {"weighted": bool(given), "footprint": footprint_of(each, aligned.axes)}
            attrs = with_step(attrs, "subtract_channel_means", **facts)
        return aligned.cube(step(slabs, sums), attrs)

    return map_channels(subtract, cube, "keep")


def _less_mean(slab: Maps, sums: Sums, *, name: str | None) -> Numbers:
    if name and not sums.weight.any():
        raise no_data(name)
    mean = np.where(sums.weight > 0, sums.mean, np.nan)[..., 0, :, None, None]
    (values,) = slab.values
    return np.subtract(values, mean, out=np.empty(values.shape, values.dtype), casting="same_kind")
