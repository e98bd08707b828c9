"""The gains by which a filter multiplies modes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xlim._types import Numbers
from xlim.fourier.binning import EDGE_ROUNDING, Binning
from xlim.fourier.grid import Grid

ALL_K = (0.0, math.inf)


class Response(Protocol):
    """Turns one column of a filter's table into folded gains for some rows of the transform."""

    def __call__(self, column: Numbers, rows: range) -> Numbers: ...


@dataclass(frozen=True)
class BinnedResponse:
    """One gain for each bin, and a last one for the modes in no bin or outside ``k_range``."""

    binning: Binning
    k_range: tuple[float, float] = ALL_K
    bins_hold_mean: bool = False

    def __call__(self, column: Numbers, rows: range) -> Numbers:
        gains = self.binning.spread(column, rows)
        if self.k_range != ALL_K:
            gains[~within(self.k_range, *self.binning.grid.cylinder(rows))] = column[-1]
        if rows.start == 0 and not self.bins_hold_mean:
            gains[0, 0, 0] = column[-1]
        return gains


@dataclass(frozen=True)
class FunctionResponse:
    """Gains that are a function of (k_perp, k_par), times the column's one entry."""

    grid: Grid
    function: Callable[[Numbers, Numbers], Numbers]

    def __call__(self, column: Numbers, rows: range) -> Numbers:
        k_perp, k_par = self.grid.cylinder(rows)
        gains = np.asarray(column[0] * self.function(k_perp, k_par), column.dtype)
        return np.broadcast_to(gains, np.broadcast_shapes(k_perp.shape, k_par.shape))


def within(k_range: tuple[float, float], k_perp: Numbers, k_par: Numbers) -> Numbers:
    """Return where ``lower <= k < upper``, with the same rounding as at a bin's edge."""
    lower, upper = np.square(np.multiply(k_range, EDGE_ROUNDING))
    squares = k_perp**2 + k_par**2
    return (squares >= lower) & (squares < upper)
