"""Sums and differences of splits."""

import numpy as np
import pytest
import xarray as xr

import xlim
from tests.support import assert_close, box, no_computing, noise

SHAPE = (2, 12, 20, 20)
SIGMA = box(np.exp(noise(SHAPE, 1)), extra=("half",), units="uK")
HALVES = (box(SHAPE, extra=("half",)) * SIGMA + 100).assign_attrs(units="uK")


def test_a_coadd_is_the_weighted_mean_of_the_splits_with_data():
    halves = HALVES.where(noise(SHAPE, 2) < 0.5)
    weights = (SIGMA**-2).where(halves.notnull(), 0)
    found = halves.lim.coadd("half", noise=SIGMA.lim.to_units("K"))
    assert_close(found.intensity.values, halves.weighted(weights).mean("half").values)
    assert_close(found.noise.values, weights.sum("half").where(lambda w: w > 0).values ** -0.5)
    assert found.noise.units == found.intensity.units == "uK"


def test_a_difference_has_no_signal_and_the_noise_of_the_coadd():
    found = HALVES.lim.difference("half", noise=SIGMA)
    assert_close(found.noise, HALVES.lim.coadd("half", noise=SIGMA).noise)
    assert (found.intensity / found.noise).std() == pytest.approx(1, abs=0.03)
    assert (found.intensity / found.noise).mean() == pytest.approx(0, abs=0.05)


def test_a_difference_needs_both_splits():
    halves = HALVES.where((HALVES.x > 0) | (HALVES.half == 0))
    assert (halves.lim.difference("half", noise=1).noise.isnull() == (halves.x == 0)).all()


@pytest.mark.parametrize("combine", [xlim.coadd, xlim.difference])
def test_lazy_splits_give_the_same_later_and_survive_netcdf(combine, tmp_path):
    with no_computing():
        lazy = combine(HALVES.chunk(half=1, z=5), "half", noise=SIGMA)
    lazy.lim.to_netcdf(tmp_path / "sum.nc")
    expected = combine(HALVES, "half", noise=SIGMA)
    assert_close(xlim.open_dataset(tmp_path / "sum.nc").load(), expected)
    assert xlim.open_cube(tmp_path / "sum.nc").name == "intensity"


def test_bad_splits_are_refused():
    with pytest.raises(ValueError, match="takes two splits"):
        xr.concat([HALVES, HALVES], "half").lim.difference("half", noise=1)
    with pytest.raises(ValueError, match="noise is 0 or less"):
        HALVES.lim.coadd("half", noise=SIGMA * (SIGMA.x > 0))
    with pytest.raises(ValueError, match="feed"):
        HALVES.lim.coadd("feed", noise=1)
