"""The geometries of the sky: one flat box, or every voxel at its true comoving position.

The science is written against `SkyGeometry`, and never asks which kind it has.
"""

from __future__ import annotations

import abc
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import scipy
import xarray as xr

from xlim._arithmetic import ratio_or_zero
from xlim._random import stream
from xlim._types import Array, Numbers, QuantityLike, SkyKind
from xlim.compute import blocks
from xlim.compute.steps import Output, Step
from xlim.cube.attributes import cosmology_of, describe
from xlim.cube.axes import Axes, require_two
from xlim.cube.cosmology import load_cosmology
from xlim.cube.geometry import Geometry, checked, fourier_grid, measure, padding_of
from xlim.cube.sky import SkyGrid, sky_grid, unit_vectors
from xlim.cube.spectral import channel_edges, redshifts_of
from xlim.fourier.binning import Binning, Legendre
from xlim.fourier.grid import Grid, ModeFunction, scale
from xlim.fourier.modes import Modes, Pencils, filtered, plain_modes, window_sums
from xlim.fourier.nufft import CurvedTransform, LightCone, Plan
from xlim.fourier.operators import CovarianceOperator, CurvedCovariance, FlatCovariance
from xlim.fourier.products import Mixed, Plain
from xlim.fourier.transform import FlatBox
from xlim.fourier.weighting import Maps, WindowSums
from xlim.fourier.white_noise import add_white_noise
from xlim.fourier.windowed import Window, masked_like, windowed_modes

MOCK_STREAM = 103
_NO_MIDDLE = 0.1  # the mean direction of nearly the whole sky is shorter
_NARROW = math.cos(math.radians(10))
# A window in the box is smoothed over this many cells, and cut below this share of its typical
# value, since it rings and shows the voxels' lattice.
_SMOOTHING, _LEAST_WINDOW = 0.7, 0.03


class SkyGeometry(abc.ABC):
    """Where a cube's voxels lie. The defaults are those of voxels that are the box's own cells.

    ``geometry`` has the cube's shape and its central voxel. ``grid`` is the box in which the
    Fourier modes are taken, whose cells have that voxel's size. ``volume`` is in Mpc^3.
    """

    name: ClassVar[SkyKind]
    is_uniform: ClassVar[bool]  # whether all voxels have one size and one line of sight
    solver_copies: ClassVar[int]  # of the padded box, that a `covariance_operator` holds
    geometry: Geometry
    grid: Grid
    volume: float
    is_narrow = True  # enough for cylindrical bins, which take one line of sight
    # A mode count takes a voxel for one sample, though a large one spans several cells.
    cells_per_sample = 1.0

    @abc.abstractmethod
    def modes(self, maps: Maps, names: Sequence[str], joint: bool = False) -> Modes:
        """Transform cubes. Each voxel counts by its volume."""

    @abc.abstractmethod
    def multipole_sums(
        self, modes: Pencils, binning: Binning, products: Plain, order: int
    ) -> Array:
        """Do as `Modes.reduce`, with the weight ``(2 l + 1) L_l(mu)`` for each mode."""

    @abc.abstractmethod
    def covariance_operator(self, binning: Binning) -> CovarianceOperator:
        """Return the covariance between voxels, of fields that are stationary in a padded box."""

    @abc.abstractmethod
    def draw(self, zeros: Array, gains: Sequence[ModeFunction], seed: int) -> list[Array]:
        """Filter one draw of white noise by each gain, and read it at the voxels of ``zeros``."""

    def windowed_modes(
        self, values: Sequence[Array], window: Window, names: Sequence[str]
    ) -> Pencils:
        """Transform further cubes through a window that is known."""
        return self.modes(Maps(masked_like(values, window, names), window.weights), names)

    def attrs(self) -> dict[str, str]:
        """Return what a spectrum records of its sky."""
        return {"sky": self.name}

    def padding(self, cube: xr.DataArray, periodic: bool | None, padding: QuantityLike) -> float:
        """Return the gap, in Mpc, between the opposite faces of the box."""
        return padding_of(cube, periodic, padding)

    def voxel_volumes(self, dtype: Any = float) -> Numbers:
        """Return each voxel's volume, in cells, over (z, y, x)."""
        return np.ones((1, 1, 1), dtype)

    def voxel_sides(self) -> Numbers:
        """Return the typical sides of a voxel, in cells: (1 or each plane of the box, 3)."""
        return np.ones((1, 3))

    def times_volume(self, values: Array, power: float = 1) -> Array:
        """Multiply each voxel by a power of its volume in cells. One with no volume becomes 0."""
        return values

    def by_volume(self, maps: Maps) -> Maps:
        """Multiply the weights by the voxels' volumes."""
        return maps

    def gridded(self, maps: Maps) -> Maps:
        """Return weighted cubes and their windows as fields in the box, with the same modes."""
        return maps

    def volumes_in_box(self) -> Numbers:
        """Return the volume, in cells, of the voxels around each cell of the box."""
        return np.ones((1, 1, 1), np.float32)

    def unrolled(self, windows: Sequence[Array]) -> Sequence[Array]:
        """Return windows in the box, with every line of sight along its first axis."""
        return windows

    def window_sums(self, windows: Sequence[Array], count: int) -> tuple[WindowSums, Array]:
        """From windows ``v w``, return the sums that `Modes` has, and that of ``v (w_i w_j)^2``."""
        sums = window_sums(windows, count)
        return sums, sums.squared_weights


class FlatSky(SkyGeometry):
    """One box, with the voxel of the cube's centre."""

    name, is_uniform, solver_copies = "flat", True, 2

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, self.grid, self.volume = geometry, fourier_grid(geometry), geometry.volume

    @classmethod
    def of(cls, cube: xr.DataArray, axes: Axes) -> FlatSky:
        return cls(checked(measure(cube, axes)))

    def modes(self, maps: Maps, names: Sequence[str], joint: bool = False) -> Modes:
        return Modes(maps, names, FlatBox(self.grid), joint)

    def windowed_modes(
        self, values: Sequence[Array], window: Window, names: Sequence[str]
    ) -> Pencils:
        return windowed_modes(values, window, names, FlatBox(self.grid))

    def attrs(self) -> dict[str, str]:
        return {}

    def multipole_sums(
        self, modes: Pencils, binning: Binning, products: Plain, order: int
    ) -> Array:
        return modes.reduce(dataclasses.replace(binning, mode_weight=Legendre(order)), products)

    def covariance_operator(self, binning: Binning) -> CovarianceOperator:
        return FlatCovariance(binning, self.geometry.shape)

    def draw(self, zeros: Array, gains: Sequence[ModeFunction], seed: int) -> list[Array]:
        white = add_white_noise(zeros, np.ones((1,) * zeros.ndim), seed)
        return [filtered(plain_modes([white], self.grid), self.grid, gain) for gain in gains]


class CurvedSky(SkyGeometry):
    """A light cone, within a box that faces it. The line of sight is each voxel's own."""

    name, is_uniform, solver_copies = "curved", False, 8

    def __init__(self, geometry: Geometry, cone: LightCone, pixel_radians: Numbers) -> None:
        self.geometry, self.cone, self.grid, self._pixel = geometry, cone, cone.grid, pixel_radians
        self.volume = cone.shells.sum() * cone.solid_angles.sum()
        self.is_narrow = bool(cone.directions[0].min() >= _NARROW)
        typical = [np.square(each).sum() / each.sum() for each in (cone.shells, cone.solid_angles)]
        self.cells_per_sample = float(np.prod(typical) / self.grid.voxel_volume)

    @classmethod
    def of(cls, cube: xr.DataArray, axes: Axes) -> CurvedSky:
        return cls(*_light_cone(cube, axes), np.radians(sky_grid(cube, axes).pixel_size()))

    def modes(
        self, maps: Maps, names: Sequence[str], joint: bool = False, orders: tuple[int, ...] = ()
    ) -> Modes:
        needed = self.cone.memory(len(names), maps.dtype.itemsize)
        blocks.require_room(needed, maps, "The curved sky")
        transform = CurvedTransform(self.cone, orders)
        return Modes(maps, names, transform, joint, volumes=self.voxel_volumes(maps.dtype))

    def multipole_sums(
        self, modes: Pencils, binning: Binning, products: Plain, order: int
    ) -> Array:
        # Yamamoto's estimator: each cube's plain transform, times one with the Legendre weight.
        assert isinstance(modes, Modes)
        twice, count = Maps(*([*part, *part] for part in modes.maps)), len(modes.names)
        both = self.modes(twice, [*modes.names] * 2, modes.joint, (0,) * count + (order,) * count)
        return (2 * order + 1) * both.reduce(binning, Mixed(products))

    def covariance_operator(self, binning: Binning) -> CovarianceOperator:
        return CurvedCovariance(self.cone, binning)

    def draw(self, zeros: Array, gains: Sequence[ModeFunction], seed: int) -> list[Array]:
        fields, grid = zeros.shape[:-3], self.grid
        blocks.require_room(self.cone.memory(math.prod(fields), 4), zeros, "The curved sky")
        plan = Plan(self.cone, np.float32)
        tables = [grid.tabulate(gain, range(grid.shape[1])).astype(np.float32) for gain in gains]
        values = np.empty((len(gains), *zeros.shape), np.float32)
        for number, field in enumerate(np.ndindex(fields)):
            white = stream(seed, MOCK_STREAM, number).standard_normal(grid.shape, np.float32)
            modes = scipy.fft.rfftn(white)
            values[:, *field] = [plan.to_voxels(scale(modes, table)) for table in tables]
        return list(values)

    def padding(self, cube: xr.DataArray, periodic: bool | None, padding: QuantityLike) -> float:
        if periodic:
            raise ValueError("A curved sky is not periodic.")
        return super().padding(cube, periodic, padding)

    def voxel_volumes(self, dtype: Any = float) -> Numbers:
        return self.cone.volumes(dtype)

    def voxel_sides(self) -> Numbers:
        cone, spacing = self.cone, self.grid.spacing
        height = cone.radii * self._pixel[0] / spacing[1]
        areas = np.average(cone.solid_angles, weights=cone.solid_angles) / self._pixel.prod()
        sides = np.column_stack([cone.shells / cone.radii**2 / spacing[0], height, height * areas])
        # The box's other planes hold no channel.
        return np.pad(sides, [(0, self.grid.shape[0] - len(sides)), (0, 0)], "wrap")

    def times_volume(self, values: Array, power: float = 1) -> Array:
        volumes = self.voxel_volumes(values.dtype)
        return values * np.power(volumes, power, out=np.zeros_like(volumes), where=volumes > 0)

    def by_volume(self, maps: Maps) -> Maps:
        return maps.times(self.voxel_volumes(maps.dtype))

    def gridded(self, maps: Maps) -> Maps:
        sizes = dict(zip(("depth", "height", "width"), self.grid.shape, strict=True))
        each = Output("depth height width", sizes, maps.dtype)
        gives = Maps([each] * len(maps.values), [each] * len(maps.weights))
        step = Step(functools.partial(_gridded, self.cone), ["z y x"], gives)
        return step(blocks.slabs(maps, whole=True))

    def volumes_in_box(self) -> Numbers:
        volumes = self.voxel_volumes()
        squares, filling = _gridded(self.cone, Maps([], [volumes**2, volumes])).weights
        return ratio_or_zero(squares, filling).astype(np.float32)

    def unrolled(self, windows: Sequence[Array]) -> Sequence[Array]:
        # What a beam, a flagged channel or a model does depends on the local line of sight, which
        # this keeps. It stretches the footprint, which matters only to the widest modes.
        gaps = [(0, 0)] * (windows[0].ndim - 3)
        gaps += [(0, n - m) for n, m in zip(self.grid.shape, self.geometry.shape, strict=True)]
        return [np.pad(self.times_volume(each, -0.5), gaps) for each in windows]

    def window_sums(self, windows: Sequence[Array], count: int) -> tuple[WindowSums, Array]:
        first, second = (
            window_sums([self.times_volume(each, power) for each in windows], count)
            for power in (-0.5, -0.75)
        )
        return first, second.squared_weights


def sky_named(name: SkyKind) -> type[FlatSky | CurvedSky]:
    """Return the kind of sky that ``sky=`` asks for."""
    for kind in FlatSky, CurvedSky:
        if kind.name == name:
            return kind
    raise ValueError(f"sky is 'flat' or 'curved', not {name!r}.")


def _light_cone(cube: xr.DataArray, axes: Axes) -> tuple[Geometry, LightCone]:
    """Return the cube's central voxel, and its light cone in a box of such cells that faces it.

    Curved space has no exact place in a box. Radial distances are kept, and transverse ones are
    true at the central redshift and, to first order, around it.
    """
    if axes.is_box:
        raise ValueError(f"{describe(cube)} is a box, which has no curved sky.")
    redshifts, sky = redshifts_of(cube, axes.los), sky_grid(cube, axes)
    require_two(redshifts, axes.los.name)
    edges, cosmology = channel_edges(cube, axes.los), load_cosmology(cosmology_of(cube))
    if edges.min() <= 0:
        raise ValueError("The band's edge is at a negative redshift. Check the line, or trim it.")
    central = float(1 / np.mean(1 / (1 + edges[[0, -1]])) - 1)
    places = np.concatenate([[central], redshifts, edges])
    along = cosmology.comoving_distance(places).to_value("Mpc")
    across = cosmology.comoving_transverse_distance(places).to_value("Mpc")
    radii, bounds = np.split(along[1:], [redshifts.size])
    outer = across[-edges.size :]
    shells = (
        np.abs(np.diff(bounds)) * (outer[:-1] ** 2 + outer[:-1] * outer[1:] + outer[1:] ** 2) / 3
    )
    radii = radii + (across[0] - along[0])
    spacing = (
        float(np.ptp(bounds)) / radii.size,
        *(across[0] * np.radians(sky.pixel_size())).tolist(),
    )
    directions, solid_angles = _facing(sky), sky.solid_angles()
    ends = np.multiply.outer([radii.min(), radii.max()], directions[:, solid_angles > 0])
    lowest, highest = ends.min(axis=(0, 2)), ends.max(axis=(0, 2))
    own = radii.size, *sky.shape
    needed = np.round((highest - lowest) / spacing).astype(int) + 1
    shape = tuple(
        n if more <= n else scipy.fft.next_fast_len(int(more), real=True)
        for n, more in zip(own, needed, strict=True)
    )
    cone = LightCone(Grid(shape, spacing), radii, directions, lowest, shells, solid_angles)
    return Geometry(own, spacing, central, 0.0), cone


def _facing(sky: SkyGrid) -> Numbers:
    """Return the pixels' directions along the field's middle, and along its columns and rows."""
    directions = np.nan_to_num(unit_vectors(*sky.to_world(*np.indices(sky.shape))))
    y, x = (np.array(sky.shape) - 1) / 2
    centre, before, after = unit_vectors(
        *sky.to_world(np.full(3, y), x + np.array([0, -0.5, 0.5]))
    ).T
    mean = (directions * sky.solid_angles()).sum(axis=(1, 2)) / sky.solid_angles().sum()
    forward = mean / np.linalg.norm(mean) if np.linalg.norm(mean) > _NO_MIDDLE else centre
    up = np.cross(forward, after - before)
    up /= np.linalg.norm(up)
    return np.tensordot([forward, up, np.cross(up, forward)], directions, 1)


def _gridded(cone: LightCone, maps: Maps) -> Maps:
    maps, shape = maps.broadcast(), cone.grid.shape
    plan, batch = Plan(cone, maps.dtype), maps.shape[:-3]
    out = Maps(*([np.empty((*batch, *shape), maps.dtype) for _ in part] for part in maps))
    for field in np.ndindex(batch):
        for cube, target in zip(maps.values, out.values, strict=True):
            target[field] = scipy.fft.irfftn(plan.to_modes(plan.points(cube[field])), shape)
        for cube, target in zip(maps.weights, out.weights, strict=True):
            modes = scipy.ndimage.fourier_gaussian(
                plan.to_modes(plan.points(cube[field])), _SMOOTHING, shape[2]
            )
            window = scipy.fft.irfftn(modes, shape)
            typical = np.vdot(window, window) / (window.sum() or 1)
            target[field] = np.where(window > _LEAST_WINDOW * typical, window, 0)
    return out
