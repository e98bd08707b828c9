"""One number that tells a window function from another, whichever way its axes run.

It is the weights' sum against a fixed pattern, ``r(z) r(y) r(x)``, over their norm. Two windows
then differ in it by about the rms difference of their weights. Along each axis the pattern is noise
with a faint slope, and is held as its even and odd parts, so that it can be reversed afterwards.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from xlim._types import Numbers

PARITIES = {"parity_y": 2, "parity_x": 2}
AXES = " ".join(["z", *PARITIES])


def plane_sums(weights: Numbers) -> Numbers:
    """Sum the mean of (cube, z, y, x) against each part of the pattern: (z, parity, parity)."""
    count, (ny, nx) = len(weights), weights.shape[-2:]
    total = weights[0] if count == 1 else weights.sum(axis=0)
    return (_pattern(ny, weights.dtype).T @ total) @ _pattern(nx, float) / count


def even_plane_sums(ny: int, nx: int) -> Numbers:
    """Return the `plane_sums` of weights that are 1 everywhere."""
    return np.outer(*(_pattern(n, float).sum(axis=0) for n in (ny, nx)))


def checksum(sums: Numbers, directions: Sequence[int]) -> Numbers:
    """Finish `plane_sums` for axes whose labels rise (1) or fall (-1). It is not yet normalised."""
    along, across_y, across_x = ([1, sign] for sign in directions)
    return np.einsum(
        "...zij,z,i,j", sums, _pattern(sums.shape[-3], float) @ along, across_y, across_x
    )


@functools.lru_cache(maxsize=32)
def _pattern(length: int, dtype: Any) -> Numbers:
    """Return the even and the odd part, (length, 2). It must be the same in every release."""
    place = np.arange(length) - (length - 1) / 2
    chirp, slope = (2 * np.abs(place) + 1) ** 2, place / (np.linalg.norm(place) or 1)
    even, odd = np.cos(chirp), np.sign(place) * np.sin(2 * chirp)
    even += length**-0.5 - even.mean()
    odd += slope * (0.7 - odd @ slope)
    return np.column_stack([even, odd]).astype(dtype)
