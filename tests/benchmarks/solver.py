"""The posterior of a masked two-tracer field."""

import time
from unittest import mock

import numpy as np
import scipy.fft
import xarray as xr

import xlim
from tests.benchmarks.measure import best_times, report
from xlim.fourier import fft, operators
from xlim.reconstruct.posterior import solver

SHAPE = (256, 120, 120)


def survey():
    """Return a round footprint, a tenfold noise gradient, flagged channels and partial galaxies."""
    grid = xlim.mock.empty_cube(
        SHAPE, band=("26 GHz", "34 GHz"), pixel_size="2 arcmin", line="CO(1-0)"
    ).assign_attrs(units="uK")
    halos = xlim.mock.HaloModel()
    model = xlim.model_covariance(
        grid, bias={"co": "2 uK", "galaxies": 4}, matter_power=lambda k: halos.matter_power(k, 2.84)
    )
    radius = np.hypot(grid.dec, grid.ra - 180).drop_attrs(deep=False) / 2
    flagged = xr.DataArray(np.random.default_rng(0).random(SHAPE[0]) < 0.1, dims="frequency")
    noise = {
        "co": (8 * 10**radius).where((radius < 1) & ~flagged),
        "galaxies": xr.where(grid.dec < 2 / 3, 17, np.inf).drop_attrs(deep=False),
    }
    fields = xlim.mock.correlated_fields(grid, model, seed=1)
    return (
        fields.assign(
            {name: fields[name].lim.add_noise(noise[name], seed=n) for n, name in enumerate(fields)}
        ),
        noise,
        model,
    )


def fft_seconds(padded):
    """Both tracers go there and back, for the matrix and for the preconditioner."""
    arrays = [np.ones(shape) for shape in (padded, SHAPE) for _ in range(2)]
    with scipy.fft.set_workers(-1):
        return best_times(
            lambda: [scipy.fft.irfftn(scipy.fft.rfftn(each), each.shape) for each in arrays],
            repeats=3,
        )[0]


def run():
    tracers, noise, model = survey()
    for name, periodic in ("padded", False), ("periodic", True):
        seconds, shapes = [], set()
        solve, multiply = scipy.sparse.linalg.cg, operators.multiply

        def timed(*args, solve=solve, seconds=seconds, **options):
            start = time.perf_counter()
            result = solve(*args, **options)
            seconds.append(time.perf_counter() - start)
            return result

        def noted(cubes, table, binning, *args, multiply=multiply, shapes=shapes, **options):
            shapes.add(binning.grid.shape)
            return multiply(cubes, table, binning, *args, **options)

        bare = []
        for _ in range(3):  # in turn, so that both see the same machine
            with (
                mock.patch.object(fft, "_ducc", return_value=None),
                mock.patch("scipy.sparse.linalg.cg", timed),
                mock.patch.object(solver, "multiply", noted),
                mock.patch.object(operators, "multiply", noted),
            ):
                result = tracers.lim.posterior(
                    "co", noise=noise, covariance=model, periodic=periodic
                )
            bare.append(fft_seconds(max(shapes)))
        iterations = int(result.iterations)
        each = min(seconds) / iterations
        report(f"posterior, {name}: iterations", iterations, 99)
        report(
            f"  an iteration / its SciPy FFTs ({each:.2f} s / {min(bare):.2f} s)",
            each / min(bare),
            2,
        )
