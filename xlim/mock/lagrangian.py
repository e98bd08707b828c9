"""Halos that form at the peaks of the linear density, and then move.

A halo's surroundings, smoothed to a variance v, have a Gaussian density of mean ``b_L v`` and
variance ``v (1 - v / sigma_M^2)``, as in the excursion set (Bond et al. 1991, ApJ 379, 440). Bayes'
rule turns that into the halos' density. It has the linear bias exactly, and fixes the higher ones.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
import scipy

from xlim._types import Numbers
from xlim.compute.threads import thread_count
from xlim.fourier import octant
from xlim.fourier.grid import Grid
from xlim.mock.fields import on_modes
from xlim.mock.sampling import NEGLIGIBLE
from xlim.models.power import PowerModel
from xlim.observe.deposit import deposit
from xlim.theory.halo_model import HaloModel, peak_scales, tabulated_power

# In Lagrangian radii. At one, a fine grid would resolve the halo itself, and the variance vanish.
_SURROUNDINGS = 2
_BINS_PER_NODE = 17  # a third of a dex
_MOST_EXPLAINED = 0.9  # of sigma_M^2; reached only by halos that nearly fill the cube


class LinearField:
    """Today's linear density on a periodic grid."""

    def __init__(self, model: HaloModel, grid: Grid, generator: np.random.Generator) -> None:
        self._model, self._grid = model, grid
        self._white = octant.white_modes(grid, generator, np.float32)
        # Halos are spread evenly within a voxel, which would smooth them by this window.
        z, y, x = np.ix_(*(np.sinc(np.fft.rfftfreq(n)) for n in grid.shape))
        power = on_modes(PowerModel.of_k(tabulated_power(model, grid.k_limits())), grid)
        self._amplitude = (np.sqrt(power) / (z * y * x)).astype(np.float32)

    def densities(
        self, masses: Numbers, expected: Numbers, amplitude: Numbers
    ) -> Iterator[tuple[Numbers, Numbers]]:
        """Yield a density of mean 1 for a ladder of masses, and its share of ``expected``.

        That and ``amplitude``, the Lagrangian bias times the growth, are along (channel, mass).
        """
        heavier = np.cumsum(expected.sum(axis=0)[::-1])[::-1]
        last = np.count_nonzero(heavier > NEGLIGIBLE)
        nodes = np.unique([*range(0, last, _BINS_PER_NODE), min(last, masses.size - 1)])
        k = np.hypot(*self._grid.cylinder(octant.rows_of(self._grid))).astype(np.float32)
        scales = zip(*peak_scales(self._model, masses[nodes]), strict=True)
        for (radius, sigma), is_this in zip(scales, np.eye(len(nodes)), strict=True):
            share = expected * np.interp(np.arange(masses.size), nodes, is_this)
            smoothed = self._amplitude * _top_hat(k * np.float32(_SURROUNDINGS * radius))
            variance = octant.variance(smoothed**2, self._grid)
            slopes = (share * amplitude).sum(axis=1) / share.sum(axis=1).clip(1e-300)
            field = octant.realise([self._white], [smoothed], self._grid)
            yield _given_a_halo(field, variance, slopes * variance, sigma), share

    def displacements(self, redshifts: Numbers, *, redshift_space: bool = True) -> Numbers:
        """Return how far each voxel's matter moves, in voxels: (3, z, y, x).

        Second-order Lagrangian theory (Scoccimarro 1998, MNRAS 299, 1097) gives
        ``D psi_1 + D^2 psi_2``. Velocities add ``f D psi_1 + 2 f D^2 psi_2`` along the sightline.
        """
        growth, rate = self._model.growth(redshifts), _growth_rate(self._model, redshifts)
        first = self._potential(octant.realise([self._white], [self._amplitude], self._grid))
        second = self._potential(3 / 7 * self._tides(first))
        moves = np.zeros((3, *self._grid.shape), np.float32)
        for axis, (order, potential) in itertools.product(range(3), [(1, first), (2, second)]):
            stretch = 1 + order * rate * (redshift_space and axis == 0)
            factors = (growth**order * stretch / self._grid.spacing[axis]).astype(np.float32)
            moves[axis] += factors[:, None, None] * self._real(1j * self._k(axis) * potential)
        return moves

    def _tides(self, potential: Numbers) -> Numbers:
        """Return the second order's source: the sum over i < j of ``T_ii T_jj - T_ij^2``."""
        trace, squares = np.zeros((2, *self._grid.shape), np.float32)
        for i, j in itertools.combinations_with_replacement(range(3), 2):
            tide = self._real(self._k(i) * self._k(j) * potential)
            trace += tide if i == j else 0
            squares += tide**2 if i == j else 2 * tide**2
        return (trace**2 - squares) / 2

    def _potential(self, density: Numbers) -> Numbers:
        squares = self._k(0) ** 2 + self._k(1) ** 2 + self._k(2) ** 2
        squares[0, 0, 0] = np.inf
        return scipy.fft.rfftn(density, workers=thread_count()) / squares

    def _k(self, axis: int) -> Numbers:
        frequencies = np.fft.rfftfreq if axis == 2 else np.fft.fftfreq
        k = 2 * np.pi * frequencies(self._grid.shape[axis], self._grid.spacing[axis])
        return k.astype(np.float32).reshape(-1, *(1,) * (2 - axis))

    def _real(self, modes: Numbers) -> Numbers:
        return scipy.fft.irfftn(modes, self._grid.shape, overwrite_x=True, workers=thread_count())


def moved_points(voxels: Numbers, cells: Numbers, moves: Numbers) -> Numbers:
    """Move points (3, n) as their ``cells`` do, and wrap them into the cube."""
    for along, move, length in zip(voxels, moves, moves.shape[1:], strict=True):
        wrapped = (along + move.ravel()[cells] + 0.5) % length
        along[...] = wrapped.clip(1e-3, length - 1e-3) - 0.5  # safely inside, in single precision
    return voxels


def moved_counts(counts: Numbers, moves: Numbers) -> Numbers:
    """Return the mean of `moved_points` in each voxel, for these mean counts."""
    points = (np.indices(counts.shape, np.float32) + moves).reshape(3, -1)
    return np.asarray(
        deposit(points, counts.ravel(), counts.shape, cloud=True, periodic=True, like=counts)
    )


def _given_a_halo(field: Numbers, variance: float, means: Numbers, sigma: float) -> Numbers:
    """Return ``p(field | halo) / p(field)``, for the ``means`` of each channel."""
    narrow = variance * (1 - min(variance / sigma**2, _MOST_EXPLAINED))
    for plane, mean in zip(field, means.tolist(), strict=True):
        exponent = plane**2 / (2 * variance) - (plane - mean) ** 2 / (2 * narrow)
        plane[...] = np.exp(exponent) * (variance / narrow) ** 0.5
    return field


def _top_hat(x: Numbers) -> Numbers:
    # The closed form loses its digits at small x, where the series holds.
    large = np.maximum(x, 0.3)
    return np.where(x < 0.3, 1 - x**2 / 10, 3 * (np.sin(large) - large * np.cos(large)) / large**3)


def _growth_rate(model: HaloModel, redshifts: Numbers, step: float = 0.01) -> Numbers:
    """Return ``f = d ln D / d ln a``."""
    later, earlier = (model.growth((1 + redshifts) * np.exp(each) - 1) for each in (-step, step))
    return np.log(later / earlier) / (2 * step)
