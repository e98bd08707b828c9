"""Measuring more cubes through the window function of a measurement that has been set up."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xlim._provenance import MADE_BY
from xlim._types import Array, Errors
from xlim.compute import threads
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import cosmology_of
from xlim.cube.axes import find_axes
from xlim.cube.dataset import SHOT_NOISE_TAG
from xlim.cube.matching import on_one_grid
from xlim.fourier.products import FirstOnly
from xlim.fourier.weighting import Maps, WindowSums
from xlim.fourier.windowed import Window, masked_like
from xlim.spectra.layout import SpectrumLayout
from xlim.spectra.measurement import KnownWindow, Measurement

_NOTES = MADE_BY, "history", "seed"  # attributes that no spectrum depends on


class FurtherMaps:
    """Puts cubes on the grid of a measurement, whose own ``cubes`` are as the user gave them.

    The work on labels is kept, and serves again while cubes come labelled like the last.
    """

    def __init__(
        self, measurement: Measurement, cubes: Sequence[xr.DataArray], window: KnownWindow
    ) -> None:
        self._measurement, self._window = measurement, window
        self._cubes = list(cubes if measurement.splits else measurement.aligned.cubes)
        self._last: _Reading | None = None

    def measure(
        self, given: Sequence[xr.DataArray | None], errors: Errors | None, patches: int | None
    ) -> xr.Dataset:
        """Measure cubes, of which any that is None is the measurement's own."""
        cubes = [own if new is None else new for new, own in zip(given, self._cubes, strict=False)]
        reading = self._last
        if reading is None or not all(map(CubeLabels.fit, reading.labels, cubes)):
            as_given, cubes = cubes, self._on_grid(cubes)
            reading = self._reading(cubes, [*map(CubeLabels.of, as_given)])
            if all(
                a.dims == b.dims and a.data is b.data for a, b in zip(as_given, cubes, strict=True)
            ):
                self._last = reading
        values = reading.arrays(cubes)
        result = (
            reading.power(values) if errors is None else reading.spectrum(values, errors, patches)
        )
        scalars = {n: v for cube in cubes[::-1] for n, v in _coords(cube).items() if not v.ndim}
        return result.assign_coords(scalars) if scalars else result

    def _on_grid(self, cubes: list[xr.DataArray]) -> list[xr.DataArray]:
        """Check cubes, and give them the measurement's axes and any extra dimensions they lack."""
        for cube in cubes:
            find_axes(cube)  # which refuses anything but a cube
        own = [each.assign_attrs(cosmology=cosmology_of(each)) for each in self._cubes]
        first, *others = on_one_grid([*own, *cubes])[len(own) :]
        lacking = {
            dim: each.indexes.get(dim, size)
            for each in own
            for dim, size in each.sizes.items()
            if not any(dim in cube.dims for cube in (first, *others))
        }
        splits, added = self._measurement.splits, {*first.dims} - {*own[0].dims}
        if splits and added and (missing := [*lacking.keys() & splits.places[0].keys()]):
            raise ValueError(
                f"The cube lacks the splits {missing}, and has {[*added]}. Rename those if they "
                "are its splits. If it is one sky for every split, add them with expand_dims."
            )
        if lacking:
            first = first.drop_vars(lacking, errors="ignore").expand_dims(lacking)
        return [first, *others]

    def _reading(self, cubes: list[xr.DataArray], labels: list[CubeLabels]) -> _Reading:
        own, splits = self._measurement, self._measurement.splits
        bare = [c.drop_vars({*c.coords} - {*CubeLabels.of(c).coords}) for c in cubes]
        # Only their labels are kept, so that the estimator holds on to no map but its own.
        bare = [c.copy(deep=False, data=np.broadcast_to(c.dtype.type(0), c.shape)) for c in bare]
        aligned = AlignedCubes([splits.first(bare[0])] if splits else bare, own.aligned.sky)
        move = functools.partial(_moved, list(own.aligned.extra), aligned.extra)
        measurement = dataclasses.replace(
            own,
            layout=SpectrumLayout(aligned, own.layout.binning, own.layout.pooled),
            maps=Maps(own.maps.values, [*map(move, own.maps.weights)]),
        )
        (weights, totals), extra = self._window.plain, tuple(aligned.extra.values())
        sums = (
            np.broadcast_to(move(s), extra + s.shape[len(own.aligned.extra) :])
            for s in self._window.sums
        )
        window = Window([*map(move, weights)], move(totals))
        return _Reading(labels, measurement, window, WindowSums(*sums))


@dataclasses.dataclass
class _Reading:
    """A measurement and its window, laid out for cubes with these ``labels``."""

    labels: Sequence[CubeLabels]
    measurement: Measurement
    window: Window
    sums: WindowSums
    labelled: xr.Dataset | None = None

    def arrays(self, cubes: Sequence[xr.DataArray]) -> list[Array]:
        aligned, splits = self.measurement.aligned, self.measurement.splits
        return splits.arrays(aligned, cubes[0]) if splits else [*map(aligned.array, cubes)]

    def spectrum(self, values: Sequence[Array], errors: Errors, patches: int | None) -> xr.Dataset:
        own = self.measurement
        maps = Maps(masked_like(values, self.window, own.names), own.maps.weights)
        return dataclasses.replace(own, maps=maps).spectrum(errors, patches)

    def power(self, values: Sequence[Array]) -> xr.Dataset:
        own = self.measurement
        with threads.one_blas_thread:  # set once, and not by each step
            modes = own.aligned.sky.windowed_modes(values, self.window, own.names)
            sums = own.sums_by_order(modes, FirstOnly(own.pairing.products))
            power = own.as_power(sums, self.sums.weights)
        if self.labelled is None:
            self.labelled = own.labelled({"power": np.zeros(power.shape)}, self.sums)
        result = self.labelled.copy()  # a deep copy costs as much as a small map's transform
        for variable in result.variables.values():
            if not isinstance(variable, xr.IndexVariable):
                variable.data = variable.data.copy()
        result.variables["power"].data = power.reshape(result.variables["power"].shape)
        return result


class CubeLabels(NamedTuple):
    """All of a cube that its spectrum's labels depend on, but for its scalar coordinates."""

    layout: tuple[Any, ...]
    attrs: dict[Hashable, Any]
    coords: dict[Hashable, xr.Variable]

    @classmethod
    def of(cls, cube: xr.DataArray) -> CubeLabels:
        attrs = {key: value for key, value in cube.attrs.items() if key not in _NOTES}
        coords = {name: each for name, each in _coords(cube).items() if each.ndim}
        return cls((cube.name, cube.dims, cube.shape, type(cube.data)), attrs, coords)

    def fit(self, cube: object) -> bool:
        if not isinstance(cube, xr.DataArray):
            return False
        layout, attrs, coords = self.of(cube)
        return (
            layout == self.layout
            and _are_equal(attrs, self.attrs)
            and coords.keys() == self.coords.keys()
            and all(each.identical(self.coords[name]) for name, each in coords.items())
        )


def _coords(cube: xr.DataArray) -> dict[Hashable, xr.Variable]:
    return {n: v for n, v in cube.coords.variables.items() if SHOT_NOISE_TAG not in v.attrs}


def _are_equal(first: Mapping[Hashable, Any], second: Mapping[Hashable, Any]) -> bool:
    return first.keys() == second.keys() and all(
        value is second[key] or np.array_equal(value, second[key]) for key, value in first.items()
    )


def _moved(old: Sequence[Hashable], new: Mapping[Hashable, int], array: Array) -> Array:
    """Lay an array over (*old, ...) out over (*new, ...), with length 1 along the added ones."""
    order = [old.index(dim) for dim in new if dim in old]
    array = array.transpose(*order, *range(len(old), array.ndim))
    return array[tuple(slice(None) if dim in old else None for dim in new)]
