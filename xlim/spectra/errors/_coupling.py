"""The window covariance's sums over separations. Equations are those of `window`."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Numbers
from xlim.compute import blocks, threads
from xlim.compute.steps import Output, Step
from xlim.fourier import lags
from xlim.fourier.binning import Binning
from xlim.fourier.rings import Rings, rings_of
from xlim.fourier.weighting import Maps
from xlim.spectra.errors._terms import (
    CORRELATIONS,
    LEAKAGE,
    CovarianceTerm,
    auto_terms,
    bilinear_forms,
    cross_terms,
    shared_signal,
    split_terms,
    windows_of,
)
from xlim.spectra.pairs import FieldPairs
from xlim.spectra.whitening import fine_bins, whitened

_PLANES_BYTES = 2**23
_LARGEST = 1e30  # in single precision; only fine bins outside a bin reach it


class WindowCovariance(NamedTuple):
    """Each field's covariance of its sums over bins, and the sums that it was worked out for."""

    covariance: Array  # (..., bin, bin)
    sums: Array  # (..., product, bin)
    leaked: Array  # (..., bin): the part of the first product that comes from stronger bins
    fourth_moment: Array  # (..., bin): its sum over the modes, as the fine bins have it


def window_covariance(
    maps: Maps, overlap: Array, pairing: FieldPairs, binning: Binning
) -> WindowCovariance:
    """Return the covariance of the first of the pairing's products, summed over each bin.

    ``maps`` are the weighted cubes and their weights, and ``overlap`` the sums of ``w_i w_j``.
    """
    grid, size, forms = binning.grid, binning.size, bilinear_forms(pairing)
    coupling = _ModeCoupling(pairing, binning, fine_bins(grid))
    white, (_, sums) = whitened(list(maps.values), pairing, coupling.fine)
    gives = (Output("z y x", dtype=maps.dtype),) * forms.shape[-1]
    step = Step(functools.partial(windows_of, pairing), ["z y x"], gives)
    correlations = lags.correlations(step(blocks.slabs([*white, *maps.weights])), forms, grid)
    parts = Output("term a b", {"term": len(forms) + 1, "a": size, "b": size}, summed_over="lag")
    gives = parts, Output("form", {"form": len(forms)}, summed_over="lag")
    step = Step(coupling.lag_sums, ["lag k_y k_x", "lag", "product fine", "i j"], gives)
    lag_sums = step(*lags.in_lags(correlations), sums, overlap)
    one, two = {"a": size}, {"a": size, "b": size}
    gives = WindowCovariance(Output("a b", two), Output("product a", one), *[Output("a", one)] * 2)
    step = Step(coupling.covariance, ["term a b", "form", "product fine", "i j"], gives)
    return step(*lag_sums, sums, overlap)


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
        grid, names = self.binning.grid, CORRELATIONS[self.pairing.kind]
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
        """Return one field's terms, in the order of the `CORRELATIONS`."""
        power, counts = self._power(sums, overlap), self.fine.counts.ravel()
        if self.pairing.kind == "split":
            return list(split_terms(power, counts, self.pairing, overlap))
        return list((auto_terms if self.pairing.kind == "auto" else cross_terms)(power, counts))

    def _power(self, sums: Numbers, overlap: Numbers) -> Numbers:
        """Return the power in fine bins: the spectrum's own, and then each map's."""
        power = ratio_or_zero(sums, counts := self.fine.counts.ravel())
        if self.pairing.kind == "split":
            power[..., 0, :] = shared_signal(power, counts, self.pairing, overlap)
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
    found += [kernels(tables[-1]) * r[LEAKAGE] @ ones.T, each * r[LEAKAGE] @ each.T]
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
