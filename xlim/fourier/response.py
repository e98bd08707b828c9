"""The gains by which a filter multiplies modes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xlim._types import Numbers
from xlim.fourier.binning import Binning
from xlim.fourier.grid import Grid, ModeFunction


class Response(Protocol):
    """Turns one column of a filter's table into folded gains for some rows of the transform."""

    def __call__(self, column: Numbers, rows: range) -> Numbers: ...


@dataclass(frozen=True)
class BinnedResponse:
    """One gain for each bin, and a last one for the modes in no bin."""

    binning: Binning
    bins_hold_mean: bool = False

    def __call__(self, column: Numbers, rows: range) -> Numbers:
        gains = self.binning.spread(column, rows)
        if rows.start == 0 and not self.bins_hold_mean:
            gains[0, 0, 0] = column[-1]
        return gains


@dataclass(frozen=True)
class FunctionResponse:
    """Gains that are a function of (k_perp, k_par), times the column's one entry."""

    grid: Grid
    function: ModeFunction

    def __call__(self, column: Numbers, rows: range) -> Numbers:
        return np.asarray(column[0] * self.grid.tabulate(self.function, rows), column.dtype)
