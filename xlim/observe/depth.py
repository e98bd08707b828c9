r"""How the variance of a map changes from voxel to voxel, measured from the map itself.

.. math:: \sigma^2(z, y, x) = (a_z + b_z / w) \, A(y, x) \, C(z, y, x)

The first factor is each channel's own, and follows the weights w as far as they are inverse
variances. A is the depth across the sky. C, in coarse cells, is 1 unless the two do not separate.
Both are medians along the line of sight, so that bright halos are not taken for noise.
"""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np

from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Numbers
from xlim.compute.blocks import Blocks
from xlim.compute.steps import Output, Step, per_field
from xlim.fourier.checks import reject_bad_weights, reject_infinities
from xlim.observe.multiscale import Cells, fit_variance, median

_BANDS, _RUN = 6, 7  # A lasts through most of so many parts of the band, and C of so many channels
_LEAST_WEIGHT = 1e-3  # of the mean
_CELLS = 25  # along each axis of the sky


class Channel(NamedTuple):
    """One channel's ``weights``, its weighted ``mean``, the ``residual``, and ``a + b / w``."""

    weights: Numbers
    mean: float
    residual: Numbers
    variance: Numbers

    @classmethod
    def of(cls, values: Numbers, given: Numbers | None = None) -> Channel:
        weights = seen_weights(values, given).astype(float)
        seen = weights > 0
        if not seen.any():
            return cls(weights, 0.0, weights, weights)
        w = weights / weights.max()
        mean = float(np.sum(w * np.where(seen, values, 0)) / w.sum())
        residual = np.where(seen, values.astype(float) - mean, 0)
        shape = np.zeros(w.shape)
        shape[seen] = _following(w[seen], residual[seen])
        # Roots, so that a few noisy pixels do not set the level. A and C make up the factor.
        level = np.mean(np.sqrt(abs(residual[seen]) / np.sqrt(shape[seen]))) ** 4
        return cls(weights, mean, residual, level * shape)


def _following(w: Numbers, residual: Numbers) -> Numbers:
    """Return a + b / w, with b / a from the sums of w e^2 and w^2 e^2, which a stack adds up."""
    squares, w = residual**2, w / w.mean()
    inverse, spread = 1 / w.clip(_LEAST_WEIGHT), w.var()
    if not ((total := w @ squares) > 0 and spread > 1e-9):
        return np.ones(w.shape)
    share = 1 - (w**2 @ squares / total - 1) / spread
    # Those sums hardly see voxels of little weight, which must be about as noisy as b says.
    most = 3 * (squares.sum() / total - 1) / (inverse.mean() - 1)
    share = np.clip(min(share, most), 0, 1)
    return 1 - share + share * inverse


class Depth(NamedTuple):
    """The factors A, (..., y, x), and C, (..., z, cell y, cell x)."""

    angular: Array
    coupling: Array


def seen_weights(values: Numbers, given: Numbers | None) -> Numbers:
    """Return weights that are 0 where either they or the values are NaN."""
    return np.where(np.isnan(values), 0, 1 if given is None else np.fmax(given, 0))


def checked(cubes: list[Numbers], name: str) -> list[Numbers]:
    """Return a slab and its weights in one shape, if neither holds what it may not."""
    reject_infinities(cubes[0], name)
    for each in cubes[1:]:
        reject_bad_weights(each)
    return list(np.broadcast_arrays(*cubes))


def sky_cells(shape: tuple[int, ...]) -> Cells:
    """Return the cells of C across the sky."""
    return Cells.of(shape[-2:], (_CELLS, _CELLS))


def fit_depth(slabs: Blocks, name: str) -> Depth:
    """Fit A and C to a cube and its weights."""
    shape = slabs.arrays[0].shape
    sizes = dict(zip(("cell_y", "cell_x"), sky_cells(shape).shape, strict=True))
    gives = (
        Output("power band y x", {"power": 3, "band": min(_BANDS, shape[-3])}, summed_over="z"),
        Output("z power cell_y cell_x", sizes | {"power": 3}),
    )
    moments = Step(functools.partial(_moments, name, shape[-3]), ["z y x", "z"], gives)
    factors = Depth(Output("y x"), Output("z cell_y cell_x"))
    step = per_field(_fitted, [each.axes for each in gives], factors)
    return step(*moments(slabs, np.arange(shape[-3])))


def _moments(
    name: str, n_channels: int, cubes: list[Numbers], channels: Numbers
) -> tuple[Numbers, Numbers]:
    """Sum the powers 0, 1 and 2 of the scaled residual: through each band, and over each cell."""
    cubes = checked(cubes, name)
    *batch, depth, ny, nx = cubes[0].shape
    cells, bands = sky_cells((ny, nx)), min(_BANDS, n_channels)
    along, across = np.zeros((*batch, 3, bands, ny, nx)), np.zeros((*batch, depth, 3, *cells.shape))
    for field, z in itertools.product(np.ndindex(*batch), range(depth)):
        channel = Channel.of(*(each[field][z] for each in cubes))
        scaled = ratio_or_zero(channel.residual, np.sqrt(channel.variance))
        powers = np.array([channel.variance > 0, scaled, scaled**2])
        along[field][:, channels[z] * bands // n_channels] += powers
        across[field][z] = cells.totals(powers)
    return along, across


def _fitted(along: Numbers, across: Numbers) -> Depth:
    squares = _less_continuum(*along)
    angular = fit_variance(squares, along[0])[0]
    seen, expected, with_own, with_typical = (
        sky_cells(angular.shape).totals(each.sum(axis=0))
        for each in (along[0], along[0] * angular, along[2], squares)
    )
    # The cells still hold their own continuum, which is no part of C.
    level = ratio_or_zero(expected * with_own, seen * with_typical)
    number = across[:, 0] * (level > 0)
    return Depth(angular, fit_variance(ratio_or_zero(across[:, 2], level), number, _RUN))


def _less_continuum(number: Numbers, sums: Numbers, squares: Numbers) -> Numbers:
    """Return the sums of squares, with each sightline's own mean replaced by a typical one.

    A continuum is one draw for all channels, so a pixel in which it is large is no shallower.
    """
    count, seen = number.sum(axis=0), np.where(number > 0, number, np.nan)
    if not (is_long := count > 2).any():
        return squares
    mean = np.nan_to_num(median(np.moveaxis(sums / seen, 0, -1))[0]) * is_long
    squares = (squares - 2 * mean * sums + number * mean**2).clip(0)
    variance = np.nan_to_num(median(np.moveaxis(squares / seen, 0, -1))[0])
    weights = ratio_or_zero(is_long, (variance + np.median((count * mean**2)[is_long])) ** 2)
    excess = count * mean**2 - np.pi / 2 * variance
    return squares + number * ratio_or_zero(np.sum(weights * excess), np.sum(weights * count)).clip(
        0
    )
