"""Noise on a line or a plane of Fourier space, against its exact variance from dense matrices."""

import numpy as np
import pytest
import scipy

import xlim
from tests.inference.surveys import SPACING, Survey
from tests.support import bin_numbers, box, noise, quiet, wavevectors

SHAPE, EDGES = (20, 18, 18), [0.15, 0.3, 0.45, 0.62]
SURVEY = Survey(SHAPE)
WINDOWS = {"even": np.ones(SHAPE), "masked": 1.0 * SURVEY.seen}
WINDOWS["weighted"] = SURVEY.seen / SURVEY.sigma**2
NOISES = {
    "channel offsets": (20, 1, 1),
    "continuum": (1, 18, 18),
    "rows": (20, 18, 1),
    "columns": (20, 1, 18),
    "columns in all channels": (1, 1, 18),
}


def exact_errors(shape, window):
    """Return the errors of a cross spectrum of two maps of unit noise that has this shape."""
    maps = np.eye(np.prod(shape), dtype="f4").reshape(-1, *shape) * np.ones(SHAPE, "f4")
    maps = window * (maps - (maps * window).sum(axis=(1, 2, 3), keepdims=True) / window.sum())
    modes = scipy.fft.fftn(maps.astype("f4"), axes=(1, 2, 3)).reshape(len(maps), -1)
    number, count = bin_numbers(SHAPE, SPACING, EDGES)
    in_bins = [modes[:, number.ravel() == n] for n in range(count)]
    forms = [(each @ each.conj().T).real / each.shape[1] for each in in_bins]
    return np.linalg.norm(forms, axis=(1, 2)) * np.prod(SPACING) / np.square(window).sum()


def of_fixed_power(shape, count=8):
    """Draw only the phases, so that a few maps show the mean of their errors."""
    modes = np.fft.fftn(noise((2, count, *shape)), axes=(2, 3, 4))
    return np.fft.ifftn(modes / abs(modes), axes=(2, 3, 4), norm="ortho").real


@quiet  # of the power that leaks from those modes
@pytest.mark.parametrize("window", WINDOWS)
@pytest.mark.parametrize("shape", NOISES.values(), ids=NOISES)
def test_both_gaussian_errors_resolve_noise_that_is_constant_along_an_axis(shape, window):
    weights = WINDOWS[window]
    a, b = (
        box(np.where(weights > 0, each + 0.02 * noise((8, *SHAPE), n), np.nan), SPACING)
        for n, each in enumerate(of_fixed_power(shape))
    )
    counted, found = (
        np.sqrt(np.square(spectrum.error).mean("field")).values / exact_errors(shape, weights)
        for errors in ("modes", "window")
        for spectrum in [
            a.lim.cross_spectrum(b, weights=box(weights, SPACING), bins=EDGES, errors=errors)
        ]
    )
    np.testing.assert_allclose(found, 1, atol=0.01 if window == "even" else 0.15)
    # A count of modes also holds the variance that a narrow bin shares with its neighbours.
    assert 0.8 < counted.min() <= counted.max() < (1.01 if window == "even" else 1.2)


@pytest.mark.parametrize("errors", ["modes", "window"])
@quiet  # since modes of a fixed power are not Gaussian
@pytest.mark.parametrize("kind", ["slanted stripes", "standing wave", "beam"])
def test_noise_of_any_other_shape_has_its_exact_errors_in_an_even_box(kind, errors):
    kz, ky, kx = wavevectors(SHAPE, SPACING)
    power = {
        "slanted stripes": 1 + 50 * np.isclose(kx, ky),
        "standing wave": 1 + 50 * np.isclose(abs(kz), kz[2, 0, 0]),
        "beam": np.exp(-40 * (kx**2 + ky**2)),
    }[kind]
    power = (power + np.roll(np.flip(power), 1, (0, 1, 2))) / 2
    modes = np.fft.fftn(of_fixed_power(SHAPE, 1)[:, 0], axes=(1, 2, 3)) * np.sqrt(power)
    a, b = (box(np.fft.ifftn(each).real, SPACING) for each in modes)
    number, count = bin_numbers(SHAPE, SPACING, EDGES)
    exact = [np.linalg.norm(power[number == n]) / np.sum(number == n) for n in range(count)]
    found = a.lim.cross_spectrum(b, bins=EDGES, errors=errors).error / np.prod(SPACING)
    np.testing.assert_allclose(found, exact, rtol=0.08)


@pytest.mark.parametrize("errors", ["modes", "window"])
def test_pooled_fields_of_unequal_depth_have_the_sum_of_their_variances(errors):
    fields = box(noise((3, *SHAPE)) * np.reshape([1, 1, 5], (3, 1, 1, 1)), SPACING)
    pooled = fields.lim.power_spectrum(bins=EDGES, average_over="field", errors=errors)
    each = fields.lim.power_spectrum(bins=EDGES).error
    np.testing.assert_allclose(pooled.error, np.sqrt(np.square(each).sum("field")) / 3, rtol=0.1)


@pytest.mark.parametrize("errors", ["modes", "window"])
@pytest.mark.parametrize("sigma", [[1, 6], [1, 5, 5, 5, 5], [1, 1, 1, 8]])
@pytest.mark.parametrize("weighted", [True, False])
def test_splits_of_unequal_depth_pass_a_null_test(sigma, weighted, errors):
    sigma = np.reshape(sigma, (-1, 1, 1, 1)) * np.ones((10, 10, 10))
    splits = box((sigma * noise((60, *sigma.shape))), SPACING)
    weights = box(sigma**-2.0, SPACING, extra=["split"]) if weighted else None
    found = splits.lim.split_spectrum("split", weights=weights, bins=4, errors=errors)
    assert scipy.stats.kstest(xlim.chi_squared(found).p_value, "uniform").pvalue > 0.001
    sigmas = xlim.fit_amplitude(found, 1).significance
    assert float(sigmas.std()) == pytest.approx(1, abs=3 / np.sqrt(2 * sigmas.size))


@pytest.mark.parametrize("errors", ["window", "jackknife"])
@pytest.mark.parametrize("feature", ["gradients", "sloping continuum"])
def test_noise_that_is_smooth_up_to_an_edge_is_sent_to_simulations(feature, errors):
    shape, ramp = (2, 24, 20, 20), np.linspace(-1, 1, 20)
    smooth = scipy.ndimage.gaussian_filter(noise((2, 1, 20, 20), 1), (0, 0, 1, 1))
    added = {
        "gradients": 2 * noise((2, 24, 1, 1), 1) * ramp,
        "sloping continuum": 3 * smooth / smooth.std() * np.linspace(-1, 1, 24)[:, None, None],
    }[feature]
    box(noise(shape), extra=["half"]).lim.split_spectrum("half", bins=5, errors=errors)
    with pytest.warns(xlim.XlimWarning) as caught:
        box(noise(shape) + added, extra=["half"]).lim.split_spectrum("half", bins=5, errors=errors)
    assert any("not independent" in str(each.message) for each in caught)
