"""Gaussian surveys of a line and two kinds of galaxy, made without xlim, and a posterior's miss."""

import warnings

import numpy as np
import scipy

import xlim
from tests.support import box, wavevectors

SPACING, FWHM, OWN, SHOT = (5.0, 4.0, 4.0), 8.0, 150.0, {"red": 1500.0, "blue": 800.0}
BIAS = {"line": 1.0, "red": 1.5, "blue": 1.0}
VOLUME = np.prod(SPACING)


def matter(k):
    return 2000 * (k / 0.1) ** -1.5


def beam(k_perp):
    """Return the share of the amplitude that the beam leaves."""
    return np.exp(-((k_perp * FWHM) ** 2) / (16 * np.log(2)))


class Survey:
    """A beamed line whose signal has an rms near 1.3, under noise of about ``level``.

    If ``masked``, it has a round footprint, flagged channels and a fourfold noise gradient, and the
    red galaxies cover three quarters of it. The line has a white power of its ``own``.
    """

    def __init__(self, level, shape=(48, 32, 32), masked=True, own=OWN):
        self.shape, self.own = shape, own
        y, x = np.ogrid[-1 : 1 : shape[1] * 1j, -1 : 1 : shape[2] * 1j]
        flagged = np.random.default_rng(0).permutation(shape[0]) < shape[0] // 12
        self.seen = {
            "line": (np.hypot(y, x) <= 1.05) & ~flagged[:, None, None] | (not masked),
            "red": (y < 0.5) | (not masked),
            "blue": True,
        }
        self.sigma = np.broadcast_to(level * 2.0 ** (masked * x + 0 * y), shape)
        self.noise = {name: np.sqrt(shot / VOLUME) for name, shot in SHOT.items()}
        self.noise["line"] = box(self.sigma, SPACING, units="uK")

    def signal_power(self, k_perp, k_par):
        return (matter(np.hypot(k_perp, k_par).clip(1e-3)) + self.own) * beam(k_perp) ** 2

    def draw(self, seed):
        """Return the tracers, and the line's signal."""
        generator, half = np.random.default_rng(seed), self.shape[-1] // 2 + 1
        kz, ky, kx = (each[..., :half] for each in wavevectors(self.shape, SPACING))
        k = np.sqrt(kz**2 + ky**2 + kx**2)
        white = scipy.fft.rfftn(generator.standard_normal((2, *self.shape)), axes=(1, 2, 3))
        modes = white[0] * np.sqrt(matter(np.where(k > 0, k, np.inf)) / VOLUME)
        line = (modes + white[1] * np.sqrt(self.own / VOLUME)) * beam(np.hypot(ky, kx))
        density, signal = (scipy.fft.irfftn(each, self.shape) for each in (modes, line))
        cubes = {}
        for name, seen in self.seen.items():
            values = signal if name == "line" else BIAS[name] * density
            values = values + np.asarray(self.noise[name]) * generator.standard_normal(self.shape)
            cubes[name] = box(np.where(seen, values, np.nan), SPACING, units="1")
        cubes["line"] = cubes["line"].lim.assign(units="uK", beam=f"{FWHM} Mpc")
        return xlim.stack_tracers(cubes), signal - signal.mean()


def miss_over_error(call, signal):
    """Return the rms miss of a call's posterior over its rms error, and its warnings' text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xlim.XlimWarning)
        result = call()
    miss = np.asarray(result.reconstruction) - np.asarray(signal)
    ratio = np.sqrt(np.mean(miss**2) / np.mean(np.asarray(result.error) ** 2))
    return float(ratio), [str(each.message) for each in caught]
