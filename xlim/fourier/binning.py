"""Which modes fall in which bin.

Along x, ``|k|`` rises, so each bin is one contiguous run in every row of the transform. Working
on runs means that no three-dimensional array of wavenumbers or bin numbers is ever built.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from xlim._arithmetic import ratio_or_zero
from xlim._types import Numbers
from xlim.compute import threads
from xlim.fourier import census
from xlim.fourier.grid import COMPONENTS, Grid, ModeFunction, fold, squared_limits

SPHERICAL, CYLINDRICAL = ("k",), ("k_perp", "k_par")


class BinAxis(NamedTuple):
    """Rising edges along ``k``, ``k_perp`` or ``k_par``."""

    name: str
    edges: tuple[float, ...]


@dataclass(frozen=True)
class Legendre:
    """The weight ``(2 l + 1) L_l(mu)`` of each mode."""

    order: int

    def __call__(self, k_perp: Numbers, k_par: Numbers) -> Numbers:
        mu = ratio_or_zero(k_par + 0 * k_perp, np.hypot(k_perp, k_par))
        return (2 * self.order + 1) * scipy.special.eval_legendre(self.order, mu)


@dataclass(frozen=True)
class Binning:
    """Spherical or cylindrical bins on a grid. The mode k = 0 is counted in none of them.

    Each mode counts ``mode_weight(k_perp, k_par)`` times: 0 or 1 for a cut in k, or a Legendre
    polynomial for a multipole.
    """

    grid: Grid
    axes: tuple[BinAxis, ...]
    mode_weight: ModeFunction | None = None
    spreads_to_mean: bool = False

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.edges) - 1 for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def counts(self) -> Numbers:
        """The summed weight of the full grid's modes in each bin: by default, their number."""
        if self.mode_weight:
            return self.sum_of(lambda k_perp, k_par: np.ones(()))
        along = (census.along_axis(self.grid, *axis).counts for axis in self.axes)
        counts = functools.reduce(np.multiply.outer, along).copy()
        counts.flat[0] -= all(axis.edges[0] == 0 for axis in self.axes)
        return counts

    def centres(self, axis: BinAxis) -> Numbers:
        """Return the mean wavenumber of the modes along an axis, or an empty bin's midpoint."""
        counts, k_sums = census.along_axis(self.grid, *axis)
        if self.mode_weight:
            others = tuple(n for n, each in enumerate(self.axes) if each != axis)
            counts, k_sums = (
                v.sum(others) for v in (self.counts, self.sum_of(COMPONENTS[axis.name]))
            )
        elif self.dims == SPHERICAL:
            counts = self.counts
        midpoints = np.add(axis.edges[:-1], axis.edges[1:]) / 2
        return np.divide(k_sums, counts, out=midpoints, where=counts > 0)

    def sum_of(self, function: ModeFunction) -> Numbers:
        """Sum a function over each bin's modes, with their weights."""

        def part(rows: slice) -> Numbers:
            span = range(rows.start, rows.stop)
            values = self.grid.tabulate(function, span) * self.grid.multiplicity(0)[:, None, None]
            return self._folded_total(values[None, ..., None].astype(float, copy=False), span)

        depth, ny, nx = self.grid.shape
        return np.sum([*map(part, threads.pieces(ny, 2 * depth * nx))], axis=0).reshape(self.shape)

    def total(self, values: Numbers, rows: range) -> Numbers:
        """Sum (n, k_z, rows, k_x, parts), which is overwritten, into flat bins: (n, bin)."""
        return self._folded_total(fold(values), rows)

    def total_on_axis(self, values: Numbers) -> Numbers:
        """Sum the modes (n, k_z) with k_perp = 0 into flat bins, leaving out k = 0."""
        runs, width = _runs(self.grid, self.axes, range(1)), self.grid.shape[2] // 2 + 1
        bins = runs.bins[runs.starts % width == 0][1:]
        folded = fold(values.copy())[:, 1:]
        return np.array([np.bincount(bins, each, self.size + 1)[:-1] for each in folded])

    def spread(self, table: Numbers, rows: range) -> Numbers:
        """Give each folded mode its bin's entry of ``table``, or the last if it is in none."""
        runs = _runs(self.grid, self.axes, rows)
        shape = (self.grid.shape[0] // 2 + 1, len(rows), -1)
        values = np.repeat(table[runs.bins], runs.lengths).reshape(shape)
        if self.mode_weight:
            values[self.grid.tabulate(self.mode_weight, rows) == 0] = table[-1]
        if rows.start == 0 and not self.spreads_to_mean:
            values[0, 0, 0] = table[-1]
        return values

    def _folded_total(self, folded: Numbers, rows: range) -> Numbers:
        if rows.start == 0:
            folded[:, 0, 0, 0] = 0
        if self.mode_weight:
            folded *= self.grid.tabulate(self.mode_weight, rows)[..., None]
        # Every k_x but 0 and Nyquist's stands for its negative too.
        for k_x in (0,) if self.grid.shape[2] % 2 else (0, -1):
            for part in range(folded.shape[-1]):  # one at a time, so that NumPy's loops are long
                folded[..., k_x, part] *= 0.5
        runs = _runs(self.grid, self.axes, rows)
        count, parts, slots = len(folded), folded.shape[-1], self.size + 1
        sums = np.add.reduceat(folded.reshape(count, -1), runs.starts * parts, axis=1)
        places = np.add.outer(slots * np.arange(count), runs.bins) if count > 1 else runs.bins
        return (
            2 * np.bincount(places.ravel(), sums.ravel(), count * slots).reshape(count, -1)[:, :-1]
        )


class _Runs(NamedTuple):
    starts: Numbers
    lengths: Numbers
    bins: Numbers  # one past the last stands for "in no bin"


@functools.lru_cache(maxsize=512)
def _runs(grid: Grid, axes: tuple[BinAxis, ...], rows: range) -> _Runs:
    limits = {axis.name: squared_limits(axis.edges) for axis in axes}
    kz2, kx2 = grid.wavenumbers(0)[:, None, None] ** 2, grid.wavenumbers(2) ** 2
    ky2 = grid.row_wavenumbers(rows)[:, None] ** 2
    if "k" in limits:
        ends, par, n_par = np.searchsorted(kx2, limits["k"] - ky2 - kz2), np.zeros((), int), 1
    else:
        ends = np.searchsorted(kx2, limits["k_perp"] - ky2) + np.zeros(kz2.shape, int)
        par = np.searchsorted(limits["k_par"], kz2, side="right") - 1
        n_par = len(limits["k_par"]) - 1
    n_across = ends.shape[-1] - 1
    across = np.arange(-1, n_across + 1)
    inside = (across >= 0) & (across < n_across) & (par >= 0) & (par < n_par)
    bins = np.where(inside, across * n_par + par, n_across * n_par)
    lengths = np.diff(ends, prepend=0, append=kx2.size)
    used = lengths > 0
    lengths, bins = lengths[used], np.broadcast_to(bins, used.shape)[used]
    return _Runs(np.cumsum(lengths) - lengths, lengths, bins)
