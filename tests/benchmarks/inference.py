"""Expected spectra and window errors of a masked, weighted and beamed survey."""

import scipy.fft

from tests.benchmarks.measure import best_times, observed, random_cube, random_weights, report

SHAPE = (256, 120, 120)


def model(k):
    return k**-1.5


def run():
    clean = random_cube(SHAPE, pixel="2 arcmin")
    cube = observed(clean).lim.assign(beam="4.5 arcmin")
    other = clean + random_cube(SHAPE, 1).values
    options = {"weights": random_weights(cube, 2), "bins": 15}
    narrow = observed(random_cube(SHAPE))  # which is padded to twice its width
    jobs = {
        "expected_spectrum, 56 Mpc wide": (lambda: narrow.lim.expected_spectrum(model), None),
        "expected_spectrum": (lambda: cube.lim.expected_spectrum(model, **options), 10),
        "expected_spectrum, periodic": (
            lambda: cube.lim.expected_spectrum(model, periodic=True, **options),
            10,
        ),
        "expected_spectrum, cross": (
            lambda: cube.lim.expected_spectrum(model, other=other, **options),
            10,
        ),
        "errors='window'": (lambda: cube.lim.power_spectrum(errors="window", **options), 100),
        "errors='window', cross": (
            lambda: cube.lim.cross_spectrum(other, errors="window", **options),
            100,
        ),
        "band_powers": (lambda: cube.lim.band_powers(**options), None),
        "errors='jackknife'": (
            lambda: cube.lim.power_spectrum(errors="jackknife", **options),
            150,
        ),
        "errors='jackknife', cross": (
            lambda: cube.lim.cross_spectrum(other, errors="jackknife", **options),
            150,
        ),
    }
    with scipy.fft.set_workers(-1):
        for name, (call, target) in jobs.items():
            ours, bare = best_times(
                call, lambda: scipy.fft.rfftn(clean.values), repeats=7 if target else 2
            )
            report(f"{name} / one FFT ({ours:.3f} s / {bare:.4f} s)", ours / bare, target)
