import astropy.units as u
import h5py
import numpy as np
import pytest
import scipy.ndimage
from astropy.cosmology import FlatLambdaCDM
from hypothesis import given
from hypothesis import strategies as st

import xlim
from tests.support import assert_close, noise, public, sky

FWHM = np.sqrt(8 * np.log(2))


def point(shape=(2, 41, 41), at=(20, 20)):
    cube = sky(np.zeros(shape), pixel=1.0)
    cube[:, at[0], at[1]] = 1
    return cube


@pytest.mark.parametrize("flip", [1, -1])
def test_a_point_becomes_the_gaussian_with_its_angle_east_of_north(flip):
    cube = point((2, 61, 61), (30, 30))[:, :, ::flip]
    result = cube.lim.convolve_beam(xlim.Beam("8 arcmin", "4 arcmin", "30 deg"))[0]
    north, east = (cube.dec - 52.5) * 60, (cube.ra - 170) * 60 * np.cos(np.radians(52.5))
    c, s = np.cos(np.radians(30)), np.sin(np.radians(30))
    expected = np.exp(
        -(FWHM**2) / 2 * (((c * north + s * east) / 8) ** 2 + ((c * east - s * north) / 4) ** 2)
    )
    assert_close(result.values, (expected / expected.sum()).values, 1e-5)


def test_masked_smoothing_equals_a_direct_normalised_convolution():
    cube = sky((2, 30, 35), pixel=1.0).where(noise((2, 30, 35), 1) < 0.8)
    options = {"sigma": (0, 6 / FWHM, 6 / FWHM), "mode": "constant", "truncate": 8}
    top, bottom = (
        scipy.ndimage.gaussian_filter(each.values, **options)
        for each in (cube.fillna(0), cube.notnull() * 1.0)
    )
    assert_close(
        cube.lim.convolve_beam("6 arcmin").values,
        np.where(cube.notnull(), top / bottom, np.nan),
        1e-6,
    )


@given(st.floats(0.3, 200), st.floats(-1, 3), st.booleans())
def test_a_constant_stays_constant_and_noise_stays_bounded(fwhm, threshold, periodic):
    seen = noise((2, 15, 18), 1) < threshold
    flat = sky(np.where(seen, 3.0, np.nan), pixel=1.0)
    assert_close(flat.lim.convolve_beam(f"{fwhm} arcmin", periodic=periodic), flat, 1e-9)
    rough = sky((2, 15, 18), pixel=1.0).where(seen)
    assert (
        abs(rough.lim.convolve_beam(f"{fwhm} arcmin", periodic=periodic)).max()
        <= 1.3 * abs(rough).max()
    )


@pytest.mark.parametrize(
    "beam", ["5 arcmin", lambda ell: np.exp(-((ell * np.radians(5 / 60) / FWHM) ** 2) / 2)]
)
def test_nothing_wraps_round_unless_asked(beam):
    cube = point(at=(0, 0))
    assert abs(cube.lim.convolve_beam(beam)[:, -10:]).max() < 1e-10
    wrapped = cube.lim.convolve_beam(beam, periodic=True)
    assert_close(
        wrapped.values,
        np.roll(point().lim.convolve_beam("5 arcmin", periodic=True), (-20, -20), (1, 2)),
        1e-8,
    )


def test_a_point_source_keeps_its_flux_in_jy_per_beam():
    source = point((2, 61, 61), (30, 30)).lim.convolve_beam("4 arcmin")
    source = (source / source.max()).lim.assign(units="Jy/beam")
    result = source.lim.convolve_beam("3 arcmin")
    assert result.max() == pytest.approx(1, rel=1e-4)
    assert result.lim.beam.major.to_value("arcmin") == pytest.approx(5)


def test_match_beam_gives_every_channel_one_resolution():
    cube = point((3, 61, 61), (30, 30)).lim.convolve_beam(["4 arcmin", "5 arcmin", "6 arcmin"])
    for wanted, width in (None, "6 arcmin"), ("7 arcmin", "7 arcmin"):
        matched = cube.lim.match_beam(wanted)
        assert_close(matched, point((3, 61, 61), (30, 30)).lim.convolve_beam(width), 1e-4)
        assert matched.attrs["beam_major"] * 60 == pytest.approx(float(width[0]))
    with pytest.raises(ValueError, match="narrower than the present"):
        cube.lim.match_beam("5.5 arcmin")


def test_the_power_that_a_beam_leaves_matches_comap():
    with h5py.File(public("comap_tf_gaussian_beam.h5")) as file:
        group = file["cylindrically_averaged"]
        theirs, edges = group["transfer_function"][5:14, 5], group["k_bin_edges_perp"][5:15]
    centre = 115.2712018 / 3.9
    cube = sky((16, 120, 120), band=(centre - 0.25, centre + 0.25)).lim.assign(
        cosmology=FlatLambdaCDM(70, 0.286)
    )
    bins = {"k_perp": edges, "k_par": 1}
    ratio = (
        cube.lim.convolve_beam("4.5 arcmin", periodic=True).lim.power_spectrum(bins=bins).power
        / cube.lim.power_spectrum(bins=bins).power
    )
    np.testing.assert_allclose(ratio[:, 0], theirs, atol=0.03)


def test_smoothing_widens_the_recorded_beam_like_a_convolution():
    plane = sky((1, 24, 24), centre=(0, 0)).values
    cube = sky(np.repeat(plane, 8, axis=0), centre=(0, 0))
    cube = cube.lim.assign(beam="3 arcmin", units="Jy/beam")
    smoothed = cube.lim.smooth(f"{2 * cube.lim.geometry.voxel_size[1]} Mpc")
    assert smoothed.lim.beam.major.to_value("arcmin") == pytest.approx(5)
    assert_close(smoothed.values, cube.lim.convolve_beam("4 arcmin", periodic=True).values, 1e-6)


def test_matching_the_beams_of_a_dataset_leaves_its_galaxies_alone():
    cubes = {"co": sky().lim.assign(beam="3 arcmin"), "galaxies": sky().assign_attrs(units="1")}
    matched = xlim.stack_tracers(cubes).lim.match_beam("5 arcmin")
    assert_close(matched.galaxies.values, cubes["galaxies"].values)


@pytest.mark.parametrize("fwhm", [None, "6 arcmin"])
def test_the_beam_of_a_flagged_channel_does_not_count(fwhm):
    widths = np.where(np.arange(16) == 3, 40, np.linspace(5, 4, 16))
    cube = sky().lim.assign(beam=widths * u.arcmin)
    matched = cube.where(cube.frequency != cube.frequency[3]).lim.match_beam(fwhm)
    assert matched.lim.beam.major.to_value("arcmin") == pytest.approx(6 if fwhm else 5)
    assert cube.lim.match_beam().lim.beam.major.to_value("arcmin") == pytest.approx(40)
