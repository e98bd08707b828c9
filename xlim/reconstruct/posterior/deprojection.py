"""Spectral modes of a tracer that are unknown in every pixel, as after foreground removal."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from xlim._arithmetic import filled, ratio_or_zero
from xlim._types import Array, Numbers
from xlim.cube.aligned import AlignedCubes
from xlim.cube.matching import require_known
from xlim.foregrounds.least_squares import normal_matrices
from xlim.foregrounds.removal import mode_array, remove_foregrounds
from xlim.fourier.binning import Binning
from xlim.fourier.rings import rings_of

_LEAST_SURVIVAL = 0.3


def without_foregrounds(
    aligned: AlignedCubes, foregrounds: Mapping[str, xr.Dataset] | None, weights: Sequence[Array]
) -> tuple[AlignedCubes, Array]:
    """Clean the tracers, and return their modes (..., cube, mode, z), with 0 for any they lack."""
    if foregrounds is not None and not isinstance(foregrounds, Mapping):
        raise TypeError("foregrounds must map tracers' names to results of foreground_modes.")
    given, cubes = foregrounds or {}, list(aligned.cubes)
    require_known(given, [cube.name for cube in cubes], "foregrounds")
    tables = {
        n: mode_array(given[str(c.name)], aligned) for n, c in enumerate(cubes) if c.name in given
    }
    fields, depth = tuple(aligned.extra.values()), aligned.geometry.shape[0]
    count = max((table.shape[-2] for table in tables.values()), default=1)
    stack = [np.zeros((*fields, count, depth))] * len(cubes)
    for n, table in tables.items():
        weight = aligned.cube(weights[n]).drop_attrs(deep=False)
        cube = cubes[n].broadcast_like(weight)
        cubes[n] = remove_foregrounds(cube, given[str(cube.name)], weights=weight)
        rest = np.zeros((*table.shape[:-2], count - table.shape[-2], depth))
        stack[n] = stack[n] + np.concatenate([np.nan_to_num(table), rest], axis=-2)
    return AlignedCubes(cubes, aligned.sky) if tables else aligned, np.stack(stack, axis=-3)


def kept_fraction(binning: Binning, modes: Numbers) -> Numbers:
    """Return the share of each bin that modes (..., mode, z) leave: ``1 - sum |U(k)|^2 / N``."""
    live = np.maximum(modes.any(axis=-2).sum(axis=-1, keepdims=True), 1)
    along = 1 - (np.abs(np.fft.rfft(modes, binning.grid.shape[0])) ** 2).sum(axis=-2) / live
    rings, out = rings_of(binning.grid, binning.axes), np.empty((*modes.shape[:-2], binning.size))
    for place in np.ndindex(modes.shape[:-2]):
        out[place] = rings.means(along[place][:, None], binning.axes)
    return np.where(modes.any(axis=(-2, -1))[..., None], out.clip(0, 1), 1)


def signal_loss_corrected(matrices: Numbers, shares: Numbers, shape: tuple[int, ...]) -> Numbers:
    """Undo that loss in spectra (..., bin, i, j), given each tracer's ``shares`` (..., cube, bin).

    A bin that lost most of its power takes the nearest along the line of sight that did not, scaled
    by the power of a tracer that lost nothing.
    """
    kept = shares.swapaxes(-1, -2)
    result = matrices * ratio_or_zero(
        np.ones(()), np.minimum(kept[..., :, None], kept[..., None, :])
    )
    kept = np.broadcast_to(kept, result.shape[:-1])
    for field in np.ndindex(result.shape[:-3]):
        own, is_whole = result[field], (kept[field] == 1).all(axis=0)
        is_good = (kept[field].min(axis=1) > _LEAST_SURVIVAL) & np.isfinite(own).all(axis=(1, 2))
        if not is_good.any():
            raise ValueError("The foreground modes take most of the power in every bin. Use fewer.")
        near = filled(own, is_good.reshape(shape), (1e3, 1.0)[-len(shape) :])
        for guide in np.flatnonzero(is_whole)[:1]:
            near = near * ratio_or_zero(own[:, guide, guide], near[:, guide, guide])[:, None, None]
        own[...] = np.where(
            is_good[:, None, None] | np.outer(is_whole, is_whole) | np.isnan(own), own, near
        )
    return result


class Projection:
    """Takes from weighted cubes (cube, z, y, x) their part along the weighted modes."""

    def __init__(self, modes: Numbers, weights: Numbers) -> None:
        self._parts, self.removed = [], 0
        for n in np.flatnonzero(modes.any(axis=(1, 2))).tolist():
            own, weight = modes[n][modes[n].any(axis=1)], weights[n].reshape(modes.shape[-1], -1)
            self._parts.append((n, own, weight, np.linalg.inv(normal_matrices(own, weight**2))))
            self.removed += len(own) * int(weight.any(axis=0).sum())

    def __call__(self, cubes: Numbers) -> Numbers:
        """Project in place."""
        for n, modes, weight, inverse in self._parts:
            values = cubes[n].reshape(weight.shape)
            fit = np.einsum("pij,jp->ip", inverse, modes @ (weight * values))
            cubes[n] -= (weight * (modes.T @ fit)).reshape(cubes.shape[1:])
        return cubes
