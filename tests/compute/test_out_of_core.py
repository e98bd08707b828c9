import collections
import concurrent.futures
import errno
import gc
import gzip
import os
import shutil
import tracemalloc
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xlim
from tests.support import CYLINDRICAL, assert_close, box, no_computing, noise, quiet, trio
from xlim.compute import scratch, staging
from xlim.fourier import fft, sky_pass

CATALOG = {dim: np.random.default_rng(i).uniform(0, 6, 200) for i, dim in enumerate("xyz")}
CALLS = {
    "beam": lambda t: t.a.lim.convolve_beam([f"{5 + z} Mpc" for z in range(t.sizes["z"])]),
    "smooth": lambda t: t.lim.smooth("7 Mpc"),
    "mean": lambda t: t.a.lim.subtract_mean(weights=t.c**2),
    "noise": lambda t: t.a.lim.add_noise(abs(t.c), seed=1),
    "grid": lambda t: t.a.lim.grid_catalog(CATALOG, method="cic", mean="channel", periodic=True),
    "power": lambda t: t.a.lim.power_spectrum(weights=t.c**2, bins=CYLINDRICAL),
    "correlation": lambda t: t.a.lim.correlation(t.b, average_over="field"),
    "splits": lambda t: t.a.lim.split_spectrum("field"),
    "covariance": lambda t: t.lim.covariance(weights={"b": t.c**2}),
    "window": lambda t: t.a.lim.power_spectrum(errors="window", bins=2),
    "coadd": lambda t: t.a.lim.coadd("field", noise=1 + abs(t.c)),
    "significance": lambda t: xlim.signal_to_noise(t.a.lim.cross_spectrum(t.b)),
    "wiener": lambda t: t.a.lim.wiener(signal_power=t.c.lim.power_spectrum(bins=2)),
    "lcb": lambda t: t.lim.lcb("a", signal_power="cross", k_range=(0.3, None)),
    "pooled": lambda t: t.lim.lcb(
        "a", noise_power=20, average_over="field", guard=True, bins=CYLINDRICAL
    ),
    "shares": lambda t: t.lim.tracer_shares(
        xlim.design_filter(t.lim.covariance(), "a", signal_power=24)
    ),
    "chain": lambda t: (
        t.assign(a=t.a.lim.smooth("5 Mpc")).lim.subtract_correlated("a").lim.power_spectrum()
    ),
    "peaks": lambda t: t.a.lim.find_peaks(3),
    "ratio": lambda t: xlim.line_ratio(t.a, t.b),
}


@quiet
@pytest.mark.parametrize("call", CALLS)
@settings(max_examples=4)
@given(st.data())
def test_lazy_equals_eager_for_any_shape_chunking_and_budget(call, data):
    shape = (2, *data.draw(st.tuples(*[st.integers(4, 9)] * 3)))
    tracers = trio(shape)[0] + 3
    if data.draw(st.booleans()):
        tracers["a"] = tracers.a.where(noise(shape, 9) < 1.3).where(tracers.z != 2)
    tracers = tracers.transpose(*data.draw(st.permutations(list(tracers.dims))))
    chunked = tracers.map(
        lambda cube: cube.chunk(
            {dim: data.draw(st.integers(-(-n // 3), n)) for dim, n in cube.sizes.items()}
        )
    )
    with (
        xlim.set_options(memory_budget=data.draw(st.sampled_from([16_000, 60_000, None]))),
        no_computing(),
    ):
        lazy = CALLS[call](chunked)
    assert dask.is_dask_collection(lazy)
    assert_close(lazy.compute(), CALLS[call](tracers), 1e-8)


@pytest.fixture
def staged(tmp_path):
    """Force staging, into a folder of its own."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    with xlim.set_options(memory_budget="100 kB", scratch_dir=folder):
        yield folder


def scratch_in_use(folder):
    """Return the files in the folder, and the nameless ones that this process holds open there."""
    links = (
        [os.path.realpath(f"/proc/self/fd/{n}") for n in os.listdir("/proc/self/fd")]
        if psutil.LINUX
        else []
    )
    return os.listdir(folder) + [link for link in links if link.startswith(f"{folder}/")]


def reconstruct(tracers):
    return tracers.lim.lcb("a", signal_power=24, bins=1)


def test_lcb_computes_each_tracer_once_and_transforms_no_mask(staged, monkeypatch):
    tracers, seen = trio()[0].where(lambda t: t.x > 8), collections.Counter()

    def counting(name, function):
        def counted(values, *args):
            seen[name] += values.size
            return function(values, *args)

        return counted

    lazy = tracers.chunk(z=2).map(
        lambda c: c.copy(data=c.data.map_blocks(counting("read", np.copy), meta=c.data._meta))
    )
    for name in "sky_forward", "depth_forward":
        monkeypatch.setattr(fft, name, counting(name, getattr(fft, name)))
    reconstruct(lazy).compute(scheduler="sync")
    assert seen == {
        "read": 3 * 12 * 14 * 16,
        "sky_forward": 3 * 12 * 14 * 16,
        "depth_forward": 2 * 3 * 12 * 14 * 9,  # twice, which costs less than storing the modes
    }


def test_a_result_can_be_computed_twice_and_twice_at_once(staged):
    tracers, _ = trio()
    lazy = reconstruct(tracers.chunk(x=5))
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        results = [*pool.map(lambda _: lazy.compute(), range(2)), lazy.compute()]
    for result in results:
        assert_close(result, reconstruct(tracers))
    assert not scratch_in_use(staged)


def test_every_task_is_safe_to_repeat(staged):
    from dask._task_spec import convert_legacy_graph

    tracers, _ = trio()
    lazy = reconstruct(tracers.where(tracers.x > 4).chunk(z=2)).data

    def twice(graph, keys, **_):
        tasks, done = convert_legacy_graph(dict(graph.__dask_graph__())), {}
        for key in sorted(tasks, key=dask.order.order(tasks).get):
            for _ in range(2):
                done[key] = tasks[key](done)
        return dask.local.nested_get(keys, done)

    assert_close(lazy.compute(scheduler=twice), reconstruct(tracers.where(tracers.x > 4)).values)


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_scratch_is_private_and_is_freed_after_a_failure(staged, monkeypatch, failure):
    modes = []

    def fail(*args, **kwargs):
        modes.extend(
            os.stat(f"/proc/self/fd/{n}").st_mode & 0o077
            for n in range(1024)
            if os.path.realpath(f"/proc/self/fd/{n}").startswith(str(staged))
        )
        raise failure

    monkeypatch.setattr(sky_pass, "inverse", fail)
    with pytest.raises(failure) as kept:
        reconstruct(trio()[0].chunk()).lim.to_netcdf("out.nc")
    gc.collect()
    assert kept.traceback
    assert not psutil.LINUX or set(modes) == {0}
    assert not scratch_in_use(staged)
    assert os.listdir() == ["scratch"]


def test_too_little_disk_is_reported_before_any_work(staged, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: psutil.disk_usage(".")._replace(free=1000))
    with no_computing(), pytest.raises(OSError, match=r"needs up to [\d.]+ kiB of scratch space"):
        reconstruct(trio()[0].chunk())


def test_a_disk_that_fills_gives_a_clear_error_and_no_output(staged, monkeypatch):
    class Full:
        def write(self, _):
            raise OSError(errno.ENOSPC, "No space left on device")

    write = scratch._write
    monkeypatch.setattr(scratch, "_write", lambda file, *args: write(Full(), *args))
    with pytest.raises(OSError, match=r"No space left on device.*scratch_dir"):
        reconstruct(trio()[0].chunk()).lim.to_netcdf("out.nc")
    assert os.listdir() == ["scratch"]


def test_many_small_fields_need_no_scratch(monkeypatch):
    monkeypatch.setattr(scratch, "Scratch", None)
    tracers, _ = trio((20, 8, 9, 10))
    assert_close(reconstruct(tracers.chunk(field=1)).compute(), reconstruct(tracers))


def test_one_file_for_each_channel(staged):
    tracers, _ = trio()
    for channel in range(12):
        tracers.isel(z=[channel]).to_netcdf(f"channel{channel:02}.nc")
    with xr.open_mfdataset("channel*.nc") as lazy:
        reconstruct(lazy).lim.to_netcdf("out.nc")
    assert_close(xlim.open_cube("out.nc"), reconstruct(tracers))


def test_options_are_restored_and_checked(tmp_path):
    lazy = box(da.ones((64, 64, 64), chunks=-1))
    with xlim.set_options(memory_budget="1 MB"):
        assert lazy.lim.smooth("5 Mpc").data.npartitions > 1
    assert lazy.lim.smooth("5 Mpc").data.npartitions == 1
    for options in (
        {"memory_budget": "much"},
        {"fft_threads": 0},
        {"scratch_dir": tmp_path / "none"},
    ):
        with pytest.raises(ValueError, match=next(iter(options))):
            xlim.set_options(**options)


def test_scratch_defaults_to_dasks_temporary_directory(tmp_path):
    with (
        dask.config.set(temporary_directory=str(tmp_path / "dask")),
        xlim.set_options(memory_budget="100 kB"),
    ):
        reconstruct(trio()[0].chunk()).compute()
    assert (tmp_path / "dask").is_dir()


def test_progress_is_shown_when_asked_for(capsys):
    import time

    slow = box().chunk().map_blocks(lambda block: time.sleep(0.8) or block, template=box().chunk())
    with xlim.set_options(progress=True):
        slow.lim.power_spectrum().compute()
    assert "100% Completed" in capsys.readouterr().err


@pytest.mark.parametrize("threads", [1, 3])
def test_threads_and_the_fft_library_change_nothing(threads, monkeypatch):
    tracers = trio((40, 128, 130))[0]
    expected = reconstruct(tracers), tracers.a.lim.convolve_beam("9 Mpc", periodic=True)
    monkeypatch.setattr(fft, "_ducc", lambda: None)
    with xlim.set_options(fft_threads=threads):
        assert_close(reconstruct(tracers), expected[0])
        assert_close(tracers.a.lim.convolve_beam("9 Mpc", periodic=True), expected[1])


def test_a_file_is_read_again_and_not_copied_to_scratch(staged, monkeypatch):
    cube, sizes, store = trio()[0].a.where(lambda each: each.x > 8), [], staging.store
    cube.lim.to_netcdf("in.nc")
    monkeypatch.setattr(staging, "store", lambda a, *args: sizes.append(a.dtype) or store(a, *args))
    with xlim.set_options(memory_budget="40 kB"):
        spectrum = xlim.open_cube("in.nc", chunks={"z": 1}).lim.power_spectrum()
    assert sizes == [np.complex128]
    assert_close(spectrum.compute(), cube.lim.power_spectrum())


def test_the_scratch_of_earlier_steps_counts_towards_the_space_needed(staged, monkeypatch):
    cube = trio((24, 14, 16))[0].a.chunk(z=2)
    usage = psutil.disk_usage(".")._replace(free=4 * cube.nbytes)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    smoothed = cube.lim.smooth("5 Mpc")
    with pytest.raises(OSError, match="scratch space"):
        smoothed.lim.smooth("5 Mpc")


def test_laying_out_a_wide_grid_takes_little_memory():
    cube = box(da.zeros((4, 3000, 3000), chunks=(1, -1, -1), dtype="f4"))
    cube[:, :8, :8].lim.power_spectrum()  # so that imports are not counted
    tracemalloc.start()
    try:
        spectrum = cube.lim.power_spectrum()
        assert tracemalloc.get_traced_memory()[1] < 48 * 2**20
    finally:
        tracemalloc.stop()
    assert 2 * spectrum.n_modes.sum() == cube.size - 1


def test_a_gzipped_cube_opens_before_dask_has_made_its_folder(tmp_path):
    box().lim.to_fits("cube.fits")
    Path("cube.fits.gz").write_bytes(gzip.compress(Path("cube.fits").read_bytes()))
    with dask.config.set(temporary_directory=str(tmp_path / "later")):
        assert_close(xlim.open_cube("cube.fits.gz").values, box().values)
