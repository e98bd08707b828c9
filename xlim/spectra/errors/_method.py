"""What every kind of error bar is given, and what it gives back."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

from xlim._advice import Advice, Fix
from xlim._types import Array, Numbers
from xlim.compute import blocks
from xlim.cube.aligned import AlignedCubes
from xlim.fourier.binning import Binning
from xlim.fourier.lattice import lattice_of
from xlim.fourier.modes import plain_modes
from xlim.fourier.weighting import Maps
from xlim.spectra.pairs import FieldPairs
from xlim.spectra.unequal_modes import FourthMoments, with_fourth_moments


class WeightedSurvey(NamedTuple):
    """A measurement, as fields in a box."""

    maps: Maps  # ``w (T - mean)`` and w
    overlap: Array  # each field's sums of ``w_i w_j``
    pairing: FieldPairs
    binning: Binning
    pool: Callable[[Array], Array]  # adds up the fields that are pooled
    shown: Numbers  # the flat bins that the user will see, and may be warned about
    aligned: AlignedCubes  # the cubes that it was made from

    def sums(self) -> Array:
        """Return the pooled sums of the pairing's products: (..., product, bin)."""
        modes = plain_modes(self.maps.values, self.binning.grid)
        return self.pool(modes.reduce(self.binning, self.pairing.products))

    def with_moments(self) -> tuple[Array, FourthMoments]:
        """Return each field's sums, and their fourth moments."""
        windows = lattice_of(blocks.slabs(Maps(self.maps.weights)), self.aligned.order).values
        modes = plain_modes(self.maps.values, self.binning.grid)
        return with_fourth_moments(modes, self.binning, self.pairing.products, windows)


class ErrorMethod(abc.ABC):
    """A way to find the covariance matrix of a spectrum's bins."""

    knows_peaks = False  # that other fields have, and this one may lack

    def __init__(self, binning: Binning, patches: int | None) -> None:
        refuse_patches(patches)

    @abc.abstractmethod
    def covariance(self, survey: WeightedSurvey) -> tuple[Array, Array]:
        """Return the pooled sums' covariance (..., bin, bin), and the sums (..., product, bin)."""

    def attrs(self) -> dict[str, Any]:
        """Return what a spectrum records. ``n_samples`` is for a covariance that is noisy."""
        return {}


def refuse_patches(patches: int | None) -> None:
    """Refuse the jackknife's option, which would have no effect."""
    if patches is not None:
        raise ValueError(Advice("patches is for ", Fix.USE_JACKKNIFE, "."))
