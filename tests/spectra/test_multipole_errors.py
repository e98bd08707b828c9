"""The errors of multipoles, against exact ones, and their fits."""

import warnings

import numpy as np
import pytest
import scipy

import xlim
from tests.inference.surveys import SPACING as STEPS
from tests.inference.surveys import Survey, model
from tests.spectra.test_exact_covariance import between_voxels, in_modes, windowed
from tests.spectra.wide_fields import wide_cube
from tests.support import assert_close, bin_numbers, box, noise, quiet, wavevectors

SHAPE, SPACING = (15, 16, 18), (4.0, 4.3, 4.1)
SHELLS = [0.25, 0.45, 0.62]
EDGES = [0.12, 0.22, 0.28, 0.35]  # with 25, 28 and 54 independent modes


def exact_errors(order):
    """Return the errors of a multipole of white noise, whose modes are independent."""
    kz, ky, kx = wavevectors(SHAPE, SPACING)
    mu = kz / np.sqrt(kz**2 + ky**2 + kx**2).clip(1e-9)
    each = (2 * order + 1) * scipy.special.eval_legendre(order, mu) * np.prod(SPACING)
    number, count = bin_numbers(SHAPE, SPACING, EDGES)
    shells = [each[number == n] for n in range(count)]
    return np.array([np.sqrt(2 * np.mean(shell**2) / shell.size) for shell in shells])


def test_the_noise_of_a_few_modes_does_not_pass_for_anisotropy():
    """The quadrupole's error then misses the exact one by little more than the monopole's does."""
    found = box((300, *SHAPE), SPACING).lim.power_spectrum(bins=EDGES, multipoles=(0, 2, 4))
    monopole, quadrupole = (
        np.sqrt(np.mean(np.log(found.error.sel(multipole=n).values / exact_errors(n)) ** 2))
        for n in (0, 2)
    )
    assert quadrupole < 1.2 * monopole


def exact_covariance(survey, orders, amplitude):
    """Return that of the multipoles of a masked auto spectrum, from dense matrices."""
    window = (survey.seen / survey.sigma**2).ravel()
    power = model(np.where(survey.k > 0, survey.k, np.inf)) * (amplitude * survey.beam) ** 2
    voxels = between_voxels(power, survey.shape) + np.diag(survey.sigma.ravel() ** 2)
    mu = wavevectors(survey.shape, STEPS)[0] / survey.k.clip(1e-9)
    number, count = bin_numbers(survey.shape, STEPS, SHELLS)
    members = number.ravel() == np.arange(count)[:, None]
    q = members / members.sum(axis=1, keepdims=True) * np.prod(STEPS) / np.mean(window**2)
    q = np.vstack([q * (2 * n + 1) * scipy.special.eval_legendre(n, mu.ravel()) for n in orders])
    return 2 * q @ in_modes(windowed(voxels, window), survey.shape) ** 2 @ q.T


@quiet  # in a box this small, an odd survey is warned of leakage
@pytest.mark.parametrize("amplitude", [0, 2])
def test_the_multipoles_of_a_masked_map_have_nearly_their_exact_covariance(amplitude):
    survey, orders = Survey((12, 14, 14)), (0, 2, 4)
    exact = exact_covariance(survey, orders, amplitude)
    found = survey.many("auto", 40, amplitude, bins=SHELLS, multipoles=orders, errors="window")
    found = found.multipole_covariance.mean("field").values.reshape(exact.shape)
    ours, true = np.sqrt(found.diagonal()), np.sqrt(exact.diagonal())
    np.testing.assert_allclose(ours, true, rtol=0.15)
    np.testing.assert_allclose(found / np.outer(ours, ours), exact / np.outer(true, true), atol=0.3)


@pytest.mark.parametrize("errors", ["modes", "window", "jackknife"])
@pytest.mark.parametrize("sky", ["flat", "curved"])
def test_no_multipole_depends_on_which_others_are_measured(sky, errors):
    cube = wide_cube((12, 10, 10), values=noise((12, 10, 10)) + noise((10, 10), 1))
    options = {"sky": sky, "bins": 2, "errors": errors}
    with warnings.catch_warnings(action="ignore", category=xlim.XlimWarning):
        few, many = (cube.lim.power_spectrum(multipoles=n, **options) for n in ([2], [4, 2, 0]))
    np.testing.assert_allclose(few.error, many.error.sel(multipole=[2]), rtol=1e-6)


def test_multipoles_are_fitted_together():
    """Behind a wide beam the quadrupole follows the monopole, and is no second measurement."""
    survey, options = (
        Survey((16, 16, 16), noise=1.0),
        {"bins": [0.2, 0.4, 0.6], "pixel_window": False},
    )
    line, galaxies = survey.draw(80, 1)
    estimator = line.isel(split=0).lim.estimator(other=galaxies, multipoles=(0, 2, 4), **options)
    fit = estimator.fit(model)
    assert fit.amplitude.dims == ("field",)
    assert (fit.dof == 5).all()
    # The anisotropy is measured from the same hundred modes, which lowers the fit a little.
    assert float(fit.amplitude.mean()) == pytest.approx(1, abs=0.5 * float(fit.error.mean()))
    assert float(fit.amplitude.std() / fit.error.mean()) == pytest.approx(1, abs=0.25)
    assert float(((fit.lower < 1) & (fit.upper > 1)).mean()) == pytest.approx(0.68, abs=0.13)


def test_a_likelihood_of_several_multipoles_peaks_at_their_fit():
    line, galaxies = (each[0] for each in Survey((16, 16, 16)).draw(1, 1))
    estimator = line[0].lim.estimator(other=galaxies, multipoles=(2, 0), bins=[0.2, 0.4, 0.6])
    fit, likelihood, shape = (
        estimator.fit(model),
        estimator.likelihood(),
        xlim.PowerModel.of_k(model),
    )
    low, best, high = (likelihood(float(fit[n]) * shape) for n in ("lower", "amplitude", "upper"))
    np.testing.assert_allclose([best - low, best - high], 0.5, atol=0.25)


def test_released_fits_take_each_multipole_alone_unless_they_are_joint():
    options = {"bins": EDGES, "multipoles": (0, 2)}
    found = box(SHAPE, SPACING).lim.power_spectrum(errors="window", **options)
    assert xlim.chi_squared(found).dof.values.tolist() == [3, 3]
    assert xlim.chi_squared(found.isel(k=[0, 2]), joint=True).dof == 4
    with pytest.raises(ValueError, match=r"covariance with each other.*window"):
        xlim.chi_squared(box(SHAPE, SPACING).lim.power_spectrum(**options), joint=True)


def test_both_gaussian_errors_give_one_joint_fit_in_an_even_box():
    estimator = box(SHAPE, SPACING).lim.estimator(bins=EDGES, multipoles=(0, 2, 4))
    counted, found = (estimator.fit(lambda k, mu: mu**2, errors=e) for e in ("modes", "window"))
    assert_close(counted.amplitude, found.amplitude, 0.02)
    assert_close(counted.error, found.error, 0.05)
