"""How many modes each bin holds, and their mean wavenumber, without visiting every mode.

The modes of one k_par differ only in k_perp, so one table of k_perp serves them all.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from xlim._types import Numbers
from xlim.fourier.grid import Grid, squared_limits

_LARGEST_TABLE = 2**19
# Wider grids have their k_perp squared grouped in cells of at most this relative width, which
# leaves counts exact and moves a mean wavenumber by under 1e-7 of itself.
_CELL_WIDTH = 1e-3


class Census(NamedTuple):
    """The modes of the full grid in each bin, and the sum of their wavenumbers."""

    counts: Numbers
    k_sums: Numbers


@functools.lru_cache(maxsize=64)
def along_axis(grid: Grid, name: str, edges: tuple[float, ...]) -> Census:
    """Count along ``k``, ``k_perp`` or ``k_par``. A count along one part of k ignores the other."""
    limits, par2 = squared_limits(edges), grid.wavenumbers(0) ** 2
    if name == "k_par":
        return _between(limits, par2, grid.multiplicity(0))
    if name == "k_perp":
        return _between(limits, *_transverse(grid, limits))
    perp2, n_perp = _transverse(grid, limits - par2[:, None])
    below, counts, k_sums = _cumulative(n_perp), 0, 0
    for kz2, n in zip(par2, grid.multiplicity(0), strict=True):
        ends = np.searchsorted(perp2, limits - kz2)
        counts += n * np.diff(below[ends])
        k_sums += n * np.diff(_cumulative(n_perp * np.sqrt(perp2 + kz2))[ends])
    return Census(np.asarray(counts), np.asarray(k_sums))


def _between(limits: Numbers, squares: Numbers, counts: Numbers) -> Census:
    ends = np.searchsorted(squares, limits)
    return Census(*(np.diff(_cumulative(v)[ends]) for v in (counts, counts * np.sqrt(squares))))


def _cumulative(values: Numbers) -> Numbers:
    return np.append(0, np.cumsum(values))


def _transverse(grid: Grid, limits: Numbers) -> tuple[Numbers, Numbers]:
    """Return values of k_perp squared, rising, and the number of modes with each."""
    ky2, kx2 = grid.wavenumbers(1) ** 2, grid.wavenumbers(2) ** 2
    n_y, n_x = grid.multiplicity(1), grid.multiplicity(2)
    if ky2.size * kx2.size <= _LARGEST_TABLE:
        values, index = np.unique(np.add.outer(ky2, kx2).ravel(), return_inverse=True)
        return values, np.bincount(index, np.outer(n_y, n_x).ravel())
    lowest, highest = np.log(np.square(grid.k_limits("k_perp")))
    cuts = np.union1d(np.exp(np.arange(lowest, highest, _CELL_WIDTH)), np.append(0, limits.clip(0)))
    counts, sums = np.zeros((2, cuts.size))
    for rows in np.array_split(np.arange(ky2.size), ky2.size * kx2.size // _LARGEST_TABLE + 1):
        squares, n = np.add.outer(ky2[rows], kx2).ravel(), np.outer(n_y[rows], n_x).ravel()
        cells = np.searchsorted(cuts, squares, side="right") - 1
        counts += np.bincount(cells, n, cuts.size)
        sums += np.bincount(cells, n * (squares - cuts[cells]), cuts.size)
    used = counts > 0
    return cuts[used] + sums[used] / counts[used], counts[used]
