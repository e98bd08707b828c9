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
The trispectrum, such as that of rare peaks, and features that are smooth up to an edge.
`gaussianity` warns of both. Also the integral constraint from removing the mean, and the change of
P across the window function, which leaves the error of a steep spectrum's lowest bin about 15% too
small in a small box.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from xlim import diagnostics
from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Numbers
from xlim.compute.nested import mapped
from xlim.compute.steps import Output, Step, per_field
from xlim.cube.bins import covering
from xlim.fourier.binning import Binning
from xlim.spectra.errors._coupling import window_covariance
from xlim.spectra.errors._method import ErrorMethod, WeightedSurvey
from xlim.spectra.pairs import FieldPairs
from xlim.spectra.unequal_modes import FourthMoments, variance_factor


class Method(ErrorMethod):
    """``errors="window"``."""

    def covariance(self, survey: WeightedSurvey) -> tuple[Array, Array]:
        maps, overlap, pairing, binning, pool, shown, _ = survey
        sums, moments = survey.with_moments()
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
