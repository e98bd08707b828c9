"""Legendre multipoles of a spectrum, about one line of sight or about each voxel's own."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable

import numpy as np
import scipy
import xarray as xr

from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Bins, Multipoles, Numbers
from xlim.compute.steps import Output, Step
from xlim.fourier.binning import SPHERICAL, Binning
from xlim.fourier.edges import chosen_edges
from xlim.fourier.grid import Grid
from xlim.options import positive_integer
from xlim.spectra.layout import SpectrumLayout
from xlim.spectra.pairs import FieldPairs

_HIGHEST = 8
_NOISY = 20  # modes, at which a multipole of a typical anisotropy is as large as its error


def orders_of(multipoles: Multipoles, binning: Binning) -> list[int]:
    """Check the orders that were asked for."""
    orders = [] if multipoles is None else list(np.atleast_1d(multipoles))
    is_even = all(
        isinstance(n, numbers.Integral) and int(n) in range(0, _HIGHEST + 1, 2) for n in orders
    )
    if multipoles is not None and not (orders and is_even and len(set(orders)) == len(orders)):
        raise ValueError(
            f"multipoles are different even numbers up to {_HIGHEST}, such as (0, 2, 4)."
        )
    if orders and binning.dims != SPHERICAL:
        raise ValueError("Multipoles take spherical bins.")
    return [int(n) for n in orders]


def whole_shells(bins: Bins, multipoles: Multipoles, grid: Grid) -> Bins:
    """End chosen bins at the lowest Nyquist frequency, past which white noise is not isotropic."""
    if multipoles is None or not np.any(multipoles) or not isinstance(bins, numbers.Number | None):
        return bins
    edges, limit = chosen_edges(grid, "k", None), np.pi / max(grid.spacing)
    edges = tuple(k for k in edges if k <= limit)
    if len(edges) < 2:
        raise ValueError("Too few modes cover every direction for multipoles. Give bins by edges.")
    count = None if bins is None else positive_integer(bins, "bins")
    return list(edges if count is None else np.geomspace(edges[0], limit, count + 1))


def as_multipoles(
    monopole: xr.Dataset,
    sums_of: Callable[[int], Array],
    overlap: Array,
    pairing: FieldPairs,
    layout: SpectrumLayout,
    orders: list[int],
) -> xr.Dataset:
    """Measure multipoles, and scale the monopole's errors by their Gaussian ratios to it."""
    every = sorted({0, *orders})
    sums = np.stack([layout.pool(sums_of(order)) for order in every], -3)
    kernel = functools.partial(_power_and_scale, pairing, layout.binning, every)
    gives = (Output("each bin", {"each": len(every)}),) * 2
    found = Step(kernel, ["order product bin", "i j"], gives)(sums, layout.pool(overlap))
    dims, picks = (*layout.kept, "multipole", "k"), [every.index(n) for n in orders]
    power, scale = (xr.Variable(dims, each[..., picks, :]) for each in found)
    changed = {"power": power, "error": scale * monopole["error"].variable}
    if "bin_covariance" in monopole:
        other = xr.Variable((*dims[:-1], "k_other"), scale.data)
        changed["bin_covariance"] = scale * other * monopole["bin_covariance"].variable
    for name, variable in changed.items():
        variable.attrs = monopole[name].attrs
    return monopole.assign(changed).assign_coords(multipole=orders)


def _power_and_scale(
    pairing: FieldPairs, binning: Binning, orders: list[int], sums: Numbers, overlap: Numbers
) -> tuple[Numbers, Numbers]:
    """A multipole's variance is the mean over mu of its weight squared, times a mode's variance."""
    counts = np.where(binning.counts > 0, binning.counts, np.nan)
    power = sums[..., 0, :] * pairing.normalisation(binning, overlap)[..., None, :]
    mu, weights = np.polynomial.legendre.leggauss(2 * _HIGHEST + 1)
    legendre = scipy.special.eval_legendre(np.c_[orders], mu)
    # Multipoles of a few modes are mostly noise, which would pass for anisotropy.
    shrinkage = np.where(np.c_[orders] > 0, counts / (counts + _NOISY * (2 * np.c_[orders] + 1)), 1)
    along = np.einsum("...lpb,lb,lm->...mpb", sums, np.nan_to_num(shrinkage), legendre)
    along[..., -len(pairing.used) :, :] = along[..., -len(pairing.used) :, :].clip(0)
    variance = pairing.variance_terms(along, overlap[..., None, :, :])(along[..., 0, :])
    spread = ((2 * np.c_[orders] + 1) * legendre) ** 2 * weights @ variance
    return power, np.sqrt(ratio_or_zero(spread, spread[..., :1, :]))
