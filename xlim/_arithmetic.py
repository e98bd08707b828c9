"""Arithmetic that several layers share."""

import numpy as np
import scipy

from xlim._types import Numbers


def ratio_or_zero(top: Numbers, bottom: Numbers) -> Numbers:
    """Divide, giving 0 where there is nothing to divide by."""
    top, bottom = np.broadcast_arrays(top, bottom)
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom != 0)


def shortest_turn(degrees: Numbers) -> Numbers:
    """Return differences of longitude between -180 and 180."""
    return (degrees + 180) % 360 - 180


def filled(values: Numbers, known: Numbers, steps: tuple[float, ...] | None = None) -> Numbers:
    """Give each bin that is not ``known`` the values of the nearest that is."""
    nearest = scipy.ndimage.distance_transform_edt(
        ~known, steps, return_distances=False, return_indices=True
    )
    return values[np.ravel_multi_index(tuple(nearest), known.shape).ravel()]


def ramp(values: Numbers, start: float, end: float) -> Numbers:
    """Return 0 up to ``start`` and 1 from ``end``, with no step between them."""
    return np.clip((values - start) / (end - start), 0, 1)
