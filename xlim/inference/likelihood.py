"""Fits and tests of one spectrum's bins, on plain arrays.

Errors that come from the measured power make low bins weigh more, which biases a fit low. So the
bins' correlations are kept as measured, and their errors are scaled to those of the model.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from xlim._advice import Advice, Fix
from xlim._arithmetic import ratio_or_zero
from xlim._types import Numbers
from xlim.spectra.errors import mode_variance

ONE_SIDED_95 = 1.6448536269514722
FIXED_ERRORS = (-1.0, -1.0)  # in place of the counts of splits and pairs
_LEAST_EIGENVALUE = 1e-8
_ITERATIONS, _TOLERANCE = 200, 1e-9


class Test(NamedTuple):
    chi_squared: float
    dof: int
    p_value: float


class Fit(NamedTuple):
    amplitude: float
    error: float
    significance: float
    upper_limit: float
    chi_squared: float
    dof: int
    p_value: float


@dataclass(frozen=True)
class Bins:
    """Measured bins. ``freedom`` is that of a jackknife's covariance, or infinite."""

    power: Numbers
    total: Numbers
    error: Numbers
    whitening: Numbers
    counts: tuple[float, float]
    freedom: float

    @classmethod
    def of(
        cls,
        power: Numbers,
        total: Numbers,
        covariance: Numbers,
        counts: tuple[float, float],
        freedom: float,
    ) -> Bins:
        if freedom < len(power) + 3:
            raise ValueError(
                Advice(
                    f"The jackknife has too few patches for {len(power)} bins, so its covariance "
                    "cannot be inverted. Give ",
                    Fix.SET_PATCHES,
                    " several times the bins, use fewer bins with ",
                    Fix.SET_K_RANGE,
                    ", or use ",
                    Fix.USE_WINDOW,
                    ".",
                )
            )
        error = np.sqrt(covariance.diagonal().clip(0))
        correlation = ratio_or_zero(covariance, np.outer(error, error))
        values, vectors = np.linalg.eigh(np.nan_to_num(correlation))
        if not np.isfinite(covariance).all() or values.min() < _LEAST_EIGENVALUE:
            raise ValueError(
                Advice(
                    "The covariance of the bins is singular: some have no error, or are too narrow "
                    "for the footprint to tell apart. Use wider bins, or leave those out with ",
                    Fix.SET_K_RANGE,
                    ".",
                )
            )
        return cls(power, total, error, (vectors / np.sqrt(values)).T, counts, freedom)

    def errors_if(self, signal: Numbers) -> Numbers:
        """Return the errors that the bins would have, if their mean were ``signal``."""
        if self.counts == FIXED_ERRORS:
            return self.error
        splits, total = self.counts[0], self.total
        if splits == 1:  # an auto spectrum's noise is known
            total = self.total - self.power + signal
        # The total scatters with the measured power. Take off the part that a miss explains.
        for _ in range(0 if splits == 1 else 8):
            total = np.maximum(total, np.abs(signal))
            with_total = signal**2 + 2 * signal * (total - signal) / splits
            slope = ratio_or_zero(with_total, mode_variance(signal, total, *self.counts))
            total = (total + self.total - slope * (self.power - signal)) / 2
        ratio = ratio_or_zero(
            mode_variance(signal, total, *self.counts),
            mode_variance(self.power, self.total, *self.counts),
        )
        # With no noise and no signal there is no scatter, and only the measured errors are left.
        return self.error * np.where((ratio > 1e-12) & (total > 0), np.sqrt(ratio), 1)

    def test(self, model: Numbers, fitted: int = 0, errors: Numbers | None = None) -> Test:
        """Compare the bins with a model that has this many fitted parameters."""
        errors = self.errors_if(model) if errors is None else errors
        value = float(np.square(self.whitening @ ((self.power - model) / errors)).sum())
        dof, freedom = len(model) - fitted, self.freedom
        if not dof:
            return Test(0.0, 0, np.nan)
        if np.isinf(freedom):
            return Test(value, dof, float(scipy.special.chdtrc(dof, value)))
        # A measured covariance makes this Hotelling's T^2. Hartlap's factor gives it the mean dof.
        left = freedom - dof + 1
        p_value = float(scipy.special.fdtrc(dof, left, value * left / (freedom * dof)))
        return Test(value * (left - 2) / freedom, dof, p_value)

    def fit(self, template: Numbers) -> Fit:
        """Fit a multiple of a template."""
        if not template.any():
            raise ValueError("The template is 0 in every bin that is used.")
        null = self._solved(template, 0.0)
        amplitude = self._settled(template, self._solved(template, None)[0], 0.0)
        amplitude, error = self._solved(template, amplitude)
        if self.counts[0] == 1 and np.allclose(self.total, self.power, rtol=1e-9, atol=0):
            null = amplitude, error
        limit = self._settled(template, amplitude, ONE_SIDED_95)
        errors = self.errors_if(max(amplitude, 0) * template)
        return Fit(
            amplitude, error, null[0] / null[1], limit, *self.test(amplitude * template, 1, errors)
        )

    def _solved(self, template: Numbers, assumed: float | None) -> tuple[float, float]:
        """Return the amplitude and its error, with the errors of an assumed one, or as measured."""
        errors = self.error if assumed is None else self.errors_if(max(assumed, 0) * template)
        shape, data = (self.whitening @ (each / errors) for each in (template, self.power))
        variance, n, count = 1 / (shape @ shape), self.freedom, len(template)
        # A noisy covariance weighs the bins less well than it claims (Dodelson and Schneider 2013).
        inflation = 1 if np.isinf(n) else n * (n - 1) / ((n - count + 1) * (n - count))
        return float(shape @ data * variance), float(np.sqrt(variance * inflation))

    def _settled(self, template: Numbers, start: float, sigmas: float) -> float:
        """Return the amplitude that lies this many of its own errors above the fit."""
        amplitude = start
        for _ in range(_ITERATIONS):
            fitted, error = self._solved(template, amplitude)
            step = fitted + sigmas * error - amplitude
            if abs(step) < _TOLERANCE * error:
                return amplitude
            amplitude += 0.7 * step  # a whole step can swing to and fro
        return np.inf if sigmas and step > 1e-3 * error else amplitude
