r"""Smooth maps from noisy sums, which keep the sharp features that the sums can vouch for.

A map f is fitted to ``sums`` whose expectation is ``f * exposure``. Running windows, from wide to
narrow, compare their sum N with the model's M, and correct the map by as much as the difference is
to be trusted:

.. math:: f \to f \, \langle 1 + t \, (N / M - 1) \rangle

The mean is over the windows that hold a cell. With t = 1 that is a step of Richardson and Lucy's
iteration. Here t rises smoothly from 0 to 1 with the significance of N - M.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xlim._arithmetic import ratio_or_zero
from xlim._types import Numbers

Window = tuple[int, ...]

_HALF_TRUSTED = 3.5**2  # the chi-squared of one window
_FALSE_VOIDS = 1e-3  # the chance that windows of one shape find a void where there is none
_AT_AN_EDGE = 3  # counts for each axis, that an empty window must expect to extend a void
_STEPS = 2  # for each shape of window
_NEGLIGIBLE = 1e-3
_FEWEST = 1.0  # samples in an average window, below which it can tell nothing


class Samples(NamedTuple):
    """The ``number`` of values in each cell, their ``sums``, and the sums of their ``squares``."""

    number: Numbers
    sums: Numbers
    squares: Numbers


class Cells(NamedTuple):
    """Runs of voxels: for each axis, the cell that each voxel is in."""

    numbers: tuple[Numbers, ...]

    @classmethod
    def of(cls, shape: Sequence[int], most: Sequence[float]) -> Cells:
        """Cut each axis into at ``most`` so many runs. An odd number has no preferred end."""
        counts = [n if m >= n else max(1, int(m) - 1 | 1) for n, m in zip(shape, most, strict=True)]
        pairs = zip(shape, counts, strict=True)
        return cls(tuple((2 * np.arange(n) + 1) * count // (2 * n) for n, count in pairs))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(each[-1]) + 1 for each in self.numbers)

    def totals(self, values: Numbers) -> Numbers:
        """Add up the voxels of each cell, along the last axes."""
        for axis, numbers in enumerate(self.numbers, -len(self.numbers)):
            starts = np.flatnonzero(np.diff(numbers, prepend=-1))
            values = np.add.reduceat(values, starts, axis, dtype=float)
        return values


class Density(NamedTuple):
    """A fitted ``rate``, and its ``leverage``: the fraction by which one more count raises it."""

    rate: Numbers
    leverage: Numbers


def fit_density(counts: Numbers, exposure: Numbers) -> Density:
    """Fit the rate of Poisson ``counts``. It is 0 in voids that are too large to be chance."""
    is_inside, fit = exposure > 0, _density(counts, exposure)
    # A void lowers the fitted rate at its rim until it is masked, so a second look finds more.
    for _ in range(2):
        is_void = _voids(counts, exposure * _at_nearest_counts(fit.rate, counts))
        if not (is_void & is_inside).any():
            break
        is_inside &= ~is_void
        fit = _density(counts, exposure * is_inside)
    return Density(fit.rate * is_inside, fit.leverage)


def _density(counts: Numbers, exposure: Numbers) -> Density:
    rate = np.full(counts.shape, counts.sum() / exposure.sum())
    leverage = np.full(counts.shape, 1 / counts.sum())
    for window in _windows(counts):
        found = _summed(counts, window)
        for _ in range(_STEPS):
            expected = _summed(rate * exposure, window)
            # This variance makes chi-squared close to the Poisson deviance.
            trust = _trust(found - expected, (found + 2 * expected) / 3, window)
            if trust.max() < _NEGLIGIBLE:
                break
            # The inverse of a count is biased, and that of one more is not.
            gain = trust / (expected + 1)
            rate *= 1 + _spread(gain * (found - expected), window)
            leverage += _spread(gain - trust * leverage, window).clip(0)
    return Density(rate, leverage)


def _at_nearest_counts(rate: Numbers, counts: Numbers) -> Numbers:
    """Give each empty cell the harmonic mean of the rate at the nearest counts."""
    near, inverse, side = rate * (counts > 0), counts / rate, 3
    while not near.all():
        found, inverses = (_summed(each, (side,) * counts.ndim) for each in (counts, inverse))
        np.divide(found, inverses, out=near, where=(near == 0) & (found > 0.5))
        side = 2 * side - 1
    return near


def _voids(counts: Numbers, expected: Numbers) -> Numbers:
    """Return the empty windows that expect many counts, or adjoin those and expect some."""
    least = math.log(counts.size / _FALSE_VOIDS)
    sure, likely = np.zeros((2, *counts.shape), bool)
    for window in _windows(counts, 2):
        if (is_empty := _summed(counts, window) < 0.5).any():
            missing = _summed(expected, window) * is_empty
            sure |= _summed(missing > least, window) > 0.5
            if window == _clipped((max(window),) * counts.ndim, counts):  # long ones would tunnel
                likely |= _summed(missing > _AT_AN_EDGE * counts.ndim, window) > 0.5
    return scipy.ndimage.binary_propagation(sure, mask=likely)


def fit_mean(samples: Samples) -> Numbers:
    """Return the local mean of values that are not negative. It is above 0."""
    count, sums, squares = samples
    if not sums.any():
        return np.ones(count.shape)
    mean, windows = np.full(count.shape, sums.sum() / count.sum()), _windows(count)
    for window in windows[-1:] + windows:  # single cells that stand far out would hide the rest
        found = _summed(sums, window).clip(0)
        sharing = ratio_or_zero(found**2, _summed(squares, window).clip(0))
        for _ in range(_STEPS):
            # A window's own scatter discounts one outlier, and the pooled one a lack of them.
            own = (squares - 2 * mean * sums + count * mean**2).clip(0)
            pooled = (own / mean**2).sum() / count.sum() * count * mean**2
            variance = np.maximum(_summed(own, window), _summed(pooled, window))
            expected = _summed(count * mean, window)
            excess, ratio = found - expected, ratio_or_zero(found, expected)
            # Both grow with a large excess. If several values share it, its logarithm tells more.
            in_logs = np.log(ratio.clip(1)) ** 2 * (sharing - 1).clip(0)
            trust = _trust(excess, variance, window, in_logs)
            if trust.max() < _NEGLIGIBLE:
                break
            mean *= 1 + _spread(trust * (ratio - 1), window).clip(-0.99)
    return mean


def _trust(
    excess: Numbers, variance: Numbers, window: Window, least: Numbers | float = 0
) -> Numbers:
    """Return t, for windows whose chi-squared is known to be at ``least`` so much."""
    is_used = variance > 1e-12 * variance.max()  # above the rounding of running sums
    chi_squared = np.maximum(ratio_or_zero(excess**2, variance * is_used), least).clip(max=1e4)
    alone = 1 - 1 / (1 + np.square(np.square(np.square(chi_squared / _HALF_TRUSTED))))
    # Many small misfits count too: this is the share of their variance that is not noise.
    count = max(1, int(is_used.sum()))
    margin = 3 * math.sqrt(2 * math.prod(window) / count)
    together = 1 - 1 / max(1, chi_squared.clip(max=_HALF_TRUSTED).sum() / count - margin)
    return np.maximum(alone, together) * is_used


def _windows(counts: Numbers, ratio: int = 3) -> list[Window]:
    """Return shapes from large to small, with sides that grow by ``ratio``."""
    sides = [ratio**n | 1 for n in range(int(math.log(max(counts.shape), ratio)) + 2)]
    shapes = [(a, b, b)[: counts.ndim] for a, b in itertools.product(sides, sides)]
    fitting = {_clipped(shape, counts) for shape in shapes}
    density = counts.sum() / counts.size
    return sorted(
        (each for each in fitting if math.prod(each) * density >= _FEWEST),
        key=lambda each: (-math.prod(each), each),
    )


def _clipped(window: Window, values: Numbers) -> Window:
    return tuple(min(side, length | 1) for side, length in zip(window, values.shape, strict=True))


def _summed(values: Numbers, window: Window) -> Numbers:
    means = scipy.ndimage.uniform_filter(values, window, output=float, mode="constant")
    return means * math.prod(window)


def _spread(values: Numbers, window: Window) -> Numbers:
    """Give each cell the mean of the windows that hold it."""
    sides = zip(values.shape, window, strict=True)
    holding = math.prod(np.ix_(*(_summed(np.ones(n), (side,)) for n, side in sides)))
    return _summed(values, window) / holding
