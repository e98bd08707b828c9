"""The passes over pencils that span the line of sight: its FFT, binning and filtering.

Each takes modes shaped (..., cube, z, y, k_x) and the numbers of their ``rows`` in the whole
transform. If ``holes`` and ``means`` are given, the line of sight is still to be transformed.
"""

from __future__ import annotations

import itertools

import numpy as np

from xlim._types import Numbers
from xlim.compute.threads import pieces, run
from xlim.fourier import fft
from xlim.fourier.binning import Binning
from xlim.fourier.grid import scale
from xlim.fourier.products import Products
from xlim.fourier.response import Response

Tile = tuple[tuple[int, ...], slice]


def transform(
    modes: Numbers, holes: Numbers, means: Numbers, *, overwrite: bool, threads: int
) -> Numbers:
    """Complete the three-dimensional transform."""
    out = modes if overwrite else np.empty_like(modes)

    def work(tile: Tile) -> None:
        out[_index(tile)] = _load(tile, modes, holes, means)

    run(work, _tiles(modes), threads)
    return out


def reduce(
    rows: Numbers,
    modes: Numbers,
    holes: Numbers | None = None,
    means: Numbers | None = None,
    *,
    binning: Binning,
    products: Products,
    threads: int,
) -> Numbers:
    """Sum each product of the cubes' modes into bins, in float64: (..., 1, product, bin)."""

    def work(tile: Tile) -> Numbers:
        values = _load(tile, modes, holes, means)
        # Re(a conj(b)) is the sum of the real parts' product and the imaginary parts'.
        parts = values[..., None].view(values.real.dtype)
        return np.array([binning.total(each, _span(rows, tile)) for each in products(parts)])

    tiles = _tiles(modes)
    sums = np.zeros((*modes.shape[:-4], 1, len(products), binning.size))
    for (field, _), part in zip(tiles, run(work, tiles, threads), strict=True):
        sums[field] += part
    return sums


def combine(
    table: Numbers,
    rows: Numbers,
    modes: Numbers,
    holes: Numbers | None = None,
    means: Numbers | None = None,
    *,
    response: Response,
    overwrite: bool,
    threads: int,
) -> Numbers:
    """Mix the cubes with ``table`` (..., entry, output, cube), and invert the line of sight."""
    batch, outputs = modes.shape[:-4], table.shape[-2]
    table = np.broadcast_to(table.astype(modes.real.dtype), (*batch, *table.shape[-3:]))
    if overwrite and outputs <= modes.shape[-4]:
        out = modes[..., :outputs, :, :, :]
    else:
        out = np.empty((*batch, outputs, *modes.shape[-3:]), modes.dtype)

    def work(tile: Tile) -> None:
        mixed = mix(_load(tile, modes, holes, means), table[tile[0]], response, _span(rows, tile))
        for values, target in zip(mixed, out[_index(tile)], strict=True):
            fft.depth_inverse(values, target)

    run(work, _tiles(modes), threads)
    return out


def mix(modes: Numbers, table: Numbers, response: Response, rows: range) -> list[Numbers]:
    """Return, for each output, the sum of the cubes' modes times their gains."""
    outputs = []
    for columns in table.transpose(1, 2, 0):
        total = scale(modes[0], response(columns[0], rows))
        for values, column in zip(modes[1:], columns[1:], strict=True):
            total += scale(values, response(column, rows))
        outputs.append(total)
    return outputs


def _tiles(modes: Numbers) -> list[Tile]:
    *batch, _, depth, n_rows, n_kx = modes.shape
    return list(
        itertools.product(np.ndindex(*batch), pieces(n_rows, depth * n_kx * modes.itemsize))
    )


def _index(tile: Tile) -> tuple[int | slice, ...]:
    return (*tile[0], slice(None), slice(None), tile[1])


def _span(rows: Numbers, tile: Tile) -> range:
    return range(rows[0] + tile[1].start, rows[0] + tile[1].stop)


def _load(tile: Tile, modes: Numbers, holes: Numbers | None, means: Numbers | None) -> Numbers:
    values = modes[_index(tile)]
    if holes is None or means is None:
        return values
    if any(holes.strides):  # a broadcast zero stands for "no mask"
        fill = means[tile[0]].astype(values.real.dtype)
        values = values + fill[:, None, None, None] * holes[_index(tile)]
    return fft.depth_forward(values, values.shape[-3])
