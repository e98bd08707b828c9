"""The window covariance matrix, against the exact Gaussian one from dense matrices."""

import numpy as np
import pytest
import scipy

from tests.inference.surveys import SPACING, Survey, model
from tests.support import bin_numbers, box, quiet

SHAPE = (10, 12, 12)
SHELLS = [0.05, 0.3, 0.5, 0.75, 1.3]
CYLINDERS = {"k_perp": [0, 0.35, 0.6, 1.2], "k_par": [0, 0.3, 0.7]}
GALAXY_NOISE = 2.0  # as `Survey.draw` adds


def in_modes(matrix, shape):
    """Return ``H C H^T``. The Hartley transform H is real, and sums to Fourier's power in a bin."""
    for _ in range(2):
        modes = scipy.fft.fftn(matrix.reshape(-1, *shape), axes=(1, 2, 3), norm="ortho")
        matrix = (modes.real - modes.imag).reshape(matrix.shape).T
    return matrix


def windowed(covariance, window):
    """Return the covariance of ``w (x - mean)``, for the weighted mean."""
    for _ in range(2):
        covariance = (window[:, None] * (covariance - window @ covariance / window.sum())).T
    return covariance


def between_voxels(power, shape):
    """Return the covariance of every two voxels of a periodic field."""
    xi = np.fft.ifftn(power).real / np.prod(SPACING)
    places = np.indices(shape, np.int16).reshape(3, -1)
    return xi[tuple(places[:, :, None] - places[:, None])]


def exact_covariance(survey, kind, amplitude, bins):
    """Return the covariance matrix of the bins' power, by Isserlis's theorem.

    A bin is the quadratic form ``x^T Q y``, and Q picks its modes from the weighted maps. So

        Cov(a, b) = tr(Q_a C_xx Q_b C_yy) + tr(Q_a C_xy Q_b C_xy)

    which for y = x is ``2 tr(Q_a C Q_b C)``. Between modes Q is diagonal, and a trace is a sum.
    """
    window = (survey.seen * survey.sigma ** (-1 if kind == "cross" else -2)).ravel()
    power, gain = model(np.where(survey.k > 0, survey.k, np.inf)), amplitude * survey.beam

    def covariance(power, variance=0.0):
        voxels = between_voxels(power, survey.shape)
        voxels[np.diag_indices(window.size)] += np.ravel(variance)
        return in_modes(windowed(voxels, window), survey.shape)

    xx = yy = xy = covariance(power * gain**2, survey.sigma**2)
    if kind == "cross":
        yy, xy = covariance(power, GALAXY_NOISE**2), covariance(power * gain)
    if kind == "split":
        xy = covariance(power * gain**2)
    number, count = bin_numbers(survey.shape, SPACING, bins)
    members = number.ravel() == np.arange(count)[:, None]
    q = members / members.sum(axis=1, keepdims=True) * np.prod(SPACING) / np.mean(window**2)
    return q @ (xx * yy + xy**2) @ q.T


def compared(survey, kind, amplitude, bins, count=100):
    """Return xlim's rms errors over the exact ones, and its correlations less the exact ones."""
    exact = exact_covariance(survey, kind, amplitude, bins)
    found = survey.many(kind, count, amplitude, bins=bins, errors="window").bin_covariance
    found = found.mean("field").values.reshape(exact.shape)
    ours, true = np.sqrt(found.diagonal()), np.sqrt(exact.diagonal())
    return ours / true, found / np.outer(ours, ours) - exact / np.outer(true, true)


@pytest.mark.parametrize("kind", ["auto", "cross", "split"])
def test_noise_alone_has_the_exact_covariance(kind):
    errors, correlations = compared(Survey(SHAPE), kind, 0, SHELLS)
    np.testing.assert_allclose(errors, 1, atol=0.05)
    np.testing.assert_allclose(correlations, 0, atol=0.03)


@quiet  # in a box this small, an odd survey is warned of leakage
@pytest.mark.parametrize(
    ("kind", "bins"), [("auto", SHELLS), ("cross", CYLINDERS), ("split", SHELLS)]
)
def test_a_red_signal_has_nearly_the_exact_covariance(kind, bins):
    errors, correlations = compared(Survey(SHAPE), kind, 1, bins)
    # The lowest bin's power changes across the window function, which leaves its error about 15%
    # too small. A hundred surveys measure that within a few per cent.
    assert errors[0] == pytest.approx(1, abs=0.25)
    np.testing.assert_allclose(correlations[0], 0, atol=0.2)
    np.testing.assert_allclose(errors[1:], 1, atol=0.08)
    np.testing.assert_allclose(correlations[1:, 1:], 0, atol=0.08)


@quiet
def test_a_bin_of_leaked_power_is_correlated_with_its_source():
    """Behind the beam, the last bin holds little but what the mask's edges leak from the first."""
    _, correlations = compared(Survey(SHAPE, noise=0.1), "auto", 1, SHELLS, count=50)
    assert abs(correlations[0, -1]) < 0.4  # of the exact 0.5, a third is recovered


@pytest.mark.parametrize("kind", ["auto", "split"])
def test_the_scatter_of_the_measured_power_does_not_inflate_the_errors(kind):
    """In an even box of white noise, the maps' own spectra give the variance without bias."""
    splits = box((20, 2, 128, 10, 10), SPACING)
    first, second = (splits.isel(split=n).lim.power_spectrum() for n in (0, 1))
    if kind == "auto":
        found = splits.isel(split=0).lim.power_spectrum(errors="window")
        variance = first.power**2 / (first.n_modes + 1)
    else:
        found = splits.lim.split_spectrum("split", errors="window")
        variance = first.power * second.power / (2 * first.n_modes)
    ratio = (found.error**2 / variance).weighted(first.n_modes).mean()
    assert float(ratio) == pytest.approx(1, abs=0.005 if kind == "auto" else 0.02)
