"""How a catalogue's weights raise its shot noise, from channel to channel.

A contrast's variance is ``<w^2> / <w> / expected`` (Feldman, Kaiser and Peacock 1994, ApJ 426, 23).
"""

from __future__ import annotations

import numpy as np
import scipy

from xlim._types import Numbers
from xlim.observe.deposit import nearest
from xlim.observe.objects import Objects

_IN_A_SLAB = 100  # objects
_CHANCE = 1e-4


def typical_weight(weights: Numbers) -> float:
    """Return ``<w^2> / <w>``."""
    return float(np.square(weights).sum() / weights.sum())


def typical_weights(objects: Objects, depth: int) -> Numbers | float:
    """Follow the weights through slabs of channels, if they change along the line of sight."""
    weights, channels = objects.weights, nearest(objects.voxels[0])
    if np.ptp(weights) == 0 or len(weights) < 2 * _IN_A_SLAB:
        return typical_weight(weights)
    counts = np.bincount(channels, minlength=depth)
    place = np.minimum(
        (np.cumsum(counts) - counts / 2) // _IN_A_SLAB, len(weights) // _IN_A_SLAB - 1
    )
    slab = np.unique(place, return_inverse=True)[1]
    number, sums, squares, ranks = (
        np.bincount(slab[channels], each, slab.max() + 1)
        for each in (None, weights, weights**2, scipy.stats.rankdata(weights))
    )
    # Kruskal and Wallis's test, which a few bright objects cannot sway.
    spread = (
        12
        / len(weights) ** 2
        * ((ranks - number * (len(weights) + 1) / 2) ** 2 / number.clip(1)).sum()
    )
    if not scipy.special.chdtrc(slab.max(), spread) < _CHANCE:
        return typical_weight(weights)
    return np.divide(
        squares, sums, out=np.full(len(sums), typical_weight(weights)), where=sums > 0
    )[slab, None, None]
