"""Gaussian noise that is independent from voxel to voxel, and may differ in each."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from xlim._types import Array, Numbers, PerVoxel
from xlim.compute import blocks
from xlim.compute.steps import Output, Step
from xlim.compute.sweeps import map_slabs
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import describe, units_of
from xlim.cube.matching import per_voxel, require_known
from xlim.cube.shot_noise import shot_noise_of
from xlim.fourier.checks import reject_infinities
from xlim.fourier.white_noise import add_white_noise


def standard_deviation(given: PerVoxel, cube: xr.DataArray, name: str = "noise") -> xr.DataArray:
    """Read a noise as the user gave it, along any of a cube's dimensions and in its unit."""
    return per_voxel(given, cube, name, units_of(cube))


class Noise(NamedTuple):
    """Each voxel's standard deviation, (..., z, y, x). Where it is not finite, nothing is known."""

    sigma: Array

    @classmethod
    def of(cls, given: PerVoxel, aligned: AlignedCubes, name: str = "noise") -> Noise:
        """Read the noise of the first cube."""
        return cls(aligned.array(standard_deviation(given, aligned.first, name)))

    @classmethod
    def of_tracers(cls, given: Mapping[str, PerVoxel] | None, aligned: AlignedCubes) -> list[Noise]:
        """Read each tracer's noise, `where_observed`. A gridded catalogue knows its shot noise."""
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(
                "noise must map tracers' names to standard deviations: {'co': '11 uK'}."
            )
        given = given or {}
        require_known(given, [cube.name for cube in aligned.cubes], "noise")
        noises = []
        for cube in aligned.cubes:
            own = given[str(cube.name)] if cube.name in given else _shot_noise(cube)
            noise = cls(aligned.array(standard_deviation(own, cube)))
            noises.append(noise.where_observed(aligned.array(cube), describe(cube)))
        return noises

    def where_observed(self, values: Array, name: str) -> Noise:
        """Give every voxel of a cube its noise, which is infinite where either is NaN."""
        return Noise(map_slabs(functools.partial(_masked, name), values, self.sigma))

    def inverse_variance(self) -> Array:
        """Return weights, scaled to at most 1 so that single precision holds their squares."""
        least = np.where(self.sigma > 0, self.sigma, np.inf).min()
        least = np.where(np.isinf(least), 1, least)
        return (least / np.maximum(self.sigma, least)) ** 2

    def weighted_variance(self, window: Array) -> Array:
        """Return each field's sum of ``(w sigma)^2``. That is the noise bias of one mode."""
        step = Step(_weighted_variance, ["z y x"], Output("", summed_over="z"))
        return step(blocks.slabs([window, self.sigma]))

    def added_to(self, values: Array, entropy: int, cube_number: int) -> Array:
        """Draw the noise, and add it to a cube."""
        return add_white_noise(values, self.sigma, entropy, cube_number)


def weighted_sigma(window: Numbers, sigma: Numbers) -> Numbers:
    """Return ``w sigma`` in a slab, which must be known wherever the window has weight."""
    scaled = window * np.where(window > 0, sigma, 0)
    if not (np.isfinite(scaled) & (scaled >= 0)).all():
        raise ValueError("noise must be finite and not negative wherever the cube has weight.")
    return scaled


def _weighted_variance(cubes: list[Numbers]) -> Numbers:
    scaled = weighted_sigma(*cubes)
    return np.einsum("...zyx,...zyx->...", scaled, scaled, dtype=float)


def _shot_noise(cube: xr.DataArray) -> xr.DataArray | float:
    if (sigma := shot_noise_of(cube)) is not None:
        return sigma
    raise ValueError(
        f"{describe(cube)} needs the standard deviation of its noise in each voxel: "
        f"noise={{{cube.name!r}: ...}}. Give 0 if the covariance holds all of it."
    )


def _masked(
    name: str, fields: Numbers, channels: Numbers, values: Numbers, sigma: Numbers
) -> Numbers:
    reject_infinities(values, name)
    if (sigma < 0).any():
        raise ValueError(f"{name} has negative noise. Mark unobserved voxels with NaN or infinity.")
    return np.where(np.isnan(values) | np.isnan(sigma), np.inf, sigma).astype(values.dtype)
