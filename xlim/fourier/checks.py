"""Values that no transform can take."""

from __future__ import annotations

import numpy as np

from xlim._advice import Advice, Fix
from xlim._types import Numbers

HUGE_FILL_VALUES = {-1.6375e30: "HEALPix's UNSEEN", 9.969209968386869e36: "netCDF's fill value"}
# They stand for "no data" only among values that are not round.
ROUND_FILL_VALUES = (-99.0, -999.0, -9999.0, -99999.0, -32767.0, -32768.0, 1e20, -1e20, 1e30, -1e30)


def no_data(name: str) -> ValueError:
    """Return the error for a cube with nothing in it."""
    return ValueError(
        Advice(
            f"{name} has no data: every voxel is NaN or has weight 0. If only some of its fields "
            "are empty, ",
            Fix.DROP_EMPTY,
            ".",
        )
    )


def is_fill_value(values: Numbers, mark: float) -> Numbers:
    """Return where values are a mark, in single or double precision."""
    return np.abs(values - mark) <= 1e-6 * abs(mark)


def reject_infinities(values: Numbers, name: str) -> None:
    """Refuse infinities and huge marks for no data, which would spread through a transform."""
    ends = np.array([each.reduce(values, axis=None, initial=0) for each in (np.fmin, np.fmax)])
    for mark in (mark for mark in HUGE_FILL_VALUES if is_fill_value(ends, mark).any()):
        raise ValueError(
            f"{name} holds {mark:g}, {HUGE_FILL_VALUES[mark]}. Mark those voxels as unobserved "
            "with cube.where(abs(cube) < 1e30)."
        )
    if np.isinf(ends).any():
        raise ValueError(
            f"{name} holds infinite values. Mark them as unobserved with "
            "cube.where(np.isfinite(cube))."
        )


def reject_bad_weights(weights: Numbers) -> None:
    """Refuse weights that are negative or infinite."""
    if np.fmin.reduce(weights, axis=None) < 0 or np.fmax.reduce(weights, axis=None) == np.inf:
        raise ValueError(
            "The weights hold negative or infinite values. Give unobserved voxels weight 0 or NaN."
        )
