"""The peak finder of Chung (2023, appendix D), on cubes that are read a channel at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from xlim._types import Numbers
from xlim.compute.sweeps import Planes
from xlim.fourier.checks import no_data, reject_infinities
from xlim.fourier.grid import Grid

COLUMNS = ("channel", "row", "column", "value", "radius", "flux", "probability")
_FIRST_REACH = 4  # shells

Voxel = tuple[int, ...]


def find(cubes: Sequence[Planes], *, grid: Grid, count: int, sign: int, name: str) -> Numbers:
    """Return the `COLUMNS` of the first cube's peaks. Any further cubes are posterior samples."""
    field, *samples = (_Field(planes, grid, sign, name) for planes in cubes)
    claimed: list[list[tuple[slice, slice, Numbers]]] = [[] for _ in range(grid.shape[0])]
    best = np.array([field.brightest(channel, []) for channel in range(grid.shape[0])])
    rows = np.full((count, len(COLUMNS)), np.nan)
    for row in rows:
        channel = int(best[:, 0].argmax())
        value, centre = best[channel, 0], (channel, *map(int, best[channel, 1:]))
        if not value > 0:
            break
        shells, flux = field.extent(centre)
        agree = [sample.shell_sums(centre, shells).sum() > 0 for sample in samples]
        radius = (shells - 0.5) * max(grid.spacing)
        row[:] = (
            *centre,
            sign * value,
            radius,
            sign * flux * grid.voxel_volume,
            np.mean(agree) if agree else np.nan,
        )
        for channel, y, x, shell in _shells(grid, centre, shells):
            claimed[channel].append((y, x, shell < shells))
            if field.lies_in(best[channel], y, x):
                best[channel] = field.brightest(channel, claimed[channel])
    return rows


class _Field:
    """A cube less its mean, with the sign that makes what is sought positive."""

    def __init__(self, planes: Planes, grid: Grid, sign: int, name: str) -> None:
        self._planes, self._grid, self._sign = planes, grid, sign
        total, seen = 0.0, 0
        for plane in map(planes, range(grid.shape[0])):
            reject_infinities(plane, name)
            total, seen = (
                total + np.nansum(plane, dtype=float),
                seen + int((~np.isnan(plane)).sum()),
            )
        if not seen:
            raise no_data(name)
        self._mean = total / seen

    def brightest(
        self, channel: int, claimed: list[tuple[slice, slice, Numbers]]
    ) -> tuple[float, ...]:
        values = np.fmax(self._sign * self._planes(channel), -np.inf)
        for y, x, inside in claimed:
            values[y, x][inside] = -np.inf
        place = np.unravel_index(values.argmax(), values.shape)
        return float(values[place]) - self._sign * self._mean, *map(float, place)

    @staticmethod
    def lies_in(best: Numbers, y: slice, x: slice) -> bool:
        return bool(y.start <= best[1] < y.stop and x.start <= best[2] < x.stop)

    def extent(self, centre: Voxel) -> tuple[int, float]:
        """Return how many shells add to the flux before the first that does not, and their sum."""
        reach = _FIRST_REACH
        while ((sums := self.shell_sums(centre, reach))[1:] > 0).all():
            reach *= 2  # ends, since a shell outside the cube sums to 0
        shells = 1 + int(np.argmin(sums[1:] > 0))
        return shells, float(sums[:shells].sum())

    def shell_sums(self, centre: Voxel, count: int) -> Numbers:
        sums = np.zeros(count)
        for channel, y, x, shell in _shells(self._grid, centre, count):
            values = np.nan_to_num(self._planes(channel)[y, x].astype(float) - self._mean)
            sums += np.bincount(shell.ravel(), values.ravel(), count)[:count]
        return self._sign * sums


def _shells(grid: Grid, centre: Voxel, count: int) -> Iterator[tuple[int, slice, slice, Numbers]]:
    """Yield, for each channel that ``count`` shells reach, a window and its voxels' shells."""
    width, spans, squares = max(grid.spacing), [], []
    for middle, length, size in zip(centre, grid.shape, grid.spacing, strict=True):
        reach = math.floor((count - 0.5) * width / size)
        spans.append(slice(max(0, middle - reach), min(length, middle + reach + 1)))
        squares.append(((np.arange(spans[-1].start, spans[-1].stop) - middle) * size / width) ** 2)
    across = squares[1][:, None] + squares[2]
    for channel, along in enumerate(squares[0], start=spans[0].start):
        yield channel, spans[1], spans[2], (np.sqrt(along + across) + 0.5).astype(np.intp)
