"""The Gaussian covariance of a spectrum's bins, given its mask, weights and uneven noise.

A part of the map with power P and local variance u gives two modes the covariance
``sqrt(P P') U(k - k')``, where U is the transform of u (Efstathiou 2004, MNRAS 349, 603). So

    Cov(a, b) = sum over terms and separations d of R(d) K_a(d) K_b(d)

where R correlates two parts' u, and K_a is the transform of their power within bin a. There are two
parts. The signal's u is the squared weight. The noise's is measured: it is the square of the map,
once that is whitened. Their powers are measured in fine bins.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Numbers
from xlim.compute import blocks, threads
from xlim.compute.steps import Output, Step
from xlim.fourier.binning import Binning
from xlim.fourier.weighting import Maps
from xlim.spectra import lags
from xlim.spectra.crossing import Pairing, on_tiles
from xlim.spectra.rings import Rings, rings_of
from xlim.spectra.whitening import fine_bins, whitened

_PLANES_BYTES = 2**23
_LARGEST = 1e30  # in single precision; only fine bins outside a bin reach it


class Scatter(NamedTuple):
    """Each field's covariance of its sums over bins, and the sums that it was worked out for."""

    covariance: Array  # (..., bin, bin)
    sums: Array  # (..., product, bin)
    leaked: Array  # (..., bin): the part of the first product that comes from stronger bins


class _Term(NamedTuple):
    correlation: int  # which of the maps' correlations is its R
    amplitude: Numbers  # in each fine bin; its square is one mode's variance
    at_zero: float = 1.0  # the part of R(0) that is not the squares' own scatter
    unbiased: Numbers | None = None  # that square, if the fine bins' noise inflates it


def window_scatter(maps: Maps, overlap: Array, pairing: Pairing, binning: Binning) -> Scatter:
    """Return the covariance of the first of the pairing's products, for `Crossing.weighted`."""
    grid = binning.grid
    model = _Model(pairing, binning, fine_bins(grid))
    white, (_, sums) = whitened(list(maps.values), pairing, model.fine)
    cubes = [*white, *maps.weights]
    forms = _forms(pairing)
    gives = (Output("z y x", dtype=maps.dtype),) * forms.shape[-1]
    variances = Step(functools.partial(_variances, pairing), ["z y x"], gives)(blocks.slabs(cubes))
    sizes = {"term": model.n_terms + 2, "a": binning.size, "b": binning.size}
    gives = (
        Output("term a b", sizes, summed_over="lag"),
        Output("form", {"form": len(forms)}, summed_over="lag"),
    )
    step = Step(model.products, ["lag k_y k_x", "lag", "product fine", "i j"], gives)
    parts = step(*lags.in_lags(lags.correlations(variances, forms, grid)), sums, overlap)
    one, two = {"bin": binning.size}, {"bin": binning.size, "other": binning.size}
    result = Scatter(Output("bin other", two), Output("product bin", one), Output("bin", one))
    return Step(model.scatter, ["term a b", "form", "product fine", "i j"], result)(
        *parts, sums, overlap
    )


def _variances(pairing: Pairing, cubes: list[Numbers]) -> tuple[Numbers, ...]:
    """Return the maps that `_forms` correlates: the window first, then local variances."""
    used = pairing.used.astype(cubes[0].dtype)

    def kernel(_: object, parts: Sequence[Numbers]) -> list[Numbers]:
        noise, weights = [each**2 for each in parts[: len(used)]], parts[len(used) :]
        if pairing.kind == "auto":
            return [weights[0], weights[0] ** 2, *noise]
        if pairing.kind == "cross":
            first, second = weights[0], weights[-1]
            return [np.sqrt(first * second), first * second, first**2, second**2, *noise]
        partners = np.tensordot(used, weights, 1)
        signal = (partners * weights).sum(axis=0)
        mixed = (partners**2 * noise).sum(axis=0) / np.where(signal > 0, signal, 1)
        return [np.sqrt(signal), signal, mixed, *noise]

    return tuple(on_tiles(kernel, cubes, _forms(pairing).shape[-1]))


def _forms(pairing: Pairing) -> Numbers:
    """Return which maps are correlated: the window with itself, then one pair for each term."""
    pairs = {
        "auto": [(0, 0), (1, 1), (1, 2), (2, 2)],
        "cross": [(0, 0), (1, 1), (2, 3), (2, 5), (3, 4), (4, 5)],
        "split": [(0, 0), (1, 1), (1, 2), (3, 3)],
    }[pairing.kind]
    count = 3 + len(pairing.used) if pairing.kind == "split" else pairs[-1][-1] + 1
    forms = np.zeros((len(pairs), count, count))
    forms[np.arange(len(pairs)), *np.transpose(pairs)] = 1
    if pairing.kind == "split":
        forms[-1, 3:, 3:] = pairing.used
    return forms


@dataclass(frozen=True)
class _Model:
    """The steps that work on tables. Powers are in the units of the sums, for one mode."""

    pairing: Pairing
    binning: Binning
    fine: Binning

    @property
    def n_terms(self) -> int:
        return len(_forms(self.pairing)) - 1

    @property
    def rings(self) -> Rings:
        return rings_of(self.binning.grid, self.binning.axes, self.fine.axes)

    def products(
        self, correlations: list[Numbers], numbers: Numbers, sums: Numbers, overlap: Numbers
    ) -> tuple[Numbers, Numbers]:
        """Sum ``R K_a K_b`` of each term, and R alone, over a slab of separations."""
        batch, size, dtype = sums.shape[:-2], self.binning.size, correlations[0].dtype
        grid = self.binning.grid
        planes = lags.Planes(self.rings, lags.lag_counts(grid.shape, grid), dtype)
        out = np.zeros((*batch, self.n_terms + 2, size, size))
        totals = np.zeros((*batch, len(correlations)))
        count = max(4, size * correlations[0][(0,) * len(batch)].nbytes // _PLANES_BYTES)
        pieces = np.array_split(np.arange(len(numbers)), min(len(numbers), count))
        for field in np.ndindex(batch):
            terms = list(self._terms(sums[field], overlap[field]))
            tables = [self._by_bin(term.amplitude, dtype) for term in terms]
            strength = self._strength(terms)
            tables += [self._by_bin(strength**power, dtype) for power in (0, 1, 2)]
            work = functools.partial(
                _products, planes, [v[field] for v in correlations], numbers, terms, tables
            )
            for found, total in threads.each(work, pieces):
                out[field] += found
                totals[field] += total
        return out, totals

    def scatter(self, parts: Numbers, totals: Numbers, sums: Numbers, overlap: Numbers) -> Scatter:
        """Add the terms up, with the power that a rough window carries between distant bins."""
        batch, size = sums.shape[:-2], self.binning.size
        covariance, binned = np.zeros((*batch, size, size)), np.zeros((*sums.shape[:-1], size))
        leaked = np.zeros((*batch, size))
        for field in np.ndindex(batch):
            terms = list(self._terms(sums[field], overlap[field]))
            scales = [self._scales(term.amplitude) * self._deflation(term) for term in terms]
            each = [
                np.outer(scale, scale) * ratio_or_zero(part, totals[field][term.correlation])
                for term, scale, part in zip(terms, scales, parts[field], strict=False)
            ]
            for number, product in enumerate(ratio_or_zero(sums[field], self.fine.counts.ravel())):
                binned[field][number] = self._means(product) * self.binning.counts.ravel()
            own = np.sum(each, axis=0)
            leak = ratio_or_zero(self._shared(parts[field], terms, overlap[field]), own.diagonal())
            mixing, leaked[field] = np.eye(size) + leak, leak @ binned[field][0]
            covariance[field] = mixing @ own @ mixing.T
        return Scatter(covariance, binned, leaked)

    def _terms(self, sums: Numbers, overlap: Numbers) -> Iterator[_Term]:
        counts, used = self.fine.counts.ravel(), self.pairing.used
        power = ratio_or_zero(sums, counts)
        crossed, autos = power[0], power[-len(used) :]
        if self.pairing.kind == "split":
            signal = ratio_or_zero(crossed, self.pairing.over_pairs(overlap))
            noise = (autos - overlap.diagonal()[:, None] * signal).clip(0)
            mixed = 4 * signal * ((used @ overlap @ used).diagonal() @ noise)
            shared = ratio_or_zero(overlap.diagonal().mean() * signal, autos.mean(axis=0))
            own = 2 * (noise * (used @ noise)).sum(axis=0)
            square = 2 * (crossed**2 - ratio_or_zero(own, counts))
            yield _Term(1, np.sqrt(2) * crossed, unbiased=square)
            yield _Term(2, np.sqrt(mixed.clip(0)), unbiased=mixed)
            yield _Term(3, np.sqrt(own), _own(shared, counts))
            return
        # White noise is the most that lies under every fine bin, allowing for their scatter.
        ceilings = autos * (1 + 4 / np.sqrt(counts.clip(1)))
        floor = np.where(counts > 0, ceilings, np.inf).min(axis=1, keepdims=True)
        noise = np.where(autos**2 < floor * ceilings, autos, floor)  # an excess may be scatter too
        signal = autos - noise
        if self.pairing.kind == "auto":
            yield _Term(1, np.sqrt(2) * signal[0])
            yield _Term(2, np.sqrt(4 * signal[0] * noise[0]))
            yield _Term(3, np.sqrt(2) * noise[0], 1 / 3, 2 * noise[0] ** 2 * counts / (counts + 2))
            return
        signal, noise = np.sqrt(signal), np.sqrt(noise)
        yield _Term(1, crossed)
        yield _Term(2, signal[0] * signal[1])
        yield _Term(3, signal[0] * noise[1])
        yield _Term(4, signal[1] * noise[0])
        yield _Term(
            5,
            noise[0] * noise[1],
            _own(ratio_or_zero(crossed, np.sqrt(autos).prod(axis=0)), counts),
        )

    def _deflation(self, term: _Term) -> Numbers | float:
        if term.unbiased is None:
            return 1.0
        means = self._means(term.unbiased), self._means(term.amplitude**2)
        return np.sqrt(ratio_or_zero(*means).clip(0))

    def _strength(self, terms: list[_Term]) -> Numbers:
        """Return the amplitude of the terms that hold only signal."""
        return np.linalg.norm(
            [t.amplitude for t in terms[: 1 + (self.pairing.kind == "cross")]], axis=0
        )

    def _shared(self, parts: Numbers, terms: list[_Term], overlap: Numbers) -> Numbers:
        """Return each bin's covariance with the stronger ones that the window leaks into it.

        Two modes of very unequal power share ``(P - P')^2 |W(k - k')|^2`` more than the terms say.
        """
        scale = self._scales(self._strength(terms))
        squares = self._scales(self._strength(terms) ** 2)[:, None] * parts[-2]
        mixed = np.outer(scale, scale) * parts[-1]
        norm = self.pairing.over_pairs(overlap) * self.binning.grid.size
        shared = ratio_or_zero(squares + squares.T - 2 * mixed, norm).clip(0)
        return shared * (scale > scale[:, None])

    def _means(self, values: Numbers) -> Numbers:
        return _shares(self.rings, self.binning, self.fine) @ values

    def _scales(self, amplitude: Numbers) -> Numbers:
        """Return each bin's typical amplitude, which is kept out of single precision."""
        return self._means(np.abs(amplitude))

    def _by_bin(self, amplitude: Numbers, dtype: np.dtype[np.floating]) -> list[Numbers]:
        scales, amplitude = self._scales(amplitude), np.append(amplitude, 0)
        return [
            (amplitude / (scale or np.inf)).clip(-_LARGEST, _LARGEST).astype(dtype)[entries]
            for scale, entries in zip(
                scales, _entries(self.rings, self.binning, self.fine), strict=True
            )
        ]


@functools.lru_cache(maxsize=2)
def _shares(rings: Rings, binning: Binning, fine: Binning) -> Numbers:
    """Return the share of each bin's modes that lies in each fine bin."""
    shape = binning.size + 1, fine.size + 1
    pairs = np.ravel_multi_index((rings.bins(binning.axes), rings.bins(fine.axes)), shape)
    counts = np.bincount(pairs.ravel(), rings.counts.ravel(), shape[0] * shape[1]).reshape(shape)
    return ratio_or_zero(counts, counts.sum(axis=1, keepdims=True))[:-1, :-1]


@functools.lru_cache(maxsize=2)
def _entries(rings: Rings, binning: Binning, fine: Binning) -> list[Numbers]:
    """Return for each bin a trimmed table of its fine bins, with -1 outside it."""
    bins, numbers = rings.bins(binning.axes), rings.bins(fine.axes) + 1
    return [lags.trimmed(numbers * (bins == n), np.int32) - 1 for n in range(binning.size)]


def _own(correlation: Numbers, counts: Numbers) -> float:
    """For Gaussian values, <a^2 b^2> = <a^2> <b^2> (1 + 2 r^2)."""
    return float(1 / (1 + 2 * np.average(correlation.clip(-1, 1), weights=counts) ** 2))


def _products(
    planes: lags.Planes,
    correlations: list[Numbers],
    numbers: Numbers,
    terms: list[_Term],
    tables: list[list[Numbers]],
    piece: Numbers,
) -> tuple[Numbers, Numbers]:
    at = numbers[piece]
    maps = [planes.of_correlation(each[piece], at).ravel() for each in correlations]
    totals = np.array([each.sum(dtype=float) for each in maps])

    def kernels(by_bin: list[Numbers]) -> Numbers:
        return np.array([planes.of_table(table, at).ravel() for table in by_bin])

    found = []
    for term, by_bin in zip(terms, tables, strict=False):
        maps[term.correlation][0] *= term.at_zero if at[0] == 0 else 1
        found.append((each := kernels(by_bin)) * maps[term.correlation] @ each.T)
    ones, each = kernels(tables[-3]), kernels(tables[-2])
    found += [kernels(tables[-1]) * maps[0] @ ones.T, each * maps[0] @ each.T]
    return np.array(found, float), totals
