"""Telling a tracer's real correlation with the target from a chance one.

Arrays are (..., bin, i, j), with the bins flattened and the target first.
"""

from __future__ import annotations

import numpy as np
import scipy

from xlim._arithmetic import ratio_or_zero
from xlim._types import Numbers

# The guard admits a tracer gradually between these significances, so that it has no cliff.
_IGNORED, _ADMITTED = 2.0, 4.0
_NEIGHBOURING_BINS = 1.0  # sigma of the smoothing across bins


def effective_modes(power: Numbers, error: Numbers) -> Numbers:
    """Return the independent modes behind each of the target's spectra, from their errors."""
    auto = np.diagonal(power, axis1=-2, axis2=-1)
    spread, variance = auto[..., :1] * auto + power[..., 0, :] ** 2, error[..., 0, :] ** 2
    return ratio_or_zero(spread, 2 * variance)


def chi_squared(power: Numbers, modes: Numbers) -> Numbers:
    """Return each cross spectrum's square, in units of its variance if the tracer is unrelated."""
    auto = np.diagonal(power, axis1=-2, axis2=-1)
    scale = auto[..., :1] * auto
    return np.divide(
        2 * modes * power[..., 0, :] ** 2, scale, out=np.zeros_like(scale), where=scale > 0
    )


def significance(chi2: Numbers, modes: Numbers) -> Numbers:
    """Express each tracer's chi-squared over all bins in Gaussian sigmas, or 0 if it is low."""
    freedom = (modes > 0).sum(axis=-2).clip(1)
    # Wilson and Hilferty's cube root, which unlike a p-value does not underflow.
    variance = 2 / (9 * freedom)
    return ((np.cbrt(chi2.sum(axis=-2) / freedom) - 1 + variance) / np.sqrt(variance)).clip(0)


def shrinkage(chi2: Numbers, modes: Numbers, shape: tuple[int, ...]) -> Numbers:
    """Return the share of each tracer's correlation, in each bin, that chance does not explain."""
    overall = (significance(chi2, modes) - _IGNORED) / (_ADMITTED - _IGNORED)
    found, expected = (_smoothed(each, shape) for each in (chi2, (modes > 0).astype(float)))
    local = np.divide(found - expected, found, out=np.zeros_like(found), where=found > expected)
    return overall.clip(0, 1)[..., None, :] * local


def _smoothed(values: Numbers, shape: tuple[int, ...]) -> Numbers:
    grid = values.reshape(*values.shape[:-2], *shape, values.shape[-1])
    axes = tuple(range(values.ndim - 2, grid.ndim - 1))
    smooth = scipy.ndimage.gaussian_filter(grid, _NEIGHBOURING_BINS, mode="constant", axes=axes)
    return smooth.reshape(values.shape)
