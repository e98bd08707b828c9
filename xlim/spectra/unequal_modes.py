"""The variance of a bin whose modes have unequal power, which every Gaussian error bar shares.

A bin's variance is a sum over its modes of ``P_a P_b + P_ab^2``. Putting a smooth spectrum into it
misses power that a few modes hold: the line k_perp = 0 of channel offsets, the plane k_par = 0 of a
continuum residual, the planes of scan stripes, or the noisiest of pooled fields. So that sum is
also measured mode by mode. For Gaussian maps x and y, whatever the shape of their power,

    <|x(k)|^2 |y(k)|^2> = P_a(k) P_b(k) + P_ab(k)^2                                           (1)

This fourth moment is unbiased, but for m independent modes it scatters by ``1 / sqrt(m)``. So the
smooth estimate stands while the two agree, and gives way gradually as they cease to.

Masks
-----
Noise that is constant along an axis lies on the plane k = 0. The window function spreads it over
that axis, a fraction p(k) to each plane, and all of those are one draw. So the sum of (1) holds
only ``sum p^2`` of its variance, which the dilution D by the window raises too little. The modes
of the plane itself make up the rest, if each counts this many times:

    1 + (1 / D - sum p^2) / p(0)^2                                                            (2)

Channel offsets are constant along two axes, and a shell lies flat against their spread. So their
variance does not follow the bin's dilution at all. It is that of the line k_perp = 0, times

    (sum of p over the bin / p(0))^2                                                          (3)
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import scipy

from xlim._arithmetic import ramp, ratio_or_zero
from xlim._types import Array, Numbers
from xlim.compute.steps import Output, per_field
from xlim.fourier.binning import Binning
from xlim.fourier.modes import Pencils
from xlim.fourier.products import AllPairs, DisjointPairs
from xlim.fourier.rings import bin_numbers, rings_of

_SLOPE = 1.1  # a steep spectrum raises the variance of a default bin by less
_SIGMAS = 5, 7  # the fourth moment of a few modes has a long tail


class FourthMoments(NamedTuple):
    """Each field's sums of equation (1) over its bins: (..., moment, bin)."""

    total: Array
    on_axis: Array  # the part from k_perp = 0
    of_line: Array  # (..., 1, bin): the variance of offsets, over their part on the axis
    in_total: Array  # the same for what they add to the total

    def diluted(self, dilution: Numbers) -> Numbers:
        """Return the variance of each bin's sum, which the window raises by this factor."""
        # The line is taken for offsets only so far as it is all that a bin holds.
        offsets = self.on_axis * ratio_or_zero(self.on_axis, self.total)
        return dilution * (self.total - self.in_total * offsets).clip(0) + self.of_line * offsets


def with_fourth_moments(
    modes: Pencils,
    binning: Binning,
    products: AllPairs | DisjointPairs,
    windows: Array,
    *,
    keep: bool = False,
) -> tuple[Array, FourthMoments]:
    """Return each field's sums of the products, and their fourth moments.

    ``windows`` are the weights on a `Lattice`.
    """
    by_bin = Output("any bin", {"any": 1, "bin": binning.size})
    kernel, gives = (
        functools.partial(_of_window, binning),
        (Output("axis", {"axis": 3}), by_bin, by_bin),
    )
    weights, *of_window = per_field(kernel, ["cube z pair row column"], gives)(windows)
    sums, *moments = modes.reduce_with_moments(binning, products, weights, keep=keep)
    # Each mode's weight is a product over the axes, of 1 or of its plane's.
    on_planes = np.indices((2, 2, 2)).reshape(3, -1)
    mean = (weights[..., None] ** on_planes).prod(axis=-2) @ _fractions_on_planes(binning)
    return sums, FourthMoments(*(each / mean[..., None, :] for each in moments), *of_window)


def variance_factor(
    measured: Numbers, smooth: Numbers, independent: Numbers, least: Numbers | float = 1
) -> Numbers:
    """Return the factor on each bin's ``smooth`` variance, (..., bin), given the ``measured`` one.

    Noise of one kind shows in many bins, so the evidence of all of them is taken together.
    The factor is at ``least`` the one that gives equal modes.
    """
    ratio = np.maximum(np.nan_to_num(ratio_or_zero(measured, smooth)), least)
    squares = np.nan_to_num(independent) * np.log((ratio / _SLOPE).clip(1)) ** 2
    by_chance = np.sqrt(np.count_nonzero(squares, axis=-1, keepdims=True))
    sigmas = np.sqrt((squares.sum(axis=-1, keepdims=True) - by_chance**2).clip(0))
    return 1 + ramp(sigmas, *_SIGMAS) * (ratio - 1)


class _Spread(NamedTuple):
    """What a window does to noise that is constant along its axes."""

    fractions: Numbers  # p(k)
    dilution: float

    @classmethod
    def of(cls, windows: Numbers) -> _Spread:
        """Take windows (cube, 2, ...), of which each is sampled in two sets of pixels."""
        peaks = windows.max(axis=tuple(range(1, windows.ndim)), keepdims=True)
        window = ratio_or_zero(windows, peaks).sum(axis=0) + (not peaks.any())
        power = np.square(np.abs(scipy.fft.fftn(window, axes=range(1, window.ndim)))).sum(axis=0)
        return cls(power / power.sum(), np.mean(window**4) / np.mean(window**2) ** 2)

    @property
    def plane_weight(self) -> float:
        """Equation (2)."""
        missing = 1 / self.dilution - np.square(self.fractions).sum()
        return float(1 + max(0, missing) / self.fractions.flat[0] ** 2)


def _of_window(binning: Binning, windows: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """Return equation (2) for each axis, and the last two of the `FourthMoments`.

    The window is taken as a band times a footprint, whose weight its two axes share.
    """
    windows = windows.swapaxes(1, 2)
    band, sky = (_Spread.of(windows.sum(axis=axes, dtype=float)) for axes in ((3, 4), 2))
    bins, slots = _bins_near_axis(binning, sky.fractions.shape), binning.size + 1
    squares = ((bins == bins[:, :1]) @ sky.fractions.ravel()) ** 2
    inside = ratio_or_zero(*(np.bincount(bins[:, 0], v, slots)[:-1] for v in (squares, None)))
    across = sky.plane_weight
    on_axis = across * sky.fractions.flat[0] ** 2
    # Flagged channels dilute a wide bin in full, and a narrow one not at all.
    of_line = np.sqrt(band.dilution) * inside[None] / on_axis
    in_total = np.full(of_line.shape, 1 / (sky.dilution * on_axis))
    return np.sqrt([band.plane_weight**2, across, across]), of_line, in_total


@functools.lru_cache(maxsize=16)
def _bins_near_axis(binning: Binning, shape: tuple[int, ...]) -> Numbers:
    """Return the bins (k_z > 0, mode across the sky) of the modes that a lattice resolves."""
    grid = binning.grid
    k_y, k_x = (
        2 * np.pi * np.fft.fftfreq(n, size * step / n)
        for n, size, step in zip(shape, grid.shape[1:], grid.spacing[1:], strict=True)
    )
    k_perp = np.hypot(k_y[:, None], k_x).ravel()
    return bin_numbers(binning.axes, k_perp, grid.wavenumbers(0)[1:, None])


@functools.lru_cache(maxsize=16)
def _fractions_on_planes(binning: Binning) -> Numbers:
    """Return the fractions (8, bin) of a bin's modes, by which of k_z, k_y and k_x are 0."""
    grid, counts = binning.grid, np.zeros((2, 2, 2, binning.size))
    for is_zero in (0, 0, 1), (0, 1, 0), (0, 1, 1), (1, 0, 1), (1, 1, 0):
        cuts = [slice(0, 1) if zero else slice(1, None) for zero in is_zero]
        (k_z, k_y, k_x), (n_z, n_y, n_x) = (
            np.ix_(*(of_axis(axis)[cut] for axis, cut in enumerate(cuts)))
            for of_axis in (grid.wavenumbers, grid.multiplicity)
        )
        bins = bin_numbers(binning.axes, np.hypot(k_y, k_x), k_z).ravel()
        counts[is_zero] = np.bincount(bins, (n_z * n_y * n_x).ravel(), binning.size + 1)[:-1]
    rings = rings_of(grid, binning.axes)  # which take no room, however wide the sky
    plane = np.bincount(rings.bins(binning.axes)[0], rings.in_plane, binning.size + 1)[:-1]
    counts[1, 0, 0] = plane - counts[1].sum(axis=(0, 1))
    fractions = ratio_or_zero(counts.reshape(8, -1), binning.counts.ravel()).clip(0, 1)
    fractions[0] = 1 - fractions.sum(axis=0)
    return fractions
