"""Headers that other programs write, or that users edit, against astropy and the WCS papers."""

import astropy.units as u
import numpy as np
import pytest
from astropy.cosmology import Planck18
from astropy.io import fits
from astropy.wcs import WCS

import xlim
from tests.io.layouts import write_fits
from tests.support import assert_close, noise, public, quiet, sky

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
CO, CHANNELS = xlim.LINES["CO(1-0)"], np.arange(6)
TAN = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "RESTFRQ": CO, "RADESYS": "ICRS"}
CD = {"CDELT1": None, "CDELT2": None, "CD1_1": -0.05, "CD2_2": 0.05}
DISTORTED = {
    "TPV": TAN
    | CD
    | {
        "CTYPE1": "RA---TPV",
        "CTYPE2": "DEC--TPV",
        "PV1_1": 1.0,
        "PV1_4": 0.7,
        "PV2_1": 1.0,
        "PV2_5": 0.5,
    },
    "SIP": TAN
    | {
        "CTYPE1": "RA---TAN-SIP",
        "CTYPE2": "DEC--TAN-SIP",
        "A_ORDER": 2,
        "B_ORDER": 2,
        "A_2_0": 0.03,
        "B_1_1": 0.02,
    },
}


def opened(**cards):
    return xlim.open_cube(write_fits(**cards))


def edited(cube, **cards):
    cube.lim.to_fits("cube.fits")
    with fits.open("cube.fits", "update") as hdus:
        hdus[0].header.update(cards)
    return xlim.open_cube("cube.fits")


def voxel_of(cube, ra, dec):
    redshift = CO / cube.frequency.values[2] - 1
    galaxies = cube.lim.grid_catalog({"ra": [ra], "dec": [dec], "z": [redshift]})
    return np.unravel_index(galaxies.values.argmax(), cube.shape)[1:]


@pytest.mark.parametrize(
    ("cards", "attrs"),
    [
        ({"BUNIT": "mK"}, {"units": "mK", "line": "CO(1-0)"}),
        ({"RESTFRQ": xlim.LINES["CO(2-1)"]}, {"line": "CO(2-1)"}),
        ({"RESTFRQ": 1e11}, {"line": None, "rest_frequency": 1e11}),
        ({"LINE": "CII"}, {"line": "[CII]", "rest_frequency": xlim.LINES["[CII]"]}),
        ({"OBJECT": "co7"}, {"object": "co7", "note": "kept"}),
        ({"BMAJ": 0.2, "BMIN": 0.2}, {"beam_major": pytest.approx(0.2)}),
    ],
)
def test_an_edited_card_beats_what_xlim_stored(cards, attrs):
    found = edited(
        sky().lim.assign(beam="4 arcmin").assign_attrs(object="co2", note="kept"), **cards
    )
    assert {key: found.attrs.get(key) for key in attrs} == attrs


def test_an_extra_axis_is_named_and_can_be_edited():
    feeds = sky().expand_dims(feed=[3, 5, 7])
    assert edited(feeds, CRVAL4=10).feed.values.tolist() == [10, 12, 14]
    assert fits.getheader("cube.fits")["CTYPE4"] == "FEED"
    assert edited(sky().expand_dims(frequency_half=["a", "b"])).frequency_half.values.tolist() == [
        "a",
        "b",
    ]
    with pytest.raises(ValueError, match="MultiIndex"):
        feeds.expand_dims(half=2).stack(split=("feed", "half")).lim.to_fits("cube.fits")


@pytest.mark.parametrize("kind", DISTORTED)
@pytest.mark.parametrize("part", [slice(None), slice(None, None, -2)])
def test_a_distortion_places_objects_as_astropy_does_and_is_written_back(kind, part):
    cube = opened(**DISTORTED[kind]).isel(ra=part)
    world = WCS(fits.getheader("cube.fits"), naxis=2)
    place = world.all_pix2world(9, 7, 0)
    expected = 7, np.arange(10)[part].tolist().index(9)
    assert voxel_of(cube, *place) == expected
    cube.lim.to_fits("again.fits")
    written = WCS(fits.getheader("again.fits"), naxis=2)
    np.testing.assert_allclose(written.all_pix2world(expected[1], 7, 0), place, atol=1e-9)
    with pytest.raises(ValueError, match="No object"):
        voxel_of(cube, 200.0, 70.0)


@pytest.mark.parametrize(
    "cards",
    [
        {"CDELT1": "-5D-2"},
        CD | {"PC1_1": 1.0, "PC2_2": 1.0},
        {"CD1_1": -0.05, "CD2_2": 0.05, "PC1_1": 1.0},
    ],
)
def test_other_ways_to_write_one_matrix_give_one_grid(cards):
    expected = opened()
    assert_close(opened(**cards), expected)


@pytest.mark.parametrize(
    ("cards", "message", "fix"),
    [
        ({"CDELT3": "wide"}, "CDELT3", {"CDELT3": -1e8}),
        ({"CD1_1": -0.1, "PC1_1": 1.0}, "CD matrix disagrees", {"CD1_1": None}),
        ({"PC3_1": 0.5}, "PC3_1", {"PC3_1": None}),
    ],
)
def test_an_ambiguous_header_is_refused_until_cards_settle_it(cards, message, fix):
    expected = opened()
    with pytest.raises(ValueError, match=f"{message}.*cards="):
        opened(**cards)
    assert_close(xlim.open_cube("cube.fits", cards=fix), expected)


def test_a_rotation_that_a_matrix_hides_is_warned_of():
    with pytest.warns(xlim.XlimWarning, match="CROTA is not used"):
        opened(CROTA2=20.0, PC1_1=1.0)


@pytest.mark.parametrize(
    ("veldef", "ratio"),
    [
        ("RADI-LSR", lambda b: 1 - b),
        ("OPTI-HEL", lambda b: 1 / (1 + b)),
        ("RELA-OBS", lambda b: np.sqrt((1 - b) / (1 + b))),
    ],
)
def test_veldef_sets_the_convention(veldef, ratio):
    cube = opened(CTYPE3="VELO-LSR", CRVAL3=3e7, CDELT3=1e5, CRPIX3=1.0, VELDEF=veldef, RESTFRQ=CO)
    assert_close(cube.frequency.values, CO * ratio((3e7 + 1e5 * CHANNELS) / 299792458))


@pytest.mark.parametrize(
    ("cards", "angstroms"),
    [
        ({"CTYPE3": "LINEAR"}, 5000 + 200.0 * CHANNELS),
        ({"CTYPE3": "WAVE-LOG"}, 5000 * np.exp(CHANNELS / 25)),
        (
            {"CTYPE3": "LINEAR", "DC-FLAG": 1, "CRVAL3": 3.7, "CDELT3": 0.02},
            10 ** (3.7 + 0.02 * CHANNELS),
        ),
    ],
)
@quiet
def test_wavelength_axes_have_their_depth_and_survive_fits(cards, angstroms):
    axis = {"CUNIT3": "Angstrom", "CRPIX3": 1.0, "CRVAL3": 5000.0, "CDELT3": 200.0}
    cube = opened(**axis | cards).lim.assign(line="Lyman-alpha")
    assert_close(cube.wavelength.values, angstroms * 1e-10)
    rest = 2.99792458e18 / cube.rest_frequency
    galaxies = cube.lim.grid_catalog({"ra": [40], "dec": [80], "z": [angstroms[4] / rest - 1]})
    assert galaxies.sum(["ra", "dec"]).argmax("wavelength") == 4
    inner = np.diff(Planck18.comoving_distance(angstroms[[0, -1]] / rest - 1).value)[0]
    assert cube.lim.geometry.voxel_size[0] == pytest.approx(inner / 5, rel=0.01)
    assert_close(edited(cube).frequency.values, 2.99792458e18 / angstroms)


def test_a_tabulated_axis_is_read():
    microns = 5 + 0.01 * CHANNELS**1.5
    column = fits.Column("wavelength", "6D", "um", dim="(1,6)", array=microns.reshape(1, 6, 1))
    cards = {"CTYPE3": "WAVE-TAB", "CUNIT3": "um", "CRPIX3": 0.0, "CRVAL3": 0.0, "CDELT3": 1.0}
    more = [fits.BinTableHDU.from_columns([column], name="TAB")]
    assert_close(
        opened(more=more, **cards, PS3_0="TAB", PS3_1="wavelength").wavelength.values, microns / 1e6
    )


def test_a_cutout_far_from_its_reference_has_even_labels():
    cube = opened(CTYPE1="RA---CAR", CTYPE2="DEC--CAR", CRVAL1=0.0, CRVAL2=0.0, CRPIX1=4001.0)
    assert_close(cube.ra.values % 360, 200 - 0.05 * np.arange(10))


@pytest.mark.parametrize(
    ("cards", "major"),
    [
        ({f"BMAJ{n + 1}": 0.3 - n / 100 for n in CHANNELS} | {"BMAJ": 0.3}, 0.3 - CHANNELS / 100),
        ({"HISTORY": "AIPS   CLEAN BMAJ=  3.0000E-02 BMIN=  2.0000E-02 BPA=  15.00"}, 0.03),
        ({"BMAJ": "0.2"}, 0.2),
    ],
)
def test_beams_are_found_wherever_they_are_recorded(cards, major):
    np.testing.assert_allclose(opened(**cards).lim.beam.major.to_value("deg"), major)


def test_errors_and_flags_follow_their_cube_and_are_no_tracers():
    more = [
        fits.ImageHDU(np.ones((6, 8, 10)), fits.Header({"BUNIT": "K2"}), "STAT"),
        fits.ImageHDU(np.zeros((6, 8, 10), "i2"), name="DQ"),
        fits.ImageHDU(noise((6, 8, 10), 3), fits.Header({"BUNIT": "K"}), "OTHER"),
    ]
    dataset = xlim.open_dataset(write_fits(more=more, RESTFRQ=CO))
    assert dataset.lim.covariance().tracer_i.values.tolist() == ["intensity", "OTHER"]
    converted = dataset.lim.to_units("mK")
    assert (converted.STAT.units, converted.STAT.max(), converted.DQ.max()) == (
        "mK2",
        pytest.approx(1e6),
        0,
    )


@pytest.mark.parametrize("unit", ["10**-20 erg s-1 cm-2 Angstrom-1", "1", "Jy/beam", "nW/m2/sr"])
def test_the_unit_is_written_in_the_standards_syntax(unit):
    cube = sky().lim.assign(units=unit)
    assert edited(cube).units == cube.units
    assert u.Unit(fits.getheader("cube.fits").get("BUNIT", ""), format="fits") == u.Unit(unit)


def test_a_projection_survives_stack_and_unstack():
    cube = opened(RESTFRQ=CO)
    assert_close(
        cube.stack(pixel=("dec", "ra")).unstack().lim.power_spectrum(),
        cube.lim.power_spectrum(),
        1e-5,
    )


def test_an_early_gbt_map_has_plain_axes():
    cube = xlim.open_cube(public("gbt_wigglez_22hr.fits"))
    assert_close(cube.ra.values, 325.6 - 0.2 * (np.arange(22) - 11))
    assert_close(cube.dec.values, 0.1 + 0.2 * (np.arange(10) - 5))
    assert_close(cube.frequency.values, 905013614.9375 - 2e6 * (np.arange(130) - 12))
    assert "x_pixel" not in cube.coords
