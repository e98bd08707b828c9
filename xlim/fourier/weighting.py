"""Masks and weights: what a slab of channels becomes before it is transformed.

A voxel's weight w is 0 where it is NaN. With m the weighted mean of its field, a weighted cube is
transformed as ``w (T - m)``. An unweighted one is transformed as it is, with m where it is NaN.

The arithmetic is in the input's own precision. Only rows are summed in that, and the rows' sums
are added in float64.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Numbers, Place
from xlim.fourier import checksum
from xlim.fourier.checks import reject_bad_weights, reject_infinities

# Outside this range of summed squares, fourth powers may be past the range of float32.
_SAFE_SQUARES = (1e-10, 1e18)
_LONG_ROW = 1024
_SAMPLING = 2003  # a prime, so as not to keep to one column

_HUGE = 1e27  # below the marks for no data


class Maps(NamedTuple):
    """Some cubes (..., z, y, x), and either a weight for each or none. All broadcast together."""

    values: Sequence[Array]
    weights: Sequence[Array] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        shapes = {each.shape for part in self for each in part}
        return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)

    @property
    def dtype(self) -> np.dtype[np.floating]:
        return np.result_type(*self.values, *self.weights)

    def broadcast(self) -> Maps:
        shape = self.shape
        return Maps(
            *(
                [each if each.shape == shape else np.broadcast_to(each, shape) for each in part]
                for part in self
            )
        )

    def times(self, factor: Numbers) -> Maps:
        """Multiply every cube's weights by (z, y, x)."""
        factor = factor.reshape((1,) * (len(self.shape) - 3) + factor.shape)
        return Maps(
            self.values, [each * factor for each in self.weights] or [factor] * len(self.values)
        )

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


class WindowSums(NamedTuple):
    """The sums of ``w_i w_j`` and of its square, (..., cube, cube), and those of a checksum."""

    weights: Array
    squared_weights: Array
    patterned: Array


def channel_sums(slab: Maps, names: Sequence[str], *, joint: bool) -> Sums:
    """Check a slab, and return its sums in each channel: (cube, z)."""
    faults: list[str] = []  # such as infinity times 0, which would pass for a mask
    with np.errstate(all="ignore", invalid="call", call=lambda fault, _: faults.append(fault)):
        if not slab.weights:
            totals = np.array([plane_sums(values) for values in slab.values])
            if (np.abs(totals) < _HUGE).all():  # which proves that every value is finite
                return Sums(np.full(totals.shape, float(slab.values[0][0].size)), totals)
        values, weights = weighted(slab, joint=joint)
        sums = Sums(*np.broadcast_arrays(plane_sums(weights), plane_sums(values)))
    is_sound = (
        np.isfinite(sums).all()
        and (np.abs(sums.total) <= _HUGE * sums.weight / values[0, 0].size).all()
    )
    if faults or not is_sound or (slab.weights and weights.min() < 0):
        for cube, name in zip(slab.values, names, strict=True):
            reject_infinities(cube, name)
        for given in slab.weights:
            reject_bad_weights(given)
    # A mean that dwarfs the scatter has been rounded too coarsely, so sum again about it.
    if slab.weights and has_one_sign(values):
        levels = sums.mean.astype(values.dtype)
        rest = plane_sums(weighted(slab, levels[..., None, None], joint=joint)[0])
        return Sums(sums.weight, sums.weight * levels + rest)
    return sums


def prepared(
    slab: Maps, means: Numbers, channel_means: Numbers, *, joint: bool
) -> tuple[Numbers, Overlaps, Numbers]:
    """Return a slab as it is transformed, (cube, z, y, x), its overlaps and its checksum's sums."""
    dtype, means = slab.dtype, means[:, None, None, None]
    if not slab.weights:
        values, observed = weighted(slab, means.astype(dtype), joint=joint)
        values += means.astype(dtype)
        return values, mask_overlaps(_shared_voxels(observed)), checksum.plane_sums(observed)
    # Going by way of each channel's mean also keeps the digits that a large m would round away.
    levels = channel_means.astype(dtype)[..., None, None]
    values, weights = weighted(slab, levels, joint=joint)
    result = weights * (levels - means).astype(dtype)
    result += values
    observed, patterned = _shared_voxels(weights), checksum.plane_sums(weights)
    return result, Overlaps(*with_squares(weights), observed, *with_squares(values)), patterned


def mask_overlaps(shared: Numbers | float) -> Overlaps:
    """Return the overlaps of unweighted cubes, from the number of voxels that they share."""
    return Overlaps(*[shared] * len(Overlaps._fields))  # a mask is its own square


def weighted(slab: Maps, levels: Numbers | None = None, *, joint: bool) -> tuple[Numbers, Numbers]:
    """Return ``w (T - levels)`` and w, as stacks. ``joint`` cubes share one w."""
    values = np.array(slab.values, slab.dtype, order="C")
    if levels is not None:
        values -= levels
    weights = _given_weights(slab, values.dtype, joint=joint)
    if slab.weights:
        values *= weights
    observed = values == values  # not NaN
    observed = observed.all(axis=0, keepdims=True) if joint else observed
    # A word of all ones keeps a number and one of zeros clears it, several times faster than where.
    words = np.negative(observed.view(np.int8)).astype(f"i{values.itemsize}")
    np.bitwise_and(values.view(words.dtype), words, out=values.view(words.dtype))
    words &= weights.view(words.dtype)
    return values, words.view(values.dtype)


def _given_weights(slab: Maps, dtype: DTypeLike, *, joint: bool) -> Numbers:
    """Return weights that broadcast against the stacked cubes, with as few copies as can be."""
    weights = [each.astype(dtype, copy=False) for each in slab.weights]
    if not weights:
        return np.ones(slab.shape[-1], dtype)
    if joint:
        return functools.reduce(operator.imul, (each ** (1 / len(weights)) for each in weights))
    return weights[0] if len(weights) == 1 else np.array(weights)


def has_one_sign(stack: Numbers) -> bool:
    """Return whether a sample of some cube's values lies all on one side of 0."""
    sample = stack.reshape(len(stack), -1)[:, ::_SAMPLING]
    return bool(((sample.min(axis=1) < 0) != (sample.max(axis=1) > 0)).any())


def _in_long_rows(stack: Numbers) -> Numbers:
    """Join short rows, since each row of a sum costs as much as a hundred voxels."""
    *others, ny, nx = stack.shape
    joined = _rows_to_join(ny, nx) if stack.flags.c_contiguous else 1
    return stack.reshape(*others, ny // joined, nx * joined)


@functools.lru_cache(maxsize=16)
def _rows_to_join(ny: int, nx: int) -> int:
    return max(n for n in range(1, max(1, _LONG_ROW // nx) + 1) if ny % n == 0)


def plane_sums(values: Numbers, weights: Numbers | None = None) -> Numbers:
    """Sum each plane, with any weights of the same shape."""
    if weights is not None and not weights.flags.c_contiguous:
        return np.vecdot(values, weights).sum(axis=-1, dtype=float)
    rows = _in_long_rows(values)
    other = np.ones(rows.shape[-1], rows.dtype) if weights is None else weights.reshape(rows.shape)
    return np.vecdot(rows, other).sum(axis=-1, dtype=float)


def _shared_voxels(weights: Numbers) -> Numbers:
    """Count the voxels that every two cubes both observe."""
    bits = np.packbits((weights > 0).reshape(len(weights), -1), axis=-1)
    words = np.zeros((len(bits), -(-bits.shape[1] // 8)), np.uint64)
    words.view(np.uint8)[:, : bits.shape[1]] = bits
    return np.bitwise_count(words[:, None] & words).sum(axis=-1, dtype=np.uint32).astype(float)


def _products(stack: Numbers) -> Numbers:
    """Return the sum over voxels of every two cubes' product."""
    rows = _in_long_rows(stack).transpose(1, 2, 0, 3)
    if len(stack) > 2:
        return (rows @ rows.swapaxes(-1, -2)).sum(axis=(0, 1), dtype=float)
    return np.vecdot(rows[..., None, :], rows[..., None, :, :]).sum(axis=(0, 1), dtype=float)


def with_squares(stack: Numbers) -> tuple[Numbers, Numbers]:
    """Return `_products` of a stack, which may be overwritten, and of its squares."""
    with np.errstate(all="ignore"):
        products = _products(stack)
    own = products.diagonal()
    if not ((own < _SAFE_SQUARES[1]) & (own > _SAFE_SQUARES[0])).all():
        peaks = np.maximum(stack.max(axis=(1, 2, 3)), -stack.min(axis=(1, 2, 3))).astype(float)
        stack /= np.where(peaks > 0, peaks, 1).astype(stack.dtype)[:, None, None, None]
        units = np.outer(peaks, peaks)
        return units * _products(stack), units**2 * _products(np.square(stack, out=stack))
    return products, _products(np.square(stack, out=stack))
