"""Which cubes a spectrum multiplies, and those cubes as the transform sees them."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from xlim._types import Array, Names, Numbers, SkyKind, WeightsLike
from xlim.compute import blocks
from xlim.compute.nested import mapped
from xlim.compute.steps import Output, Step
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import units_of
from xlim.cube.beam import recorded_beam
from xlim.cube.dataset import as_names
from xlim.cube.matching import per_voxel
from xlim.cube.sky import sky_grid
from xlim.fourier import weighting
from xlim.fourier.modes import Modes, channel_sums
from xlim.fourier.products import AllPairs, DisjointPairs
from xlim.fourier.sky_pass import on_tiles
from xlim.fourier.weighting import Maps, Sums
from xlim.spectra.layout import power_units, weight_arrays


@dataclass(frozen=True)
class FieldPairs:
    """The kind of a spectrum, and for splits how many lie along each dimension."""

    kind: Literal["auto", "cross", "split"]
    shape: tuple[int, ...] = ()

    @property
    def products(self) -> AllPairs | DisjointPairs:
        """The spectrum's own product comes first, and each cube's square last."""
        return DisjointPairs(self.shape) if self.shape else AllPairs(len(self.used))

    @property
    def used(self) -> Numbers:
        """Return how often that product holds each pair of cubes."""
        if self.kind == "split":
            return DisjointPairs(self.shape).used()
        return np.ones((1, 1)) if self.kind == "auto" else (1 - np.eye(2)) / 2

    def over_pairs(self, matrices: Array) -> Array:
        return (matrices * self.used).sum(axis=(-2, -1))

    def attrs(self) -> dict[str, str | int]:
        counts = {"n_splits": len(self.used), "n_pairs": int(self.used.sum()) // 2}
        return {"estimator": self.kind, **(counts if self.shape else {})}


@dataclass(frozen=True)
class Crossing:
    """Cubes and their weights, paired for one spectrum. ``joint`` cubes share a window."""

    aligned: AlignedCubes
    maps: Maps
    pairing: FieldPairs
    joint: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return self.aligned.names * (len(self.maps.values) // len(self.aligned.names))

    @property
    def units(self) -> str:
        return power_units(units_of(self.aligned.first), units_of(self.aligned.cubes[-1]))

    def attrs(self) -> dict[str, str | int]:
        """Return what a spectrum records of how it was measured."""
        widths = [comoving_width(cube, self.aligned) for cube in self.aligned.cubes]
        beams = {"beam_widths": f"{widths[0]:.7g} {widths[-1]:.7g}"} if any(widths) else {}
        beams |= {} if self.aligned.sky.is_uniform else {"sky": self.aligned.sky.name}
        return self.pairing.attrs() | {"weighted": int(bool(self.maps.weights))} | beams

    def modes(self) -> Modes:
        return self.aligned.sky.modes(self.maps, self.names, self.joint)

    def weighted(self, *, with_values: bool = True) -> Maps:
        """Return ``w (T - mean)`` and w, scaled alike so that the mean of w is 1.

        Joint cubes have one w between them. On a curved sky, w includes the voxel's volume.
        """
        slabs = blocks.slabs(self.aligned.sky.by_volume(self.maps))
        channels = channel_sums(slabs, self.names, joint=self.joint)
        fields = mapped(lambda sums: sums.sum(axis=-1), channels)
        cube, count = Output("z y x", dtype=self.maps.dtype), len(self.names)
        gives = Maps([cube] * count * with_values, [cube] * (1 if self.joint else count))
        kernel = functools.partial(_weighted, joint=self.joint, count=len(gives.values))
        scale = np.reshape(fields.weight.mean() / self.aligned.grid.size, ())
        return Step(kernel, ["z y x", "cube", ""], gives)(slabs, fields, scale)


def crossing_of(
    cube: xr.DataArray,
    other: xr.DataArray | None,
    splits: Names,
    weights: WeightsLike,
    sky: SkyKind = "flat",
) -> Crossing:
    """Read the cubes of an auto spectrum, a cross spectrum with ``other``, or one of ``splits``."""
    if splits is None:
        aligned = AlignedCubes([cube] if other is None else [cube, other], sky)
        maps = Maps(aligned.arrays, weight_arrays(aligned, weights))
        pairing = FieldPairs("auto" if other is None else "cross")
        return Crossing(aligned, maps, pairing, joint=other is not None)
    if other is not None:
        raise ValueError("Give other or splits, not both. To cross splits with a cube, coadd them.")
    whole, dims = AlignedCubes([cube]), as_names(splits)
    shape = tuple(whole.extra[each] for each in whole.pooled_dims(dims))
    if min(shape, default=0) < 2:
        raise ValueError(f"split_spectrum needs two or more splits along each of {dims}.")
    places = [dict(zip(dims, i, strict=True)) for i in itertools.product(*map(range, shape))]
    aligned = AlignedCubes([cube.isel(places[0], drop=True)], sky)

    def parts(array: xr.DataArray) -> list[Array]:
        return [aligned.array(array.isel(place, missing_dims="ignore")) for place in places]

    arrays = [] if weights is None else parts(per_voxel(weights, cube, "weights"))
    return Crossing(aligned, Maps(parts(cube), arrays), FieldPairs("split", shape))


def comoving_width(cube: xr.DataArray, aligned: AlignedCubes) -> float:
    """Return the FWHM in Mpc of a round beam as large as the cube's mean one, or 0 for none."""
    if (matrices := recorded_beam(cube, aligned.axes)) is None:
        return 0.0
    width = float(np.sqrt(np.linalg.det(matrices)).mean() ** 0.5)
    if aligned.axes.is_box:
        return width
    return width * aligned.grid.spacing[1] / sky_grid(aligned.first, aligned.axes).pixel_size()[0]


def _weighted(maps: Maps, fields: Sums, scale: Numbers, *, joint: bool, count: int) -> Maps:
    n, means = len(maps.values), fields.mean.astype(maps.dtype)
    factor = maps.dtype.type(1 / scale.item() if scale.item() else 0)

    def kernel(field: tuple[int, ...], parts: Sequence[Numbers]) -> list[Numbers]:
        levels = means[field][:, None, None, None] if count else None
        values, weights = weighting.weighted(Maps(parts[:n], parts[n:]), levels, joint=joint)
        return [each * factor for each in (*values[:count], *weights)]

    cubes = on_tiles(kernel, [*maps.values, *maps.weights], count + (1 if joint else n))
    return Maps(cubes[:count], cubes[count:])
