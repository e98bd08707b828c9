r"""A survey's selection function, from randoms that may be far fewer than its voxels.

.. math:: S(z, y, x) = R(z) \, A(y, x) \, C(z, y, x)

R is the radial distribution and A the angular one. Each pools a whole channel or line of sight, so
it has little noise and can have sharp edges. C is 1 but where the randoms show that the two do not
separate, as when regions differ in depth. Its size follows the randoms', not the cube's.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from xlim._types import Numbers
from xlim.observe.deposit import nearest
from xlim.observe.multiscale import Cells, Samples, fit_density, fit_mean
from xlim.observe.objects import Objects
from xlim.observe.shot_variance import typical_weight

_CLOUD = (1 / 8, 3 / 4, 1 / 8)  # where the clouds of an evenly filled cell fall
_CELLS = 2**15, 2**19  # in this range, C has one for each random, and above it one for four
_FEWEST_ALONG = 9  # cells on each axis


class Product(NamedTuple):
    """A function of the voxels: ``radial * angular * coupling``, the last in coarse ``cells``."""

    cells: Cells
    radial: Numbers
    angular: Numbers
    coupling: Numbers

    def at(self, z: Numbers, y: Numbers, x: Numbers) -> Numbers:
        deep, up, across = self.cells.numbers
        return self.radial[z] * self.angular[y, x] * self.coupling[deep[z], up[y], across[x]]

    def planes(self, channels: Numbers) -> Numbers:
        return self.at(*np.ix_(channels, *map(np.arange, self.angular.shape)))

    def by_channel(self) -> Numbers:
        """Return the sum over each channel."""
        areas = Cells(self.cells.numbers[1:]).totals(self.angular)
        return self.radial * (self.coupling * areas).sum(axis=(1, 2))[self.cells.numbers[0]]

    def clouds(self, channels: Numbers, periodic: bool) -> Numbers:
        """Return `planes` as cloud-in-cell spreads them, but for what spills over the footprint."""
        depth, near = len(self.radial), np.arange(channels[0] - 1, channels[-1] + 2)
        planes = self.planes(near % depth if periodic else near.clip(0, depth - 1))
        return (in_clouds(planes, periodic) * (planes > 0))[1:-1]


def in_clouds(values: Numbers, periodic: bool) -> Numbers:
    """Spread the contents of evenly filled cells as cloud-in-cell does."""
    for axis in range(values.ndim):
        mode = "wrap" if periodic else "nearest"
        values = scipy.ndimage.correlate1d(values, _CLOUD, axis, mode=mode)
    return values


class Selection(NamedTuple):
    """What randoms say of each voxel.

    It ``expects`` some weight of them, and their ``<w^2> / <w>`` is its ``weight``. A random raises
    the fit in its own voxel by the factor ``leverage``.
    """

    expects: Product
    weight: Product
    leverage: Product


def fit_selection(randoms: Objects, shape: tuple[int, ...], areas: Numbers) -> Selection:
    """Fit the number of randoms, and then their mean weight. Pixels have relative ``areas``."""
    voxels, cells = tuple(nearest(randoms.voxels)), _cells(shape, len(randoms.weights))
    coarse = tuple(numbers[each] for numbers, each in zip(cells.numbers, voxels, strict=True))
    places = (voxels[:1], shape[:1]), (voxels[1:], shape[1:]), (coarse, cells.shape)
    bins = [_Bins(np.ravel_multi_index(*each), each[1]) for each in places]
    number, leverage = _fit_number([each.sums() for each in bins], cells, areas)
    means, weights = [], randoms.weights
    for each in bins:
        means.append(each.mean_of(weights))
        weights = weights / means[-1].ravel()[each.numbers]
    return Selection(
        Product(cells, *(a * b for a, b in zip(number[1:], means, strict=True))),
        Product(cells, means[0] * typical_weight(weights), *means[1:]),
        leverage,
    )


class _Bins(NamedTuple):
    """The flat number of each random's cell in a map of some ``shape``."""

    numbers: Numbers
    shape: tuple[int, ...]

    def sums(self, values: Numbers | None = None) -> Numbers:
        sums = np.bincount(self.numbers, values, math.prod(self.shape))
        return sums.reshape(self.shape).astype(float)

    def mean_of(self, values: Numbers) -> Numbers:
        if np.ptp(values) < 1e-9 * values[0]:
            return np.full(self.shape, values[0])
        return fit_mean(Samples(self.sums(), self.sums(values), self.sums(values**2)))


def _fit_number(counts: list[Numbers], cells: Cells, areas: Numbers) -> tuple[Product, Product]:
    along, across = fit_density(counts[0], np.ones(len(counts[0]))), fit_density(counts[1], areas)
    angular = areas * across.rate / (areas * across.rate).sum()
    exposure = np.multiply.outer(
        Cells(cells.numbers[:1]).totals(along.rate), Cells(cells.numbers[1:]).totals(angular)
    )
    both = fit_density(counts[2], exposure)
    leverages = (1 + each.leverage for each in (along, across, both))
    return Product(cells, along.rate, angular, both.rate), Product(cells, *leverages)


def _cells(shape: tuple[int, ...], count: int) -> Cells:
    most = max(np.clip(count, *_CELLS), count / 4)
    sides = np.multiply(shape, (most / math.prod(shape)) ** (1 / 3))
    return Cells.of(shape, sides.clip(_FEWEST_ALONG).tolist())
