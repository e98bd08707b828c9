"""Whether maps are the stationary Gaussian fields that their spectrum's errors take them for.

Two things show that they are not. A signal that a few peaks dominate is skewed. And a feature that
is smooth up to an edge, such as a gradient, leaks one draw into many modes: then those at k_par and
-k_par have the same power, where a stationary field's are independent.
"""

from __future__ import annotations

import functools

import numpy as np

from xlim import diagnostics
from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Numbers
from xlim.compute import blocks
from xlim.compute.steps import Output, Step
from xlim.fourier.binning import Binning
from xlim.fourier.edges import default_shells
from xlim.fourier.modes import plain_modes
from xlim.fourier.products import AllPairs, MirroredPowers
from xlim.spectra.errors._method import WeightedSurvey


def checked_as_gaussian(
    survey: WeightedSurvey, covariance: Array, sums: Array, cells: Array
) -> Array:
    """Return the covariance of a spectrum's sums, and warn if its maps are far from Gaussian.

    ``cells`` is the effective volume. Each map is Wiener filtered, so that noise hides no peaks.
    """
    grid, values = survey.binning.grid, list(survey.maps.values)
    cubes = [sum(values[1:], values[0])] if survey.pairing.kind == "split" else values
    shells = default_shells(grid)
    modes, count = plain_modes(cubes, grid), len(cubes)
    autos = modes.reduce(shells, AllPairs(count), keep=True)[..., -count:, :]
    mirrored = survey.pool(modes.reduce(survey.binning, MirroredPowers(count), keep=True))
    gives = Output("entry i j", {"entry": shells.size + 1, "i": count, "j": count}), Output("cube")
    gains, n_modes = Step(functools.partial(_wiener, shells), ["cube bin"], gives)(autos)
    filtered = blocks.slabs([modes.combine(gains, shells.spread)])
    cubed = Step(_cubed, ["cube z y x"], Output("cube", summed_over="z"))(filtered)
    fields = survey.pool(np.ones(n_modes.shape))
    takes = ["a b", "product a", "kind a", "cube", "cube", ""]
    step = Step(functools.partial(_checked, survey.shown), takes, Output("a b"))
    skewness, n_modes = (survey.pool(each) / fields for each in (cubed / grid.size, n_modes))
    return step(
        covariance, sums, mirrored, skewness, n_modes * fields, cells / (grid.size * fields[..., 0])
    )


def _wiener(shells: Binning, sums: Numbers) -> tuple[Numbers, Numbers]:
    """Return gains that leave each cube a variance of 1, and the number of modes that they keep."""
    counts = shells.counts
    power = ratio_or_zero(sums, counts)
    ceilings = np.where(counts > 0, power * (1 + 4 / np.sqrt(counts.clip(1))), np.inf)
    gains = (1 - ratio_or_zero(ceilings.min(axis=-1, keepdims=True), power)).clip(0) * (power > 0)
    kept = gains**2 * sums
    total = kept.sum(axis=-1, keepdims=True)
    gains = ratio_or_zero(gains * shells.grid.size, np.sqrt(total)).swapaxes(-1, -2)
    table = np.concatenate([gains, 0 * gains[..., :1, :]], axis=-2)[..., None] * np.eye(
        gains.shape[-1]
    )
    return table, ratio_or_zero(total[..., 0] ** 2, ratio_or_zero(kept**2, counts).sum(axis=-1))


def _cubed(stack: list[Numbers]) -> Numbers:
    return (np.square(stack[0]) * stack[0]).sum(axis=(-3, -2, -1), dtype=float)


def _checked(
    shown: Numbers,
    covariance: Numbers,
    sums: Numbers,
    mirrored: Numbers,
    skewness: Numbers,
    n_modes: Numbers,
    fill: Numbers,
) -> Numbers:
    errors = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1).clip(0))
    sigmas, fill = ratio_or_zero(sums[..., 0, :], errors)[..., shown], fill[..., None]
    has_peaks = diagnostics.check_peaks(skewness * np.sqrt(fill), n_modes * fill, sigmas)
    power, squares, excess = np.split(mirrored[..., shown], 3, axis=-2)
    pairs = ratio_or_zero(power**2, 2 * squares) * (fill * ~has_peaks[..., None])[..., None]
    diagnostics.check_independent_modes(ratio_or_zero(excess, squares), pairs)
    return covariance
