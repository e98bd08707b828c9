"""Cubes in memory, against the bare SciPy FFTs that they need and against other packages."""

import contextlib
import io
import tracemalloc
import warnings
from unittest import mock

import numpy as np
import scipy.fft

import xlim
from tests.benchmarks.measure import best_times, observed, random_cube, random_weights, report
from xlim.fourier import fft

SHAPE, SPLIT_SHAPE, SPLITS = (128, 512, 512), (256, 120, 120), {"feed": 10, "half": 2}
TARGETS = {"power_spectrum": 2.5, "cross_spectrum": 2.5, "split_spectrum": 3, "lcb": 2}


def run():
    a = random_cube(SHAPE)
    with scipy.fft.set_workers(-1):
        with mock.patch.object(fft, "_ducc", return_value=None):
            # First, as in a new process: after large arrays, the allocator favours it.
            small = random_cube((512, 30, 30))
            ours, bare = best_times(
                small.lim.power_spectrum, lambda: scipy.fft.rfftn(small.values), repeats=100
            )
            report("power_spectrum of 512 x 30 x 30, repeated / its FFT", ours / bare, 5)
            against_ffts(a, masked=True)
            against_ffts(a, masked=False)
            report("a weighted spectrum's extra memory / the cube", extra_memory(a), 2)
            against_others(a)
        if fft._ducc():
            print("with ducc0")
            against_ffts(a, masked=True)


def extra_memory(cube):
    cube, weights = observed(cube), random_weights(cube, 2)
    tracemalloc.start()
    cube.lim.power_spectrum(weights=weights)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / cube.nbytes


def against_ffts(cube, masked):
    """Time each call beside the FFTs that it needs. Only the spectra take weights."""
    clean = [cube, cube + random_cube(SHAPE, 1)]
    clean.append(random_cube(SPLIT_SHAPE).expand_dims(SPLITS).lim.add_noise(1, seed=1))
    a, b, splits = map(observed, clean) if masked else clean
    w = [random_weights(each, n) if masked else None for n, each in enumerate(clean, start=2)]
    tracers, pair = xlim.stack_tracers({"a": a, "b": b}), tuple(w[:2]) if masked else None

    def transforms(*cubes):
        return [scipy.fft.rfftn(np.asarray(each)) for each in cubes]

    jobs = {
        "power_spectrum": (lambda: a.lim.power_spectrum(weights=w[0]), lambda: transforms(cube)),
        "cross_spectrum": (
            lambda: a.lim.cross_spectrum(b, weights=pair),
            lambda: transforms(*clean[:2]),
        ),
        "split_spectrum": (
            lambda: splits.lim.split_spectrum(list(SPLITS), weights=w[2]),
            lambda: transforms(*clean[2].values.reshape(-1, *SPLIT_SHAPE)),
        ),
        "lcb": (
            lambda: tracers.lim.lcb("a", noise_power=0.01),
            lambda: scipy.fft.irfftn(transforms(*clean[:2])[0], SHAPE),
        ),
        "convolve_beam": (
            lambda: a.lim.convolve_beam("1 arcmin"),
            lambda: scipy.fft.irfft2(scipy.fft.rfft2(cube.values), SHAPE[1:]),
        ),
    }
    for name, calls in jobs.items():
        ours, bare = best_times(*calls, repeats=20)
        label = f"{name}, {'masked' if masked else 'clean'} / its SciPy FFTs"
        target = TARGETS.get(name) if masked else None
        report(f"{label} ({ours:.3f} s / {bare:.3f} s)", ours / bare, target)


def against_others(cube):
    import astropy.units as u
    import powerbox
    import tools21cm
    from spectral_cube import SpectralCube

    sides, edges = cube.lim.geometry.box_size, np.geomspace(0.02, 5, 20)
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        ours, *theirs = best_times(
            lambda: cube.lim.power_spectrum(bins=edges),
            lambda: powerbox.get_power(cube.values, sides, bins=edges),
            lambda: tools21cm.power_spectrum_1d(cube.values, kbins=edges, box_dims=list(sides)),
            repeats=1,
        )
        part = cube[:32].lim.assign(beam="1 arcmin", units="K")
        with fits_copy(part) as path:
            other = SpectralCube.read(path)
            wider = type(other.beam)(2 * u.arcmin)
            beams = best_times(
                lambda: part.lim.match_beam("2 arcmin"), lambda: other.convolve_to(wider), repeats=1
            )
    for name, seconds in zip(["powerbox", "tools21cm"], theirs, strict=True):
        report(f"{name} / power_spectrum", seconds / ours)
    report("spectral-cube's convolve_to / match_beam, 32 channels", beams[1] / beams[0])


@contextlib.contextmanager
def fits_copy(cube):
    import tempfile

    with tempfile.TemporaryDirectory() as folder:
        cube.lim.to_fits(f"{folder}/cube.fits")
        yield f"{folder}/cube.fits"
