"""Plots of band powers, models, covariances and fits."""

import numpy as np
import pytest

import xlim
from tests.inference.surveys import Survey, model
from tests.support import CYLINDRICAL, box

SURVEY = Survey((16, 20, 20), noise=3.0)
LINE, OPTIONS = SURVEY.arguments("split", *(each[0] for each in SURVEY.draw(1, 0)))


def test_band_powers_are_drawn_as_points_or_limits_beside_the_model():
    bands = LINE.lim.band_powers(**OPTIONS, bins=[0.05, 0.2, 0.3, 0.45, 0.6])
    ax = bands.lim.plot(model=model)
    points, limits = (each[0].get_ydata() for each in ax.containers)
    detected = (bands.power > 2 * bands.error).values
    assert 0 < detected.sum() < 4
    np.testing.assert_array_equal(points, bands.power[detected])
    expected = (bands.power.clip(0) + 1.645 * bands.error)[~detected]
    np.testing.assert_allclose(np.array(limits, float), expected, rtol=1e-3)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), model(bands.k), rtol=0.3)
    assert {text.get_text() for text in ax.get_legend().get_texts()} == {
        "model",
        "band power",
        "95% upper limit",
    }


@pytest.mark.parametrize("bins", [None, CYLINDRICAL])
def test_a_covariance_is_drawn_as_correlations(bins):
    spectrum = LINE[0].lim.power_spectrum(bins=bins, errors="window")
    drawn = spectrum.bin_covariance.lim.plot().images[0].get_array()
    errors = spectrum.error.values.ravel()
    np.testing.assert_allclose(
        drawn * np.outer(errors, errors), spectrum.bin_covariance.values.reshape(drawn.shape)
    )


@pytest.mark.parametrize("shape", [(8, 8, 8), (3, 8, 8, 8)])
def test_a_fit_is_drawn_for_each_field(shape):
    fit = xlim.fit_amplitude(box(shape).lim.power_spectrum(), 24)
    np.testing.assert_array_equal(
        fit.lim.plot().containers[0][0].get_ydata(), fit.amplitude.values.ravel()
    )


def test_a_correlation_is_drawn_with_its_error():
    assert LINE[0].lim.correlation(LINE[1], errors="window").lim.plot().containers[0].has_yerr


def test_a_model_needs_a_spherical_spectrum():
    with pytest.raises(ValueError, match="with a spectrum"):
        box().lim.plot(model=1)
    with pytest.raises(ValueError, match="spherical bins"):
        box().lim.power_spectrum(bins=CYLINDRICAL).lim.plot(model=1)
