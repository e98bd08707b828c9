"""The passes over pencils that span the line of sight: its transform, binning and filtering.

Each takes modes (..., cube, z, k_y, k_x), the numbers of their ``rows`` in the whole transform,
and the function that will ``finish`` their transform, or None if it is finished.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xlim._types import Numbers, Place
from xlim.compute import threads
from xlim.fourier.binning import Binning
from xlim.fourier.grid import scale
from xlim.fourier.products import AllPairs, DisjointPairs, Products

Finish = Callable[[Numbers], Numbers] | None
# Turns one column of a filter's table into folded gains for some rows, as `Binning.spread` does.
Response = Callable[[Numbers, range], Numbers]


class Tile(NamedTuple):
    field: Place
    place: Place  # in the block
    rows: range  # in the whole transform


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

    def binned(parts: Numbers, tile: Tile) -> list[Numbers]:
        return [binning.total(each, tile.rows) for each in products(parts)]

    return _summed(binned, modes, rows, (len(products), binning.size), finish, keep)


def reduce_with_moments(
    modes: Numbers,
    rows: Numbers,
    plane_weights: Numbers,
    *,
    finish: Finish,
    binning: Binning,
    products: AllPairs | DisjointPairs,
    keep: bool,
) -> Numbers:
    """Do as `reduce`, and add the sums of the fourth moments: of all modes, and at k_perp = 0.

    In those, a mode whose k_z, k_y or k_x is 0 counts by its ``plane_weights`` (..., 3).
    """

    def binned(parts: Numbers, tile: Tile) -> list[Numbers]:
        stacks, sums = products(parts), list[Numbers]()
        while sum(map(len, sums)) < len(products) - len(parts):
            sums.append(binning.total(next(stacks), tile.rows))
        squares = next(stacks)
        powers = np.add(squares[..., :1], squares[..., 1:], dtype=float)
        # One at a time and in the squares' place, since more memory for a tile costs page faults.
        scratch = squares.reshape(-1).view(float)[: powers[0].size].reshape(powers[:1].shape)
        fourth = [weighted(moment, tile) for moment in products.of_powers(powers, scratch)]
        return [*sums, binning.total(powers, tile.rows), *np.concatenate(fourth, axis=1)]

    def weighted(moment: Numbers, tile: Tile) -> Numbers:
        (of_z, of_y, of_x), on_axis = plane_weights[tile.field], np.zeros((1, binning.size))
        moment[:, 0] *= of_z
        moment[:, :, :, 0] *= of_x
        if tile.rows.start == 0:
            moment[:, :, 0] *= of_y
            on_axis = binning.total_on_axis(moment[:, :, 0, 0, 0])
        return np.array([binning.total(moment, tile.rows), on_axis])

    shape = len(products) + 2 * products.n_moments, binning.size
    return _summed(binned, modes, rows, shape, finish, keep)


def _summed(
    binned: Callable[[Numbers, Tile], list[Numbers]],
    modes: Numbers,
    rows: Numbers,
    shape: tuple[int, int],
    finish: Finish,
    keep: bool,
) -> Numbers:
    def work(tile: Tile) -> Numbers:
        values = finish(modes[tile.place]) if finish else modes[tile.place].copy()
        if finish and keep:
            modes[tile.place] = values
        # Re(a conj(b)) is the sum of the real parts' product and the imaginary parts'.
        return np.concatenate(binned(values[..., None].view(values.real.dtype), tile))

    tiles, sums = _tiles(modes, rows), np.zeros((*modes.shape[:-4], *shape))
    for tile, part in zip(tiles, threads.each(work, tiles), strict=True):
        sums[tile.field] += part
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
        values = finish(modes[tile.place]) if finish else modes[tile.place]
        mixed = _mix(values, table[tile.field], response, tile.rows)
        for each, target in zip(mixed, out[tile.place], strict=True):
            undo_finish(each, target)

    threads.each(work, _tiles(modes, rows))
    return out


def _mix(modes: Numbers, table: Numbers, response: Response, rows: range) -> list[Numbers]:
    """Return, for each output, the sum of the cubes' modes times their gains."""
    outputs = []
    for columns in table.transpose(1, 2, 0):
        used = np.flatnonzero(columns.any(axis=1)).tolist() or [0]
        terms = (scale(modes[n], response(columns[n], rows)) for n in used)
        outputs.append(functools.reduce(operator.iadd, terms))
    return outputs


def _tiles(modes: Numbers, rows: Numbers) -> list[Tile]:
    *batch, count, depth, n_rows, n_kx = modes.shape
    return [
        Tile(field, np.s_[*field, :, :, part], range(rows[0] + part.start, rows[0] + part.stop))
        for field in np.ndindex(*batch)
        for part in threads.pieces(n_rows, depth * n_kx * modes.itemsize * count)
    ]
