"""Filters and posteriors of maps that are faint, partly covered, offset or in another beam."""

import warnings

import numpy as np
import pytest
import scipy
import xarray as xr

import xlim
from tests.inference.surveys import SPACING, Survey, model
from tests.support import assert_close, box, noise, quiet, sky
from xlim.reconstruct.posterior.prior import truncated_mean

SURVEY = Survey((24, 24, 24))
EDGES = [0.04, 0.2, 0.35, 0.5, 0.7, 1.4]


def signal(seed):
    gain = np.sqrt(model(np.where(SURVEY.k > 0, SURVEY.k, np.inf)) / np.prod(SPACING))
    return box(np.fft.ifftn(gain * np.fft.fftn(noise(SURVEY.shape, seed))).real, SPACING)


def observed(seed, line=3.0, galaxies=1.0, amplitude=1.0):
    truth = signal(seed)
    cubes = {
        "line": amplitude * truth + line * noise(SURVEY.shape, seed + 100),
        "galaxies": truth + galaxies * noise(SURVEY.shape, seed + 200),
    }
    return xlim.stack_tracers(cubes), amplitude * truth


def partly_covered():
    data, truth = observed(0)
    return data.assign(galaxies=data.galaxies.where(data.x < 30)), truth


@quiet
def test_a_tracer_that_covers_a_third_of_the_map_helps_as_much_as_expected():
    data, truth = partly_covered()
    filter = xlim.design_filter(data.lim.covariance(), "line", signal_power=model)
    assert filter.coverage.values.tolist() == pytest.approx([1, 1 / 3])
    both = data.lim.lcb("line", signal_power=model)
    assert_close(data.lim.apply_filter(filter), both)
    assert (both - truth).var() < (data.line.lim.wiener(signal_power=model) - truth).var()
    found = (both - truth).lim.power_spectrum()
    ratio = (found.power / filter.residual_power).weighted(found.n_modes).mean()
    assert float(ratio) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("apply", [xlim.apply_filter, xlim.tracer_shares])
def test_a_filter_that_counts_on_more_coverage_is_warned_of(apply):
    filter = xlim.design_filter(observed(0)[0].lim.covariance(), "line", signal_power=model)
    with pytest.warns(xlim.XlimWarning, match="covers only 33%"):
        apply(partly_covered()[0].chunk(z=8), filter).compute()


@pytest.mark.parametrize("method", ["apply_filter", "posterior"])
def test_offsets_of_the_channels_stay_out_of_the_map(method):
    data, truth = observed(1)
    filter = xlim.design_filter(data.lim.covariance(), "line", signal_power=model)

    def error(tracers):
        if method == "apply_filter":
            return (tracers.lim.apply_filter(filter) - truth).var()
        result = tracers.lim.posterior("line", noise={"line": 3, "galaxies": 1})
        return (result.reconstruction - truth).var()

    with pytest.warns(xlim.XlimWarning, match="offset in each channel"):
        found = error(data.assign(line=data.line + 30 * noise((24, 1, 1), 5)))
    assert found < 1.15 * error(data)


@quiet
def test_a_filter_in_jy_per_beam_gives_the_same_sky_in_another_beam():
    line = sky(seed=1).lim.assign(units="Jy/sr")
    data = xlim.stack_tracers({"line": line, "other": (line + sky(seed=2)).assign_attrs(units="K")})

    def in_beam(width):
        return data.assign(line=data.line.lim.assign(beam=width).lim.to_units("Jy/beam"))

    filter = xlim.design_filter(in_beam("3 arcmin").lim.covariance(), "line", signal_power=0)
    maps = [
        in_beam(w).lim.apply_filter(filter).lim.to_units("Jy/sr") for w in ("3 arcmin", "6 arcmin")
    ]
    assert_close(*maps)


@quiet
def test_the_expected_correlation_scatters_by_its_error():
    data = xr.concat([observed(seed, line=4)[0] for seed in range(100)], "field")
    filter = xlim.design_filter(data.lim.covariance(bins=EDGES[1:]), "line", signal_power=model)
    claimed = filter.expected_correlation_error.mean("field")
    np.testing.assert_allclose(filter.expected_correlation.std("field"), claimed, rtol=0.3)


@quiet
@pytest.mark.parametrize(("line", "power"), [(60, model), (3, model), (6, None)])
def test_samples_scatter_like_the_real_error(line, power):
    claimed, real = [], []
    for seed in range(8):
        data, truth = observed(seed, line, galaxies=2)
        result = data.lim.posterior(
            "line",
            noise={"line": line, "galaxies": 2},
            signal_power=power,
            bins=EDGES,
            samples=2,
            seed=seed,
        )
        for found, sky_map in (claimed, result.samples), (real, truth.expand_dims("sample")):
            misses = sky_map - result.reconstruction
            found.append(misses.lim.power_spectrum(bins=EDGES, average_over="sample").power)
    ratios = np.sqrt(np.array(claimed) / real)
    assert np.mean((ratios > 0.5) & (ratios < 2)) > 0.9
    assert np.median(ratios) == pytest.approx(1, abs=0.15)


def test_atruncated_mean_is_scipys():
    mean, upper = np.array([0.3, -4, 30, 2]), np.array([1, np.inf, 2, np.inf])
    expected = scipy.stats.truncnorm.mean(-1 - mean, upper - mean, mean)
    np.testing.assert_allclose(truncated_mean(mean, np.ones(4), -np.ones(4), upper), expected)


def test_samples_that_leave_modes_out_are_warned_of():
    with pytest.warns(xlim.XlimWarning, match="modes lie outside the bins"):
        observed(0)[0].lim.posterior(
            "line", noise={"line": 3, "galaxies": 1}, bins=EDGES[:3], samples=1
        )


@pytest.mark.parametrize("amplitude", [0, 1])
@pytest.mark.parametrize("tracers", [[], ["galaxies"]])
def test_the_probabilities_of_peaks_are_warned_of_only_with_no_signal(amplitude, tracers):
    sigmas = {"line": 3} | dict.fromkeys(tracers, 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = observed(2, amplitude=amplitude)[0]
        result = data.lim.posterior("line", tracers=tracers, noise=sigmas, samples=2, seed=0)
        result.lim.smooth("10 Mpc").lim.find_peaks(3)
    assert any("probabilities" in str(each.message) for each in caught) == (not amplitude)


@pytest.mark.parametrize("bins", [None, {"k_perp": None, "k_par": None}])
def test_the_ratio_of_two_spectra_allows_for_their_beams(bins):
    line, reference = (
        (amplitude * signal(3)).lim.convolve_beam(width, periodic=True)
        for amplitude, width in ((0.7, "16 Mpc"), (1, "8 Mpc"))
    )
    spectra = line.lim.cross_spectrum(reference, bins=bins), reference.lim.power_spectrum(bins=bins)
    assert float(xlim.line_ratio(*spectra)) == pytest.approx(0.7, abs=0.02)
