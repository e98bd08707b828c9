"""The posterior's error against its true miss: a quick slice of the benchmark."""

import numpy as np
import pytest
import xarray as xr

import xlim
from tests.benchmarks.posterior_errors import ROUTES, estimated, of_regime, of_route
from tests.reconstruct.surveys import Survey, miss_over_error
from tests.spectra.regimes import REGIMES
from tests.support import assert_close, no_computing, quiet

SHAPE = (32, 24, 24)


def two_tracers(level, seed=0, **options):
    survey = Survey(level, SHAPE, **options)
    tracers, signal = survey.draw(seed)
    return survey, tracers[["line", "red"]], signal


@pytest.mark.parametrize(
    "route",
    [
        "estimated, cross",
        "estimated, no signal_power",
        "fitted, spherical model",
        "fitted, split spectrum",
        "fitted, no signal_power or noise",
        "foregrounds, model",
    ],
)
def test_by_each_route_the_error_is_the_miss(route):
    assert of_route(route, 1.5, 0, SHAPE)[0] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_the_error_of_a_faint_line_does_not_collapse(seed):
    ratio, advice = of_route("fitted, model", 8, seed, SHAPE)
    assert (ratio, advice) == (pytest.approx(1, abs=0.15), "")


@pytest.mark.parametrize("route", ["estimated, split spectrum", "fitted, no signal_power"])
def test_an_undetected_signal_has_a_generous_error_and_asks_for_a_model(route):
    ratio, advice = of_route(route, 30, 0, SHAPE)
    assert ratio < 1.15
    assert "Give a model of it as signal_power" in advice


@pytest.mark.parametrize("name", ["channel offsets", "stripes", "cleaned map"])
def test_in_a_regime_the_error_is_the_miss_or_there_is_advice(name):
    ratio, advice = of_regime(REGIMES[name]())
    assert advice or ratio == pytest.approx(1, abs=0.15)
    assert "foregrounds=" in advice or name != "cleaned map"


@pytest.mark.parametrize("dims", [["y", "x"], "x", "z"])
def test_the_error_includes_the_signal_that_went_with_the_means(dims):
    survey, tracers, signal = two_tracers(0.3, masked=False)
    tracers["line"] = tracers.line.copy(data=tracers.line - tracers.line.mean(dims))
    ratio, _ = miss_over_error(lambda: ROUTES["fitted, model"](survey, tracers), signal)
    assert ratio == pytest.approx(1, abs=0.15)


@quiet
def test_a_stored_fit_serves_lazy_fields_in_another_unit():
    (survey, first, _), (_, second, _) = (two_tracers(8, seed, masked=False) for seed in (0, 1))
    fields, noise = (
        xr.concat([first, second], "field"),
        {"line": "8 uK", "red": survey.noise["red"]},
    )
    fit = fields.lim.fit_covariance("line", signal_power=survey.signal_power, noise=noise)
    fit.lim.to_netcdf("fit.nc")
    expected = estimated(survey, fields, covariance=fit, signal_power=fit.signal_power, noise=noise)
    lazy = fields.assign(line=fields.line.lim.to_units("mK")).chunk(field=1)
    with xlim.open_dataset("fit.nc") as stored:
        options = {"covariance": stored.load(), "signal_power": stored.signal_power, "noise": noise}
        with no_computing():
            found = estimated(survey, lazy, **options)
    assert_close(1e3 * found.error.values, expected.error.values, 1e-3)


def test_a_fit_that_does_not_know_its_error_is_warned_of():
    survey, tracers, _ = two_tracers(2, masked=False)
    fit = tracers.lim.fit_covariance("line", signal_power=survey.signal_power)
    older = fit.drop_vars(["effective_modes", "given_power", "given_error"])
    del older.attrs["signal"]
    with pytest.warns(xlim.XlimWarning, match="Run fit_covariance again"):
        found = estimated(survey, tracers, covariance=older, signal_power=fit.signal_power)
    assert np.isfinite(found.error).all()
