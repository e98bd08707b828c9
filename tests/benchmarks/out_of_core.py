"""File to file, each job in a fresh process. It needs about 30 GiB in the temporary folder."""

import os
import tempfile
import warnings

import dask.array as da
import xarray as xr

import xlim
from tests.benchmarks.measure import fresh, observed, report

LARGE, SMALL = (512, 1024, 1024), (240, 480, 480)  # 2 GiB, and a tenth of that
SMALL_BUDGET = "200 MiB"


def write_tracers(path, shape):
    grid = xlim.mock.empty_cube(
        shape, band=("28 GHz", "32 GHz"), pixel_size="0.25 arcmin", line="CO(1-0)"
    )
    a = grid.copy(data=da.zeros(shape, dtype="f4", chunks=(8, -1, -1))).lim.add_noise(1, seed=1)
    xr.Dataset({"a": observed(a), "b": observed(a.lim.add_noise(1, seed=2))}).lim.to_netcdf(path)


def copy(source, target):
    xr.open_dataset(source, chunks={"frequency": 8}).to_netcdf(target)


def lcb(source, target, budget=None):
    warnings.simplefilter("ignore", xlim.XlimWarning)
    with xlim.set_options(memory_budget=budget):
        xlim.open_dataset(source, chunks="auto").lim.lcb("a", noise_power=0.01).lim.to_netcdf(
            target
        )


def spectrum(source, target, budget=None):
    with xlim.set_options(memory_budget=budget):
        xlim.open_cube(source, "a", chunks="auto").lim.power_spectrum().lim.to_netcdf(target)


def inference(source, target):
    cube = xlim.open_cube(source, "a", chunks="auto")
    measured = cube.lim.power_spectrum(bins=15, errors="window").compute()
    expected = cube.lim.expected_spectrum(lambda k: 1 / k, bins=15).compute()
    xlim.fit_amplitude(measured, expected).lim.to_netcdf(target)


def lcb_on_cluster(source, target):
    from distributed import Client

    with Client(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="2 GB",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ):
        lcb(source, target)


def convert(source, target):
    xlim.open_cube(source, chunks="auto").lim.to_netcdf(target)


def per_voxel(seconds, shape):
    return seconds / (shape[0] * shape[1] * shape[2])


def run():
    with tempfile.TemporaryDirectory() as folder:
        source, first, second = (os.path.join(folder, name) for name in ("in.nc", "1.nc", "2.nc"))
        write_tracers(source, SMALL)
        small, _ = fresh(lcb, source, first, SMALL_BUDGET)
        write_tracers(source, LARGE)
        copying, _ = fresh(copy, source, second)
        os.remove(second), os.remove(first)
        seconds, peak = fresh(lcb, source, first)
        report("masked lcb, 2 GiB a tracer: peak GiB", peak, 1)
        report(
            f"  its time / a dask copy of both ({seconds:.1f} s / {copying:.1f} s)",
            seconds / copying,
            3,
        )
        report(
            "  its time per voxel / that at a tenth of the size",
            per_voxel(seconds, LARGE) / per_voxel(small, SMALL),
            1.5,
        )
        on_cluster, _ = fresh(lcb_on_cluster, source, second)
        local, remote = (xlim.open_cube(path, chunks="auto") for path in (first, second))
        report(
            f"  on two 2 GB workers ({on_cluster:.1f} s): largest difference / rms",
            float(abs(local - remote).max() / local.std()),
            1e-5,
        )
        os.remove(second)
        seconds, peak = fresh(inference, source, second)
        report(
            f"window errors and an expected spectrum, 2 GiB ({seconds:.0f} s): peak GiB", peak, 1
        )
        local.lim.to_fits(fits := os.path.join(folder, "cube.fits"))
        report("2 GiB of FITS to NetCDF: peak GiB", fresh(convert, fits, first)[1], 1)
        os.remove(fits)
        times = []
        for shape, budget in (SMALL, SMALL_BUDGET), (LARGE, None):
            doubled = (2 * shape[0], *shape[1:])
            write_tracers(source, doubled)
            seconds, peak = fresh(spectrum, source, first, budget)
            times.append(per_voxel(seconds, doubled))
        report(f"masked spectrum, 4 GiB ({seconds:.1f} s): peak GiB", peak, 1)
        report("  its time per voxel / that at a tenth of the size", times[1] / times[0], 1.5)
