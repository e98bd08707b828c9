r"""How the variance of a map changes from voxel to voxel, measured from the map itself.

.. math:: \sigma^2(z, y, x) = (a_z + b_z / w) \, A(y, x) \, C(z, y, x)

The first factor is each channel's own, and follows the weights w as far as they are inverse
variances. A is the depth across the sky. C, in coarse cells, is 1 unless the two do not separate.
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
from xlim.observe.multiscale import Cells, Samples, fit_mean

_CELLS = 13  # along each axis of the sky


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
        shape[seen] = _following(w[seen].clip(1e-100), residual[seen])
        # Roots, so that a few noisy pixels do not set the level. A and C make up the factor.
        level = np.mean(np.sqrt(abs(residual[seen]) / np.sqrt(shape[seen]))) ** 4
        return cls(weights, mean, residual, level * shape)


def _following(w: Numbers, residual: Numbers) -> Numbers:
    """Return a + b / w, with b / a from the sums of w e^2 and w^2 e^2, which a stack adds up."""
    terms = w * residual**2
    plain, weighted = w.mean(), np.square(w).sum() / w.sum()
    if not (terms.any() and weighted > plain * (1 + 1e-9)):
        return np.ones(w.shape)
    terms /= terms.sum()
    # This is the weighted mean of w if the noise is even, and the plain one if it is 1 / w.
    found = w @ terms
    drop, error = max(0, weighted - found), np.sqrt(np.sum(np.square(terms * (w - found))))
    # A drop that is only chance would give voxels of little weight a vast variance.
    trust = 1 - 1 / (1 + (drop / (2.5 * error + 1e-12)) ** 8)
    share = min(1, trust * drop / (weighted - plain))
    return 1 - share + share * plain / w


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


def fit_depth(slabs: Blocks, name: str, voxels: Numbers) -> Depth:
    """Fit a cube and its weights, but for the ``voxels`` (3, n), sorted by channel, of sources."""
    shape = slabs.arrays[0].shape
    sizes = dict(zip(("cell_y", "cell_x"), sky_cells(shape).shape, strict=True))
    gives = (
        Output("power y x", {"power": 4}, summed_over="z"),
        Output("z power cell_y cell_x", sizes | {"power": 4}),
    )
    moments = Step(functools.partial(_moments, name), ["z y x", "z", "axis object"], gives)
    factors = Depth(Output("y x"), Output("z cell_y cell_x"))
    step = per_field(_fitted, [each.axes for each in gives], factors)
    return step(*moments(slabs, np.arange(shape[-3]), voxels))


def _moments(
    name: str, cubes: list[Numbers], channels: Numbers, voxels: Numbers
) -> tuple[Numbers, Numbers]:
    """Sum the powers 0, 1, 2 and 4 of the scaled residual: along sightlines, and over cells."""
    cubes = checked(cubes, name)
    *batch, depth, ny, nx = cubes[0].shape
    cells = sky_cells((ny, nx))
    along, across = np.zeros((*batch, 4, ny, nx)), np.zeros((*batch, depth, 4, *cells.shape))
    for field, z in itertools.product(np.ndindex(*batch), range(depth)):
        channel = Channel.of(*(each[field][z] for each in cubes))
        is_used = channel.variance > 0
        first, last = np.searchsorted(voxels[0], [channels[z], channels[z] + 1])
        is_used[tuple(voxels[1:, first:last])] = False
        scaled = ratio_or_zero(channel.residual, np.sqrt(channel.variance * is_used))
        powers = np.array([is_used, scaled, scaled**2, np.square(scaled**2)])
        along[field] += powers
        across[field][z] = cells.totals(powers)
    return along, across


def _fitted(along: Numbers, across: Numbers) -> Depth:
    number, _, squares, fourths = np.moveaxis(across, 1, 0)
    level = ratio_or_zero(squares.sum(axis=0), number.sum(axis=0))
    coupling = Samples(
        number * (level > 0), ratio_or_zero(squares, level), ratio_or_zero(fourths, level**2)
    )
    return Depth(fit_mean(_about_the_continuum(*along)), fit_mean(coupling))


def _about_the_continuum(
    number: Numbers, sums: Numbers, squares: Numbers, fourths: Numbers
) -> Samples:
    """Replace the square of each sightline's own mean by its expectation.

    A continuum is one draw for all channels, so a pixel in which it is large is no shallower.
    """
    is_long = number > 1
    if not is_long.any():
        return Samples(number, squares, fourths)
    of_mean = ratio_or_zero(sums**2, number)
    variance = ratio_or_zero((squares - of_mean).clip(0), (number - 1) * is_long)
    weights = ratio_or_zero(is_long, (variance + np.median(of_mean[is_long])) ** 2)
    continuum = ratio_or_zero(np.sum(weights * (of_mean - variance)), np.sum(weights * number))
    number = number * is_long
    expected = number * (variance + continuum.clip(0))
    return Samples(number, expected, fourths * ratio_or_zero(expected, squares) ** 2)
