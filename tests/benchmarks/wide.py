"""The curved sky: what it recovers, how it compares with Triumvirate, and its speed. Stacking."""

import functools
import importlib.util
import tracemalloc
import warnings

import numpy as np
import scipy.fft
import xarray as xr

import xlim
from tests.benchmarks.measure import best_times, observed, random_cube, random_weights, report
from tests.spectra.wide_fields import observe, positions, wide_cube
from xlim.cube.aligned import AlignedCubes

GROWTH, EDGES = 0.8, np.arange(0.01, 0.0701, 0.005)


def smooth(k):
    return 2e4 * np.exp(-((k / 0.06) ** 4))


def bumpy(k):
    return smooth(k) * (1 + np.exp(-(((k - 0.0375) / 0.004) ** 2) / 2))


def kaiser(power):
    def distorted(k_perp, k_par):
        k = np.hypot(k_perp, k_par)
        return power(k) * (1 + GROWTH * (k_par / k) ** 2) ** 2

    return distorted


def run():
    speed()
    stacking()
    recovery()
    if importlib.util.find_spec("triumvirate"):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            against_triumvirate()


def speed():
    found = []
    for shape in (64, 96, 96), (138, 206, 206):
        cube = observed(wide_cube(shape, values=random_cube(shape).values))
        call = functools.partial(
            cube.lim.power_spectrum, sky="curved", weights=random_weights(cube, 1)
        )
        box = np.ones(AlignedCubes([cube], "curved").grid.shape, "f4")
        ours, bare = best_times(
            call, functools.partial(scipy.fft.rfftn, box, workers=-1), repeats=5
        )
        report(f"a curved spectrum of {shape} / an FFT of its box ({ours:.2f} s)", ours / bare, 20)
        tracemalloc.start()
        call()
        found.append([ours, tracemalloc.get_traced_memory()[1], cube.size * np.log(cube.size)])
        tracemalloc.stop()
    seconds, memory, expected = np.divide(found[1], found[0])
    report("its time at ten times the size / N log N", seconds / expected, 1)
    report("its arrays' memory at ten times the size / N log N", memory / expected, 1)


def stacking():
    cube, generator = observed(random_cube((128, 256, 256))), np.random.default_rng(0)
    limits = {"ra": (179.5, 180.5), "dec": (-0.5, 0.5), "z": (2.65, 3.1)}
    catalogs = [
        {name: generator.uniform(*span, n) for name, span in limits.items()} for n in (10**4, 10**5)
    ]
    few, many = best_times(
        *(functools.partial(cube.lim.stack_on, each) for each in catalogs), repeats=2
    )
    report(f"stacking 100,000 galaxies / 10,000 ({many:.2f} s / {few:.2f} s)", many / few, 12)


def recovery(count=24):
    """Measure a 60 degree field from z = 0.2 to 0.6, in redshift space, with a bump or none."""
    grid, options = wide_cube((96, 128, 128)), {"bins": EDGES, "multipoles": (0, 2)}
    factors = [[1 + 2 * GROWTH / 3 + GROWTH**2 / 5], [4 * GROWTH / 3 + 4 * GROWTH**2 / 7]]
    fine = np.linspace(EDGES[:-1], EDGES[1:], 50)
    for model in smooth, bumpy:
        fields = [observe(grid, model, seed, GROWTH, 192).astype("f4") for seed in range(count)]
        truth = factors * np.average(model(fine), 0, fine**2)
        for sky in "flat", "curved":
            with warnings.catch_warnings(action="ignore", category=xlim.XlimWarning):
                found = xr.concat(fields, "field").lim.power_spectrum(
                    sky=sky, average_over="field", **options
                )
            ratios = found.power.values / truth
            print(f"{model.__name__}, {sky} / Kaiser, l = 0 and 2:", ratios.round(2), sep="\n")
            print(
                "by modes:",
                np.average(ratios, 1, found.n_modes.broadcast_like(found.power).values).round(3),
            )
        expected = grid.lim.expected_spectrum(kaiser(model), sky="curved", **options)
        pulls = ((found.power - expected.power) / found.error).values
        print("less expected_spectrum, in sigma:", pulls.round(1), sep="\n", flush=True)


def against_triumvirate():
    """Give it the voxels as particles: with their volumes as randoms, and their values as data."""
    from triumvirate.catalogue import ParticleCatalogue
    from triumvirate.dataobjs import Binning
    from triumvirate.twopt import compute_powspec

    cube = observe(wide_cube((48, 64, 64)), bumpy, 0, GROWTH, 128)
    rays, volumes = AlignedCubes([cube], "curved").sky.cone, positions(cube)[1].ravel()
    z, y, x = (rays.directions[:, None] * rays.radii[:, None, None]).reshape(3, -1)
    contrast = cube.values.ravel() - np.average(cube.values.ravel(), weights=volumes)
    sides = np.multiply(rays.grid.shape, rays.grid.spacing)[::-1]
    edges = np.linspace(0.01, 0.04, 5)

    def theirs(order, cells):
        density = np.ones(x.size)
        data = ParticleCatalogue(x, y, z, nz=density, ws=volumes * (1 + contrast))
        randoms = ParticleCatalogue(x, y, z, nz=density, ws=volumes)
        sampling = {
            "boxsize": list(sides),
            "ngrid": [cells] * 3,
            "assignment": "pcs",
            "interlace": False,
        }
        binning = Binning("fourier", "lin", bin_min=edges[0], bin_max=edges[-1], num_bins=4)
        return compute_powspec(
            data, randoms, degree=order, binning=binning, sampling_params=sampling
        )["pk_raw"].real

    def ours():
        return (
            cube.astype("f4")
            .lim.power_spectrum(sky="curved", bins=edges, multipoles=(0, 2, 4))
            .power.values
        )

    exact = ours()
    for cells in 96, 192:
        found = np.array([theirs(order, cells) for order in (0, 2, 4)])
        report(
            f"Triumvirate on {cells}^3: largest difference / the monopole",
            abs((found - exact) / exact[0]).max(),
        )
        other, own = best_times(
            lambda cells=cells: [theirs(order, cells) for order in (0, 2, 4)], ours, repeats=1
        )
        report(f"  xlim's time / its ({own:.2f} s / {other:.2f} s)", own / other, 1)
