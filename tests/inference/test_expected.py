"""Expected spectra, against dense matrices and simulations."""

import numpy as np
import pytest
import xarray as xr

import xlim
from tests.inference.surveys import Survey, model
from tests.support import assert_close, bin_numbers, box, no_computing, noise, sky, wavevectors

SPACING, SHAPE = (5.0, 4.0, 3.0), (6, 7, 8)
EDGES = [0.1, 0.35, 0.6, 0.9, 1.6]
CYLINDERS = {"k_perp": [0, 0.3, 0.7, 1.4], "k_par": [0, 0.3, 0.7]}


def anisotropic(k_perp, k_par):
    return model(np.hypot(k_perp, k_par)) * (1 + k_par**2 / (k_perp**2 + k_par**2)) ** 2


def dense(power, first, second, bins, whole=SHAPE, variance=0.0):
    """Return the mean spectrum from the covariance of every two voxels of a periodic ``whole``."""
    kz, ky, kx = wavevectors(whole, SPACING)
    k_perp = np.hypot(ky, kx)
    k_perp[0, 0, 0] = 1
    table = power(k_perp, abs(kz))
    table[0, 0, 0] = 0
    xi = np.fft.ifftn(table).real / np.prod(SPACING)
    places = np.indices(SHAPE).reshape(3, -1)
    covariance = xi[tuple(places[:, :, None] - places[:, None])] + np.eye(first.size) * variance
    fourier = np.fft.fftn(np.eye(first.size).reshape(-1, *SHAPE), axes=(1, 2, 3))
    a, b = (
        fourier.reshape(first.size, -1) @ (np.diag(w) - np.outer(w, w) / w.sum())
        for w in (first.ravel(), second.ravel())
    )
    modes = ((a @ covariance) * b.conj()).sum(axis=1).real
    number, count = bin_numbers(SHAPE, SPACING, bins)
    means = [modes[number.ravel() == n].mean() for n in range(count)]
    return np.array(means) * np.prod(SPACING) / (first * second).sum()


def masked(seed=0):
    weights = np.exp(noise(SHAPE, seed) / 2)
    cube = box(np.where(noise(SHAPE, seed + 1) > 1, np.nan, 1.0), SPACING, units="uK")
    return cube, box(weights, SPACING), weights * cube.notnull().values


@pytest.mark.parametrize("bins", [EDGES, CYLINDERS])
def test_an_auto_spectrum_equals_the_dense_one(bins):
    cube, weights, window = masked()
    found = cube.lim.expected_spectrum(anisotropic, bins=bins, weights=weights)
    assert_close(found.power.values.ravel(), dense(anisotropic, window, window, bins), 1e-6)
    assert found.power.units == "Mpc3 uK2"


def test_a_sky_that_does_not_wrap_is_part_of_a_larger_one():
    cube, weights, window = masked()
    found = cube.lim.expected_spectrum(anisotropic, bins=EDGES, weights=weights, periodic=False)
    assert_close(found.power.values, dense(anisotropic, window, window, EDGES, (12, 15, 16)), 1e-6)


def test_a_cross_spectrum_takes_both_beams_and_the_root_of_a_transfer():
    (cube, weights, _), (other, *_) = masked(), masked(5)
    window = np.sqrt(weights.values) * (cube + other).notnull().values

    def transfer(k_perp, k_par):
        return 1 - 0.8 * np.exp(-10 * k_par**2)

    def seen(k_perp, k_par):
        beams = np.exp(-(k_perp**2) * (6**2 + 4**2) / (16 * np.log(2)))
        return anisotropic(k_perp, k_par) * beams * transfer(k_perp, k_par) ** 0.5

    found = cube.lim.assign(beam="6 Mpc").lim.expected_spectrum(
        anisotropic,
        other=other.lim.assign(beam="4 Mpc"),
        weights=(weights, None),
        transfer=transfer,
        bins=EDGES,
    )
    assert_close(found.power.values, dense(seen, window, window, EDGES), 1e-6)


def test_splits_keep_their_own_windows():
    cubes, weights, windows = zip(masked(), masked(5), strict=True)
    splits, weights = (xr.concat(each, "half") for each in (cubes, weights))
    found = splits.lim.expected_spectrum(anisotropic, splits="half", weights=weights, bins=EDGES)
    np.testing.assert_allclose(found.power, dense(anisotropic, *windows, EDGES), rtol=0.01)


def test_noise_is_weighted_like_the_map():
    cube, weights, window = masked()
    found = cube.lim.expected_spectrum(0, noise=weights**-0.5, weights=weights, bins=EDGES)
    expected = dense(lambda a, b: 0 * a, window, window, EDGES, variance=1 / weights.values.ravel())
    np.testing.assert_allclose(found.power, expected, rtol=0.005)


@pytest.mark.parametrize("kind", ["auto", "cross", "split"])
def test_it_is_the_mean_of_many_surveys(kind):
    survey = Survey((16, 20, 20), noise=0.5)
    measured = survey.many(kind, 300, bins=4).power
    expected = survey.expect(kind, noise=kind == "auto", bins=4).power
    assert (abs(measured.mean("field") - expected) < 3.5 * measured.std("field") / 300**0.5).all()


def test_every_form_of_a_model_is_taken():
    cube, weights, _ = masked()
    k = np.geomspace(0.01, 10, 30)
    table = xr.DataArray(model(k) * 1e-6, {"k": k}, attrs={"units": "mK2 Mpc3"})

    def expected(power):
        return cube.lim.expected_spectrum(power, weights=weights, bins=EDGES).power

    assert_close(expected(table), expected(model), 1e-6)
    flat = expected(lambda k: 7 + 0 * k)
    binned = xr.full_like(box(SHAPE, SPACING, units="uK").lim.power_spectrum(bins=2), 7.0)
    for same in 7, [7] * 4, "7e-6 mK2 Mpc3", binned:
        assert_close(expected(same), flat, 1e-6)


def test_pooled_fields_count_by_their_weight():
    cubes, weights, windows = zip(masked(), masked(5), strict=True)
    fields, weights = xr.concat(cubes, "field"), xr.concat(weights, "field")
    each = fields.lim.expected_spectrum(model, weights=weights, bins=EDGES).power
    pooled = fields.lim.expected_spectrum(model, weights=weights, bins=EDGES, average_over="field")
    shares = [np.square(window).sum() for window in windows]
    assert_close(pooled.power.values, np.average(each, 0, shares))


def test_a_lazy_cube_gives_the_same_later():
    cube = sky((12, 10, 14)).lim.assign(beam="4 arcmin").where(noise((12, 10, 14), 3) < 1)
    with xlim.set_options(memory_budget="1 MiB"):
        with no_computing():
            lazy = cube.chunk(frequency=5).lim.expected_spectrum(model, noise="3 uK")
        assert_close(lazy.compute(), cube.lim.expected_spectrum(model, noise="3 uK"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": lambda k: np.where(k > 1, np.nan, 1)}, "not finite from k"),
        ({"model": [1, 2]}, "has shape"),
        ({"model": "3 kg"}, "model"),
        ({"model": 1, "transfer": 0.5}, "function of"),
        ({"model": 1, "noise": -1}, "noise"),
        ({"model": 1, "noise": 1, "other": masked()[0]}, "adds nothing"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        masked()[0].lim.expected_spectrum(bins=EDGES, **options)
