"""Advice about the data. Each check may warn, and none changes a number."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xlim._types import Numbers
from xlim._warning import warn
from xlim.fourier.grid import ModeFunction
from xlim.models.tables import PowerTable

_GUESSED = 0.05  # of a bin's power


def check_table_ends(
    model: ModeFunction,
    name: str,
    in_bins: Callable[[ModeFunction], Numbers],
    used: Numbers | bool = True,
) -> None:
    """Notice a table that stops short, by whether its values ``in_bins`` rest on a guess."""
    if not isinstance(model, PowerTable) or (continued := model.continued()) is None:
        return
    held, sloping = in_bins(model), in_bins(continued)
    if (used & (np.abs(sloping - held) > _GUESSED * np.abs(held))).any():
        lowest, highest = model.k_range
        warn(
            f"{name} is a table from k = {lowest:.3g} to {highest:.3g} 1/Mpc, but modes beyond "
            "that count too. They take its first or last value, which is only a guess. Extend it."
        )
