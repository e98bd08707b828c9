"""Filters from weighted spectra, against the best stationary filter in closed form."""

import numpy as np
import pytest
import xarray as xr

import xlim
from tests.reconstruct.surveys import BIAS, SHOT, SPACING, VOLUME, matter
from tests.support import assert_close, box, no_computing, noise, wavevectors

pytestmark = pytest.mark.filterwarnings("ignore:The gain of:xlim.XlimWarning")
SHAPE = (32, 24, 24)
Z, Y, X = np.meshgrid(*(np.linspace(-1, 1, n) for n in SHAPE), indexing="ij")
UNEVEN = {
    "shallow edges": 1 + 6 * (X**2 + Y**2) ** 2,
    "bad channels": np.where(np.sin(20 * Z) > 0.9, 15.0, 1.0),
    "speckled": np.exp(noise(SHAPE, 3)),
}
K = np.linalg.norm(wavevectors(SHAPE, SPACING), axis=0)
POWER = matter(np.where(K > 0, K, np.inf))


def survey(sigma, of_galaxies=1.0):
    """Return the tracers, the signal and the noise."""
    signal = np.fft.ifftn(np.fft.fftn(noise(SHAPE)) * np.sqrt(POWER / VOLUME)).real
    sigmas = {"line": sigma, "red": of_galaxies * np.sqrt(SHOT["red"] / VOLUME)}
    sigmas = {name: box(each * np.ones(SHAPE), SPACING) for name, each in sigmas.items()}
    cubes = {
        name: BIAS[name] * signal + each * noise(SHAPE, seed)
        for seed, (name, each) in enumerate(sigmas.items(), start=1)
    }
    return xlim.stack_tracers(cubes), signal, sigmas


def weighted(tracers, sigmas):
    return tracers.lim.covariance(weights={name: each**-2 for name, each in sigmas.items()})


def over_the_best(found, signal, sigmas):
    """Return the squared error, over that of the Wiener filter for the mean noise."""
    precision = sum(BIAS[name] ** 2 / float((each**2).mean()) for name, each in sigmas.items())
    return float((found - signal).var()) / np.mean(POWER / (VOLUME + POWER * precision))


@pytest.mark.parametrize("uneven", UNEVEN)
@pytest.mark.parametrize("of_galaxies", [1, UNEVEN["shallow edges"] / 3])
def test_lcb_is_the_best_stationary_filter(uneven, of_galaxies):
    tracers, signal, sigmas = survey(UNEVEN[uneven], of_galaxies)
    found = tracers.lim.lcb("line", covariance=weighted(tracers, sigmas), signal_power=matter)
    assert over_the_best(found, signal, sigmas) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("uneven", UNEVEN)
def test_so_is_one_from_a_fit_and_it_knows_its_own_error(uneven):
    tracers, signal, sigmas = survey(UNEVEN[uneven])
    fit = tracers.lim.fit_covariance("line", signal_power=matter, noise=sigmas)
    filter = xlim.design_filter(fit, "line", signal_power=fit.signal_power)
    found = tracers.lim.apply_filter(filter)
    assert over_the_best(found, signal, sigmas) == pytest.approx(1, abs=0.08)
    expected = filter.residual_power.weighted(fit.n_modes).mean() / VOLUME
    assert (found - signal).var() / expected == pytest.approx(1, abs=0.15)

    stored = fit.drop_vars("unweighted_excess").drop_attrs(deep=False).assign_attrs(target="line")
    found = tracers.lim.lcb("line", covariance=stored, signal_power=fit.signal_power)
    assert over_the_best(found, signal, sigmas) == pytest.approx(1, abs=0.08)


def test_a_weighted_noise_power_serves_a_weighted_covariance():
    tracers, signal, sigmas = survey(sigma := UNEVEN["shallow edges"])
    options = {"noise_power": VOLUME * np.sum(sigma**-2.0) / np.sum(sigma**-4.0)}
    for given in options, options | {"signal_power": matter}:
        found = tracers.lim.lcb("line", covariance=weighted(tracers, sigmas), **given)
        assert over_the_best(found, signal, sigmas) == pytest.approx(1, abs=0.08)


def test_what_cannot_see_the_unweighted_noise_says_so():
    tracers, _, sigmas = survey(UNEVEN["shallow edges"])
    filter = xlim.design_filter(weighted(tracers, sigmas), "line", signal_power=matter)
    floor = (sigmas["line"] * noise(SHAPE, 9)).lim.power_spectrum(weights=sigmas["line"] ** -2)
    for call in [
        lambda: tracers.lim.apply_filter(filter),
        lambda: tracers.chunk(z=8).lim.tracer_shares(filter).compute(),
        lambda: tracers.line.lim.wiener(noise_power=floor),
        lambda: tracers.line.lim.wiener(signal_power=matter, noise_power=floor),
    ]:
        with pytest.warns(xlim.XlimWarning, match="weights.*posterior"):
            call()


@pytest.mark.parametrize("sigma", [2, 2 + 0.5 * X])
def test_weights_on_nearly_even_noise_get_no_warning(sigma):
    tracers, signal, sigmas = survey(sigma)
    weights = box(1 + 0.5 * Y, SPACING) / sigmas["line"] ** 2
    covariance = tracers.lim.covariance(weights=weights)
    found = tracers.lim.apply_filter(xlim.design_filter(covariance, "line", signal_power=matter))
    assert over_the_best(found, signal, sigmas) == pytest.approx(1, abs=0.08)
    if np.isscalar(sigma):
        assert_close(tracers.lim.lcb("line", covariance=covariance, signal_power=matter), found)
    floor = (sigmas["line"] * noise(SHAPE, 9)).lim.power_spectrum(weights=weights)
    tracers.line.where(X**2 + Y**2 < 1).lim.wiener(noise_power=floor)


def test_each_lazy_field_gets_its_own_noise_in_any_unit():
    (deep, _, sigmas), (shallow, *_) = survey(1.0), survey(UNEVEN["shallow edges"])
    fields = xr.concat([deep, shallow], "field")
    fields["line"] = fields.line.lim.assign(units="uK")
    options = {"covariance": weighted(fields.isel(field=0), sigmas), "signal_power": matter}
    with no_computing():
        lazy = (
            fields.assign(line=fields.line.lim.to_units("mK")).chunk(z=8).lim.lcb("line", **options)
        )
    for n in range(2):
        assert_close(1e3 * lazy[n].values, fields.isel(field=n).lim.lcb("line", **options).values)
