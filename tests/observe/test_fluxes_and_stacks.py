"""Fluxes on a grid, stacks, and the areas of a wide field's pixels."""

import astropy.units as u
import numpy as np
import pytest
import scipy
import xarray as xr
from astropy.io import fits
from astropy.table import Table

import xlim
from tests.spectra.wide_fields import HI, wide_cube
from tests.support import assert_close, box, no_computing, noise, public, quiet

GRID = wide_cube((40, 12, 16), redshifts=(0.02, 0.04), centre=(0, 40)).lim.assign(units="Jy/pixel")
CHANNEL = float(GRID.frequency.diff("frequency").mean())
SOURCES = {"ra": [350.0, 20.0], "dec": [15.0, 66.0], "z": np.array([0.029, 0.031]), "w": [600, 0.0]}


@pytest.mark.parametrize(
    ("flux", "velocity", "hertz"),
    [
        (2 * u.Jy * u.km / u.s, "rest", 2 * HI / 299792.458 / (1 + SOURCES["z"])),
        (2 * u.Jy * u.km / u.s, "optical", 2 * HI / 299792.458 / (1 + SOURCES["z"]) ** 2),
        (5 * u.mJy * u.MHz, "rest", [5e3] * 2),
        (3e-26 * u.W / u.m**2, "radio", [3, 3]),
    ],
)
def test_each_flux_is_conserved(flux, velocity, hertz):
    table = Table(SOURCES | {"s": np.ones(2) * flux})
    found = (
        GRID.lim.grid_fluxes(table, flux="s", width="w", velocity=velocity).sum("frequency").values
    )
    np.testing.assert_allclose(found[found > 0] * CHANNEL, hertz, rtol=1e-5)


@quiet
def test_alfalfas_flux_is_conserved_in_kelvin():
    table = Table.read(public("alfalfa_a100.csv"))
    table = table[table["Vhelio"] > 1000]
    hertz, dec = np.linspace(1330e6, 1420e6, 61), np.arange(-1.5, 38)
    coords = {
        "frequency": ("frequency", hertz, {"units": "Hz"}),
        "dec": dec,
        "ra": np.arange(360.0),
    }
    grid = xr.DataArray(np.zeros((61, 40, 360)), coords, tuple(coords))
    cube = grid.lim.assign(line="HI", units="K").lim.grid_fluxes(
        table,
        flux="HIflux",
        flux_units="Jy km/s",
        width="W50",
        velocity="optical",
        columns={"ra": "RAdeg_HI", "dec": "DECdeg_HI"},
    )
    janskys = 2e26 * scipy.constants.k * (hertz / scipy.constants.c) ** 2
    areas = np.cos(np.radians(dec)) * np.radians(1) ** 2
    found = np.einsum("zyx,z,y->", cube.values, janskys, areas) * 1.5e6
    given = table["HIflux"] * HI / 299792.458 / (1 + table["Vhelio"] / 299792.458) ** 2
    assert found == pytest.approx(given.sum(), rel=1e-4)


def test_a_line_has_its_width_and_its_pixel_has_its_own_area():
    with no_computing():
        lazy = (
            GRID.lim.assign(units="Jy/sr")
            .chunk()
            .lim.grid_fluxes(SOURCES | {"s": [1, 1]}, flux="s", width="w", flux_units="Jy Hz")
        )
    found = lazy.compute()
    line = found.sel(dec=17.5).sum("ra") + found.sel(dec=12.5).sum("ra")
    variance = line.frequency.weighted(line).var() - CHANNEL**2 / 12
    assert float(variance) ** 0.5 * 2.3548 == pytest.approx(600 / 299792.458 * HI / 1.029, rel=1e-3)
    area = np.radians(60 / 16) * (np.sin(np.radians(70)) - np.sin(np.radians(65)))
    assert float(found.sel(dec=67.5).max()) == pytest.approx(1 / (CHANNEL * area))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no unit"),
        ({"flux_units": "K"}, "cannot be converted"),
        ({"flux_units": "Jy Hz", "width": "s"}, "row 2 has -1"),
    ],
)
def test_a_flux_or_a_width_that_cannot_serve_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        GRID.lim.grid_fluxes(SOURCES | {"s": [1, -1]}, flux="s", **options)


def test_an_even_sky_has_no_gradient_on_a_wide_field():
    ra, sine, stretch = np.random.default_rng(0).uniform(
        [[-30], [np.sin(np.radians(10))], [1 / 1.04]],
        [[30], [np.sin(np.radians(70))], [1 / 1.02]],
        (3, 200_000),
    )
    galaxies = GRID.lim.grid_catalog(
        {"ra": ra % 360, "dec": np.degrees(np.arcsin(sine)), "z": 1 / stretch - 1}
    )
    assert abs(galaxies.mean(["frequency", "ra"])).max() < 0.03
    np.testing.assert_allclose(
        galaxies.std(["frequency", "ra"]), galaxies.shot_noise.mean("ra"), rtol=0.12
    )


def scattered(count, seed, sides=(24, 60, 80)):
    return dict(
        zip(
            "zyx",
            np.random.default_rng(seed).uniform(0, np.c_[list(sides)], (3, count)),
            strict=True,
        )
    )


CUBE = box((13, 21, 21)).where(noise((13, 21, 21), 1) < 1)
WEIGHTS = CUBE.copy(data=np.exp(noise(CUBE.shape, 2)))


def test_a_stack_is_the_weighted_mean_of_its_cutouts_even_at_edges():
    catalog = scattered(30, 0)
    found = CUBE.lim.stack_on(catalog, size=(5, "9 Mpc", 7), weights=WEIGHTS, seed=1)
    values, weights = (
        np.pad(each.fillna(0).values, 3) for each in (CUBE, WEIGHTS.where(CUBE.notnull()))
    )
    places = (
        np.round([catalog[dim] / step for dim, step in zip("zyx", (2, 3, 4), strict=True)]).astype(
            int
        )
        + 3
    )
    cuts = [np.s_[z - 2 : z + 3, y - 1 : y + 2, x - 3 : x + 4] for z, y, x in places.T]
    expected = sum((values * weights)[cut] for cut in cuts) / sum(weights[cut] for cut in cuts)
    assert_close(found["stack"].values, expected)
    assert_close(found.spectrum.values, expected[:, 1, 3])
    np.testing.assert_array_equal(found.lim.plot().lines[0].get_ydata(), found.spectrum)
    np.testing.assert_array_equal(
        found["stack"].lim.plot().collections[0].get_array(), found["stack"][2]
    )


def test_a_lazy_cube_is_read_once_and_its_stack_survives_netcdf():
    fields, reads = xr.concat([CUBE, 2 * CUBE], "field"), []
    lazy = fields.chunk(z=2, field=1)
    lazy = lazy.copy(
        data=lazy.data.map_blocks(
            lambda block: reads.append(block.size) or block, meta=lazy.data._meta
        )
    )
    with xlim.set_options(memory_budget="200 kB"), no_computing():
        found = lazy.lim.stack_on(scattered(30, 0), size=5, seed=1)
    found.lim.to_netcdf("stack.nc")
    assert sum(reads) == fields.size
    assert_close(
        xlim.open_dataset("stack.nc"), fields.lim.stack_on(scattered(30, 0), size=5, seed=1)
    )


def test_stacks_on_clustered_but_unrelated_positions_are_unit_normal():
    cubes = box((150, 13, 21, 21)).lim.smooth("8 Mpc").where(CUBE.x + CUBE.y < 110) + 5
    clumps = {dim: np.repeat(values, 5) for dim, values in scattered(20, 3).items()}
    sigmas = cubes.lim.stack_on(clumps, size=3, seed=1).significance
    assert scipy.stats.kstest(sigmas, "norm").pvalue > 0.001
    assert float(sigmas.std()) == pytest.approx(1, abs=0.17)


def write_meerklass(path, channels):
    cards = {
        "WCSAXES": 2,
        "CTYPE1": "RA---ZEA",
        "CTYPE2": "DEC--ZEA",
        "CRVAL1": -3.0,
        "CRVAL2": -35.0,
    }
    values = noise((9, 7, channels), dtype="f4")
    values[0] = 0
    fits.writeto(
        path, values, fits.Header(cards | {"CRPIX1": 1, "CRPIX2": 1, "CDELT1": 1.0, "CDELT2": 1.0})
    )
    return values


def test_a_meerklass_map_has_its_channels_positions_and_gaps():
    values = write_meerklass("map.fits", 4096)
    cube = xlim.open_cube("map.fits", chunks="auto")
    assert cube.frequency[99].item() == pytest.approx(856e6 + 100 * 208984.375)
    np.testing.assert_array_equal(cube.fillna(0), values)
    assert cube[0].isnull().all()
    part = cube.lim.cut(frequency=("971 MHz", "975 MHz")).compute()
    with pytest.warns(xlim.XlimWarning, match="outside"):
        galaxies = part.lim.grid_catalog({"ra": [357, 10], "dec": [-35, 0], "z": [0.46] * 2})
    assert galaxies.sum("frequency").argmax(...) == {"ra": 0, "dec": 0}
    assert np.isfinite(part.lim.power_spectrum(sky="curved").power).all()
    write_meerklass("a_Npix_count_cube.fits", 5)
    assert (
        xlim.open_cube("a_Npix_count_cube.fits", frequencies=["1 GHz", "1.1 GHz"]).notnull().all()
    )


@quiet
def test_a_meerklass_map_of_other_channels_asks_for_them():
    path = public("meer21cm_test_fits.fits")
    with pytest.raises(ValueError, match="frequencies="):
        xlim.open_cube(path)
    assert xlim.open_cube(path, frequencies=[1, 1.1] * u.GHz).shape == (133, 73, 2)


def test_a_source_at_a_corner_has_the_peak_of_one_at_the_centre():
    grid = wide_cube((4, 21, 21), side=2, centre=(10, 0)).lim.assign(
        units="Jy/beam", beam="0.4 deg"
    )
    sources = {"ra": grid.ra.values[[0, 10]], "dec": grid.dec.values[[0, 10]], "z": [0.3, 0.3]}
    found = grid.lim.grid_fluxes(sources | {"s": [1, 1]}, flux="s", flux_units="Jy Hz").sum(
        "frequency"
    )
    assert found[0, 0] == pytest.approx(found[10, 10].item(), rel=1e-3)


@pytest.mark.parametrize("scale", [1e-50, 1e40])
def test_a_stacks_weights_may_have_any_scale(scale):
    cube, objects = box(noise((6, 8, 8), dtype="f4")), {"z": [4.0], "y": [9.0], "x": [12.0]}
    found = cube.lim.stack_on(objects, size=1, weights=np.full(cube.shape, scale), seed=1)
    assert found.spectrum.item() == pytest.approx(cube.values[2, 3, 3])
