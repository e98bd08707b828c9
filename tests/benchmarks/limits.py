"""How often the limits and intervals from 99 simulations cover the amplitude of halos."""

import itertools

import numpy as np
import xarray as xr

import xlim
from tests.benchmarks.measure import report
from tests.spectra.regimes import Halos, PeakHalos

REGIMES = {"lognormal": Halos, "peaks": PeakHalos}
POOL, SETS, SET, TRIED, CANCELLED = 800, 200, 99, 20, 1600


def run(regimes=REGIMES):
    print("| Halos | Spectrum | Amplitude | Scatter | Scatter / error | 95% limit | 68% interval |")
    for name in regimes:
        regime = REGIMES[name]()
        skies = [[each.astype("f4") for each in regime.sky(seed)] for seed in range(POOL)]
        cross, split = (simulated(regime, kind, skies) for kind in ("cross", "split"))
        row(f"{name} | split, of 10 times the power", by_sets(split))
        plain = row(f"{name} | cross", by_sets(cross))
        cancelled = row(
            f"{name} | cross, cancelling sample variance", one_by_one(regime, skies, cross)
        )
        report(
            "scatter with sample variance cancelled, over that without",
            cancelled[1] / plain[1],
            0.5,
        )
        report("its bias", abs(cancelled[0] - 1), 0.02)


def simulated(regime, kind, skies):
    """Return a simulation of each of the skies, in their order."""
    order = itertools.count()

    def draw(_):
        line, tracer = skies[next(order)]
        return (line, tracer) if kind == "cross" else line.copy(data=10**0.5 * line.values)

    noise = regime.sigma.isel(split=0) if kind == "cross" else 2**0.5 * regime.sigma
    estimator = regime.estimator(kind, *regime.observed(0)[:2])
    # One at a time, so that the skies are drawn in order.
    sets = [estimator.simulate(draw, 1, noise=noise, seed=seed) for seed in range(len(skies))]
    return xr.concat(sets, "simulation", data_vars="all")


def by_sets(pool):
    """Fit some of the pool's spectra, against a random set of the others."""
    generator, fits = np.random.default_rng(0), []
    for _ in range(SETS):
        order = generator.permutation(POOL)
        spectra = pool.isel(simulation=order[SET : SET + TRIED]).rename(simulation="mock")
        fits.append(xlim.fit_amplitude(spectra, simulations=pool.isel(simulation=order[:SET])))
    return xr.concat(fits, "mock")


def one_by_one(regime, skies, pool):
    generator, fits = np.random.default_rng(0), []
    for number in range(CANCELLED):
        line, tracer = skies[number % POOL]
        noise = regime.noise(number)
        splits = noise.copy(data=np.where(regime.survey.seen, noise.values + line.values, np.nan))
        others = generator.permutation(np.delete(np.arange(POOL), number % POOL))[:SET]
        estimator = regime.estimator("cross", splits.assign_attrs(line.attrs), tracer)
        fits.append(
            estimator.fit(simulations=pool.isel(simulation=others), cancel_sample_variance=True)
        )
    return xr.concat(fits, "mock")


def row(name, fit):
    mean, scatter = float(fit.amplitude.mean()), float(fit.amplitude.std())
    covered = (fit.upper_limit > 1).mean(), ((fit.lower < 1) & (fit.upper > 1)).mean()
    ratio = scatter / float(np.sqrt((fit.error**2).mean()))
    cells = f"{mean:.3f}", f"{scatter:.3f}", f"{ratio:.2f}", *(f"{float(v):.1%}" for v in covered)
    print("|", " | ".join([name, *cells]), "|", flush=True)
    return mean, scatter
