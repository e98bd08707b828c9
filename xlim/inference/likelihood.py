"""The likelihood of one spectrum's bins, and the fits and tests that follow from it.

Errors that come from the measured power make low bins weigh more, which biases a fit low. So the
bins' correlations are kept as measured, and their errors are scaled to those of the model.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import scipy

from xlim._advice import Advice, Fix
from xlim._arithmetic import ratio_or_zero
from xlim._types import Numbers
from xlim.spectra.pairs import ModeVariance

ONE_SIDED_95 = 1.6448536269514722
_LEAST_EIGENVALUE = 1e-8
_ITERATIONS, _TOLERANCE = 200, 1e-9
# The misses, in measured errors, at which `log_likelihood` is tabulated: the sinh of these steps.
_MISS_STEP, _MISS_STEPS = 0.025, 480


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
    lower: float
    upper: float


class BinCovariance(NamedTuple):
    """The covariance matrix of some bins. One from a finite number of samples is itself noisy."""

    matrix: Numbers
    n_samples: float = np.inf

    @property
    def error(self) -> Numbers:
        return np.sqrt(self.matrix.diagonal().clip(0))

    def whitening(self) -> Numbers:
        """Return the matrix that makes the bins, in units of their errors, independent."""
        if self.n_samples < len(self.matrix) + 4:
            raise ValueError(
                Advice(
                    "The jackknife has too few patches, or there are too few simulations, to "
                    f"invert the covariance of {len(self.matrix)} bins. Draw more, or raise ",
                    Fix.SET_PATCHES,
                    " to several times that. Or use fewer bins with ",
                    Fix.SET_K_RANGE,
                    ", or use ",
                    Fix.USE_WINDOW,
                    ".",
                )
            )
        correlation = ratio_or_zero(self.matrix, np.outer(self.error, self.error))
        values, vectors = np.linalg.eigh(np.nan_to_num(correlation))
        if not np.isfinite(self.matrix).all() or values.min() < _LEAST_EIGENVALUE:
            raise ValueError(
                Advice(
                    "The covariance of the bins is singular: some have no error, or are too narrow "
                    "for the footprint to tell apart. Use wider bins, or leave those out with ",
                    Fix.SET_K_RANGE,
                    ".",
                )
            )
        return (vectors / np.sqrt(values)).T

    def inflation(self) -> float:
        """Return the factor on an amplitude's variance, since noisy weights are not the best.

        See Dodelson and Schneider (2013, Phys. Rev. D 88, 063537).
        """
        n, bins = self.n_samples - 1, len(self.matrix)
        return 1.0 if np.isinf(n) else n * (n - 1) / ((n - bins + 1) * (n - bins))

    def test(self, value: float, dof: int) -> Test:
        """Return the p-value of a chi-squared that was found with this matrix."""
        if not dof:
            return Test(0.0, 0, np.nan)
        if np.isinf(n := self.n_samples - 1):
            return Test(value, dof, float(scipy.special.chdtrc(dof, value)))
        # A measured covariance makes this Hotelling's T^2. Hartlap's factor gives it the mean dof.
        left = n - dof + 1
        p_value = float(scipy.special.fdtrc(dof, left, value * left / (n * dof)))
        return Test(value * (left - 2) / n, dof, p_value)


class GaussianLikelihood:
    """Bins of measured ``power``, less any noise bias, in maps of this ``total`` power.

    Their variances follow the model as ``rescale`` says, or stay as measured if that is None. Among
    several multipoles, each bin's variance follows that of the bin that ``monopoles`` gives it.
    """

    def __init__(
        self,
        power: Numbers,
        total: Numbers,
        covariance: BinCovariance,
        rescale: ModeVariance | None,
        monopoles: Numbers | slice = slice(None),
    ) -> None:
        self._monopoles = monopoles
        self.power, self.error, self._total = power, covariance.error, total
        self._covariance, self._whitening, self._rescale = (
            covariance,
            covariance.whitening(),
            rescale,
        )

    def errors_if(self, signal: Numbers) -> Numbers:
        """Return the errors that the bins would have, if their mean were ``signal``."""
        if (variance := self._rescale) is None:
            return self.error
        # An auto spectrum's noise is known.
        total = self._total - self.power + signal if variance.is_auto else self._total
        # Otherwise the total scatters with the measured power. Take off what a miss explains.
        for _ in range(0 if variance.is_auto else 8):
            total = np.maximum(total, np.abs(signal))
            with_total = signal**2 + 2 * signal * (total - signal) / variance.n_splits
            slope = ratio_or_zero(with_total, variance(signal, total))
            total = (total + self._total - slope * (self.power - signal)) / 2
        ratio = ratio_or_zero(variance(signal, total), variance(self.power, self._total))
        # With no noise and no signal there is no scatter, and only the measured errors are left.
        factors = np.sqrt(np.where((ratio > 1e-12) & (total > 0), ratio, 1))
        return self.error * factors[..., self._monopoles]

    def log_likelihood(self, model: Numbers) -> float:
        """Return the log likelihood, which is 0 for a model that passes through every bin.

        Each bin's miss is replaced by its deviance, ``r^2 = 2 integral (P - m) / sigma(m)^2 dm``
        from the model to the measured P. Its slope is what `fit` sets to 0, so the two agree. For
        an auto spectrum this is the form of Hamimeche and Lewis (2008, Phys. Rev. D 77, 103013).
        """
        misses = (model - self.power) / self.error
        place = np.arcsinh(misses) / _MISS_STEP + _MISS_STEPS
        places, factors, starts = self._deviances
        misses *= np.interp(
            np.minimum(np.maximum(place, 0), 2 * _MISS_STEPS) + starts, places, factors
        )[self._monopoles]
        white = self._whitening @ misses
        if np.isinf(n := self._covariance.n_samples):
            return -float(white @ white) / 2
        # Student's t, for n samples' covariance (Sellentin and Heavens 2016, MNRAS 456, L132).
        return -n / 2 * float(np.log1p(white @ white / (n - 1)))

    def test(self, model: Numbers, fitted: int = 0, errors: Numbers | None = None) -> Test:
        """Compare the bins with a model that has this many fitted parameters."""
        errors = self.errors_if(model) if errors is None else errors
        value = float(np.square(self._whitening @ ((self.power - model) / errors)).sum())
        return self._covariance.test(value, len(model) - fitted)

    def fit(self, template: Numbers) -> Fit:
        """Fit a multiple of a template."""
        if not template.any():
            raise ValueError("The template is 0 in every bin that is used.")
        null = self._solved(template, 0.0)
        amplitude = self._settled(template, self._solved(template, None)[0], 0.0)
        amplitude, error = self._solved(template, amplitude)
        is_auto = self._rescale is not None and self._rescale.is_auto
        if is_auto and np.allclose(self._total, self.power, rtol=1e-9, atol=0):
            null = amplitude, error
        limit = self._settled(template, amplitude, ONE_SIDED_95)
        errors = self.errors_if(max(amplitude, 0) * template)
        lower, upper = (self._settled(template, amplitude, sigmas) for sigmas in (-1, 1))
        test = self.test(amplitude * template, 1, errors)
        return Fit(amplitude, error, null[0] / null[1], limit, *test, lower, upper)

    @functools.cached_property
    def _deviances(self) -> tuple[Numbers, Numbers, Numbers]:
        """Tabulate r over the miss, for each bin in turn, as one function to be interpolated."""
        misses = np.sinh(_MISS_STEP * np.arange(_MISS_STEPS + 1))[:, None]
        middles, halves = (misses[1:] + misses[:-1]) / 2, []
        for sign in -1, 1:
            errors = self.errors_if((self.power + sign * middles * self.error).clip(0))
            squares = np.cumsum(np.diff(misses**2, axis=0) * (self.error / errors) ** 2, axis=0)
            halves.append(np.sqrt(squares) / misses[1:])
        factors = np.vstack([halves[0][::-1], (halves[0][:1] + halves[1][:1]) / 2, halves[1]])
        starts = len(factors) * np.arange(self.power.size)
        return np.arange(factors.size, dtype=float), factors.T.ravel(), starts

    def _solved(self, template: Numbers, assumed: float | None) -> tuple[float, float]:
        """Return the amplitude and its error, with the errors of an assumed one, or as measured."""
        errors = self.error if assumed is None else self.errors_if(max(assumed, 0) * template)
        shape, data = (self._whitening @ (each / errors) for each in (template, self.power))
        variance = 1 / (shape @ shape)
        return float(shape @ data * variance), float(
            np.sqrt(variance * self._covariance.inflation())
        )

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
