"""A real cluster of two processes, on loopback."""

import os
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster

import xlim
from tests.support import assert_close, quiet, trio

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
        deadline = time.monotonic() + 20
        while os.listdir(folder) and time.monotonic() < deadline:
            time.sleep(0.05)
        assert not os.listdir(folder)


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
