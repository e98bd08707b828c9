"""Drawing halos from lognormal densities that share their phases.

A halo's clustering amplitude is its bias times the growth factor. Densities are made for a ladder
of amplitudes, and each halo picks one of the two rungs around its own, so that the mean is exact.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import numpy as np

from xlim._types import Numbers
from xlim.fourier import octant
from xlim.fourier.grid import Grid
from xlim.mock.fields import logarithm_power, on_modes
from xlim.models.power import PowerModel
from xlim.theory.halo_model import HaloModel, tabulated_power

_RUNG_RATIO = 1.4
_LEAST_CORRELATION = -0.5  # reached only in boxes a few Mpc wide, where linear theory fails
NEGLIGIBLE = 1.0  # halos in the whole cube, above the top rung


def densities(
    model: HaloModel,
    grid: Grid,
    expected: Numbers,
    amplitude: Numbers,
    generator: np.random.Generator,
) -> Iterator[tuple[Numbers, Numbers]]:
    """Yield each rung's density, of mean 1, and its share of ``expected`` (channel, mass)."""
    rungs = _rungs(expected, amplitude)
    modes, correlation = (
        octant.white_modes(grid, generator, np.float32),
        _linear_correlation(model, grid),
    )
    for rung, is_this in zip(rungs, np.eye(len(rungs)), strict=True):
        power = logarithm_power(
            (float(rung) ** 2 * correlation).clip(_LEAST_CORRELATION), grid
        ).clip(0)
        density = octant.realise([modes], [np.sqrt(power)], grid)
        density -= octant.variance(power, grid) / 2
        yield np.exp(density, out=density), expected * np.interp(amplitude, rungs, is_this)


def draw_halos(
    density: Numbers, expected: Numbers, generator: np.random.Generator
) -> tuple[Numbers, Numbers]:
    """Return Poisson halos' voxels and fractional mass bins, for ``expected`` (channel, mass)."""
    by_mass = np.cumsum(expected, axis=1)
    cells, bins = [], []
    for channel, (plane, masses) in enumerate(zip(density, by_mass, strict=True)):
        by_cell = np.cumsum(plane, dtype=float)
        count = generator.poisson(masses[-1] * by_cell[-1] / plane.size)
        cells.append(
            channel * plane.size
            + np.searchsorted(by_cell, np.sort(generator.random(count)) * by_cell[-1])
        )
        bins.append(
            np.interp(
                generator.random(count) * masses[-1],
                np.append(0, masses),
                np.arange(masses.size + 1),
            )
        )
    return np.concatenate(cells), np.concatenate(bins)


def _rungs(expected: Numbers, amplitude: Numbers) -> Numbers:
    order = np.argsort(amplitude, axis=None)[::-1]
    falling = amplitude.ravel()[order]
    top = falling[
        min(int(np.searchsorted(np.cumsum(expected.ravel()[order]), NEGLIGIBLE)), falling.size - 1)
    ]
    return np.geomspace(falling[-1], top, 1 + math.ceil(math.log(top / falling[-1], _RUNG_RATIO)))


@functools.lru_cache(maxsize=2)
def _linear_correlation(model: HaloModel, grid: Grid) -> Numbers:
    on_grid = on_modes(PowerModel.of_k(tabulated_power(model, grid.k_limits())), grid)
    return octant.to_correlation(on_grid, grid).astype(np.float32)
