"""A measurement's window function, worked out once: what it makes of a model and of noise."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from xlim._types import Array, Numbers
from xlim.compute import blocks
from xlim.compute.steps import Output, Step, per_field
from xlim.cube.geometry import padded_grid
from xlim.fourier import lags, weighting
from xlim.fourier.binning import Binning
from xlim.fourier.grid import ModeFunction
from xlim.fourier.nodes import nodes_among
from xlim.fourier.rings import Axes, rings_of
from xlim.fourier.weighting import Maps
from xlim.inference.convolution import Convolution, Nodes, WindowSummary
from xlim.inference.integral_constraint import coarse_pixels, coarse_shape, noise_lost
from xlim.models.noise import Noise
from xlim.models.response import ChannelMeans, Response
from xlim.spectra.measurement import Measurement

# The ratios of neighbouring nodes of a window matrix: among the modes, and among their aliases.
_NODE_SPACING, _ALIAS_SPACING = 1.08, 1.25
_SUMMARY = ["all_z row column", "all_z", "map row column", "beam_y beam_x"]


class Expected(NamedTuple):
    """Over the kept fields and flat bins."""

    power: Array  # (..., model, bin)
    noise_bias: Array  # (..., bin)


class WindowFunction:
    """A measurement's ``weights`` and their ``overlap``, on a sky that repeats after a ``gap``."""

    def __init__(
        self,
        measurement: Measurement,
        weights: Sequence[Array],
        overlap: Array,
        response: Response,
        gap: float,
    ) -> None:
        self._measurement, self._weights, self._response = measurement, weights, response
        self._overlap, sky, pairing = overlap, measurement.aligned.sky, measurement.pairing
        self._padded, windows = padded_grid(sky.grid, gap), sky.unrolled(weights)
        sizes = dict(zip(("row", "column"), coarse_shape(sky.grid)[1:], strict=True))
        gives = Output("z row column", sizes), Output("z")
        coarse, by_channel = Step(_summary, ["z y x"], gives)(blocks.slabs(list(windows)))
        planes = {"k_y": self._padded.shape[1] // 2 + 1, "k_x": self._padded.shape[2] // 2 + 1}
        kernel = functools.partial(response.beam_power, self._padded)
        beam = Step(kernel, ["z"], Output("k_y k_x", planes))(by_channel)
        means = [
            self._coarse_mean(kind, number, sizes) if kind else np.zeros_like(coarse[..., 0, :, :])
            for kind, number in zip(response.channel_means, (0, -1), strict=True)
        ]
        self._summary = WindowSummary(
            coarse, by_channel, np.stack(np.broadcast_arrays(*means), -3), beam
        )
        forms = pairing.used if len(windows) > 1 else np.ones((1, 1))
        (self._autocorrelation,) = lags.correlations(windows, forms[None], self._padded)

    def expected(
        self,
        models: Sequence[ModeFunction],
        noise: Noise | None,
        binning: Binning,
        order: int = 0,
        edges: Axes = (),
    ) -> Expected:
        """Return the mean spectrum of each model, and that of white noise."""
        convolution = Convolution(self._response, binning, self._padded, order, edges)
        sizes = {"each": len(models) + 1, "in": binning.size}
        kernel = functools.partial(convolution.constrained, models)
        sums = self._finished(
            kernel, ["model bin"], Output("each in", sizes), self._lag_sums(convolution, models)
        )
        of_noise = self._noise_sums(convolution, noise, sums[..., -1, :])
        return Expected(
            self._normalised(sums[..., :-1, :], binning),
            self._normalised(of_noise[..., None, :], binning)[..., 0, :],
        )

    @functools.cached_property
    def nodes(self) -> Nodes:
        """The k_perp and the k_par at which `matrix` takes a model."""
        rings, pixels = rings_of(self._padded, ()), self._response.pixel_window
        reach = pixels.reach if pixels else (0, 0)
        return (
            nodes_among(rings.k_perp, _NODE_SPACING, reach[0], _ALIAS_SPACING),
            nodes_among(rings.k_par, _NODE_SPACING, reach[1], _ALIAS_SPACING),
        )

    def matrix(self, binning: Binning, order: int = 0) -> Array:
        """Return the window matrix: (..., node in k_perp, node in k_par, bin)."""
        convolution, nodes = Convolution(self._response, binning, self._padded, order), self.nodes
        sizes = {"perp": nodes[0].size, "par": nodes[1].size}
        gives = Output("bin perp par", sizes | {"bin": binning.size + 1}, summed_over="lag")
        kernels = self._over_lags(functools.partial(convolution.lag_kernels, nodes), gives)
        kernels = self._finished(
            functools.partial(convolution.constrained_kernels, nodes),
            ["bin perp par", "model bin"],
            Output("in perp par", {"in": binning.size}),
            kernels,
            self._lag_sums(convolution, []),
        )
        flat = np.moveaxis(kernels.reshape(*kernels.shape[:-2], -1), -1, -2)
        matrix = self._normalised(flat, binning)
        return matrix.reshape(*matrix.shape[:-2], *sizes.values(), binning.size)

    def _lag_sums(self, convolution: Convolution, models: Sequence[ModeFunction]) -> Array:
        sizes = {"model": len(models) + 1, "bin": convolution.binning.size + 1}
        gives = Output("model bin", sizes, summed_over="lag")
        return self._over_lags(functools.partial(convolution.lag_sums, models), gives)

    def _over_lags(self, kernel: Callable[..., Numbers], gives: Output) -> Array:
        slabs, numbers = lags.in_lags([self._autocorrelation])
        takes = ["lag k_y k_x", "lag", *_SUMMARY]
        return per_field(functools.partial(_with_summary, kernel), takes, gives)(
            slabs, numbers, *self._summary
        )

    def _finished(
        self, kernel: Callable[..., Numbers], takes: list[str], gives: Output, *sums: Array
    ) -> Array:
        step = per_field(functools.partial(_with_summary, kernel), [*takes, *_SUMMARY], gives)
        return step(*sums, *self._summary)

    def _normalised(self, sums: Array, binning: Binning) -> Array:
        """Pool sums (..., each, bin), and turn them into power."""
        return self._measurement.in_bins(binning).as_power(sums, self._overlap)

    def _noise_sums(self, convolution: Convolution, noise: Noise | None, leaked: Array) -> Array:
        """Return each field's sums of white noise, of which ``leaked`` modes go with the mean."""
        if noise is None:
            return np.zeros(leaked.shape)
        response, rings, axes = self._response, convolution.inner, convolution.binning.axes
        gain = response.of_noise(rings)
        variance = noise.weighted_variance(self._weights[0])[..., None]
        if response.noise_channel_means is None:
            return variance * (
                convolution.binned(gain * rings.counts) - leaked * rings.means(gain, axes)
            )
        means = self._mean_weights(response.noise_channel_means, 0)
        gives = Output("ring", {"ring": rings.k_perp.size}, summed_over="z")
        step = Step(functools.partial(noise_lost, rings), ["z y x"], gives)
        lost = step(blocks.slabs([self._weights[0], noise.sigma, means]))
        of_mean = (variance - lost[..., :1]) * leaked * rings.means(gain, axes)
        kernel = functools.partial(_in_every_plane, convolution, gain)
        lost = per_field(kernel, ["ring"], Output("bin", {"bin": convolution.binning.size}))(lost)
        return variance * convolution.binned(gain * rings.counts) - lost - of_mean

    def _mean_weights(self, kind: ChannelMeans, number: int) -> Array:
        """Return the weights with which a cube's channel means were found."""
        values, weights = self._measurement.maps
        own = Maps([values[number]], [weights[number]] if weights and kind == "weights" else [])
        return Step(_own_weights, ["z y x"], Output("z y x", dtype=own.dtype))(blocks.slabs(own))

    def _coarse_mean(self, kind: ChannelMeans, number: int, sizes: dict[str, int]) -> Array:
        (weights,) = self._measurement.aligned.sky.unrolled([self._mean_weights(kind, number)])
        step = Step(_footprint, ["z y x"], Output("row column", sizes, summed_over="z"))
        return step(blocks.slabs(weights))


def _summary(windows: list[Numbers]) -> tuple[Numbers, Numbers]:
    """Return the cubes' mean window in coarse pixels, and its square in each channel."""
    window = windows[0] if len(windows) == 1 else sum(windows[1:], windows[0]) / len(windows)
    return coarse_pixels(window), np.vecdot(window, window).sum(axis=-1, dtype=float)


def _own_weights(cube: Maps) -> Numbers:
    return weighting.weighted(cube.broadcast(), joint=False)[1][0]


def _footprint(weights: Numbers) -> Numbers:
    return coarse_pixels(weights.sum(axis=-3, dtype=float))


def _with_summary(kernel: Callable[..., Numbers], *arrays: Numbers) -> Numbers:
    return kernel(*arrays[: -len(_SUMMARY)], WindowSummary(*arrays[-len(_SUMMARY) :]))


def _in_every_plane(convolution: Convolution, gain: Numbers, by_ring: Numbers) -> Numbers:
    return convolution.binned(gain * np.outer(convolution.binning.grid.multiplicity(0), by_ring))
