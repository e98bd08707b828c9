"""The steps that every measured spectrum shares."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from xlim._types import Array, Bins, Names, Numbers
from xlim.compute.blocks import apply
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import cosmology_of, h_of, rest_frequency_of
from xlim.cube.matching import per_voxel
from xlim.cube.quantities import product_text
from xlim.fourier.binning import Binning
from xlim.fourier.modes import Modes
from xlim.fourier.products import AllPairs
from xlim.fourier.sky_pass import Recipe
from xlim.spectra.bins import bin_coords, resolve_bins
from xlim.spectra.statistics import pair_statistics


class Estimate:
    """The bins and the pooling of one measurement."""

    def __init__(self, aligned: AlignedCubes, bins: Bins, average_over: Names) -> None:
        self.aligned = aligned
        self.binning: Binning = resolve_bins(bins, aligned.grid, h_of(aligned.first))
        self.pooled = aligned.pooled_dims(average_over)
        self.kept = [dim for dim in aligned.extra if dim not in self.pooled]
        self.n_fields = math.prod(aligned.extra[dim] for dim in self.pooled)

    def modes(
        self, weights: Sequence[Array] = (), *, joint: bool = False, reuse: bool = False
    ) -> Modes:
        """Transform the cubes, ready to take every pair's product."""
        names = self.aligned.names
        recipe = Recipe(names, AllPairs(len(names)), weighted=bool(weights), joint=joint)
        return Modes(self.aligned.arrays, recipe, weights=weights, reuse=reuse)

    def matrix(self, modes: Modes) -> Array:
        """Return power and error for every pair of cubes: (*kept, 2, bin, i, j)."""
        names = self.aligned.names
        kernel = functools.partial(pair_statistics, binning=self.binning, names=names)
        return self.statistics(modes, kernel, {"i": len(names), "j": len(names)})

    def statistics(
        self, modes: Modes, kernel: Callable[[Numbers], Numbers], more: dict[str, int]
    ) -> Array:
        """Pool the modes' sums, and run a function of `xlim.spectra.statistics` on them."""
        axes = tuple(list(self.aligned.extra).index(dim) for dim in self.pooled)
        sums = modes.reduce(self.binning)
        batch = tuple(range(len(self.kept)))
        sizes: dict[Hashable, Any] = {"statistic": 2, "k": self.binning.size}
        sizes.update(more)
        inputs = (sums.sum(axis=axes) if axes else sums, (*batch, "product", "sum"))
        return apply(kernel, (*batch, *sizes), inputs, dtype=float, sizes=sizes)

    def dataset(self, statistics: Array, units: str | None, more: Sequence[str] = ()) -> xr.Dataset:
        """Label (*kept, 2, bin, *more) as a spectrum."""
        n, bins = len(self.kept), self.binning.dims
        shape = (*statistics.shape[:n], *self.binning.shape, *statistics.shape[n + 2 :])
        dims, unit = (*self.kept, *bins, *more), {"units": units} if units else {}
        variables = {
            name: xr.Variable(
                dims,
                statistics[(slice(None),) * n + (i,)].reshape(shape),
                unit | {"long_name": long},
            )
            for i, (name, long) in enumerate([("power", "power"), ("error", "Gaussian error")])
        }
        modes = self.binning.counts * self.n_fields / 2
        variables["n_modes"] = xr.Variable(
            bins, modes, {"units": "1", "long_name": "independent modes"}
        )
        coords = self.aligned.extra_coords(self.kept) | bin_coords(self.binning)
        return xr.Dataset(variables, coords, self._attrs())

    def _attrs(self) -> dict[str, Any]:
        box, cubes = self.aligned.geometry, self.aligned.cubes
        attrs: dict[str, Any] = {
            "cosmology": cosmology_of(cubes[0]),
            "volume": box.volume * self.n_fields,
        }
        if box.redshift is not None:
            attrs["redshift"] = box.redshift
        if len({rest_frequency_of(cube) for cube in cubes}) == 1:
            attrs |= {
                k: cubes[0].attrs[k] for k in ("line", "rest_frequency") if k in cubes[0].attrs
            }
        return attrs


def weight_arrays(aligned: AlignedCubes, weights: Any) -> list[Array]:
    """Read one set of weights for all cubes, or a mapping by name, or a tuple with one each."""
    if weights is None:
        return []
    names = [cube.name for cube in aligned.cubes]
    if isinstance(weights, Mapping):
        require_known(weights, names, "weights")
        weights = tuple(weights.get(name) for name in names)
    if not isinstance(weights, tuple | list):
        weights = (weights,) * len(names)
    if len(weights) != len(names):
        raise ValueError(f"There are {len(names)} cubes, but {len(weights)} sets of weights.")
    return [
        aligned.array(per_voxel(1.0 if each is None else each, cube, "weights"))
        for each, cube in zip(weights, aligned.cubes, strict=True)
    ]


def require_known(given: Mapping[Any, Any], names: Sequence[Hashable], what: str) -> None:
    """Refuse a mapping that names something that is not a tracer."""
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"{what} names {unknown[0]!r}, which is not among the tracers {list(names)}."
        )


def power_units(first: str, second: str) -> str:
    """Return the unit of the cross power of two units."""
    return product_text(first, second, "Mpc3")
