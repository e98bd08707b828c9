"""Making a covariance and a signal power into a Gaussian prior that can exist.

Noise that every voxel has is stationary too, and counts here. A catalogue shares its shot noise
with the line, so its clustering alone is often too weak to carry the measured cross spectrum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from xlim._types import Numbers
from xlim.reconstruct.linear.weights import regression

_ROUNDING = 1e-6
_FAR = 1e3  # sigma outside a limit, at which the mean is that limit and the formula has no digits


class Prior(NamedTuple):
    """In each bin: the tracers' matrix, the signal's power, and what had to change."""

    power: Numbers
    signal: Numbers
    repair: Numbers
    clipped: Numbers


def nearest_positive_definite(
    power: Numbers, signal: Numbers | None, floor: Numbers, *, estimated: bool
) -> Prior:
    """Return a prior for which ``power + diag(floor)`` is positive semi-definite.

    An ``estimated`` covariance is repaired, and any other is refused.
    """
    shared, own = np.diag(floor), np.arange(len(floor))
    before, mended = power + shared, power.copy()
    if estimated:
        mended[:, own, own] = mended[:, own, own].clip(0)
        mended[:, 1:, 1:] = _reflected((mended + shared)[:, 1:, 1:]) - shared[1:, 1:]
    elif is_indefinite(before).any():
        raise ValueError(
            "The covariance is not positive semi-definite, even with the noise. Mend it, or leave "
            "it out to have one estimated."
        )
    _, explained = regression(mended + shared, np.ones(len(floor) - 1))
    wanted = mended[:, 0, 0].copy() if signal is None else signal
    if estimated:
        mended[:, 0, 0] = np.maximum(mended[:, 0, 0], np.maximum(wanted, explained))
    total = mended[:, 0, 0] + floor[0]
    possible = np.minimum(np.maximum(wanted, explained), total)
    scale = _outer(np.sqrt(np.diagonal(mended + shared, axis1=1, axis2=2).clip(0)))
    change = np.divide(np.abs(mended - power), scale, out=np.zeros(scale.shape), where=scale > 0)
    clipped = (np.abs(possible - wanted) > _ROUNDING * total) & (signal is not None)
    return Prior(mended, possible, change.max(axis=(1, 2)), clipped)


def truncated_mean(mean: Numbers, sigma: Numbers, lower: Numbers, upper: Numbers) -> Numbers:
    """Return the mean of a normal distribution between two limits."""
    result, spread = np.clip(mean, lower, upper), (sigma > 0) & (upper - lower > 1e-3 * sigma)
    spread &= np.abs(mean - result) < _FAR * sigma
    a, b = ((limit - mean)[spread] / sigma[spread] for limit in (lower, upper))
    # The logarithm of the mass between the limits holds far into the tails.
    mass = scipy.special.log_ndtr(np.minimum(b, -a))
    mass += np.log(-np.expm1(scipy.special.log_ndtr(np.minimum(a, -b)) - mass))
    shift = (np.exp(-(a**2) / 2 - mass) - np.exp(-(b**2) / 2 - mass)) / np.sqrt(2 * np.pi)
    result[spread] = mean[spread] + sigma[spread] * shift
    return np.clip(result, lower, upper)


def square_root(matrices: Numbers) -> Numbers:
    """Return R with ``R R' = matrices``, taking any negative eigenvalues as 0."""
    scale, correlation = _correlation(matrices)
    values, vectors = np.linalg.eigh(correlation)
    return (
        scale[..., :, None]
        * (vectors * np.sqrt(values.clip(0))[..., None, :])
        @ vectors.swapaxes(-1, -2)
    )


def _reflected(matrices: Numbers) -> Numbers:
    """Flip negative eigenvalues. At zero they would claim a combination with no variance at all."""
    scale, correlation = _correlation(matrices)
    values, vectors = np.linalg.eigh(correlation)
    return matrices - 2 * _outer(scale) * (
        (vectors * values.clip(max=0)[..., None, :]) @ vectors.swapaxes(-1, -2)
    )


def is_indefinite(matrices: Numbers) -> Numbers:
    """Return which matrices have a negative eigenvalue that is not rounding."""
    return np.linalg.eigvalsh(_correlation(matrices)[1])[..., 0] < -_ROUNDING


def _correlation(matrices: Numbers) -> tuple[Numbers, Numbers]:
    """Take the tracers' units out, which may differ by many orders of magnitude."""
    scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    return scale, matrices / _outer(np.where(scale > 0, scale, 1))


def _outer(vectors: Numbers) -> Numbers:
    return vectors[..., :, None] * vectors[..., None, :]
