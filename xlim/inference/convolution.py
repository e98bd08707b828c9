"""A model convolved with one field's window function, and the transpose of that, on plain arrays.

With Q the window's autocorrelation, xi the sky's correlation function and K the transform of a bin,
the sum of ``|F|^2`` over that bin has the mean

    sum over separations d of Q(d) xi(d) K(d)

less the `integral_constraint`. That is linear in the model. Reading it from the other end, the
transform of ``Q K`` is the bin's weight for each mode of the sky, which is the window matrix.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Numbers
from xlim.compute import threads
from xlim.fourier import lags
from xlim.fourier.binning import Binning, Legendre
from xlim.fourier.grid import Grid, ModeFunction
from xlim.fourier.nodes import interpolation_matrix
from xlim.fourier.rings import Axes, Rings, off_origin, rings_of
from xlim.inference.integral_constraint import ChannelRemainder, MeanRemainder
from xlim.models.response import Response

Nodes = tuple[Numbers, Numbers]  # in k_perp and in k_par
Slab = tuple[Numbers, Numbers]  # some separations along the line of sight, and their planes of Q


class WindowSummary(NamedTuple):
    """What is needed of a field's window, besides its autocorrelation."""

    coarse: Array  # (z, y, x), in coarse pixels
    channel_weights: Array  # (z): the sum of its square in each channel
    means: Array  # (2, y, x): the weights of each map's channel means, or 0
    beam: Array  # (k_y, k_x): the power that the beams keep


@dataclass(frozen=True)
class Convolution:
    """For a sky that repeats in the ``padded`` grid. Binned models step at the ``edges``.

    Sums have one more entry than there are bins, for K = 1. It holds the variance of the mean.
    """

    response: Response
    binning: Binning
    padded: Grid
    order: int = 0
    edges: Axes = ()

    def weight(self, k_perp: Numbers, k_par: Numbers) -> Numbers:
        """Return how much each mode counts in its bin, once it is through the window."""
        legendre = Legendre(self.order)(k_perp, k_par) if self.order else 1
        return legendre * self.response.after_window(k_perp, k_par)

    @functools.cached_property
    def inner(self) -> Rings:
        """The rings of the map's own modes."""
        measured = self.response.measured
        steps = [measured.fraction.axes] if measured else []
        return rings_of(self.binning.grid, self.binning.axes, *steps)

    @functools.cached_property
    def outer(self) -> Rings:
        """The rings of the sky's modes."""
        return rings_of(self.padded, self.edges)

    def binned(self, table: Numbers) -> Numbers:
        """Add up a table over the `inner` rings into bins, by each mode's `weight`."""
        bins, size = self.inner.bins(self.binning.axes).ravel(), self.binning.size
        return np.bincount(bins, (table * self._weights).ravel(), size + 1)[:size]

    def lag_sums(
        self, models: Sequence[ModeFunction], partial: Numbers, at: Numbers, window: WindowSummary
    ) -> Numbers:
        """Sum ``Q xi K`` over a slab of separations, for each model and then for xi = 1."""
        inward, outward, slabs = self._slabs(partial, at)
        out = np.zeros((len(models) + 1, self.binning.size + 1))

        def project(table: Numbers | None, slab: Slab) -> tuple[Numbers, float]:
            product = slab[1]
            if table is not None:
                product = self._times(product, outward.of_table(table, slab[0], window.beam))
            return inward.to_profiles(product), product.sum(dtype=float)

        for number, model in enumerate([*models, None]):
            table = np.ones((1, 1)) if model is None else self._table(model, window)
            unit = np.abs(table).max()  # which is kept out of single precision
            scaled = None if model is None else lags.trimmed(table / (unit or 1), partial.dtype)
            profiles, totals = zip(
                *threads.each(functools.partial(project, scaled), slabs), strict=True
            )
            found = self.binned(inward.to_table(np.concatenate(profiles), at))
            out[number] = unit * np.append(found, sum(totals))
        return out

    def constrained(
        self, models: Sequence[ModeFunction], sums: Numbers, window: WindowSummary
    ) -> Numbers:
        """Finish `lag_sums`. The last row becomes the modes of white noise lost with the mean."""
        leaked = ratio_or_zero(sums[-1, :-1], sums[-1, -1])
        out = np.vstack([sums[:-1, :-1] - leaked * sums[:-1, -1:], leaked])
        mean, channels = self._remainders(window)
        for row, model in zip(out, models, strict=False):
            if mean:
                row += sums[-1, -1] * mean.of(self._coarse(model, mean.grid, window))
            if channels:
                row += self.binned(channels.of(self._table(model, window)))
        return out

    def lag_kernels(
        self, nodes: Nodes, partial: Numbers, at: Numbers, window: WindowSummary
    ) -> Numbers:
        """Transpose `lag_sums`: return each bin's weights for a model at the nodes."""
        inward, outward, slabs = self._slabs(partial, at)
        on_nodes = self._on_nodes(nodes, window)

        def project(table: Numbers, slab: Slab) -> Numbers:
            product = self._times(slab[1], inward.of_table(table, slab[0]))
            return outward.to_profiles(product, window.beam)

        def kernel(table: Numbers) -> Numbers:
            work = functools.partial(project, lags.trimmed(table, partial.dtype))
            return on_nodes(outward.to_table(np.concatenate(threads.each(work, slabs)), at))

        return np.array([*map(kernel, self._each_bin()), kernel(np.ones((1, 1)))])

    def constrained_kernels(
        self, nodes: Nodes, kernels: Numbers, sums: Numbers, window: WindowSummary
    ) -> Numbers:
        """Transpose `constrained`, given the `lag_sums` of no models."""
        leaked = ratio_or_zero(sums[-1, :-1], sums[-1, -1])
        out, on_nodes = (
            kernels[:-1] - leaked[:, None, None] * kernels[-1],
            self._on_nodes(nodes, window),
        )
        mean, channels = self._remainders(window)
        for number, kernel in mean.kernels() if mean else ():
            # The coarse grid's modes are the lowest of the padded one, to within a percent.
            depth, ny, nx = kernel.shape
            table, ring = np.zeros(self.outer.counts.shape), self.outer.of_plane()[:ny, :nx]
            np.add.at(
                table, (np.arange(depth)[:, None, None], ring), kernel * window.beam[:ny, :nx]
            )
            out[number] += on_nodes(table * (sums[-1, -1] / self._per_mode))
        for row, table in zip(out, self._each_bin(), strict=True) if channels else ():
            row += on_nodes(channels.kernel(table))  # type: ignore[union-attr]
        return out

    @functools.cached_property
    def _weights(self) -> Numbers:
        is_weighted = self.order or self.response.measured
        return self.inner.tabulate(self.weight) if is_weighted else np.ones(())

    @property
    def _per_mode(self) -> float:
        return 1 / (self.padded.size * self.padded.voxel_volume)

    @functools.cached_property
    def _kept(self) -> Numbers:
        return (
            self.response.before_window(self.outer.k_perp, self.outer.k_par[:, None])
            * self._per_mode
        )

    def _each_bin(self) -> Iterator[Numbers]:
        bins = self.inner.bins(self.binning.axes)
        return ((bins == number) * 1.0 * self._weights for number in range(self.binning.size))

    def _table(self, model: ModeFunction, window: WindowSummary) -> Numbers:
        return self.response.in_voxels(model, self.outer, window.channel_weights) * self._kept

    def _coarse(self, model: ModeFunction, grid: Grid, window: WindowSummary) -> Numbers:
        k_perp, k_par = grid.cylinder(range(grid.shape[1] // 2 + 1))
        power, (_, ny, nx) = off_origin(model, k_perp, k_par), k_perp.shape
        if self.response.pixel_window:
            change = self.response.in_voxels(model, self.outer, window.channel_weights)
            change -= self.outer.tabulate(model)
            power += change[: len(power), self.outer.of_plane()[:ny, :nx]]
        return power * self.response.before_window(k_perp, k_par) * window.beam[:ny, :nx]

    def _on_nodes(self, nodes: Nodes, window: WindowSummary) -> Callable[[Numbers], Numbers]:
        """Return the transpose of `_table`, for a model that is interpolated from the nodes."""
        pixels, outer, matrices = self.response.pixel_window, self.outer, dict[int, Nodes]()
        aliasing = pixels and pixels.on(outer, window.channel_weights)

        def on_nodes(kernel: Numbers) -> Numbers:
            kernel, total = kernel * self._kept, np.zeros([each.size for each in nodes])
            kernel[0, 0] = 0
            parts = (
                aliasing.transposed(kernel, outer.k_perp)
                if aliasing
                else [(outer.k_perp, outer.k_par, kernel)]
            )
            for number, (k_perp, k_par, weights) in enumerate(parts):
                if number not in matrices:
                    matrices[number] = (
                        interpolation_matrix(nodes[0], k_perp),
                        interpolation_matrix(nodes[1], k_par),
                    )
                across, along = matrices[number]
                total += (along.T @ weights @ across).T
            total[0, 0] = 0
            return total

        return on_nodes

    def _slabs(self, partial: Numbers, at: Numbers) -> tuple[lags.Planes, lags.Planes, list[Slab]]:
        shape = lags.lag_counts(self.binning.grid.shape, self.padded)
        inward, outward = (
            lags.Planes(each, shape, partial.dtype) for each in (self.inner, self.outer)
        )
        slabs = threads.each(
            lambda piece: (at[piece], outward.of_correlation(partial[piece], at[piece])),
            threads.pieces(len(at), 4 * shape[1] * shape[2] * partial.itemsize),
        )
        return inward, outward, slabs

    def _times(self, window: Numbers, planes: Numbers) -> Numbers:
        """Multiply planes by Q. Without channel means, each first loses its mean under Q."""
        product = window * planes
        if any(self.response.channel_means):
            total, size = (each.sum((1, 2), float, keepdims=True) for each in (window, abs(window)))
            total[total < size / 2] = 0  # Q is only rounding where no two channels are so far apart
            means = ratio_or_zero(product.sum((1, 2), float, keepdims=True), total)
            product -= window * means.astype(window.dtype)
        return product

    def _remainders(
        self, window: WindowSummary
    ) -> tuple[MeanRemainder | None, ChannelRemainder | None]:
        if not window.coarse.any():
            return None, None
        if not any(self.response.channel_means):
            return MeanRemainder(window.coarse, self.binning, self.padded, self.weight), None
        return None, ChannelRemainder(
            window.coarse, window.means, window.beam, self.inner, self.outer
        )
