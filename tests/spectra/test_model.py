import numpy as np
import pytest
from astropy.cosmology import Planck18

import xlim
from tests.support import assert_close, bin_numbers, sky, wavevectors

BINS = {"k_perp": [0, 0.3, 0.6, 2], "k_par": [0, 0.1, 0.2, 1]}


def test_the_linear_bias_form():
    model = xlim.model_covariance(
        sky(),
        bias={"co": "3 uK", "gal": 2.0},
        matter_power=lambda k: 100 / k,
        noise_power={"co": 7, "gal": 5},
    )
    grid, edges = sky().lim.geometry, np.append(model.k_lower, model.k_upper[-1])
    k = np.linalg.norm(wavevectors(grid.shape, grid.voxel_size), axis=0)
    k = k[k > 0]
    mean = np.histogram(k, edges, weights=100 / k)[0] / np.histogram(k, edges)[0]
    expected = mean[:, None, None] * np.array([[9, 6], [6, 4]]) + np.diag([7, 5])
    assert_close(model.power.values, expected)
    assert list(model.tracer_units.values) == ["uK", "1"]


def test_beam_channel_width_and_redshift_error_damp_each_mode():
    cube = sky()
    geometry = cube.lim.geometry
    model = xlim.model_covariance(
        cube,
        bias={"co": 1, "gal": 1},
        matter_power=1,
        bins=BINS,
        beam={"co": "4 arcmin"},
        channel_width={"co": "60 MHz"},
        redshift_error={"gal": 0.004},
    )
    z = geometry.redshift
    per_z = 299792.458 / Planck18.H(z).value
    kz, ky, kx = wavevectors(cube.shape, geometry.voxel_size)
    sigma = np.radians(4 / 60) / 2.35482 * Planck18.comoving_distance(z).value
    co = np.exp(-(kx**2 + ky**2) * sigma**2 / 2) * np.sinc(
        kz * per_z * (1 + z) * 0.06 / 30 / (2 * np.pi)
    )
    galaxies = np.exp(-((kz * per_z * 0.004) ** 2) / 2)
    number, count = bin_numbers(cube.shape, geometry.voxel_size, BINS)
    for (i, j), window in {(0, 0): co**2, (0, 1): co * galaxies, (1, 1): galaxies**2}.items():
        assert_close(
            model.power.values[..., i, j].ravel(),
            [window[number == n].mean() for n in range(count)],
            1e-5,
        )


def test_the_model_matches_a_catalogue_whose_redshifts_were_scattered():
    cube = sky((96, 24, 24), band=(29, 31))
    lightcone = xlim.mock.halo_lightcone(cube, min_mass=1e11, seed=1)
    halos = lightcone.catalog()
    exact = cube.lim.grid_catalog(halos, mean="channel")
    halos["redshift"] += np.random.default_rng(0).normal(0, 0.005, len(halos))
    with pytest.warns(xlim.XlimWarning, match="outside"):
        blurred = cube.lim.grid_catalog(halos, mean="channel")
    bins = {"k_perp": [0.05, 2], "k_par": [0.1, 0.13, 0.17, 0.22]}
    ratio = (
        exact.lim.cross_spectrum(blurred, bins=bins).power
        / exact.lim.power_spectrum(bins=bins).power
    )
    model = xlim.model_covariance(
        cube, bias={"a": 1, "b": 1}, matter_power=1, redshift_error={"b": 0.005}, bins=bins
    )
    np.testing.assert_allclose(ratio, model.power[..., 0, 1], atol=0.04)


def test_a_redshift_error_is_the_same_in_redshift_speed_and_length():
    z = sky().lim.geometry.redshift
    forms = (
        0.004,
        f"{299792.458 * 0.004 / (1 + z)} km/s",
        f"{299792.458 * 0.004 / Planck18.H(z).value} Mpc",
    )
    first, *others = (
        xlim.model_covariance(sky(), bias={"a": 1}, matter_power=1, redshift_error={"a": each})
        for each in forms
    )
    for other in others:
        assert_close(other.power, first.power)


def test_an_elliptical_beam_is_refused():
    beam = {"a": xlim.Beam("12 arcmin", "3 arcmin")}
    with pytest.raises(ValueError, match="round beam"):
        xlim.model_covariance(sky(), bias={"a": 1}, matter_power=1, beam=beam)
