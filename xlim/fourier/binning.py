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

from xlim._types import Numbers
from xlim.fourier.grid import Grid, fold

# A mode that lies on an edge but for rounding belongs to the upper bin, in any axis order.
EDGE_ROUNDING = 1 - 1e-11


@dataclass(frozen=True)
class Binning:
    """Spherical bins (one set of edges) or cylindrical ones (k_perp and k_par edges) on a grid."""

    grid: Grid
    edges: tuple[tuple[float, ...], ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def counts(self) -> Numbers:
        """Modes of the full grid in each bin, without k = 0."""
        return _census(self)[0].copy()

    @property
    def centres(self) -> list[Numbers]:
        """Mean wavenumber of each bin's modes, or its midpoint if it has none."""
        return [centre.copy() for centre in _census(self)[1]]

    def total(self, values: Numbers, rows: range) -> Numbers:
        """Sum ``values`` (depth, rows, k_x, parts) over the full grid's modes in each bin.

        ``values`` is overwritten.
        """
        folded = fold(values)
        if rows.start == 0:
            folded[0, 0, 0] = 0
        for column in np.flatnonzero(self.grid.multiplicity(2) == 1):
            folded[:, :, column] *= 0.5
        runs = _runs(self, rows)
        sums = np.add.reduceat(folded.reshape(-1), runs.starts * values.shape[-1])
        return 2 * np.bincount(runs.bins, sums, self.size + 1)[:-1]

    def spread(self, table: Numbers, rows: range) -> Numbers:
        """Give each folded mode its bin's entry of ``table``, or the last if it is in none."""
        runs = _runs(self, rows)
        values = np.repeat(table[runs.bins], runs.lengths)
        return values.reshape(self.grid.shape[0] // 2 + 1, len(rows), -1)


class _Runs(NamedTuple):
    starts: Numbers
    lengths: Numbers
    bins: Numbers  # Binning.size stands for "in no bin"


def _squared(edges: tuple[float, ...]) -> Numbers:
    return np.square(np.multiply(edges, EDGE_ROUNDING))


@functools.lru_cache(maxsize=512)
def _runs(binning: Binning, rows: range) -> _Runs:
    grid, outside = binning.grid, binning.size
    kx2, kz2 = grid.wavenumbers(2) ** 2, grid.wavenumbers(0) ** 2
    limits = _squared(binning.edges[0]) - grid.row_wavenumbers(rows)[:, None] ** 2
    bins = np.arange(-1, binning.shape[0] + 1)
    inside = (bins >= 0) & (bins < binning.shape[0])
    if len(binning.edges) == 1:
        ends = np.searchsorted(kx2, limits - kz2[:, None, None])
    else:
        ends = np.broadcast_to(np.searchsorted(kx2, limits), (kz2.size, *limits.shape))
        par = np.searchsorted(_squared(binning.edges[1]), kz2, side="right")[:, None, None] - 1
        inside = inside & (par >= 0) & (par < binning.shape[1])
        bins = bins * binning.shape[1] + par
    lengths = np.diff(ends, prepend=0, append=kx2.size)
    used = lengths > 0
    bins = np.broadcast_to(np.where(inside, bins, outside), lengths.shape)[used]
    lengths = lengths[used]
    return _Runs(np.cumsum(lengths) - lengths, lengths, bins)


@functools.lru_cache(maxsize=4)
def transverse_modes(grid: Grid) -> tuple[Numbers, Numbers]:
    """Return the distinct values of k_perp squared, rising, and the number of modes with each."""
    squares = np.add.outer(grid.wavenumbers(1) ** 2, grid.wavenumbers(2) ** 2)
    values, index = np.unique(squares.ravel(), return_inverse=True)
    return values, np.bincount(index, np.outer(grid.multiplicity(1), grid.multiplicity(2)).ravel())


def histogram(squares: Numbers, weights: Numbers, limits: Numbers) -> Numbers:
    """Sum ``weights`` between ``limits`` on the rising values ``squares``."""
    return np.diff(np.append(0, np.cumsum(weights))[np.searchsorted(squares, limits)])


def shell_counts(grid: Grid, edges: tuple[float, ...]) -> Numbers:
    """Count the full grid's modes in spherical bins, without k = 0."""
    squares, weights = transverse_modes(grid)
    limits = _squared(edges) - grid.wavenumbers(0)[:, None] ** 2
    counts = grid.multiplicity(0) @ histogram(squares, weights, limits)
    counts[0] -= edges[0] == 0
    return counts


@functools.lru_cache(maxsize=64)
def _census(binning: Binning) -> tuple[Numbers, list[Numbers]]:
    grid, edges = binning.grid, binning.edges
    perp2, n_perp = transverse_modes(grid)
    par2, n_par = grid.wavenumbers(0) ** 2, grid.multiplicity(0)
    if len(edges) == 1:
        counts = shell_counts(grid, edges[0])
        k_sum = sum(
            n * histogram(perp2, n_perp * np.sqrt(perp2 + kz2), _squared(edges[0]) - kz2)
            for kz2, n in zip(par2, n_par, strict=True)
        )
        return counts, [_mean(np.asarray(k_sum), counts, edges[0])]
    along, centres = [], []
    for squares, n, axis_edges in (perp2, n_perp, edges[0]), (par2, n_par, edges[1]):
        along.append(histogram(squares, n, _squared(axis_edges)))
        k_sum = histogram(squares, n * np.sqrt(squares), _squared(axis_edges))
        centres.append(_mean(k_sum, along[-1], axis_edges))
    counts = np.outer(*along)
    counts[0, 0] -= edges[0][0] == 0 and edges[1][0] == 0
    return counts, centres


def _mean(k_sum: Numbers, counts: Numbers, edges: tuple[float, ...]) -> Numbers:
    midpoints = np.add(edges[:-1], edges[1:]) / 2
    return np.divide(k_sum, counts, out=midpoints, where=counts > 0)
