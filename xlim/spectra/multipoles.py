"""Legendre multipoles of a spectrum, about one line of sight or about each voxel's own.

With V the variance of one mode and ``f_l = (2 l + 1) L_l(mu)``, the multipoles of a bin have the
monopole's variance times (Grieb et al. 2016, MNRAS 457, 1577)

    M(l, l') = <f_l f_l' V> / <V>                                                             (1)

averaged over its modes. The window function is taken to couple two bins' multipoles as it couples
their monopoles. So with ``M = G G^T``, the covariance matrix is

    Cov(l a, l' b) = Cov(a, b) (G_a G_b^T)(l, l')                                             (2)

G is triangular, so no multipole's errors depend on whether a higher one is measured.
"""

from __future__ import annotations

import dataclasses
import functools
import numbers
from collections.abc import Callable

import numpy as np
import scipy
import xarray as xr

from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Bins, Multipoles, Numbers
from xlim.compute.steps import Output, Step
from xlim.cube.bins import OTHER
from xlim.cube.quantities import product_text
from xlim.cube.skies import SkyGeometry
from xlim.fourier.binning import SPHERICAL, Binning, Legendre
from xlim.fourier.edges import chosen_edges
from xlim.fourier.grid import Grid
from xlim.fourier.modes import Modes, Pencils
from xlim.fourier.products import Plain
from xlim.options import positive_integer
from xlim.spectra.layout import SpectrumLayout
from xlim.spectra.pairs import FieldPairs

_HIGHEST = 8
_NOISY = 20  # modes, at which a multipole of a typical anisotropy is as large as its error
_FEW = 100  # modes, at which their own fourth moments tell as much of V as that it is even
_DEGENERATE = 1e-12
OTHER_ORDER = "multipole_other"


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
    modes: Modes,
    pairing: FieldPairs,
    layout: SpectrumLayout,
    orders: list[int],
) -> xr.Dataset:
    """Measure multipoles, and give them equation (2) as ``multipole_covariance``."""
    sky, binning, overlap = layout.aligned.sky, layout.binning, layout.pool(modes.window.weights)
    every = sorted({*orders, *(() if sky.is_narrow else (0, 2))})
    sums = {n: layout.pool(multipole_sums(sky, modes, binning, pairing.products, n)) for n in every}
    degrees = range(0, 2 * max(orders) + 1, 2)
    if sky.is_narrow:
        moments = np.stack([layout.pool(_moments(modes, binning, pairing, n)) for n in degrees], -3)
        kernel = functools.partial(_of_modes, pairing, binning, degrees, layout.n_fields)
    else:  # where the box's modes have no one angle to the line of sight
        moments = np.stack([sums[0], sums[2]], -3)
        kernel = functools.partial(_of_quadrupole, pairing, binning, degrees)
    gives = Output("bin l inner", {"l": len(orders), "inner": max(orders) // 2 + 1})
    step = Step(functools.partial(_roots, kernel, orders), ["degree product bin", "i j"], gives)
    power = np.stack([sums[n][..., 0, :] for n in orders], -2)
    power = power * pairing.normalisation(binning, overlap)[..., None, :]
    return _labelled(monopole, power, step(moments, overlap), layout).assign_coords(
        {"multipole": orders, OTHER_ORDER: orders}
    )


def multipole_sums(
    sky: SkyGeometry, modes: Pencils, binning: Binning, products: Plain, order: int
) -> Array:
    """Return each field's products, summed over bins with a Legendre weight."""
    if not order:
        return modes.reduce(binning, products)
    return sky.multipole_sums(modes, binning, products, order)


def each_alone(spectrum: xr.Dataset) -> xr.Dataset:
    """Leave out the multipoles' covariance with each other."""
    return spectrum.drop_vars(["multipole_covariance", OTHER_ORDER], errors="ignore")


def _labelled(
    monopole: xr.Dataset, power: Array, roots: Array, layout: SpectrumLayout
) -> xr.Dataset:
    dims = (*layout.kept, "multipole", "k")
    first = xr.Variable((*layout.kept, "k", "multipole", "inner"), roots)
    error = monopole["error"].variable
    changed = {"power": xr.Variable(dims, power), "error": error * (first**2).sum("inner") ** 0.5}
    covariance, k_other = error**2, "k"  # a count of modes leaves the bins uncorrelated
    if "bin_covariance" in monopole:
        covariance, k_other = monopole["bin_covariance"].variable, OTHER["k"]
        other = xr.Variable((*layout.kept, k_other, "multipole", "inner"), roots)
        changed["bin_covariance"] = covariance * (first * other).sum("inner")
    changed = {name: each.transpose(*dims, ...) for name, each in changed.items()}
    for name, variable in changed.items():
        variable.attrs = monopole[name].attrs
    other = xr.Variable((*layout.kept, k_other, OTHER_ORDER, "inner"), roots)
    joint = (covariance * (first * other).sum("inner")).transpose(*dims, OTHER_ORDER, ...)
    units = monopole["power"].attrs["units"]
    joint.attrs = {"long_name": "covariance of all multipoles", "units": product_text(units, units)}
    return monopole.assign(changed | {"multipole_covariance": joint})


def _moments(modes: Modes, binning: Binning, pairing: FieldPairs, degree: int) -> Array:
    """Return each field's products and then their fourth moment, with one Legendre weight."""
    weighted = dataclasses.replace(binning, mode_weight=Legendre(degree))
    alike = np.ones((*modes.fields.weight.shape[:-1], 3))
    sums, moments, _ = modes.reduce_with_moments(weighted, pairing.products, alike)
    return np.concatenate([sums, moments], axis=-2)


def _of_modes(
    pairing: FieldPairs,
    binning: Binning,
    degrees: range,
    n_fields: int,
    sums: Numbers,
    overlap: Numbers,
) -> Numbers:
    """Return ``<f_n V> / <V>``, (..., degree, bin), with each mode's own fourth moment for V.

    That is noisy in a bin of few modes, so it counts by how much it has to tell.
    """
    counts, moments = n_fields * binning.counts, sums[..., -1, :]
    sizes = [dataclasses.replace(binning, mode_weight=Legendre(n)).counts for n in degrees]
    even, measured = (
        ratio_or_zero(np.array(sizes), binning.counts),
        ratio_or_zero(moments, moments[..., :1, :]),
    )
    smooth = pairing.fourth_moment(sums[..., 0, :-1, :], overlap)
    as_even = (
        ratio_or_zero(smooth, counts * moments[..., 0, :]).clip(max=1) * _FEW / (counts + _FEW)
    )
    return measured + as_even[..., None, :] * (even - measured)


def _of_quadrupole(
    pairing: FieldPairs, binning: Binning, degrees: range, sums: Numbers, overlap: Numbers
) -> Numbers:
    """Return the same, with the V that the measured monopole and quadrupole give."""
    mu, weights = np.polynomial.legendre.leggauss(2 * _HIGHEST + 1)
    # The quadrupole of a few modes is mostly noise, which would pass for anisotropy.
    quadrupole = sums[..., 1:, :, :] * binning.counts / (binning.counts + 5 * _NOISY)
    along = sums[..., :1, :, :] + scipy.special.eval_legendre(2, mu)[:, None, None] * quadrupole
    along[..., -len(pairing.used) :, :] = along[..., -len(pairing.used) :, :].clip(0)
    factors = (2 * np.c_[degrees] + 1) * scipy.special.eval_legendre(np.c_[degrees], mu)
    moments = factors * weights @ pairing.variance(along, overlap[..., None, :, :])
    return ratio_or_zero(moments, moments[..., :1, :])


def _roots(moments_of: Callable[..., Numbers], orders: list[int], *sums: Numbers) -> Numbers:
    """Return the rows of G for these orders: (..., bin, order, inner)."""
    moments, count = moments_of(*sums), max(orders) // 2 + 1
    matrices = np.einsum("lmn,...nb->...blm", _legendre_products(count), moments)
    roots = np.zeros(matrices.shape)
    for n in range(count):  # Cholesky's, which here allows for shells of only a few directions
        rest = matrices[..., n:, n] - (roots[..., n:, :] * roots[..., n : n + 1, :]).sum(axis=-1)
        pivot = np.sqrt(np.where(rest[..., :1] > _DEGENERATE, rest[..., :1], 0))
        roots[..., n:, n] = ratio_or_zero(rest, pivot)
    return roots[..., [n // 2 for n in orders], :]


@functools.cache
def _legendre_products(count: int) -> Numbers:
    """Return c, for which ``f_l f_l' = sum c(l, l', n) f_n`` over even orders."""
    mu, weights = np.polynomial.legendre.leggauss(4 * count)
    degrees = np.c_[0 : 4 * count - 2 : 2]
    legendre = scipy.special.eval_legendre(degrees, mu)
    factors = ((2 * degrees + 1) * legendre)[:count]
    return np.einsum("lq,mq,nq,q->lmn", factors, factors, legendre, weights / 2)
