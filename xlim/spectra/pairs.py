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

    A cross spectrum is one pair of two splits. An auto spectrum is ``(S + N)^2``.
    """

    n_splits: float
    n_pairs: float

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> ModeVariance:
        """Return that of a spectrum with these attributes."""
        if attrs.get("estimator") == "split":
            return cls(float(attrs["n_splits"]), float(attrs["n_pairs"]))
        is_auto = attrs.get("estimator") == "auto"
        return cls(n_splits=1, n_pairs=0.5) if is_auto else cls(n_splits=2, n_pairs=1)

    @property
    def is_auto(self) -> bool:
        return self.n_splits == 1

    def __call__(self, signal: Numbers, total: Numbers) -> Numbers:
        noise = total - signal
        return signal**2 + 2 * signal * noise / self.n_splits + noise**2 / (2 * self.n_pairs)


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

    @property
    def mode_variance(self) -> ModeVariance:
        return ModeVariance.of(self.attrs())

    def signal_and_total(self, sums: Numbers, overlap: Numbers) -> tuple[Numbers, Numbers]:
        """From the `products`, return the crossed signal, and one cube's signal and noise."""
        crossed, autos, used = sums[..., 0, :], sums[..., -len(self.used) :, :], self.used
        if self.kind != "split":
            return crossed, np.sqrt(autos[..., 0, :]) * np.sqrt(autos[..., -1, :])
        own = np.diagonal(overlap, axis1=-2, axis2=-1)
        fractions = ratio_or_zero(own, self.over_pairs(overlap)[..., None])
        noise = (autos - fractions[..., None] * crossed[..., None, :]).clip(0)
        return crossed, crossed + np.sqrt(used.sum() * (noise * (used @ noise)).sum(axis=-2))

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
