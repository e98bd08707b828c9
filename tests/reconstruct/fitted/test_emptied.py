"""Maps from which plain arithmetic has taken some modes."""

import functools

import numpy as np
import pytest
import xarray as xr

from tests.reconstruct.fitted.test_fits import survey as sources
from tests.reconstruct.surveys import Survey
from tests.support import CYLINDRICAL, box, quiet
from xlim.reconstruct.fitted.emptied import emptied_bins

PIPELINES = {
    "channel means": lambda c: c - c.mean(["y", "x"]),
    "pixel means": lambda c: c - c.mean("z"),
    "baselines": lambda c: c - xr.polyval(c.z, c.polyfit("z", 2).polyfit_coefficients),
    "stripes": lambda c: c - c.mean("x"),
    "large scales": lambda c: c.lim.select_modes(k_min=0.15),
    "small scales": lambda c: c.lim.select_modes(k_max=0.6),
}


def through(pipeline, cube):
    return cube.copy(data=PIPELINES[pipeline](cube).transpose(*cube.dims).values)


@functools.cache
def filtered(pipeline, dtype):
    made = Survey(1, (32, 24, 24), masked=False)
    tracers, signal = made.draw(0)
    tracers = tracers[["line", "red"]]
    tracers = tracers.assign(line=through(pipeline, tracers.line)) if pipeline else tracers
    tracers = tracers.astype(dtype)
    fit = tracers.lim.fit_covariance("line", signal_power=made.signal_power)
    found = tracers.lim.lcb("line", covariance=fit, signal_power=fit.signal_power)
    return found, found.copy(data=signal)


@quiet
@pytest.mark.parametrize(
    ("pipeline", "dtype"), [*((each, "f8") for each in PIPELINES), ("channel means", "f4")]
)
def test_the_modes_that_are_left_are_recovered_as_well_as_before(pipeline, dtype):
    after, before = (
        through(pipeline, found - signal).std()
        for found, signal in (filtered(pipeline, dtype), filtered(None, "f8"))
    )
    assert after / before == pytest.approx(1, abs=0.05)


@quiet
@pytest.mark.parametrize("pipeline", ["channel means", "pixel means"])
def test_the_galaxies_keep_their_fluxes(pipeline):
    tracers, _, _, options = sources(0, sigma=0.15)
    before, after = (
        each.lim.fit_sources("line", **options).flux
        for each in (tracers, tracers.assign(line=through(pipeline, tracers.line)))
    )
    assert (after - before).std() < 0.1 * before.std()


@quiet
def test_a_map_that_falls_steeply_to_rounding_is_fitted():
    signal = box((32, 24, 24)).lim.smooth("30 Mpc")
    tracers = xr.Dataset({"line": signal, "other": signal + 0.1 * box((32, 24, 24), seed=1)})
    fit = tracers.lim.fit_covariance("line")
    found = tracers.lim.lcb("line", covariance=fit, signal_power=fit.signal_power)
    assert (found - signal).std() < 0.01 * signal.std()


@pytest.mark.parametrize("seed", range(4))
def test_no_mode_of_a_whole_map_is_taken_for_empty(seed):
    spectrum = Survey(1, (32, 24, 24)).draw(seed)[0].line.lim.power_spectrum(bins=CYLINDRICAL)
    k_perp, k_par = spectrum.k_perp.values, spectrum.k_par.values
    deconvolved = np.exp(8 * k_perp**2)[:, None]
    assert not emptied_bins(spectrum.power.values * deconvolved, k_perp, k_par).any()
