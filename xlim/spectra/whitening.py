"""Dividing cubes' modes by their measured amplitude, so that distant voxels are independent."""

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
from xlim.spectra.crossing import Pairing, plain_modes

_FINE_BINS_PER_DECADE = 16


class Colour(NamedTuple):
    """The sums of cubes' products over bins."""

    bins: Binning
    sums: Array


def fine_bins(grid: Grid) -> Binning:
    """Return narrow bins. They are cylindrical, since a beam makes a shell's modes very unequal."""
    axes = (BinAxis(n, chosen_edges(grid, n, None, _FINE_BINS_PER_DECADE)) for n in CYLINDRICAL)
    return Binning(grid, tuple(axes))


def whitened(cubes: list[Array], pairing: Pairing, bins: Binning) -> tuple[list[Array], Colour]:
    """Return cubes of variance 1, or splits of that on average, and what was divided out."""
    modes = plain_modes(cubes, bins.grid)
    sums = modes.reduce(bins, pairing.products, keep=True)
    white = modes.combine(_gains(sums, pairing, bins, -0.5), bins.spread)
    return _unstacked(white), Colour(bins, sums)


def coloured(cubes: list[Array], pairing: Pairing, first: Colour, second: Colour) -> list[Array]:
    """Undo `whitened` in two sets of bins."""
    gains = np.concatenate([_gains(c.sums, pairing, c.bins, 0.5) for c in (first, second)], axis=-3)
    spread = functools.partial(_spread_both, first.bins, second.bins)
    return _unstacked(plain_modes(cubes, first.bins.grid).combine(gains, spread))


def _spread_both(first: Binning, second: Binning, table: Numbers, rows: range) -> Numbers:
    one, other = np.split(table, [first.size + 1])
    return first.spread(one, rows) * second.spread(other, rows)


def _gains(sums: Array, pairing: Pairing, fine: Binning, exponent: float) -> Array:
    count = len(pairing.used)
    gives = Output("entry i j", {"entry": fine.size + 1, "i": count, "j": count})
    return Step(functools.partial(_table, pairing, fine, exponent), ["product fine"], gives)(sums)


def _table(pairing: Pairing, fine: Binning, exponent: float, sums: Numbers) -> Numbers:
    count = len(pairing.used)
    autos = ratio_or_zero(sums[..., -count:, :], fine.counts.ravel() * fine.grid.size)
    autos = autos.mean(axis=-2, keepdims=True) + 0 * autos if pairing.shape else autos
    gains = np.power(autos, exponent, out=np.zeros_like(autos), where=autos > 0).swapaxes(-1, -2)
    return np.concatenate([gains, 0 * gains[..., :1, :]], axis=-2)[..., None] * np.eye(count)


def _unstacked(stack: Array) -> list[Array]:
    return [stack[..., n, :, :, :] for n in range(stack.shape[-4])]
