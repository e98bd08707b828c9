"""The bridge between labelled cubes and the plain arrays that `xlim.fourier` works on."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xlim._types import Array, Names, SkyKind
from xlim.cube.attributes import cosmology_of, describe, inherited
from xlim.cube.axes import find_axes, labels_of
from xlim.cube.bare import unwrapped
from xlim.cube.dataset import SHOT_NOISE_TAG, as_names, cubes_of
from xlim.cube.geometry import Geometry
from xlim.cube.matching import on_one_grid
from xlim.cube.randoms import warn_if_cubes_share_randoms, warn_if_splits_share_randoms
from xlim.cube.skies import SkyGeometry, sky_named
from xlim.fourier.grid import Grid
from xlim.fourier.modes import Modes
from xlim.fourier.weighting import Maps


class AlignedCubes:
    """Cubes on one grid, seen as arrays shaped (*extra, line of sight, y, x).

    The ``sky`` is named, or is the geometry that other cubes of these voxels have worked out.
    """

    def __init__(self, cubes: Sequence[xr.DataArray], sky: SkyKind | SkyGeometry = "flat") -> None:
        self._sky = sky if isinstance(sky, SkyGeometry) else sky_named(sky)
        self.axes = find_axes(cubes[0])
        cubes = [unwrapped(cube) for cube in cubes]
        self.cubes = on_one_grid(cubes) if len(cubes) > 1 else list(cubes)
        self.first = self.cubes[0]
        if len(cubes) > 1:
            warn_if_cubes_share_randoms(cubes)
        self.extra: dict[Hashable, int] = {
            dim: size
            for cube in self.cubes
            for dim, size in cube.sizes.items()
            if dim not in self.axes.dims
        }
        for cube in cubes:
            for dim in (dim for dim, size in cube.sizes.items() if not size):
                unit = cube[dim].attrs.get("units") if dim in cube.coords else None
                raise ValueError(
                    f"Dimension {dim!r} is empty. A slice must run in the direction of its axis"
                    + (f", and be in its unit, {unit}" if unit else "")
                    + ". lim.cut takes any unit and either order."
                )

    @functools.cached_property
    def sky(self) -> SkyGeometry:
        return (
            self._sky if isinstance(self._sky, SkyGeometry) else self._sky.of(self.first, self.axes)
        )

    @property
    def geometry(self) -> Geometry:
        return self.sky.geometry

    @property
    def grid(self) -> Grid:
        """That of the modes, which may be larger than the cube."""
        return self.sky.grid

    @property
    def names(self) -> tuple[str, ...]:
        """How messages name each cube."""
        return tuple(describe(cube) for cube in self.cubes)

    @property
    def directions(self) -> tuple[int, ...]:
        """Whether each axis runs towards larger distances and angles (1), or the other way (-1)."""
        steps = (np.diff(labels_of(self.first, axis.name)[:2]).sum() for axis in self.axes.all)
        along, *across = (-1 if step < 0 else 1 for step in steps)
        return -along if self.axes.los.kind == "frequency" else along, *across

    @property
    def order(self) -> tuple[int, ...]:
        """The step, 1 or -1, that makes each axis rise: in frequency, or for a box in length."""
        along, *across = self.directions
        return along if self.axes.is_box else -along, *across

    @property
    def arrays(self) -> list[Array]:
        return [self.array(cube) for cube in self.cubes]

    def modes(self, weights: Sequence[Array] = (), *, joint: bool = False) -> Modes:
        """Transform the cubes, each with its own ``weights`` or with their ``joint`` ones."""
        return self.sky.modes(Maps(self.arrays, weights), self.names, joint)

    def array(self, variable: xr.DataArray, core: Sequence[Hashable] | None = None) -> Array:
        """Return floating-point values over (*extra, *core), of length 1 where they do not vary."""
        dims = (*self.extra, *(self.axes.dims if core is None else core))
        values, order = unwrapped(variable.variable), tuple(d for d in dims if d in variable.dims)
        values = (values if order == values.dims else values.transpose(*order)).data
        index = tuple(slice(None) if dim in variable.dims else None for dim in dims)
        return as_float(values, describe(variable))[index]

    def pooled_dims(self, average_over: Names) -> list[Hashable]:
        """Check the dimensions that are to be pooled."""
        dims = as_names(average_over)
        for dim in dims:
            if dim not in self.extra:
                raise ValueError(
                    f"{dim!r} is not one of the cubes' extra dimensions, {list(self.extra)}."
                )
        return dims

    def extra_coords(self, dims: Sequence[Hashable]) -> dict[Hashable, xr.Variable]:
        """Return the coordinates that span only ``dims``."""
        return {
            name: variable
            for cube in reversed(self.cubes)
            for name, variable in cube.coords.variables.items()
            if set(variable.dims) <= set(dims) and SHOT_NOISE_TAG not in variable.attrs
        }

    def cube(self, values: Array, attrs: dict[str, Any] | None = None) -> xr.DataArray:
        """Label values over (*extra, line of sight, y, x) like the first cube."""
        dims = (*self.extra, *self.axes.dims)
        if values.shape[:-3] != tuple(self.extra.values()):
            shape = (*self.extra.values(), *values.shape[-3:])
            values = np.broadcast_to(values, shape).copy()
        if values.dtype != (precision := float_type(self.first.dtype)):
            values = values.astype(precision)
        variable = xr.Variable(dims, values, inherited(self.first) if attrs is None else attrs)
        variable = variable.transpose(..., *self.first.dims)
        return xr.DataArray(variable, self.extra_coords(dims), name=self.first.name)

    def comoving_attrs(self) -> dict[str, Any]:
        """Return the first cube's attributes, with the cosmology that a comoving result used."""
        return inherited(self.first) | {"cosmology": cosmology_of(self.first)}


class Splits(NamedTuple):
    """The entries of some dimensions, each of which is a cube of the same sky."""

    shape: tuple[int, ...]
    places: list[dict[Hashable, int]]

    @classmethod
    def of(cls, cube: xr.DataArray, dims: Names) -> Splits:
        whole = AlignedCubes([cube])
        names = whole.pooled_dims(dims)
        shape = tuple(whole.extra[dim] for dim in names)
        places = [dict(zip(names, each, strict=True)) for each in np.ndindex(shape)]
        warn_if_splits_share_randoms(cube, places)
        return cls(shape, places)

    def first(self, cube: xr.DataArray) -> xr.DataArray:
        """Return one split, which has the grid and the other dimensions of them all."""
        return cube.isel(self.places[0], drop=True)

    def arrays(self, aligned: AlignedCubes, values: xr.DataArray) -> list[Array]:
        """Return each split's part of a cube, or of its weights or noise."""
        dims = list(self.places[0])
        whole, before = aligned.array(values, (*dims, *aligned.axes.dims)), len(aligned.extra)
        lengths = whole.shape[before : before + len(dims)]
        return [
            whole[
                (slice(None),) * before + tuple(i % n for i, n in zip(place, lengths, strict=True))
            ]
            for place in np.ndindex(self.shape)
        ]


def grid_of(cube: xr.DataArray | xr.Dataset) -> AlignedCubes:
    """Return one field of a cube, or of a Dataset's first, when only its grid matters."""
    first = next(iter(cubes_of(cube).values())) if isinstance(cube, xr.Dataset) else cube
    extra = AlignedCubes([first]).extra
    return AlignedCubes([first.isel(dict.fromkeys(extra, 0), drop=True)])


def float_type(dtype: Any) -> np.dtype[Any]:
    """Return float32 if that holds ``dtype``, and float64 if not."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def as_float(values: Array, name: str) -> Array:
    """Return values as native floating-point numbers, with no copy if they are already."""
    if values.dtype.kind not in "fiub":
        raise TypeError(f"{name} holds {values.dtype} values, not real numbers.")
    precision = float_type(values.dtype)
    return values if values.dtype == precision else values.astype(precision)
