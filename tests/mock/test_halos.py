import os
import subprocess
import sys

import astropy.units as u
import numpy as np
import pytest
import scipy
import xarray as xr
from astropy import cosmology as cosmo
from astropy.cosmology import FlatLambdaCDM, Planck18

import xlim
from tests.support import assert_close, public, sky
from xlim import mock
from xlim.cube.aligned import AlignedCubes
from xlim.mock.lightcone import voxel_volumes

COMAP = mock.HaloModel(FlatLambdaCDM(70, 0.286, Ob0=0.047), sigma8=0.82, n_s=0.96)
MASSES = np.geomspace(1e10, 1e16, 1200)


def integral(values, redshift, lightest, model=COMAP):
    heavy = np.geomspace(lightest, 1e16, 1200)
    return np.trapezoid(model.mass_function(heavy, redshift) * values(heavy), np.log(heavy))


def test_the_linear_power_has_its_sigma8():
    k = np.geomspace(1e-4, 100, 4000)
    x = k * 8 / 0.7
    window = 3 * (np.sin(x) - x * np.cos(x)) / x**3
    assert np.trapezoid(COMAP.matter_power(k, 0) * (k * window) ** 2, k) / (
        2 * np.pi**2
    ) == pytest.approx(0.82**2, rel=0.005)


def test_the_high_redshift_correction_multiplies_the_cumulative_count():
    corrected = mock.HaloModel(COMAP.cosmology, sigma8=0.82, n_s=0.96, high_z_correction=True)
    ratio = integral(np.ones_like, 7, 10**11.5, corrected) / integral(np.ones_like, 7, 10**11.5)
    assert np.log10(ratio) == pytest.approx(
        0.144 / (1 + np.exp(14.79 * (1 / 8 - 0.213))), abs=0.002
    )


def test_colossus_is_left_as_it_was_found_and_writes_no_cache(tmp_path):
    code = (
        "import xlim; from colossus.cosmology import cosmology as c; halos = xlim.mock.HaloModel();"
        "halos.bias(1e12, 1); assert c.current_cosmo is None;"
        "mine = c.setCosmology('WMAP9', persistence=''); halos.mass_function(1e12, 1); assert "
        "c.getCurrent() is mine"
    )
    subprocess.run(
        [sys.executable, "-c", code], check=True, env=os.environ | {"HOME": str(tmp_path)}
    )
    assert not list(tmp_path.glob(".colossus/**/*.*")) + list(tmp_path.glob(".colossus/cache/*/*"))


def test_the_star_formation_fit_has_its_stated_accuracy():
    rows = np.loadtxt(public("sfr_behroozi_release.dat"))
    rows = rows[rows[:, 2] > -100]
    misses = abs(np.log10(mock.star_formation_rate(10 ** rows[:, 1], rows[:, 0] - 1)) - rows[:, 2])
    assert np.sqrt(np.mean(misses**2)) < 0.03
    assert np.percentile(misses, 99) < 0.1
    assert misses.max() < 0.4


def test_star_formation_past_its_range_is_refused():
    for rate in (
        mock.star_formation_rate,
        mock.star_formation_table([1e10, 1e12], [2, 4], [[1, np.nan], [1, 9]]),
    ):
        with pytest.raises(ValueError, match="holds"):
            rate(1e11, 9.0)


def test_line_models_follow_the_papers_equations():
    sfr = 30.0
    one_zero = 10 ** ((np.log10(sfr) + 9.76 + 1.0) / 1.27 - 4.31)
    assert mock.interloper_model("CO(5-4)").luminosity(sfr) == pytest.approx(
        0.32 * 125 * one_zero, rel=1e-3
    )
    assert mock.interloper_model("CI").luminosity(sfr) == pytest.approx(
        0.18 * 4.27**3 * one_zero, rel=1e-3
    )
    assert 1.11 * (
        np.log10(mock.co_model("CO(2-1)").luminosity(sfr) / 8) + 4.31
    ) + 0.6 == pytest.approx(np.log10(sfr * 1e10), abs=1e-4)
    assert mock.lyman_alpha_model(extinction=2.5).luminosity(1.0) * 3.828e33 == pytest.approx(
        6.78e40, rel=0.01
    )


def test_the_co_line_ratio_at_z_7_matches_an_independent_halo_model():
    for times_bias, ratio in (True, 0.78), (False, 0.74):
        low, high = (
            mock.mean_brightness(mock.co_model(line), 6.68, halo_model=COMAP, times_bias=times_bias)
            for line in ("co10", "co21")
        )
        assert high / low == pytest.approx(ratio, abs=0.01)


def test_one_halo_is_painted_with_its_flux():
    cube = sky()
    z = 115.2712018 / cube.frequency[5].item() - 1
    halo = {
        "ra": [cube.ra[3].item()],
        "dec": [cube.dec[4].item()],
        "z": [z],
        "mass": [1e12],
        "rate": [2.0],
    }
    lightcone, model = (
        mock.catalog_lightcone(cube, halo, sfr="rate"),
        mock.LineModel("CO(1-0)", lambda sfr: 1e5 * sfr),
    )
    flux = (
        2e5
        * u.Lsun
        / (4 * np.pi * Planck18.luminosity_distance(z) ** 2)
        / (u.GHz / 16)
        / (2 * u.arcmin) ** 2
    )
    painted = mock.paint(lightcone, model, units="Jy/sr")
    assert painted[5, 4, 3] == painted.sum() == pytest.approx(flux.to_value("Jy/sr"), rel=1e-4)
    assert_close(mock.paint(lightcone, model), painted.lim.to_units("uK"), 1e-5)
    assert mock.paint(lightcone, mock.co_model("CO(2-1)")).frequency[5] == pytest.approx(
        230.538 / (1 + z)
    )


def test_broadening_keeps_the_flux_and_has_the_virial_width():
    cube = sky((200, 4, 4), band=(29.9, 30.1))
    z = 115.2712018 / cube.frequency[100].item() - 1
    halos = {
        key: np.full(4000, value)
        for key, value in {"ra": 170.01, "dec": 52.51, "z": z, "mass": 1e12, "sfr": 1.0}.items()
    }
    lightcone, model = (
        mock.catalog_lightcone(cube, halos, sfr="sfr", seed=1),
        mock.LineModel("CO(1-0)", np.abs),
    )
    profile = mock.paint(lightcone, model, broaden=True).sum(["ra", "dec"])
    assert profile.sum() == pytest.approx(mock.paint(lightcone, model).sum().item(), rel=1e-3)
    speeds = (cube.frequency / cube.frequency[100] - 1) * 299792.458
    radius = np.cbrt(3 * 1e12 * u.Msun / (4 * np.pi * 175 * Planck18.critical_density(z)))
    virial = np.sqrt(4.30091e-9 * 1e12 / radius.to_value("Mpc"))
    assert np.sqrt((speeds**2).weighted(profile).mean()) == pytest.approx(
        virial * np.sqrt(2 / 3) / 0.866 / 2.3548, rel=0.02
    )


def test_the_spectra_agree_with_the_halo_model_on_linear_scales():
    grid = mock.empty_box((96, 96, 96), voxel_size="6 Mpc", redshift=3, cosmology=COMAP.cosmology)
    model, options, fields = mock.co_model(), {"halo_model": COMAP}, []
    for seed in range(6):
        lightcone = mock.halo_lightcone(grid, resolved_mass=5e11, seed=seed, **options)
        galaxies = grid.lim.grid_catalog(mock.select_galaxies(lightcone, min_mass=1e12))
        fields.append(
            xlim.stack_tracers({"co": mock.paint(lightcone, model), "galaxies": galaxies})
        )
    tracers = xr.concat(fields, "field")
    density = integral(np.ones_like, 3, 1e12)
    bias = integral(lambda m: COMAP.bias(m, 3), 3, 1e12) / density
    mean, tb = (
        mock.mean_brightness(model, 3, times_bias=each, **options) for each in (False, True)
    )
    assert tracers.co.mean() == pytest.approx(mean, rel=0.02)
    assert tracers.galaxies.attrs["n_objects"] == pytest.approx(density * 576**3, rel=0.02)

    def light(mass):
        return model.luminosity(mock.star_formation_rate(mass, 3))

    per_light = mean / integral(light, 3, 1e10)
    scatter = np.exp((0.3 * np.log(10)) ** 2 * (1 + 1.27**-2))
    shared = per_light * integral(light, 3, 1e12) / density
    shot = [
        [per_light**2 * scatter * integral(lambda m: light(m) ** 2, 3, 1e10), shared],
        [shared, 1 / density],
    ]
    measured = tracers.lim.covariance(bins=np.geomspace(0.04, 0.2, 8), average_over="field")
    expected = (
        COMAP.matter_power(measured.k.values, 3)[:, None, None] * np.outer([tb, bias], [tb, bias])
        + shot
    )
    assert (abs(measured.power - expected) < 3 * measured.error + 0.03 * expected).all()


def test_summed_faint_halos_have_the_mean_and_variance_of_listed_ones():
    grid = mock.empty_box((40, 40, 40), voxel_size="4 Mpc", redshift=3)
    listed, summed = (
        mock.halo_lightcone(
            grid, resolved_mass=mass, star_formation=lambda m, z: (m < 1e11) * m / 1e10, seed=1
        )
        for mass in (None, 1e11)
    )
    listed, summed = (mock.paint(each, mock.co_model()) for each in (listed, summed))
    assert summed.mean() == pytest.approx(listed.mean().item(), rel=0.01)
    assert summed.var() == pytest.approx(listed.var().item(), rel=0.04)


def test_the_abundance_evolves_across_the_band():
    cube = sky((8, 30, 30), pixel=4, band=(26, 34)).lim.assign(cosmology=COMAP.cosmology)
    redshifts = mock.halo_lightcone(cube, halo_model=COMAP, min_mass=1e12, seed=1).catalog()[
        "redshift"
    ]
    edges = 115.2712018 / np.linspace(34, 26, 9) - 1
    volumes = np.diff(FlatLambdaCDM(70, 0.286).comoving_volume(edges).value) * 4 / 41252.96
    expected = volumes * [integral(np.ones_like, z, 1e12) for z in (edges[1:] + edges[:-1]) / 2]
    np.testing.assert_allclose(np.histogram(redshifts, edges)[0], expected, rtol=0.25)


def test_selections_keep_their_share_and_refuse_unlisted_halos():
    lightcone = mock.halo_lightcone(sky((16, 25, 25), pixel=4), min_mass=1e11, seed=1)
    sparse = mock.select_galaxies(lightcone, duty_cycle=0.2, sparse=("50 arcsec", "100 arcsec"))
    assert len(sparse) == pytest.approx(0.05 * len(lightcone.mass), rel=0.06)
    assert ((sparse["dec"] - 52.5 + 50 / 60) * 3600 % 100 < 50.01).all()
    bright = mock.select_galaxies(
        lightcone, brighter_than=(mock.lyman_alpha_model(), "6.78e43 erg/s")
    )
    assert bright["sfr"].min() == pytest.approx(100, rel=0.01)
    with pytest.raises(ValueError, match="lists only halos above"):
        mock.select_galaxies(lightcone, min_mass=5e10)


def test_the_units_of_a_users_halos_and_rates_are_read():
    with open("halos.csv", "w") as file:
        file.write("ra,dec,z,mass,sfr\ndeg,deg,,1e10 Msun/h,Msun/Gyr\n170,52.5,2.84,100,5e9\n")
    halos = mock.catalog_lightcone(sky(), "halos.csv", sfr="sfr")
    assert_close([halos.mass[0] * Planck18.h / 1e12, halos.sfr[0]], [1, 5], 1e-6)
    rate = mock.star_formation_table([1e10, 1e12], [2, 4], [[1e9, 1e11]] * 2 * u.Msun / u.Gyr)
    assert rate((1e11 * u.Msun).to("kg"), 3.0) == pytest.approx(10)
    with pytest.raises(ValueError, match="not logarithms"):
        mock.catalog_lightcone(sky(), {"ra": [170], "dec": [52.5], "z": [2.84], "mass": [12.0]})


@pytest.mark.parametrize(
    "cosmology",
    [
        cosmo.LambdaCDM(70, 0.3, 0.6, Ob0=0.05),
        cosmo.wCDM(70, 0.3, 0.6, w0=-0.8, Ob0=0.05),
        cosmo.w0waCDM(70, 0.3, 0.8, w0=-0.9, wa=-0.3, Ob0=0.05),
        cosmo.Flatw0waCDM(70, 0.3, w0=-0.9, wa=0.3, Ob0=0.05),
        cosmo.LambdaCDM(67, 0.32, 0.68, Ob0=0.05),
    ],
)
def test_growth_and_volumes_are_right_in_any_cosmology(cosmology):
    def slopes(a, state):
        rate = cosmology.efunc(1 / a - 1)
        return state[1] / (a**3 * rate), 1.5 * cosmology.Om0 * state[0] / (a**2 * rate)

    start = 1e-3, 1e-9 * cosmology.efunc(999)
    solved = scipy.integrate.solve_ivp(
        slopes, (1e-3, 1), start, t_eval=[0.25, 1], rtol=1e-8, atol=1e-12
    )
    model = xlim.mock.HaloModel(cosmology, sigma8=0.8, n_s=0.96)
    assert model.growth(3) == pytest.approx(solved.y[0, 0] / solved.y[0, 1], rel=3e-3)
    cube = sky().lim.assign(cosmology=cosmology)
    np.testing.assert_allclose(
        voxel_volumes(AlignedCubes([cube])), cube.lim.geometry.voxel_volume, rtol=0.05
    )
