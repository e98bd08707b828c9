"""One cell of the table of error bars: a regime, a kind of error, and what it is the error of."""

import functools
import re
import warnings
from typing import NamedTuple

import numpy as np
import scipy

import xlim

METHODS = "modes", "window", "jackknife", "simulations"
_ADVICE = re.compile(r"errors='(\w+)'|estimator\.(simulate)")


class Cell(NamedTuple):
    """The scatter over the rms error, and for no signal the chance that p-values are uniform."""

    ratio: float
    uniform: float
    advice: frozenset

    def holds(self, margin=0.15, chance=0.01):
        return bool(self.advice) or (abs(self.ratio - 1) <= margin and not self.uniform < chance)

    def __str__(self):
        uniform = "" if np.isnan(self.uniform) else f" ({self.uniform:.2f})"
        advice = f" use {'/'.join(sorted(self.advice))}" if self.advice else ""
        return f"{self.ratio:.2f}{uniform}{advice}{'' if self.holds() else ' MISSED'}"


def advised(call):
    """Return a call's result, and the other methods that its warnings name."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    found = (match for each in caught for match in _ADVICE.finditer(str(each.message)))
    return result, frozenset(match[1] or match[2] for match in found)


def ratio(values, errors):
    """Return the median over the bins."""
    return float((values.std("mock", ddof=1) / np.sqrt((errors**2).mean("mock"))).median())


class Cells:
    """Many surveys of one regime, measured as a cross or a split spectrum."""

    def __init__(self, regime, kind, count, amplitude, simulated=None):
        self.regime, self.kind, self.amplitude = regime, kind, amplitude
        self.count, self.measured = simulated or count, functools.cache(self._measured)
        line, tracer, _ = regime.many(range(count), amplitude)
        self.estimator = regime.estimator(kind, line.astype("f4"), tracer.astype("f4"))

    @property
    def simulations(self):
        return _simulations(self.regime, self.kind, self.count)

    def _measured(self, method):
        return advised(lambda: self.estimator.measure(errors=self._errors(method)))

    def spectrum(self, method):
        found, advice = self.measured(method)
        if self.amplitude:
            return Cell(ratio(found.power, found.error), np.nan, advice)
        test, more = advised(lambda: xlim.chi_squared(found))
        uniform = scipy.stats.kstest(test.p_value, "uniform").pvalue
        return Cell(ratio(found.power, found.error), uniform, advice | more)

    def band_powers(self, method):
        found, advice = advised(lambda: self.estimator.band_powers(errors=self._errors(method)))
        return Cell(ratio(found.power, found.error), np.nan, advice)

    def fit(self, method):
        found, advice = self.measured(method)
        template = self.simulations.signal.mean("simulation").values
        given = (
            {"simulations": self.simulations} if method == "simulations" else {"template": template}
        )
        fit, more = advised(lambda: xlim.fit_amplitude(found, **given))
        uniform = np.nan if self.amplitude else scipy.stats.kstest(fit.significance, "norm").pvalue
        return Cell(ratio(fit.amplitude, fit.error), uniform, advice | more)

    def _errors(self, method):
        if method != "simulations":
            return method
        simulations = self.simulations
        return (
            simulations
            if self.amplitude
            else simulations.assign(power=simulations.noise.assign_attrs(simulations.power.attrs))
        )


@functools.lru_cache(maxsize=2)
def _simulations(regime, kind, count):
    return regime.simulate(kind, count, seed=1)
