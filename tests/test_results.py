"""What every result promises, and the kinds of argument that all functions share."""

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.table import Table

import xlim
from tests.every_result import results, small_survey
from tests.support import CYLINDRICAL, ROOT, assert_close, quiet
from xlim import mock

CORRECTED = {"power_spectrum": ["error"], "stack_on": ["baseline", "error", "significance"]}
STORED = ROOT / "tests" / "io" / "format_2"
pytestmark = [quiet, pytest.mark.xdist_group("results")]
NAMES = [name for name in xlim.__all__ if hasattr(getattr(xlim, name), "__wrapped__")]


def as_dataset(result):
    return (
        result if isinstance(result, xr.Dataset) else result.to_dataset(name=result.name or "map")
    )


@pytest.mark.parametrize("name", [*NAMES, "measure", "simulate", "window_matrix"])
def test_a_result_records_its_call_shows_itself_and_survives_netcdf(name):
    result = results()[name]
    assert result.attrs["made_by"].splitlines()[-1].startswith(f"xlim {xlim.__version__}: {name}(")
    assert "made_by" in result._repr_html_()
    for each in as_dataset(result).data_vars.values():
        assert {"long_name", "units"} & each.attrs.keys(), each.name
    as_dataset(result).lim.to_netcdf("result.nc")
    with xlim.open_dataset("result.nc") as stored:
        xr.testing.assert_equal(stored, as_dataset(result))
        again = stored if isinstance(result, xr.Dataset) else stored[next(iter(stored))]
        assert again.attrs["made_by"] == result.attrs["made_by"]
        ax = (again.co if name == "tracer_shares" else again).lim.plot()
    assert ax.has_data()
    assert "_" not in ax.get_xlabel() + ax.get_ylabel()


@pytest.mark.parametrize("name", NAMES)
def test_an_estimator_states_its_equation_and_its_source(name):
    assert ".. math::" in getattr(xlim, name).__doc__
    assert "References" in getattr(xlim, name).__doc__


def test_a_record_follows_a_result_into_the_next():
    first, second = results()["chi_squared"].attrs["made_by"].splitlines()
    assert first.endswith("cross_spectrum(cube=<co>, other=<galaxies>, bins=4, errors='window')")
    assert second.endswith("chi_squared(spectrum=<Dataset>)")


def test_stored_results_of_each_new_kind_open_and_still_work():
    stored = {path.stem: xlim.open_dataset(path) for path in STORED.glob("*.nc")}
    tracers = small_survey()[0]
    for name in stored.keys() & results().keys() - {"covariance"}:
        now = as_dataset(results()[name])
        assert set(stored[name]) <= set(now)
        for key, values in stored[name].items():
            if key not in CORRECTED.get(name, ()):
                assert_close(values.values, now[key].values, 0.01)
    fit = xlim.fit_amplitude(stored["cross_spectrum"], stored["expected_spectrum"])
    assert_close(fit[[*stored["fit_amplitude"]]], stored["fit_amplitude"], 1e-6)
    same = tracers.co.lim.subtract_mean(per_channel=True).lim.estimator(
        other=tracers.galaxies, bins=4
    )
    assert_close(xlim.fit_amplitude(stored["measure"], same.expected(900)), same.fit(900), 1e-4)
    cleaned = tracers.co.lim.remove_foregrounds(stored["foreground_modes"])
    assert_close(cleaned, results()["remove_foregrounds"], 1e-4)
    assert cleaned.lim.apply_transfer(stored["measure_transfer"]).std() < cleaned.std()
    smooth = stored["fit_covariance"]
    assert tracers.lim.lcb("co", covariance=smooth, signal_power=smooth.signal_power).std() > 0


def models(cube):
    table = xr.DataArray([900.0, 900.0], {"k": [1e-3, 1e2]})
    spectrum = cube.lim.power_spectrum().assign(
        power=lambda s: s.power.copy(data=0 * s.k.values + 900)
    )
    return [
        9e-4 * u.mK**2 * u.Mpc**3,
        lambda k: 900 + 0 * k,
        lambda a, b: 900 + 0 * a * b,
        table,
        spectrum,
    ]


@pytest.mark.parametrize(
    "call",
    [
        lambda t, m: t.lim.lcb("co", signal_power=m),
        lambda t, m: (
            t.lim.posterior("co", noise={"co": 1}, signal_power=m, periodic=True).reconstruction
        ),
        lambda t, m: (
            t.lim.fit_covariance("co", tracers=[], signal_power=m).signal_power.median().round(-2)
        ),
        lambda t, m: t.co.lim.expected_spectrum(m, bins=3).power,
        lambda t, m: xlim.chi_squared(t.co.lim.power_spectrum(), m).chi_squared,
        lambda t, m: t.co.lim.measure_transfer(abs, model=m, bins=3, n_mocks=2, seed=1).cross,
        lambda t, m: mock.gaussian_field(t.co, m, seed=1),
    ],
)
def test_every_kind_of_model_means_the_same(call):
    tracers = small_survey()[0]
    for model in models(tracers.co):
        assert_close(call(tracers, model), call(tracers, 900), 1e-3)


@pytest.mark.parametrize(
    "call",
    [
        lambda cube, w: cube.lim.power_spectrum(weights=w).power,
        lambda cube, w: cube.lim.expected_spectrum(9, weights=w).power,
        lambda cube, w: cube.lim.band_powers(weights=w, bins=3).power,
        lambda cube, w: cube.lim.remove_foregrounds(2, weights=w),
        lambda cube, w: cube.lim.subtract_mean(weights=w),
        lambda cube, w: cube.lim.stack_on(small_survey()[1], size=3, weights=w, seed=1).spectrum,
    ],
)
def test_every_kind_of_weights_means_the_same(call):
    cube = small_survey()[0].co
    plane = (1 + abs(cube.dec - 52.5) * 9).drop_attrs(deep=False)
    whole = plane.broadcast_like(cube).transpose(*cube.dims)
    for weights in whole.transpose(), whole.values, np.ma.masked_array(whole.values), whole.chunk():
        assert_close(call(cube, weights).compute(), call(cube, plane), 1e-4)


@pytest.mark.parametrize(
    "call",
    [
        lambda t, f: t.co.lim.apply_transfer(f),
        lambda t, f: t.co.lim.expected_spectrum(9, transfer=f).power,
        lambda t, f: t.co.lim.band_powers(transfer=f, bins=3).power,
        lambda t, f: t.lim.lcb("co", signal_power=900, transfer=f),
        lambda t, f: t.lim.fit_sources("co", signal_power=900, transfer=f).reconstruction,
    ],
)
def test_both_kinds_of_transfer_mean_the_same(call):
    tracers = small_survey()[0]
    measured = tracers.co.lim.measure_transfer(
        lambda cube: cube / 2, model=900, bins=CYLINDRICAL, n_mocks=2, seed=1
    )
    assert_close(call(tracers, measured), call(tracers, lambda k_perp, k_par: 0.25), 1e-3)


@pytest.mark.parametrize(
    "call",
    [
        lambda cube, c: cube.lim.grid_catalog(c),
        lambda cube, c: cube.lim.grid_fluxes(c, flux="mass", flux_units="Jy Hz"),
        lambda cube, c: cube.lim.stack_on(c, size=3, seed=1).spectrum,
        lambda cube, c: mock.catalog_lightcone(cube, c, seed=1).sfr,
    ],
)
def test_every_kind_of_catalogue_means_the_same(call):
    tracers, catalog = small_survey()
    catalog = catalog | {"mass": np.full(150, 1e12)}
    Table(catalog).write("galaxies.csv")
    for other in Table(catalog), pd.DataFrame(catalog), "galaxies.csv":
        assert_close(call(tracers.co, other), call(tracers.co, catalog))
