"""The integral constraint: the power that a map loses with its mean, or with each channel's.

Derivation
----------
Take a window w, and a mean ``m = sum u T`` whose weights u add up to 1. With W and U their
transforms, one wave ``exp(i k'.x)`` of the sky gives the map ``w (T - m)`` the modes

    F(k) = W(k - k') - W(k) U(-k')

Square that, and sum it over the waves with their power P(k'). The first square is the plain
convolution with the window. The others are the constraint (Peacock and Nicholson 1991, MNRAS 253,
307; de Mattia and Ruhlmann-Kleider 2019, JCAP 08, 036). For two maps, with means of their own,

    -Re W(k - k') W*(k) [U_a + U_b]*(-k') + |W(k)|^2 Re U_a(-k') U_b*(-k')                     (1)

If every voxel had the same covariance with the mean, and u were w, (1) would sum to
``-|W(k)|^2 var(m)``. That leading term only takes a constant from the correlation function, so
`WindowFunction` applies it at full resolution. The classes here give the remainder, which matters
only on the largest scales, on a coarse grid. A map of up to 32 voxels a side is not coarsened.

- `MeanRemainder` is for the mean of the whole map, where u is w. With G the transform of w times
  the part of each voxel's covariance with the mean that varies, the remainder is ``-2 Re W* G``.
- `ChannelRemainder` is for each channel's mean. It takes the window to be a profile along the line
  of sight times a footprint. Then (1) holds across the sky, and the profile convolves it in k_par.
  The spectrum then takes out its own mean too. With X(k) the modes after the first step, that adds

      -Re W*(k) [X_a(k) X_b*(0) + X_b(k) X_a*(0)] / W(0) + |W(k) / W(0)|^2 Re X_a(0) X_b*(0)    (2)

  which is also a product of factors along and across, and is 0 if both maps' u are w.

White noise is independent between channels, so `noise_lost` has its (1) exactly.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from xlim._arithmetic import ratio_or_zero
from xlim._types import Numbers
from xlim.compute import threads
from xlim.fourier.binning import Binning
from xlim.fourier.grid import Grid, ModeFunction, mirrored
from xlim.fourier.rings import Rings, bin_numbers
from xlim.models.noise import weighted_sigma

_COARSE_SIDE = 32


def coarse_shape(grid: Grid) -> tuple[int, ...]:
    """Return the shape of a grid's coarse form."""
    return tuple(min(n, _COARSE_SIDE) for n in grid.shape)


def coarse_pixels(window: Numbers) -> Numbers:
    """Sum the last two axes into coarse pixels."""
    rows, columns = (_joining(n).astype(window.dtype) for n in window.shape[-2:])
    return (rows @ (window @ columns.T)).astype(float)


class MeanRemainder:
    """The remainder for a window in coarse pixels, (z, y, x), whose sky repeats in ``padded``.

    Each mode of a bin counts by its ``weight``. A power is a table (k_z, k_y, k_x >= 0) on the
    modes of ``grid``, which is the coarse form of the padded one.
    """

    def __init__(
        self, window: Numbers, binning: Binning, padded: Grid, weight: ModeFunction
    ) -> None:
        window = np.tensordot(_joining(len(window)), window, 1)
        self._window, self._size = window / window.sum(), binning.size
        ratios = np.divide(window.shape, binning.grid.shape)
        inner = Grid(window.shape, tuple(binning.grid.spacing / ratios))
        self.grid = Grid(tuple(np.round(padded.shape * ratios).astype(int).tolist()), inner.spacing)
        k_perp, k_par = inner.cylinder(range(inner.shape[1]))
        k_par = k_par[_folding(inner.shape[0])]
        self._bins = bin_numbers(binning.axes, k_perp, k_par)
        self._bins[0, 0, 0] = binning.size
        self._own = scipy.fft.rfftn(self._window) * weight(k_perp, k_par)
        self._counts, self._folds = (
            inner.multiplicity(2),
            np.ix_(*map(_folding, self.grid.shape[:2])),
        )
        self._padded = scipy.fft.rfftn(self._window, self.grid.shape) / self.grid.voxel_volume

    def of(self, power: Numbers) -> Numbers:
        """Return the remainder in each bin's sum, for a window that sums to 1."""
        with_mean = scipy.fft.irfftn(self._padded * power[self._folds], self.grid.shape)
        varying = scipy.fft.rfftn(self._varying(with_mean[tuple(map(slice, self._window.shape))]))
        terms = -2 * (self._own.conj() * varying).real * self._counts
        return np.bincount(self._bins.ravel(), terms.ravel(), self._size + 1)[:-1]

    def kernels(self) -> Iterator[tuple[int, Numbers]]:
        """Transpose `of`: yield each bin that has a remainder, with its weights for a power."""
        for number in np.unique(self._bins[self._bins < self._size]).tolist():
            waves = scipy.fft.irfftn(self._own * (self._bins == number), self._window.shape)
            modes = scipy.fft.rfftn(self._varying(-2 * waves.size * waves), self.grid.shape)
            terms = (modes.conj() * self._padded).real * self.grid.multiplicity(2) / self.grid.size
            kernel = np.zeros([n // 2 + 1 for n in self.grid.shape])
            np.add.at(kernel, self._folds, terms)
            yield number, kernel

    def _varying(self, values: Numbers) -> Numbers:
        return self._window * (values - np.vdot(self._window, values))


class ChannelRemainder:
    """The remainder for a window in coarse pixels, and each map's u: (2, y, x), or 0 for none.

    A power is a table over the ``outer`` rings, and the result one over the ``inner`` ones.
    """

    def __init__(
        self, window: Numbers, means: Numbers, beam: Numbers, inner: Rings, outer: Rings
    ) -> None:
        profile, footprint = window.sum(axis=(1, 2)), window.sum(axis=0) / window.sum()
        self._along = _along_depth(profile, outer.grid.shape[0])
        (e_y, j_y), (e_x, j_x) = (
            _waves(n, inner.grid.shape[axis], outer.grid.shape[axis])
            for axis, n in enumerate(footprint.shape, start=1)
        )
        own, plain = scipy.fft.fft2(footprint), e_y @ footprint @ e_x.T
        u_a, u_b = (e_y @ ratio_or_zero(u, u.sum()) @ e_x.T for u in means)
        left_a, left_b = plain - u_a, plain - u_b  # X(0), across the sky
        shifted = scipy.fft.fft2(footprint * e_y[:, None, :, None] * e_x[None, :, None, :])
        shifted *= own.conj()
        # Each term's factors of W(k - k') W*(k) and of |W(k)|^2: (1) less its lead, then (2).
        factors = [
            (u_a + u_b, u_a * u_b.conj() + np.abs(plain) ** 2),
            (left_a + left_b, u_a * left_b.conj() + u_b * left_a.conj()),
            (0 * plain, left_a * left_b.conj()),
        ]
        self._outer, sources = np.unique(outer.of_plane()[np.ix_(j_y, j_x)], return_inverse=True)
        self._inner, targets = np.unique(
            inner.of_plane()[np.ix_(*map(_folding, footprint.shape))], return_inverse=True
        )
        places = np.add.outer(sources.ravel() * self._inner.size, targets.ravel())
        self._across = []
        for of_shifted, of_own in factors:
            terms = np.multiply.outer(of_own.real, np.abs(own) ** 2)
            terms -= (shifted * of_shifted.conj()[..., None, None]).real
            terms *= beam[np.ix_(j_y, j_x)][..., None, None]
            self._across.append(
                np.bincount(places.ravel(), terms.ravel()).reshape(self._outer.size, -1)
            )
        self._shapes = inner.counts.shape, outer.counts.shape

    def of(self, power: Numbers) -> Numbers:
        """Return the remainder, summed over the modes of each entry."""
        result = np.zeros(self._shapes[0])
        for along, across in zip(self._along, self._across, strict=True):
            result[:, self._inner] += along @ power[:, self._outer] @ across
        return result

    def kernel(self, weights: Numbers) -> Numbers:
        """Transpose `of`."""
        result = np.zeros(self._shapes[1])
        for along, across in zip(self._along, self._across, strict=True):
            result[:, self._outer] += along.T @ weights[:, self._inner] @ across.T
        return result


def noise_lost(rings: Rings, cubes: Sequence[Numbers]) -> Numbers:
    """Return what a slab's (w, sigma, u) lose of their noise, in each ring of one k_par.

    In a channel that is ``2 Re W* X - |W|^2 sum (u sigma)^2``, where X transforms ``w u sigma^2``.
    """
    (_, ny, nx), whole = rings.grid.shape, np.broadcast_arrays(*cubes)
    ring, lost = rings.of_plane()[_folding(ny)].ravel(), []

    def work(place: tuple[int | slice, ...]) -> Numbers:
        window, sigma, weights = (each[place].astype(float) for each in whole)
        spread = ratio_or_zero(weights, weights.sum(axis=(1, 2), keepdims=True))
        spread *= np.where(np.isfinite(sigma), sigma, 0)
        own, mixed = (
            scipy.fft.rfft2(each, (ny, nx))
            for each in (window, weighted_sigma(window, sigma) * spread)
        )
        variance = np.square(spread).sum(axis=(1, 2), keepdims=True)
        return (2 * (own.conj() * mixed).real - np.abs(own) ** 2 * variance).sum(axis=0)

    for field in np.ndindex(batch := whole[0].shape[:-3]):
        pieces = threads.pieces(whole[0].shape[-3], 8 * ny * nx)
        plane = np.sum(threads.each(work, [(*field, each) for each in pieces]), axis=0)
        lost.append(np.bincount(ring, (plane * rings.grid.multiplicity(2)).ravel()))
    return np.reshape(lost, (*batch, -1))


def _along_depth(profile: Numbers, padded: int) -> Numbers:
    """Return each term's factor along the depth, over both signs: (term, k_par, padded k_par)."""
    waves, folds = _waves(len(profile), len(profile), padded)
    shifted, own = scipy.fft.fft(waves * profile), scipy.fft.fft(profile) / profile.sum()
    to_mean = own * shifted[:, :1]
    factors = np.abs(shifted) ** 2, (shifted * to_mean.conj()).real, np.abs(to_mean) ** 2
    result = np.zeros((len(factors), len(profile) // 2 + 1, padded // 2 + 1))
    for each, factor in zip(result, factors, strict=True):
        np.add.at(each, (_folding(len(profile)), folds[:, None]), factor)
    return result


def _waves(cells: int, length: int, padded: int) -> tuple[Numbers, Numbers]:
    """Return the padded axis's lowest waves, (wave, coarse cell), and each one's ``|k|`` index."""
    count = round(padded * cells / length)
    turns = np.fft.fftfreq(count, 1 / count) * length / (cells * padded)
    return np.exp(2j * np.pi * np.outer(turns, np.arange(cells))), _folding(count)


def _folding(length: int) -> Numbers:
    return mirrored(np.arange(length), length)


def _joining(length: int) -> Numbers:
    """Return the matrix that sums an axis into the cells of the coarse grid."""
    count = min(length, _COARSE_SIDE)
    return np.equal.outer(np.arange(count), (2 * np.arange(length) + 1) * count // (2 * length))
