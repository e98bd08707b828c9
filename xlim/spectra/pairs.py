"""Which pairs of fields a spectrum multiplies, and the Gaussian variance of that product."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Numbers
from xlim.fourier.binning import Binning
from xlim.fourier.products import AllPairs, DisjointPairs


class ModeVariance(NamedTuple):
    """Half of one mode's variance, for equal splits that share a signal S and each have noise N:

        S^2 + 2 S N / n_splits + N^2 / (2 n_pairs)

    A cross spectrum is one pair of two splits. An auto spectrum is ``(S + N)^2``. Splits of unequal
    depth have the same form, with effective numbers for each bin.
    """

    n_splits: Array
    n_pairs: Array
    is_auto: bool = False
    least_signal: float = -np.inf

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> ModeVariance:
        """Return that of a spectrum with these attributes, if any splits are equal."""
        if attrs.get("estimator") == "split":
            return cls(float(attrs["n_splits"]), float(attrs["n_pairs"]))
        return cls(1, 0.5, is_auto=True) if attrs.get("estimator") == "auto" else cls(2, 1)

    def __call__(self, signal: Array, total: Array) -> Array:
        signal = np.maximum(signal, self.least_signal)
        noise = total - signal
        return signal**2 + 2 * signal * noise / self.n_splits + noise**2 / (2 * self.n_pairs)


class VarianceTerms(NamedTuple):
    """Half of one mode's variance, ``tr(B C B C)``, by powers of the crossed signal S.

    B marks the pairs of maps that are used. Their covariance C has each one's own power ``a_i`` on
    its diagonal, and elsewhere the signal, times the overlap O of their weights over ``tr(B O)``.
    """

    constant: Numbers  # sum of B_ij^2 a_i a_j
    linear: Numbers  # sum of a_i (B O B)_ii / tr(B O)
    quadratic: Numbers  # tr(B O B O) / tr(B O)^2

    def __call__(self, signal: Numbers) -> Numbers:
        return self.constant + 2 * self.linear * signal + self.quadratic * signal**2

    def as_equal_splits(self) -> tuple[ModeVariance, Numbers]:
        """Return the equal splits that have this variance at every S, and one's total power."""
        slope = ratio_or_zero(self.linear, np.sqrt(self.constant))
        root = np.sqrt(slope**2 + 1 - self.quadratic) - slope  # of 1 / (2 n_pairs)
        return ModeVariance(1 / (root * (root + slope)), 0.5 / root**2), self.constant**0.5 / root


@dataclass(frozen=True)
class FieldPairs:
    """The kind of a spectrum, and for splits how many lie along each dimension."""

    kind: Literal["auto", "cross", "split"]
    shape: tuple[int, ...] = ()

    @property
    def products(self) -> AllPairs | DisjointPairs:
        """The spectrum's own product comes first, and each cube's square last."""
        return DisjointPairs(self.shape) if self.shape else AllPairs(len(self.used))

    @property
    def used(self) -> Numbers:
        """Return how often that product holds each pair of cubes."""
        if self.kind == "split":
            return DisjointPairs(self.shape).used()
        return np.ones((1, 1)) if self.kind == "auto" else (1 - np.eye(2)) / 2

    def over_pairs(self, matrices: Array) -> Array:
        return (matrices * self.used).sum(axis=(-2, -1))

    def attrs(self) -> dict[str, str | int]:
        counts = {"n_splits": len(self.used), "n_pairs": int(self.used.sum()) // 2}
        return {"estimator": self.kind, **(counts if self.shape else {})}

    def variance_terms(self, sums: Numbers, overlap: Numbers) -> VarianceTerms:
        """Return them for each bin, from sums (..., product, bin) of the `products`."""
        autos, used = sums[..., -len(self.used) :, :], self.used
        between = ratio_or_zero(overlap, self.over_pairs(overlap)[..., None, None])
        between = used @ (between * (1 - np.eye(len(used))))
        return VarianceTerms(
            (autos * (used**2 @ autos)).sum(axis=-2),
            (autos * (between * used).sum(axis=-1)[..., None]).sum(axis=-2),
            (between * between.swapaxes(-1, -2)).sum(axis=(-2, -1))[..., None],
        )

    def variance(self, sums: Numbers, overlap: Numbers) -> Numbers:
        """Return half of one mode's variance. Splits see one sky, whose power is not negative."""
        signal = sums[..., 0, :].clip(0) if self.kind == "split" else sums[..., 0, :]
        return self.variance_terms(sums, overlap)(signal)

    def total_power(self, sums: Numbers, overlap: Numbers) -> Numbers:
        """Return the signal and noise of a typical one of the cubes."""
        return self.variance_terms(sums, overlap).as_equal_splits()[1]

    def fourth_moment(self, sums: Numbers, overlap: Numbers) -> Numbers:
        """Return the mean of ``sum B_ij |x_i|^2 |x_j|^2``, for one mode that has these products."""
        autos = sums[..., -len(self.used) :, :]
        shared = ratio_or_zero(self.over_pairs(overlap**2), self.over_pairs(overlap) ** 2)
        return (autos * (self.used @ autos)).sum(axis=-2) + shared[..., None] * sums[..., 0, :] ** 2

    def normalisation(self, binning: Binning, overlap: Array) -> Array:
        """Return what turns sums into power, ``V / (modes sum w_i w_j)``: (..., bin).

        It is NaN in an empty bin, and where the cubes have no voxel in common.
        """
        counts, weight = binning.counts.ravel(), self.over_pairs(overlap)[..., None]
        volume = binning.grid.voxel_volume / np.where(counts > 0, counts, np.nan)
        return volume / np.where(weight > 0, weight, np.nan)

    def effective_cells(self, overlap: Array, squared: Array) -> Array:
        """Return ``(sum w^2)^2 / sum w^4``: the cells of an even box with as many modes."""
        bottom = self.over_pairs(squared) * self.used.sum()
        return self.over_pairs(overlap) ** 2 / np.where(bottom > 0, bottom, np.nan)
