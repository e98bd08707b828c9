"""The curved sky and multipoles, against direct sums and fields made without xlim."""

import functools

import numpy as np
import pytest
import scipy
import xarray as xr
from astropy.cosmology import LambdaCDM

import xlim
from tests.io.layouts import write_fits
from tests.spectra.wide_fields import observe, positions, wide_cube
from tests.support import (
    assert_close,
    bin_numbers,
    box,
    no_computing,
    noise,
    quiet,
    sky,
    wavevectors,
)
from xlim.cube.aligned import AlignedCubes
from xlim.cube.geometry import padded_grid

SHAPE = (6, 7, 8)
UNEVEN = wide_cube(SHAPE, values=np.where(noise(SHAPE, 1) > 1, np.nan, 3 + noise(SHAPE)))
UNEVEN = UNEVEN.assign_coords(frequency=UNEVEN.frequency * (1 + 0.01 * noise(6, 4)))
WEIGHTS = UNEVEN.copy(data=np.exp(noise(SHAPE, 2) / 2))
EDGES = [0.001, 0.005, 0.008, 0.0105]


def smooth_power(k):
    return 1e5 * np.exp(-((k / 0.03) ** 2))


def direct_modes(cube, weights, order):
    """Return the sums over voxels at the box's wavevectors, and the sum of v w^2."""
    rays = AlignedCubes([cube], "curved").sky.cone
    where, volumes = positions(cube)
    axes = np.linalg.lstsq(
        where[:, 0].reshape(3, -1).T / rays.radii[0], rays.directions.reshape(3, -1).T
    )[0]
    np.testing.assert_allclose(axes @ axes.T, np.eye(3), atol=1e-9)  # so the box is only turned
    where, weights = axes.T @ where.reshape(3, -1), np.where(cube.isnull(), 0, weights)
    values = np.nan_to_num(
        cube.values - np.nansum(cube.values * weights * volumes) / (weights * volumes).sum()
    )
    k = np.reshape(wavevectors(rays.grid.shape, rays.grid.spacing), (3, -1)).T
    mu = k @ where / np.outer(np.linalg.norm(k, axis=1).clip(1e-30), np.linalg.norm(where, axis=0))
    kernel = np.exp(-1j * k @ where) * scipy.special.eval_legendre(order, mu)
    number = bin_numbers(rays.grid.shape, rays.grid.spacing, EDGES)[0].ravel()
    return kernel @ (volumes * weights * values).ravel(), (volumes * weights**2).sum(), number


@pytest.mark.parametrize("centre", [(0, 20), (100, 58)])
def test_multipoles_equal_the_direct_sums_over_voxels(centre):
    cube = UNEVEN.assign_coords(wide_cube(SHAPE, centre=centre).drop_vars("frequency").coords)
    found = cube.lim.power_spectrum(
        bins=EDGES, weights=WEIGHTS.values, sky="curved", multipoles=(0, 2, 4)
    )
    plain, norm, number = direct_modes(cube, WEIGHTS.values, 0)
    for order in 0, 2, 4:
        power = (
            (2 * order + 1)
            * (plain * direct_modes(cube, WEIGHTS.values, order)[0].conj()).real
            / norm
        )
        expected = [power[number == n].mean() for n in range(3)]
        # The last bin may reach the planes at Nyquist's frequency, which have no opposite.
        np.testing.assert_allclose(found.power.sel(multipole=order)[:2], expected[:2], rtol=1e-4)


@pytest.mark.parametrize("errors", ["modes", "window"])
def test_a_narrow_field_is_the_flat_one(errors):
    cube = sky((16, 12, 14), band=(29.99, 30.01), pixel=0.05, centre=(170, 0)).where(
        noise((16, 12, 14), 3) < 1.5
    )
    splits = cube.expand_dims(half=2).lim.add_noise(1, seed=1)
    flat, curved = (
        splits.lim.split_spectrum("half", bins=4, sky=s, multipoles=[0, 2], errors=errors)
        for s in ("flat", "curved")
    )
    assert_close(curved.power.values, flat.power.values, 0.01)
    np.testing.assert_allclose(curved.error, flat.error, rtol=0.1)
    flat, curved = (
        cube.lim.expected_spectrum(lambda a, b: 1 + b, sky=s, bins=4, multipoles=[0, 2])
        for s in ("flat", "curved")
    )
    assert_close(curved.power.values, flat.power.values, 0.001)


def test_a_box_has_the_multipoles_of_its_modes():
    cube, spacing, edges = box((10, 12, 14)), (2, 3, 4), [0.2, 0.5, 0.8]
    kz, ky, kx = wavevectors(cube.shape, spacing)
    number, mu = (
        bin_numbers(cube.shape, spacing, edges)[0],
        kz / np.sqrt(kz**2 + ky**2 + kx**2).clip(1e-9),
    )
    power = abs(np.fft.fftn(cube.values)) ** 2 * 24 / cube.size * 2.5 * (3 * mu**2 - 1)
    found = cube.lim.power_spectrum(bins=edges, multipoles=[2])
    assert_close(found.power.values, [[power[number == n].mean() for n in range(2)]])
    found.lim.to_netcdf("poles.nc")
    assert_close(xlim.open_dataset("poles.nc"), found)
    assert len(found.lim.plot().containers) == 1


@pytest.mark.parametrize("errors", ["modes", "window"])
def test_kaisers_multipoles_have_their_expected_mean_and_their_errors(errors):
    grid, edges = (
        wide_cube((40, 36, 36), side=45, redshifts=(0.3, 0.5)),
        [0.01, 0.018, 0.026, 0.034],
    )
    cubes = xr.concat(
        [observe(grid, smooth_power, seed, 0.8, 56) for seed in range(24)], "field"
    ).astype("f4")
    options = {"bins": edges, "sky": "curved", "multipoles": (0, 2)}
    found = cubes.lim.power_spectrum(errors=errors, **options)
    expected = grid.lim.expected_spectrum(
        lambda a, b: smooth_power(np.hypot(a, b)) * (1 + 0.8 * b**2 / (a**2 + b**2)) ** 2, **options
    )
    scatter = found.power.std("field")
    assert (
        abs(found.power.mean("field") - expected.power)
        < 0.03 * expected.power + 3 * scatter / 24**0.5
    ).all()
    assert 0.65 < (scatter / found.error.mean("field")).mean() < 1.1  # they err on the large side
    fit = xlim.fit_amplitude(found.sel(multipole=0), expected.sel(multipole=0))
    assert float(fit.amplitude.mean()) == pytest.approx(1, abs=0.04)


def test_white_noise_has_the_power_of_its_true_voxels_in_any_projection_and_cosmology():
    cards = {
        "CTYPE1": "RA---ZEA",
        "CTYPE2": "DEC--ZEA",
        "CRVAL2": 88.0,
        "CDELT1": -1.5,
        "CDELT2": 1.5,
        "CRPIX1": 12.0,
        "CRPIX2": 12.0,
        "CRVAL3": 1.1e9,
        "CDELT3": -5e6,
    }
    cosmology = LambdaCDM(70, 0.3, 0.4)
    cube = xlim.open_cube(write_fits(values=noise((32, 24, 24)), **cards)).lim.assign(
        line="HI", cosmology=cosmology
    )
    edges = xlim.LINES["HI"] / (1.1e9 - 5e6 * (np.arange(33) - 1.5)) - 1
    volumes = np.diff(cosmology.comoving_volume(edges).value) * np.radians(1.5) ** 2 / (4 * np.pi)
    found = cube.lim.power_spectrum(sky="curved", bins=1)
    assert found.volume == pytest.approx(volumes.sum() * 24**2, rel=1e-3)
    white = (volumes**2).sum() / volumes.sum()
    assert found.power.item() == pytest.approx(white, rel=0.04)
    assert cube.lim.expected_spectrum(
        0, noise=1, sky="curved", bins=1
    ).power.item() == pytest.approx(white, rel=2e-3)


def test_lazy_cubes_give_the_same_later_or_are_refused_with_their_need():
    options = {
        "sky": "curved",
        "weights": (WEIGHTS, None),
        "errors": "window",
        "multipoles": (0, 2),
        "bins": EDGES,
    }
    with no_computing():
        lazy = UNEVEN.chunk(frequency=2).lim.cross_spectrum(WEIGHTS, **options)
    assert_close(lazy.compute(), UNEVEN.lim.cross_spectrum(WEIGHTS, **options), 1e-6)
    with (
        xlim.set_options(memory_budget="20 kB"),
        pytest.raises(ValueError, match=r"curved sky needs \d"),
    ):
        UNEVEN.chunk().lim.power_spectrum(sky="curved")


def test_band_powers_and_a_transfer_follow_the_curved_sky():
    grid, edges = wide_cube((32, 28, 28), side=45, redshifts=(0.3, 0.5)), [0.008, 0.016, 0.024]
    cubes = xr.concat([observe(grid, smooth_power, seed, cells=48) for seed in range(12)], "field")
    bands = cubes.where(grid.dec < 35).lim.band_powers(
        sky="curved", bins=edges, average_over="field"
    )
    assert xlim.fit_amplitude(bands, smooth_power).amplitude.item() == pytest.approx(1, abs=0.06)
    options = {"sky": "curved", "bins": edges}
    modes = cubes[0].lim.foreground_modes(2, method="polynomial")
    level = cubes.lim.remove_foregrounds(modes)
    loss = cubes[0].lim.measure_transfer(
        lambda c: c.lim.remove_foregrounds(modes), model=smooth_power, seed=1, n_mocks=12, **options
    )
    after, before = (
        each.lim.power_spectrum(average_over="field", **options).power for each in (level, cubes)
    )
    np.testing.assert_allclose(loss.auto, after / before, atol=4 * float(loss.auto_error.max()))


@quiet
def test_the_posterior_equals_the_dense_solution():
    tracers = UNEVEN.to_dataset(name="a")
    covariance = tracers.lim.covariance(sky="curved", bins=[0, 0.003, 0.006, 1])
    covariance["power"] = covariance.power * 0 + np.array([3e7, 1e7, 0])[:, None, None]
    found = tracers.lim.posterior(
        "a",
        noise={"a": WEIGHTS},
        covariance=covariance,
        sky="curved",
        padding="1e-6 Mpc",
        tolerance=1e-9,
    )
    rays = AlignedCubes([UNEVEN], "curved").sky.cone
    grid = padded_grid(rays.grid, 1e-6)
    k = np.reshape(wavevectors(grid.shape, grid.spacing), (3, -1)).T
    power = np.array([3e7, 1e7, 0])[np.digitize(np.linalg.norm(k, axis=1), [0.003, 0.006])]
    waves = np.exp(1j * k @ (rays.directions[:, None] * rays.radii[:, None, None]).reshape(3, -1))
    prior = ((waves.T * power) @ waves.conj()).real / (grid.size * grid.voxel_volume)
    data, seen = (
        (UNEVEN - UNEVEN.weighted(WEIGHTS**-2).mean()).values.ravel(),
        UNEVEN.notnull().values.ravel(),
    )
    total = (prior + np.diag(WEIGHTS.values.ravel() ** 2))[np.ix_(seen, seen)]
    assert_close(
        found.reconstruction.values.ravel(),
        prior[:, seen] @ np.linalg.solve(total, data[seen]),
        1e-5,
    )


@quiet
def test_the_posterior_beats_the_flat_one_and_its_errors_hold():
    truth = observe(wide_cube((32, 28, 28)), smooth_power, 0, cells=64)
    sigma = 2 * float(truth.std())
    data = xlim.stack_tracers(
        {"line": truth.lim.add_noise(sigma, seed=1), "galaxies": truth.lim.add_noise(sigma, seed=2)}
    )
    noise = dict.fromkeys(data, sigma)
    flat, curved = (
        data.lim.posterior("line", noise=noise, sky=s, samples=3, seed=1, tolerance=1e-3)
        for s in ("flat", "curved")
    )
    assert (curved.reconstruction - truth).std() < (flat.reconstruction - truth).std()
    assert float((curved.reconstruction - truth).var() / (curved.error**2).mean()) == pytest.approx(
        1, abs=0.25
    )


def test_what_the_curved_sky_cannot_do_is_said():
    with pytest.warns(xlim.XlimWarning, match='sky="curved"'):
        wide_cube(SHAPE).lim.power_spectrum()
    with pytest.warns(xlim.XlimWarning, match="Use multipoles"):
        UNEVEN.lim.power_spectrum(sky="curved", bins={"k_perp": 2, "k_par": 2})
    for cube, options, message in [
        (box(), {"sky": "curved"}, "is a box"),
        (box(), {"sky": "round"}, "not 'round'"),
        (box(), {"multipoles": [1]}, "even numbers"),
        (box(), {"multipoles": [2], "bins": {"k_perp": 2, "k_par": 2}}, "spherical"),
        (UNEVEN, {}, 'sky="curved"'),
    ]:
        with pytest.raises(ValueError, match=message):
            cube.lim.power_spectrum(**options)


def test_a_quadrupole_is_not_compared_with_a_monopole():
    cube = box((12, 12, 12))
    found, expected = (
        call(bins=3, multipoles=(0, 2))
        for call in (cube.lim.power_spectrum, functools.partial(cube.lim.expected_spectrum, 24))
    )
    assert (xlim.chi_squared(found, expected).p_value > 0.01).all()
    for spectrum, model in (found, 24), (found.sel(multipole=2), expected.sel(multipole=0)):
        with pytest.raises(ValueError, match="for the multipoles"):
            xlim.chi_squared(spectrum, model)


@pytest.mark.parametrize("bins", [None, 4])
def test_white_noise_has_no_quadrupole_in_the_bins_that_are_chosen(bins):
    cube = box((48, 32, 32), spacing=(6.0, 2.0, 2.0))
    found = cube.lim.power_spectrum(multipoles=[0, 2], bins=bins).sel(multipole=2)
    assert found.k_upper.max() <= np.pi / 6 * (1 + 1e-9)
    assert (abs(found.power) < 4 * found.error).all()
    assert cube.lim.expected_spectrum(1, multipoles=[0, 2], bins=bins).k.equals(
        found.k.drop_vars("multipole")
    )


def test_in_curved_space_the_rays_have_the_transverse_distance():
    cosmology = LambdaCDM(70, 0.3, 0.4)
    cube = sky((9, 8, 8)).lim.assign(cosmology=cosmology)
    redshift = xlim.LINES["CO(1-0)"] / 30e9 - 1
    distance = cosmology.comoving_transverse_distance(redshift).value
    assert AlignedCubes([cube], "curved").sky.cone.radii[4] == pytest.approx(distance)
