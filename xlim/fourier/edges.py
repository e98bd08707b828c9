"""Bin edges that xlim chooses itself: logarithmic, and covering every mode."""

from __future__ import annotations

import functools
import math

import numpy as np

from xlim._types import Numbers
from xlim.fourier import census
from xlim.fourier.binning import BinAxis, Binning
from xlim.fourier.grid import Grid

# 32 independent modes: a chance correlation then explains under 2% of a map's power.
_MIN_SHELL_COUNT = 64
# Per axis, so that the thinnest cylindrical bin is as full as the thinnest shell.
_MIN_AXIS_COUNT = 9
_PAST_LAST_MODE = 1 + 1e-6


@functools.lru_cache(maxsize=64)
def chosen_edges(
    grid: Grid, name: str, count: int | None, per_decade: int = 8
) -> tuple[float, ...]:
    """Return ``count`` bins along k, k_perp or k_par, or by default as many as are well filled."""
    lowest, highest = np.multiply(grid.k_limits(name), (1, _PAST_LAST_MODE))
    usual = math.ceil(per_decade * math.log10(highest / lowest))
    edges = np.geomspace(lowest, highest, (count or usual) + 1)
    edges[0] = edges[0] / _PAST_LAST_MODE if name == "k" else 0
    if count is None:
        counts = census.along_axis(grid, name, tuple(edges)).counts
        edges = _merged(edges, counts, _MIN_SHELL_COUNT if name == "k" else _MIN_AXIS_COUNT)
    return tuple(edges.tolist())


def default_shells(grid: Grid) -> Binning:
    """Return the spherical bins that a spectrum has by default."""
    return Binning(grid, (BinAxis("k", chosen_edges(grid, "k", None)),))


def plane_edges(grid: Grid) -> tuple[float, ...]:
    """Return bins along k_par in which each of the lowest planes stands alone."""
    edges = np.array([0, *np.geomspace(0.5, grid.shape[0] // 2 + 0.5, 12)]) * grid.wavenumbers(0)[1]
    return tuple(_merged(edges, census.along_axis(grid, "k_par", tuple(edges)).counts, 1).tolist())


def fine_edges(grid: Grid, name: str, count: int = 40) -> tuple[float, ...]:
    """Return bins in which a smooth function barely changes, at any k. None is empty."""
    edges = np.linspace(0, 1, count + 1) ** 2 * (grid.k_limits(name)[1] * _PAST_LAST_MODE)
    return tuple(_merged(edges, census.along_axis(grid, name, tuple(edges)).counts, 1).tolist())


def _merged(edges: Numbers, counts: Numbers, least: int) -> Numbers:
    """Join neighbouring bins until each holds at least ``least`` modes."""
    kept, held = [0], 0
    for upper, count in enumerate(counts, start=1):
        held += count
        if held >= least:
            kept.append(upper)
            held = 0
    return edges[[*(kept[:-1] or [0]), len(counts)]]
