"""Foreground modes and their removal, against plain linear algebra."""

import astropy.units as u
import numpy as np
import pytest
import xarray as xr

import xlim
from tests.foregrounds.dirty_surveys import RANK, DirtySurvey, smooth_sky
from tests.support import assert_close, box, no_computing, noise, public, quiet, sky

SHAPE = (16, 12, 14)
CUBE = (sky() + smooth_sky(SHAPE, 1e4, 0)).assign_attrs(sky().attrs)
FLAGGED = CUBE.where(noise(SHAPE, 1) < 1.5).where(CUBE.frequency != CUBE.frequency[5])
WEIGHTS = CUBE.copy(data=np.exp(noise(SHAPE, 2)))


@pytest.mark.parametrize(
    "cube", [CUBE, CUBE.where(CUBE.ra > CUBE.ra.mean()).where(CUBE.frequency > CUBE.frequency[1])]
)
def test_with_no_gaps_it_is_the_svd(cube):
    flat = cube.stack(pixel=("dec", "ra")).dropna("pixel", how="all").dropna("frequency").values
    vectors, values, _ = np.linalg.svd(flat, full_matrices=False)
    found = cube.lim.foreground_modes(5)
    np.testing.assert_allclose(
        found.eigenvalue.dropna("rank"), values**2 / flat.shape[1], 1e-5, 1e-6
    )
    assert_close(abs(found.modes.dropna("frequency").values @ vectors[:, :5]), np.eye(5), 1e-5)
    cleaned = cube.lim.remove_foregrounds(5).stack(pixel=("dec", "ra")).values
    assert_close(
        cleaned[~np.isnan(cleaned)], (flat - vectors[:, :5] @ vectors[:, :5].T @ flat).ravel(), 1e-5
    )


def test_each_pixel_is_a_weighted_least_squares_fit():
    modes = CUBE.lim.foreground_modes(RANK)
    found = FLAGGED.lim.remove_foregrounds(modes, weights=WEIGHTS)
    assert (found.isnull() == FLAGGED.isnull()).all()
    for y, x in (0, 0), (5, 9):
        values, seen = FLAGGED.values[:, y, x], FLAGGED.notnull().values[:, y, x]
        root, shapes = WEIGHTS.values[seen, y, x] ** 0.5, modes.modes.values[:, seen].T
        fit = np.linalg.lstsq(shapes * root[:, None], values[seen] * root)[0]
        assert_close(found.values[seen, y, x], values[seen] - shapes @ fit, 1e-6)


@pytest.mark.parametrize("count", [RANK, RANK + 3])
@pytest.mark.parametrize("brightness", [1e4, 1e5])
def test_flags_let_no_foregrounds_through_in_single_precision(brightness, count):
    survey = DirtySurvey((64, 40, 40))
    dirty, plain, _ = survey.observe(0, brightness)
    modes = dirty.astype("f4").lim.foreground_modes(count, weights=survey.weights)
    found, expected = (
        c.lim.remove_foregrounds(modes, weights=survey.weights) for c in (dirty.astype("f4"), plain)
    )
    assert found.dtype == "f4"
    assert found.std() < plain.std()
    # The signal tilts the modes, which lets through about the root of modes over pixels.
    assert (found - expected).std() < 0.07 * plain.std()
    assert modes.eigenvalue.isel(rank=RANK).max() < 3 * plain.var()


def test_a_voxel_with_almost_no_weight_does_not_bend_the_modes():
    bad = noise(SHAPE, 3) > 2
    spoilt, weights = CUBE + 1e4 * bad, CUBE.copy(data=np.where(bad, 1e-8, 1))
    assert spoilt.lim.remove_foregrounds(RANK, weights=weights).where(~bad).std() < 1


def test_polynomials_remove_a_polynomial():
    x = (CUBE.frequency - CUBE.frequency.mean()) / CUBE.frequency.std()
    cubic = (CUBE[0].drop_vars("frequency") * (1 + x**3)).where(FLAGGED.notnull())
    modes = cubic.lim.foreground_modes(4, method="polynomial")
    assert abs(cubic.lim.remove_foregrounds(modes)).max() < 1e-8 * abs(cubic).max()
    assert modes.eigenvalue[4:].max() < 1e-12 * modes.eigenvalue[0]


@pytest.mark.parametrize("chunks", [{"frequency": 3}, {"ra": 5, "feed": 1}])
def test_lazy_fields_are_cleaned_one_by_one(chunks):
    feeds = xr.concat([FLAGGED, 2 * CUBE, CUBE * np.nan], "feed")
    with xlim.set_options(memory_budget="200 kB"), no_computing():
        lazy = feeds.chunk(chunks).lim.remove_foregrounds(RANK, weights=WEIGHTS)
    lazy = lazy.compute()
    assert_close(lazy[0], FLAGGED.lim.remove_foregrounds(RANK, weights=WEIGHTS), 1e-4)
    assert lazy[2].isnull().all()


def test_modes_survive_netcdf_and_clean_another_cube_in_other_units_and_order():
    FLAGGED.lim.foreground_modes(RANK).lim.to_netcdf("modes.nc")
    megahertz = FLAGGED.frequency.values * u.Unit(FLAGGED.frequency.units).to("MHz")
    other = FLAGGED.rename(frequency="nu").assign_coords(nu=("nu", megahertz, {"units": "MHz"}))[
        ::-1
    ]
    found = other.lim.remove_foregrounds(xlim.open_dataset("modes.nc"))
    assert_close(found.values[::-1], FLAGGED.lim.remove_foregrounds(RANK).values, 1e-6)
    with pytest.warns(xlim.XlimWarning, match="modes are unknown"):
        assert CUBE.lim.remove_foregrounds(xlim.open_dataset("modes.nc"))[5].isnull().all()


def test_a_pixel_with_too_few_channels_is_nan_and_counted():
    cube = CUBE.copy()
    cube[RANK:, 0, :3] = np.nan
    with pytest.warns(xlim.XlimWarning, match="3 pixels with too few channels"):
        found = cube.lim.remove_foregrounds(RANK)
    assert (found.n_unfitted, found[:, 0, :3].count()) == (3, 0)


@pytest.mark.parametrize(
    ("cube", "modes", "message"),
    [
        (CUBE, 16, "16 channels and 168 pixels"),
        (CUBE[:, :2, :2], 4, "4 pixels"),
        (CUBE.where(CUBE.frequency > CUBE.frequency[11]), 4, "data in 4 channels"),
        (CUBE, 0, "number of modes"),
        (CUBE, sky(band=(30, 31)).lim.foreground_modes(2), "different 'frequency' grid"),
        (CUBE, sky().expand_dims(feed=2).lim.foreground_modes(2), "feed"),
        (box(SHAPE).where(False), 2, "no data"),
    ],
)
def test_modes_that_cannot_serve_are_refused(cube, modes, message):
    with pytest.raises(ValueError, match=message):
        cube.lim.remove_foregrounds(modes)


@quiet
def test_a_real_gbt_map_goes_from_its_svd_residuals_to_a_limit():
    cube = xlim.open_cube(public("gbt_wigglez_22hr.fits")).lim.assign(line="HI")
    found = [float(cube.lim.remove_foregrounds(n).std()) for n in (2, 5, 10, 20)]
    np.testing.assert_allclose(found, [0.11, 0.050, 0.025, 0.013], rtol=0.04)
    loss = cube.lim.measure_transfer(
        lambda c: c.lim.remove_foregrounds(20), model=1e-3, bins=5, seed=1
    )
    measured = cube.lim.remove_foregrounds(20).lim.power_spectrum(bins=5, errors="window")
    fit = xlim.fit_amplitude(measured, cube.lim.expected_spectrum(1, bins=5, transfer=loss))
    assert 0 < fit.amplitude < fit.upper_limit < np.inf


def test_mock_foregrounds_have_the_papers_power_and_few_modes():
    grid = xlim.mock.empty_cube(
        (32, 128, 128), band=("120 MHz", "140 MHz"), pixel_size="3 arcmin", line="HI"
    )
    found = xlim.mock.foregrounds(grid.lim.assign(units="K").astype(float), seed=1)
    pixel = np.radians(3 / 60)
    ell = 2 * np.pi * np.hypot(*np.meshgrid(*[np.fft.fftfreq(128, pixel)] * 2))
    used = (ell > 500) & (ell < 3000)
    power = np.abs(np.fft.fft2(1e3 * found.mean("frequency").values))[used] ** 2 * pixel**2 / 128**2
    expected = 700 * (1000 / ell[used]) ** 2.4 + 57 * (1000 / ell[used]) ** 1.1
    assert np.mean(power / expected) == pytest.approx(1, abs=0.06)
    assert found.lim.remove_foregrounds(4).std() < 1e-5 * found.std()
