"""Surveys with each kind of noise that real maps have. All but the halos are made without xlim.

Every one has a round footprint, flagged channels, a beam and two splits. Its tracer has the same
kind of correlated noise as the line, but independently, so that a cross spectrum feels it in full.
"""

import functools

import numpy as np
import scipy
import xarray as xr

from tests.inference.surveys import FWHM, SPACING, Survey, model
from tests.spectra.wide_fields import observe, wide_cube
from tests.support import box
from xlim import mock


class Regime:
    """Uneven depth: the noise rises fourfold across the field, and the weights follow it."""

    edges, tracer_sigma = np.geomspace(0.1, 0.64, 6), 2.0
    split_noise, field_noise = (1.0, 1.0), None
    sky_kind, periodic, pipeline = "flat", True, None
    model = staticmethod(model)

    def __init__(self, shape=(32, 24, 24)):
        self.shape, self.survey = shape, Survey(shape, noise=4.0)

    @functools.cached_property
    def grid(self):
        return box(np.zeros(self.shape), SPACING, units="uK").lim.assign(beam=f"{FWHM} Mpc")

    @functools.cached_property
    def sigma(self):
        """The standard deviation of each split's white noise."""
        sigma = self.grid.copy(data=self.survey.sigma).drop_attrs(deep=False)
        sigma, fields = xr.DataArray([*self.split_noise], dims="split") * sigma, self.field_noise
        return xr.DataArray([*fields], dims="field") * sigma if fields else sigma

    @property
    def weights(self):
        """Inverse variances, which do not know that some fields are noisier."""
        return self.sigma.isel(field=0, missing_dims="ignore") ** -2

    @property
    def options(self):
        """The keywords of a spectrum, but for its weights."""
        pooled = {"average_over": "field"} if self.field_noise else {}
        return {"bins": self.edges, "sky": self.sky_kind, **pooled}

    def sky(self, seed):
        """Return the noiseless line as the telescope sees it, and its noisy tracer."""
        generator = np.random.default_rng([seed, 1])
        fields = [self.field(generator) for _ in self.field_noise or [1]]
        line, tracer = np.stack(fields, axis=1) if self.field_noise else fields[0]
        tracer = tracer + self.tracer_sigma * self.unit_noise(generator, tracer.shape)
        bare = self.grid.drop_attrs(deep=False).assign_attrs(self.tracer_attrs)
        return self._labelled(line, self.grid), self._labelled(tracer, bare).rename("tracer")

    def noise(self, seed):
        """Return the noise of both splits."""
        generator, sigma = np.random.default_rng([seed, 2]), self.sigma
        values = sigma.values * generator.standard_normal(sigma.shape)
        typical = np.median(sigma.values, axis=(-3, -2, -1), keepdims=True)
        values += typical * self.correlated_noise(generator, sigma.shape)
        return sigma.copy(data=values).assign_attrs(self.grid.attrs)

    def observed(self, seed, amplitude=1.0):
        """Return the masked splits after any pipeline, the tracer, and the line's true map."""
        line, tracer = self.sky(seed)
        noise, line = self.noise(seed), line.copy(data=amplitude * line.values)
        total = (noise.variable + line.variable).values
        splits = noise.copy(data=np.where(self.survey.seen, total, np.nan)).rename("line")
        return self.pipeline(splits) if self.pipeline else splits, tracer, line

    def many(self, seeds, amplitude=1.0):
        """Return the results of `observed` along ``mock``."""
        surveys = [self.observed(seed, amplitude) for seed in seeds]
        return [xr.concat(each, "mock") for each in zip(*surveys, strict=True)]

    def estimator(self, kind, splits, tracer, **more):
        """Return that of the first split's "auto" or "cross" spectrum, or of the "split" one."""
        cube, weights = splits.isel(split=0), self.weights.isel(split=0)
        if kind == "split":
            return splits.lim.estimator(
                **self.options | {"splits": "split", "weights": self.weights} | more
            )
        own = (
            {"other": tracer, "weights": (weights, None)}
            if kind == "cross"
            else {"weights": weights}
        )
        return cube.lim.estimator(**self.options | own | more)

    def simulate(self, kind, count, seed, **more):
        """Return simulations for that estimator."""
        return self.estimator(kind, *self.observed(0)[:2], **more).simulate(
            lambda seed: self.sky(seed)[: 1 + (kind == "cross")],
            count,
            noise=lambda seed: self.noise(seed).isel({} if kind == "split" else {"split": 0}),
            pipeline=self.pipeline,
            seed=seed,
        )

    @property
    def tracer_attrs(self):
        return {k: v for k, v in self.grid.attrs.items() if "beam" not in k} | {"units": "1"}

    def field(self, generator):
        """Return one Gaussian field, with the beam and without."""
        power = self.model(np.where(self.survey.k > 0, self.survey.k, np.inf)) / np.prod(SPACING)
        modes = scipy.fft.fftn(generator.standard_normal(self.shape)) * np.sqrt(power)
        return np.array([scipy.fft.ifftn(modes * gain).real for gain in (self.survey.beam, 1)])

    def unit_noise(self, generator, shape):
        return generator.standard_normal(shape) + self.correlated_noise(generator, shape)

    def correlated_noise(self, generator, shape):
        """Return noise in units of the white noise's standard deviation."""
        return 0.0

    def _labelled(self, values, like):
        return (like.expand_dims(field=len(values)) if values.ndim > 3 else like).copy(data=values)


class UnequalSplits(Regime):
    """One split is six times as noisy as the other."""

    split_noise = 1.0, 6.0


class PooledFields(Regime):
    """Three fields are pooled, and one is five times as noisy as its weights say."""

    field_noise = 1.0, 1.0, 5.0


class ChannelOffsets(Regime):
    """Each channel has a zero level of its own."""

    def correlated_noise(self, generator, shape):
        return generator.standard_normal((*shape[:-2], 1, 1))


class ContinuumResidual(Regime):
    """Each pixel has an offset that is common to all channels."""

    def correlated_noise(self, generator, shape):
        return generator.standard_normal((*shape[:-3], 1, *shape[-2:]))


class Stripes(Regime):
    """Each row of each channel has 1/f noise, with its knee at a quarter of a cycle a pixel."""

    def correlated_noise(self, generator, shape):
        cycles = np.fft.rfftfreq(shape[-1]).clip(0.5 / shape[-1])
        modes = scipy.fft.rfft(generator.standard_normal(shape)) * np.sqrt(0.25 / cycles)
        return scipy.fft.irfft(modes, shape[-1])


class Cleaned(Regime):
    """A foreground of 1,000 times the noise, with two spectral modes, is removed by PCA."""

    def noise(self, seed):
        noise, along = super().noise(seed), np.linspace(1, 1.2, self.shape[0])[:, None, None]
        amplitudes = np.random.default_rng([seed, 3]).standard_normal((2, *self.shape[1:]))
        return noise.copy(data=noise.values + 4e3 * (amplitudes[0] / along**3 + amplitudes[1]))

    def pipeline(self, cube):
        return cube.lim.remove_foregrounds(2)


class CurvedSky(Regime):
    """A field of 45 degrees, centred at Dec 40."""

    edges, sky_kind, periodic = np.linspace(0.012, 0.04, 5), "curved", False

    @staticmethod
    def model(k):
        return 2e6 * np.exp(-((k / 0.04) ** 4))

    @functools.cached_property
    def grid(self):
        return wide_cube(self.shape, side=45, redshifts=(0.3, 0.5), centre=(0, 40))

    def field(self, generator):
        return np.array([observe(self.grid, self.model, generator, cells=48).values] * 2)


class Halos(Regime):
    """CO in lognormal halos, with the galaxies above 1e12 Msun. Rare peaks set the power."""

    edges, model, periodic, at_peaks = np.geomspace(0.057, 0.64, 8), None, None, False

    def __init__(self, shape=(64, 32, 32)):
        self.shape, self.survey = shape, Survey(shape, noise=30.0)
        band = f"{30 - shape[0] / 128} GHz", f"{30 + shape[0] / 128} GHz"
        self._empty = mock.empty_cube(shape, band=band, pixel_size="2 arcmin", line="CO(1-0)")

    @functools.cached_property
    def grid(self):
        return self._empty.lim.assign(units="uK", beam="4.5 arcmin")

    def sky(self, seed):
        halos = mock.halo_lightcone(
            self._empty, resolved_mass=1e11, seed=seed, redshift_space=self.at_peaks
        )
        line = mock.paint(halos, mock.co_model()).lim.convolve_beam("4.5 arcmin", periodic=True)
        return line, self._empty.lim.grid_catalog(mock.select_galaxies(halos, min_mass=1e12))

    def observed(self, seed, amplitude=1.0):
        splits, tracer, line = super().observed(seed, amplitude)
        return splits.assign_attrs(line.attrs), tracer, line


class PeakHalos(Halos):
    """The same, with halos that form at the peaks of the density and move with it."""

    at_peaks = True


REGIMES = {
    "uneven depth": Regime,
    "unequal splits": UnequalSplits,
    "pooled fields": PooledFields,
    "channel offsets": ChannelOffsets,
    "continuum residual": ContinuumResidual,
    "stripes": Stripes,
    "cleaned map": Cleaned,
    "curved sky": CurvedSky,
    "halos": Halos,
}
