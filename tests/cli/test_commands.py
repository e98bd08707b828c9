import os
import re
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xlim
from tests.foregrounds.dirty_surveys import smooth_sky
from tests.io.layouts import FREQUENCY, write_comap, write_fits
from tests.support import assert_close, noise, sky, trio
from xlim.cli.main import main
from xlim.io.tables.power_table import read_power_table

pytestmark = pytest.mark.filterwarnings("always::xlim.XlimWarning")


@pytest.fixture
def run(capsys):
    def run(command, status=0):
        try:
            outcome = main(command.split())
        except SystemExit as stop:
            outcome = stop.code
        printed = capsys.readouterr()
        assert outcome == status, printed.err
        return printed.err if status else printed.out

    return run


@pytest.fixture
def survey():
    lightcone = xlim.mock.halo_lightcone(sky((32, 12, 14), pixel=4), min_mass=3e11, seed=1)
    cube = xlim.mock.paint(lightcone, xlim.mock.co_model()).lim.add_noise(2, seed=1)
    cube.drop_attrs(deep=False).assign_attrs(units="uK").lim.to_fits("cube.fits")
    xlim.mock.select_galaxies(lightcone, min_mass=1e12).write("galaxies.csv")
    return xlim.stack_tracers({"cube": cube, "galaxies": cube.lim.grid_catalog("galaxies.csv")})


def test_info_says_what_is_there_and_what_is_missing(run):
    write_fits(BMAJ=0.1)
    assert "a line (--line)" in run("info cube.fits")
    report = run("info cube.fits --line co10")
    assert all(
        text in report
        for text in ("6 x 6 arcmin", "centre 2.862", "voxel size", "missing     nothing")
    )


def test_convert_goes_between_formats_and_overwrites_only_when_told(run):
    write_fits()
    run("convert cube.fits cube.nc --line co10 --to-units mK")
    assert "--overwrite" in run("convert cube.fits cube.nc", 1)
    run("convert cube.nc cube.zarr")
    run("convert cube.zarr copy.fits")
    assert_close(xlim.open_cube("copy.fits").values, 1000 * xlim.open_cube("cube.fits").values)
    run("convert cube.fits cube.nc --overwrite")
    assert xlim.open_cube("cube.nc").attrs["units"] == "K"


def test_spectrum_prints_writes_and_draws_what_the_library_gives(run, survey):
    assert "n_modes" in run(
        "spectrum cube.fits --line co10 --bins 4 -o power.csv --plot power.png --memory-budget 50kB"
    )
    assert_close(
        pd.read_csv("power.csv").filter(like="power").values[:, 0],
        survey.cube.lim.power_spectrum(bins=4).power.values,
        1e-5,
    )
    run(
        "spectrum cube.fits --line co10 --cross galaxies.csv --cylindrical -o cross.nc --plot "
        "cross.pdf"
    )
    expected = survey.cube.lim.cross_spectrum(survey.galaxies, bins={"k_perp": None, "k_par": None})
    assert_close(xlim.open_dataset("cross.nc"), expected, 1e-5)
    assert Path("power.png").read_bytes().startswith(b"\x89PNG")


def test_a_label_in_a_csv_cell_is_no_formula(run):
    sky().expand_dims(field=["=1+1"]).lim.to_netcdf("cube.nc")
    run("spectrum cube.nc -o power.csv")
    assert pd.read_csv("power.csv").field[0] == "'=1+1"


@pytest.mark.filterwarnings("ignore:The gain")
@pytest.mark.parametrize(
    "text",
    [
        "k,power\n0.001,900\n10,900\n",
        "# model\n0.001  900\n10 900\n",
        "\N{BYTE ORDER MARK}k;power\r\n0,001;900\r\n10;900\r\n",
        "k [h/Mpc],power\n0.001,900\n10,900\n",
        None,
    ],
)
def test_reconstruct_writes_the_map_its_filter_and_a_figure(run, survey, text):
    Path("model.csv").write_text(text or "", encoding="utf-8")
    run(
        "reconstruct cube.fits galaxies.csv --line co10 --signal-power "
        f"{'model.csv' if text else 900} -o map.nc"
    )
    assert_close(
        xlim.open_cube("map.nc").values, survey.lim.lcb("cube", signal_power=900).values, 1e-4
    )
    assert list(xlim.open_dataset("map_filter.nc").tracer) == ["cube", "galaxies"]
    assert os.path.exists("map.png")


def test_a_spectrums_own_table_serves_as_a_power(run, survey):
    run("spectrum cube.fits --line co10 -o total.csv")
    run("reconstruct cube.fits --line co10 --signal-power total.csv -o map.fits")
    assert_close(xlim.open_cube("map.fits").values, survey.cube.lim.subtract_mean().values, 1e-4)


def test_a_comap_file_and_a_catalogue_reach_a_map_with_error_bars(run):
    write_comap("comap.h5", True)
    generator = np.random.default_rng(0)
    pd.DataFrame(
        {
            "ra": generator.uniform(169.8, 170.1, 300),
            "dec": generator.uniform(52.42, 52.58, 300),
            "z": generator.uniform(2.4, 3.4, 300),
        }
    ).to_csv("galaxies.csv")
    run(
        "reconstruct comap.h5 galaxies.csv --method posterior --samples 3 --seed 1 --bins 3 -o "
        "map.nc"
    )
    result = xlim.open_dataset("map.nc")
    assert np.isfinite(result.error).all()
    assert 0 < result.error.mean() < 1e-5


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("info absent.nc", "No such file: 'absent.nc'"),
        ("spectrum cube.fits", "--line"),
        ("spectrum cube.fits --line CO99", "Unknown line"),
        ("spectrum galaxies.csv", "is not NetCDF"),
        ("spectrum cube.fits --line co10 -o a.xlsx", "must end in"),
        ("spectrum cube.fits --bins many", "number of bins"),
        ("convert cube.fits none/a.nc", "does not exist"),
        ("reconstruct cube.fits --line co10 -o a.nc", "--signal-power"),
        ("reconstruct cube.fits --line co10 -o a.nc --method posterior", "--noise"),
        ("reconstruct cube.fits -o a.nc --samples 3", "not an option"),
        ("", "required"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(run, survey, command, message):
    error = run(command, 2 if message in ("number of bins", "required") else 1)
    assert message in error
    assert error.count("\n") == 1
    assert sorted(os.listdir()) == ["cube.fits", "galaxies.csv"]


@pytest.mark.parametrize("command", ["info", "convert", "spectrum", "reconstruct", "demo"])
def test_each_help_has_an_example(run, command):
    assert f"example:\n  xlim {command}" in run(f"{command} --help")


def test_the_demo_shows_lcb_beating_wiener(run):
    rows = np.array(
        [line.split() for line in run("demo").splitlines() if line.startswith("    0.")], float
    )
    assert (rows[:3, 2] > rows[:3, 1] + 0.15).all()
    assert sorted(os.listdir()) == ["xlim_demo.nc", "xlim_demo.png"]


def test_a_tables_wavenumbers_in_h_units_are_converted():
    Path("model.csv").write_text("k [h/Mpc],power\n0.1,900\n1,90\n")
    assert_close(read_power_table("model.csv", 0.7).k.values, [0.07, 0.7])


@pytest.mark.parametrize("method", ["lcb --noise-power 24", "posterior --noise 1 --noise 1.5"])
def test_a_file_may_be_named_like_a_noise_map(method):
    tracers = trio()[0]
    for names in ("a", "b"), ("noise_sim", "hits"):
        tracers.a.lim.to_netcdf(f"{names[0]}.nc"), tracers.b.lim.to_netcdf(f"{names[1]}.nc")
        command = f"reconstruct {names[0]}.nc {names[1]}.nc -o {names[0]}_map.nc --method {method}"
        assert main(command.split()) == 0
    assert_close(*(xlim.open_cube(f"{name}_map.nc").values for name in ("noise_sim", "a")))


def numbers_in(line):
    return [float(each) for each in re.findall(r"-?\d+\.?\d*(?:e[-+]\d+)?", line)]


@pytest.mark.parametrize("errors", ["window", "jackknife"])
def test_spectrum_prints_the_fit_that_the_library_gives(run, survey, errors):
    weights = survey.cube.copy(data=np.exp(noise(survey.cube.shape) / 3))
    weights.lim.to_netcdf("weights.nc")
    options = f"--line co10 --cross galaxies.csv --weights weights.nc --errors {errors} --bins 4"
    printed = run(f"spectrum cube.fits {options} --model 900 -o fit.nc --plot fit.png")
    options = {"other": survey.galaxies, "weights": (weights, None), "bins": 4}
    measured = survey.cube.lim.cross_spectrum(**options, errors=errors)
    fit = xlim.fit_amplitude(measured, survey.cube.lim.expected_spectrum(900, **options))
    line = next(line for line in printed.splitlines() if line.startswith("fit:"))
    np.testing.assert_allclose(numbers_in(line)[:2], [fit.amplitude, fit.error], rtol=0.05)
    assert_close(xlim.open_dataset("fit.nc").fit_amplitude.values, fit.amplitude.values, 1e-3)


def test_spectrum_subtracts_the_noise_that_it_is_given(run):
    (sky((32, 24, 24)) * 5).lim.to_netcdf("cube.nc")
    white = 9 * sky((32, 24, 24)).lim.geometry.voxel_volume
    for option in "", "--band-powers -o bands.csv --plot bands.png":
        printed = run(f"spectrum cube.nc --noise 4uK --model {white} {option}")
        line = next(line for line in printed.splitlines() if line.startswith("fit:"))
        assert numbers_in(line)[0] == pytest.approx(1, abs=0.1)
    assert "model (Mpc3 uK2)" in pd.read_csv("bands.csv")


@pytest.mark.parametrize("options", ["--splits feed", "--coadd feed"])
def test_spectrum_runs_a_null_test_on_comap_splits(run, options):
    write_comap("comap.h5", newer=True, shape=(4, 4, 12, 12), frequency=29 + FREQUENCY / 30)

    def p_value():
        printed = run(f"spectrum comap.h5:intensity_elev --null elev {options}")
        return numbers_in(printed.splitlines()[-1])[-1]

    assert p_value() > 0.001
    with h5py.File("comap.h5", "r+") as file:
        file["multisplits/elev/map_elev0"][...] += 1e-5 * noise((4, 4, 12, 12), 99)
    assert p_value() < 1e-6


def test_spectrum_names_the_flag_that_removes_offsets(run, capsys):
    (sky((24, 12, 12)) + 30 * noise((24, 1, 1))).lim.to_netcdf("cube.nc")
    command = "reconstruct cube.nc --noise-power 50 -o map.nc --overwrite"
    main(command.split())
    assert "use --subtract-channel-means" in capsys.readouterr().err
    main([*command.split(), "--subtract-channel-means"])
    assert "offset" not in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::xlim.XlimWarning")
def test_spectrum_takes_a_catalogues_options_and_a_cut(run, survey):
    selection = survey.cube.copy(data=1 + noise(survey.cube.shape) ** 2)
    selection.lim.to_netcdf("selection.nc")
    options = (
        "--selection selection.nc --catalog-weights mass --mean channel --cut redshift 2.8 2.88"
    )
    run(f"spectrum cube.fits --line co10 --cross galaxies.csv {options} -o cross.nc")
    cube, selection = (each.lim.cut(redshift=(2.8, 2.88)) for each in (survey.cube, selection))
    galaxies = cube.lim.grid_catalog(
        "galaxies.csv", selection=selection, weights="mass", mean="channel"
    )
    assert_close(xlim.open_dataset("cross.nc").power, cube.lim.cross_spectrum(galaxies).power, 1e-4)
    assert "--mean is for a catalogue" in run("spectrum cube.fits --mean cube", 1)


def test_info_describes_a_catalogue_and_an_axis_in_its_own_unit(run):
    Path("galaxies.csv").write_text("ra,dec,z_hetdex,flux\n1,2,3,4\n5,6,3.5,4\n")
    assert "--columns redshift=NAME" in run("info galaxies.csv", 1)
    assert "redshift    3 to 3.5" in run("info galaxies.csv --columns redshift=z_hetdex")
    write_fits(CDELT3="wide")
    assert "--cards" in run("info cube.fits", 1)
    assert "3.01e+10 to 2.96e+10 Hz (30.1 to 29.6 GHz)" in run("info cube.fits --cards CDELT3=-1e8")


@pytest.mark.filterwarnings("ignore::xlim.XlimWarning")
def test_clean_saves_what_spectrum_and_reconstruct_use(run, survey):
    dirty = (survey.cube + smooth_sky(survey.cube.shape, 1e4, 0)).assign_attrs(survey.cube.attrs)
    dirty.lim.to_netcdf("dirty.nc")
    run("clean dirty.nc --modes 4 --noise 2uK --model 900 --mocks 2 --seed 1 -o clean.nc")
    clean, loss = dirty.lim.remove_foregrounds(4), xlim.open_dataset("clean_transfer.nc")
    assert_close(xlim.open_cube("clean.nc").values, clean.values, 1e-3)
    assert loss.cross[:, 0].max() < 0.7 < loss.cross[:, -1].min()
    run("clean dirty.nc --modes clean_modes.nc -o again.fits")
    assert_close(xlim.open_cube("again.fits").values, clean.values, 1e-3)

    run(
        "spectrum clean.nc --cross galaxies.csv --transfer clean_transfer.nc --band-powers -o "
        "bands.nc"
    )
    expected = clean.lim.band_powers(other=survey.galaxies, transfer=loss)
    assert_close(xlim.open_dataset("bands.nc").power, expected.power, 1e-3)
    run(
        "reconstruct clean.nc galaxies.csv --signal-power 900 --transfer clean_transfer.nc -o "
        "lcb.nc"
    )
    run(
        "reconstruct clean.nc galaxies.csv --method posterior --foregrounds clean_modes.nc -o "
        "map.nc"
    )
    along = [xlim.open_cube(name).mean("frequency").std() for name in ("lcb.nc", "map.nc")]
    assert along[1] > along[0]


def test_spectrum_takes_a_curved_sky_and_multipoles(run, survey):
    run(
        "spectrum cube.fits --line co10 --sky curved --multipoles 0 2 --model 900 --bins 3 -o p.nc "
        "--plot p.png"
    )
    expected = survey.cube.lim.power_spectrum(sky="curved", multipoles=[0, 2], bins=3)
    assert_close(xlim.open_dataset("p.nc").power, expected.power, 2e-3)


def test_stack_prints_the_librarys_significance(run, survey):
    printed = run(
        "stack cube.fits galaxies.csv --line co10 --size 1500km/s 5 --seed 1 -o s.nc --plot s.png"
    )
    expected = survey.cube.lim.stack_on("galaxies.csv", size=("1500 km/s", 5), seed=1)
    assert f"{float(expected.significance):.1f} sigma" in printed
    assert xlim.open_dataset("s.nc")["stack"].shape == (5, 5, 5)


@pytest.mark.parametrize("noise", [{}, {"noise": {"cube": "2 uK"}}])
def test_reconstruct_fits_a_smooth_covariance_and_sources(run, survey, noise):
    start = (
        "reconstruct cube.fits galaxies.csv --line co10 --signal-power 900 "
        + "--noise 2uK " * len(noise)
    )
    assert "line width" in run(start + "--method smooth -o smooth.nc")
    assert "scatter of the galaxies' fluxes" in run(start + "--method sources -o sources.nc")
    expected = survey.lim.fit_sources("cube", signal_power=900, **noise)
    for name in "reconstruction", "flux":
        assert_close(xlim.open_cube("sources.nc", name).values, expected[name].values, 1e-3)
    assert xr.corr(xlim.open_cube("smooth.nc"), xlim.open_cube("sources.nc")) > 0.5
    assert "--guard is not an option" in run(start + "--method sources --guard -o other.nc", 1)


def test_a_unit_that_is_relabelled_or_left_unquoted_is_pointed_out(capsys, run):
    sky().lim.to_netcdf("cube.nc")
    for unit, is_said in ("mK", True), ("uK", False):
        assert main(f"convert cube.nc {unit}.nc --units {unit}".split()) == 0
        assert ("--to-units" in capsys.readouterr().err) == is_said
    assert "Quote" in run("info cube.nc --beam 4.5 arcmin", 2)


def test_a_spectrum_takes_stored_simulations(run):
    def draw(seed):
        tracer = sky((12, 10, 10), seed).lim.assign(units="1")
        return tracer.lim.assign(units="uK"), tracer

    line, tracer = draw(0)
    line = (2 * line).lim.add_noise(1, seed=1)
    line.lim.to_netcdf("line.nc"), tracer.lim.to_netcdf("tracer.nc")
    survey = line.lim.estimator(other=tracer, bins=3)
    sets = [survey.simulate(draw, 20, noise=1, seed=seed) for seed in (1, 2)]
    sets[0].lim.to_netcdf("a.nc"), sets[1].lim.to_netcdf("b.nc")
    sets[0].isel(simulation=slice(5)).lim.to_netcdf("few.nc")
    command = "spectrum line.nc --cross tracer.nc --simulations"
    printed = run(f"{command} a.nc --cancel-sample-variance -o out.nc --plot out.png")
    fit = survey.fit(simulations=sets[0], cancel_sample_variance=True)
    assert f"{float(fit.lower):.4g} to {float(fit.upper):.4g}" in printed
    with xlim.open_dataset("out.nc") as stored:
        assert_close(stored.error.values, sets[0].power.std("simulation", ddof=1).values)
        np.testing.assert_allclose(stored.model, stored.power, rtol=0.5)
    largest = float(survey.fit(simulations=sets).upper_limit)
    assert f"largest limit: {largest:.4g}" in run(f"{command} a.nc b.nc --plot two.png")
    assert "survival" in run(f"{command} a.nc --band-powers")
    assert "too few" in run(f"{command} few.nc", 1)
    assert "other bins" in run(f"{command} a.nc --bins 4", 1)
    assert "no set of simulations" in run(f"{command} out.nc", 1)
    assert "another kind" in run("spectrum line.nc --simulations a.nc", 1)
    assert "not both" in run(f"{command} a.nc --errors window", 1)
