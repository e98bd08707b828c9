"""Masked, beamed and unevenly noisy surveys, made without xlim."""

import numpy as np
import scipy
import xarray as xr

import xlim
from tests.support import box, wavevectors

SPACING, FWHM = (5.0, 4.0, 4.0), 12.0


def model(k):
    return 2000 * (k / 0.1) ** -1.5


class Survey:
    """A round footprint, flagged channels, a fourfold noise gradient and a beam."""

    def __init__(self, shape=(32, 32, 32), noise=2.0):
        self.shape = depth, ny, nx = shape
        y, x = np.ogrid[-1 : 1 : ny * 1j, -1 : 1 : nx * 1j]
        flagged = np.random.default_rng(0).permutation(depth) < depth // 8
        self.seen = (np.hypot(y, x) <= 1) & ~flagged[:, None, None]
        self.sigma = np.broadcast_to(noise * 2.0 ** (x + 0 * y), shape)
        self.weights = box(self.sigma**-2, SPACING)
        kz, ky, kx = wavevectors(shape, SPACING)
        self.k = np.sqrt(kz**2 + ky**2 + kx**2)
        self.beam = np.exp(-(ky**2 + kx**2) * FWHM**2 / (16 * np.log(2)))

    def draw(self, count, seed, amplitude=1.0):
        """Return two splits of the line (field, split, z, y, x), and galaxies with no mask."""
        generator, axes = np.random.default_rng(seed), (-3, -2, -1)
        power = model(np.where(self.k > 0, self.k, np.inf)) / np.prod(SPACING)
        modes = scipy.fft.rfftn(generator.standard_normal((count, *self.shape)), axes=axes)
        line, galaxies = (
            scipy.fft.irfftn(modes * (power**0.5 * gain)[..., : modes.shape[-1]], self.shape, axes)
            for gain in (self.beam, 1)
        )
        noise = self.sigma * generator.standard_normal((count, 2, *self.shape))
        splits = np.where(self.seen, amplitude * line[:, None] + noise + 5, np.nan)
        galaxies = galaxies + 2 * generator.standard_normal(galaxies.shape)
        return box(splits, SPACING, units="uK").lim.assign(beam=f"{FWHM} Mpc"), box(
            galaxies, SPACING
        )

    def measure(self, kind, splits, galaxies, **options):
        if kind == "split":
            return splits.lim.split_spectrum("split", weights=self.weights, **options)
        line = splits.isel(split=0)
        if kind == "cross":
            return line.lim.cross_spectrum(galaxies, weights=(self.weights, None), **options)
        return line.lim.power_spectrum(weights=self.weights, **options)

    def arguments(self, kind, splits, galaxies):
        """Return the cube and the keywords with which to expect that measurement."""
        if kind == "split":
            return splits, {"splits": "split", "weights": self.weights}
        if kind == "cross":
            return splits.isel(split=0), {"other": galaxies, "weights": (self.weights, None)}
        return splits.isel(split=0), {"weights": self.weights}

    def expect(self, kind, power=model, noise=False, **options):
        cube, keywords = self.arguments(kind, *(each[0] for each in self.draw(1, 0)))
        keywords |= {"noise": box(self.sigma, SPACING)} if noise else {}
        return cube.lim.expected_spectrum(power, **keywords, **options)

    def many(self, kind, count, amplitude=1.0, seed=0, **options):
        """Measure independent surveys, a batch at a time."""
        batches = (self.draw(min(50, count), [seed, n], amplitude) for n in range(-(-count // 50)))
        with xlim.set_options(fft_threads=1):  # fields this small only lose by threads
            spectra = [self.measure(kind, *batch, **options) for batch in batches]
        return xr.concat(spectra, "field", data_vars="minimal")
