"""Fitted amplitudes of white fields, whose true power and variance are known."""

import numpy as np

import xlim
from tests.support import box, noise

COUNT, SHAPE, SPACING = 150, (12, 12, 12), (1.0, 1.0, 1.0)


def test_bins_that_scatter_low_do_not_pull_the_amplitude_down():
    """A bin's total power scatters with its cross power, so errors from it favour low bins."""
    maps = box(noise((COUNT, 1, *SHAPE)) + noise((COUNT, 2, *SHAPE), 1), SPACING)
    first, second = maps.isel(split=0), maps.isel(split=1)
    spectrum = first.lim.cross_spectrum(second, bins=np.linspace(0.7, 2.3, 7))
    # Signal and noise have a power of 1, so the variance is (P_aa P_bb + P_ab^2) / 2M = 5 / 2M.
    error = np.sqrt(2.5 / spectrum.n_modes.sum())
    bias = (xlim.fit_amplitude(spectrum, 1.0).amplitude.mean() - 1) / error
    assert abs(bias) < 3 / COUNT**0.5
