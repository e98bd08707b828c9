"""Prewhitening: dividing cubes' modes by the root of their own measured power.

A whitened cube has a flat spectrum, so its distant voxels are independent. The window covariance
needs that to measure the noise's local variance, and the jackknife to treat patches as independent.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Numbers
from xlim.compute.steps import Output, Step
from xlim.fourier.binning import CYLINDRICAL, BinAxis, Binning
from xlim.fourier.edges import chosen_edges
from xlim.fourier.grid import Grid
from xlim.fourier.modes import plain_modes
from xlim.spectra.pairs import FieldPairs

_FINE_BINS_PER_DECADE = 16


class BinSums(NamedTuple):
    """The sums of cubes' products over bins: (..., product, bin), with each cube's square last."""

    bins: Binning
    sums: Array


def fine_bins(grid: Grid) -> Binning:
    """Return narrow bins. They are cylindrical, since a beam makes a shell's modes very unequal."""
    axes = (BinAxis(n, chosen_edges(grid, n, None, _FINE_BINS_PER_DECADE)) for n in CYLINDRICAL)
    return Binning(grid, tuple(axes))


def whitened(cubes: list[Array], pairing: FieldPairs, bins: Binning) -> tuple[list[Array], BinSums]:
    """Return cubes of variance 1, or splits of that on average, and the power divided out."""
    modes = plain_modes(cubes, bins.grid)
    sums = modes.reduce(bins, pairing.products, keep=True)
    white = modes.combine(_gains(sums, pairing, bins, -0.5), bins.spread)
    return _unstacked(white), BinSums(bins, sums)


def divided_out(whitening: BinSums, pairing: FieldPairs) -> tuple[Binning, Array]:
    """Return the table (..., bin + 1) that gives two whitened cubes' product its power back."""
    gains = _gains(whitening.sums, pairing, whitening.bins, 0.5)
    return whitening.bins, gains[..., 0, 0] * gains[..., -1, -1]


def _gains(sums: Array, pairing: FieldPairs, bins: Binning, exponent: float) -> Array:
    """Return each bin's diagonal matrix of power ** exponent, then 0 for the modes in no bin."""
    count = len(pairing.used)
    gives = Output("entry i j", {"entry": bins.size + 1, "i": count, "j": count})
    return Step(functools.partial(_table, pairing, bins, exponent), ["product bin"], gives)(sums)


def _table(pairing: FieldPairs, bins: Binning, exponent: float, sums: Numbers) -> Numbers:
    count = len(pairing.used)
    autos = ratio_or_zero(sums[..., -count:, :], bins.counts.ravel() * bins.grid.size)
    if pairing.kind == "split":  # one gain for all, so that a noisier split stays noisier
        autos = autos.mean(axis=-2, keepdims=True)
    gains = np.power(autos, exponent, out=np.zeros_like(autos), where=autos > 0).swapaxes(-1, -2)
    return np.concatenate([gains, 0 * gains[..., :1, :]], axis=-2)[..., None] * np.eye(count)


def _unstacked(stack: Array) -> list[Array]:
    return [stack[..., n, :, :, :] for n in range(stack.shape[-4])]
