"""Bin edges that xlim chooses itself: logarithmic, and covering every mode."""

from __future__ import annotations

import functools
import math

import numpy as np

from xlim._types import Numbers
from xlim.fourier.binning import EDGE_ROUNDING, histogram, shell_counts, transverse_modes
from xlim.fourier.grid import Grid

_BINS_PER_DECADE = 8
# 32 independent modes: a chance correlation then explains under 2% of a map's power.
_MIN_SHELL_COUNT = 64
# Per axis, so that the thinnest cylindrical bin is as full as the thinnest shell.
_MIN_AXIS_COUNT = 9
_PAST_LAST_MODE = 1 + 1e-6


@functools.lru_cache(maxsize=64)
def shell_edges(grid: Grid, count: int | None) -> tuple[float, ...]:
    """Return ``count`` spherical bins, or by default as many as are well filled."""
    edges = _logarithmic(*grid.k_limits(), count)
    edges[0] /= _PAST_LAST_MODE
    if count is None:
        edges = _merged(edges, shell_counts(grid, tuple(edges)), _MIN_SHELL_COUNT)
    return tuple(edges.tolist())


@functools.lru_cache(maxsize=64)
def axis_edges(grid: Grid, count: int | None, *, transverse: bool) -> tuple[float, ...]:
    """Return the edges along k_perp or k_par. The first bin starts at 0."""
    if transverse:
        squares, weights = transverse_modes(grid)
    else:
        squares, weights = grid.wavenumbers(0) ** 2, grid.multiplicity(0)
    edges = _logarithmic(math.sqrt(squares[1]), math.sqrt(squares[-1]), count)
    edges[0] = 0
    if count is None:
        counts = histogram(squares, weights, (edges * EDGE_ROUNDING) ** 2)
        edges = _merged(edges, counts, _MIN_AXIS_COUNT)
    return tuple(edges.tolist())


def _logarithmic(lowest: float, highest: float, count: int | None) -> Numbers:
    highest *= _PAST_LAST_MODE
    count = count or math.ceil(_BINS_PER_DECADE * math.log10(highest / lowest))
    return np.geomspace(lowest, highest, count + 1)


def _merged(edges: Numbers, counts: Numbers, least: int) -> Numbers:
    """Join neighbouring bins until each holds at least ``least`` modes."""
    kept, held = [0], 0
    for upper, count in enumerate(counts, start=1):
        held += count
        if held >= least:
            kept.append(upper)
            held = 0
    return edges[[*(kept[:-1] or [0]), len(counts)]]
