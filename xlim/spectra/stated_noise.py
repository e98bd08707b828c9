"""Catching a noise that the data rule out, as one in the wrong unit is."""

from __future__ import annotations

import numpy as np

from xlim._arithmetic import ratio_or_zero
from xlim._types import Numbers
from xlim._warning import warn

_SIGMAS = 5
_LEAST_LEFT = 0.5  # cleaning and map-making take some of the noise, but not this much
_NEGLIGIBLE, _FEW_MODES = 1e-5, 10


def warn_if_implausible(total: Numbers, error: Numbers, noise: Numbers | float, name: str) -> None:
    """Compare a map's power in flat bins (..., bin) with that of its stated noise."""
    total, error, noise = np.nan_to_num(np.broadcast_arrays(total, error, noise))
    modes = ratio_or_zero(total, error) ** 2 * (noise > 0)
    count = modes.sum(axis=-1)
    ratio = ratio_or_zero((modes * ratio_or_zero(total, noise)).sum(axis=-1), count)
    if (is_high := (_LEAST_LEFT - ratio) * np.sqrt(count) > _SIGMAS * _LEAST_LEFT).any():
        warn(
            f"The power of {name} is {ratio[is_high].min():.2g} of what its stated noise alone "
            "would give. Check the noise's unit, and that it is a standard deviation, not a weight."
        )
    sure = modes > _FEW_MODES
    if (sure.any(axis=-1) & (noise < _NEGLIGIBLE * total).all(axis=-1, where=sure)).any():
        warn(
            f"The stated noise of {name} gives under {_NEGLIGIBLE:g} of its power in every bin, so "
            "it changes nothing. Check its unit."
        )
