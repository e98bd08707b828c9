"""Fits and null tests, against the scatter of many surveys."""

import functools

import numpy as np
import pytest
import scipy
import xarray as xr

import xlim
from tests.inference.surveys import SPACING, Survey, model
from tests.support import assert_close, box, no_computing

SURVEY, COUNT = Survey((16, 24, 24)), 250


def fits(kind, amplitude):
    measured = SURVEY.many(kind, COUNT, amplitude, errors="window")
    noise = SURVEY.expect(kind, 0, noise=True) if kind == "auto" else None
    return xlim.fit_amplitude(measured, SURVEY.expect(kind), noise_power=noise)


@functools.cache
def one(errors="window", **options):
    draws = (each[0] for each in SURVEY.draw(1, 7))
    return SURVEY.measure("cross", *draws, errors=errors, **options)


# The calibration benchmark has every pair.
@pytest.mark.parametrize(
    ("kind", "amplitude"), [("auto", 0), ("auto", 1), ("cross", 1), ("split", 0)]
)
def test_a_fit_is_unbiased_and_scatters_by_its_error(kind, amplitude):
    fit = fits(kind, amplitude).to_dataframe()
    scatter = float(fit.amplitude.std())
    assert fit.amplitude.mean() == pytest.approx(amplitude, abs=3.5 * scatter / COUNT**0.5)
    assert scatter == pytest.approx(np.sqrt(np.mean(fit.error**2)), rel=0.2)
    assert (fit.chi_squared / fit.dof).mean() == pytest.approx(1, abs=0.15)
    assert (fit.upper_limit > amplitude).mean() == pytest.approx(0.95, abs=0.045)
    if amplitude:
        assert (fit.significance > 4).all()
    else:
        assert scipy.stats.kstest(fit.significance, "norm").pvalue > 0.001
        assert scipy.stats.kstest(fit.p_value, "uniform").pvalue > 0.001


def test_the_difference_of_two_splits_passes_a_null_test_that_their_sum_fails():
    splits, galaxies = SURVEY.draw(100, 2)
    p_values = [
        xlim.chi_squared(
            combine(splits, "split", noise=box(SURVEY.sigma, SPACING)).intensity.lim.cross_spectrum(
                galaxies, weights=(SURVEY.weights, None), errors="window"
            )
        ).p_value
        for combine in (xlim.difference, xlim.coadd)
    ]
    assert scipy.stats.kstest(p_values[0], "uniform").pvalue > 0.001
    assert (p_values[1] < 1e-6).all()


def test_chi_squared_is_the_quadratic_form_when_the_model_leaves_the_errors_alone():
    """Far below the noise, the errors do not depend on the model."""
    first, second = (box((24, 24, 24), seed=seed).where(lambda c: c.x > 20) for seed in (1, 2))
    spectrum = first.lim.cross_spectrum(second, bins=[0.5, 0.7, 0.9, 1.2], errors="window")
    expected = spectrum.power.values @ np.linalg.solve(
        spectrum.bin_covariance.values, spectrum.power.values
    )
    found = spectrum.lim.chi_squared().to_pandas()
    assert found.chi_squared == pytest.approx(expected, rel=0.02)
    assert found.p_value == pytest.approx(scipy.stats.chi2.sf(found.chi_squared, 3))


def test_a_range_of_k_is_the_same_as_a_selection():
    spectrum, template = one(), SURVEY.expect("cross")
    ranged = xlim.fit_amplitude(spectrum, template, k_range=(0.15, 0.5))
    cut = (each.sel(k=slice(0.15, 0.5)) for each in (spectrum, template))
    assert_close(xlim.fit_amplitude(*cut), ranged)
    assert ranged.dof < spectrum.sizes["k"] - 1


def test_a_template_in_another_unit_is_converted():
    template = SURVEY.expect("cross")
    scaled = template.assign(power=(template.power / 1e3).assign_attrs(units="mK Mpc3"))
    assert_close(xlim.fit_amplitude(one(), scaled), xlim.fit_amplitude(one(), template))


def test_a_jackknife_agrees_with_the_window():
    fit, other = (
        xlim.fit_amplitude(one(e), SURVEY.expect("cross")).to_pandas()
        for e in ("window", "jackknife")
    )
    assert other.error == pytest.approx(fit.error, rel=0.35)
    assert other.amplitude == pytest.approx(fit.amplitude, abs=float(fit.error))


def test_a_lazy_fit_is_the_same_and_survives_netcdf(tmp_path):
    splits, galaxies = SURVEY.draw(2, 1)
    template = SURVEY.expect("cross")
    with no_computing():
        lazy = SURVEY.measure("cross", splits.chunk(field=1, z=6), galaxies, errors="window")
        lazy = lazy.lim.fit_amplitude(template)
    lazy.lim.to_netcdf(tmp_path / "fit.nc")
    eager = SURVEY.measure("cross", splits, galaxies, errors="window").lim.fit_amplitude(template)
    xr.testing.assert_allclose(xlim.open_dataset(tmp_path / "fit.nc").load(), eager)


@pytest.mark.parametrize("errors", ["modes", "window"])
def test_a_template_that_does_not_match_is_refused(errors):
    spectrum, template = one(errors), SURVEY.expect("cross")
    line, options = SURVEY.arguments("cross", *(each[0] for each in SURVEY.draw(1, 0)))
    cases = {
        "other bins": SURVEY.expect("cross", bins=4),
        "other=": SURVEY.expect("auto"),
        "other weights": line.lim.expected_spectrum(model, other=options["other"]),
        "0 in every bin": 0,
        "not finite": template.assign(power=template.power.where(template.k < 0.3)),
    }
    for message, wrong in cases.items():
        with pytest.raises(ValueError, match=message):
            xlim.fit_amplitude(spectrum, wrong)


def test_a_covariance_that_cannot_be_inverted_is_refused():
    spectrum = one()
    singular = xr.ones_like(spectrum.bin_covariance)
    with pytest.raises(ValueError, match="singular"):
        xlim.chi_squared(spectrum.assign(bin_covariance=singular))
    with pytest.raises(ValueError, match="too few patches"):
        xlim.chi_squared(one("jackknife", patches=9))


def test_band_powers_refuse_a_template_that_has_the_window():
    cube = box((12, 12, 12))
    with pytest.raises(ValueError, match="the model itself"):
        xlim.fit_amplitude(cube.lim.band_powers(), cube.lim.expected_spectrum(1))


def test_a_test_says_when_its_errors_cannot_give_a_sound_p_value():
    first, second = (box((24, 20, 20), seed=n) for n in (1, 2))
    edges, seen = np.linspace(0.3, 0.8, 6), np.hypot(*np.mgrid[-10:10, -10:10]) < 7
    masked = first.where(xr.DataArray(seen, dims=["y", "x"]))
    with pytest.warns(xlim.XlimWarning, match=r"correlates these bins.*window"):
        xlim.chi_squared(masked.lim.cross_spectrum(second, bins=edges))
    offset = [each + box((24, 1, 1), seed=n).values for n, each in enumerate([first, second])]
    with pytest.warns(xlim.XlimWarning, match=r"not Gaussian.*subtract_mean.*simulate"):
        xlim.chi_squared(offset[0].lim.cross_spectrum(offset[1], bins=edges, errors="window"))
    xlim.chi_squared(masked.lim.cross_spectrum(second, bins=edges, errors="window"))
    xlim.chi_squared(first.lim.cross_spectrum(second, bins=edges))
