"""The pixel window, against skies that are drawn on a finer grid and then put into voxels."""

import functools

import numpy as np
import pytest
import scipy
import xarray as xr

from tests.support import box, noise, quiet, wavevectors

pytestmark = pytest.mark.xdist_group("pixel window")

SHAPE, SPACING, FINER = (16, 16, 16), np.array([6.0, 4.0, 5.0]), 5
NYQUIST = np.pi / SPACING
EDGES = np.array([0.3, 0.5, 0.65, 0.8]) * NYQUIST.min()
CYLINDERS = {"k_perp": [0.1, 0.3, 0.8 * NYQUIST[2]], "k_par": [0, 0.2, 0.8 * NYQUIST[0]]}
FINE = tuple(FINER * n for n in SHAPE)
KZ, KY, KX = wavevectors(FINE, SPACING / FINER)


# Each fine cell holds the sky's average over it, so that a voxel's average is that of the sky.
CELL = np.sinc(np.array([KZ, KY, KX]).T * SPACING / (2 * np.pi * FINER)).prod(axis=-1).T


def model(k):
    return 300 / (1 + (k / 0.1) ** 2) ** 0.75


def beam(fwhm):
    return np.exp(-(KY**2 + KX**2) * fwhm**2 / (16 * np.log(2)))


@functools.cache
def amplitudes(fwhm):
    power = model(np.sqrt(KZ**2 + KY**2 + KX**2)) * np.prod(FINE) / np.prod(SPACING / FINER)
    return (power**0.5 * CELL * beam(fwhm))[..., : FINE[2] // 2 + 1].astype("f4")


def fine_sky(seed, fwhm=0):
    """Return a sky whose modes all have their mean power, so that few draws are needed."""
    modes = scipy.fft.rfftn(noise(FINE, seed, "f4"))
    return scipy.fft.irfftn(modes / abs(modes) * amplitudes(fwhm), FINE)


def in_voxels(values):
    blocks = values.reshape([n for size in SHAPE for n in (size, FINER)])
    return box(blocks.mean(axis=(1, 3, 5)), SPACING, units="uK")


def catalogue(values, assignment):
    """Grid one galaxy in each fine cell, whose weight follows the sky."""
    places = (np.indices(FINE).reshape(3, -1).T - FINER // 2) * SPACING / FINER
    table = dict(zip("zyx", places.T, strict=True)) | {"weight": 1 + values.ravel() / 100}
    grid = box(np.zeros(SHAPE), SPACING)
    return grid.lim.grid_catalog(table, weights="weight", method=assignment, periodic=True)


def ratio(cubes, others=None, **options):
    """Return the mean measured power of masked and weighted maps, over what is expected."""
    seen, weights = box(noise(SHAPE, 90), SPACING) < 1.5, box(np.exp(noise(SHAPE, 91) / 3), SPACING)
    cubes, others = (each and xr.concat(each, "mock") for each in (cubes, others))
    first = None if others is None else others[0]
    survey = cubes[0].where(seen).lim.estimator(other=first, weights=weights, **options)
    measured = survey.measure(cubes, others, errors=None).power.mean("mock")
    return (measured / survey.expected(model).power).values


@pytest.fixture(scope="module")
def voxels():
    return [in_voxels(fine_sky(seed)) for seed in range(60)]


@pytest.mark.parametrize("bins", [EDGES, CYLINDERS])
def test_a_sky_that_is_averaged_over_voxels_has_the_amplitude_one(voxels, bins):
    np.testing.assert_allclose(ratio(voxels, bins=bins), 1, atol=0.02)
    assert ratio(voxels, bins=bins, pixel_window=False).min() < 0.85


@pytest.mark.parametrize(("before", "after"), [(5, 0), (0, 8), (5, 7)])
def test_a_beam_tames_aliasing_only_if_it_comes_before_the_voxels(before, after):
    def observed(seed):
        cube = in_voxels(fine_sky(seed, before))
        cube = cube.lim.assign(beam=f"{before} Mpc") if before else cube
        return cube.lim.convolve_beam(f"{after} Mpc", periodic=True) if after else cube

    np.testing.assert_allclose(ratio([*map(observed, range(40))], bins=EDGES), 1, atol=0.02)


@pytest.mark.parametrize("assignment", ["nearest", "cic"])
def test_a_catalogue_has_the_window_of_its_assignment(assignment, voxels):
    galaxies = [catalogue(fine_sky(seed), assignment) for seed in range(20)]
    galaxies = [(100 * each).assign_attrs(each.attrs) for each in galaxies]
    np.testing.assert_allclose(ratio(voxels[:20], galaxies, bins=EDGES), 1, atol=0.02)
    np.testing.assert_allclose(ratio(galaxies, bins=EDGES), 1, atol=0.02)


def test_shot_noise_stays_white_in_voxels_and_follows_jings_form_in_clouds():
    cube, bins = box(SHAPE, SPACING), np.linspace(0.1, 1.1, 6)
    np.testing.assert_allclose(cube.lim.estimator(bins=bins).expected(7).power, 7, rtol=1e-5)
    k = wavevectors(SHAPE, SPACING)
    aliased = np.prod(
        [1 - 2 / 3 * np.sin(q * d / 2) ** 2 for q, d in zip(k, SPACING, strict=True)], 0
    )
    number = np.digitize(np.linalg.norm(k, axis=0), bins)
    found = cube.assign_attrs(assignment="cic").lim.estimator(bins=bins).expected(1).power
    np.testing.assert_allclose(found, [aliased[number == n].mean() for n in range(1, 6)], rtol=0.01)


@quiet  # since modes of a fixed power are not Gaussian
def test_band_powers_undo_it(voxels):
    cubes = xr.concat(voxels, "mock")
    found = cubes.lim.band_powers(bins=EDGES, average_over="mock", pixel_window=True).power
    np.testing.assert_allclose(
        found, cubes[0].lim.expected_spectrum(model, bins=EDGES).power, rtol=0.03
    )


@pytest.mark.parametrize("assignment", ["nearest", "cic"])
def test_the_noise_of_a_catalogue_follows_its_assignment(assignment):
    def unclustered(seed):
        places = (np.random.default_rng(seed).uniform(0, 16, (5000, 3)) - 0.5) * SPACING
        table = dict(zip("zyx", places.T, strict=True))
        return box(SHAPE, SPACING).lim.grid_catalog(table, method=assignment, periodic=True)

    galaxies = xr.concat(map(unclustered, range(100)), "mock")
    survey = galaxies[0].lim.estimator(bins=[0.3, 0.5, 0.7, 1])
    floor = survey.expected(0, noise=galaxies.shot_noise).power
    np.testing.assert_allclose(
        survey.measure(galaxies, errors=None).power.mean("mock"), floor, 0.02
    )
