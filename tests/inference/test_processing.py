"""A model includes what was done to a map, once.

Each pipeline is linear. So the exact mean spectrum is the sum of the spectra of what it makes of
each column of the sky's covariance matrix's root, with no model of the pipeline at all.
"""

import numpy as np
import pytest
import xarray as xr

import xlim
from tests.inference.surveys import model
from tests.support import box, noise, sky, wavevectors

SHAPE, SPACING = (8, 8, 9), (5.0, 4.0, 3.0)
BINS = {"k_perp": [0, 0.1, 0.3, 0.6, 1.4], "k_par": [0, 0.2, 0.7]}
FOOTPRINT = box(SHAPE, SPACING)[0].drop_vars("z") < 1
WEIGHTS = np.exp(box(SHAPE, SPACING, seed=1)[0].drop_vars("z") / 2) * xr.DataArray(
    np.linspace(1, 2, 8), dims="z"
)
SIGMA = box(np.exp(noise(SHAPE, 2) / 3), SPACING)


def impulses(power):
    """Return fields whose products add up to the covariance of a periodic sky with this power."""
    k = np.linalg.norm(wavevectors(SHAPE, SPACING), axis=0)
    gain = np.sqrt(power(np.where(k > 0, k, np.inf)) / np.prod(SPACING))
    modes = np.fft.fftn(np.eye(k.size).reshape(-1, *SHAPE), axes=(1, 2, 3))
    return box(np.fft.ifftn(modes * gain, axes=(1, 2, 3)).real, SPACING, units="uK")


def exact(survey, *cubes):
    return survey.measure(*cubes, errors=None).power.sum("field").values


def assert_near(found, wanted, rtol):
    np.testing.assert_allclose(found, wanted, rtol, 1e-3 * rtol * np.nanmax(wanted))


def means(cube, weights=None):
    return cube.lim.subtract_mean(per_channel=True, weights=weights)


def masked(cube):
    return cube.where(FOOTPRINT)


def beam(cube, fwhm="5 Mpc"):
    return cube.lim.convolve_beam(fwhm, periodic=True)


PIPELINES = {
    "channel means": lambda c: means(masked(c)),
    "weighted channel means": lambda c: means(masked(c), WEIGHTS),
    "channel means, twice": lambda c: means(means(masked(c)), WEIGHTS),
    "beam, channel means": lambda c: means(masked(beam(c))),
    "matched beam": lambda c: masked(beam(c).lim.match_beam("7 Mpc", periodic=True)),
    "smoothed": lambda c: masked(beam(c).lim.smooth("6 Mpc")),
    "smoothed, no beam": lambda c: masked(c.lim.smooth("6 Mpc")),
    "cut in k": lambda c: masked(c.lim.select_modes(0.3, 0.9)),
    "other units": lambda c: means(masked(c)).lim.to_units("mK").lim.to_units("uK"),
}


@pytest.mark.parametrize("name", PIPELINES)
@pytest.mark.parametrize("kind", ["auto", "cross", "both"])
def test_a_model_has_been_through_the_maps_pipeline(name, kind):
    raw = impulses(model)
    cubes = [PIPELINES[name](raw)]
    cubes += {"auto": [], "cross": [raw], "both": cubes}[kind]
    cubes[0][0].lim.to_netcdf("cube.nc")
    other = {"other": cubes[1][0]} if cubes[1:] else {}
    survey = xlim.open_cube("cube.nc").lim.estimator(
        **other, weights=WEIGHTS, bins=BINS, pixel_window=False
    )
    assert_near(survey.expected(model).power, exact(survey, *cubes), 2e-3)


@pytest.mark.parametrize("name", PIPELINES)
def test_noise_has_been_through_all_but_the_telescopes_beam(name):
    is_uneven = "means" in name
    sigma = SIGMA if is_uneven else xr.ones_like(SIGMA)
    raw = box(np.eye(SIGMA.size).reshape(-1, *SHAPE) * sigma.values, SPACING, units="uK")
    cubes = {
        "beam, channel means": lambda c: means(masked(c.lim.assign(beam="5 Mpc"))),
        "matched beam": lambda c: c.lim.assign(beam="5 Mpc").lim.match_beam("7 Mpc", periodic=True),
        "smoothed": lambda c: c.lim.assign(beam="5 Mpc").lim.smooth("6 Mpc"),
        "smoothed, no beam": lambda c: c.lim.smooth("6 Mpc"),
        "cut in k": lambda c: c.lim.select_modes(0.3, 0.9),
    }.get(name, PIPELINES[name])(raw)
    survey = cubes[0].lim.estimator(weights=WEIGHTS if is_uneven else None, bins=BINS)
    # A matched beam is recorded as round in pixels. The noise that goes with the spectrum's own
    # mean, after channel means with other weights, is modelled to leading order.
    rtol = {"matched beam": 0.1, "channel means": 0.02, "beam, channel means": 0.02}.get(name, 1e-4)
    assert_near(survey.expected(0, noise=sigma).power, exact(survey, cubes), rtol)


def test_a_catalogue_that_is_matched_in_each_channel_has_lost_those_modes():
    places = np.random.default_rng(0).uniform(0, 19, (3, 5000))
    galaxies = box(SHAPE, SPACING)[:5, :6, :7].lim.grid_catalog(
        dict(zip("zyx", places, strict=True)), mean="channel"
    )
    survey = galaxies.lim.estimator(bins=BINS)
    assert (survey.measure(errors=None).power[0, 1:] < 1e-9).all()
    assert (abs(survey.expected(100).power[0, 1:]) < 1e-4).all()


@pytest.mark.parametrize(
    "pipeline",
    [
        means,
        lambda c: c.lim.match_beam("7 arcmin", periodic=True),
        lambda c: c.lim.smooth("8 Mpc"),
        lambda c: means(c.lim.select_modes(0.2)),
    ],
)
@pytest.mark.parametrize("is_raw", [False, True])
def test_a_step_that_a_transfer_function_measured_is_not_applied_again(pipeline, is_raw):
    cube, bins = sky((24, 16, 16)).lim.assign(beam="4 arcmin"), [0.1, 0.25, 0.4, 0.55]
    transfer = cube.lim.measure_transfer(pipeline, model=100, bins=bins, n_mocks=12, seed=1)
    given = cube if is_raw else pipeline(cube)
    found = given.lim.expected_spectrum(100, bins=bins, transfer=transfer, periodic=True).power
    wanted = pipeline(cube).lim.expected_spectrum(100, bins=bins, periodic=True).power
    np.testing.assert_allclose(found, wanted, rtol=0.08)


@pytest.mark.parametrize(
    "step",
    [lambda c: c.lim.remove_foregrounds(1), lambda c: c.lim.apply_transfer(lambda a, b: b > 0.1)],
)
def test_a_step_that_no_record_can_describe_asks_for_a_transfer_function(step):
    with pytest.warns(xlim.XlimWarning, match="signal loss.*transfer"):
        step(sky()).lim.estimator().expected(1)


def noisy(seed, shape=(24, 16, 16)):
    return sky(shape, seed).where(sky(shape, 99) < 1.5)


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize(
    "mixed",
    [
        lambda a, b: a.lim.smooth("15 Mpc") + b,
        lambda a, b: a + b.lim.select_modes(k_max=0.2),
        lambda a, b: a - a.lim.select_modes(k_max=0.3),
        lambda a, b: a.lim.assign(beam="2 arcmin").lim.match_beam("8 arcmin").copy(data=b.data),
        lambda a, b: means(a) + b,
    ],
)
def test_a_record_that_arithmetic_has_made_untrue_is_noticed(mixed, is_lazy):
    with xr.set_options(keep_attrs=True):
        cube = mixed(*(noisy(n).chunk() if is_lazy else noisy(n) for n in (1, 2)))
    if "xlim_processing" not in cube.attrs:
        pytest.skip("This xarray keeps only the first operand's attributes.")
    with pytest.warns(xlim.XlimWarning, match="xlim_processing"):
        cube.lim.expected_spectrum(0, noise=1).compute()


@pytest.mark.parametrize("slope", [0, -1.5])
@pytest.mark.parametrize("is_masked_first", [False, True])
@pytest.mark.parametrize(
    "step",
    [
        means,
        lambda c: c.lim.smooth("15 Mpc"),
        lambda c: c.lim.select_modes(k_max=0.2),
        lambda c: c.lim.select_modes(k_min=0.4),
        lambda c: c.lim.assign(beam="2 arcmin").lim.match_beam("8 arcmin"),
    ],
)
def test_a_true_record_gets_no_warning(step, is_masked_first, slope):
    cube = xlim.mock.gaussian_field(sky((24, 16, 16)), lambda k: k**slope, seed=1)
    seen = noisy(0).notnull() & (cube.dec > 52.35)
    cube = step(cube.where(seen)) if is_masked_first or step is means else step(cube).where(seen)
    assert cube.lim.expected_spectrum(1).power.notnull().all()


def test_noise_that_was_added_before_a_beam_is_smoothed_by_it():
    cube = beam(
        sky((48, 24, 24)).copy(data=np.zeros((48, 24, 24))).lim.add_noise(1, seed=1), "3 arcmin"
    )
    survey = cube.lim.estimator(bins=[0.3, 0.6, 0.9])
    np.testing.assert_allclose(survey.measure().power, survey.expected(0, noise=1).power, 0.08)


def test_a_dead_split_is_no_obstacle_to_checking_the_record():
    splits = means(xr.concat([noisy(n) for n in range(3)], "feed").lim.smooth("10 Mpc"))
    alive = splits[1:].lim.expected_spectrum(1, splits="feed").power
    splits[0] = np.nan
    np.testing.assert_allclose(splits.lim.expected_spectrum(1, splits="feed").power, alive, 1e-3)
