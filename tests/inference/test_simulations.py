"""Simulations through an estimator, against maps that are measured one by one."""

import functools
import warnings

import numpy as np
import pytest
import scipy
import xarray as xr

import xlim
from tests.spectra.regimes import Cleaned, CurvedSky, PooledFields, Regime
from tests.support import assert_close, quiet
from xlim.inference.neyman import SimulatedBins, neyman_fit

SHAPE, KINDS = (12, 12, 12), ["auto", "cross", "split"]
REGIME = Regime(SHAPE)
BINS = {"bins": [0.2, 0.35, 0.5, 0.65]}
pytestmark = pytest.mark.xdist_group("simulations")


@functools.cache
def simulated(kind, count=24, seed=1):
    return REGIME.simulate(kind, count, seed, **BINS)


def estimator(kind, **more):
    return REGIME.estimator(kind, *REGIME.observed(0)[:2], **BINS | more)


@quiet
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("regime", "more"),
    [
        (Regime, {"bins": {"k_perp": 2, "k_par": 2}}),
        (PooledFields, {"bins": 3, "multipoles": (0, 2)}),
        (PooledFields, {"bins": 3, "average_over": None}),
        (CurvedSky, {"bins": 2, "multipoles": [2]}),
    ],
)
def test_the_parts_give_the_spectrum_of_a_map_of_any_amplitude(regime, more, kind):
    regime, seeds = regime(SHAPE), []
    survey = regime.estimator(kind, *regime.observed(0)[:2], **more)
    pick = {} if kind == "split" else {"split": 0}

    def noise(seed):
        seeds.append(seed)
        return regime.noise(seed).isel(pick)

    found = survey.simulate(lambda s: regime.sky(s)[: 1 + (kind == "cross")], 1, noise=noise).isel(
        simulation=0
    )
    (line, tracer), noise = regime.sky(int(found.seed)), noise(seeds[0])
    assert seeds[0] != found.seed
    for factor in 1, 3:
        total = noise.copy(data=(noise.variable + factor * line.variable).values)
        wanted = survey.measure(total, tracer if kind == "cross" else None, errors=None).power
        signal = factor * found.signal
        signal = signal if kind == "cross" else factor * (signal + found.cross_term)
        assert_close((signal + found.noise).values, wanted.values, 1e-5)
    assert_close(found.power, found.signal + found.noise + found.get("cross_term", 0))


def test_a_pipeline_acts_on_the_masked_noise_with_the_signal_and_without():
    regime = Cleaned(SHAPE)
    survey = regime.estimator("split", *regime.observed(0)[:2], **BINS)
    found = survey.simulate(
        lambda _: regime.sky(5)[0], 1, noise=lambda _: regime.noise(5), pipeline=regime.pipeline
    )
    for amplitude, name in (1, "power"), (0, "noise"):
        wanted = survey.measure(regime.observed(5, amplitude)[0], errors=None).power
        assert_close(found[name].values[0], wanted.values, 1e-6)


def test_a_sigma_gives_the_noise_bias_and_a_map_in_any_unit_or_order_is_the_same():
    survey, sigma = estimator("auto"), REGIME.sigma.isel(split=0)
    found = survey.simulate(lambda seed: REGIME.sky(seed)[0], 40, noise=sigma, seed=1)
    np.testing.assert_allclose(
        found.noise.mean("simulation"), survey.expected(0, noise=sigma).power, rtol=0.15
    )

    def changed(seed):
        return REGIME.sky(seed)[0].lim.to_units("K").T.isel(x=slice(None, None, -1))

    assert_close(survey.simulate(changed, 3, noise=sigma, seed=1).power, found.power[:3], 1e-6)
    assert not np.isin(survey.simulate(changed, 3, noise=0, seed=2).seed, found.seed).any()


def test_a_lazy_survey_has_the_same_simulations():
    line, tracer = (each.chunk(z=5) for each in REGIME.observed(0)[:2])
    survey = REGIME.estimator("cross", line, tracer, **BINS)
    found = survey.simulate(
        lambda seed: [each.chunk(z=4) for each in REGIME.sky(seed)],
        2,
        noise=lambda seed: REGIME.noise(seed).isel(split=0).chunk(),
        seed=1,
    )
    assert not found.chunks
    assert_close(found.power, simulated("cross").power[:2], 1e-8)
    options = {"simulations": simulated("cross"), "cancel_sample_variance": True}
    assert_close(survey.fit(**options).compute(), estimator("cross").fit(**options), 1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_set_gives_its_covariance_to_spectra_fits_and_band_powers(kind):
    simulated(kind).lim.to_netcdf("set.nc")
    survey, stored = estimator(kind, pixel_window=False), xlim.open_dataset("set.nc")
    found, power = survey.measure(errors=stored), simulated(kind).power.values
    assert_close(found.power, survey.measure(errors="modes").power, 1e-8)
    np.testing.assert_allclose(found.bin_covariance, np.cov(power.T))
    # Hartlap's factor, for 24 samples of 3 bins.
    raw = found.power.values @ np.linalg.solve(np.cov(power.T), found.power.values)
    assert float(xlim.chi_squared(found).chi_squared) == pytest.approx(raw * 19 / 23)
    noise = {"noise": REGIME.sigma.isel(split=0)} if kind == "auto" else {}
    fit = survey.fit(REGIME.model, errors=stored, **noise)
    likelihood, shape = (
        survey.likelihood(errors=stored, **noise),
        xlim.PowerModel.of_k(REGIME.model),
    )
    assert (
        np.argmax([likelihood(float(fit[n]) * shape) for n in ("lower", "amplitude", "upper")]) == 1
    )
    assert_close(
        xlim.fit_amplitude(found, simulations=stored).amplitude,
        survey.fit(simulations=stored).amplitude,
        1e-8,
    )
    bands = [survey.band_powers(errors=errors, **noise) for errors in (stored, "window")]
    assert_close(bands[0].power, bands[1].power, 1e-8)
    assert 0.5 < float((bands[0].error / bands[1].error).median()) < 2


def test_sets_can_be_joined_or_compared():
    survey, sets = estimator("cross"), [simulated("cross", seed=seed) for seed in (1, 2)]
    each, both = [survey.fit(simulations=one) for one in sets], survey.fit(simulations=sets)
    assert both.upper_limits.values.tolist() == [float(fit.upper_limit) for fit in each]
    assert both.upper_limit == both.upper_limits.max()
    assert both.lim.plot().has_data()
    spectra = xr.concat([survey.measure(errors="modes")] * 2, "mock", data_vars="all")
    joined = xlim.fit_amplitude(spectra, simulations=xr.concat(sets, "simulation", "all")).isel(
        mock=0
    )
    assert float(joined.amplitude) == pytest.approx(float(both.amplitude.mean()), rel=0.02)
    brighter = sets[0].assign(signal=4 * sets[0].signal)
    with pytest.warns(xlim.XlimWarning, match=r"ratio \[1.0, 4.0\].*Give a model"):
        survey.fit(simulations=[sets[0], brighter])
    limits = survey.fit(
        REGIME.model, simulations={"faint": sets[0], "bright": brighter}
    ).upper_limits
    assert float(limits.sel(simulation_set="faint")) == pytest.approx(float(limits[1]))


def heavy_tailed(generator, count, amplitude):
    """Return spectra of a lognormal amplitude in four bins, and their tracers' power."""
    peaks, template = generator.lognormal(-0.32, 0.8, (count, 1)), np.array([8.0, 4, 2, 1])
    noise = generator.standard_normal((2, count, 4)) * np.sqrt(template)
    parts = SimulatedBins(peaks * template, np.sqrt(peaks) * noise[0] / 2, noise[1] / 2)
    return parts, parts.at(amplitude), peaks * np.ones(4)


@pytest.mark.parametrize("cancels", [False, True])
@pytest.mark.parametrize("amplitude", [0, 0.2, 3])
def test_limits_and_intervals_cover_a_signal_with_heavy_tails(amplitude, cancels):
    generator, fits, count = np.random.default_rng(0), [], 400
    for _ in range(count):  # with a new set for each, since one set has its own coverage
        parts, power, tracers = heavy_tailed(generator, 60, amplitude)
        others = SimulatedBins(*(each[1:] for each in parts))
        fits.append(neyman_fit(power[0], others, np.ones(4), None, tracers if cancels else None))
    lower, upper, limit = (
        np.array([getattr(f, n) for f in fits]) for n in ("lower", "upper", "upper_limit")
    )
    for covers, chance in (
        (limit > amplitude, 0.95),
        ((lower < amplitude) & (upper > amplitude), 0.683),
    ):
        assert scipy.stats.binomtest(covers.sum(), count, chance).pvalue > 0.001


def test_cancelling_sample_variance_fits_a_multiple_of_the_tracer_exactly():
    tracer = REGIME.sky(0)[1].where(REGIME.survey.seen)
    survey = (3 * tracer).lim.estimator(other=tracer, **BINS)

    def draw(seed):
        return [REGIME.sky(seed)[1]] * 2

    fit = survey.fit(
        simulations=survey.simulate(draw, 19, noise=1e-4, seed=1), cancel_sample_variance=True
    )
    assert [float(fit[name]) for name in ("lower", "amplitude", "upper_limit")] == pytest.approx(
        [3] * 3, rel=1e-3
    )


def other_survey(change=lambda line: line, kind="auto", **more):
    line, tracer, _ = REGIME.observed(0)
    return REGIME.estimator(kind, change(line), tracer, **BINS | more)


@quiet
@pytest.mark.parametrize("use", ["simulations", "errors"])
@pytest.mark.parametrize(
    ("survey", "cause"),
    [
        (lambda: other_survey(bins=[0.2, 0.3, 0.5, 0.65]), "other bins"),
        (lambda: other_survey(kind="split"), "another kind of spectrum"),
        (lambda: other_survey(multipoles=(0, 2)), "other multipoles"),
        (lambda: other_survey(weights=None), "another window"),
        (lambda: other_survey(lambda c: c.where(c.x < 30)), "another window"),
        (lambda: other_survey(lambda c: c.lim.assign(beam="9 Mpc")), "another beam"),
        (lambda: other_survey(lambda c: c.lim.to_units("mK")), "another unit"),
        (lambda: other_survey(lambda c: c.lim.remove_foregrounds(1)), "another pipeline"),
        (lambda: other_survey(lambda c: c.expand_dims(field=2), average_over="field"), "pooled"),
    ],
)
def test_a_set_from_another_measurement_is_refused(survey, cause, use):
    with pytest.raises(ValueError, match=f"simulations was made for .*{cause}"):
        survey().fit(REGIME.model, **{use: simulated("auto")})


def line_alone(seed):
    return REGIME.sky(seed)[0]


@quiet
@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (
            lambda e, s: e.fit(simulations=s.isel(simulation=slice(18))),
            "18 simulations are too few",
        ),
        (lambda e, s: e.measure(errors=s.isel(simulation=0)), "too few"),
        (
            lambda e, s: e.fit(simulations=xr.concat([s, s], "simulation", "all")),
            "Only 24 of the 48",
        ),
        (lambda e, s: e.fit(simulations=e.measure()), "no set of simulations"),
        (lambda e, s: e.fit(simulations=[]), "is empty"),
        (lambda e, s: e.fit(), "Give a model"),
        (lambda e, s: e.fit(simulations=s, errors="jackknife"), "not both"),
        (lambda e, s: e.fit(1, cancel_sample_variance=True), "needs simulations"),
        (lambda e, s: estimator("auto").fit(simulations=s, cancel_sample_variance=True), "cross"),
        (lambda e, s: xlim.fit_amplitude(e.band_powers(), simulations=s), "band_powers as errors"),
        (lambda e, s: e.fit(simulations=e.simulate(line_alone, 19, noise=4, seed=1)), "own tracer"),
        (lambda e, s: e.simulate(s, 3), "draw must be a function"),
        (lambda e, s: e.simulate(REGIME.sky, 0), "n must"),
        (lambda e, s: e.simulate(lambda seed: REGIME.grid.values, 1), "draw must return a cube"),
        (lambda e, s: e.simulate(REGIME.observed, 1), "gave 3 things"),
        (lambda e, s: e.simulate(REGIME.sky, 1, noise=REGIME.noise), "noise gave a cube along"),
        (lambda e, s: e.simulate(REGIME.sky, 1, pipeline=lambda c: c[1:]), "changes the grid"),
        (lambda e, s: e.simulate(lambda seed: REGIME.grid.where(REGIME.grid.z > 9), 1), "is NaN"),
        (lambda e, s: e.simulate(lambda seed: REGIME.grid.lim.assign(beam="5 Mpc"), 1), "beam"),
        (lambda e, s: estimator("split").simulate(line_alone, 1, noise=line_alone), "own noise"),
        (lambda e, s: REGIME.grid.lim.correlation(REGIME.grid, errors=s), "only the one spectrum"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(estimator("cross"), simulated("cross"))


def test_simulations_that_lack_the_beam_or_the_pipeline_are_warned_of():
    with pytest.warns(xlim.XlimWarning, match="record none"):
        estimator("auto").simulate(
            lambda seed: REGIME.sky(seed)[1].assign_attrs(units="uK"), 1, noise=0
        )
    cleaned = other_survey(lambda cube: cube.lim.remove_foregrounds(1))
    with pytest.warns(xlim.XlimWarning, match="remove_foregrounds.*same pipeline"):
        cleaned.simulate(line_alone, 1, noise=0)
    with pytest.raises(ValueError, match="another pipeline"):
        cleaned.simulate(line_alone, 1, noise=1, pipeline=lambda c: c.lim.remove_foregrounds(3))
    with pytest.warns(xlim.XlimWarning, match="have no noise"):
        estimator("auto").simulate(line_alone, 1)


@pytest.mark.parametrize("use", ["simulations", "errors"])
@pytest.mark.parametrize(
    ("kind", "factor"), [("cross", 0.1), ("cross", 2), ("split", 0.6), ("auto", 1.5)]
)
def test_simulations_with_another_noise_are_warned_of(kind, factor, use):
    survey = REGIME.estimator(kind, *REGIME.observed(0, 0.3)[:2], **BINS)

    def draw(seed):
        line, tracer = REGIME.sky(seed)
        return [line.copy(data=0.3 * line.values), tracer][: 1 + (kind == "cross")]

    sigma = REGIME.sigma if kind == "split" else REGIME.sigma.isel(split=0)
    survey.fit(REGIME.model, **{use: survey.simulate(draw, 19, noise=sigma, seed=1)})
    with pytest.warns(xlim.XlimWarning, match="their noise is not the map's"):
        survey.fit(REGIME.model, **{use: survey.simulate(draw, 19, noise=factor * sigma, seed=1)})


def test_a_stated_noise_bias_moves_the_interval_with_the_amplitude():
    survey, sigma = estimator("auto"), REGIME.sigma.isel(split=0)
    for factor in 0.7, 1.3:
        fit = survey.fit(simulations=simulated("auto"), noise=factor * sigma)
        assert fit.lower < fit.amplitude < fit.upper < fit.upper_limit


@quiet
def test_a_cleaning_that_adapts_to_the_signal_leaves_the_amplitude_unbiased():
    line = REGIME.observed(0)[0].lim.remove_foregrounds(2)
    survey = REGIME.estimator("auto", line, None, **BINS)
    options = {
        "noise": REGIME.sigma.isel(split=0),
        "pipeline": lambda c: c.lim.remove_foregrounds(2),
    }
    found = survey.simulate(line_alone, 100, seed=1, **options)
    fits = xlim.fit_amplitude(found.rename(simulation="mock"), simulations=found)
    loss = float(found.cross_term.mean("simulation").sum() / found.signal.mean("simulation").sum())
    assert loss < -0.2
    assert float(fits.amplitude.mean()) == pytest.approx(1, abs=0.1)


def test_a_sparser_catalogue_is_not_taken_for_a_field_with_more_peaks():
    grid = REGIME.grid.lim.assign(beam=None)

    def draw(seed, density=3.0):
        generator = np.random.default_rng(seed)
        contrast = 0.08 * REGIME.field(generator)[1]
        counts = generator.poisson(density * (1 + contrast).clip(0)).ravel()
        places = (grid[dim].broadcast_like(grid).transpose(*grid.dims).values for dim in "zyx")
        catalog = {dim: np.repeat(each, counts) for dim, each in zip("zyx", places, strict=True)}
        return grid.copy(data=contrast), grid.lim.grid_catalog(catalog)

    pairs = [draw(seed, density=1.0) for seed in range(8)]
    surveys = [line.lim.estimator(other=tracer, **BINS) for line, tracer in pairs]
    options = {
        "simulations": surveys[0].simulate(draw, 30, noise=0, seed=1),
        "cancel_sample_variance": True,
    }
    with warnings.catch_warnings(action="ignore", category=xlim.XlimWarning):  # of their errors
        amplitudes = [float(survey.fit(**options).amplitude) for survey in surveys]
    assert np.mean(amplitudes) == pytest.approx(1, abs=0.2)
    line, tracer = draw(0)
    with pytest.warns(xlim.XlimWarning) as caught:
        line.lim.estimator(other=tracer.copy(data=3 * tracer.values), **BINS).fit(**options)
    assert any("Match their bias" in str(each.message) for each in caught)


def test_sets_of_different_units_cannot_be_joined():
    survey = other_survey(lambda cube: cube.lim.to_units("mK"))
    sets = [simulated("auto"), survey.simulate(line_alone, 2, noise=0, seed=2)]
    with pytest.raises(ValueError, match="joined from sets of different units"):
        estimator("auto").fit(simulations=xr.concat(sets, "simulation", "all"))


def test_too_few_simulations_for_the_bins_leave_no_inverse():
    survey = estimator(
        "auto", bins={"k_perp": None, "k_par": [0, 0.05, 0.15, 0.25, 0.35, 0.45, 0.55, 0.7]}
    )
    few = survey.simulate(line_alone, 19, noise=REGIME.sigma.isel(split=0), seed=1)
    with pytest.raises(ValueError, match="too few simulations"):
        xlim.chi_squared(survey.measure(errors=few))
    fit = survey.fit(simulations=few)
    assert fit.p_value.isnull()
    assert fit.lower < fit.upper < fit.upper_limit
