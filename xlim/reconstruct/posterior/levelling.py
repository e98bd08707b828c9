"""Means that were taken from the data, and so must be taken from their simulations too.

The posterior's error then includes the signal that went with them. Plain arithmetic leaves no
record, but means that are all 0 to rounding can have no other cause.
"""

from __future__ import annotations

import itertools

import numpy as np

from xlim._arithmetic import ratio_or_zero
from xlim._types import Numbers

_AXES = (1, 2), (2,), (1,), (0,)  # of each channel, row, column and pixel
_ROUNDING = 1e-4  # of the variance that white noise would give the means


class Levelling:
    """Finds which means are 0 in finite ``data`` (cube, z, y, x), with ``weights`` or with none."""

    def __init__(self, data: Numbers, weights: Numbers) -> None:
        self._steps = [
            (number, axes, weight)
            for number, (cube, own) in enumerate(zip(data, weights, strict=True))
            for axes, weight in itertools.product(_AXES, (own, own > 0))
            if _is_level(cube, axes, weight)
        ]

    def __call__(self, cubes: Numbers) -> Numbers:
        """Take the same means from other cubes, in place."""
        for number, axes, weight in self._steps:
            cubes[number] -= _means(cubes[number], axes, weight)
        return cubes


def _is_level(cube: Numbers, axes: tuple[int, ...], weight: Numbers) -> bool:
    cube = cube - np.average(cube, weights=weight)
    means = _means(cube, axes, weight)
    found, expected = ((weight * each**2).sum() for each in (means, cube))
    return bool(found < _ROUNDING * expected * means.size / cube.size)


def _means(cube: Numbers, axes: tuple[int, ...], weight: Numbers) -> Numbers:
    return ratio_or_zero(*(each.sum(axes, keepdims=True) for each in (weight * cube, weight)))
