"""Cuts by quantities."""

import astropy.units as u
import numpy as np
import pytest

import xlim
from tests.support import box, no_computing, sky

CUBE = sky()
KEPT = CUBE.isel(frequency=slice(4, 8))
REDSHIFTS = xlim.LINES["CO(1-0)"] / np.array([29.75e9, 30e9]) - 1


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    "ranges",
    [
        {"frequency": ("30 GHz", "29750 MHz")},
        {"frequency": [29.75, 30] * u.GHz},
        {"redshift": REDSHIFTS},
        {"wavelength": slice(*([29.75, 30] * u.GHz).to("mm", u.spectral()))},
        {"frequency": (None, "30 GHz"), "redshift": (None, REDSHIFTS[0])},
    ],
)
def test_any_unit_and_direction_cut_the_same_channels(ranges, step):
    with no_computing():
        found = CUBE[::step].chunk().lim.cut(**ranges)
    assert found[::step].equals(KEPT)


def test_longitudes_may_cross_zero():
    cube = sky(centre=(0, 0), pixel=6).assign_coords(ra=lambda c: c.ra % 360)
    assert sorted(cube.lim.cut(ra=(359.8, 0.1)).ra.values.round(2)) == [0.05, 359.85, 359.95]


def test_a_box_and_a_dataset_are_cut_in_h_units():
    assert box().to_dataset(name="a").lim.cut(x=(None, "10 Mpc/h")).x.values.tolist() == [
        0,
        4,
        8,
        12,
    ]


def test_no_overlap_shows_both_ranges():
    with pytest.raises(ValueError, match=r"from 1 to 2\. The cube's run from 2\.78\d* to 2\.90"):
        CUBE.lim.cut(redshift=(1, 2))
    with pytest.raises(
        ValueError, match=r"redshift 1 to 1\. The cube spans.*redshift 2\.779\d* to 2\.907"
    ):
        CUBE.lim.grid_catalog({"ra": [170], "dec": [52.5], "z": [1]})
    with pytest.raises(ValueError, match="needs a unit"):
        CUBE.lim.cut(frequency=(29, 30))
    with pytest.raises(ValueError, match=f"its unit, {CUBE.frequency.units}"):
        CUBE.sel(frequency=slice(1, 2)).lim.power_spectrum()


def test_a_wide_range_of_ra_keeps_the_side_that_it_names():
    assert sky().lim.cut(ra=(170, 360)).ra.min() > 170 > sky().lim.cut(ra=(0, 170)).ra.max()
