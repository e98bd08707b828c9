"""The terms of the window covariance, and the windows of each. Equations are those of `window`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xlim._arithmetic import ratio_or_zero
from xlim._types import Numbers
from xlim.fourier.sky_pass import on_tiles
from xlim.spectra.pairs import FieldPairs

_SCATTER = 2  # sigma

# The windows whose correlation R is needed: for the leakage, and then for each term in turn.
LEAKAGE = "weight x weight"
_A_X_B = [f"{a} a x {b} b" for b in ("signal", "noise") for a in ("signal", "noise")]
CORRELATIONS = {
    "auto": [LEAKAGE, "signal x signal", "signal x noise", "noise x noise"],
    "cross": [LEAKAGE, "shared signal x shared signal", *_A_X_B],
    "split": [LEAKAGE, "signal x signal", "signal x paired noise", "noise x noise"],
}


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


def auto_terms(power: Numbers, counts: Numbers) -> Iterator[CovarianceTerm]:
    """With x = y, equation (1) is ``2 |C|^2``, and ``2 (S + N)^2 = 2 S^2 + 4 S N + 2 N^2``.

    A power measured from n modes has a mean square of ``P^2 (1 + 2 / n)``.
    """
    signal, noise = _components(power[0], counts)
    unbiased = 2 * noise**2 * counts / (counts + 2)
    yield CovarianceTerm("signal x signal", 2 * signal**2)
    yield CovarianceTerm("signal x noise", 4 * signal * noise)
    yield CovarianceTerm("noise x noise", 2 * noise**2, unbiased=unbiased, zero_lag=1 / 3)


def cross_terms(power: Numbers, counts: Numbers) -> Iterator[CovarianceTerm]:
    """For maps a and b, equation (1) is ``P_ab^2 + (S_a + N_a) (S_b + N_b)``."""
    crossed, a, b = power[0], _components(power[1], counts), _components(power[2], counts)
    zero_lag = _zero_lag(ratio_or_zero(crossed, np.sqrt(power[1:]).prod(axis=0)), counts)
    yield CovarianceTerm("shared signal x shared signal", crossed**2, sign=np.sign(crossed))
    yield CovarianceTerm("signal a x signal b", a.signal * b.signal)
    yield CovarianceTerm("noise a x signal b", a.noise * b.signal)
    yield CovarianceTerm("signal a x noise b", a.signal * b.noise)
    yield CovarianceTerm("noise a x noise b", a.noise * b.noise, zero_lag=zero_lag)


def split_terms(
    power: Numbers, counts: Numbers, pairing: FieldPairs, overlap: Numbers
) -> Iterator[CovarianceTerm]:
    """For the sum of ``B_ij x_i x_j*`` over pairs of splits, equation (1) is ``2 tr(B C B C)``.

    The splits share a signal, so ``C = S O + diag(N)``, where O is the overlap of their weights.
    Then ``X = S tr(B O)`` is the crossed power, and if the weights have much the same pattern,

        2 tr(B C B C) = 2 X^2 + 4 S sum (B O B)_ii N_i + 2 sum B_ij N_i N_j

    X is that of `shared_signal`, so none of the terms is negative.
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


def shared_signal(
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


def windows_of(pairing: FieldPairs, cubes: list[Numbers]) -> tuple[Numbers, ...]:
    """Return the windows, in the order that the `CORRELATIONS` first name them.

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

    return tuple(on_tiles(kernel, cubes, bilinear_forms(pairing).shape[-1]))


def bilinear_forms(pairing: FieldPairs) -> Numbers:
    """Return each of the `CORRELATIONS` as a matrix over the windows, for `lags.correlations`."""
    pairs = [each.split(" x ") for each in CORRELATIONS[pairing.kind]]
    names = np.array([*dict.fromkeys(name for pair in pairs for name in pair)])
    forms = np.array([np.outer(names == first, names == second) for first, second in pairs], float)
    if pairing.kind == "split":  # each has a noise of its own, which meets that of its partners
        forms = np.pad(forms, [(0, 0), *[(0, len(pairing.used) - 1)] * 2])
        forms[-1, len(names) - 1 :, len(names) - 1 :] = pairing.used
    return forms
