r"""The error of a stack, from its whole catalogue shifted across the sky.

With n objects in a voxel, a stack less its baseline is the sum of (n - <n>) y. The mean <n> is the
channel's, and y = w (T - channel mean). A shift s keeps the objects' clustering and channels, so it
meets the map's correlations as they do. It does not keep their depth, so each voxel that it brings
is scaled by the smooth variance V of y:

.. math:: X_s = \sum_x (n_x - \langle n \rangle) \, m_{x, x+s} \sqrt{V_x / V_{x+s}} \; y_{x+s}

A signal is as strong in deep parts as in shallow ones, and noise is not. So m, whose mean square is
1, favours voxels of a like depth. The stack's variance is the mean of X_s^2, corrected by the ratio
of the objects' own variances to V, for depth that changes from one voxel to the next.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import scipy

from xlim._arithmetic import ratio_or_zero
from xlim._random import entropy_of, stream
from xlim._types import Array, Numbers, Place, Seed
from xlim.compute import threads
from xlim.compute.blocks import Blocks
from xlim.compute.steps import Output, Step
from xlim.observe.depth import Channel, fit_depth, sky_cells

_SHIFTS = 100, 400  # the fewer leave 7% of scatter in an error, and are for large catalogues
_SHIFTED_OBJECTS = 4 * 10**6
_STREAM, _GATHERED = 105, 256
_FEWEST_ALIKE, _UNLIKE = 40, 0.01  # shifts; the least likeness
_PLANES = 30  # about how many a channel's work goes through
_DEEPEST = 2.0**-16  # of a channel's largest variance: all below it are one depth


class Null(NamedTuple):
    """Sums over the objects, for each offset along the line of sight.

    They are of the weighted channel ``means``, of X_s for all ``shifts``, of the objects' ``own``
    variances, and of the ``smooth`` ones.
    """

    means: Array
    shifts: Array
    own: Array
    smooth: Array

    def variance(self) -> Numbers:
        return np.square(self.shifts).mean(axis=-1) * ratio_or_zero(self.own, self.smooth)


class _Near(NamedTuple):
    """The objects that have one channel at some of their ``sides`` offsets, and their pixels."""

    sides: int
    offsets: Numbers
    y: Numbers
    x: Numbers

    def sums(self, values: Numbers) -> Numbers:
        return np.bincount(self.offsets, values[self.y, self.x], self.sides)

    def shifted(self, gain: Numbers, sources: Numbers, depth: Numbers, shifts: Numbers) -> Numbers:
        """Sum each object's ``gain`` times the source for its ``depth``, at each shift."""
        # In tiles, a shift that wraps round the sky is one number added to an index.
        tiled, at = np.tile(sources, (1, 2, 2)), (self.y, self.x)
        starts = np.ravel_multi_index((depth[at], *at), tiled.shape)
        steps = np.ravel_multi_index(tuple(shifts.T), tiled.shape[1:])
        gains = gain[at] * (self.offsets == np.arange(self.sides)[:, None])
        sums = np.zeros((self.sides, len(shifts)))
        for part in (slice(n, n + _GATHERED) for n in range(0, len(starts), _GATHERED)):
            sums += gains[:, part] @ tiled.take(starts[part, None] + steps)
        return sums


def draw_shifts(shape: tuple[int, ...], n_objects: int, seed: Seed) -> Numbers:
    """Draw shifts across the sky, of at least a tenth of the field so as to leave the objects."""
    count = int(np.clip(_SHIFTED_OBJECTS // n_objects, *_SHIFTS))
    shifts = stream(entropy_of(seed), _STREAM).integers(shape, size=(20 * count, 2))
    is_far = (np.minimum(shifts, shape - shifts) > np.divide(shape, 10)).any(axis=1)
    return shifts[np.argsort(~is_far, kind="stable")[:count]]


def null_sums(slabs: Blocks, name: str, voxels: Numbers, shifts: Numbers, reach: int) -> Null:
    """Sum a cube and its weights within ``reach`` channels of ``voxels``, sorted by channel."""
    offsets = {"los_offset": 2 * reach + 1}
    line = Output("los_offset", offsets, summed_over="z")
    each_shift = Output("los_offset shift", offsets | {"shift": len(shifts)}, summed_over="z")
    step = Step(
        functools.partial(_of_slab, reach),
        ["z y x", "y x", "z cell_y cell_x", "z", "axis object", "all_shifts pair"],
        Null(line, each_shift, line, line),
    )
    channels = np.arange(slabs.arrays[0].shape[-3])
    return step(slabs, *fit_depth(slabs, name), channels, voxels, shifts)


def _of_slab(
    reach: int,
    cubes: list[Numbers],
    angular: Numbers,
    coupling: Numbers,
    channels: Numbers,
    voxels: Numbers,
    shifts: Numbers,
) -> Null:
    cubes = list(np.broadcast_arrays(*cubes))
    batch, in_cell = cubes[0].shape[:-3], np.ix_(*sky_cells(angular.shape).numbers)
    sides = 2 * reach + 1
    first, last = np.searchsorted(voxels[0], [channels - reach, channels + reach + 1])

    def of_channel(field: Place, z: int) -> Null:
        along, *across = voxels[:, first[z] : last[z]]
        objects = _Near(sides, channels[z] - along + reach, *across)
        channel = Channel.of(*(each[field][z] for each in cubes))
        return _of_channel(channel, angular[field] * coupling[field][z][in_cell], objects, shifts)

    sums = Null(*(np.zeros((*batch, sides, *n)) for n in ((), (len(shifts),), (), ())))
    for field in np.ndindex(*batch):
        jobs = (
            functools.partial(of_channel, field, z) for z in np.flatnonzero(first < last).tolist()
        )
        parts = threads.side_by_side(jobs, _PLANES * 8 * angular[field].size)
        for total, *each in zip(sums, *parts, strict=True):
            total[field] = sum(each)
    return sums


def _of_channel(channel: Channel, depth: Numbers, objects: _Near, shifts: Numbers) -> Null:
    variance = channel.weights**2 * channel.variance * depth
    smooth, shifted = _smoothed(variance), np.zeros((objects.sides, len(shifts)))
    if unit := smooth.max():
        planes = np.array(
            [
                smooth / unit,
                ratio_or_zero(channel.weights * channel.residual, np.sqrt(smooth)),
                ratio_or_zero(variance, smooth),
            ],
            np.float32,
        )
        shifted = np.sqrt(unit) * _shifted_sums(planes, objects, shifts)
    weights = objects.sums(channel.weights)
    density = ratio_or_zero(weights, channel.weights.sum())
    own, smooth = (objects.sums(each) + density**2 * each.sum() for each in (variance, smooth))
    return Null(weights * channel.mean, shifted, own, smooth)


def _shifted_sums(planes: Numbers, objects: _Near, shifts: Numbers) -> Numbers:
    """Return X_s, (offset, shift), from V, y / sqrt(V) and each voxel's variance over V."""
    smooth, scaled, share = planes
    forward, inverse = scipy.fft.rfft2, functools.partial(scipy.fft.irfft2, s=smooth.shape)
    depth, likeness = _depths(smooth, len(shifts))
    reached = np.zeros_like(smooth)
    np.add.at(reached, tuple(shifts.T), 1 / len(shifts))
    squares = inverse(forward(reached).conj() * forward(likeness**2 * share))
    gain = np.sqrt(smooth / np.take_along_axis(squares, depth[None], 0)[0].clip(_UNLIKE**3))
    sources, is_in = likeness * scaled, depth == np.arange(len(likeness))[:, None, None]
    # The term in <n> is over every pixel, so it is a convolution.
    even = inverse((forward(gain * is_in).conj() * forward(sources)).sum(axis=0))[tuple(shifts.T)]
    density = objects.sums(np.sqrt(smooth)) / np.sqrt(smooth).sum(dtype=float)
    return objects.shifted(gain, sources, depth, shifts) - np.outer(density, even)


def _smoothed(variance: Numbers) -> Numbers:
    """Return V: a running median, which keeps steps in depth, with small holes filled."""
    is_seen = variance > 0
    total, number = (
        scipy.ndimage.uniform_filter(each, 5, float, "constant") for each in (variance, is_seen)
    )
    median = np.where(is_seen, variance, ratio_or_zero(total, number).clip(0))
    for _ in range(2):
        median = _median_of_five(median).T
    # A voxel that is far noisier than those around it would swamp the few shifts that reach it.
    return np.maximum(median, variance / 4) * (is_seen | (number > 0.5))


def _median_of_five(values: Numbers) -> Numbers:
    """Return a running median along the first axis. SciPy's sorts, and is slow."""
    padded = np.pad(values, ((2, 2), (0, 0)), "edge")
    a, b, c, d = (padded[start : start + len(values)] for start in (0, 1, 3, 4))
    low = np.maximum(np.minimum(a, b), np.minimum(c, d))
    high = np.minimum(np.maximum(a, b), np.maximum(c, d))
    return values.clip(np.minimum(low, high), np.maximum(low, high))


def _depths(smooth: Numbers, n_shifts: int) -> tuple[Numbers, Numbers]:
    """Number the depths by factors of 2, and return each one's likeness to every voxel.

    That is 1 for an equal variance, 0.8 for a ratio of 2, and 0.1 for a ratio of 10. A depth that
    too few shifts would reach borrows from the others.
    """
    is_seen, smooth = smooth > 0, smooth.clip(_DEEPEST)
    octaves = np.rint(-np.log2(smooth)).astype(int) * is_seen
    present = np.flatnonzero(np.bincount(octaves.ravel()))
    ratio = smooth * np.exp2(present, dtype=np.float32)[:, None, None]
    likeness = np.square(4 * ratio / np.square(1 + ratio)) * is_seen
    alike = np.square(likeness).sum(axis=(1, 2), keepdims=True) / int(is_seen.sum())
    least = np.sqrt((_FEWEST_ALIKE / n_shifts - alike).clip(_UNLIKE**2))
    return np.searchsorted(present, octaves), np.maximum(likeness, least) * is_seen
