"""The covariance of a spectrum's bins."""

import numpy as np
import pytest
import xarray as xr

import xlim
from tests.inference.surveys import Survey
from tests.support import assert_close, box, no_computing

SURVEY = Survey((16, 20, 20))
CYLINDERS = {"k_perp": [0, 0.2, 0.5, 1.2], "k_par": [0, 0.25, 0.7]}


def correlations(matrix):
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))


@pytest.mark.parametrize(
    ("kind", "amplitude", "bins"),
    [("auto", 1, 6), ("cross", 1, CYLINDERS), ("cross", 0, 6), ("split", 1, 6)],
)
def test_the_window_gives_the_covariance_of_many_surveys(kind, amplitude, bins):
    found = SURVEY.many(kind, 300, amplitude, bins=bins, errors="window")
    scatter = np.cov(found.power.values.reshape(300, -1).T)
    claimed = found.bin_covariance.mean("field").values.reshape(6, 6)
    np.testing.assert_allclose(scatter.diagonal() ** 0.5, claimed.diagonal() ** 0.5, rtol=0.2)
    # The lowest bin holds a few steep modes, for which the approximation is poor.
    np.testing.assert_allclose(
        *(correlations(each)[1:, 1:] for each in (scatter, claimed)), atol=0.2
    )


def test_a_jackknife_gives_the_scatter_of_a_red_spectrum():
    found = SURVEY.many("auto", 50, bins=[0.15, 0.3, 0.5, 1.2], errors="jackknife", patches=24)
    claimed = np.sqrt((found.error**2).mean("field"))
    np.testing.assert_allclose(found.power.std("field"), claimed, rtol=0.3)


def test_an_even_box_has_the_errors_of_its_mode_count():
    cube, edges = box((24, 24, 24)), [0.3, 0.6, 0.9, 1.3]
    counted, found = (cube.lim.power_spectrum(bins=edges, errors=e) for e in ("modes", "window"))
    assert_close(found.power, counted.power)
    np.testing.assert_allclose(found.error, counted.error, rtol=0.05)
    np.testing.assert_allclose(correlations(found.bin_covariance.values), np.eye(3), atol=0.05)
    assert found.bin_covariance.dims == ("k", "k_other")
    assert found.bin_covariance.units == "Mpc6"


@pytest.mark.parametrize("options", [{"errors": "window"}, {"errors": "jackknife", "patches": 8}])
@pytest.mark.parametrize("kind", ["auto", "cross", "split"])
def test_lazy_fields_give_the_same_later(kind, options):
    splits, galaxies = SURVEY.draw(2, 1)
    options = options | {"bins": CYLINDERS, "average_over": "field"}
    with no_computing():
        lazy = SURVEY.measure(kind, splits.chunk(field=1, z=9), galaxies, **options)
    assert_close(lazy.compute(), SURVEY.measure(kind, splits, galaxies, **options), 1e-7)
    assert lazy.bin_covariance.dims == ("k_perp", "k_par", "k_perp_other", "k_par_other")


@pytest.mark.parametrize("errors", ["window", "jackknife"])
@pytest.mark.parametrize("scale", [1e-12, 1e10])
def test_single_precision_holds_in_any_unit(errors, scale):
    splits, galaxies = (each[0] for each in SURVEY.draw(1, 1))
    expected = SURVEY.measure("split", splits, galaxies, errors=errors)
    single = (splits * scale).astype("float32")
    found = single.lim.split_spectrum(
        "split", weights=SURVEY.weights.astype("float32"), errors=errors
    )
    np.testing.assert_allclose(found.error / scale**2, expected.error, rtol=0.01)


def test_pooling_four_fields_halves_the_errors():
    splits, galaxies = SURVEY.draw(4, 1)
    each, pooled = (
        SURVEY.measure("cross", splits, galaxies, bins=3, errors="window", average_over=over).error
        for over in (None, "field")
    )
    np.testing.assert_allclose(2 * pooled, np.sqrt((each**2).mean("field")), rtol=0.03)


def test_a_correlation_carries_its_error():
    splits, galaxies = SURVEY.draw(200, 3)
    found = splits.isel(split=0).lim.correlation(galaxies, bins=[0.15, 0.3, 0.6], errors="window")
    np.testing.assert_allclose(found.std("field"), found.error.mean("field"), rtol=0.2)


def test_a_covariance_has_the_errors_of_its_spectra():
    splits, galaxies = (each[0] for each in SURVEY.draw(1, 3))
    line = splits.isel(split=0)
    tracers = xlim.stack_tracers({"line": line, "galaxies": galaxies.where(line.notnull())})
    found = tracers.lim.covariance(errors="window", bins=CYLINDERS)
    cross = line.lim.cross_spectrum(galaxies, errors="window", bins=CYLINDERS)
    auto = line.lim.power_spectrum(errors="window", bins=CYLINDERS)
    for other, expected in ("galaxies", cross), ("line", auto):
        pair = found.sel(tracer_i=other, tracer_j="line")
        assert_close(pair.bin_covariance.values, expected.bin_covariance.values, 1e-6)
        xr.testing.assert_allclose(
            xlim.chi_squared(pair).chi_squared, xlim.chi_squared(expected).chi_squared
        )
    assert tracers.lim.lcb("line", covariance=found, noise_power=auto * 0).dims == line.dims


@pytest.mark.filterwarnings("ignore:The modes of some bins:xlim.XlimWarning")
def test_bins_that_hold_only_leaked_power_are_warned_of():
    survey = Survey(noise=0.02)
    with pytest.warns(xlim.XlimWarning, match="leaked"):
        survey.many("auto", 1, errors="window")
    assert survey.many("auto", 1, errors="window", bins=[0.05, 0.1, 0.2]).error.notnull().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": "bootstrap"}, "not 'bootstrap'"),
        ({"patches": 20}, "patches is for"),
        ({"errors": "jackknife", "patches": 3}, "too few"),
        ({"errors": "jackknife", "patches": 500}, "120 observed pixels"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        box().lim.power_spectrum(**options)
