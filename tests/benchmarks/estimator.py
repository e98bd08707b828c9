"""The loops that run through one estimator, for masked and weighted maps in single precision."""

import functools
from unittest import mock

import numpy as np
import scipy.fft

import xlim
from tests.benchmarks.measure import best_times, observed, random_cube, random_weights, report
from xlim.fourier import fft

STEPS = 100  # of a sampler
KAISER = xlim.PowerModel.of_k_mu(lambda k, mu: 500 * (1 + 0.7 * mu**2) ** 2 / (0.1 + k) ** 1.5)


def run():
    with scipy.fft.set_workers(-1):
        with mock.patch.object(fft, "_ducc", return_value=None):
            spectra()
            likelihood((256, 120, 120))
        if fft._ducc():
            print("with ducc0")
            spectra()


def spectra():
    further_map((64, 32, 32), 5, repeats=300)
    further_map((256, 120, 120), 2, repeats=30)
    splits((256, 60, 60))
    simulation((64, 32, 32), 200)
    simulation((256, 120, 120), 25)


def survey_of(cube, **options):
    cube = observed(cube).lim.assign(beam="2 arcmin")
    return cube.lim.estimator(weights=random_weights(cube, 2), **options)


def further_map(shape, target, repeats):
    survey, clean = survey_of(random_cube(shape)), random_cube(shape, 1)
    cube = observed(clean)
    ours, bare = best_times(
        lambda: survey.measure(cube, errors=None),
        lambda: scipy.fft.rfftn(clean.values),
        repeats=repeats,
    )
    size = " x ".join(map(str, shape))
    report(f"a further map of {size} / its FFT ({1e3 * bare:.2g} ms)", ours / bare, target)


def splits(shape):
    clean = random_cube(shape).expand_dims(feed=10, half=2).lim.add_noise(1, seed=1)
    cubes, weights = observed(clean), random_weights(clean, 2)
    survey = cubes.lim.estimator(splits=["feed", "half"], weights=weights)
    ours, further, bare = best_times(
        lambda: cubes.lim.split_spectrum(["feed", "half"], weights=weights),
        lambda: survey.measure(cubes, errors=None),
        lambda: scipy.fft.rfftn(clean.values, axes=(-3, -2, -1)),
        repeats=20,
    )
    report(
        f"split_spectrum of 20 splits of 256 x 60 x 60 / their FFTs ({bare:.2g} s)", ours / bare, 3
    )
    report("20 further splits / their FFTs", further / bare)


def simulation(shape, count):
    """Time a simulation whose sky and noise cost nothing to draw, without the set's own set-up."""
    line, tracer, noise = (
        random_cube(shape, seed).lim.assign(beam="2 arcmin") for seed in range(3)
    )
    for kind, survey, drawn in (
        ("an auto", survey_of(line), line),
        ("a cross", survey_of(line, other=tracer), (line, tracer)),
    ):
        simulate = functools.partial(
            survey.simulate, lambda _, each=drawn: each, noise=lambda _: noise
        )
        few, many, bare = best_times(
            functools.partial(simulate, 5),
            functools.partial(simulate, 5 + count),
            lambda: scipy.fft.rfftn(line.values),
            repeats=5,
        )
        size = " x ".join(map(str, shape))
        report(
            f"a simulation of {kind} spectrum of {size} / one FFT", (many - few) / count / bare, 6
        )


def likelihood(shape):
    cube = random_cube(shape, pixel="1 arcmin")
    survey = survey_of(cube)
    (once,) = best_times(lambda: survey_of(cube).likelihood(), repeats=1)
    function, matrix = survey.likelihood(), survey.window_matrix()
    nodes = np.meshgrid(matrix.k_perp_node, matrix.k_par_node, indexing="ij")
    used = [each[matrix.window.any("k").values] for each in nodes]
    ours, own, bare = best_times(
        lambda: [function(KAISER) for _ in range(STEPS)],
        lambda: [KAISER(*used) for _ in range(STEPS)],
        lambda: scipy.fft.rfftn(cube.values),
        repeats=30,
    )
    report(
        f"a likelihood, less its model / an FFT ({1e6 * ours / STEPS:.0f} us in all)",
        (ours - own) / STEPS / bare,
        0.01,
    )
    report(f"making that likelihood / an FFT ({once:.2g} s)", once / bare)
    ratio = np.tensordot(matrix.window.values, KAISER(*nodes), 2) / survey.expected(KAISER).power
    report(
        "the window matrix's largest miss of expected, in per cent",
        100 * abs(ratio.values - 1).max(),
        0.5,
    )
