"""Masks and weights: what a slab of channels becomes before it is transformed.

A voxel's weight w is 0 where it is NaN. With m the weighted mean of its field, a weighted cube is
transformed as ``w (T - m)``. An unweighted one is transformed as it is, with m where it is NaN.

The arithmetic is in the input's own precision. Only rows are summed in that, and the rows' sums
are added in float64.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Numbers, Place
from xlim.fourier.checks import reject_bad_weights, reject_infinities


class Maps(NamedTuple):
    """Some cubes (..., z, y, x), and either a weight for each or none. All broadcast together."""

    values: Sequence[Array]
    weights: Sequence[Array] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(each.shape for part in self for each in part))

    def broadcast(self) -> Maps:
        shape = self.shape
        return Maps(*([np.broadcast_to(each, shape) for each in part] for part in self))

    def part(self, index: Place) -> Maps:
        return Maps(*([each[index] for each in part] for part in self))


class Sums(NamedTuple):
    """The sums of w and of w T."""

    weight: Array
    total: Array

    @property
    def mean(self) -> Numbers:
        """The weighted mean, or 0 where there are no data."""
        return ratio_or_zero(self.total, self.weight)


class Overlaps(NamedTuple):
    """Products of every two cubes' voxels, summed: (..., cube, cube).

    The first normalises their power, and the others tell how many voxels carry its variance.
    """

    weights: Array
    squared_weights: Array
    observed: Array
    values: Array  # weighted, and about each channel's mean, which no chunking can change
    squared_values: Array


def channel_sums(slab: Maps, names: Sequence[str], *, joint: bool) -> Sums:
    """Check a slab, and return its sums in each channel: (cube, z)."""
    if not slab.weights:
        totals = np.array([_plane_sums(values) for values in slab.values])
        if np.isfinite(totals).all():  # which proves that every value is
            return Sums(np.full(totals.shape, float(slab.values[0][0].size)), totals)
    for values, name in zip(slab.values, names, strict=True):
        reject_infinities(values, name)
    for given in slab.weights:
        reject_bad_weights(given)
    weights = voxel_weights(slab, joint=joint)
    totals = _plane_sums(_without_nan(slab.values, weights.dtype), weights)
    return Sums(np.broadcast_to(_plane_sums(weights), totals.shape), totals)


def voxel_weights(slab: Maps, *, joint: bool) -> Numbers:
    """Return w (cube, z, y, x). ``joint`` gives all cubes one: the geometric mean of theirs."""
    dtype = np.result_type(*slab.values, *slab.weights)
    weights = np.empty((len(slab.values), *slab.values[0].shape), dtype)
    for number, (values, out) in enumerate(zip(slab.values, weights, strict=True)):
        if slab.weights:
            np.fmax(slab.weights[number], np.zeros(out.shape[-1], dtype), out=out)
            np.copyto(out, 0, where=np.isnan(values))
        else:
            np.copyto(out, ~np.isnan(values))
    if not joint:
        return weights
    if slab.weights:
        weights **= 1 / len(weights)
    for other in weights[1:]:
        weights[0] *= other
    return weights[:1]


def filled(slab: Maps, means: Numbers, *, joint: bool) -> tuple[Numbers, Overlaps]:
    """Return an unweighted slab with each cube's mean where it is masked, and its overlaps."""
    observed, values = voxel_weights(slab, joint=joint), np.array(slab.values)
    np.copyto(values, means.astype(values.dtype)[:, None, None, None], where=observed == 0)
    return values, mask_overlaps(_products(observed))


def weighted(
    slab: Maps, means: Numbers, channel_means: Numbers, *, joint: bool
) -> tuple[Numbers, Overlaps]:
    """Return ``w (T - m)``, and the slab's overlaps."""
    weights = voxel_weights(slab, joint=joint)
    levels = channel_means.astype(weights.dtype)[..., None, None]
    values = _without_nan(slab.values, weights.dtype)
    values -= levels
    values *= weights
    # Going by way of the channel's mean also keeps the digits that a large m would round away.
    result = weights * (levels - means[:, None, None, None]).astype(weights.dtype)
    result += values
    observed = _products((weights > 0).astype(np.float32))
    return result, Overlaps(*_with_squares(weights), observed, *_with_squares(values))


def mask_overlaps(shared: Numbers | float) -> Overlaps:
    """Return the overlaps of unweighted cubes, from the number of voxels that they share."""
    return Overlaps(*[shared] * len(Overlaps._fields))  # a mask is its own square


def _without_nan(cubes: Sequence[Numbers], dtype: np.dtype[np.floating]) -> Numbers:
    """Stack copies of cubes, with a number in place of NaN, for a weight of 0 to remove."""
    stack = np.empty((len(cubes), *cubes[0].shape), dtype)
    lowest = np.full(stack.shape[-1], np.finfo(dtype).min / 2)
    for values, out in zip(cubes, stack, strict=True):
        np.fmax(values, lowest, out=out)  # several times faster than np.where
    return stack


def _plane_sums(values: Numbers, weights: Numbers | None = None) -> Numbers:
    weights = np.ones(values.shape[-1], values.dtype) if weights is None else weights
    with np.errstate(all="ignore"):
        return np.vecdot(values, weights).sum(axis=-1, dtype=float)


def _products(stack: Numbers) -> Numbers:
    """Return the sum over voxels of every two cubes' product."""
    rows = np.moveaxis(stack, 0, -2)
    if len(stack) > 2:
        return (rows @ rows.swapaxes(-1, -2)).sum(axis=(0, 1), dtype=float)
    return np.vecdot(rows[..., None, :], rows[..., None, :, :]).sum(axis=(0, 1), dtype=float)


def _with_squares(stack: Numbers) -> tuple[Numbers, Numbers]:
    """Return `_products` of a stack, which is overwritten, and of its squares."""
    peaks = np.maximum(stack.max(axis=(1, 2, 3)), -stack.min(axis=(1, 2, 3)))
    # Fourth powers of very large or small numbers are past the range of float32.
    scales = np.where((peaks > 1e6) | ((peaks < 1e-6) & (peaks > 0)), peaks, 1)
    if (scales != 1).any():
        stack /= scales[:, None, None, None]
    units = np.outer(*[scales.astype(float)] * 2)
    return units * _products(stack), units**2 * _products(np.square(stack, out=stack))
