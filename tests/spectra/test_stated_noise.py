"""A noise in the wrong unit is noticed by everything that takes one."""

import warnings

import numpy as np
import pytest

import xlim
from tests.inference.surveys import SPACING, Survey, model
from tests.support import box, quiet

SURVEY = Survey((16, 20, 20), noise=6.0)
SPLITS, GALAXIES = (each[0] for each in SURVEY.draw(1, 0))
CUBE, NOISE = SPLITS.isel(split=0), box(SURVEY.sigma, SPACING)
TRACERS = xlim.stack_tracers({"line": CUBE, "galaxies": GALAXIES})
SPECTRUM = CUBE.lim.power_spectrum(bins=4, errors="window")


def fit(noise):
    floor = CUBE.lim.expected_spectrum(0, noise=noise, bins=4)
    return xlim.fit_amplitude(SPECTRUM, model, noise_power=floor)


USES = {
    "fit_amplitude": fit,
    "band_powers": lambda noise: CUBE.lim.band_powers(bins=4, noise=noise),
    "posterior": lambda noise: TRACERS.lim.posterior("line", noise={"line": noise, "galaxies": 2}),
    "fit_covariance": lambda noise: TRACERS.lim.fit_covariance(
        "line", noise={"line": noise, "galaxies": 2}
    ),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(("factor", "words"), [(1e3, "alone would"), (1e-3, "changes nothing")])
def test_noise_in_the_wrong_unit_is_reported_and_the_right_one_is_not(use, factor, words):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        USES[use](NOISE)
        assert not [each for each in seen if "stated noise" in str(each.message)]
        USES[use](factor * NOISE)
    assert [each for each in seen if words in str(each.message)]


@quiet
def test_samples_stay_finite_when_the_noise_is_vastly_overstated():
    noise = {"line": 1e6 * NOISE, "galaxies": 2}
    assert np.isfinite(TRACERS.lim.posterior("line", noise=noise, samples=1, seed=0).error).all()


def test_a_cross_spectrum_takes_neither_noise_nor_an_auto_template():
    cross = CUBE.lim.cross_spectrum(GALAXIES, bins=4, errors="window")
    with pytest.raises(ValueError, match="Leave noise_power out"):
        xlim.fit_amplitude(cross, model, noise_power=100)
    with pytest.raises(ValueError, match="other="):
        xlim.fit_amplitude(cross, CUBE.lim.expected_spectrum(model, bins=4))
