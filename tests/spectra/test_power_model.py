"""Models of power: what their arguments mean, their arithmetic, and everywhere that takes one."""

import pickle

import astropy.units as u
import numpy as np
import pytest
import xarray as xr

import xlim
from tests.support import assert_close, quiet, sky, trio
from xlim import PowerModel

K_PERP, K_PAR = np.array([0.3, 0.0, 0.5]), np.array([0.4, 0.2, 0.0])


def of_k(k):
    return 50 / k


def of_k_mu(k, mu):
    return of_k(k) * (1 + mu**2)


def of_components(k_perp, k_par):
    return of_k_mu(k := np.hypot(k_perp, k_par), k_par / k)


def test_each_kind_is_given_the_arguments_that_it_names():
    assert_close(PowerModel.of_k(of_k)(K_PERP, K_PAR), [100, 250, 100])
    for model in PowerModel.of_k_mu(of_k_mu), PowerModel.of_k_perp_k_par(of_components):
        assert_close(pickle.loads(pickle.dumps(model))(K_PERP, K_PAR), [164, 500, 100])


def test_models_add_and_scale_in_their_units():
    bare, milli = PowerModel.of_k(of_k), PowerModel.of_k(of_k, units="mK2 Mpc3")
    micro = PowerModel.of_k(lambda k: 1e6 * of_k(k) * u.uK**2 * u.Mpc**3)
    assert_close((sum([bare, np.float32(2) * bare]) / 3 - 7 + (1 - bare))(K_PERP, K_PAR), [-6] * 3)
    total = milli + micro + "1e6 uK2 Mpc3"
    assert_close(total(K_PERP, K_PAR), [201, 501, 201])
    assert_close(*(sky().lim.expected_spectrum(m).power for m in (total, 2e6 * bare + 1e6)))


TAKE_A_MODEL = {
    "expected_spectrum": lambda m: sky().lim.expected_spectrum(m).power,
    "likelihood": lambda m: sky().lim.estimator().likelihood()(m),
    "fit_amplitude": lambda m: xlim.fit_amplitude(sky().lim.power_spectrum(), m).amplitude,
    "chi_squared": lambda m: (
        xlim.chi_squared(sky().lim.power_spectrum(), noise_power=m).chi_squared
    ),
    "signal_to_noise": lambda m: xlim.signal_to_noise(sky().lim.power_spectrum(), noise_power=m),
    "wiener": lambda m: sky().lim.wiener(signal_power=m),
    "lcb": lambda m: trio()[0].lim.lcb("a", signal_power=m),
    "gaussian_field": lambda m: xlim.mock.gaussian_field(sky(), m, seed=1),
    "measure_transfer": lambda m: sky().lim.measure_transfer(abs, model=m, n_mocks=2, seed=1).auto,
}


@quiet
@pytest.mark.parametrize("name", TAKE_A_MODEL)
def test_every_form_of_one_model_gives_one_result(name):
    wanted = TAKE_A_MODEL[name](of_components)
    halves = PowerModel.of_k(of_k) + PowerModel.of_k_mu(lambda a, b: of_k(a) * b**2)
    for model in of_k_mu, lambda k_par, k_perp: of_components(k_perp, k_par), halves:
        assert_close(TAKE_A_MODEL[name](model), wanted, 1e-5)
    with pytest.raises(TypeError, match="of_k_mu"):
        TAKE_A_MODEL[name](lambda q, mu: q)


@pytest.mark.parametrize("ends", [(0, 1), (1, -1), (1, np.nan)])
def test_a_row_of_a_table_changes_only_its_own_intervals(ends):
    k = np.geomspace(1e-3, 10, 9)
    table = xr.DataArray(np.r_[ends[0], of_k(k), ends[1]], {"k": np.r_[1e-5, k, 100]})
    assert_close(*(sky().lim.expected_spectrum(each).power for each in (table, of_k)), 1e-6)


def test_a_table_that_stops_short_of_modes_that_count_says_so():
    k = np.geomspace(0.2, 0.5, 9)
    with pytest.warns(xlim.XlimWarning, match="Extend it"):
        sky().lim.estimator(bins=[0.21, 0.3, 0.49]).expected(xr.DataArray(k**-3, {"k": k}))
