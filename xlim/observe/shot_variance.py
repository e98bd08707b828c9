"""How the weights of a catalogue and of its randoms raise its shot noise, from place to place.

The contrast's variance is ``(<w^2> / <w> + alpha <w_r^2> / <w_r>) / expected``, where alpha scales
the randoms to the catalogue (Feldman, Kaiser and Peacock 1994, ApJ 426, 23).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy

from xlim._types import Array, Numbers
from xlim.observe.deposit import nearest
from xlim.observe.objects import Gridder, Objects

_IN_A_SLAB = 100  # objects
_CHANCE = 1e-4


def local_weight(objects: Objects, randoms: Objects | None, grid: Gridder) -> Array | float:
    """Return the numerator of that variance: one number, or one for each channel or voxel."""
    if randoms is None:
        return _along_depth(objects, grid.shape[0])
    alpha = objects.weights.sum() / randoms.weights.sum()
    if np.ptp(randoms.weights) == 0:
        return _along_depth(objects, grid.shape[0]) + alpha * randoms.weights[0]
    counts, squares = (
        grid.counts(randoms),
        grid.counts(replace(randoms, weights=randoms.weights**2)),
    )
    local = squares / np.where(counts > 0, counts, 1)
    return local * (_typical(objects.weights) / _typical(randoms.weights) + alpha)


def _typical(weights: Numbers) -> float:
    return float(np.square(weights).sum() / weights.sum())


def _along_depth(objects: Objects, depth: int) -> Numbers | float:
    """Follow the weights through slabs of channels, if they change along the line of sight."""
    weights, channels = objects.weights, nearest(objects.voxels[0])
    if np.ptp(weights) == 0 or len(weights) < 2 * _IN_A_SLAB:
        return _typical(weights)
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
        return _typical(weights)
    return np.divide(squares, sums, out=np.full(len(sums), _typical(weights)), where=sums > 0)[
        slab, None, None
    ]
