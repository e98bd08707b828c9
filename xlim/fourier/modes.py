"""The Fourier modes of a set of cubes, wherever they are held.

The science is written against two operations: reduce the modes into bins, and combine them with
a table of gains. In memory each pass runs once, in threads. On lazy cubes the same passes are
dask tasks, with scratch files between them if a field is larger than the memory budget.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from xlim._types import Array, Numbers
from xlim.compute import blocks, staging
from xlim.compute.blocks import apply
from xlim.compute.threads import thread_count
from xlim.fourier import depth_pass, fft, sky_pass
from xlim.fourier.binning import Binning
from xlim.fourier.response import Response
from xlim.fourier.sky_pass import Recipe


class Modes:
    """The transforms of ``cubes``, which broadcast to one shape (..., z, y, x).

    With ``reuse`` one transform serves a `reduce` and then a `combine`. `combine` comes last: it
    overwrites modes that are in memory.
    """

    def __init__(
        self,
        cubes: Sequence[Array],
        recipe: Recipe,
        *,
        weights: Sequence[Array] = (),
        reuse: bool = False,
    ) -> None:
        arrays = blocks.as_slabs([*cubes, *weights])
        self._recipe = recipe
        self._shape = np.broadcast_shapes(*(array.shape for array in arrays))
        self._batch = tuple(range(len(self._shape) - 3))
        self._index = (*self._batch, "cube", "z", "y", "x")
        self._lazy = blocks.is_lazy(*arrays)
        self._threads = 1 if self._lazy else thread_count()
        self._staged = self._lazy and any(len(array.chunks[-3]) > 1 for array in arrays)
        self._dtype = np.result_type(*(cube.dtype for cube in cubes))

        modes, holes, self._totals, self._missing = self._across_sky(arrays)
        count = len(recipe.names)
        means = self._from_totals(functools.partial(sky_pass.means, count=count), count)
        self._slabs = modes, holes, means
        self._transformed: Array | None = None
        if reuse:
            _, *inputs = self._pencils()
            kernel = functools.partial(
                depth_pass.transform, overwrite=not self._lazy, threads=self._threads
            )
            self._transformed = apply(kernel, self._index, *inputs, dtype=modes.dtype)

    def reduce(self, binning: Binning) -> Array:
        """Return the recipe's products, summed over each bin's modes: (..., product, sum).

        After the bins come the same products of `sky_pass.Moments`, summed over voxels.
        """
        products = self._recipe.products
        assert products is not None
        kernel = functools.partial(
            depth_pass.reduce, binning=binning, products=products, threads=self._threads
        )
        sums = apply(
            kernel,
            (*self._batch, "y", "product", "bin"),
            *self._pencils(),
            dtype=float,
            sizes={"y": 1, "product": len(products), "bin": binning.size},
        ).sum(axis=-3)
        result = apply(
            functools.partial(_with_overlaps, count=len(self._recipe.names)),
            (*self._batch, "product", "bin"),
            (sums, (*self._batch, "product", "bin")),
            (self._totals, (*self._batch, "total")),
            dtype=float,
            sizes={"bin": binning.size + sky_pass.N_MOMENTS},
        )
        return staging.require_space(result) if self._transformed is None else result

    def combine(self, table: Array, response: Response) -> Array:
        """Return the cubes (..., output, z, y, x) that ``table`` (..., entry, output, cube) mixes.

        They are NaN where the first cube was.
        """
        slabs, missing = self._slabs[0], self._missing
        # A table that is still to be computed, from all the modes or all the fields, is late.
        pooled = table.shape[:-3] != slabs.shape[:-4] and slabs.nbytes > blocks.task_bytes()
        is_late = self._lazy and blocks.is_lazy(table) and (self._staged or pooled)
        if self._lazy:
            whole = tuple((length,) for length in table.shape[-3:])
            table = blocks.to_chunks(table, (*slabs.chunks[:-4], *whole))
        inputs = self._pencils(table if is_late else None)
        kernel = functools.partial(
            depth_pass.combine, response=response, overwrite=not self._lazy, threads=self._threads
        )
        index = (*self._batch, "output", "z", "y", "x")
        table_input = (table, (*self._batch, "entry", "output", "column"))
        mixed = apply(kernel, index, table_input, *inputs, dtype=slabs.dtype)
        if self._staged:
            chunks = (*mixed.chunks[:-3], *missing.chunks[-3:-1], mixed.chunks[-1])
            mixed, missing = staging.restage([mixed, missing], [chunks, missing.chunks])
        observed = self._from_totals(functools.partial(_require_data, names=self._recipe.names), 1)
        result = apply(
            functools.partial(_inverse, width=self._shape[-1], threads=self._threads),
            index,
            (mixed, index),
            (missing, (*self._batch, "z", "y", "bits")),
            (observed, (*self._batch, "n")),
            dtype=self._dtype,
            sizes={"x": self._shape[-1]},
        )
        return staging.require_space(result)

    def _across_sky(self, arrays: Sequence[Array]) -> list[Array]:
        """Run the first pass, and return modes, holes, each field's totals and the packed mask."""
        recipe, width = self._recipe, self._shape[-1]
        kernel = functools.partial(
            sky_pass.forward, recipe=recipe, whole=not self._staged, threads=self._threads
        )
        cube = (*self._batch, "z", "y", "x")
        count = len(recipe.names)
        n_totals = 2 * count + sky_pass.N_MOMENTS * len(recipe.products or ())
        transform = (
            self._index,
            fft.complex_type(self._dtype),
            {"cube": count, "x": width // 2 + 1},
        )
        modes, holes, totals, missing = blocks.apply_for_several(
            kernel,
            cube,
            [(array, cube) for array in arrays],
            [
                transform,
                transform,
                ((*self._batch, "z", "x"), float, {"z": 1, "x": n_totals}),
                (cube, np.uint8, {"x": -(-width // 8)}),
            ],
        )
        return [modes, holes, totals.sum(axis=-2), missing]

    def _pencils(self, after: Array | None = None) -> list[tuple[Array, blocks.Index]]:
        """Return the inputs of a pass along the line of sight, held on disk until ``after``."""
        modes, holes, means = self._slabs
        waits = [] if after is None else [after]
        if self._transformed is not None:
            (modes,) = (
                staging.restage([self._transformed], after=waits) if waits else [self._transformed]
            )
            return [(blocks.positions(modes, -2), ["y"]), (modes, self._index)]
        if self._staged or waits:
            *_, count, depth, n_rows, n_kx = modes.shape
            most = blocks.block_bytes() // (count * depth * n_kx * modes.itemsize)
            rows = blocks.even_chunks(n_rows, most if self._staged else n_rows)
            pencils = (*modes.chunks[:-3], (depth,), rows, (n_kx,))
            modes, holes = staging.restage([modes, holes], [pencils] * 2, after=[means, *waits])
        return [
            (blocks.positions(modes, -2), ["y"]),
            (modes, self._index),
            (holes, self._index),
            (means, (*self._batch, "n")),
        ]

    def _from_totals(self, kernel: functools.partial[Numbers], length: int) -> Array:
        index = (*self._batch, "n")
        return apply(kernel, index, (self._totals, index), dtype=float, sizes={"n": length})


def no_data(name: str) -> ValueError:
    """Return the error for a cube with nothing in it."""
    return ValueError(
        f"{name} has no data: every voxel is NaN or has weight 0. If only some of its fields are "
        "empty, drop them with cube.dropna(dim, how='all')."
    )


def _with_overlaps(sums: Numbers, totals: Numbers, *, count: int) -> Numbers:
    return np.concatenate([sums, sky_pass.overlaps(totals, count)], axis=-1)


def _require_data(totals: Numbers, *, names: tuple[str, ...]) -> Numbers:
    weights = sky_pass.weight_sums(totals, len(names))
    for number, name in enumerate(names):
        if not weights[..., number].all():
            raise no_data(name)
    return weights[..., :1]


def _inverse(modes: Numbers, missing: Numbers, _: Numbers, *, width: int, threads: int) -> Numbers:
    return sky_pass.inverse(modes, missing, width=width, threads=threads)
