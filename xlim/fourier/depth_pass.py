"""The passes over pencils that span the line of sight: its transform, binning and filtering.

Each takes modes (..., cube, z, k_y, k_x), the numbers of their ``rows`` in the whole transform,
and the function that will ``finish`` their transform, or None if it is finished.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from xlim._types import Numbers, Place
from xlim.compute import threads
from xlim.fourier.binning import Binning
from xlim.fourier.grid import scale
from xlim.fourier.products import Products

Tile = tuple[Place, slice]  # a field, and some of its rows
Finish = Callable[[Numbers], Numbers] | None
# Turns one column of a filter's table into folded gains for some rows, as `Binning.spread` does.
Response = Callable[[Numbers, range], Numbers]


def reduce(
    modes: Numbers,
    rows: Numbers,
    *,
    finish: Finish,
    binning: Binning,
    products: Products,
    keep: bool,
) -> Numbers:
    """Sum each product of the cubes' modes into bins, in float64: (..., product, bin).

    ``keep`` leaves the finished transform in ``modes``.
    """

    def work(tile: Tile) -> Numbers:
        values = finish(_part(modes, tile)) if finish else _part(modes, tile).copy()
        if finish and keep:
            _part(modes, tile)[...] = values
        # Re(a conj(b)) is the sum of the real parts' product and the imaginary parts'.
        parts = values[..., None].view(values.real.dtype)
        return np.concatenate([binning.total(each, _span(rows, tile)) for each in products(parts)])

    tiles, sums = _tiles(modes), np.zeros((*modes.shape[:-4], len(products), binning.size))
    for (field, _), part in zip(tiles, threads.each(work, tiles), strict=True):
        sums[field] += part
    return sums


def combine(
    modes: Numbers,
    rows: Numbers,
    table: Numbers,
    *,
    finish: Finish,
    undo_finish: Callable[[Numbers, Numbers], None],
    response: Response,
    in_place: bool,
) -> Numbers:
    """Mix the cubes with ``table`` (..., entry, output, cube), and invert the line of sight."""
    batch, outputs = modes.shape[:-4], table.shape[-2]
    table = np.broadcast_to(table.astype(modes.real.dtype), (*batch, *table.shape[-3:]))
    if in_place and outputs <= modes.shape[-4]:
        out = modes[..., :outputs, :, :, :]
    else:
        out = np.empty((*batch, outputs, *modes.shape[-3:]), modes.dtype)

    def work(tile: Tile) -> None:
        values = finish(_part(modes, tile)) if finish else _part(modes, tile)
        mixed = _mix(values, table[tile[0]], response, _span(rows, tile))
        for each, target in zip(mixed, _part(out, tile), strict=True):
            undo_finish(each, target)

    threads.each(work, _tiles(modes))
    return out


def _mix(modes: Numbers, table: Numbers, response: Response, rows: range) -> list[Numbers]:
    """Return, for each output, the sum of the cubes' modes times their gains."""
    outputs = []
    for columns in table.transpose(1, 2, 0):
        total = scale(modes[0], response(columns[0], rows))
        for values, column in zip(modes[1:], columns[1:], strict=True):
            total += scale(values, response(column, rows))
        outputs.append(total)
    return outputs


def _tiles(modes: Numbers) -> list[Tile]:
    *batch, count, depth, n_rows, n_kx = modes.shape
    parts = threads.pieces(n_rows, depth * n_kx * modes.itemsize * count)
    return list(itertools.product(np.ndindex(*batch), parts))


def _part(modes: Numbers, tile: Tile) -> Numbers:
    return modes[tile[0]][:, :, tile[1]]


def _span(rows: Numbers, tile: Tile) -> range:
    return range(rows[0] + tile[1].start, rows[0] + tile[1].stop)
