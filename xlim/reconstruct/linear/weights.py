"""The linear covariance-based filter of Chung (2023), on arrays whose tracer 0 is the target.

The other tracers predict a part of the target. What is left over is Wiener-filtered, and the two
are added. That equals ``w = C^-1 c``, but exposes the one gain that may need clipping.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from xlim._arithmetic import ratio_or_zero
from xlim._types import Numbers

# Directions that hold less than this share of the tracers' variance are rounding error: single
# precision leaves 1e-14 in the difference of a tracer and its copy.
_SINGULAR = 1e-10
_ROUNDING = 1e-6


class Filter(NamedTuple):
    """A filter and what it is expected to do, in each bin."""

    weights: Numbers
    expected_power: Numbers
    expected_correlation: Numbers
    residual_power: Numbers
    clipped: Numbers


def lcb_weights(power: Numbers, signal: Numbers, total: Numbers, shrinkage: Numbers) -> Filter:
    """Solve for the weights, given the target's ``signal`` and ``total`` power."""
    slopes, explained = regression(power, shrinkage)
    left, left_signal = total - explained, signal - explained
    gain = ratio_or_zero(left_signal, np.where(left > _SINGULAR * total, left, 0)).clip(0, 1)
    slack = _ROUNDING * np.abs(total)
    clipped = (left_signal < -slack) | (signal > total + slack)
    left = left.clip(0)
    # The signal power that the gain implies: the given one, unless that was clipped.
    implied = explained + gain * left
    weights = np.concatenate([gain[..., None], (1 - gain[..., None]) * slopes], axis=-1)
    return _performance(weights, power, implied, explained + left, clipped)


def regression(power: Numbers, shrinkage: Numbers) -> tuple[Numbers, Numbers]:
    """Return the target's slopes on the others, and the power that subtracting them removes.

    A tracer with ``shrinkage`` below 1 counts as noisier by the inverse of that factor.
    """
    others, cross = power[..., 1:, 1:], power[..., 1:, 0]
    if not cross.shape[-1]:
        return cross, np.zeros(power.shape[:-2])
    scale = ratio_or_zero(
        np.sqrt(shrinkage), np.sqrt(np.diagonal(others, axis1=-2, axis2=-1).clip(0))
    )
    unit = np.eye(cross.shape[-1], dtype=bool)
    correlation = np.where(unit, 1, others * scale[..., :, None] * scale[..., None, :])
    inverse = np.linalg.pinv(correlation, rcond=_SINGULAR, hermitian=True)
    slopes = scale * np.einsum("...ij,...j", inverse, scale * cross)
    return slopes, 2 * (slopes * cross).sum(axis=-1) - _quadratic(others, slopes)


def coverage_of_target(shared: Numbers) -> Numbers:
    """Return the share of the target's voxels that every two tracers observe, from their overlaps.

    A tracer is 0 where it is unobserved, so in the map its spectra are lower by this much.
    """
    shares = ratio_or_zero(shared, shared[..., :1, :1])
    return np.minimum(shares, np.minimum(shares[..., :1, :], shares[..., :, :1]))


def correlation_error(
    r: Numbers,
    gain: Numbers,
    signal: Numbers,
    explained: Numbers,
    chance: Numbers,
    total_error: Numbers,
) -> Numbers:
    """Return the error of the expected r, if an unrelated tracer would explain ``chance``.

    ``r^2 S = E + (S - E)^2 / (T - E)`` has the slope (1 - g)^2 in E, and -g^2 in T.
    """
    of_explained = np.sqrt(4 * explained.clip(0) * chance + 2 * chance**2)
    of_square = ratio_or_zero(
        np.hypot((1 - gain) ** 2 * of_explained, gain**2 * total_error), signal
    )
    return (np.sqrt(r**2 + of_square.clip(0)) - np.sqrt((r**2 - of_square.clip(0)).clip(0))) / 2


def signal_from_crosses(power: Numbers) -> Numbers:
    """Estimate the target's signal power as the mean of ``P_it P_jt / P_ij`` over pairs."""
    pairs = itertools.combinations(range(1, power.shape[-1]), 2)
    terms = [ratio_or_zero(power[..., 0, i] * power[..., 0, j], power[..., i, j]) for i, j in pairs]
    return np.mean(terms, axis=0)


def _performance(
    weights: Numbers, power: Numbers, signal: Numbers, total: Numbers, clipped: Numbers
) -> Filter:
    gain, rest = weights[..., 0], weights[..., 1:]
    shared = (rest * power[..., 1:, 0]).sum(axis=-1)
    expected = gain**2 * total + 2 * gain * shared + _quadratic(power[..., 1:, 1:], rest)
    with_signal = gain * signal + shared
    correlation = ratio_or_zero(with_signal, np.sqrt(expected.clip(0)) * np.sqrt(signal.clip(0)))
    residual = (signal - 2 * with_signal + expected).clip(0)
    # Where the signal power was impossible, the nearest possible one would claim a perfect map.
    correlation, residual = (
        np.where(clipped, np.nan, each) for each in (correlation.clip(0, 1), residual)
    )
    return Filter(weights, expected, correlation, residual, clipped)


def _quadratic(matrix: Numbers, vector: Numbers) -> Numbers:
    return np.einsum("...i,...ij,...j", vector, matrix, vector)
