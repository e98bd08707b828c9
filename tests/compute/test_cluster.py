"""A real cluster of two processes, on loopback."""

import contextlib
import gc
import gzip
import os
import pickle
import time
from pathlib import Path
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, SchedulerPlugin, get_client, wait

import xlim
from tests.support import assert_close, box, quiet, trio
from xlim.compute import cluster as xlim_cluster
from xlim.compute.delivery import write_here

pytestmark = [quiet, pytest.mark.xdist_group("cluster")]


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


@pytest.fixture(params=[True, False], ids=["shared disk", "p2p"])
def folder(request, cluster, tmp_path):
    folder = tmp_path / "scratch"
    folder.mkdir()
    with (
        Client(cluster) as client,
        xlim.set_options(memory_budget="100 kB", scratch_dir=folder, shared_scratch=request.param),
    ):
        client.wait_for_workers(2)
        yield folder
        assert eventually(lambda: not os.listdir(folder))


def reconstruct(tracers):
    return tracers.lim.convolve_beam("4 Mpc").lim.lcb("a", noise_power=10, bins=2)


def test_file_to_file_gives_the_same_answer(folder):
    tracers = trio()[0].where(lambda t: t.x > 4)
    tracers.lim.to_netcdf("in.nc")
    lazy = xlim.open_dataset("in.nc", chunks="auto")
    for path, write in {
        "out.nc": xlim.to_netcdf,
        "out.zarr": xlim.to_zarr,
        "out.fits": xlim.to_fits,
    }.items():
        write(reconstruct(lazy), path)
        assert_close(xlim.open_cube(path), reconstruct(tracers))
    assert_close(lazy.lim.covariance().compute(), tracers.lim.covariance())
    assert_close(lazy.a.lim.find_peaks(3).compute(), tracers.a.lim.find_peaks(3))


def test_a_worker_that_is_killed_mid_run_loses_nothing(folder, tmp_path):
    marker = str(tmp_path / "killed")

    def die_once(block, block_id=None):
        if block_id[0] == 3 and not os.path.exists(marker):
            open(marker, "x").close()
            os._exit(1)
        return block

    tracers, _ = trio()
    first = reconstruct(tracers.chunk(z=2))
    mined = first.copy(data=first.data.map_blocks(die_once, meta=np.empty((0, 0, 0))))
    mined.lim.smooth("5 Mpc").lim.to_netcdf("out.nc")
    assert os.path.exists(marker)
    assert_close(xlim.open_cube("out.nc"), reconstruct(tracers).lim.smooth("5 Mpc"))


def test_an_error_on_a_worker_reaches_the_user_and_leaves_nothing(folder):
    tracers, _ = trio()
    tracers.b[11, 3, 3] = np.inf
    with pytest.raises(ValueError, match="infinite"):
        reconstruct(tracers.chunk(z=2)).lim.to_netcdf("out.nc")
    assert os.listdir() == ["scratch"]


def eventually(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


@pytest.mark.parametrize("write", [xlim.to_netcdf, xlim.to_zarr])
def test_one_array_can_be_written_under_two_names(folder, write):
    cube = trio()[0].a
    lazy = cube.chunk(z=3)
    write(xr.Dataset({"first": lazy, "second": lazy}), "out")
    for name in "first", "second":
        assert_close(xlim.open_cube("out", name), cube)


def test_scratch_goes_as_soon_as_a_persisted_result_is_done_and_can_be_written_again(folder):
    tracers, _ = trio()
    lazy = reconstruct(tracers.chunk(z=2))
    for _ in range(2):
        persisted = lazy.persist()
        wait(persisted.data)
        assert eventually(lambda: not os.listdir(folder))
        assert_close(persisted.compute(), reconstruct(tracers))
        del persisted


def test_tasks_that_fill_every_thread_can_write_lazy_cubes(folder, tmp_path):
    def work(path):
        trio()[0].a.chunk(z=3).lim.smooth("5 Mpc").lim.to_netcdf(path)

    paths = [str(tmp_path / f"{number}.nc") for number in range(2)]
    for future in get_client().map(work, paths):
        future.result(timeout=60)
    for path in paths:
        assert_close(xlim.open_cube(path), trio()[0].a.lim.smooth("5 Mpc"))


def test_a_write_does_not_change_the_scheduler_of_other_threads(folder):
    seen = []

    def write(arrays, compute):
        seen.append(dask.delayed(os.getpid)().compute())
        return arrays[0].sum()

    write_here([da.ones(4, chunks=2)], write)
    assert seen != [os.getpid()]


@pytest.mark.parametrize("copy_survives", [True, False])
def test_workers_can_read_a_gzipped_cube_that_the_client_has_dropped(folder, copy_survives):
    trio()[0].a.lim.to_fits("cube.fits")
    Path("cube.fits.gz").write_bytes(gzip.compress(Path("cube.fits").read_bytes()))
    lazy = xlim.open_cube("cube.fits.gz", chunks={"z": 3}).lim.convolve_beam("5 Mpc")
    if not copy_survives:
        lazy = pickle.loads(pickle.dumps(lazy))
        gc.collect()
    assert_close(lazy.compute(), trio()[0].a.lim.convolve_beam("5 Mpc"))
    del lazy
    gc.collect()
    get_client().run(gc.collect)


def test_blocks_do_not_pile_up_on_workers(cluster, tmp_path):
    class Watcher(SchedulerPlugin):
        def transition(self, *args, **kwargs):
            held.append(sum(each.nbytes for each in cluster.scheduler.workers.values()))

    held, cube = [], box(da.random.default_rng(0).random((48, 128, 128), chunks=(2, -1, -1)))
    tracers = xr.Dataset({"a": cube, "b": cube**2})
    cluster.scheduler.add_plugin(Watcher(), name="watcher")
    try:
        with Client(cluster), xlim.set_options(memory_budget="4 MiB", scratch_dir=tmp_path):
            reconstruct(tracers).lim.to_netcdf("out.nc")
    finally:
        cluster.scheduler.remove_plugin("watcher")
    assert max(held) < tracers.nbytes / 2


@pytest.mark.parametrize(
    ("options", "threads"), [({"nthreads": 4}, 4), ({"cores": 8, "processes": 4}, 2), ({}, None)]
)
def test_the_budget_allows_for_workers_that_are_queued(options, threads, monkeypatch):
    queued = SimpleNamespace(nthreads=dict, cluster=SimpleNamespace(new_spec={"options": options}))
    monkeypatch.setattr(xlim_cluster, "current_client", lambda: queued)
    with contextlib.nullcontext() if threads else pytest.warns(xlim.XlimWarning, match="No worker"):
        assert xlim_cluster.tasks_per_process() == (threads or 1)


def test_simulations_on_a_cluster_are_those_of_one_process(cluster):
    cube = box((8, 6, 6))
    survey, values = cube.lim.estimator(bins=2), cube.values

    def draw(seed):
        return cube.copy(data=np.random.default_rng(seed).permutation(values))

    with Client(cluster):
        found = survey.simulate(draw, 4, noise=2, pipeline=lambda each: each / 2, seed=1)
    assert_close(found, survey.simulate(draw, 4, noise=2, pipeline=lambda each: each / 2, seed=1))
