"""Values that no transform can take."""

from __future__ import annotations

import numpy as np

from xlim._types import Numbers


def no_data(name: str) -> ValueError:
    """Return the error for a cube with nothing in it."""
    return ValueError(
        f"{name} has no data: every voxel is NaN or has weight 0. If only some of its fields are "
        "empty, drop them with cube.dropna(dim, how='all')."
    )


def reject_infinities(values: Numbers, name: str) -> None:
    """Refuse infinite data, which would spread through a transform."""
    if np.isinf(values).any():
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
