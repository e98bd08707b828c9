import json
import os
import resource
import signal

import astropy.units as u
import dask
import netCDF4
import numpy as np
import pytest
import xarray as xr
from astropy.cosmology import FlatLambdaCDM

import xlim
from tests.io.layouts import write_fits
from tests.support import CYLINDRICAL, ROOT, assert_close, quiet, sky

FORMAT_1 = ROOT / "tests" / "io" / "format_1"
pytestmark = quiet


NEWER = ["grid", "beam_band", "shot_noise_grid", "coverage", "detection"]
NEWER_THAN_2 = ["effective_modes", "made_by", "xlim_processing", "xlim_setup", "xlim_window"]
NEWER_THAN_2 += ["window_fill", "window_checksum"]
NEWER += [
    "estimator",
    "weighted",
    "beam_widths",
    "errors",
    "effective_volumes",
    "n_splits",
    "n_pairs",
]
NEWER += ["expected_correlation_error", "made_by"]


def results():
    """Return one small result of each kind. The files in format_1 were written from these."""
    beam = xlim.Beam("5 arcmin", "4 arcmin", "20 deg", reference_frequency="30 GHz")
    wave = np.sin(np.arange(4 * 5 * 6) ** 2.0).reshape(4, 5, 6)
    cube = sky(wave).lim.assign(beam=beam, cosmology=FlatLambdaCDM(70, 0.3)).rename("co")
    catalog = {"ra": np.full(4, 170.01), "dec": np.full(4, 52.5), "z": [2.8, 2.83, 2.86, 2.861]}
    tracers = xlim.stack_tracers(
        {"co": cube, "galaxies": cube.lim.grid_catalog(catalog, mean="channel")}
    )
    covariance = tracers.lim.covariance(bins=2)
    return {
        "cube": cube,
        "tracers": tracers,
        "spectrum": cube.lim.power_spectrum(bins=CYLINDRICAL),
        "correlation": cube.lim.correlation(tracers.galaxies, bins=2),
        "covariance": covariance,
        "filter": xlim.design_filter(covariance, "co", signal_power=50, k_range=(0.1, None)),
        "posterior": tracers.lim.posterior("co", noise={"co": 0.3}, samples=2, seed=1),
        "peaks": cube.lim.find_peaks(2),
        "partners": xlim.match_peaks(cube.lim.find_peaks(2), (-cube).lim.find_peaks(2), within=2),
        "ratio": xlim.line_ratio(cube**3, cube),
        "detection": xlim.signal_to_noise(cube.lim.power_spectrum(bins=2)),
    }


def assert_same_attribute(ours, theirs):
    """Numbers may differ by rounding, in JSON too: astropy's distances do between its versions."""
    if isinstance(theirs, str) and theirs.startswith("{"):
        ours, theirs = json.loads(ours), json.loads(theirs)
    if isinstance(theirs, list):
        ours, theirs = dict(enumerate(ours)), dict(enumerate(theirs))
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        for key, value in theirs.items():
            assert_same_attribute(ours[key], value)
    else:
        assert ours == (theirs if isinstance(theirs, str) else pytest.approx(theirs))


def assert_holds(stored, original, skip=()):
    original = original.to_dataset() if isinstance(original, xr.DataArray) else original
    xr.testing.assert_allclose(
        stored.drop_vars(skip), original.drop_vars(skip), rtol=1e-4, atol=1e-5
    )
    for ours, theirs in [
        (stored, original),
        *((stored[n], original[n]) for n in original.variables),
    ]:
        for key, value in theirs.attrs.items():
            assert_same_attribute(ours.attrs[key], value)


@pytest.mark.parametrize(
    "write", [xlim.to_netcdf, xlim.to_zarr, lambda obj, path: obj.to_netcdf(path)]
)
@pytest.mark.parametrize("chunks", [None, "auto"])
def test_every_result_survives_with_its_metadata(write, chunks):
    originals = results()
    for name, result in originals.items():
        write(result, name)
        assert_holds(xlim.open_dataset(name, chunks=chunks).compute(), result)
    tracers, filter = (xlim.open_dataset(name, chunks=chunks) for name in ("tracers", "filter"))
    assert_close(
        tracers.lim.apply_filter(filter).compute(),
        originals["tracers"].lim.apply_filter(originals["filter"]),
    )


def without(result, newer):
    """Leave out what results have come to record since some files were written."""
    result = (result.to_dataset() if isinstance(result, xr.DataArray) else result).copy()
    for each in result, *result.variables.values():
        each.attrs = {key: value for key, value in each.attrs.items() if key not in newer}
    return result.drop_vars(newer, errors="ignore")


def test_files_of_format_1_open_whole_and_still_work():
    stored = {name: xlim.open_dataset(FORMAT_1 / f"{name}.nc") for name in results()}
    present = results()
    # A covariance of format 1 records no coverage, so its filter made no allowance for any.
    present["filter"] = xlim.design_filter(
        present["covariance"].drop_vars("coverage"), "co", signal_power=50, k_range=(0.1, None)
    )
    for name, result in present.items():
        assert stored[name].attrs["xlim_format_version"] == 1
        # Random draws and iteration counts may change with the libraries.
        skip = ["samples", "error", "iterations", "residual"] if name == "posterior" else []
        if name == "partners":
            result["matched"].attrs = result["partner"].attrs = {}
        assert_holds(stored[name], without(result, NEWER + NEWER_THAN_2), skip)
    assert_close(
        stored["tracers"].lim.apply_filter(stored["filter"]),
        stored["tracers"].lim.lcb(
            "co", covariance=stored["covariance"], signal_power=50, k_range=(0.1, None)
        ),
    )
    assert xlim.match_peaks(stored["peaks"], stored["cube"].co.lim.find_peaks(2)).matched.all()
    assert_close(
        without(
            xlim.open_cube(FORMAT_1 / "cube.fits").lim.power_spectrum(bins=CYLINDRICAL),
            NEWER_THAN_2,
        ),
        stored["spectrum"],
        1e-6,
    )


def test_a_projected_cube_of_format_1_keeps_its_projection():
    stored, original = xlim.open_cube(FORMAT_1 / "projected.nc"), xlim.open_cube(write_fits())
    stored, original = (each.lim.assign(line="CO(1-0)") for each in (stored, original))
    assert_close(stored.lim.find_peaks(3), original.lim.find_peaks(3))
    with pytest.raises(ValueError, match="drop the projection"):
        stored.assign_coords(dec=stored.dec + 1).lim.find_peaks(1)


def test_what_netcdf_refuses_is_kept_all_the_same():
    attrs = {"none": None, "flag": True, "table": {"a": [1, 2]}, "a/b": "c", "history": "mine"}
    sky().assign_attrs(attrs, width=4.5 * u.arcmin).rename("[CII]").lim.to_netcdf("cube.nc")
    cube = xlim.open_cube("cube.nc", "[CII]")
    assert {key: cube.attrs[key] for key in attrs} == attrs
    assert (cube.name, cube.attrs["width"]) == ("[CII]", "4.5 arcmin")
    sky().expand_dims(field=["one"]).lim.to_netcdf("cube.nc")
    assert (xlim.open_cube("cube.nc").name, xlim.open_cube("cube.nc").dims[0]) == (None, "field")


def test_the_file_has_cf_attributes_and_a_history():
    sky().lim.to_netcdf("cube.nc")
    xlim.open_dataset("cube.nc").lim.to_netcdf("cube.nc")
    with xr.open_dataset("cube.nc") as file:
        assert file.attrs["Conventions"].startswith("CF-")
        assert file.attrs["history"].count("written by xlim") == 2
        assert file.frequency.attrs["standard_name"] == "radiation_frequency"
        assert file.ra.attrs == file.ra.attrs | {"units": "degree", "long_name": "right ascension"}


@pytest.mark.parametrize("write", [xlim.to_netcdf, lambda obj, path: obj.to_netcdf(path)])
def test_a_packed_integer_cube_keeps_its_values_when_filtered(write):
    packing = {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -999}
    sky().rename("t").to_netcdf("packed.nc", encoding={"t": packing})
    smooth = xlim.open_cube("packed.nc").lim.smooth("40 Mpc")
    write(smooth, "out.nc")
    assert abs(smooth).max() < 0.25
    xr.testing.assert_equal(xlim.open_cube("out.nc"), smooth)


def test_another_programs_file_opens_ready_to_use():
    foreign = (
        sky()
        .drop_attrs(deep=False)
        .expand_dims(stokes=1)
        .rename(frequency="nu")
        .to_dataset(name="tb")
        .assign_attrs(line="co10")
    )
    foreign.to_netcdf("old.dat", format="NETCDF3_64BIT")
    cube = xlim.open_cube("old.dat")
    assert cube.dims == ("nu", "dec", "ra")
    assert cube.lim.geometry == sky().lim.geometry


@pytest.mark.parametrize("scheduler", ["threads", "processes"])
def test_the_input_can_be_its_own_output(scheduler):
    sky().lim.to_netcdf("cube.nc")
    os.chmod("cube.nc", 0o640)
    with dask.config.set(scheduler=scheduler):
        xlim.open_cube("cube.nc", chunks={"frequency": 3}).lim.smooth("9 Mpc").lim.to_netcdf(
            "cube.nc"
        )
    assert_close(xlim.open_cube("cube.nc"), sky().lim.smooth("9 Mpc"))
    assert os.stat("cube.nc").st_mode & 0o777 == 0o640


@pytest.mark.parametrize("write", [xlim.to_netcdf, xlim.to_fits, xlim.to_zarr])
def test_a_failed_write_leaves_the_old_file_whole(write):
    write(sky(), "cube")
    lazy = xlim.open_cube("cube", chunks="auto")
    with pytest.raises(ValueError, match="infinite"):
        write(lazy.where(lazy < 2, np.inf).lim.smooth("9 Mpc"), "cube")
    with pytest.raises(FileExistsError):
        write(2 * lazy, "cube", overwrite=False)
    assert os.listdir() == ["cube"]
    np.testing.assert_array_equal(xlim.open_cube("cube"), sky())


@pytest.mark.parametrize("write", [xlim.to_netcdf, xlim.to_fits])
def test_a_disk_that_fills_is_named_and_leaves_no_partial_file(write):
    cube, limits = sky((64, 64, 64)).chunk(frequency=8), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"Writing 'cube' failed.*disk full"):
            write(cube, "cube")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert not os.listdir()


@pytest.mark.parametrize("opener", [xlim.open_cube, xr.open_dataarray])
def test_a_replaced_file_is_not_read_through_an_old_handle(opener):
    sky().lim.to_netcdf("cube.nc")
    old, ours = opener("cube.nc", chunks={}), xlim.open_cube("cube.nc", chunks="auto")
    (old + 1).lim.to_netcdf("cube.nc")
    assert_close(opener("cube.nc").values, sky().values + 1)
    with pytest.raises(ValueError, match="has changed since it was opened"):
        ours.compute()
    held = xlim.open_cube("cube.nc", chunks="auto")
    sky().to_netcdf("other.nc")
    os.replace("other.nc", "cube.nc")
    assert_close(xlim.open_cube("cube.nc").values, sky().values)
    assert held.chunks


def test_a_folder_that_is_no_zarr_store_is_never_replaced():
    os.makedirs("work/thesis")
    with pytest.raises(FileExistsError, match="not a Zarr store"):
        sky().lim.to_zarr("work")
    assert os.listdir("work") == ["thesis"]


@pytest.mark.parametrize(
    ("units", "stored"),
    [
        ("uK", "uK"),
        ("MJy/sr", "1e-20 W1 m-2 Hz-1 sr-1"),
        ("Mpc3 mK2", "megaparsec3 mK2"),
        ("Jy/beam", None),
    ],
)
def test_cf_is_claimed_only_with_units_that_it_knows(units, stored):
    cube = sky().lim.assign(units=units).rename("co")
    cube.lim.to_netcdf("cube.nc")
    assert xlim.open_cube("cube.nc").units == cube.units
    with xr.open_dataset("cube.nc") as file:
        assert (file.co.units, "Conventions" in file.attrs) == (stored or cube.units, bool(stored))
        assert_close(file.co.lim.power_spectrum().power, cube.lim.power_spectrum().power)


def test_a_unit_that_was_edited_in_the_file_is_believed():
    sky().lim.assign(units="Jy/sr").rename("co").lim.to_netcdf("cube.nc")
    with netCDF4.Dataset("cube.nc", "a") as file:
        file["co"].units = "K"
    assert xlim.open_cube("cube.nc").units == "K"


@pytest.mark.parametrize("name", ["cube", "covariance"])
def test_files_of_format_2_open_whole(name):
    stored = xlim.open_dataset(FORMAT_1.with_name("format_2") / f"{name}.nc")
    assert stored.attrs["xlim_format_version"] == 2
    result = results()[name]
    assert_holds(stored, without(result, NEWER_THAN_2))
