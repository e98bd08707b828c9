"""Fits on plain arrays, whose true covariance is known."""

import numpy as np
import pytest
import scipy

from tests.support import noise
from xlim.inference.likelihood import BinCovariance, GaussianLikelihood
from xlim.spectra.errors.jackknife import covariance_of


def fit_of(power, *covariance):
    ones = np.ones(len(power))
    return GaussianLikelihood(power, ones, BinCovariance(*covariance), rescale=None).fit(ones)


def test_with_fixed_errors_the_limit_is_the_normal_distributions():
    fit = fit_of(np.full(4, 3.0), np.eye(4))
    assert fit.upper_limit == pytest.approx(scipy.stats.norm(3, 0.5).ppf(0.95))


def test_a_covariance_from_few_patches_leaves_the_error_and_chi_squared_right():
    count, freedom = 6, 20
    fits = np.array(
        [
            fit_of(power, rest.T @ rest / freedom, freedom + 1)
            for power, rest in zip(
                noise((1500, count)), noise((1500, freedom, count), 1), strict=True
            )
        ]
    )
    amplitude, error, _, _, chi_squared, dof, p_value, *_ = fits.T
    assert amplitude.var() == pytest.approx(np.mean(error**2), rel=0.11)
    assert chi_squared.mean() == pytest.approx(dof[0], rel=0.07)
    assert scipy.stats.kstest(p_value, "uniform").pvalue > 0.003


def test_patches_of_unit_variance_add_up_whatever_their_trends():
    trends = 1 + noise((10, 3)) ** 2
    shares = trends @ [[50.0], [-20.0], [7.0]] + noise((4000, 10, 1), 1)
    assert covariance_of(shares, trends).mean() == pytest.approx(10, rel=0.03)
