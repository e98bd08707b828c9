"""One small result of every kind, from a masked survey."""

import functools
import warnings

import numpy as np

import xlim
from tests.support import CYLINDRICAL, sky

BINS = 4


@functools.cache
def small_survey():
    """Return a masked map and its galaxies, and their catalogue."""
    grid, generator = sky(np.zeros((16, 10, 10)), pixel=4), np.random.default_rng(0)
    spans = {"ra": (169.5, 170.5), "dec": (52.2, 52.8), "z": (2.79, 2.9)}
    catalog = {name: generator.uniform(*span, 150) for name, span in spans.items()}
    galaxies = grid.lim.grid_catalog(catalog)
    signal = (galaxies + 1) * generator.lognormal(0, 1, grid.shape) / 5
    cube = grid.copy(data=signal.values).lim.add_noise(1, seed=1)
    cube[:, :2, :3] = cube[5] = np.nan
    return xlim.stack_tracers({"co": cube.astype("f4"), "galaxies": galaxies.astype("f4")}), catalog


@functools.cache
def results():
    with warnings.catch_warnings(action="ignore", category=xlim.XlimWarning):
        return _results(*small_survey())


def _results(tracers, catalog):
    cube, galaxies, noise = tracers.co, tracers.galaxies, {"co": 1}
    halves = cube.expand_dims(half=2).lim.add_noise(1, seed=2)
    cross = cube.lim.cross_spectrum(galaxies, bins=BINS, errors="window")
    expected = cube.lim.expected_spectrum(900, other=galaxies, bins=BINS)
    covariance, peaks = tracers.lim.covariance(bins=BINS), cube.lim.find_peaks(4)
    filter = xlim.design_filter(covariance, "co", signal_power=900)
    fluxes = catalog | {"flux (Jy km/s)": np.ones(150)}
    shells = cube.lim.power_spectrum(bins=BINS, sky="curved")
    estimator = cube.lim.subtract_mean(per_channel=True).lim.estimator(other=galaxies, bins=BINS)
    return {
        "power_spectrum": cube.lim.power_spectrum(bins=shells, sky="curved", multipoles=(0, 2)),
        "cross_spectrum": cross,
        "split_spectrum": halves.lim.split_spectrum("half", bins=2, errors="jackknife", patches=9),
        "correlation": cube.lim.correlation(galaxies, bins=BINS, errors="window"),
        "covariance": covariance,
        "model_covariance": xlim.model_covariance(cube, bias={"co": 2}, matter_power=9, bins=BINS),
        "expected_spectrum": expected,
        "band_powers": cube.lim.band_powers(other=galaxies, bins=BINS),
        "measure": estimator.measure(),
        "simulate": estimator.simulate(lambda _: cube, 3, noise=1, seed=1),
        "window_matrix": estimator.window_matrix(),
        "fit_amplitude": xlim.fit_amplitude(cross, expected),
        "chi_squared": xlim.chi_squared(cross),
        "signal_to_noise": xlim.signal_to_noise(cross),
        "line_ratio": xlim.line_ratio(2 * cube, cube),
        "coadd": halves.lim.coadd("half", noise=1),
        "difference": halves.lim.difference("half", noise=1),
        "foreground_modes": cube.lim.foreground_modes(2),
        "remove_foregrounds": cube.lim.remove_foregrounds(2),
        "measure_transfer": cube.lim.measure_transfer(
            lambda each: each.lim.remove_foregrounds(2),
            model=90,
            bins=CYLINDRICAL,
            n_mocks=2,
            seed=1,
        ),
        "grid_fluxes": cube.lim.grid_fluxes(fluxes, flux="flux (Jy km/s)"),
        "stack_on": cube.lim.stack_on(catalog, size=3, seed=1),
        "design_filter": filter,
        "apply_filter": tracers.lim.apply_filter(filter),
        "tracer_shares": tracers.lim.tracer_shares(filter),
        "wiener": cube.lim.wiener(signal_power=900),
        "lcb": tracers.lim.lcb("co", signal_power=900),
        "subtract_correlated": tracers.lim.subtract_correlated("co"),
        "posterior": tracers.lim.posterior("co", noise=noise, periodic=True),
        "fit_covariance": tracers.lim.fit_covariance("co", noise=noise),
        "fit_sources": tracers.lim.fit_sources("co", signal_power=900),
        "find_peaks": peaks,
        "match_peaks": xlim.match_peaks(peaks, (cube + galaxies.values).lim.find_peaks(4)),
    }
