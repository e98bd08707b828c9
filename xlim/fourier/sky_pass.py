"""The passes over slabs of whole channels: masks, weights and the FFT across the sky."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xlim._arithmetic import ratio_or_zero
from xlim._types import Numbers, Place
from xlim.compute.threads import pieces, run
from xlim.fourier import fft
from xlim.fourier.products import Products


@dataclass(frozen=True)
class Recipe:
    """How a set of cubes is prepared for its transform."""

    names: tuple[str, ...]
    products: Products | None = None
    weighted: bool = False
    joint: bool = False  # all cubes take the geometric mean of their weights


class SkyModes(NamedTuple):
    """Transformed slabs. The prepared cubes' transform is ``modes + mean * holes``."""

    modes: Numbers  # (..., cube, z, y, k_x)
    holes: Numbers
    totals: Numbers  # (..., 1, total): see `means` and `overlaps`
    missing: Numbers  # where the first cube is NaN, as packed bits


class Moments(NamedTuple):
    """What is multiplied and summed over voxels, besides the modes."""

    weights: Numbers
    squared_weights: Numbers
    observed: Numbers
    values: Numbers  # weighted, about each channel's mean
    squared_values: Numbers


N_MOMENTS = len(Moments._fields)


def forward(*arrays: Numbers, recipe: Recipe, whole: bool, threads: int) -> SkyModes:
    """Transform slabs of the cubes; their weights, if any, follow them in ``arrays``.

    Masked voxels stand at the mean. Unless the slab is a ``whole`` field the mean is not known
    yet, so the mask is transformed too, which spares a second reading of the input.
    """
    arrays = np.broadcast_arrays(*arrays)
    count = len(recipe.names)
    *batch, depth, ny, nx = arrays[0].shape
    dtype = np.result_type(*arrays[:count])
    slabs = pieces(depth, ny * nx * dtype.itemsize)
    work = list(itertools.product(np.ndindex(*batch), slabs))
    missing = np.zeros((*batch, depth, ny, -(-nx // 8)), np.uint8)

    def survey(item: tuple[Place, slice]) -> tuple[Numbers, bool]:
        index: Place = (*item[0], item[1])
        totals, plain = _totals([array[index] for array in arrays], recipe)
        if not plain:
            missing[index] = np.packbits(np.isnan(arrays[0][index]), axis=-1)
        return totals, plain

    surveys, plain = zip(*run(survey, work, threads), strict=True)
    totals = np.reshape(surveys, (*batch, len(slabs), -1)).sum(axis=-2, keepdims=True)
    fill = means(totals[..., 0, :], count) * whole
    modes = np.empty((*batch, count, depth, ny, nx // 2 + 1), fft.complex_type(dtype))
    if whole or all(plain):
        holes = np.broadcast_to(np.zeros((), modes.dtype), modes.shape)
    else:
        holes = np.zeros(modes.shape, modes.dtype)

    def transform(number: int) -> None:
        field, slab = work[number]
        parts = [array[(*field, slab)] for array in arrays]
        weights = [] if plain[number] else _weights(parts, recipe)
        for cube in range(count):
            values, where = parts[cube], (*field, cube, slab)
            if weights:
                values, hole = _prepared(values, weights[cube], fill[(*field, cube)], recipe)
                if not whole:
                    fft.sky_forward(hole.astype(dtype), (ny, nx), holes[where])
            fft.sky_forward(values.astype(dtype, copy=False), (ny, nx), modes[where])

    run(transform, range(len(work)), threads)
    return SkyModes(modes, holes, totals, missing)


def inverse(modes: Numbers, missing: Numbers, *, width: int, threads: int) -> Numbers:
    """Transform slabs (..., cube, z, y, k_x) back, with NaN where it was."""
    *batch, count, depth, ny, _ = modes.shape
    cubes = np.empty((*batch, count, depth, ny, width), modes.real.dtype)

    def transform(item: tuple[Place, int, slice]) -> None:
        field, cube, slab = item
        out, bits = cubes[(*field, cube, slab)], missing[(*field, slab)]
        fft.sky_inverse(modes[(*field, cube, slab)], width, out)
        if bits.any():
            np.copyto(out, np.nan, where=np.unpackbits(bits, axis=-1, count=width).view(bool))

    slabs = pieces(depth, ny * width * cubes.itemsize)
    run(transform, list(itertools.product(np.ndindex(*batch), range(count), slabs)), threads)
    return cubes


def means(totals: Numbers, count: int) -> Numbers:
    """Return each cube's weighted mean, or 0 if it has no data."""
    return ratio_or_zero(totals[..., :count], weight_sums(totals, count))


def weight_sums(totals: Numbers, count: int) -> Numbers:
    """Return the sum of each cube's weights."""
    return totals[..., count : 2 * count]


def overlaps(totals: Numbers, count: int) -> Numbers:
    """Return the products of each of the `Moments`, summed over voxels: (..., product, moment)."""
    return totals[..., 2 * count :].reshape(*totals.shape[:-1], -1, N_MOMENTS)


def reject_infinities(values: Numbers, name: str) -> None:
    """Refuse infinite data, which would spread through a transform."""
    if np.isinf(values).any():
        raise ValueError(
            f"{name} holds infinite values. Mark them as unobserved with "
            "cube.where(np.isfinite(cube))."
        )


def reject_bad_weights(weights: Numbers) -> None:
    """Refuse weights that are negative or infinite."""
    if (weights < 0).any() or np.isinf(weights).any():
        raise ValueError(
            "The weights hold negative or infinite values. Give unobserved voxels weight 0 or NaN."
        )


def quick_sum(values: Numbers) -> Any:
    """Sum in the array's own precision: a finite result proves that every value is finite."""
    with np.errstate(all="ignore"):
        return values.sum()


def _totals(parts: Sequence[Numbers], recipe: Recipe) -> tuple[Numbers, bool]:
    """Return a slab's totals, and whether it is free of masks and weights."""
    count, size = len(recipe.names), parts[0].size
    sums = [] if recipe.weighted else [quick_sum(part) for part in parts]
    if sums and np.isfinite(sums).all():
        ones = recipe.products(np.ones((count, 1))) if recipe.products else []
        pairs = np.repeat([size * product[0] for product in ones], N_MOMENTS)
        return np.concatenate([sums, [size] * count, pairs], dtype=float), True
    for name, values in zip(recipe.names, parts, strict=False):
        reject_infinities(values, name)
    for weight in parts[count:]:
        reject_bad_weights(weight)
    weights = np.array(_weights(parts, recipe), dtype=float)
    values = np.where(weights > 0, parts[:count], 0) * weights
    moments = _moments(values, weights, recipe) if recipe.products else []
    totals = [each.sum(axis=(1, 2, 3)) for each in (values, weights)]
    return np.concatenate([*totals, np.ravel(moments, "F")]), False


def _moments(values: Numbers, weights: Numbers, recipe: Recipe) -> Any:
    def summed(stack: Numbers) -> Numbers:
        assert recipe.products is not None
        return np.array([product.sum() for product in recipe.products(stack)])

    if not recipe.weighted:  # a mask is its own square, and then the values do not matter
        return [summed(weights)] * N_MOMENTS
    # Each channel's own mean, unlike the slab's, does not depend on the chunks.
    sums, totals = (each.sum(axis=(2, 3), keepdims=True) for each in (values, weights))
    values = values - weights * ratio_or_zero(sums, totals)
    return Moments(*map(summed, (weights, weights**2, weights > 0, values, values**2)))


def _weights(parts: Sequence[Numbers], recipe: Recipe) -> list[Numbers]:
    count = len(recipe.names)
    weights = [~np.isnan(values) for values in parts[:count]]
    if recipe.weighted:
        given = zip(weights, parts[count:], strict=True)
        weights = [np.where(seen & (weight > 0), weight, 0) for seen, weight in given]
    if recipe.joint:
        return [np.prod(weights, axis=0, dtype=float) ** (1 / count)] * count
    return weights


def _prepared(
    values: Numbers, weight: Numbers, mean: float, recipe: Recipe
) -> tuple[Numbers, Numbers]:
    """Return the slab as it is transformed, and its derivative by the mean."""
    seen = weight > 0
    filled = np.where(seen, values, values.dtype.type(mean))
    if recipe.weighted:
        return (filled - mean) * weight, -weight
    return filled, ~seen
