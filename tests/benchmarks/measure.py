"""Timing, peak memory and the report."""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr

import xlim

GIB = 2**30


def best_times(*calls, repeats=7):
    """Time the calls in turn, so that all see the same machine, and return each one's best."""
    times = np.zeros((repeats + 1, len(calls)))
    for row in times:
        for number, call in enumerate(calls):
            start = time.perf_counter()
            call()
            row[number] = time.perf_counter() - start
    return times[1:].min(axis=0)


def report(name, value, target=None):
    verdict = "" if target is None else f"{target:g}: {'met' if value <= target else 'MISSED'}"
    print(f"{name:<72}{value:>9.3g}   {verdict}", flush=True)


def fresh(function, *args):
    """Run a function in a new process, and return its seconds and that process's peak GiB."""
    os.sync()
    command = [
        sys.executable,
        "-m",
        __name__,
        function.__module__,
        function.__name__,
        json.dumps(args),
    ]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(printed.splitlines()[-1])


def peak_memory():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def random_cube(shape, seed=0, pixel="0.25 arcmin"):
    grid = xlim.mock.empty_cube(shape, band=("28 GHz", "32 GHz"), pixel_size=pixel, line="CO(1-0)")
    return grid.copy(data=np.random.default_rng(seed).standard_normal(shape, np.float32))


def observed(cube):
    """Give a cube a round footprint, and flag a tenth of its channels."""
    depth, ny, nx = cube.shape[-3:]
    y, x = np.ogrid[-1 : 1 : ny * 1j, -1 : 1 : nx * 1j]
    kept = np.random.default_rng(0).permutation(depth) >= depth // 10
    footprint = xr.DataArray(np.hypot(y, x) <= 1, dims=cube.dims[-2:])
    return cube.where(footprint).where(xr.DataArray(kept, dims=cube.dims[-3]))


def random_weights(cube, seed):
    """Return weights that vary threefold from voxel to voxel."""
    return cube.copy(data=np.random.default_rng(seed).random(cube.shape, np.float32) + 0.5)


if __name__ == "__main__":
    import importlib

    job = getattr(importlib.import_module(sys.argv[1]), sys.argv[2])
    # One-off imports are no part of a job's cost.
    random_cube((4, 4, 4)).chunk().lim.power_spectrum().compute()
    importlib.import_module("netCDF4"), importlib.import_module("h5py")
    started = time.perf_counter()
    job(*json.loads(sys.argv[3]))
    print(json.dumps([time.perf_counter() - started, peak_memory() / GIB]))
