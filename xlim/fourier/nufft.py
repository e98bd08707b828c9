"""The transform of voxels that fill a light cone, by finufft's non-uniform FFT.

No voxel is moved: the modes are the sums ``sum T exp(-i k.x)``, at the wavevectors of a box.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from xlim._types import Numbers
from xlim.compute.threads import thread_count
from xlim.fourier.fft import complex_type
from xlim.fourier.grid import Grid

_ACCURACY = {4: 1e-3, 8: 1e-7}  # by the bytes of a value
_UPSAMPLING = 1.25


@dataclass(frozen=True, eq=False)
class LightCone:
    """Voxels (z, y, x) at ``radii`` (z) along unit ``directions`` (3, y, x), within a box.

    A voxel's volume is its channel's ``shells`` times its pixel's ``solid_angles``.
    """

    grid: Grid
    radii: Numbers
    directions: Numbers
    corner: Numbers  # of the box
    shells: Numbers
    solid_angles: Numbers

    def volumes(self, dtype: Any) -> Numbers:
        """Return each voxel's volume, in cells of the box."""
        shells = (self.shells / self.grid.voxel_volume).astype(dtype)
        return shells[:, None, None] * self.solid_angles.astype(dtype)

    def memory(self, count: int, itemsize: int) -> int:
        """Return roughly the most bytes that transforming some cubes takes."""
        voxels = self.radii.size * self.solid_angles.size
        return itemsize * (voxels * (9 + 4 * count) + self.grid.size * (8 + 2 * count))


class Plan:
    """Transforms between the box's modes and the voxels, or those that are ``used``.

    finufft has no real transform. A carrier wave centres it on k_x >= 0, which halves its grid.
    """

    def __init__(self, cone: LightCone, dtype: Any, used: Numbers | None = None) -> None:
        self._grid, self._dtype, self._used = cone.grid, complex_type(dtype), used
        self._shape, self._plans = (cone.radii.size, *cone.solid_angles.shape), dict[int, Any]()
        self._phases = []
        for n, along in enumerate(cone.directions):
            scale = 2 * np.pi / (cone.grid.shape[n] * cone.grid.spacing[n])
            phases = np.multiply.outer(cone.radii.astype(dtype), (scale * along).astype(dtype))
            phases -= np.dtype(dtype).type(scale * cone.corner[n])
            self._phases.append(self.points(phases))
        self._half = *cone.grid.shape[:2], cone.grid.shape[2] // 2 + 1
        turns = self._phases[2] * (self._half[2] // 2)
        self._carrier = np.empty(turns.shape, self._dtype)
        self._carrier.real, self._carrier.imag = np.cos(turns), -np.sin(turns)

    def points(self, values: Numbers) -> Numbers:
        """List the values of the voxels that are used."""
        return values.ravel() if self._used is None else values[self._used]

    def to_modes(self, points: Numbers) -> Numbers:
        """Return the sums over `points`, for k_x >= 0."""
        if not points.size:
            return np.zeros(self._half, self._dtype)
        return np.fft.fftshift(self._plan(1).execute(points * self._carrier), axes=2)

    def to_voxels(self, modes: Numbers) -> Numbers:
        """Return the real field that has these modes, at every voxel."""
        modes = np.fft.ifftshift(modes * (self._grid.multiplicity(2) / self._grid.size), axes=2)
        values = self._plan(2).execute(np.ascontiguousarray(modes, self._dtype))
        return (values * self._carrier.conj()).real.reshape(self._shape)

    def _plan(self, kind: int) -> Any:
        import finufft

        if kind not in self._plans:
            self._plans[kind] = finufft.Plan(
                kind,
                self._half,
                eps=_ACCURACY[self._dtype.itemsize // 2],
                isign=-1 if kind == 1 else 1,
                dtype=self._dtype.name,
                modeord=1,
                upsampfac=_UPSAMPLING,
                nthreads=thread_count(),
            )
            self._plans[kind].setpts(*self._phases)
        return self._plans[kind]


@dataclass(frozen=True)
class CurvedTransform:
    """A `Transform` of cubes whose weights hold the root of their volumes. It adds the other root.

    A cube with an order l gives ``sum T L_l(k.x) exp(-i k.x)``, for unit k and x in the Legendre
    polynomial, by the spherical harmonics of Hand et al. (2017, JCAP 07, 002).
    """

    cone: LightCone
    orders: tuple[int, ...] = ()
    by_channel: ClassVar[bool] = False

    @property
    def grid(self) -> Grid:
        return self.cone.grid

    def start(self, slab: Numbers, out: Numbers) -> None:
        plan = Plan(self.cone, slab.dtype, used := slab.any(axis=0))
        roots = np.sqrt(plan.points(self.cone.volumes(slab.dtype)))
        for cube, target, order in zip(slab, out, self.orders or [0] * len(slab), strict=True):
            points = plan.points(cube) * roots
            target[...] = 0 if order else plan.to_modes(points)
            for of_direction, of_mode in self._harmonics(order, slab.dtype) if order else ():
                target += of_mode * plan.to_modes(
                    points * np.broadcast_to(of_direction, used.shape)[used]
                )

    def finish(self, pencils: Numbers) -> Numbers:
        return pencils.copy()

    def undo_finish(self, modes: Numbers, out: Numbers) -> None:
        out[...] = modes

    def undo_start(self, partial: Numbers, out: Numbers) -> None:
        out[...] = Plan(self.cone, out.dtype).to_voxels(partial)

    def _harmonics(self, order: int, dtype: Any) -> Iterator[tuple[Numbers, Numbers]]:
        along = [
            np.fft.fftfreq(n, d).astype(dtype)
            for n, d in zip(self.grid.shape, self.grid.spacing, strict=True)
        ]
        k = np.ix_(along[0], along[1], along[2][: self.grid.shape[2] // 2 + 1])
        length = np.sqrt(k[0] ** 2 + k[1] ** 2 + k[2] ** 2)
        length[0, 0, 0] = 1
        both = self.cone.directions.astype(dtype), [each / length for each in k]
        return zip(*(_real_harmonics(order, *each) for each in both), strict=True)


def _real_harmonics(order: int, z: Numbers, y: Numbers, x: Numbers) -> Iterator[Numbers]:
    """Yield functions whose products at two unit vectors add up to the Legendre polynomial."""
    legendre, around = (
        np.polynomial.Legendre.basis(order).convert(kind=np.polynomial.Polynomial),
        np.ones((), x.dtype),
    )
    for m in range(order + 1):
        norm = math.sqrt((2 if m else 1) * math.factorial(order - m) / math.factorial(order + m))
        polar = np.polynomial.polynomial.polyval(
            z, (norm * np.asarray(legendre.deriv(m).coef, float)).astype(z.dtype)
        )
        yield from (polar * around.real, polar * around.imag)[: 2 if m else 1]
        around = around * (x + 1j * y)
