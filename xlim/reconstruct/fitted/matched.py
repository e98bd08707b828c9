"""A matched filter for point sources, in one field with any weights."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from xlim._types import Numbers
from xlim.compute.threads import thread_count
from xlim.fourier import octant
from xlim.fourier.grid import Grid

_FAINTEST_RESPONSE = 0.02  # of the best voxel's


class MatchedFilter(NamedTuple):
    """A source's ``response``, and the ``gain`` that finds it, on the modes with k >= 0."""

    grid: Grid
    response: Numbers
    gain: Numbers

    def measure(self, values: Numbers, weights: Numbers) -> tuple[Numbers, Numbers]:
        """Return the flux of a source at each voxel, and its relative error, which may be infinite.

        The flux is ``K * (w d) / ((K R) * w)``, which is unbiased next to a mask too.
        """
        found = self.convolved(weights * values, self.gain)
        if weights.min() == weights.max():
            return found / (self._level() * float(weights.max())), np.broadcast_to(1.0, found.shape)
        impulse = [np.ones_like(modes := _modes(weights))]
        kernel, source = (
            octant.realise(impulse, [t], self.grid) for t in (self.gain, self.response)
        )
        level, variance = (
            scipy.fft.irfftn(modes * _modes(kernel * each), self.grid.shape, workers=thread_count())
            for each in (source, kernel)
        )
        is_seen = (level > _FAINTEST_RESPONSE * level.max()) & (variance > 0)
        level = np.where(is_seen, level, 1)
        errors = np.where(is_seen, np.sqrt(variance.clip(0)) / level, np.inf)
        return found / level, errors / errors.min()

    def paint(self, fluxes: Numbers) -> tuple[Numbers, float]:
        """Return the map of a cube of fluxes, and the factor that they have been scaled by.

        Sources within a beam of each other each measure both, and would count twice.
        """
        modes, both = _modes(fluxes), self.gain * self.response
        alone = self._level() * _dot(fluxes, fluxes)
        together = _dot(fluxes, octant.realise([modes], [both], self.grid))
        factor = alone / together if together > alone else 1.0
        return octant.realise([modes], [factor * self.response], self.grid), factor

    def convolved(self, values: Numbers, gain: Numbers) -> Numbers:
        """Multiply a cube's modes by a table."""
        return octant.realise([_modes(values)], [gain], self.grid)

    def _level(self) -> float:
        """Return the filtered peak of a source of flux 1."""
        return octant.variance(self.gain * self.response, self.grid) * self.grid.voxel_volume


def _modes(values: Numbers) -> Numbers:
    return scipy.fft.rfftn(values, workers=thread_count())


def _dot(a: Numbers, b: Numbers) -> float:
    return float(np.einsum("zyx,zyx->z", a, b).sum(dtype=float))
