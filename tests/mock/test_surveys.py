import numpy as np
import pytest
import xarray as xr

import xlim
from tests.support import quiet, sky
from xlim import mock

pytestmark = quiet


def noise_of(survey):
    return float((survey.observed - survey.signal - survey.interlopers).std())


def test_the_pathfinder_has_the_papers_noise_and_counts_and_lcb_beats_wiener():
    survey = mock.comap_pathfinder(seed=1, sample=["3e12", "6e12", "lae"])
    assert dict(survey.sizes) == {"field": 3, "frequency": 512, "dec": 30, "ra": 30}
    assert noise_of(survey) == pytest.approx(11.42, rel=0.01)
    counts = [
        survey[name].attrs["n_objects"] / 3
        for name in ("galaxies", "galaxies_6e12", "galaxies_lae")
    ]
    assert counts == pytest.approx([2872, 718, 5460], rel=0.1)
    assert list(survey.lim.covariance().tracer_i) == ["observed", "galaxies"]
    options = {
        "signal_power": survey.signal.lim.power_spectrum(average_over="field"),
        "average_over": "field",
    }
    maps = survey.observed.lim.wiener(**options), survey.lim.lcb("observed", **options)
    wiener, lcb = (
        each.lim.correlation(survey.signal, bins=[0.05, 0.11], average_over="field").item()
        for each in maps
    )
    assert wiener < 0.5 < 0.65 < lcb < 0.85
    assert (
        survey.isel(field=1)
        .lim.posterior("observed", noise={"observed": 11.42}, periodic=True)
        .iterations
        <= 2
    )


def test_comap_era_has_both_bands_on_one_redshift_axis():
    survey = mock.comap_era(seed=1, n_fields=1)
    assert noise_of(survey) == pytest.approx(3.85, rel=0.01)
    assert (survey.ku - survey.ku_signal).std() == pytest.approx(2.55, rel=0.01)
    assert (survey.observed.attrs["line"], survey.ku.attrs["line"]) == ("CO(2-1)", "CO(1-0)")
    assert survey.lim.geometry.redshift == pytest.approx(6.68, abs=0.01)
    assert list(survey.lim.covariance().tracer_i) == ["observed", "ku_1", "ku_2"]
    assert xlim.line_ratio(survey.signal, survey.ku_signal, k_range=(0, 0.1)) == pytest.approx(
        0.78, abs=0.04
    )


def test_the_same_seed_gives_the_same_cii_survey():
    survey = mock.cii_survey(seed=1, n_pixels=48)
    xr.testing.assert_identical(survey, mock.cii_survey(seed=1, n_pixels=48))
    assert not survey.signal.equals(mock.cii_survey(seed=2, n_pixels=48).signal)
    assert noise_of(survey) == pytest.approx(1.92e4, rel=0.01)
    assert survey.galaxies.attrs["n_objects"] == pytest.approx(8100 * (48 / 512) ** 2, rel=0.4)


def test_the_transfer_functions_halve_where_the_paper_says():
    assert mock.comap_transfer("pathfinder")(0.05, 0.025) == pytest.approx(0.49 / 4)
    assert mock.comap_transfer("era")(5 / 138, 5 / 144) == pytest.approx(0.49 / 4)


def test_splits_average_to_the_given_noise():
    splits = mock.split_maps(
        sky(np.zeros((32, 32, 32))), "0.002 mK", {"feed": 3, "half": 2}, seed=1
    )
    assert splits.mean(["feed", "half"]).std() == pytest.approx(2, rel=0.02)
