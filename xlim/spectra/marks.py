"""Zeros and round numbers that stand for "no data" in a map of noise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xlim._warning import warn
from xlim.fourier.checks import ROUND_FILL_VALUES
from xlim.fourier.lattice import Lattice

_LEAST_SHARE = 0.02


def warn_of_marks(lattice: Lattice, names: Sequence[str]) -> None:
    """Check one field's cubes. A mock with empty voxels has only one sign, and counts are whole."""
    for values, weights, name in zip(*lattice, names, strict=True):
        lowest, highest, count = values.min(), values.max(), np.count_nonzero(weights)
        zeros = count - np.count_nonzero(values) if lowest < 0 < highest else 0
        marks = [mark for mark in ROUND_FILL_VALUES if values.dtype.type(mark) in (lowest, highest)]
        for mark in marks + ([0.0] if zeros > _LEAST_SHARE * count else []):
            rest = values[(values != mark) & (values != 0)]
            if np.unique(rest).size > rest.size / 2 and (rest % 1).any():
                warn(
                    f"{name} is exactly {mark:g} in some channels or pixels, which is measured as "
                    f"sky. If that marks no data, use cube.where(cube != {mark:g})."
                )
