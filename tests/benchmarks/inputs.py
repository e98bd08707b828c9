"""Catalogues, simulated surveys and the import."""

import os
import subprocess
import sys
import tempfile

import numpy as np

import xlim
from tests.benchmarks.measure import best_times, fresh, random_cube, report


def simulate(name):
    getattr(xlim.mock, name)(seed=1)


def run():
    cube, generator = random_cube((128, 256, 256)), np.random.default_rng(0)
    limits = {"ra": (179.5, 180.5), "dec": (-0.5, 0.5), "z": (2.65, 3.1)}
    catalogs = [
        {name: generator.uniform(*span, count) for name, span in limits.items()}
        for count in (10**6, 10**7)
    ]
    few, many = best_times(
        *(lambda each=each: cube.lim.grid_catalog(each) for each in catalogs), repeats=3
    )
    report(f"gridding 10 million rows / 1 million ({many:.2f} s / {few:.2f} s)", many / few, 12)
    for name in "comap_pathfinder", "comap_era":
        report(f"{name}: seconds", fresh(simulate, name)[0], 10)
    seconds, peak = fresh(simulate, "cii_survey")
    report("cii_survey: seconds", seconds, 90)
    report("cii_survey: peak GiB", peak, 4)
    report("import xlim, after xarray: seconds", import_seconds(), 0.2)


def import_seconds():
    code = "import xarray, time; t = time.time(); import xlim; print(time.time() - t)"
    with tempfile.TemporaryDirectory() as cache:  # an installed package has its bytecode
        env = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
        runs = [subprocess.check_output([sys.executable, "-c", code], env=env) for _ in range(5)]
    return min(map(float, runs))
