"""Ranges of wavenumber, as users give them."""

from __future__ import annotations

import math

from xlim._types import KRange
from xlim.cube.quantities import to_value
from xlim.fourier.grid import ALL_K


def parse_k_range(k_range: KRange, h: float) -> tuple[float, float]:
    """Return (lower, upper) in 1/Mpc. None leaves an end open."""
    if k_range is None:
        return ALL_K
    if isinstance(k_range, str) or not hasattr(k_range, "__len__") or len(k_range) != 2:
        raise TypeError(f"k_range must be a pair (lower, upper) in 1/Mpc, not {k_range!r}.")
    lower, upper = (
        default if k is None else to_value(k, "1/Mpc", "A wavenumber", bare=True, h=h)
        for k, default in zip(k_range, (0.0, math.inf), strict=True)
    )
    if not 0 <= lower < upper:
        raise ValueError(f"A range of k must rise from 0 or more, not run {lower:g} to {upper:g}.")
    return lower, upper
