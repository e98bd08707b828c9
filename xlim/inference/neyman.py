"""An amplitude whose intervals and limit come from simulations, by Neyman's construction.

With fixed weights q, the estimate ``x = q . P`` is also found for each simulation i, as if its
signal had the amplitude A:

    x_i(A) = q . (A signal_i + sqrt(A) cross_term_i + noise_i)

If A is the truth, the real x is one more draw among N. It lies below the r-th lowest with a chance
of ``r / (N + 1)``, whatever their distribution. So the 95% limit is the largest A at which x has
the rank ``0.05 (N + 1)`` (Neyman 1937, Phil. Trans. R. Soc. A 236, 333).

That needs weights which do not favour the real spectrum, nor any simulation. Those from the real
one's errors bias x low, and those from the simulations' own covariance matrix shrink their scatter.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xlim._arithmetic import ramp, ratio_or_zero
from xlim._types import Numbers
from xlim.inference.likelihood import BinCovariance, Fit, Test

_LIMIT, _ONE_SIGMA = 0.05, 0.15865525393145707
_STEPS = np.append(0, np.geomspace(1e-4, 1e4, 400))
_LEAST_DETECTION, _LOSS_SIGMAS = 3, (2.5, 4)  # sigma


class SimulatedBins(NamedTuple):
    """The parts of each simulation's power: (simulation, bin)."""

    signal: Numbers
    cross_term: Numbers
    noise: Numbers

    def at(self, amplitude: Numbers | float) -> Numbers:
        return amplitude * self.signal + np.sqrt(amplitude) * self.cross_term + self.noise

    def with_linear_loss(self, error: Numbers) -> SimulatedBins:
        """Count as signal any mean of the cross term, so far as it stands out of their scatter.

        A cleaning that adapts to the signal takes more of the noise, in proportion to its power.
        """
        found = self.cross_term @ ratio_or_zero(self.signal.mean(axis=0), error**2)
        squared_sigmas = ratio_or_zero(found.size * found.mean() ** 2, found.var(ddof=1))
        loss = self.cross_term.mean(axis=0) * ramp(np.sqrt(squared_sigmas), *_LOSS_SIGMAS)
        return self._replace(signal=self.signal + loss, cross_term=self.cross_term - loss)

    def scaled(self, factor: float) -> SimulatedBins:
        return self._replace(signal=factor * self.signal, cross_term=factor**0.5 * self.cross_term)


def neyman_fit(
    power: Numbers,
    simulated: SimulatedBins,
    gaussian_error: Numbers,
    template: Numbers | None = None,
    tracer_power: Numbers | None = None,
) -> Fit:
    """Fit a multiple of a template, which by default is the simulations' mean signal.

    The noise bias is already out of both. ``tracer_power`` has a row for the real tracer and then
    for each simulated one. It scales the template in each, which cancels their sample variance.
    """
    _require_signal(simulated.signal, gaussian_error)
    simulated = simulated.with_linear_loss(gaussian_error)
    count, mean = len(simulated.signal), simulated.signal.mean(axis=0)
    template = mean if template is None else template
    weights = ratio_or_zero(template, gaussian_error**2)
    if not weights @ mean > 0:
        raise ValueError("The template is 0, or of the other sign than the simulations' signal.")
    simulated = simulated.scaled(float(weights @ template / (weights @ mean)))
    templates = np.broadcast_to(template, (count + 1, template.size))
    if tracer_power is not None:
        templates = templates * ratio_or_zero(tracer_power, tracer_power[1:].mean(axis=0))
        weights = _weights_without_each(template, simulated.at(1) - templates[1:])
    weights = weights / (weights * templates).sum(axis=1, keepdims=True)
    amplitude = float(weights[0] @ power)
    estimates = SimulatedBins(*((weights[1:] * each).sum(axis=1) for each in simulated))
    best = max(amplitude, 0)
    error = float(estimates.at(best).std(ddof=1) * np.sqrt(1 + 1 / count))
    limit, lower, upper = _belt(estimates, amplitude, max(best, error))
    test = _test(power, templates[0], simulated.at(best) - best * templates[1:])
    sigmas = (
        _significance(power, template, simulated.noise)
        if simulated.noise.any()
        else amplitude / error
    )
    return Fit(amplitude, error, sigmas, limit, *test, lower, upper)


def _require_signal(signal: Numbers, error: Numbers) -> None:
    """Count the simulations that agree in sign with the rest, which no rare peak can sway."""
    agreement = np.sign(ratio_or_zero(signal * (signal.sum(axis=0) - signal), error**2).sum(axis=1))
    if not agreement.sum() > _LEAST_DETECTION * np.sqrt(agreement.size):
        raise ValueError(
            "The simulations' mean signal is lost in their scatter, so it has no amplitude to fit. "
            "For a cross spectrum, draw returns a map and its own tracer. If it does, draw more."
        )


def _weights_without_each(template: Numbers, residuals: Numbers) -> Numbers:
    """Return inverse-variance weights: from all the simulations, and then from all but each."""
    squares = np.square(residuals - residuals.mean(axis=0))
    return ratio_or_zero(template, squares.sum(axis=0) - np.vstack([0 * template, squares]))


def _belt(estimates: SimulatedBins, found: float, scale: float) -> tuple[float, float, float]:
    """Return the 95% upper limit, and the ends of the central 68% interval."""
    amplitudes = scale * _STEPS
    ranks = [_LIMIT, _ONE_SIGMA, 1 - _ONE_SIGMA]
    lowest, low, high = np.quantile(
        np.sort(estimates.at(amplitudes[:, None])), ranks, 1, method="weibull"
    )

    def crossing(edge: Numbers) -> float:
        # Below every empty sky, the belt goes on as a Gaussian one does, to negative amplitudes.
        return float(
            found - edge[0] if found < edge[0] else np.interp(found, edge, amplitudes, right=np.inf)
        )

    # The cross term can make an edge dip, so each end is the outermost amplitude that is allowed.
    limit, upper = (crossing(np.minimum.accumulate(edge[::-1])[::-1]) for edge in (lowest, low))
    return limit, crossing(np.maximum.accumulate(high)), upper


def _significance(power: Numbers, template: Numbers, noise: Numbers) -> float:
    weights = _weights_without_each(template, noise)
    found = (weights * np.vstack([power, noise])).sum(axis=1) / (weights @ template)
    return float(found[0] / (found[1:].std(ddof=1) * np.sqrt(1 + 1 / len(noise))))


def _test(power: Numbers, template: Numbers, residuals: Numbers) -> Test:
    """Test the template's shape, if there are enough simulations to invert their covariance."""
    covariance = BinCovariance(np.atleast_2d(np.cov(residuals.T)), len(residuals))
    try:
        whitening = covariance.whitening()
    except ValueError:
        return Test(np.nan, power.size - 1, np.nan)
    data, shape = (whitening @ (each / covariance.error) for each in (power, template))
    return covariance.test(
        float(data @ data - (shape @ data) ** 2 / (shape @ shape)), power.size - 1
    )
