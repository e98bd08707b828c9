"""Band powers, against the model that the surveys were drawn from."""

import warnings

import numpy as np
import pytest
import xarray as xr

import xlim
from tests.inference.surveys import FWHM, SPACING, Survey, model
from tests.support import assert_close, bin_numbers, box, no_computing, noise, quiet, wavevectors

EDGES = [0.06, 0.15, 0.25, 0.4, 0.6]
CYLINDERS = {"k_perp": [0, 0.15, 0.3], "k_par": [0, 0.2, 0.4, 0.7]}
SURVEY = Survey((20, 24, 24), noise=1.0)


def bands(kind, count=1, **options):
    cube, keywords = SURVEY.arguments(kind, *SURVEY.draw(count, 4))
    keywords |= {"noise": box(SURVEY.sigma, SPACING)} if kind == "auto" else {}
    return cube.lim.band_powers(**keywords, **options)


@pytest.mark.parametrize(
    ("kind", "bins"), [("auto", EDGES), ("cross", EDGES), ("split", EDGES), ("cross", CYLINDERS)]
)
def test_their_mean_is_the_model_and_their_scatter_their_error(kind, bins):
    found = bands(kind, 100, bins=bins)
    number, count = bin_numbers(SURVEY.shape, SPACING, bins)
    truth = [model(SURVEY.k[number == n]).mean() for n in range(count)]
    power, error = (found[name].values.reshape(100, -1) for name in ("power", "error"))
    assert (abs(power.mean(axis=0) - truth) < 3.5 * power.std(axis=0) / 10).all()
    np.testing.assert_allclose(power.std(axis=0), np.sqrt(np.mean(error**2, axis=0)), rtol=0.3)


def test_an_even_box_needs_no_correction():
    cube = box((12, 12, 12))
    assert_close(cube.lim.band_powers().power, cube.lim.power_spectrum().power, 1e-4)


def test_a_band_that_the_beam_erases_is_nan():
    found = bands("split", bins={"k_perp": [0, 0.2, 0.4, 1.2], "k_par": 2}).squeeze("field")
    assert (found.power.isnull() == (found.survival < 0.05)).all()
    assert found.power[0].notnull().all()
    assert found.power[-1].isnull().all()
    assert xlim.chi_squared(found, model).dof == found.power.count()


def test_a_transfer_is_undone():
    cube = box((12, 12, 12))
    filtered = cube.lim.apply_transfer(lambda k_perp, k_par: 0.25)
    found = filtered.lim.band_powers(other=cube, transfer=lambda k_perp, k_par: 0.25)
    assert_close(found.power, cube.lim.power_spectrum().power, 1e-4)


def test_lazy_fields_give_the_same_later():
    splits, _ = SURVEY.draw(2, 1)
    options = {"splits": "split", "weights": SURVEY.weights, "average_over": "field", "bins": EDGES}
    with no_computing():
        lazy = splits.chunk(field=1, z=7).lim.band_powers(**options)
    assert_close(lazy.compute(), splits.lim.band_powers(**options), 1e-7)


def test_they_survive_netcdf(tmp_path):
    found = bands("cross", 2, bins=CYLINDERS)
    found.lim.to_netcdf(tmp_path / "bands.nc")
    opened = xlim.open_dataset(tmp_path / "bands.nc").load()
    assert_close(opened, found)
    xr.testing.assert_allclose(xlim.fit_amplitude(opened, model), xlim.fit_amplitude(found, model))


def test_bands_that_cannot_be_had_are_refused():
    cube = box((16, 16, 16))
    with pytest.raises(ValueError, match="errors='window' or 'jackknife'"):
        cube.lim.band_powers(errors="modes")
    with pytest.raises(ValueError, match="Under 5%"):
        cube.lim.band_powers(transfer=lambda k_perp, k_par: 0.01)
    corner = cube.where((cube.x < 10) & (cube.y < 8) & (cube.z < 5))
    with pytest.raises(ValueError, match="narrower than this footprint"):
        corner.lim.band_powers(bins=20)


@quiet  # since modes of a fixed power are not Gaussian
def test_a_beam_does_not_tilt_a_wide_band_towards_its_lowest_modes():
    survey, edges = Survey(), [0.1, 0.18, 0.3, 0.45]
    power = model(np.where(survey.k > 0, survey.k, np.inf))
    modes = np.fft.fftn(noise(survey.shape))
    modes *= np.sqrt(power * modes.size / np.prod(SPACING)) / abs(modes)  # so no cosmic variance
    true, seen = (box(np.fft.ifftn(modes * gain).real, SPACING) for gain in (1, survey.beam))
    bands = seen.lim.assign(beam=f"{FWHM} Mpc").lim.band_powers(bins=edges, periodic=True)
    np.testing.assert_allclose(bands.power, true.lim.power_spectrum(bins=edges).power, rtol=0.01)


@pytest.mark.parametrize("slope", [-2, -4])
@pytest.mark.parametrize("first", [0.2, 0.3])
def test_stronger_modes_below_the_bins_do_not_bias_the_first_band(slope, first):
    shape, spacing, edges = (24, 24, 24), (5.0, 5.0, 5.0), [first, 1.4 * first, 2 * first]
    k = np.linalg.norm(wavevectors(shape, spacing), axis=0)
    power = np.where(k > 0, k, np.inf) ** slope
    # Fixed amplitudes leave little scatter, so that a few boxes show a bias.
    modes = np.fft.fftn(noise((16, *shape)), axes=(1, 2, 3))
    fields = np.fft.ifftn(modes / abs(modes) * np.sqrt(power / 125), axes=(1, 2, 3), norm="ortho")
    seen = np.hypot(*np.mgrid[-12:12, -12:12]) < 10
    with warnings.catch_warnings(action="ignore", category=xlim.XlimWarning):  # of the leakage
        cubes = box(np.where(seen, fields.real, np.nan), spacing)
        bands = cubes.lim.band_powers(bins=edges, average_over="field")
    number, count = bin_numbers(shape, spacing, edges)
    truth = [power[number == n].mean() for n in range(count)]
    np.testing.assert_allclose(bands.power, truth, rtol=0.08)
