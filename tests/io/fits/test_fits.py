import gzip
import shutil

import astropy.units as u
import numpy as np
import pytest
import xarray as xr
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from spectral_cube import SpectralCube

import xlim
from tests.io.layouts import write_fits
from tests.support import assert_close, box, no_computing, noise, public, sky

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
CO = 115.2712018e9
REAL = {
    "NGC4047.co.smo7msk.fits.gz": (44, 128, 128),
    "NGC4047.co.smo7msk.K.fits.gz": (44, 160, 160),
    "WEIN069.fits": (83, 70, 134),
    "carta_small_perplanebeam.fits": (11, 21, 20),
    "l1448_13co.fits": (53, 105, 105),
    "spectralcube_example_cube.fits": (7, 4, 3),
    "pyspeckit_region5_hcn_crop.fits": (352, 37, 47),
}
GALACTIC = {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN", "CRVAL2": 30.0}
FORMS = {
    **{
        name: {"CTYPE1": f"RA---{name}", "CTYPE2": f"DEC--{name}"}
        for name in ("SIN", "TAN", "CAR", "SFL", "GLS", "NCP", "ARC")
    },
    "galactic": GALACTIC,
    "B1950": {"EPOCH": 1950.0},
    "across RA 0": {"CRVAL1": 0.0},
    "far reference": {"CRPIX1": -300.0, "CRPIX2": 250.0},
    "rotated": {"CROTA2": 25.0},
    "positive CDELT1": {"CDELT1": 0.05, "CUNIT1": "DEGREE", "CUNIT2": "DEGREE", "CUNIT3": "HZ"},
    **{
        kind: {"CTYPE3": kind, "CRVAL3": 2e8, "CDELT3": 2e5, "RESTFREQ": CO} | more
        for kind, more in {
            "VRAD": {},
            "VOPT": {},
            "VELO-LSR": {"VELREF": 257},
            "VELO-HEL": {},
        }.items()
    },
}


def world_of(path):
    """Return astropy's sky positions and spectral coordinates."""
    header = fits.getheader(path)
    world = WCS(header)
    y, x = np.indices((header["NAXIS2"], header["NAXIS1"]))
    spectral = world.spectral  # through wcslib alone: a SpectralCoord may download IERS tables
    if spectral.wcs.restfrq and not spectral.wcs.ctype[0].startswith("FREQ"):
        spectral.wcs.sptr("FREQ-???")
    channels = spectral.pixel_to_world_values(np.arange(header["NAXIS3"]))
    return world.celestial.pixel_to_world(x, y), channels


def assert_round_trips(cube, path):
    positions, spectral = world_of(path)
    np.testing.assert_allclose(cube[cube.dims[0]], spectral, rtol=1e-12)
    for part in np.s_[:, :, :], np.s_[::-2, 1:, ::-2]:
        cube[part].lim.to_netcdf("copy.nc")
        xr.testing.assert_equal(xlim.open_cube("copy.nc"), cube[part])
        xlim.open_cube("copy.nc", chunks=2 if cube.size < 1000 else "auto").lim.to_fits("copy.fits")
        written, channels = world_of("copy.fits")
        assert written.separation(positions[part[1:]]).arcsec.max() < 1e-5
        np.testing.assert_allclose(channels, spectral[part[0]], rtol=1e-11)
        again = xlim.open_cube("copy.fits")
        np.testing.assert_array_equal(again, cube[part])
        assert again.attrs.get("units") == cube.attrs.get("units")
        if cube.lim.beam:
            assert_close(again.lim.beam.minor.value, cube[part].lim.beam.minor.value)


@pytest.mark.parametrize("name", REAL)
def test_real_cubes_open_whole_and_survive_round_trips(name):
    cube = xlim.open_cube(public(name))
    np.testing.assert_array_equal(cube, fits.getdata(public(name)).reshape(REAL[name]))
    assert_round_trips(cube, public(name))


@pytest.mark.parametrize("form", FORMS)
def test_an_object_lands_in_its_voxel_in_every_form_also_after_slicing(form):
    cube = xlim.open_cube(write_fits(**FORMS[form])).lim.assign(line="CO(1-0)")
    positions, frequencies = world_of("cube.fits")
    place = positions[7, 8].icrs
    catalog = {"ra": [place.ra.deg], "dec": [place.dec.deg], "z": [CO / frequencies[4] - 1]}
    for part, voxel in (cube, (4, 7, 8)), (cube[1:, ::-1, 2::2], (3, 0, 3)):
        contrast = part.lim.grid_catalog(catalog, method="cic")
        assert contrast[voxel] == pytest.approx(part.size - 1, rel=1e-3)
    assert_round_trips(cube, "cube.fits")
    peak = cube.lim.grid_catalog(catalog).lim.find_peaks(1)
    assert SkyCoord(peak.ra.item(), peak.dec.item(), unit="deg").separation(place).arcsec < 0.01


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "beam",
    [
        xlim.Beam("5 arcmin", "4 arcmin", "20 deg"),
        xlim.Beam("5 arcmin", reference_frequency="30 GHz"),
    ],
)
def test_spectral_cube_reads_a_labelled_cube(beam):
    cube = (
        sky(centre=(0, 52.5))
        .lim.assign(beam=beam, units="Jy/beam")
        .transpose("ra", "dec", "frequency")[::-1]
    )
    cube.lim.to_fits("cube.fits")
    theirs = SpectralCube.read("cube.fits")
    frequency, dec, ra = theirs.world[:, :, :]
    assert theirs.unit == u.Jy / u.beam
    assert_close(theirs.unmasked_data[:].value, cube.T.values)
    assert_close(frequency[:, 0, 0].to_value("GHz"), cube.frequency.values)
    assert_close(dec[0, :, 3].value, cube.dec.values)
    assert_close((ra[0, 0].value + 180) % 360 - 180, cube.ra.values)
    read = theirs.beams if beam.reference_frequency else theirs.beam
    assert_close(
        [read.major.to_value("deg"), read.pa.to_value("deg")],
        [cube.lim.beam.major.value, cube.lim.beam.position_angle.value],
        1e-6,
    )


def test_boxes_fields_and_any_text_survive():
    note = "it's \N{GREEK SMALL LETTER MU}K &\nEND     " * 30
    cube = (
        box((2, 4, 5, 6), units="uK", object=note, redshift=3.0)
        .assign_coords(field=["a", "b"])
        .rename("[CII]")
    )
    cube.lim.to_fits("box.fits")
    xr.testing.assert_identical(xlim.open_cube("box.fits"), cube)


def test_the_jy_per_beam_cube_agrees_with_its_twin_in_kelvin():
    ours, twin = (
        xlim.open_cube(public("NGC4047.co.smo7msk.fits.gz")),
        xlim.open_cube(public("NGC4047.co.smo7msk.K.fits.gz")),
    )
    at_rest = (
        ours.lim.to_units("K") * (ours.frequency / ours.attrs["rest_frequency"]) ** 2
    )  # as the twin was converted
    assert_close(at_rest.values, twin[:, 16:144, 16:144].values, 1e-4)


@pytest.mark.filterwarnings("ignore")
def test_match_beam_on_a_beam_table_agrees_with_spectral_cube():
    path = public("carta_small_perplanebeam.fits")
    assert np.ndim(xlim.open_cube(path).lim.match_beam().attrs["beam_major"]) == 0
    ours = xlim.open_cube(path).lim.match_beam("6.6 arcsec")
    theirs = SpectralCube.read(path)
    theirs = theirs.convolve_to(type(theirs.beams[0])(6.6 * u.arcsec)).unmasked_data[:].value
    assert_close(
        ours.values[:, 7:-7, 7:-7], np.where(ours.isnull(), np.nan, theirs)[:, 7:-7, 7:-7], 0.01
    )


def test_comaps_wcs_gives_two_arcmin_pixels():
    header = fits.getheader(public("comap_co7_standard_geometry.fits"))
    header.update(CTYPE3="FREQ", CRVAL3=29.5e9 + 1e9 / 32, CRPIX3=1, CDELT3=1e9 / 16, WCSAXES=3)
    fits.writeto("cube.fits", np.zeros((16, 120, 120)), header)
    assert xlim.open_cube("cube.fits").lim.assign(
        line="CO(1-0)"
    ).lim.geometry.voxel_size == pytest.approx(sky().lim.geometry.voxel_size, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("meer21cm_test_fits.fits", "MeerKLASS.*Give their frequencies"),
        ("comap_co7_standard_geometry.fits", "2-D image"),
        ("meer21cm_test_gal.fits", "read_catalog"),
    ],
)
def test_real_files_that_are_no_cubes_say_what_they_are(name, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        xlim.open_cube(public(name))


def test_a_velocity_cube_waits_for_its_line():
    cube = xlim.open_cube(write_fits(CTYPE3="VOPT", CRVAL3=3e6, CDELT3=1e4, BUNIT=None, BMAJ=-1.0))
    assert (cube.dims[0], cube.attrs) == ("velocity", {})
    with pytest.raises(ValueError, match="no line"):
        cube.lim.power_spectrum()
    assert cube.lim.assign(line="HI").frequency[1] == pytest.approx(
        1420.405751768e6 / (1 + 3e6 / 299792458)
    )


def test_a_new_line_leaves_the_observed_frequencies_alone():
    cube = xlim.open_cube(
        write_fits(CTYPE3="VRAD", CRVAL3=3e6, CDELT3=1e4, FREQ0=CO, BUNIT="K(Tmb)")
    )
    assert (cube.attrs["line"], cube.attrs["units"]) == ("CO(1-0)", "K")
    xr.testing.assert_equal(cube.lim.assign(line="CII").frequency, cube.frequency)


@pytest.mark.parametrize("length", [1, 2])
def test_a_stokes_axis_in_third_place_is_dropped_or_kept(length):
    values = noise((6, length, 8, 10))
    cube = xlim.open_cube(
        write_fits(
            values=values,
            CTYPE3="STOKES",
            CRVAL3=1.0,
            CRPIX3=1.0,
            CDELT3=1.0,
            CTYPE4="FREQ",
            CRVAL4=30e9,
            CDELT4=1e8,
        )
    )
    np.testing.assert_array_equal(cube, values.squeeze())
    assert ("stokes" in cube.dims) == (length == 2)


def test_compressed_scaled_and_extension_data_open_lazily():
    counts = np.arange(480, dtype=np.int16).reshape(6, 8, 10)
    write_fits("scaled.fits", counts)
    with fits.open("scaled.fits", "update", do_not_scale_image_data=True) as hdus:
        hdus[0].header.update(BSCALE=0.5, BZERO=3.0, BLANK=7)
    with open("scaled.fits", "rb") as plain, gzip.open("packed", "wb") as packed:
        shutil.copyfileobj(plain, packed)
    write_fits("tiled.fits", counts, fits.CompImageHDU)
    write_fits(
        "named.fits",
        counts,
        fits.ImageHDU,
        [fits.ImageHDU(2 * counts, name="NOISE")],
        EXTNAME="SCI",
    )
    scaled = np.where(counts == 7, np.nan, counts / 2 + 3)
    for path, name, expected in [
        ("scaled.fits", None, scaled),
        ("packed", None, scaled),
        ("tiled.fits", None, counts),
        ("named.fits", None, counts),
        ("named.fits", "noise", 2 * counts),
    ]:
        with no_computing():
            cube = xlim.open_cube(path, name, chunks={"frequency": 4, "ra": 3})
        np.testing.assert_array_equal(cube[::-1, 2:7:2, 1:], expected[::-1, 2:7:2, 1:])
    assert list(xlim.open_dataset("named.fits")) == ["SCI", "NOISE"]


def test_the_backend_is_registered():
    with xr.open_dataset(write_fits(), engine="xlim", chunks={}) as dataset:
        xr.testing.assert_identical(dataset.intensity.compute(), xlim.open_cube("cube.fits"))


def test_a_file_that_was_replaced_is_not_read_as_if_it_were_the_old_one():
    lazy = xlim.open_cube(write_fits(), chunks="auto")
    (2 * lazy).lim.to_fits("cube.fits")
    with pytest.raises(ValueError, match="has changed since it was opened"):
        lazy.compute()


def test_labels_that_no_longer_follow_the_projection_are_refused():
    cube = xlim.open_cube(write_fits()).lim.assign(line="CO(1-0)")
    for moved in cube.assign_coords(dec=cube.dec + 0.05), cube.assign_coords(ra=cube.ra + 10):
        with pytest.raises(ValueError, match="drop the projection"):
            moved.lim.find_peaks(1)
    plain = cube.assign_coords(dec=np.arange(8) / 10, ra=np.arange(10) / 10)
    height = cube.lim.geometry.voxel_size[1]
    for doubled in plain.drop_vars(["x_pixel", "y_pixel"]), cube.coarsen(ra=2, dec=2).mean():
        assert doubled.lim.geometry.voxel_size[1] == pytest.approx(2 * height, rel=1e-4)


@pytest.mark.parametrize(
    ("write", "name"), [(xlim.to_netcdf, "a.fits"), (xlim.to_fits, "a.nc"), (xlim.to_zarr, "a.nc")]
)
def test_a_name_that_promises_another_format_is_refused(write, name):
    with pytest.raises(ValueError, match="another format"):
        write(sky(), name)


def test_a_step_beside_a_partial_cd_matrix_is_used_and_a_missing_one_is_refused():
    plain = xlim.open_cube(write_fits())
    mixed = xlim.open_cube(write_fits(CDELT1=None, CDELT2=None, CD1_1=-0.05, CD2_2=0.05))
    xr.testing.assert_allclose(mixed, plain)
    for card in "CDELT1", "CDELT2", "CDELT3":
        with pytest.raises(ValueError, match=f"Add the card {card}"):
            xlim.open_cube(write_fits(**{card: None}))
