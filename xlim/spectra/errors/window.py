"""The Gaussian covariance matrix of a spectrum's bins, given its window function and uneven noise.

The window function w is the mask times the weights. It couples modes, so it both raises the
variance of a bin and correlates it with others. No model is needed: all power is measured.

Derivation
----------
A bin a sums ``Re x(k) y*(k)`` over the modes of two weighted maps, which may be the same one. For
Gaussian maps, Isserlis's (Wick's) theorem gives, with ``C_xy = <x(k) y*(k')>``,

    Cov(a, b) = sum over k in a and k' in b of Re[C_xx C_yy* + C_xy C_yx*]                    (1)

A map has two independent components, signal and noise. Each is taken as a stationary field of power
P, times the root of a local variance u, here called the component's window. Multiplying the map
convolves its modes. If P changes little across that convolution, it comes out of the sum, and the
mode coupling is (Efstathiou 2004, MNRAS 349, 603)

    C(k, k') = sqrt(P(k) P(k')) U(k - k')                                                     (2)

where U is the transform of u, with U(0) = 1. So each pair of components 1 and 2 adds to (1) a
`CovarianceTerm`, ``A(k) A(k') U_1(k - k') U_2*(k - k')``. Its ``A^2`` is ``P_1 P_2``, times how
often the pair occurs. By the convolution theorem, the sum over two modes is one over separations d:

    Cov(a, b) = sum over terms and d of R(d) K_a(d) K_b(d)                                    (3)

    R(d) = sum over r of u_1(r) u_2(r + d), scaled to a sum of 1
    K_a(d) = sum over k in a of A(k) exp(i k.d)

That takes one transform for each bin and term, in place of a sum over all pairs of modes. An even
box has a constant R, and (3) is then the usual count of modes, the sum of ``A^2`` over the bin.

What is measured
----------------
- P is the weighted maps' own power, in fine cylindrical bins. In an auto or cross spectrum, the
  noise is the white floor under it and the signal is the rest. Splits tell the two apart directly.
- The signal's window is ``w^2``. The noise's is the square of the whitened map, so the noise need
  not follow the weights. That square scatters about the local variance, but independently in each
  voxel, so only R(0) is biased. `CovarianceTerm.zero_lag` takes that out.

Three corrections
-----------------
**Unequal modes.** Fine bins do not resolve noise on a line or a plane of Fourier space. Each bin's
variance is scaled to the fourth moment of its own modes by `unequal_modes`, as a mode count's is.

**The bias of squared power.** A measured P scatters, so its square is too large on average, most of
all in a fine bin of few modes. Each bin of noise is scaled to the mean of an unbiased ``A^2``.
Without that, the errors of noise are up to 1% too large in an auto spectrum. For splits, only the
signal that stands out of a fine bin's scatter shapes the terms.

**Leakage.** Equation (2) fails between modes of very unequal power, as when the sharp edge of a
mask leaks a red spectrum into the bins behind the beam. Let W be the transform of w, and expand
about an even window, for which ``U = 2 W`` away from 0. The true C is then ``(P + P') W``, and (2)
gives ``2 sqrt(P P') W``. Their squares differ by

    D(k, k') = (P - P')^2 |W(k - k')|^2                                                       (4)

which is summed as in (3). Adding D alone could leave the matrix indefinite. So the weaker bin a is
taken to hold a fraction ``L_ab = D_ab / Cov(b, b)`` of each stronger bin b, and the result is

    (1 + L) Cov (1 + L)^T                                                                     (5)

Without it, a bin that is mostly leakage has no correlation with its source. Being of first order,
it restores only a third to a half of that, and the bin's error stays 30 to 40% too small.
`WindowCovariance.leaked` lets the caller warn of such bins.

What is left out
----------------
The trispectrum, such as that of bright sources; the integral constraint from removing the mean; and
the change of P across the window function, which leaves the error of a steep spectrum's lowest bin
about 15% too small in a small box.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xlim import diagnostics
from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Numbers
from xlim.compute import blocks, threads
from xlim.compute.nested import mapped
from xlim.compute.steps import Output, Step, per_field
from xlim.cube.bins import covering
from xlim.fourier import lags
from xlim.fourier.binning import Binning
from xlim.fourier.lattice import lattice_of
from xlim.fourier.modes import plain_modes
from xlim.fourier.rings import Rings, rings_of
from xlim.fourier.sky_pass import on_tiles
from xlim.fourier.weighting import Maps
from xlim.spectra.errors._method import ErrorMethod, WeightedSurvey
from xlim.spectra.pairs import FieldPairs
from xlim.spectra.unequal_modes import FourthMoments, variance_factor, with_fourth_moments
from xlim.spectra.whitening import fine_bins, whitened

_SCATTER = 2  # sigma
_PLANES_BYTES = 2**23
_LARGEST = 1e30  # in single precision; only fine bins outside a bin reach it

# The windows whose correlation R is needed: for the leakage, and then for each term in turn.
_LEAKAGE = "weight x weight"
_A_X_B = [f"{a} a x {b} b" for b in ("signal", "noise") for a in ("signal", "noise")]
_CORRELATIONS = {
    "auto": [_LEAKAGE, "signal x signal", "signal x noise", "noise x noise"],
    "cross": [_LEAKAGE, "shared signal x shared signal", *_A_X_B],
    "split": [_LEAKAGE, "signal x signal", "signal x paired noise", "noise x noise"],
}


class WindowCovariance(NamedTuple):
    """Each field's covariance of its sums over bins, and the sums that it was worked out for."""

    covariance: Array  # (..., bin, bin)
    sums: Array  # (..., product, bin)
    leaked: Array  # (..., bin): the part of the first product that comes from stronger bins
    fourth_moment: Array  # (..., bin): its sum over the modes, as the fine bins have it


class CovarianceTerm(NamedTuple):
    """One term of equation (3). Its arrays are over fine bins, in the units of one mode's sum."""

    windows: str  # the two whose correlation is R
    power: Numbers  # A^2, which is what the term adds to one mode's variance
    sign: Numbers | float = 1.0  # of A, since a cross power may be negative
    unbiased: Numbers | None = None  # A^2 without the bias of squared power, where that is known
    zero_lag: float = 1.0  # the fraction of R(0) that is not the scatter of squared noise

    @property
    def amplitude(self) -> Numbers:
        return self.sign * np.sqrt(self.power)


class _Components(NamedTuple):
    signal: Numbers
    noise: Numbers


class Method(ErrorMethod):
    """``errors="window"``."""

    def covariance(self, survey: WeightedSurvey) -> tuple[Array, Array]:
        maps, overlap, pairing, binning, pool, shown, _ = survey
        windows = lattice_of(blocks.slabs(Maps(maps.weights)), survey.aligned.order).values
        modes = plain_modes(maps.values, binning.grid)
        sums, moments = with_fourth_moments(modes, binning, pairing.products, windows)
        whole, inner = covering(binning)  # since power from outside the bins leaks into them too
        found = window_covariance(maps, overlap, pairing, whole)
        takes = ["all other", "product all", "all", "all", "product a", "i j"]
        takes += ["moment a", "moment a", "any a", "any a"]
        one, two = Output("a"), Output("a b", {"b": binning.size})
        kernel = functools.partial(_in_own_bins, pairing, binning, inner)
        step = per_field(kernel, takes, _OwnBins(two, Output("product a"), *[one] * 4))
        pooled, sums = mapped(pool, step(*found, sums, overlap, *moments)), pool(sums)
        takes = ["a b", "product a", *["a"] * 4, "product a", "i j"]
        step = Step(functools.partial(_rescaled, pairing, shown), takes, Output("a b"))
        return step(*pooled, sums, pool(overlap)), sums


class _OwnBins(NamedTuple):
    """A `WindowCovariance` in the bins that were asked for. Pooled fields add all of it up."""

    covariance: Array
    assumed: Array  # the sums that it is for
    leaked: Array
    measured: Array  # its diagonal, if each mode had its own fourth moment
    scatter: Array  # the variance of that
    even: Array  # its diagonal, if a bin's modes were equal


def _in_own_bins(
    pairing: FieldPairs, binning: Binning, inner: Numbers, *arrays: Numbers
) -> _OwnBins:
    covariance, assumed, leaked, smooth = (each[..., inner] for each in arrays[:4])
    (sums, overlap), moments = arrays[4:6], FourthMoments(*arrays[6:])
    variance, counts = covariance[inner].diagonal(), binning.counts.ravel()
    # How unequal a bin's modes are in the fine bins. It is 1 if they are equal.
    unequal = ratio_or_zero(smooth * counts, pairing.fourth_moment(assumed, overlap))
    independent = ratio_or_zero(pairing.variance(assumed, overlap) * unequal, variance)
    raw = moments.diluted(ratio_or_zero(counts, 2 * independent))[0]
    ratio = ratio_or_zero(2 * independent * raw, pairing.fourth_moment(sums, overlap) * unequal)
    scatter = ratio_or_zero(variance**2, independent)
    return _OwnBins(
        covariance[inner], assumed, leaked, variance * ratio, scatter, variance / unequal.clip(1)
    )


def _rescaled(pairing: FieldPairs, shown: Numbers, *arrays: Numbers) -> Numbers:
    """Scale a covariance from the sums that it assumed to those found, mode by mode."""
    (covariance, assumed, leaked, measured, scatter, even), (sums, overlap) = arrays[:6], arrays[6:]
    diagnostics.check_leakage(leaked[..., shown], pairing.total_power(assumed, overlap)[..., shown])
    variances = (pairing.variance(v, overlap) for v in (sums, assumed))
    smooth = np.diagonal(covariance, axis1=-2, axis2=-1)
    unequal = variance_factor(
        measured, smooth, ratio_or_zero(smooth**2, scatter), ratio_or_zero(even, smooth)
    )
    factor = np.sqrt(ratio_or_zero(*variances) * unequal)
    return factor[..., :, None] * covariance * factor[..., None, :]


def window_covariance(
    maps: Maps, overlap: Array, pairing: FieldPairs, binning: Binning
) -> WindowCovariance:
    """Return the covariance of the first of the pairing's products, summed over each bin.

    ``maps`` are the weighted cubes and their weights, and ``overlap`` the sums of ``w_i w_j``.
    """
    grid, size, forms = binning.grid, binning.size, _bilinear_forms(pairing)
    coupling = _ModeCoupling(pairing, binning, fine_bins(grid))
    white, (_, sums) = whitened(list(maps.values), pairing, coupling.fine)
    gives = (Output("z y x", dtype=maps.dtype),) * forms.shape[-1]
    step = Step(functools.partial(_windows, pairing), ["z y x"], gives)
    correlations = lags.correlations(step(blocks.slabs([*white, *maps.weights])), forms, grid)
    parts = Output("term a b", {"term": len(forms) + 1, "a": size, "b": size}, summed_over="lag")
    gives = parts, Output("form", {"form": len(forms)}, summed_over="lag")
    step = Step(coupling.lag_sums, ["lag k_y k_x", "lag", "product fine", "i j"], gives)
    lag_sums = step(*lags.in_lags(correlations), sums, overlap)
    one, two = {"a": size}, {"a": size, "b": size}
    gives = WindowCovariance(Output("a b", two), Output("product a", one), *[Output("a", one)] * 2)
    step = Step(coupling.covariance, ["term a b", "form", "product fine", "i j"], gives)
    return step(*lag_sums, sums, overlap)


def _auto_terms(power: Numbers, counts: Numbers) -> Iterator[CovarianceTerm]:
    """With x = y, equation (1) is ``2 |C|^2``, and ``2 (S + N)^2 = 2 S^2 + 4 S N + 2 N^2``.

    A power measured from n modes has a mean square of ``P^2 (1 + 2 / n)``.
    """
    signal, noise = _components(power[0], counts)
    unbiased = 2 * noise**2 * counts / (counts + 2)
    yield CovarianceTerm("signal x signal", 2 * signal**2)
    yield CovarianceTerm("signal x noise", 4 * signal * noise)
    yield CovarianceTerm("noise x noise", 2 * noise**2, unbiased=unbiased, zero_lag=1 / 3)


def _cross_terms(power: Numbers, counts: Numbers) -> Iterator[CovarianceTerm]:
    """For maps a and b, equation (1) is ``P_ab^2 + (S_a + N_a) (S_b + N_b)``."""
    crossed, a, b = power[0], _components(power[1], counts), _components(power[2], counts)
    zero_lag = _zero_lag(ratio_or_zero(crossed, np.sqrt(power[1:]).prod(axis=0)), counts)
    yield CovarianceTerm("shared signal x shared signal", crossed**2, sign=np.sign(crossed))
    yield CovarianceTerm("signal a x signal b", a.signal * b.signal)
    yield CovarianceTerm("noise a x signal b", a.noise * b.signal)
    yield CovarianceTerm("signal a x noise b", a.signal * b.noise)
    yield CovarianceTerm("noise a x noise b", a.noise * b.noise, zero_lag=zero_lag)


def _split_terms(
    power: Numbers, counts: Numbers, pairing: FieldPairs, overlap: Numbers
) -> Iterator[CovarianceTerm]:
    """For the sum of ``B_ij x_i x_j*`` over pairs of splits, equation (1) is ``2 tr(B C B C)``.

    The splits share a signal, so ``C = S O + diag(N)``, where O is the overlap of their weights.
    Then ``X = S tr(B O)`` is the crossed power, and if the weights have much the same pattern,

        2 tr(B C B C) = 2 X^2 + 4 S sum (B O B)_ii N_i + 2 sum B_ij N_i N_j

    X is that of `_shared_signal`, so none of the terms is negative.
    """
    crossed, autos, pairs, own = power[0], power[1:], pairing.used, overlap.diagonal()[:, None]
    signal = ratio_or_zero(crossed, pairing.over_pairs(overlap))
    noise = (autos - own * signal).clip(0)
    mixed = 4 * signal * ((pairs @ overlap @ pairs).diagonal() @ noise)
    zero_lag = _zero_lag(ratio_or_zero(own.mean() * signal, autos.mean(axis=0)), counts)
    yield CovarianceTerm("signal x signal", 2 * crossed**2)
    yield CovarianceTerm("signal x paired noise", mixed)
    yield CovarianceTerm(
        "noise x noise", 2 * (noise * (pairs @ noise)).sum(axis=0), zero_lag=zero_lag
    )


def _shared_signal(
    power: Numbers, counts: Numbers, pairing: FieldPairs, overlap: Numbers
) -> Numbers:
    """Return the splits' crossed power in fine bins, less what may be its scatter.

    That scatter can be far beyond a deep split's own power, if another is shallow.
    """
    crossed, own = power[..., 0, :].clip(0), np.diagonal(overlap, 0, -2, -1)[..., None]
    variance = 2 * ratio_or_zero(pairing.variance_terms(power, overlap).constant, counts)
    highest = np.min(ratio_or_zero(power[..., 1:, :], own), axis=-2, where=own > 0, initial=np.inf)
    shrunk = (crossed - _SCATTER**2 * ratio_or_zero(variance, crossed)).clip(0)
    return np.minimum(
        shrunk, np.where(own.any(axis=-2), highest, 0) * pairing.over_pairs(overlap)[..., None]
    )


def _components(power: Numbers, counts: Numbers) -> _Components:
    """Take as noise the highest white level that lies under every fine bin, within its scatter."""
    ceilings = power * (1 + 4 / np.sqrt(counts.clip(1)))
    floor = np.where(counts > 0, ceilings, np.inf).min()
    noise = np.where(power**2 < floor * ceilings, power, floor)  # an excess may be scatter too
    return _Components(power - noise, noise)


def _zero_lag(correlation: Numbers, counts: Numbers) -> float:
    """For Gaussian values of correlation r, ``<a^2 b^2> = <a^2> <b^2> (1 + 2 r^2)``."""
    return float(1 / (1 + 2 * np.average(correlation.clip(-1, 1), weights=counts) ** 2))


def _windows(pairing: FieldPairs, cubes: list[Numbers]) -> tuple[Numbers, ...]:
    """Return the windows, in the order that the `_CORRELATIONS` first name them.

    ``cubes`` are the whitened maps and then their weights.

    Each split's noise meets the signal in its partners, which would take a correlation for each
    split. The "paired noise" stands for them all, and has the same product with the signal's window
    in each voxel.
    """
    pairs = pairing.used.astype(cubes[0].dtype)

    def kernel(_: object, parts: Sequence[Numbers]) -> list[Numbers]:
        noise, weights = [each**2 for each in parts[: len(pairs)]], parts[len(pairs) :]
        if pairing.kind == "auto":
            return [weights[0], weights[0] ** 2, *noise]
        if pairing.kind == "cross":
            a, b = weights[0], weights[-1]
            return [np.sqrt(a * b), a * b, a**2, b**2, *noise]
        partners = np.tensordot(pairs, weights, 1)
        signal = (partners * weights).sum(axis=0)
        paired_noise = (partners**2 * noise).sum(axis=0) / np.where(signal > 0, signal, 1)
        return [np.sqrt(signal), signal, paired_noise, *noise]

    return tuple(on_tiles(kernel, cubes, _bilinear_forms(pairing).shape[-1]))


def _bilinear_forms(pairing: FieldPairs) -> Numbers:
    """Return each of the `_CORRELATIONS` as a matrix over the windows, for `lags.correlations`."""
    pairs = [each.split(" x ") for each in _CORRELATIONS[pairing.kind]]
    names = np.array([*dict.fromkeys(name for pair in pairs for name in pair)])
    forms = np.array([np.outer(names == first, names == second) for first, second in pairs], float)
    if pairing.kind == "split":  # each has a noise of its own, which meets that of its partners
        forms = np.pad(forms, [(0, 0), *[(0, len(pairing.used) - 1)] * 2])
        forms[-1, len(names) - 1 :, len(names) - 1 :] = pairing.used
    return forms


@dataclass(frozen=True)
class _ModeCoupling:
    """Equations (3) to (5), from the ``sums`` of the maps' products over fine bins.

    A product of four amplitudes can overflow single precision. So each K is found for A over its
    `_scales`, and the scales are put back in double precision.
    """

    pairing: FieldPairs
    binning: Binning
    fine: Binning

    @property
    def rings(self) -> Rings:
        return rings_of(self.binning.grid, self.binning.axes, self.fine.axes)

    def lag_sums(
        self, correlations: list[Numbers], numbers: Numbers, sums: Numbers, overlap: Numbers
    ) -> tuple[Numbers, Numbers]:
        """Return `_lag_sums` for each field, over the slab of separations with these numbers."""
        batch, size, dtype = sums.shape[:-2], self.binning.size, correlations[0].dtype
        grid, names = self.binning.grid, _CORRELATIONS[self.pairing.kind]
        planes = lags.Planes(self.rings, lags.lag_counts(grid.shape, grid), dtype)
        out = np.zeros((*batch, len(names) + 1, size, size))
        totals = np.zeros((*batch, len(names)))
        count = max(4, size * correlations[0][(0,) * len(batch)].nbytes // _PLANES_BYTES)
        pieces = np.array_split(np.arange(len(numbers)), min(len(numbers), count))
        for field in np.ndindex(batch):
            terms = self._terms(sums[field], overlap[field])
            signal = _signal_amplitude(terms)
            amplitudes = [*(term.amplitude for term in terms), signal**0, signal, signal**2]
            tables = [self._tables(each, dtype) for each in amplitudes]
            named = {name: each[field] for name, each in zip(names, correlations, strict=True)}
            work = functools.partial(_lag_sums, planes, named, numbers, terms, tables)
            for found, total in threads.each(work, pieces):
                out[field] += found
                totals[field] += total
        return out, totals

    def covariance(
        self, lag_sums: Numbers, totals: Numbers, sums: Numbers, overlap: Numbers
    ) -> WindowCovariance:
        """Add up the terms of equation (3), and mix the bins by their leakage, equation (5)."""
        batch, size = sums.shape[:-2], self.binning.size
        covariance, leaked = np.zeros((*batch, size, size)), np.zeros((*batch, size))
        power = self._power(sums, overlap)
        binned, moment = (
            self._means(each[..., None])[..., 0] * self.binning.counts.ravel()
            for each in (power, self.pairing.fourth_moment(power, overlap))
        )
        for field in np.ndindex(batch):
            terms, unmixed = self._terms(sums[field], overlap[field]), np.zeros((size, size))
            for term, part, total in zip(terms, lag_sums[field], totals[field][1:], strict=False):
                scale = self._scales(term.amplitude) * self._debiasing(term)
                unmixed += np.outer(scale, scale) * ratio_or_zero(part, total)
            excess = self._leakage(lag_sums[field][-2:], _signal_amplitude(terms), overlap[field])
            fractions = ratio_or_zero(excess, unmixed.diagonal())
            mixing, leaked[field] = np.eye(size) + fractions, fractions @ binned[field][0]
            covariance[field] = mixing @ unmixed @ mixing.T
        return WindowCovariance(covariance, binned, leaked, moment)

    def _terms(self, sums: Numbers, overlap: Numbers) -> list[CovarianceTerm]:
        """Return one field's terms, in the order of the `_CORRELATIONS`."""
        power, counts = self._power(sums, overlap), self.fine.counts.ravel()
        if self.pairing.kind == "split":
            return list(_split_terms(power, counts, self.pairing, overlap))
        return list((_auto_terms if self.pairing.kind == "auto" else _cross_terms)(power, counts))

    def _power(self, sums: Numbers, overlap: Numbers) -> Numbers:
        """Return the power in fine bins: the spectrum's own, and then each map's."""
        power = ratio_or_zero(sums, counts := self.fine.counts.ravel())
        if self.pairing.kind == "split":
            power[..., 0, :] = _shared_signal(power, counts, self.pairing, overlap)
        return power

    def _debiasing(self, term: CovarianceTerm) -> Numbers | float:
        """Return the factor on each bin's A that takes out the bias of squared power."""
        if term.unbiased is None:
            return 1.0
        return np.sqrt(ratio_or_zero(self._means(term.unbiased), self._means(term.power)).clip(0))

    def _leakage(self, lag_sums: Numbers, signal: Numbers, overlap: Numbers) -> Numbers:
        """Return ``D_ab`` of equation (4) where b is the stronger bin, and 0 elsewhere."""
        scale = self._scales(signal)
        squares = self._scales(signal**2)[:, None] * lag_sums[0]
        products = np.outer(scale, scale) * lag_sums[1]
        norm = self.pairing.over_pairs(overlap) * self.binning.grid.size  # the sum of |W|^2
        excess = ratio_or_zero(squares + squares.T - 2 * products, norm).clip(0)
        return excess * (scale > scale[:, None])

    def _means(self, values: Numbers) -> Numbers:
        """Average values in fine bins over each bin's modes."""
        return _mode_fractions(self.rings, self.binning, self.fine) @ values

    def _scales(self, amplitude: Numbers) -> Numbers:
        """Return each bin's typical amplitude."""
        return self._means(np.abs(amplitude))

    def _tables(self, amplitude: Numbers, dtype: np.dtype[np.floating]) -> list[Numbers]:
        """Return for each bin a table (k_par, ring) of A over its scale, and of 0 outside it."""
        scales, amplitude = self._scales(amplitude), np.append(amplitude, 0)
        places = _fine_bin_tables(self.rings, self.binning, self.fine)
        scaled = ((amplitude / (scale or np.inf)).clip(-_LARGEST, _LARGEST) for scale in scales)
        return [each.astype(dtype)[place] for each, place in zip(scaled, places, strict=True)]


def _signal_amplitude(terms: list[CovarianceTerm]) -> Numbers:
    """Return the A of the terms that hold no noise. It takes the place of P in equation (4)."""
    return np.sqrt(np.sum([term.power for term in terms if "noise" not in term.windows], axis=0))


def _lag_sums(
    planes: lags.Planes,
    correlations: dict[str, Numbers],
    numbers: Numbers,
    terms: list[CovarianceTerm],
    tables: list[list[Numbers]],
    piece: Numbers,
) -> tuple[Numbers, Numbers]:
    """Return the sums of ``R K_a K_b``, and of each R alone, over a piece of the separations.

    There is a matrix for each term, and then for the ``P^2`` and the ``P P'`` of equation (4).
    ``tables`` are those of each term's A, and then of 1, P and ``P^2``.
    """
    at = numbers[piece]
    r = {name: planes.of_correlation(v[piece], at).ravel() for name, v in correlations.items()}
    totals = np.array([each.sum(dtype=float) for each in r.values()])

    def kernels(by_bin: list[Numbers]) -> Numbers:
        return np.array([planes.of_table(table, at).ravel() for table in by_bin])

    found = []
    for term, by_bin in zip(terms, tables, strict=False):
        r[term.windows][0] *= term.zero_lag if at[0] == 0 else 1
        found.append((each := kernels(by_bin)) * r[term.windows] @ each.T)
    ones, each = kernels(tables[-3]), kernels(tables[-2])
    found += [kernels(tables[-1]) * r[_LEAKAGE] @ ones.T, each * r[_LEAKAGE] @ each.T]
    return np.array(found, float), totals


@functools.lru_cache(maxsize=2)
def _mode_fractions(rings: Rings, binning: Binning, fine: Binning) -> Numbers:
    """Return the fraction of each bin's modes that lies in each fine bin."""
    shape = binning.size + 1, fine.size + 1
    pairs = np.ravel_multi_index((rings.bins(binning.axes), rings.bins(fine.axes)), shape)
    counts = np.bincount(pairs.ravel(), rings.counts.ravel(), shape[0] * shape[1]).reshape(shape)
    return ratio_or_zero(counts, counts.sum(axis=1, keepdims=True))[:-1, :-1]


@functools.lru_cache(maxsize=2)
def _fine_bin_tables(rings: Rings, binning: Binning, fine: Binning) -> list[Numbers]:
    """Return for each bin a trimmed table of its fine bins, with -1 outside it."""
    bins, numbers = rings.bins(binning.axes), rings.bins(fine.axes) + 1
    return [lags.trimmed(numbers * (bins == n), np.int32) - 1 for n in range(binning.size)]
