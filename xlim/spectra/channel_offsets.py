"""Channels that each have their own zero level.

Such offsets are white along the line of sight, and fill only the modes with k_perp = 0. A signal
has about as much power in a gradient across each channel as in its mean, which tells them apart.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from xlim import diagnostics
from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Numbers
from xlim.compute.blocks import Blocks
from xlim.compute.steps import Output, Step
from xlim.fourier.lattice import Lattice, in_own_units, lattice_of
from xlim.fourier.weighting import Sums

_FEWEST_CHANNELS = 12
_LEAST_EXCESS = 4


def offsets_to_remove(names: Sequence[str], slabs: Blocks, channels: Sums) -> Array:
    """Return each channel's offset, (..., cube, z), which is 0 in a cube that shows none."""
    *_, depth, ny, nx = slabs.arrays.shape
    kernel = functools.partial(_for_fields, names, ny * nx)
    step = Step(kernel, ["cube z pair row column", "cube z"], Output("cube all", {"all": depth}))
    return step(lattice_of(slabs), channels)


def removed_offsets(names: Sequence[str], pixels: int, lattice: Lattice, sums: Sums) -> Numbers:
    """Return one field's offsets, (cube, z), and say that they are removed."""
    has_offsets = offset_variances(lattice, sums, pixels) > 0
    diagnostics.report_channel_offsets(has_offsets, names)
    return _about_the_mean(sums) * has_offsets[:, None]


def offset_variances(lattice: Lattice, sums: Sums, pixels: int) -> Numbers:
    """Return the variance of each cube's offsets in one field, or 0 if none stand out."""
    count = np.maximum((sums.weight > 0).sum(axis=-1), 1)
    found = _white_variance(_about_the_mean(sums), count)
    (values, unit), (weights, _) = map(in_own_units, lattice)
    pairs, rows, columns = np.indices(values.shape[-3:], values.dtype).reshape(3, -1)
    patterns = np.stack([np.ones_like(pairs), pairs, rows, columns], axis=-1)
    weights = weights.reshape(*weights.shape[:2], -1)
    of_weights = weights @ np.concatenate([patterns, patterns**2], axis=-1)
    means = ratio_or_zero(of_weights, of_weights[..., :1])
    moments = ratio_or_zero(
        (weights * values.reshape(weights.shape)) @ patterns, of_weights[..., :1]
    )
    spreads = np.sqrt((means[..., 5:] - means[..., 1:4] ** 2).clip(0))
    slopes = ratio_or_zero(moments[..., 1:] - moments[..., :1] * means[..., 1:4], spreads)
    noise, *gradients = _white_variance(np.moveaxis(slopes, -1, 0), count) * unit**2
    # The lattice's noise is more than a whole channel's, and the rest is its own uncertainty.
    expected = (np.mean(gradients, axis=0) - noise).clip(0)
    expected += noise * (len(patterns) / pixels + 3 / np.sqrt(count))
    stands_out = found > _LEAST_EXCESS * (1 + 8 / np.sqrt(count)) * expected
    return np.where(stands_out & (noise > 0) & (count >= _FEWEST_CHANNELS), found, 0)


def _for_fields(names: Sequence[str], pixels: int, lattice: Lattice, sums: Sums) -> Numbers:
    offsets = np.zeros(sums.weight.shape)
    for field in np.ndindex(offsets.shape[:-2]):
        parts = Lattice(*(v[field] for v in lattice)), Sums(*(v[field] for v in sums))
        offsets[field] = removed_offsets(names, pixels, *parts)
    return offsets


def _about_the_mean(sums: Sums) -> Numbers:
    mean = Sums(*(each.sum(axis=-1, keepdims=True) for each in sums)).mean
    return np.where(sums.weight > 0, sums.mean - mean, 0)


def _white_variance(series: Numbers, count: Numbers) -> Numbers:
    """Measure a variance by the median of its periodogram, which no single wave can raise."""
    power = np.abs(np.fft.rfft(series, axis=-1)[..., 1:]) ** 2
    return np.median(power, axis=-1) / (np.log(2) * count) if power.size else power.sum(axis=-1)
