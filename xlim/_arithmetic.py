"""Arithmetic that several layers share."""

import numpy as np

from xlim._types import Numbers


def ratio_or_zero(top: Numbers, bottom: Numbers) -> Numbers:
    """Divide, giving 0 where there is nothing to divide by."""
    top, bottom = np.broadcast_arrays(top, bottom)
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom != 0)


def shortest_turn(degrees: Numbers) -> Numbers:
    """Return differences of longitude between -180 and 180."""
    return (degrees + 180) % 360 - 180
