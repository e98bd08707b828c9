import contextlib

import astropy.units as u
import numpy as np
import pytest
import xarray as xr
from astropy.cosmology import FlatLambdaCDM
from hypothesis import given, settings
from hypothesis import strategies as st

import xlim
from tests.support import assert_close, sky

SPELLINGS = {
    "[CII]": ["CII", "[C II]", "cii", "C+", "[CII] 158um"],
    "CO(1-0)": ["co10", "CO(1\N{EN DASH}0)", "12CO J=1-0", "CO 1-0"],
    "CO(10-9)": ["CO109"],
    "HI": ["21cm", "21 cm", "H I"],
    "Lyman-alpha": ["Lya", "Ly\N{GREEK SMALL LETTER ALPHA}", "lyman alpha"],
    "H-alpha": ["Halpha"],
    "[CI](2-1)": ["CI 2-1"],
    "[OIII]88um": ["[O III]"],
}


@pytest.mark.parametrize(
    ("name", "spelling"), [(n, s) for n, all_ in SPELLINGS.items() for s in all_]
)
def test_lines_take_their_usual_spellings(name, spelling):
    assert sky().lim.assign(line=spelling).attrs["line"] == name


@pytest.mark.parametrize(
    ("name", "wavelength"),
    [
        ("[CII]", "157.74 um"),
        ("HI", "21.106 cm"),
        ("CO(3-2)", "866.96 um"),
        ("[CI](1-0)", "609.14 um"),
        ("[OIII]88um", "88.356 um"),
        ("Lyman-alpha", "121.567 nm"),
        ("H-alpha", "656.46 nm"),
    ],
)
def test_rest_frequencies_match_known_wavelengths(name, wavelength):
    assert xlim.LINES[name] == pytest.approx(
        u.Quantity(wavelength).to_value("Hz", u.spectral()), rel=2e-5
    )


def test_assign_changes_neither_the_input_nor_the_frequencies():
    cube = sky()
    before = cube.copy(deep=True)
    assigned = cube.lim.assign(line="CO(2-1)", beam="3 arcmin", units="mK", cosmology="WMAP9")
    xr.testing.assert_identical(cube, before)
    xr.testing.assert_equal(assigned, before)
    assert assigned.lim.geometry.redshift == pytest.approx(230.538 / 30 - 1)


def test_a_chromatic_beam_follows_slicing():
    cube = sky().lim.assign(beam=xlim.Beam("4 arcmin", reference_frequency="30 GHz"))[::-3]
    assert_close(cube.lim.beam.major.to_value("arcmin"), 4 * 30 / cube.frequency.values)


def test_temperature_converts_by_rayleigh_jeans_at_the_observed_frequency():
    cube = sky(np.ones((16, 12, 14), np.float32)).lim.assign(
        units="K", beam=xlim.Beam("6 arcmin", "4 arcmin")
    )
    jy_per_sr = 2 * 1.380649e-23 * (cube.frequency.values * 1e9 / 299792458) ** 2 * 1e26
    arcmin2 = np.radians(1 / 60) ** 2
    for unit, factor in {
        "Jy/sr": 1,
        "MJy/sr": 1e-6,
        "mJy/beam": 1e3 * 1.13309 * 24 * arcmin2,
        "Jy/pixel": 4 * arcmin2,
    }.items():
        converted = cube.lim.to_units(unit)
        assert converted.dtype == np.float32
        assert_close(converted[:, 0, 0].values, jy_per_sr * factor, 1e-5)
        assert_close(converted.lim.to_units("K"), cube, 1e-6)


def test_conversions_that_cannot_be_made_say_why():
    with pytest.raises(ValueError, match="no Gaussian beam"):
        sky().lim.to_units("Jy/beam")
    with pytest.raises(ValueError, match="cannot be converted"):
        sky().lim.to_units("kg")
    with pytest.raises(ValueError, match="needs a unit"):
        sky().lim.convolve_beam(4.5)


def test_stacking_absorbs_rounding_order_and_direction():
    cube, other = sky().assign_attrs(ancillary_variables="noise"), sky(seed=1)
    odd = other.assign_coords(ra=other.ra.astype(np.float32), dec=other.dec + 1e-12)[::-1].T.rename(
        ra="RA"
    )
    stack = xlim.stack_tracers({"a": cube, "b": odd})
    np.testing.assert_array_equal(stack.b.transpose(*cube.dims), other)
    xr.testing.assert_equal(stack.a, cube)
    assert cube.attrs["ancillary_variables"] == "noise"


def test_two_lines_share_a_redshift_axis_and_keep_their_frequencies():
    upper = sky(band=(59, 61)).lim.assign(line="CO(2-1)")
    stack = xlim.stack_tracers({"low": sky(), "high": upper})
    assert "redshift" in stack.dims
    assert_close(stack.high.lim.to_units("Jy/sr").values, upper.lim.to_units("Jy/sr").values, 1e-4)
    assert stack.lim.geometry.voxel_size == pytest.approx(sky().lim.geometry.voxel_size)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (sky(centre=(170.02, 52.5)), "different 'ra' grid"),
        (sky((16, 12, 13)), "different 'ra' grid"),
        (sky().lim.assign(line="CO(2-1)"), "different redshifts"),
        (sky().lim.assign(cosmology=FlatLambdaCDM(70, 0.3)), "different cosmologies"),
        (sky().rename(ra="glon", dec="glat"), "different grid"),
    ],
)
def test_tracers_of_different_volumes_are_refused(other, message):
    with pytest.raises(ValueError, match=message):
        xlim.stack_tracers({"a": sky(), "b": other})
    with pytest.raises(ValueError, match=message):
        sky().lim.cross_spectrum(other)


PIECES = [
    "K",
    "Jy",
    "/",
    "beam",
    "h",
    "Mpc",
    "**",
    "^",
    "-",
    "1",
    "2",
    "1e",
    "999",
    ".",
    " ",
    "(",
    ")",
    "arcmin",
    "CO",
    "0",
    "mag",
    "sqrt",
    "inf",
    "nan",
]


@settings(max_examples=200)
@given(st.text(max_size=20) | st.lists(st.sampled_from(PIECES), max_size=7).map("".join))
def test_any_text_gives_a_result_or_a_clear_error(text):
    cube, refusal = sky((2, 2, 2)), None
    for key in "line", "units", "rest_frequency", "beam", "cosmology":
        try:
            attrs = cube.lim.assign(**{key: text}).attrs
            assert np.isfinite(attrs["rest_frequency"] + attrs.get("beam_major", 0))
        except ValueError as error:
            refusal = str(error)
        assert refusal is None or len(refusal) > 30
    with contextlib.suppress(ValueError):
        assert np.isfinite(cube.lim.to_units(text)).all()


def with_noise_maps():
    maps = {"noise": abs(sky(seed=1)), "hits": abs(sky(seed=2)).assign_attrs(units="1")}
    return xr.Dataset({"map": sky().assign_attrs(ancillary_variables="noise hits")} | maps)


def test_noise_maps_follow_a_change_of_unit_and_never_become_tracers():
    survey = with_noise_maps()
    converted, centred = survey.lim.to_units("mK"), survey.lim.subtract_mean()
    assert_close(converted.noise.values, survey.noise.values / 1000)
    xr.testing.assert_identical(centred.noise, survey.noise)
    for result in converted, centred, survey.lim.assign(units="K"):
        assert list(result.lim.covariance().tracer_i.values) == ["map"]
        assert result.hits.attrs["units"] == "1"


def test_noise_that_no_longer_describes_a_map_is_dropped():
    survey = with_noise_maps()
    for result in survey.lim.smooth("9 Mpc"), survey.lim.convolve_beam("4 arcmin"):
        assert list(result) == ["map"]
    assert "noise" not in sky().assign_attrs(noise=1.0).lim.to_units("mK").attrs


def test_gigahertz_that_are_labelled_as_megahertz_are_refused():
    cube = sky()
    cube.frequency.attrs["units"] = "MHz"
    with pytest.raises(ValueError, match="before recombination"):
        cube.lim.power_spectrum()


def test_a_method_of_the_other_kind_of_object_says_where_it_is():
    with pytest.raises(AttributeError, match="for one cube"):
        with_noise_maps().lim.power_spectrum()
    with pytest.raises(AttributeError, match="stack_tracers"):
        sky().lim.lcb("co")
    assert not hasattr(sky().lim, "nothing")


def test_a_files_noise_stays_noise_when_its_map_is_replaced():
    survey = with_noise_maps().assign_attrs(default_cube="map")
    survey = survey.assign(map=survey["map"].lim.to_units("mK"))
    xr.testing.assert_identical(survey.lim.subtract_mean().noise, survey.noise)
    assert list(xlim.stack_tracers(dict(survey)).lim.covariance().tracer_i.values) == ["map"]
