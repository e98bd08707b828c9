"""Weighted fits of a few modes to many spectra. Arrays are (channel, pixel), in float64."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xlim._types import Numbers, Place
from xlim.compute import threads
from xlim.fourier.checks import reject_bad_weights, reject_infinities

# It keeps a pixel's equations solvable, and leaves under 1e-7 of its foregrounds.
_RIDGE = 1e-14
# Fixed numbers, so that the modes change smoothly with the data, as a measured transfer needs.
_LAST_STEPS, _POWER_STEPS = 3, 4
_FREE = 10  # a new mode's first amplitude, in units of the noise


class Tile(NamedTuple):
    """Values, which are 0 where they have no weight, and weights, or None if all are 1."""

    values: Numbers
    weights: Numbers | None

    @classmethod
    def of(cls, cubes: Sequence[Numbers], name: str) -> Tile:
        """Read some rows (z, y, x) of a cube, and of its weights if it has any."""
        values, *given = (each.reshape(len(each), -1) for each in cubes)
        values = values.astype(float)
        if not given and np.abs(np.ones(len(values)) @ values).max() < 1e27:  # so all are finite
            return cls(values, None)
        reject_infinities(cubes[0], name)
        weights = (values == values).astype(float)
        for each in given:
            reject_bad_weights(each)
            weights *= np.fmax(each, 0)
        np.copyto(values, 0, where=weights == 0)
        return cls(values, weights)


def tiles(cubes: Sequence[Numbers]) -> Iterator[tuple[Place, slice, list[Numbers]]]:
    """Yield the field, the rows and the arrays of each cache-sized part of (..., z, y, x)."""
    whole = np.broadcast_arrays(*cubes)
    *batch, depth, ny, nx = whole[0].shape
    for field in np.ndindex(*batch):
        for rows in threads.pieces(ny, 8 * depth * nx):
            yield field, rows, [each[field][:, rows] for each in whole]


def normal_matrices(modes: Numbers, weights: Numbers, prior: float = 0) -> Numbers:
    """Return ``U W U' + prior`` for each pixel, (pixel, mode, mode), from one matrix product."""
    first, second = np.triu_indices(len(modes))
    sums = weights.T @ (modes[first] * modes[second]).T
    trace = sums[:, first == second].sum(axis=1, keepdims=True)
    sums[:, first == second] += np.where(trace > 0, _RIDGE * trace + prior, 1)
    place = np.zeros((len(modes), len(modes)), int)
    place[first, second] = place[second, first] = np.arange(len(first))
    return sums.take(place, axis=1)


def amplitudes(modes: Numbers, tile: Tile, prior: float = 0) -> Numbers:
    """Return the (mode, pixel) that minimise ``sum w (T - U' a)^2 + prior a^2`` in each pixel."""
    values, weights = tile
    if weights is None:
        return np.linalg.solve(normal_matrices(modes, np.ones((len(values), 1)))[0], modes) @ values
    result, used = np.zeros((len(modes), values.shape[1])), weights.any(axis=0)
    right = (modes @ (weights * values)).T[used, :, None]
    normal = normal_matrices(modes, weights if used.all() else weights[:, used], prior)
    result[:, used] = np.linalg.solve(normal, right)[..., 0].T
    return result


def low_rank(values: Numbers, weights: Numbers, count: int) -> Numbers:
    """Fit ``count`` modes to spectra with gaps, scaled for `amplitudes` with a prior of 1.

    They are added one at a time, each from what the others leave, and refined by alternating least
    squares. Started together, faint modes would fit the errors that gaps give the bright ones. The
    prior keeps a mode of noise from filling a gap with a huge value.
    """
    modes, residual = np.zeros((0, len(values))), values
    start = np.cos(np.arange(values.shape[1]) ** 2.0)  # any fixed vector with no pattern
    for step in range(count + _LAST_STEPS):
        if step < count:
            left, new = residual * np.sqrt(weights), start
            for _ in range(_POWER_STEPS):
                new = left.T @ (spectrum := left @ new)
                new /= np.linalg.norm(new) or 1
            spectrum *= _FREE / (np.linalg.norm(spectrum) * np.sqrt(weights.mean()) or 1)
            modes = np.vstack([modes, spectrum])
        maps = np.linalg.qr(amplitudes(modes, Tile(values, weights), 1).T)[0].T
        modes = amplitudes(maps, Tile(values.T, weights.T))
        residual = values - modes.T @ maps
        noise = np.vdot(weights * residual, residual) / np.count_nonzero(weights)
        modes /= (
            np.sqrt(max(noise, _RIDGE**2 * np.vdot(weights * values, values)) * len(start)) or 1
        )
    return modes
