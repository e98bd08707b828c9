"""What a spectrum measures on average, if the sky has a given power.

With Q the window's autocorrelation, xi the sky's correlation function and K the transform of a bin,
the sum of ``|F|^2`` over that bin has the mean ``sum Q(d) xi(d) K(d)`` over separations d. Removing
the map's mean takes ``|W(k)|^2`` times that mean's variance from each mode (Peacock and Nicholson
1991, MNRAS 253, 307), and a little more which `_mean_remainder` adds.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Numbers, PerVoxel, QuantityLike
from xlim.compute import blocks, threads
from xlim.compute.steps import Output, Step
from xlim.cube.geometry import padded_grid
from xlim.fourier import lags
from xlim.fourier.binning import Binning, Legendre
from xlim.fourier.checks import no_data
from xlim.fourier.grid import Grid, ModeFunction
from xlim.fourier.rings import Axes, Rings, bin_numbers, off_origin, rings_of
from xlim.models.beams import beam_variances, damping
from xlim.models.noise import Noise
from xlim.models.transfer import MeasuredShare
from xlim.spectra.errors import effective_volume
from xlim.spectra.layout import SpectrumLayout
from xlim.spectra.measurement import Crossing

_COARSE_SIDE = 32


class Responses(NamedTuple):
    """Over the kept fields and flat bins."""

    power: Array  # (..., model, bin)
    noise: Array  # (..., bin)
    volume: Array  # (...)


@dataclass(frozen=True)
class Sky:
    """Models on a grid that may be padded. Any that are binned have the bins ``cuts``."""

    grid: Grid
    models: Sequence[ModeFunction]
    transfer: ModeFunction | None
    cuts: Axes = ()
    order: int = 0

    def kept(self, k_perp: Numbers, k_par: Numbers) -> Numbers:
        """Return the share of the sky's power that reaches the window."""
        if self.transfer is None or self.measured:
            return np.ones(())
        return off_origin(self.transfer, k_perp, k_par)

    def after(self, k_perp: Numbers, k_par: Numbers) -> Numbers:
        """Return the weight of each mode once it is through the window."""
        weight = Legendre(self.order)(k_perp, k_par) if self.order else np.ones(())
        return weight * self.measured(k_perp, k_par) if self.measured else weight

    @property
    def is_weighted(self) -> bool:
        return bool(self.order or self.measured)

    @property
    def measured(self) -> MeasuredShare | None:
        """A transfer that was measured through the window, and so applies after it."""
        return self.transfer if isinstance(self.transfer, MeasuredShare) else None


def sky_grid_of(crossing: Crossing, periodic: bool | None, padding: QuantityLike) -> Grid:
    """Return the box in which the sky is taken to repeat."""
    aligned = crossing.aligned
    return padded_grid(aligned.grid, aligned.sky.padding(aligned.first, periodic, padding))


def responses(
    crossing: Crossing, layout: SpectrumLayout, sky: Sky, noise: PerVoxel | None
) -> Responses:
    """Return the mean spectrum of each model, and that of white ``noise`` in each voxel."""
    geometry, binning = crossing.aligned.sky, layout.binning
    weights = crossing.weighted(with_values=False).weights
    windows = geometry.unrolled(weights)
    overlaps = geometry.window_overlaps(weights, len(crossing.names))
    used = crossing.pairing.used if len(windows) > 1 else np.ones((1, 1))
    overlap, squared = map(layout.pool, overlaps)
    sizes = dict(zip(("row", "column"), _coarse_shape(binning.grid)[1:], strict=True))
    gives = Output("z row column", sizes), Output("z")
    coarse, shares = Step(_summary, ["z y x"], gives)(blocks.slabs(list(windows)))
    kernel = functools.partial(damping, beam_variances(crossing.aligned), sky.grid)
    sizes = {"k_y": sky.grid.shape[1] // 2 + 1, "k_x": sky.grid.shape[2] // 2 + 1}
    beams = Step(kernel, ["z"], Output("k_y k_x", sizes))(shares)

    sizes = {"model": len(sky.models) + 1, "bin": binning.size + 1}
    step = Step(
        functools.partial(_over_lags, sky, binning),
        ["lag k_y k_x", "lag", "beam_y beam_x"],
        Output("model bin", sizes, summed_over="lag"),
    )
    sums = step(*lags.in_lags(lags.correlations(windows, used[None], sky.grid)), beams)
    result = Output("each in", {"each": len(sky.models) + 1, "in": binning.size})
    step = Step(
        functools.partial(_less_mean, sky, binning), ["model bin", "z y x", "k_y k_x"], result
    )
    sums = step(sums, coarse, beams)
    of_noise = sums[..., -1, :] * _noise_sum(crossing, weights[0], noise)[..., None]
    per_mode = functools.partial(_per_mode, binning, crossing.names[0])
    step = Step(per_mode, ["model bin", "bin", ""], (Output("model bin"), Output("bin")))
    pooled = map(layout.pool, (sums[..., :-1, :], of_noise))
    power, of_noise = step(*pooled, crossing.pairing.over_pairs(overlap))
    return Responses(power, of_noise, effective_volume(crossing.pairing, overlap, squared, binning))


def _coarse_shape(grid: Grid) -> tuple[int, ...]:
    return tuple(min(n, _COARSE_SIDE) for n in grid.shape)


def _joining(length: int) -> Numbers:
    """Return the matrix that sums an axis into the cells of the coarse grid."""
    count = min(length, _COARSE_SIDE)
    return np.equal.outer(np.arange(count), (2 * np.arange(length) + 1) * count // (2 * length))


def _summary(windows: list[Numbers]) -> tuple[Numbers, Numbers]:
    """Return the cubes' mean window in coarse pixels, and its square in each channel."""
    window = windows[0] if len(windows) == 1 else sum(windows[1:], windows[0]) / len(windows)
    rows, columns = (_joining(n).astype(window.dtype) for n in window.shape[-2:])
    squares = np.vecdot(window, window).sum(axis=-1, dtype=float)
    return (rows @ (window @ columns.T)).astype(float), squares


def _over_lags(
    sky: Sky, binning: Binning, correlations: list[Numbers], numbers: Numbers, beams: Numbers
) -> Numbers:
    """Sum ``Q xi K`` in each bin and then ``Q xi``, for each model and then for xi = 1."""
    (partial,), grid = correlations, binning.grid
    own, outer = _own_rings(sky, binning), rings_of(sky.grid, sky.cuts)
    after = own.tabulate(sky.after) if sky.is_weighted else 1
    shape, bins = lags.lag_counts(grid.shape, sky.grid), own.bins(binning.axes).ravel()
    inward, outward = (lags.Planes(rings, shape, partial.dtype) for rings in (own, outer))
    kept = sky.kept(outer.k_perp, outer.k_par[:, None]) / (sky.grid.size * grid.voxel_volume)
    pieces = threads.pieces(len(numbers), 4 * shape[1] * shape[2] * partial.itemsize)
    out = np.zeros((*partial.shape[:-3], len(sky.models) + 1, binning.size + 1))
    for field in np.ndindex(partial.shape[:-3]):
        finish = functools.partial(_finished, outward, partial[field], numbers)
        slabs = threads.each(finish, pieces)
        for number, model in enumerate([*sky.models, None]):
            table = outer.tabulate(model) * kept if model else np.ones((1, 1))
            unit = np.abs(table).max()  # which is kept out of single precision
            scaled = lags.trimmed(table / (unit or 1), partial.dtype) if model else None
            work = functools.partial(_projected, inward, outward, scaled, beams[field])
            profiles, totals = zip(*threads.each(work, slabs), strict=True)
            found = inward.to_table(np.concatenate(profiles), numbers) * after
            binned = np.bincount(bins, found.ravel(), binning.size + 1)[:-1]
            out[field][number] = unit * np.append(binned, sum(totals))
    return out


def _own_rings(sky: Sky, binning: Binning) -> Rings:
    return rings_of(binning.grid, binning.axes, *([sky.measured.axes] if sky.measured else []))


def _finished(
    planes: lags.Planes, partial: Numbers, numbers: Numbers, piece: slice
) -> tuple[Numbers, Numbers]:
    return numbers[piece], planes.of_correlation(partial[piece], numbers[piece])


def _projected(
    inward: lags.Planes,
    outward: lags.Planes,
    table: Numbers | None,
    beam: Numbers,
    slab: tuple[Numbers, Numbers],
) -> tuple[Numbers, float]:
    at, product = slab
    product = product if table is None else product * outward.of_table(table, at, beam)
    return inward.to_profiles(product), product.sum(dtype=float)


def _less_mean(
    sky: Sky, binning: Binning, sums: Numbers, coarse: Numbers, beams: Numbers
) -> Numbers:
    """Return each model's sums once the mean is removed, then the modes that white noise keeps."""
    leaked = ratio_or_zero(sums[..., -1:, :-1], sums[..., -1:, -1:])
    out = sums[..., :-1] - leaked * sums[..., -1:]
    rings = _own_rings(sky, binning)
    after = rings.means(rings.tabulate(sky.after), binning.axes) if sky.is_weighted else 1
    out[..., -1, :] = binning.counts.ravel() * after - leaked[..., 0, :]
    for field in np.ndindex(sums.shape[:-2]):
        window = np.tensordot(_joining(binning.grid.shape[0]), coarse[field], 1)
        if window.any():
            remainder = _mean_remainder(sky, binning, window / window.sum(), beams[field])
            out[field][:-1] -= sums[field][-1, -1] * remainder
    return out


def _mean_remainder(sky: Sky, binning: Binning, window: Numbers, beam: Numbers) -> Numbers:
    """Return ``2 Re W* G`` in each bin, for a window that sums to 1.

    G transforms the window times the part of each voxel's covariance with the mean that varies. It
    matters only on the largest scales, so a coarse grid will do.
    """
    ratios = np.divide(window.shape, binning.grid.shape)
    spacing = tuple(binning.grid.spacing / ratios)
    inner = Grid(window.shape, spacing)
    outer = Grid(tuple(np.round(sky.grid.shape * ratios).astype(int).tolist()), spacing)
    k_perp, k_par = outer.cylinder(range(outer.shape[1] // 2 + 1))
    gain = sky.kept(k_perp, k_par) * beam[: k_perp.shape[1], : k_perp.shape[2]] / outer.voxel_volume
    whole = np.ix_(*(np.minimum(np.arange(n), n - np.arange(n)) for n in outer.shape[:2]))
    padded, own = scipy.fft.rfftn(window, outer.shape), scipy.fft.rfftn(window)
    k_z = 2 * np.pi * np.fft.fftfreq(inner.shape[0], spacing[0])[:, None, None]
    bins = bin_numbers(binning.axes, inner.cylinder(range(inner.shape[1]))[0], k_z)
    bins[0, 0, 0], found = binning.size, []
    after = (
        sky.after(inner.cylinder(range(inner.shape[1]))[0], np.abs(k_z)) if sky.is_weighted else 1
    )
    for model in sky.models:
        modes = padded * (off_origin(model, k_perp, k_par) * gain)[whole]
        with_mean = scipy.fft.irfftn(modes, outer.shape)[tuple(map(slice, window.shape))]
        varying = scipy.fft.rfftn(window * (with_mean - np.vdot(window, with_mean)))
        terms = 2 * (own.conj() * varying).real * inner.multiplicity(2) * after
        found.append(np.bincount(bins.ravel(), terms.ravel(), binning.size + 1)[:-1])
    return np.array(found)


def _noise_sum(crossing: Crossing, window: Array, noise: PerVoxel | None) -> Array:
    """Return the sum of ``(w sigma)^2`` over each field."""
    if noise is None:
        return np.zeros(window.shape[:-3])
    if crossing.pairing.kind != "auto":
        raise ValueError(
            "Independent noise adds nothing to a cross or split spectrum. Leave it out."
        )
    return Noise.of(noise, crossing.aligned).weighted_variance(window)


def _per_mode(
    binning: Binning, name: str, sums: Numbers, noise: Numbers, overlap: Numbers
) -> tuple[Numbers, Numbers]:
    if not np.all(overlap > 0):
        raise no_data(name)
    counts = np.where(binning.counts > 0, binning.counts, np.nan).ravel()
    scale = binning.grid.voxel_volume / (counts * np.asarray(overlap)[..., None])
    return sums * scale[..., None, :], noise * scale
