"""After a full disk, a failed chunk or a killed process, nothing is lost and nothing is left."""

import asyncio
import contextlib
import errno
import os
import signal
import subprocess
import sys
import time
import unicodedata
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
import xarray as xr

import xlim
from tests.support import sky

resource = pytest.importorskip("resource")
WRITERS = {"out.nc": xlim.to_netcdf, "out.fits": xlim.to_fits, "out.zarr": xlim.to_zarr}
KILLED = """
import os, sys, xlim
rename = os.rename
def killing(source, target):
    rename(source, target)
    os.kill(os.getpid(), 9)
os.rename = killing
xlim.set_options(scratch_dir=".")
(2 * xlim.open_cube("cube.fits.gz", chunks=-1)).lim.to_zarr("out.zarr")
"""


def interrupted(cube, action):
    def block(values, block_id=None):
        return action() or values if block_id[0] == 4 else values

    return cube.copy(data=cube.chunk(frequency=2).data.map_blocks(block, meta=np.empty((0, 0, 0))))


@contextlib.contextmanager
def room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def held_bytes():
    """Return the size of this folder's deleted files that are still open."""
    links = [Path(f"/proc/self/fd/{n}") for n in range(psutil.Process().num_fds() + 50)]
    ours = [
        each for each in links if each.is_symlink() and os.readlink(each).startswith(os.getcwd())
    ]
    return sum(each.stat().st_size for each in ours if not each.stat().st_nlink)


@pytest.mark.parametrize("size", [0, 2**17])
@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_is_named_and_its_space_comes_back(name, size):
    old = sky().rename("co")
    WRITERS[name](old, name)
    with pytest.raises(OSError, match="disk full"), room_for(size):
        WRITERS[name](sky((32, 64, 64)), name)
    assert os.listdir() == [name]
    assert not held_bytes()
    np.testing.assert_array_equal(xlim.open_cube(name), old)


@pytest.mark.parametrize("name", WRITERS)
def test_a_failed_chunk_leaves_nothing(name):
    for _ in range(5):
        with dask.config.set(num_workers=8), pytest.raises(ZeroDivisionError):
            WRITERS[name](interrupted(sky((32, 64, 64)), lambda: 1 / 0), name)
        assert (os.listdir(), held_bytes()) == ([], 0)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_appears_meanwhile_is_spared(name):
    cube = interrupted(sky(), lambda: Path(name).touch())
    with pytest.raises(FileExistsError, match="another job"):
        WRITERS[name](cube, name, overwrite=False)
    assert Path(name).read_bytes() == b""


def test_the_next_run_puts_back_a_store_whose_replacement_was_killed():
    sky().lim.to_fits("cube.fits")
    subprocess.run(["gzip", "cube.fits"], check=True)
    sky().lim.to_zarr("out.zarr")
    assert subprocess.run([sys.executable, "-c", KILLED], check=False).returncode == -signal.SIGKILL
    assert len(os.listdir()) == 3  # the input, its unpacked copy and the drafts
    with xlim.set_options(scratch_dir="."):
        xlim.open_cube("cube.fits.gz").lim.to_netcdf("other.nc")
    assert {"cube.fits.gz", "other.nc", "out.zarr"} == {
        n for n in os.listdir() if str(os.getpid()) not in n
    }
    np.testing.assert_array_equal(xlim.open_cube("out.zarr"), sky())


def test_a_store_that_lacks_a_chunk_is_refused_though_one_of_nan_is_not():
    sky().rename("co").where(sky().frequency > sky().frequency[7]).chunk(frequency=4).lim.to_zarr(
        "out.zarr"
    )
    assert xlim.open_cube("out.zarr").count() == sky().size / 2
    next(path for path in Path("out.zarr/co/c").rglob("*") if path.is_file()).unlink()
    with pytest.raises(ValueError, match="lacks 1 of its 4 chunks"):
        xlim.open_cube("out.zarr")


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_no_variable_is_read_from_a_replaced_file(name):
    dataset = xr.Dataset({"co": sky(), "hits": sky()[0].drop_vars("frequency")})
    WRITERS[name](dataset, name)
    with xlim.open_dataset(name, chunks={"frequency": 4}) as lazy:
        WRITERS[name](2 * dataset, name)
        with pytest.raises(ValueError, match="has changed"):
            lazy.hits.compute()


@pytest.mark.parametrize("path", ["out.nc", "out.zarr"])
@pytest.mark.parametrize(
    "name",
    [
        unicodedata.normalize("NFD", "r\u00e9f"),
        "a\\b",
        "zarr.json",
        "__x",
        "\u03b1" * 200,
        " a",
        ".",
    ],
)
def test_any_name_survives(path, name):
    cube = sky().rename(name).assign_attrs({name: 1})
    WRITERS[path](cube, path)
    found = xlim.open_cube(path)
    assert (found.name, found.attrs[name]) == (name, 1)


def test_what_cannot_be_named_is_refused_by_name():
    with pytest.raises(ValueError, match="backslash"):
        sky().lim.to_netcdf("Ly\\alpha.nc")
    with pytest.raises(ValueError, match="'a/b'"):
        sky().expand_dims("a/b").lim.to_netcdf("out.nc")


def test_chunks_that_are_still_being_written_leave_nothing_after_one_fails(monkeypatch):
    store, started = pytest.importorskip("zarr").storage.LocalStore, []
    write = store.set

    async def failing_first(self, key, value):
        if key.startswith("co/c/"):
            started.append(key)
            if len(started) == 1:
                raise OSError(errno.ENOSPC, "No space left on device")
            await asyncio.sleep(0.1)
        await write(self, key, value)

    monkeypatch.setattr(store, "set", failing_first)
    with pytest.raises(OSError, match="disk full"):
        sky((32, 64, 64)).rename("co").lim.to_zarr("out.zarr")
    time.sleep(0.3)
    assert len(started) > 1
    assert not os.listdir()
