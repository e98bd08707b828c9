"""What the doctests may assume, and where all tests write."""

import functools
import gc

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings

import xlim

plt.switch_backend("agg")
settings.register_profile(
    "xlim",
    derandomize=True,
    phases=[Phase.explicit, Phase.generate],
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("xlim")


@functools.cache
def examples():
    grid = xlim.mock.empty_cube(
        (64, 24, 24),
        band=("29.5 GHz", "30.5 GHz"),
        pixel_size="4 arcmin",
        line="CO(1-0)",
        centre=(170, 52.5),
    )
    lightcone = xlim.mock.halo_lightcone(grid, resolved_mass=1e11, seed=1)
    signal, catalog = (
        xlim.mock.paint(lightcone, xlim.mock.co_model()),
        xlim.mock.select_galaxies(lightcone, min_mass=1e12),
    )
    cube = signal.lim.subtract_mean().lim.add_noise("10 uK", seed=1)
    tracers = xlim.stack_tracers({"co": cube, "galaxies": cube.lim.grid_catalog(catalog)})
    return {
        "cube": cube,
        "catalog": catalog,
        "tracers": tracers,
        "model": signal.lim.power_spectrum(),
    }


@pytest.fixture(autouse=True)
def _surroundings(request, doctest_namespace, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(examples(), xlim=xlim, np=np)
    # These transform many small cubes, which only lose by threads. The other folders use them.
    is_serial = request.path.parent.name in ("cli", "mock", "posterior", "spectra")
    with xlim.set_options(fft_threads=1 if is_serial else None):
        yield
    plt.close("all")


def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem):  # a noisy bin may be clipped, as for a user
            item.add_marker(pytest.mark.filterwarnings("ignore:The gain of:xlim.XlimWarning"))
            # And the examples' line is from halos.
            item.add_marker(pytest.mark.filterwarnings("ignore:A few peaks:xlim.XlimWarning"))


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks every module and test again
