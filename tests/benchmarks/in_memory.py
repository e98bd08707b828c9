"""Cubes in memory, against the bare SciPy FFTs that they need and against other packages."""

import contextlib
import io
import tracemalloc
import warnings
from unittest import mock

import numpy as np
import scipy.fft

import xlim
from tests.benchmarks.measure import best_times, random_cube, report
from xlim.fourier import fft

SHAPE = (128, 512, 512)


def run():
    a = random_cube(SHAPE)
    tracers = xlim.stack_tracers({"a": a, "b": a + random_cube(SHAPE, 1)})
    with scipy.fft.set_workers(-1):
        with mock.patch.object(fft, "_ducc", return_value=None):
            # First, as in a new process: after large arrays, the allocator favours it.
            small = random_cube((512, 30, 30))
            ours, bare = best_times(
                small.lim.power_spectrum, lambda: scipy.fft.rfftn(small.values), repeats=100
            )
            report("power_spectrum of 512 x 30 x 30, repeated / its FFT", ours / bare, 5)
            against_ffts(tracers, "", 1.7)
            against_others(a)
            tracemalloc.start()
            a.lim.power_spectrum()
            report(
                "power_spectrum's extra memory / the cube",
                tracemalloc.get_traced_memory()[1] / a.nbytes,
                2,
            )
            tracemalloc.stop()
        if fft._ducc():
            against_ffts(tracers, " with ducc0", 1.2)


def against_ffts(tracers, suffix, target):
    a, b = tracers.a.values, tracers.b.values
    jobs = {
        "power_spectrum": (tracers.a.lim.power_spectrum, lambda: scipy.fft.rfftn(a)),
        "two-tracer lcb": (
            lambda: tracers.lim.lcb("a", noise_power=0.01),
            lambda: scipy.fft.irfftn([scipy.fft.rfftn(a), scipy.fft.rfftn(b)][0], SHAPE),
        ),
        "convolve_beam": (
            lambda: tracers.a.lim.convolve_beam("1 arcmin"),
            lambda: scipy.fft.irfft2(scipy.fft.rfft2(a), SHAPE[1:]),
        ),
    }
    for name, calls in jobs.items():
        ours, bare = best_times(*calls, repeats=20)
        report(
            f"{name}{suffix} / its SciPy FFTs ({ours:.3f} s / {bare:.3f} s)", ours / bare, target
        )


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
