"""The error of a stack on unrelated objects, against the scatter of simulations, in each regime."""

from typing import NamedTuple

import numpy as np
import scipy

from tests.spectra.regimes import REGIMES
from xlim.cube.axes import find_axes
from xlim.cube.voxels import from_voxels

SIZE, COUNT = (3, 1), 60


class Found(NamedTuple):
    scatter_over_error: float
    uniformity: float  # the Kolmogorov-Smirnov p of the stacks' own p-values


def catalog_in(regime, count=240, clump=4):
    """Return clumps of objects in the noisier half of the field."""
    generator, (depth, ny, nx) = np.random.default_rng(0), regime.shape
    centres = generator.uniform(
        [[2], [2], [nx / 2]], [[depth - 3], [ny - 3], [nx - 3]], (3, count // clump)
    )
    voxels = np.repeat(centres, clump, axis=1) + generator.uniform(-1.5, 1.5, (3, count))
    return from_voxels(regime.grid, find_axes(regime.grid), voxels)


def measure(regime, count=COUNT, amplitude=1.0, weighted=True):
    """Stack both splits of ``count`` surveys. Each gives one p-value, so they are independent."""
    splits = regime.many(range(count), amplitude)[0]
    found = splits.lim.stack_on(
        catalog_in(regime), size=SIZE, weights=regime.weights if weighted else None, seed=1
    )
    excess = found.spectrum - found.baseline
    ratios = np.sqrt(
        (excess**2).mean(["mock", "los_offset"]) / (found.error**2).mean(["mock", "los_offset"])
    )
    sigmas = found.significance.transpose("mock", ...).values.reshape(count, -1)[:, 0]
    p_values = 2 * scipy.stats.norm.sf(abs(sigmas))
    return Found(float(ratios.mean()), scipy.stats.kstest(p_values, "uniform").pvalue)


def run():
    print("A stack's scatter / error (KS p): signal and weights, signal alone, weights alone")
    for name, regime in REGIMES.items():
        cases = [(1, True), (1, False), (0, True)]
        cells = [measure(regime(), COUNT, *case) for case in cases]
        print(f"{name:20}", *(f"{ratio:.2f} ({p:.2f})" for ratio, p in cells), sep="  ", flush=True)
