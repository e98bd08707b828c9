"""Turning other programs' marks for "no data" into NaN, as their files are read."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xlim._types import Numbers
from xlim._warning import warn
from xlim.fourier.checks import HUGE_FILL_VALUES, ROUND_FILL_VALUES, is_fill_value
from xlim.io.source import Window

_SAMPLE = 1000


@dataclass(frozen=True)
class Unmarked:
    """Reads windows of a file's floating-point array."""

    read: Callable[[Window], Numbers]
    path: str

    def __call__(self, window: Window) -> Numbers:
        values = self.read(window)
        if values.dtype.kind != "f" or not values.size:
            return values
        ends = np.array([each.reduce(values, axis=None) for each in (np.fmin, np.fmax)])
        for mark in (mark for mark in HUGE_FILL_VALUES if is_fill_value(ends, mark).any()):
            values = np.where(is_fill_value(values, mark), np.nan, values)
        for mark in (mark for mark in ROUND_FILL_VALUES if ends.dtype.type(mark) in ends):
            marked = values == ends.dtype.type(mark)
            rest = values[~marked & ~np.isnan(values)][:_SAMPLE]
            if not rest.size or (rest % 1).any():  # among whole numbers it may be a real one
                warn(f"In '{self.path}', values of exactly {mark:g} are taken to mean no data.")
                values = np.where(marked, np.nan, values)
        return values
