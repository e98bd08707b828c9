"""Each galaxy's flux, given its noisy measurement and a lognormal prior that all of them share.

This is empirical Bayes (Efron 2010, Large-Scale Inference). The noise's distribution is that at
empty positions, so a bright interloper behind a galaxy is not taken for its flux.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from xlim._types import Numbers

_SCATTERS = np.arange(0.02, 1.3, 0.04)  # dex
_RATIOS = np.append(0, np.geomspace(3e-3, 1e3, 160))  # edges, of a flux over the mean one
_TAILS = np.linspace(-14, 14, 281)  # edges, of the asinh of the noise
_AT_ONCE = 2**13


class Measured(NamedTuple):
    """Galaxies' ``excess`` over their ``mean`` flux, its relative ``error``, and the ``noise``.

    That is a sample of the excess over the error, where there is no galaxy.
    """

    excess: Numbers
    error: Numbers
    mean: Numbers
    noise: Numbers


class Shrunk(NamedTuple):
    """Each posterior mean ``excess``, the prior's ``scatter``, and its ``significance``."""

    excess: Numbers
    scatter: float
    significance: float


def shrink(measured: Measured) -> Shrunk:
    """Fit the prior's scatter in dex by its marginal likelihood, and apply it."""
    usable = np.flatnonzero((measured.mean > 0) & np.isfinite(measured.error))
    excess, spread = np.zeros(measured.excess.shape), _spread(measured.noise)
    if not (usable.size and spread > 0):
        return Shrunk(excess, 0.0, 0.0)
    cumulative, (masses, firsts) = _cumulative(measured.noise / spread), _priors()
    evidence, means = np.zeros(_SCATTERS.size), []
    for part in np.array_split(usable, 1 + usable.size // _AT_ONCE):
        found, error, mean = (each[part, None] for each in measured[:3])
        misses = (found - mean * (_RATIOS - 1)) / (error * spread)
        # The mean likelihood over each cell of flux, which holds however narrow the noise is.
        cells = -np.diff(np.interp(np.arcsinh(misses), _TAILS, cumulative)) / np.diff(_RATIOS)
        totals = (cells @ masses).clip(1e-300)
        evidence += np.log(totals).sum(axis=0)
        means.append(
            (mean * np.where(totals > 1e-300, cells @ firsts / totals - 1, 0)).astype("f4")
        )
    best = int(np.argmax(evidence))
    excess[usable] = np.concatenate([each[:, best] for each in means])
    return Shrunk(excess, _SCATTERS[best], np.sqrt(2 * (evidence[best] - evidence[0])))


def _spread(noise: Numbers) -> float:
    """Return the width of the noise's core."""
    return float(max(np.median(abs(noise)), 1e-3 * noise.std())) if noise.size else 0.0


def _cumulative(noise: Numbers) -> Numbers:
    counts = np.histogram(np.arcsinh(noise), _TAILS.size - 1, (_TAILS[0], _TAILS[-1]))[0]
    # A sample cannot rule out what is rarer than one in its size, so no bin is left empty.
    smooth = scipy.ndimage.gaussian_filter1d(counts.astype(float), 0.7) + 1 / counts.size
    return np.append(0, np.cumsum(smooth)) / smooth.sum()


def _priors() -> tuple[Numbers, Numbers]:
    """Return each lognormal's probability and first moment in each cell: (cell, scatter)."""
    sigma, logs = np.log(10) * _SCATTERS, np.log(_RATIOS.clip(1e-300))[:, None]
    masses, firsts = (
        np.diff(scipy.special.ndtr(logs / sigma + sign * sigma / 2), axis=0) for sign in (1, -1)
    )
    return masses, firsts
