"""Functions of (k_perp, k_par), tabulated without visiting every mode.

The modes of a plane fall in rings of one k_perp, so a table (k_par, ring) stands for a whole grid.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from xlim._arithmetic import ratio_or_zero
from xlim._types import Numbers
from xlim.fourier.binning import BinAxis, Binning
from xlim.fourier.grid import Grid, ModeFunction, squared_limits

Axes = tuple[BinAxis, ...]

_MOST_EXACT_RINGS = 2**12
# Wider planes have rings of this relative width in k_perp squared. A smooth function's mean over a
# bin then moves by about 1e-6.
_RING_WIDTH = 5e-3
_MODES_AT_ONCE = 2**19


class Rings:
    """The rings of a grid. None lies across an edge of the given bins."""

    def __init__(self, grid: Grid, *bins: Axes) -> None:
        self.grid, self.k_par = grid, grid.wavenumbers(0)
        ky2, kx2 = self._squares = grid.wavenumbers(1) ** 2, grid.wavenumbers(2) ** 2
        cuts = self._cuts(bins)
        counts, sums = np.zeros((2, cuts.size))
        for rows in np.array_split(np.arange(ky2.size), ky2.size * kx2.size // _MODES_AT_ONCE + 1):
            squares = np.add.outer(ky2[rows], kx2).ravel()
            n = np.outer(grid.multiplicity(1)[rows], grid.multiplicity(2)).ravel()
            ring = np.searchsorted(cuts, squares, side="right") - 1
            counts += np.bincount(ring, n, cuts.size)
            sums += np.bincount(ring, n * squares, cuts.size)
        used = counts > 0
        self._starts, self.in_plane = cuts[used], counts[used]
        self.k_perp = np.sqrt(sums[used] / counts[used])

    @property
    def counts(self) -> Numbers:
        """How many modes of the full grid each entry of a table stands for."""
        return np.outer(self.grid.multiplicity(0), self.in_plane)

    def of_plane(self) -> Numbers:
        """Return the ring of each mode with k_y >= 0 and k_x >= 0."""
        return np.searchsorted(self._starts, np.add.outer(*self._squares), side="right") - 1

    def bins(self, axes: Axes) -> Numbers:
        """Return each entry's flat bin. One past the last stands for none, as at k = 0."""
        return _table_bins(self, axes)

    def tabulate(self, function: ModeFunction, where: Numbers | None = None) -> Numbers:
        """Return a function's table. It is 0, and the function is not asked, at k = 0."""
        return off_origin(function, self.k_perp, self.k_par[:, None], where)

    def means(self, table: Numbers, axes: Axes) -> Numbers:
        """Average a table over each flat bin's modes. An empty bin gives 0."""
        size, bins = math.prod(len(axis.edges) - 1 for axis in axes), self.bins(axes).ravel()
        top, bottom = (
            np.bincount(bins, each.ravel(), size + 1)[:size]
            for each in (table * self.counts, self.counts)
        )
        return ratio_or_zero(top, bottom)

    def _cuts(self, bins: tuple[Axes, ...]) -> Numbers:
        ky2, kx2 = self._squares
        if ky2.size * kx2.size <= _MOST_EXACT_RINGS:
            return np.unique(np.add.outer(ky2, kx2))
        lowest, highest = np.log(np.square(self.grid.k_limits("k_perp")))
        cuts = [np.zeros(1), np.exp(np.arange(lowest - _RING_WIDTH / 2, highest, _RING_WIDTH))]
        for name, edges in (axis for axes in bins for axis in axes if axis.name != "k_par"):
            along = self.k_par[:, None] ** 2 if name == "k" else 0
            cuts.append((squared_limits(edges) - along).clip(0).ravel())
        return np.unique(np.concatenate(cuts))


@functools.lru_cache(maxsize=16)
def rings_of(grid: Grid, *bins: Axes) -> Rings:
    """Return `Rings`, made once."""
    return Rings(grid, *bins)


@functools.lru_cache(maxsize=4)
def _table_bins(rings: Rings, axes: Axes) -> Numbers:
    numbers = bin_numbers(axes, rings.k_perp, rings.k_par[:, None])
    numbers[0, 0] = math.prod(len(axis.edges) - 1 for axis in axes)
    numbers.flags.writeable = False
    return numbers


def bin_numbers(axes: Axes, k_perp: Numbers, k_par: Numbers) -> Numbers:
    """Return the flat bins of wavevectors, or one past the last."""
    squares = {"k": k_perp**2 + k_par**2, "k_perp": k_perp**2, "k_par": k_par**2}
    number, inside, size = np.zeros(squares["k"].shape, int), np.True_, 1
    for name, edges in axes:
        along = np.searchsorted(squared_limits(edges), squares[name], side="right") - 1
        inside = inside & (along >= 0) & (along < len(edges) - 1)
        number, size = number * (len(edges) - 1) + along, size * (len(edges) - 1)
    return np.where(inside, number, size)


def off_origin(
    function: ModeFunction, k_perp: Numbers, k_par: Numbers, where: Numbers | None = None
) -> Numbers:
    """Evaluate a function on flat arrays of the wavevectors but k = 0, and give 0 elsewhere."""
    k_perp, k_par = np.broadcast_arrays(k_perp, k_par)
    asked = (k_perp + k_par > 0) & (True if where is None else where)
    values = np.zeros(k_perp.shape)
    values[asked] = function(k_perp[asked], k_par[asked])
    return values


def bin_means(binning: Binning, function: ModeFunction) -> Numbers:
    """Average a function over each bin's modes. An empty bin gives 0."""
    rings = rings_of(binning.grid, binning.axes)
    table = rings.tabulate(function, rings.bins(binning.axes) < binning.size)
    return rings.means(table, binning.axes).reshape(binning.shape)
