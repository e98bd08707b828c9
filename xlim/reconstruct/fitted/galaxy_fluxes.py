"""The work that `fit_sources` does in each field, on plain arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xlim._arithmetic import ratio_or_zero
from xlim._types import Numbers
from xlim.fourier import octant
from xlim.fourier.binning import Binning
from xlim.reconstruct.fitted.matched import MatchedFilter
from xlim.reconstruct.fitted.shrinkage import Measured
from xlim.reconstruct.linear.weights import regression

EMPTY = -1 + 1e-4  # a contrast below this holds no object
_NOISE_SAMPLES = 2**20
_UNCLUSTERED = 0.02  # a share of the galaxies' power that is too small to extrapolate with


class FieldFit(NamedTuple):
    """A field's ``power`` and ``response`` in flat bins, and that response ``on_modes``."""

    binning: Binning
    power: Numbers
    noise_power: float
    response: Numbers
    on_modes: Numbers


class FieldSources:
    """The galaxies of one field. ``catalogs`` are their contrasts, by the tracers' numbers."""

    def __init__(
        self,
        cubes: Sequence[Numbers],
        sigma: Numbers | None,
        catalogs: Mapping[int, Numbers],
        fit: FieldFit,
    ) -> None:
        self._binning, self._dtype = fit.binning, cubes[0].dtype
        slopes, explained = regression(fit.power, np.ones(len(cubes) - 1))
        left = fit.power[:, 0, 0] - explained
        inverse = ratio_or_zero(left.max(), left)
        gain = fit.on_modes * self._on_modes(inverse)
        self._filter = MatchedFilter(fit.binning.grid, fit.on_modes, gain)
        weights = _weights(cubes[0], sigma, _confusion(fit, left, inverse)).astype(self._dtype)
        residual = _centred(cubes[0], weights)
        for cube, slope in zip(cubes[1:], slopes.T, strict=True):
            residual -= self._filter.convolved(
                _centred(cube).astype(self._dtype), self._on_modes(slope)
            )
        excess, error = self._filter.measure(residual, weights)
        is_occupied = np.any([each > EMPTY for each in catalogs.values()], axis=0)
        self.where = np.nonzero(is_occupied)
        mean = sum(
            _mean_flux(fit, slopes[:, n - 1], fit.power[:, n, n], inverse)
            * np.nan_to_num(1 + catalogs[n][self.where])
            for n in catalogs
        )
        # An odd stride does not keep to a few columns.
        some = np.unravel_index(
            np.arange(0, excess.size, excess.size // _NOISE_SAMPLES | 1), excess.shape
        )
        is_empty = ~is_occupied[some] & np.isfinite(error[some])
        noise = (excess[some] / error[some])[is_empty]
        self.measured = Measured(excess[self.where], error[self.where], np.asarray(mean), noise)
        self._seen = np.count_nonzero(weights)

    def painted(self, excess: Numbers) -> tuple[Numbers, Numbers, float]:
        """Return the map of the excess fluxes, the whole fluxes, and the excess's power."""
        fluxes = np.zeros(self._binning.grid.shape, self._dtype)
        if not excess.any():
            return fluxes, self.measured.mean, 0.0
        fluxes[self.where] = excess
        values, factor = self._filter.paint(fluxes)
        power = factor**2 * (excess @ excess) * self._binning.grid.voxel_volume / self._seen
        return values - values.mean(), self.measured.mean + factor * excess, power

    def _on_modes(self, table: Numbers) -> Numbers:
        table = np.append(table, 0).astype(self._dtype)
        return self._binning.spread(table, octant.rows_of(self._binning.grid))


def _mean_flux(fit: FieldFit, slopes: Numbers, power: Numbers, inverse: Numbers) -> float:
    """Return the brightness of a galaxy's own voxel, for a contrast of 1.

    That is the mean of the slope over all modes, most of which the beam hides. In linear theory the
    slope is linear in the inverse of the galaxies' power, which carries it there.
    """
    counts = fit.binning.counts.ravel()
    sparseness = ratio_or_zero(power.max(), power)
    clustering = 1 - ratio_or_zero(sparseness, np.average(sparseness, weights=counts))
    shapes, weights = fit.response * [np.ones_like(power), clustering], counts * power * inverse
    normal = (shapes * weights) @ shapes.T
    normal[1, 1] += _UNCLUSTERED**2 * normal[0, 0]
    return float(np.linalg.lstsq(normal, shapes @ (weights * slopes))[0][0])


def _confusion(fit: FieldFit, left: Numbers, inverse: Numbers) -> float:
    """Return the variance of white noise that the filter would pass as it does the sky."""
    weights = fit.binning.counts.ravel() * (fit.response * inverse) ** 2
    sky = (left - fit.noise_power).clip(0)
    return float(ratio_or_zero(weights @ sky, weights.sum())) / fit.binning.grid.voxel_volume


def _weights(cube: Numbers, sigma: Numbers | None, confusion: float) -> Numbers:
    if sigma is None:
        return np.isfinite(cube)
    variance = sigma**2 + confusion
    variance = variance.clip(1e-6 * np.max(variance, where=np.isfinite(variance), initial=1e-30))
    return variance.min() / variance


def _centred(cube: Numbers, weights: Numbers | None = None) -> Numbers:
    """Return a cube less its mean, with 0 where it is NaN."""
    is_seen = ~np.isnan(cube)
    weights, values = is_seen if weights is None else weights, np.where(is_seen, cube, 0)
    values -= float(ratio_or_zero((values * weights).sum(dtype=float), weights.sum(dtype=float)))
    values *= is_seen
    return values
