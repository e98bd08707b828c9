import numpy as np
import pytest

import xlim
from tests.support import box
from xlim import mock

GRID = box(np.zeros((40, 15, 16, 17)))


def agrees(measured, expected):
    return (abs(measured.power - expected) < 4 * measured.error).all()


def test_a_gaussian_field_has_the_given_anisotropic_power():
    field = mock.gaussian_field(GRID, lambda k_perp, k_par: 5 + 20 * (k_par > 0.5), seed=1)
    measured = field.lim.power_spectrum(
        bins={"k_perp": 3, "k_par": [0, 0.5, 2]}, average_over="field"
    )
    assert agrees(measured, np.array([5, 25]))
    assert abs(field.mean(list("zyx"))).max() < 1e-12


def test_a_lognormal_field_has_the_given_power_and_a_gaussian_logarithm():
    wanted = xlim.model_covariance(GRID, bias={"a": 1}, matter_power=lambda k: 10 / k).squeeze(
        ["tracer_i", "tracer_j"], drop=True
    )
    field = mock.lognormal_field(GRID, wanted, seed=1)
    np.testing.assert_allclose(
        field.lim.power_spectrum(average_over="field").power, wanted.power, rtol=0.08
    )
    logarithm = np.log1p(field.values)
    assert abs(field.mean()) < 0.01
    assert abs(np.mean((logarithm - logarithm.mean()) ** 3)) < 0.02 * logarithm.std() ** 3


@pytest.mark.parametrize("lognormal", [False, True])
def test_correlated_fields_have_the_given_covariance(lognormal):
    wanted = xlim.model_covariance(
        GRID, bias={"a": 1, "b": -0.5}, matter_power=lambda k: 2 / k, noise_power={"a": 1, "b": 2}
    )
    fields = mock.correlated_fields(GRID, wanted, lognormal=lognormal, seed=1)
    assert agrees(fields.lim.covariance(average_over="field"), wanted.power)


def test_impossible_power_is_refused():
    with pytest.raises(ValueError, match="not negative"):
        mock.gaussian_field(GRID, -1)
