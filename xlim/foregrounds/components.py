"""The principal components of a cube's spectra, through gaps and uneven weights.

Let p and c be the mean weights of each pixel and channel, and M a fit of the modes. The channels'
covariance is taken of ``sqrt(p c) M + sqrt(w) (T - M)``. That is the weighted cube if w is p c. If
not, it fills gaps with the fit, and weighs noise without bending the foregrounds' spectra. M comes
from a sample of the pixels.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Numbers, Place
from xlim.compute import threads
from xlim.compute.blocks import Blocks
from xlim.compute.steps import Output, Step
from xlim.foregrounds.least_squares import Tile, amplitudes, low_rank, tiles
from xlim.fourier.checks import no_data

_SAMPLE, _SAMPLE_PER_MODE = 2048, 100
_AT_ONCE = 16  # matrices that wait to be added up


class Census(NamedTuple):
    """Sums of the weights, and counts of the voxels that have any."""

    by_channel: Array  # (..., kind, z)
    by_pixel: Array  # (..., kind, y, x)


class Components(NamedTuple):
    """Of each field. Modes are NaN in channels that have too little data."""

    modes: Array  # (..., mode, z)
    eigenvalues: Array  # (..., rank)


def components(blocks: Blocks, count: int, basis: Numbers | None, name: str) -> Components:
    """Return the leading components, or the first of an orthonormal ``basis`` (rank, z)."""
    *_, depth, ny, nx = np.broadcast_shapes(*(each.shape for each in blocks.arrays))
    kinds = {"kind": 2}
    gives = Census(Output("kind z", kinds, summed_over="y"), Output("kind y x", kinds))
    census = Step(_census, ["z y x"], gives)(blocks)
    size = min(ny * nx, max(_SAMPLE, _SAMPLE_PER_MODE * count))
    step = Step(
        functools.partial(_chosen, count, size, len(blocks.arrays) > 1, name),
        ["kind all_z", "kind all_y all_x"],
        Output("slot", {"slot": size}, int),
    )
    slots, rows = step(*census), np.arange(ny)
    step = Step(
        functools.partial(_sampled, name),
        ["z y x", "y", "slot"],
        Output("kind z slot", kinds, summed_over="y"),
    )
    sample = step(blocks, rows, slots)
    step = Step(
        functools.partial(_first_modes, count, basis),
        ["kind z slot"],
        Output("mode z", {"mode": count}),
    )
    first = step(sample)
    gives_matrix = Output("z other", {"other": depth}, summed_over="y")
    step = Step(
        functools.partial(_covariance, name, float(basis is None)),
        ["z y x", "mode z", "kind z"],
        gives_matrix,
    )
    covariance = step(blocks, first, census.by_channel)
    result = Components(Output("mode z"), Output("rank", {"rank": depth}))
    step = Step(functools.partial(_leading, basis), ["z other", "mode z", "kind z"], result)
    return step(covariance, first, census.by_channel)


def _census(cubes: list[Numbers]) -> Census:
    *batch, depth, ny, nx = np.broadcast_shapes(*(each.shape for each in cubes))
    census = Census(np.zeros((*batch, 2, depth)), np.zeros((*batch, 2, ny, nx)))

    def work(item: tuple[Place, slice, list[Numbers]]) -> Numbers:
        field, rows, (values, *given) = item
        if not given and np.isfinite(values.sum(axis=0)).all():
            census.by_pixel[field][:, rows] = depth
            return np.full((2, depth), values[0].size)
        seen = (values == values) & (given[0] > 0 if given else True)
        both = np.array([np.where(seen, given[0], 0) if given else seen, seen], values.dtype)
        census.by_pixel[field][:, rows] = both.sum(axis=1, dtype=float)
        return both.sum(axis=(2, 3), dtype=float)

    parts = list(tiles(cubes))
    for (field, *_), sums in zip(parts, threads.each(work, parts), strict=True):
        census.by_channel[field] += sums
    return census


def _chosen(
    count: int, size: int, is_weighted: bool, name: str, by_channel: Numbers, by_pixel: Numbers
) -> Numbers:
    """Return flat pixels, spread over the footprint, or -1. A map with no gaps needs none."""
    slots = np.full((*by_channel.shape[:-2], size), -1)
    has_data = by_channel[..., 1, :].any(axis=-1)
    if not has_data.ndim and not has_data:  # one empty feed of several gets NaN
        raise no_data(name)
    for field in (field for field in np.ndindex(has_data.shape) if has_data[field]):
        counts, channels = by_pixel[field][1].ravel(), np.count_nonzero(by_channel[field][1])
        pixels = np.flatnonzero(counts > count)
        if channels <= count or pixels.size <= count:
            raise ValueError(
                f"{name} has data in {channels} channels and {np.count_nonzero(counts)} pixels, "
                f"too few for {count} modes: nothing would be left. Ask for fewer."
            )
        if is_weighted or counts.sum() != channels * np.count_nonzero(counts):
            picks = np.linspace(0, pixels.size, min(size, pixels.size), endpoint=False)
            slots[field][: picks.size] = pixels[picks.astype(int)]
    return slots


def _sampled(name: str, cubes: list[Numbers], rows: Numbers, slots: Numbers) -> Numbers:
    whole = np.broadcast_arrays(*cubes)
    *batch, depth, _, nx = whole[0].shape
    out = np.zeros((*batch, 2, depth, slots.shape[-1]))
    for field in np.ndindex(*batch):
        y, x = np.divmod(slots[field], nx)
        if (here := (y >= rows[0]) & (y <= rows[-1])).any():
            tile = Tile.of([each[field][:, y[here] - rows[0], x[here]] for each in whole], name)
            out[field][0][:, here] = tile.values
            out[field][1][:, here] = 1 if tile.weights is None else tile.weights
    return out


def _first_modes(count: int, basis: Numbers | None, samples: Numbers) -> Numbers:
    """Return modes with which to fill gaps: 0 if none are needed, NaN where they cannot be had."""
    out = np.zeros((*samples.shape[:-3], count, samples.shape[-2]))
    for field in (each for each in np.ndindex(samples.shape[:-3]) if samples[each][1].any()):
        values, weights = samples[field][..., samples[field][1].any(axis=0)]
        if basis is not None:
            out[field] = basis[:count]
            continue
        known = np.count_nonzero(weights, axis=1) > count
        out[field][:, known] = low_rank(values[known], weights[known], count)
        out[field][:, ~known] = np.nan
    return out


def _relative(by_channel: Numbers, first: Numbers) -> Numbers:
    """Return each channel's mean weight, which is 0 where it has no modes."""
    return ratio_or_zero(by_channel[0], by_channel[1]) * np.isfinite(first[0])


def _covariance(
    name: str, prior: float, cubes: list[Numbers], first: Numbers, by_channel: Numbers
) -> Numbers:
    def work(item: tuple[Place, slice, list[Numbers]]) -> Numbers:
        field, _, parts = item
        values, weights = tile = Tile.of(parts, name)
        if first[field].any():
            modes, channel = np.nan_to_num(first[field]), _relative(by_channel[field], first[field])
            weights = np.ones_like(values) if weights is None else weights
            weights[channel == 0] = 0
            fit = amplitudes(modes, tile._replace(weights=weights), prior)
            counts = np.count_nonzero(weights, axis=0)
            pixel = ratio_or_zero(ratio_or_zero(np.ones(()), channel) @ weights, counts) * (
                counts > len(modes)
            )
            values -= modes.T @ fit
            values *= np.sqrt(weights, out=weights)
            values += (modes * np.sqrt(channel)).T @ (fit * np.sqrt(pixel))
        return values @ values.T

    parts, depth = list(tiles(cubes)), first.shape[-1]
    out = np.zeros((*first.shape[:-2], depth, depth))
    for start in range(0, len(parts), _AT_ONCE):
        some = parts[start : start + _AT_ONCE]
        for (field, *_), matrix in zip(some, threads.each(work, some), strict=True):
            out[field] += matrix
    return out


def _leading(
    basis: Numbers | None, covariance: Numbers, first: Numbers, by_channel: Numbers
) -> Components:
    found = Components(np.full(first.shape, np.nan), np.full(covariance.shape[:-1], np.nan))
    count = first.shape[-2]
    for field in (each for each in np.ndindex(first.shape[:-2]) if by_channel[each].any()):
        channel = _relative(by_channel[field], first[field])
        known = channel > 0
        # So that an eigenvalue is the mean square of its mode's amplitude in a pixel.
        matrix = (
            covariance[field][np.ix_(known, known)]
            * known.sum()
            / by_channel[field][0, known].sum()
        )
        if basis is not None:
            vectors = np.linalg.qr((basis[: known.sum(), known] * np.sqrt(channel[known])).T)[0]
            found.modes[field] = basis[:count]
            found.eigenvalues[field][: known.sum()] = ((matrix @ vectors) * vectors).sum(axis=0)
            continue
        values, vectors = np.linalg.eigh(matrix)
        modes = np.linalg.qr(vectors[:, : -count - 1 : -1] / np.sqrt(channel[known, None]))[0].T
        largest = modes[np.arange(count), np.abs(modes).argmax(axis=1)]
        found.modes[field][:, known] = modes * np.sign(largest)[:, None]
        found.eigenvalues[field][: known.sum()] = values[::-1].clip(0)
    return found
