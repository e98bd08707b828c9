"""A model counts as its mean over a bin's modes."""

import numpy as np
import pytest
import scipy.interpolate
import xarray as xr

import xlim
from tests.support import bin_numbers, box, wavevectors
from xlim.spectra.per_bin import per_bin

SPACING, EDGES = (2.0, 3.0, 4.0), [0.1, 0.3, 0.75, 2.0]
CYLINDERS = {"k_perp": [0, 0.3, 0.9], "k_par": [0, 0.2, 1.2]}


def steep(k):
    return k**-2.5


def flattened(k_perp, k_par):
    return (k_perp**2 + 9 * k_par**2) ** -1.0


def plain_means(shape, bins, function):
    kz, ky, kx = wavevectors(shape, SPACING)
    number, count = bin_numbers(shape, SPACING, bins)
    return [
        function(np.hypot(ky, kx)[number == n], abs(kz)[number == n]).mean() for n in range(count)
    ]


@pytest.mark.parametrize("shape", [(12, 15, 14), (9, 150, 161)])
@pytest.mark.parametrize("bins", [EDGES, CYLINDERS])
def test_functions_and_tables_are_averaged_over_the_modes(shape, bins):
    like, k = box(shape).lim.power_spectrum(bins=bins), np.geomspace(1e-3, 5, 9)
    isotropic = plain_means(shape, bins, lambda a, b: steep(np.hypot(a, b)))
    for model, expected in (
        (steep, isotropic),
        (xr.DataArray(steep(k), {"k": k}), isotropic),
        (flattened, plain_means(shape, bins, flattened)),
    ):
        np.testing.assert_allclose(per_bin(model, like, None, "").values.ravel(), expected, 1e-5)


def test_selected_bins_keep_their_modes():
    like = box((12, 15, 14)).lim.power_spectrum(bins=EDGES)
    whole = per_bin(steep, like, None, "").values
    np.testing.assert_allclose(per_bin(steep, like.isel(k=[2, 0]), None, ""), whole[[2, 0]])


def test_a_spectrum_with_no_grid_is_averaged_between_its_edges():
    like = box((32, 32, 32)).lim.power_spectrum(bins=EDGES[:3])
    exact = per_bin(steep, like, None, "").values
    assert (steep(like.k) < 0.85 * exact)[0]
    np.testing.assert_allclose(per_bin(steep, like.drop_attrs(), None, ""), exact, rtol=0.05)


@pytest.mark.parametrize("refuses", [False, True])
def test_an_interpolator_need_not_reach_the_outer_edges(refuses):
    like = box((12, 15, 14)).lim.power_spectrum(bins=EDGES)
    model = scipy.interpolate.interp1d(like.k, [7, 7, 7], bounds_error=refuses)
    np.testing.assert_allclose(per_bin(model, like, None, ""), 7)


def test_a_model_covariance_averages_the_power_and_its_damping_together():
    def damped(k_perp, k_par):
        return steep(np.hypot(k_perp, k_par)) * np.exp(-(k_perp**2) * 9**2 / (8 * np.log(2)))

    model = xlim.model_covariance(
        box((12, 15, 14)), bias={"a": 1}, matter_power=steep, beam={"a": "9 Mpc"}, bins=EDGES
    )
    np.testing.assert_allclose(model.power.squeeze(), plain_means((12, 15, 14), EDGES, damped))
