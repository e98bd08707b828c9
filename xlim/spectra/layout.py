"""The steps that every measured spectrum shares."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xlim._types import Array, Bins, Names, Numbers, WeightsLike
from xlim._warning import warn
from xlim.compute.nested import mapped
from xlim.compute.steps import Output, Step
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import cosmology_of, h_of, rest_frequency_of
from xlim.cube.bins import bin_coords, resolve_bins
from xlim.cube.matching import per_voxel, require_known
from xlim.cube.quantities import product_text
from xlim.fourier.binning import Binning
from xlim.fourier.modes import Modes
from xlim.fourier.products import AllPairs, DisjointPairs
from xlim.fourier.weighting import Overlaps
from xlim.models.averaging import grid_attrs
from xlim.spectra.mode_counting import Spectrum, pair_statistics, split_statistics
from xlim.spectra.unevenness import Unevenness, unevenness_of

_LONG_NAMES = {"power": "power", "error": "Gaussian error"}


class SpectrumLayout:
    """The bins and the pooling of one measurement."""

    def __init__(self, aligned: AlignedCubes, bins: Bins | Binning, average_over: Names) -> None:
        self.aligned = aligned
        self.binning: Binning = resolve_bins(bins, aligned.grid, h_of(aligned.first))
        if self.binning.dims != ("k",) and not aligned.sky.is_narrow:
            warn(
                "Cylindrical bins take one line of sight for the whole field, which is too wide "
                "for that. Use multipoles, which follow each voxel's own."
            )
        self.pooled = aligned.pooled_dims(average_over)
        self.kept = [dim for dim in aligned.extra if dim not in self.pooled]
        self.n_fields = math.prod(aligned.extra[dim] for dim in self.pooled)

    def of_pairs(
        self, modes: Modes, *, without_offsets: bool = False, warns: bool = False
    ) -> Spectrum:
        """Return the spectra of every two cubes: (*kept, bin, i, j).

        Modes ``without_offsets`` are kept to be filtered. If it
        ``warns``, that is of two cubes with different flags.
        """
        names = self.aligned.names
        kernel = functools.partial(
            pair_statistics, n_fields=self.n_fields, binning=self.binning, names=names
        )
        sums = modes.reduce(self.binning, AllPairs(len(names)), keep=without_offsets)
        uneven = unevenness_of(
            modes, without_offsets=without_offsets, flagged=names if warns else ()
        )
        return self._statistics(kernel, sums, modes.overlaps, uneven, "bin i j")

    def of_splits(self, modes: Modes, pairs: DisjointPairs) -> Spectrum:
        """Return the mean spectrum of pairs of splits: (*kept, bin)."""
        kernel = functools.partial(
            split_statistics,
            binning=self.binning,
            pairs=pairs,
            n_fields=self.n_fields,
            name=self.aligned.names[0],
        )
        sums, uneven = (
            modes.reduce(self.binning, pairs),
            unevenness_of(modes, without_offsets=False),
        )
        return self._statistics(kernel, sums, modes.overlaps, uneven, "bin")

    def pool(self, sums: Array) -> Array:
        """Add up the fields of (*extra, ...) that are pooled."""
        axes = tuple(list(self.aligned.extra).index(dim) for dim in self.pooled)
        return sums.sum(axis=axes) if axes else sums

    def dataset(
        self, spectrum: Spectrum, units: str | None, more: Sequence[str] = ()
    ) -> xr.Dataset:
        """Label (*kept, bin, *more) as a spectrum."""
        n, bins, flat = len(self.kept), self.binning.dims, spectrum.power.shape
        shape = (*flat[:n], *self.binning.shape, *flat[n + 1 :])
        dims, unit = (*self.kept, *bins, *more), {"units": units} if units else {}
        variables = {
            name: xr.Variable(dims, values.reshape(shape), unit | {"long_name": _LONG_NAMES[name]})
            for name, values in spectrum._asdict().items()
        }
        modes = self.binning.counts * self.n_fields / 2
        variables["n_modes"] = xr.Variable(
            bins, modes, {"units": "1", "long_name": "independent modes"}
        )
        coords = self.aligned.extra_coords(self.kept) | bin_coords(self.binning)
        return xr.Dataset(variables, coords, self._attrs())

    def _statistics(
        self,
        kernel: Callable[..., Spectrum],
        sums: Array,
        overlaps: Overlaps,
        uneven: Unevenness,
        axes: str,
    ) -> Spectrum:
        takes = ["product bin", "i j", "i", "i j", "lag i j", "i"]
        step = Step(functools.partial(_regrouped, kernel), takes, Spectrum(*[Output(axes)] * 2))
        typical = (self.pool(each) / self.n_fields for each in uneven)
        found: Spectrum = step(self.pool(sums), mapped(self.pool, overlaps), *typical)
        return found._replace(error=found.error / math.sqrt(self.aligned.sky.cells_per_sample))

    def _attrs(self) -> dict[str, Any]:
        box, cubes = self.aligned.geometry, self.aligned.cubes
        attrs: dict[str, Any] = {
            "cosmology": cosmology_of(cubes[0]),
            "volume": self.aligned.sky.volume * self.n_fields,
        } | grid_attrs(self.binning.grid)
        if box.redshift is not None:
            attrs["redshift"] = box.redshift
        if len({rest_frequency_of(cube) for cube in cubes}) == 1:
            attrs |= {
                k: cubes[0].attrs[k] for k in ("line", "rest_frequency") if k in cubes[0].attrs
            }
        return attrs


def weight_arrays(aligned: AlignedCubes, weights: WeightsLike) -> list[Array]:
    """Read one set of weights for all cubes, or a mapping by name, or a tuple with one each."""
    if weights is None:
        return []
    names = [cube.name for cube in aligned.cubes]
    if isinstance(weights, Mapping):
        require_known(weights, names, "weights")
        weights = tuple(weights.get(str(name)) for name in names)
    if not isinstance(weights, tuple | list):
        weights = (weights,) * len(names)
    if len(weights) != len(names):
        raise ValueError(f"There are {len(names)} cubes, but {len(weights)} sets of weights.")
    one = xr.DataArray(np.float32(1))  # which, unlike 1.0, raises no cube's precision
    return [
        aligned.array(per_voxel(one if each is None else each, cube, "weights"))
        for each, cube in zip(weights, aligned.cubes, strict=True)
    ]


def power_units(first: str, second: str) -> str:
    """Return the unit of the cross power of two units."""
    return product_text(first, second, "Mpc3")


def _regrouped(
    kernel: Callable[..., Spectrum], sums: Numbers, overlaps: Overlaps, *uneven: Numbers
) -> Spectrum:
    return kernel(sums, overlaps, Unevenness(*uneven))


def squared_units(units: str) -> str:
    """Return the unit of a variance."""
    return product_text(units, units)
