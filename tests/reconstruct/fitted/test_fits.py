"""The smooth covariance and the galaxies' fluxes, on surveys that are made with plain NumPy."""

import warnings

import numpy as np
import pytest
import scipy
import xarray as xr

import xlim
from tests.reconstruct.surveys import BIAS, Survey, beam, matter
from tests.support import assert_close, box, no_computing, noise, quiet, wavevectors
from xlim.fourier.grid import Grid
from xlim.reconstruct.fitted.matched import MatchedFilter
from xlim.reconstruct.fitted.shrinkage import Measured, shrink
from xlim.reconstruct.fitted.sources import _less

SHAPE, SPACING = (64, 40, 40), (2.0, 3.0, 3.0)
BEAM, WIDTH, FWHM = 2.0, 2.5, np.sqrt(8 * np.log(2))  # sigmas in Mpc
EDGES = [0.05, 0.2, 0.4, 0.8]


def high_pass(k_perp, k_par):
    return 0.8 * -np.expm1(-((k_par / 0.1) ** 2)) + 0 * k_perp


def survey(seed, *, scatter=0.4, sigma=0.25, count=1500, masked=False):
    """Return a beamed, broadened and filtered map of lognormal sources, its truth and its noise."""
    generator, grid = np.random.default_rng(seed), box(np.zeros(SHAPE), SPACING)
    voxels = np.array([generator.integers(n, size=count) for n in SHAPE])
    spread = np.log(10) * scatter
    fluxes = np.zeros(SHAPE)
    np.add.at(fluxes, tuple(voxels), 3 * generator.lognormal(-(spread**2) / 2, spread, count))
    kz, ky, kx = wavevectors(SHAPE, SPACING)
    response = (
        np.exp(-((kx**2 + ky**2) * BEAM**2 + (kz * WIDTH) ** 2) / 2) * high_pass(0, kz) ** 0.5
    )
    signal = grid.copy(data=np.fft.ifftn(np.fft.fftn(fluxes) * response).real)
    signal = signal.lim.assign(beam=f"{BEAM * FWHM} Mpc", units="uK")
    galaxies = grid.lim.grid_catalog(dict(zip("zyx", voxels * np.c_[[*SPACING]], strict=True)))
    if masked:
        radius = np.hypot(grid.y - 60, grid.x - 60) / 60
        sigma = (sigma * 4 ** (radius**2 - 0.5)).where(radius < 1).where(grid.z % 20 != 6)
        sigma, galaxies = sigma.drop_attrs(deep=False), galaxies.where(grid.y < 90)
    observed = (signal + sigma * grid.copy(data=noise(SHAPE, seed + 1000))).assign_attrs(
        signal.attrs
    )
    options = {"signal_power": signal.lim.power_spectrum(), "transfer": high_pass}
    options |= {"noise": {"line": sigma}} if masked else {}
    return xlim.stack_tracers({"line": observed, "galaxies": galaxies}), signal, fluxes, options


def squared_error(found, signal, tracers):
    return float((found - signal).where(tracers.line.notnull()).var() / signal.var())


@pytest.mark.parametrize("masked", [False, True])
def test_the_fit_has_the_closed_form_of_poisson_sources(masked):
    tracers, _, fluxes, options = survey(0, masked=masked, sigma=0.1)
    fit = tracers.lim.fit_covariance("line", **options)
    response = np.exp(-((fit.k_perp * BEAM) ** 2 + (fit.k_par * WIDTH) ** 2) / 2)
    response = response * high_pass(0, fit.k_par) ** 0.5
    volume, weights = np.prod(SPACING), (fit.n_modes * response**2).values
    shot = volume * fluxes.size / 1500
    for (i, j), expected in {(1, 1): shot, (0, 1): fluxes.mean() * shot * response}.items():
        ratio = (fit.power[..., i, j] / expected).fillna(1).where(weights > 0, 1)
        assert np.sqrt(np.average((ratio - 1) ** 2, weights=weights)) < 0.15
    assert fit.line_width == pytest.approx(WIDTH * FWHM, rel=0.15)
    assert (np.linalg.eigvalsh(fit.power) > 0).all()
    assert fit.significance[1] > 10


@pytest.mark.parametrize("masked", [False, True])
def test_each_step_lowers_the_error_and_the_fluxes_are_calibrated(masked):
    tracers, signal, fluxes, options = survey(1, masked=masked, sigma=0.15)
    fit, result = (
        call("line", **options) for call in (tracers.lim.fit_covariance, tracers.lim.fit_sources)
    )
    given = {"covariance": fit, "signal_power": fit.signal_power}
    smooth = (
        tracers.lim.posterior("line", noise=options["noise"], **given).reconstruction
        if masked
        else tracers.lim.lcb("line", **given)
    )
    with warnings.catch_warnings(action="ignore", category=xlim.XlimWarning):
        binned = tracers.lim.lcb("line", signal_power=options["signal_power"])
    errors = [
        squared_error(each, signal, tracers) for each in (result.reconstruction, smooth, binned)
    ]
    assert errors[0] < 0.8 * errors[1] < 0.8 * errors[2]
    assert result.flux_scatter == pytest.approx(0.4, abs=0.07)
    held = result.flux.notnull().values
    np.testing.assert_array_equal(held, tracers.galaxies > -1)
    assert np.polyfit(result.flux.values[held], fluxes[held], 1)[0] == pytest.approx(1, abs=0.15)
    assert result.reconstruction.notnull().all() or not masked


def test_crowded_sources_are_not_counted_twice():
    tracers, signal, _, options = survey(2, count=20_000, sigma=0.1)
    fit = tracers.lim.fit_covariance("line", **options)
    linear = tracers.lim.lcb("line", covariance=fit, signal_power=fit.signal_power)
    found = tracers.lim.fit_sources("line", **options).reconstruction
    assert squared_error(found, signal, tracers) < 1.02 * squared_error(linear, signal, tracers)


def test_sources_of_one_brightness_get_the_linear_map():
    tracers, _, _, options = survey(3, scatter=0)
    fit, result = (
        call("line", **options) for call in (tracers.lim.fit_covariance, tracers.lim.fit_sources)
    )
    assert (result.flux_scatter, result.scatter_significance < 3) == (0, True)
    linear = tracers.lim.lcb("line", covariance=fit, signal_power=fit.signal_power)
    assert_close(result.reconstruction, linear)


def test_unrelated_galaxies_are_not_detected_and_do_no_harm():
    tracers, signal, _, options = survey(4)
    alone = tracers.lim.fit_covariance("line", tracers=[], **options)
    wiener = tracers.lim.lcb("line", covariance=alone, signal_power=alone.signal_power)
    with pytest.warns(xlim.XlimWarning, match="No cross spectrum"):
        result = tracers.assign(galaxies=survey(5)[0].galaxies).lim.fit_sources("line", **options)
    assert (result.significance < 3, result.flux_scatter) == (True, 0)
    before, after = (
        each.lim.correlation(signal, bins=EDGES) for each in (wiener, result.reconstruction)
    )
    np.testing.assert_allclose(after, before, atol=0.005)


def test_two_catalogues_that_split_the_galaxies_do_as_well_as_one():
    tracers, signal, _, options = survey(6)
    where = np.nonzero(tracers.galaxies.values > -1)
    halves = {
        f"half_{n}": signal.lim.grid_catalog(
            {dim: signal[dim].values[at[n::2]] for dim, at in zip("zyx", where, strict=True)}
        )
        for n in (0, 1)
    }
    one, two = (
        squared_error(each.lim.fit_sources("line", **options).reconstruction, signal, tracers)
        for each in (tracers, xlim.stack_tracers({"line": tracers.line, **halves}))
    )
    assert two == pytest.approx(one, rel=0.05)


def test_fields_are_fitted_apart_or_pooled_in_any_order_and_unit():
    surveys = [survey(seed) for seed in (7, 8)]
    fields, options = xr.concat([each[0] for each in surveys], "field"), surveys[0][3]
    apart = fields.transpose("x", "field", "z", "y").lim.fit_sources("line", **options)
    alone = (
        surveys[1][0]
        .assign(line=surveys[1][0].line.lim.to_units("K"))
        .lim.fit_sources("line", **options)
    )
    for name in "reconstruction", "flux":
        assert_close(apart[name].isel(field=1).transpose(*"zyx"), 1e6 * alone[name], 1e-4)
    pooled = fields.lim.fit_sources("line", average_over="field", **options)
    assert (pooled.flux_scatter.dims, apart.flux_scatter.dims) == ((), ("field",))
    assert pooled.scatter_significance > apart.scatter_significance.max()


def test_a_fit_is_lazy_and_both_results_survive_netcdf_and_plot():
    tracers, _, _, options = survey(9, masked=True)
    with no_computing():
        lazy = tracers.chunk(z=16).lim.fit_covariance("line", **options)
    fit = tracers.lim.fit_covariance("line", **options)
    assert_close(lazy.power.compute(), fit.power, 1e-4)
    for result in fit, tracers.chunk(z=16).lim.fit_sources("line", **options):
        result.lim.to_netcdf("result.nc", overwrite=True)
        with xlim.open_dataset("result.nc") as stored:
            xr.testing.assert_equal(stored, result)
            assert stored.lim.plot().has_data()


def test_a_model_goes_through_the_transfer_and_a_spectrum_does_not():
    tracers, signal, _, options = survey(10)
    flat = float(signal.var()) * 500
    ratios = [
        tracers.lim.fit_covariance(
            "line", signal_power=power, transfer=lambda a, b: 0.5
        ).signal_power
        for power in (2 * flat, options["signal_power"].assign(power=lambda s: 0 * s.power + flat))
    ]
    assert_close(*ratios, 1e-6)
    with pytest.raises(ValueError, match="as observed"):
        tracers.lim.lcb("line", **options)


def test_a_matched_filter_is_unbiased_beside_a_mask():
    grid, weights = (
        Grid((8, 10, 12), (1.0, 1.0, 1.0)),
        abs(noise((8, 10, 12))) * (noise((10, 12), 1) > -0.5),
    )
    k_perp, k_par = grid.cylinder(range(6))
    response = np.exp(-(k_perp**2) / 2 - k_par**2 / 4)
    matched, source = MatchedFilter(grid, response, response / (1 + k_par)), np.zeros(grid.shape)
    source[2, 3, 4] = 7
    assert matched.measure(matched.paint(source)[0], weights)[0][2, 3, 4] == pytest.approx(7)


def test_a_matched_filters_errors_follow_the_scatter_of_uneven_noise():
    grid, sigma = Grid((8, 10, 12), (1.0, 1.0, 1.0)), np.geomspace(1, 5, 12) * np.ones((8, 10, 1))
    response = np.exp(-(np.hypot(*grid.cylinder(range(6))) ** 2) / 4)
    matched = MatchedFilter(grid, response, response)
    found, errors = zip(
        *(matched.measure(sigma * each, sigma**-2) for each in noise((100, *grid.shape))),
        strict=True,
    )
    scatter = np.std(found, axis=(0, 1, 2))
    np.testing.assert_allclose(errors[0][0, 0], scatter / scatter.min(), rtol=0.08)


def test_a_masked_fit_does_not_depend_on_the_unit():
    tracers, _, _, options = survey(14, masked=True)
    in_kelvin = tracers.assign(line=tracers.line.lim.to_units("K"))
    options["noise"] = {"line": options["noise"]["line"].assign_attrs(units="uK")}
    micro, whole = (each.lim.fit_sources("line", **options) for each in (tracers, in_kelvin))
    np.testing.assert_allclose(1e6 * whole.flux, micro.flux, atol=1e-3 * float(micro.flux.max()))


def test_taking_out_the_sources_leaves_the_power_that_is_not_signal():
    tracers, _, _, options = survey(15)
    fit = tracers.lim.fit_covariance("line", **options)
    rest = _less(fit, xr.Variable((), 1.0))
    assert (rest.signal_power < 0.9 * fit.signal_power).any()
    assert_close(*(each.power.values[..., 0, 0] - each.signal_power.values for each in (rest, fit)))


def test_the_scatters_significance_is_the_root_of_twice_the_log_likelihood_ratio():
    found = 2 * np.random.default_rng(0).lognormal(-0.08, 0.4, 2000) + noise(2000, 1)
    result = shrink(Measured(found - 2, np.ones(2000), np.full(2000, 2.0), noise(10**6, 2)))

    def log_likelihood(dex):
        spread, quantiles = np.log(10) * dex, (np.arange(4000) + 0.5) / 4000
        fluxes = scipy.stats.lognorm(spread, scale=2 * np.exp(-(spread**2) / 2)).ppf(quantiles)
        return np.log(np.exp(-((found[:, None] - fluxes) ** 2) / 2).mean(axis=1)).sum()

    ratio = log_likelihood(result.scatter) - log_likelihood(0.02)
    assert result.significance == pytest.approx(np.sqrt(2 * ratio), rel=0.15)


def test_shrinkage_equals_the_posterior_mean_by_quadrature():
    generator, spread = np.random.default_rng(0), 0.5 * np.log(10)
    found = 2 * generator.lognormal(-(spread**2) / 2, spread, 20_000) - 2 + noise(20_000, 1)
    result = shrink(Measured(found, np.ones(found.size), np.full(found.size, 2.0), noise(10**6, 2)))
    fluxes = np.geomspace(1e-3, 2e3, 20_000)
    prior = fluxes * scipy.stats.lognorm(spread, scale=2 * np.exp(-(spread**2) / 2)).pdf(fluxes)
    posterior = prior * np.exp(-((found[:50, None] + 2 - fluxes) ** 2) / 2)
    assert result.scatter == pytest.approx(0.5)
    np.testing.assert_allclose(result.excess[:50] + 2, posterior @ fluxes / posterior.sum(1), 0.04)


@quiet
def test_what_cannot_be_fitted_is_said():
    tracers, _, _, options = survey(11)
    smoothed = tracers.assign(galaxies=tracers.galaxies.lim.smooth("30 Mpc"))
    fit = tracers.lim.fit_covariance("line")
    short = options["signal_power"].sel(k=slice(0.3))
    for call, message in [
        (lambda: tracers.lim.fit_sources("line"), "signal_power"),
        (lambda: smoothed.lim.fit_sources("line", **options), "use fit_covariance"),
        (lambda: tracers.lim.fit_sources("line", periodic=True, **options), "Give noise"),
        (lambda: tracers.lim.fit_covariance("line", signal_power=short), "Extend it"),
        (lambda: tracers.lim.lcb("galaxies", covariance=fit, signal_power=1), "fitted for 'line'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@quiet
def test_redshift_errors_are_not_taken_for_the_lines_own_width():
    tracers, signal, _, options = survey(12)
    z, y, x = np.nonzero(tracers.galaxies.values > -1) * np.c_[[*SPACING]]
    blurred = {"z": (z + 12 * noise(z.size)) % 126, "y": y, "x": x}
    tracers = tracers.assign(galaxies=signal.lim.grid_catalog(blurred))
    result = tracers.lim.fit_sources("line", **options)
    binned = tracers.lim.lcb("line", signal_power=options["signal_power"])
    assert result.line_width == pytest.approx(12 * FWHM, rel=0.3)
    assert squared_error(result.reconstruction, signal, tracers) < squared_error(
        binned, signal, tracers
    )


@quiet
def test_only_voxels_that_hold_galaxies_get_a_flux():
    tracers, signal, _, options = survey(13)
    places = np.nonzero(tracers.galaxies.values[:40] > -1) * np.c_[[*SPACING]]
    catalog = dict(zip("zyx", places, strict=True))
    near, other = signal.lim.grid_catalog(catalog), tracers.galaxies.lim.convolve_beam("5 Mpc")
    result = tracers.assign(galaxies=near, other=other).lim.fit_sources("line", **options)
    np.testing.assert_array_equal(result.flux.notnull(), near > -1)
    for refused in other, signal.lim.grid_catalog(catalog, method="cic"):
        with pytest.raises(ValueError, match="nearest cells"):
            tracers.assign(galaxies=refused).lim.fit_sources("line", **options)


@pytest.mark.parametrize("seed", range(2))
def test_three_tracers_with_their_own_masks_are_fitted(seed):
    made = Survey(1, (32, 24, 24))
    tracers = made.draw(seed)[0]
    tracers["blue"] = tracers.blue.where(tracers.x > 20)
    fit = tracers.lim.fit_covariance("line", noise=made.noise).sel(k_perp=slice(0.1, 0.4))
    assert (np.linalg.eigvalsh(fit.power) > 0).all()
    for name in "red", "blue":
        cross = BIAS[name] * matter(np.hypot(fit.k_perp, fit.k_par)) * beam(fit.k_perp)
        found = fit.power.sel(tracer_i="line", tracer_j=name)
        assert (found / cross).weighted(fit.n_modes * cross).mean() == pytest.approx(1, abs=0.15)


@pytest.mark.filterwarnings("ignore::xlim.XlimWarning")
def test_the_sources_of_an_fkp_field_are_its_galaxies_and_not_its_randoms():
    grid, generator = box(np.zeros((16, 16, 16)), (4, 4, 4), units="uK"), np.random.default_rng(0)
    galaxies, randoms = (
        dict(zip("zyx", generator.uniform(-2, 62, (3, n)), strict=True)) for n in (80, 4000)
    )
    plain = grid.lim.grid_catalog(galaxies)
    line = grid.copy(
        data=(plain.values + 1) / 10 * generator.lognormal(0, 0.5, grid.shape)
    ).lim.add_noise(1, seed=1)
    even, fkp = (
        xlim.stack_tracers({"line": line, "galaxies": each}).lim.fit_sources(
            "line", noise={"line": 1}
        )
        for each in (plain, grid.lim.grid_catalog(galaxies, randoms=randoms))
    )
    assert float(xr.corr(even.reconstruction, fkp.reconstruction)) > 0.97
    assert fkp.flux.count() == even.flux.count()
