"""The modes that a pipeline has emptied, which say nothing about the sky.

Removing each channel's mean empties k_perp = 0, and removing each pixel's mean or baseline empties
the lowest k_par. Plain arithmetic leaves no record of that, so it is found in the spectrum: neither
the sky nor the noise has far less power on large scales than on somewhat smaller ones.
"""

from __future__ import annotations

import numpy as np

from xlim._types import Numbers

_NEARLY_EMPTY = 0.05  # masks and other weights than the pipeline's leave a little
ROUNDING = 1e-10  # of a power
_LARGE_SCALES = 1 / 3  # of an axis. Beyond that, a beam that was divided out may raise the noise.


def emptied_bins(power: Numbers, k_perp: Numbers, k_par: Numbers) -> Numbers:
    """Return which bins of an auto spectrum, (k_perp, k_par), are empty. NaN marks no modes."""
    further = np.fmax.accumulate(np.fmax.accumulate(power[::-1, ::-1], axis=0), axis=1)[::-1, ::-1]
    rings, planes = _emptied_lines(power, k_perp), _emptied_lines(power.T, k_par)
    return (power < ROUNDING * further) | rings[:, None] | planes


def _emptied_lines(power: Numbers, k: Numbers) -> Numbers:
    """Compare each row with those just beyond it, by the median ratio of their bins."""
    count = min(len(k), max(2, np.searchsorted(k, _LARGE_SCALES * k[-1])))
    rows = power[:count]
    is_lower = rows[:, None] < _NEARLY_EMPTY * rows
    shared = np.isfinite(rows[:, None] + rows).sum(axis=-1)
    found = np.triu(is_lower.sum(axis=-1) > np.maximum(shared / 2, 2)).any(axis=1)
    return np.pad(found, (0, len(k) - count))
