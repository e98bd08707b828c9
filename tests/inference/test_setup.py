"""No result passes for one of another measurement, by whatever route the two meet."""

import functools

import numpy as np
import pytest
import xarray as xr

import xlim
from tests.support import assert_close, noise, sky

SHAPE, BINS = (24, 16, 16), [0.1, 0.2, 0.35, 0.5]
SLOPE = xr.DataArray(np.linspace(1, 3, 16), dims="ra")
SEEN = sky(SHAPE, 8) < 1.5


def survey(cube=None, weights=SLOPE, beam="4 arcmin", seen=SEEN.values, **options):
    cube = sky(SHAPE) if cube is None else cube
    cube = cube.where(seen).lim.assign(beam=beam)
    return cube.lim.estimator(weights=weights, bins=BINS, **options)


OTHERS = {
    "no weights": (lambda: survey(weights=None), "window"),
    "mirrored weights": (lambda: survey(weights=SLOPE[::-1]), "window"),
    "squared weights": (lambda: survey(weights=SLOPE**2), "window"),
    "another mask, as full": (lambda: survey(seen=np.sort(SEEN.values)), "window"),
    "beam": (lambda: survey(beam="5 arcmin"), "beam"),
    "chromatic": (lambda: survey(beam=xlim.Beam("4 arcmin", reference_frequency="29 GHz")), "beam"),
    "channels": (lambda: survey(sky(SHAPE, band=(29.4, 30.6))), "band"),
    "band": (lambda: survey(sky(SHAPE, band=(31.5, 32.5))), "redshift"),
    "pixels": (lambda: survey(sky(SHAPE, pixel=2.5)), "field"),
    "channel means": (lambda: survey(sky(SHAPE).lim.subtract_mean(per_channel=True)), "pipeline"),
    "cut in k": (lambda: survey(sky(SHAPE).lim.select_modes(0.15)), "pipeline"),
    "sky": (lambda: survey(sky="curved"), "sky"),
}


def through_a_file(result, name):
    result.lim.to_netcdf(name)
    return xlim.open_dataset(name)


ROUTES = {
    "as they are": lambda spectrum, given: (spectrum, given),
    "files": lambda s, g: (through_a_file(s, "a.nc"), through_a_file(g, "b.nc")),
    "power alone": lambda s, g: (s, 2 * g.power),
    "some bins": lambda s, g: (s.isel(k=[0, 1]), g.isel(k=[0, 1])),
    "lazy": lambda s, g: (s.chunk(), g),
}
USES = {
    "template": lambda s, g: xlim.fit_amplitude(s, g),
    "model": lambda s, g: xlim.chi_squared(s, g),
    "floor": lambda s, g: xlim.fit_amplitude(s, 1.0, noise_power=g),
    "floor of a test": lambda s, g: xlim.chi_squared(s, noise_power=g),
}


@pytest.fixture(scope="module")
def spectrum():
    return survey().measure()


@functools.cache
def expected_of(name):
    return OTHERS[name][0]().expected(0, noise=0.3)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", OTHERS)
def test_a_result_of_another_measurement_is_refused_by_name(name, route, spectrum):
    pair, cause = ROUTES[route](spectrum, expected_of(name)), OTHERS[name][1]
    for use, call in USES.items():
        if cause == "beam" and "floor" in use:  # noise does not pass through the beam
            call(*pair).compute()
        else:
            with pytest.raises(ValueError, match=f"another {cause}|{cause}:"):
                call(*pair).compute()


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    "change",
    [
        lambda c, w: (c, 1e6 * w),
        lambda c, w: (c.astype("f4"), w.astype("f4")),
        lambda c, w: (c.lim.to_units("mK"), w),
        lambda c, w: (c[::-1, :, ::-1].transpose("ra", ...), w[::-1]),
        lambda c, w: (c.lim.add_noise(1, seed=1).lim.subtract_mean().chunk(frequency=7), w),
    ],
)
def test_the_same_measurement_in_another_form_is_accepted(change, route, spectrum):
    cube, weights = change(sky(SHAPE).where(SEEN).lim.assign(beam="4 arcmin"), SLOPE)
    template = cube.lim.estimator(weights=weights, bins=BINS).expected("100 uK2 Mpc3").compute()
    if cube.chunks and route == "power alone":
        pytest.skip("That cannot be checked, and gets a warning.")
    found, wanted = (
        xlim.fit_amplitude(*ROUTES[route](spectrum, each)).amplitude.compute()
        for each in (template, survey().expected(100))
    )
    assert_close(found, wanted, 1e-5)


def test_a_few_more_flags_get_a_warning(spectrum):
    seen = SEEN.values & (noise(SHAPE, 5) < 2.5)
    with pytest.warns(xlim.XlimWarning, match="another window"):
        xlim.fit_amplitude(spectrum, survey(seen=seen).expected(1))


def test_each_field_is_held_to_its_own_window():
    cubes = xr.concat([sky(SHAPE).where(SEEN), sky(SHAPE).where(SEEN.dec < 52.5)], "field")
    spectra, templates = (
        cubes.lim.power_spectrum(bins=BINS),
        cubes.lim.expected_spectrum(1, bins=BINS),
    )
    xlim.fit_amplitude(spectra.isel(field=1), templates.isel(field=1))
    with pytest.raises(ValueError, match="another window"):
        xlim.fit_amplitude(spectra, templates.isel(field=0))


def test_the_power_of_many_mocks_keeps_its_window(spectrum):
    mocks = xr.concat([sky(SHAPE, seed) for seed in range(3)], "mock")
    xlim.chi_squared(spectrum, noise_power=survey(mocks).measure(errors=None).power.mean("mock"))
    with pytest.raises(ValueError, match="another window"):
        xlim.chi_squared(spectrum, noise_power=survey(mocks, SLOPE**2).measure().power.mean("mock"))


def test_the_power_of_a_lazy_spectrum_cannot_pass_unchecked(spectrum):
    floor = survey(sky(SHAPE).chunk(), SLOPE**2).expected(0, noise=0.1)
    with pytest.warns(xlim.XlimWarning, match="whole Dataset"):
        xlim.chi_squared(spectrum, noise_power=floor.power)


def test_a_floor_is_compared_by_what_the_noise_went_through(spectrum):
    def matched(fwhm):
        cube = sky(SHAPE).where(SEEN).lim.assign(beam="4 arcmin").lim.match_beam(fwhm)
        return cube.lim.estimator(weights=SLOPE, bins=BINS)

    for own in spectrum, matched("6 arcmin").measure(errors="modes"):
        with pytest.raises(ValueError, match="another beam"):
            xlim.chi_squared(own, noise_power=matched("8 arcmin").expected(0, noise=0.1))
    filtered = sky(SHAPE, 3).lim.apply_transfer(lambda k_perp, k_par: k_par > 0.1)
    observed = survey(filtered.lim.add_noise(1, seed=1))
    for floor in spectrum, survey().expected(0, noise=1), observed.expected(0, noise=1):
        xlim.fit_amplitude(observed.measure(), 1.0, noise_power=floor)


def test_an_expected_spectrum_is_not_taken_for_the_sky():
    with pytest.raises(ValueError, match="twice"):
        survey().fit(survey().expected(1))
    with pytest.warns(xlim.XlimWarning, match="twice"):
        survey().expected(survey().expected(1))


def cleaned(cube, n_modes=1):
    return cube.lim.remove_foregrounds(n_modes)


def dirty(**grid):
    return sky(noise(SHAPE) + 300 * noise(SHAPE[1:], 1), **grid).lim.assign(beam="4 arcmin")


@pytest.fixture(scope="module")
def transfer(tmp_path_factory):
    found = dirty().lim.measure_transfer(
        cleaned, model=100, bins=BINS, weights=SLOPE, n_mocks=2, seed=1
    )
    return through_a_file(found, tmp_path_factory.mktemp("transfer") / "transfer.nc")


TAKE_A_TRANSFER = {
    "expected_spectrum": lambda c, **given: c.lim.expected_spectrum(1, **given),
    "band_powers": lambda c, **given: c.lim.band_powers(**given),
    "window_matrix": lambda c, **given: c.lim.estimator(**given).window_matrix(),
    "likelihood": lambda c, **given: c.lim.estimator(**given).likelihood(),
}


@pytest.mark.parametrize("use", TAKE_A_TRANSFER)
def test_a_transfer_function_serves_only_its_own_survey_and_pipeline(use, transfer):
    def call(cube, weights=SLOPE):
        return TAKE_A_TRANSFER[use](cube, bins=BINS, weights=weights, transfer=transfer)

    call(cleaned(dirty()))
    for cube, cause in [
        (cleaned(dirty(), 3), "another pipeline"),
        (cleaned(dirty(band=(31.5, 32.5))), "another redshift"),
        (cleaned(dirty(band=(29.4, 30.6))), "another band"),
        (cleaned(dirty()).lim.assign(beam="6 arcmin"), "another beam"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call(cube)
    with pytest.warns(xlim.XlimWarning, match="another window"):
        call(cleaned(dirty()), SLOPE**-3)


def test_one_filter_is_told_from_another():
    def high_pass(cut):
        return lambda cube: cube.lim.apply_transfer(lambda k_perp, k_par: k_par > cut)

    transfer = sky(SHAPE).lim.measure_transfer(high_pass(0.1), model=1, n_mocks=2, seed=1)
    high_pass(0.1)(sky(SHAPE)).lim.estimator(transfer=transfer)
    with pytest.raises(ValueError, match="another pipeline"):
        high_pass(0.2)(sky(SHAPE)).lim.estimator(transfer=transfer)


def test_the_values_of_a_raw_cube_are_not_corrected_for_a_cleaning(transfer):
    raw = dirty().lim.estimator(bins=BINS, weights=SLOPE, transfer=transfer)
    with pytest.raises(ValueError, match="has no record"):
        raw.fit(1)
    with pytest.warns(xlim.XlimWarning, match="has no record"):
        raw.band_powers()


def as_released(result):
    result = result.drop_vars(["window_fill", "window_checksum"]).copy(deep=True)
    for each in result, result.power:
        each.attrs.pop("xlim_setup"), each.attrs.pop("xlim_window", None)
    return result


@pytest.mark.parametrize("old", [(0,), (1,), (0, 1)])
@pytest.mark.parametrize("errors", ["modes", "window"])
def test_results_of_earlier_releases_keep_the_checks_that_they_had(old, errors):
    def fit(other):
        pair = survey().measure(errors=errors), other.expected(1)
        return xlim.fit_amplitude(*(as_released(r) if n in old else r for n, r in enumerate(pair)))

    assert_close(fit(survey()), survey().fit(1, errors=errors))
    for weights in None, SLOPE**3:
        with pytest.raises(ValueError, match="weights"):
            fit(survey(weights=weights))


@pytest.mark.parametrize("text", ["", "[1]", '{"sky": "flat"}', "{"])
def test_a_damaged_record_is_named(text, spectrum):
    with pytest.raises(ValueError, match="xlim_setup"):
        xlim.fit_amplitude(spectrum.assign_attrs(xlim_setup=text), 1.0)
