import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import bin_numbers, wavevectors
from xlim.fourier import census
from xlim.fourier.binning import BinAxis, Binning
from xlim.fourier.grid import Grid, within

SPACING = (2.0, 3.0, 4.0)
SHELLS = (0, 0.313, 0.607, 0.911, 1.41)
CYLINDERS = {"k_perp": (0, 0.41, 0.73, 2), "k_par": (0, 0.5, 1.07, 2)}
shapes = st.tuples(*[st.integers(3, 11)] * 3)


def binning_of(shape, bins, weight=None):
    axes = bins.items() if isinstance(bins, dict) else [("k", bins)]
    return Binning(Grid(shape, SPACING), tuple(BinAxis(*axis) for axis in axes), weight)


def plain_sums(shape, bins, function):
    kz, ky, kx = wavevectors(shape, SPACING)
    number, count = bin_numbers(shape, SPACING, bins)
    values = function(np.hypot(ky, kx), abs(kz)) * np.ones(shape)
    return np.bincount(number[number >= 0], values[number >= 0], count)


def quadrupole(k_perp, k_par):
    return 1.5 * k_par**2 / np.maximum(k_perp**2 + k_par**2, 1e-30) - 0.5


@given(
    shapes,
    st.sampled_from([SHELLS, CYLINDERS]),
    st.sampled_from([None, quadrupole, functools.partial(within, (0.37, 1.13))]),
)
def test_each_mode_counts_by_its_weight(shape, bins, weight):
    binning, weight = binning_of(shape, bins, weight), weight or (lambda k_perp, k_par: 1)
    np.testing.assert_allclose(binning.counts.ravel(), plain_sums(shape, bins, weight), atol=1e-9)
    np.testing.assert_allclose(
        binning.sum_of(np.hypot).ravel(),
        plain_sums(shape, bins, lambda *k: weight(*k) * np.hypot(*k)),
        atol=1e-9,
    )


def test_a_cut_moves_the_mean_wavenumber_to_that_of_the_modes_left():
    cut = functools.partial(within, (0.2, 1.13))
    binning, shape = binning_of((9, 10, 11), SHELLS, cut), (9, 10, 11)
    np.testing.assert_allclose(
        binning.centres(binning.axes[0]),
        plain_sums(shape, SHELLS, lambda *k: cut(*k) * np.hypot(*k))
        / plain_sums(shape, SHELLS, cut),
    )


@pytest.mark.parametrize("name", ["k", "k_perp"])
def test_the_grouped_census_of_a_wide_grid_equals_the_full_one(name, monkeypatch):
    grid, count = Grid((12, 700, 801), SPACING), census.along_axis.__wrapped__
    full = count(grid, name, SHELLS)
    monkeypatch.setattr(census, "_LARGEST_TABLE", 2**14)
    grouped = count(grid, name, SHELLS)
    np.testing.assert_array_equal(grouped.counts, full.counts)
    np.testing.assert_allclose(grouped.k_sums, full.k_sums, rtol=1e-7)
