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
_NEGLIGIBLE = 0.03  # a trust
_SAMPLED = 48  # cells along an axis, that are enough for a median
_LAG = 4  # channels, beyond which a line is not seen
_FAINTEST = 1e-8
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
    """Return the local mean of positive values."""
    count, sums, squares = samples
    mean = np.full(count.shape, sums.sum() / count.sum())
    for window in _windows(count):
        for _ in range(_STEPS):
            # A window's own scatter discounts one outlier, and the pooled one a lack of them.
            own = (squares - 2 * mean * sums + count * mean**2).clip(0)
            pooled = (own / mean**2).sum() / count.sum() * count * mean**2
            variance = np.maximum(_summed(own, window), _summed(pooled, window))
            expected = _summed(count * mean, window)
            excess = _summed(sums, window) - expected
            trust = _trust(excess, variance, window)
            if trust.max() < _NEGLIGIBLE:
                break
            mean *= 1 + _spread(ratio_or_zero(trust * excess, expected), window).clip(-0.99)
    return mean


def fit_variance(squares: Numbers, counts: Numbers, run: int | None = None) -> Numbers:
    """Return the pattern of variance that lasts through all layers (layer, y, x), or a ``run``.

    Each cell has the sum of the ``squares`` of some ``counts`` of values. The median over layers
    ignores a bright source. The differences between layers give its error, whatever the beam.
    """
    pattern = np.ones((len(counts) if run else 1, *counts.shape[1:]))
    windows = [(1, *each) for each in _windows(counts.max(axis=0))]
    if run:  # each shape then costs a median for every layer
        windows = [each for each in windows if each == _clipped((1, *[max(each)] * 2), counts)]
    # A hot pixel would raise every window that holds it, so the plainest of those go first.
    for window, caution in [(each, 9) for each in windows[-1:]] + [(each, 1) for each in windows]:
        number = np.rint(_summed(counts, window))
        number[number == 0] = np.nan
        for _ in range(_STEPS):
            excess, variance = _lasting(_summed(squares / pattern, window), number, run)
            # The logarithm of a few squares has a long tail below, which a cube root has not.
            roots = np.maximum(excess, 3 * np.expm1(excess.clip(max=0) / 3))
            trust = _trust(roots, caution * variance, window)
            if trust.max() < _NEGLIGIBLE:
                break
            # A median cannot see one layer drift from the rest, so none is let to.
            pattern = median(_runs(pattern * np.exp(_spread(trust * excess, window)), run))[0]
    return pattern


def _lasting(squares: Numbers, number: Numbers, run: int | None) -> tuple[Numbers, Numbers]:
    """Return the median over layers of each window's log variance, and that median's variance."""
    layers = len(squares)
    some = (slice(None), *(slice(None, None, n // _SAMPLED + 1) for n in squares.shape[1:]))
    # The divisor is the median of a chi-squared (Wilson and Hilferty).
    logs = np.log(
        (squares / (number * (1 - 2 / (9 * number)) ** 3)).clip(_FAINTEST), dtype=np.float32
    )
    logs -= median(logs[some].reshape(layers, -1))[0][:, None, None]
    steps = logs[some] - np.roll(logs[some], min(_LAG, layers // 2) if run else 1, axis=0)
    pooled = np.nansum(steps**2) / (2 * max(1, np.isfinite(steps).sum()))
    runs = _runs(logs, run)
    excess, count = median(runs)
    variance = np.fmax(pooled, 2 / np.fmax.reduce(number, axis=0)) * np.ones(excess.shape)
    large = excess**2 > variance  # only these are worth a look at their own scatter
    own = 1.48 * median(abs(runs[large] - excess[large, None]))[0]
    variance[large] = np.maximum(variance[large], own**2)
    # A median is noisier than a mean, and neighbouring channels may be alike.
    variance = ratio_or_zero(variance * np.pi / (1 if run else 2), count)
    return np.nan_to_num(excess) * (count > min(2, layers - 1)), variance


def _runs(values: Numbers, run: int | None) -> Numbers:
    """Put along a last axis the ``run`` of layers around each, or all the layers once."""
    length = min(run or len(values), len(values))
    runs = np.lib.stride_tricks.sliding_window_view(values, length, axis=0)
    return runs[(np.arange(len(values)) - length // 2).clip(0, len(runs) - 1)] if run else runs


def median(values: Numbers) -> tuple[Numbers, Numbers]:
    """Return the median along the last axis, and the number of values that are not NaN."""
    ordered = np.sort(values, axis=-1)
    if not np.isnan(ordered[..., -1]).any():
        length = values.shape[-1]
        middle = (ordered[..., (length - 1) // 2] + ordered[..., length // 2]) / 2
        return middle, np.full(middle.shape, length)
    count = np.isfinite(ordered).sum(axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, n // 2, -1) for n in (count - 1, count))
    return (low + high)[..., 0] / 2, count[..., 0]


def _trust(excess: Numbers, variance: Numbers, window: Window) -> Numbers:
    is_used = variance > 1e-12 * variance.max()  # above the rounding of running sums
    chi_squared = ratio_or_zero(excess**2, variance * is_used)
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
