"""Operations in real space that need to see a whole field."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xlim._deferred import da
from xlim._limits import in_bytes
from xlim._types import Array, Numbers
from xlim.compute import blocks, cluster, staging
from xlim.compute.blocks import apply
from xlim.compute.stored import Stored
from xlim.compute.threads import thread_count
from xlim.fourier.modes import no_data
from xlim.fourier.sky_pass import reject_bad_weights, reject_infinities

Planes = Callable[[int], Numbers]


def map_slabs(kernel: Callable[..., Numbers], cube: Array, *others: Array) -> Array:
    """Apply ``kernel(slab, *others, fields=, channels=, threads=)`` to whole channels.

    ``fields`` numbers the slab's fields and ``channels`` its channels within the whole cube.
    """
    arrays = blocks.as_slabs([cube, *others])
    cube, lazy = arrays[0], blocks.is_lazy(*arrays)
    index = tuple(range(cube.ndim))
    result = apply(
        functools.partial(_with_places, kernel, 1 if lazy else thread_count()),
        index,
        (blocks.field_numbers(cube), index[:-3]),
        (blocks.positions(cube, -3), index[-3:-2]),
        *((array, index) for array in arrays),
        dtype=cube.dtype,
    )
    return staging.require_space(result)


def demean(cube: Array, weights: Array, *, per_channel: bool, name: str) -> Array:
    """Subtract each field's weighted mean, or each channel's."""
    cube, weights = blocks.as_slabs([cube, weights])
    index = tuple(range(cube.ndim))
    sums = apply(
        functools.partial(_channel_sums, name=name),
        index,
        (cube, index),
        (weights, index),
        dtype=float,
        sizes={index[-2]: 1, index[-1]: 2},
    )
    if not per_channel:
        sums = sums.sum(axis=-3, keepdims=True)
        if blocks.is_lazy(cube) and len(cube.chunks[-3]) > 1:
            (cube,) = staging.restage([cube], after=[sums])
    kernel = functools.partial(_mean, name=None if per_channel else name)
    mean = apply(kernel, index, (sums, index), dtype=float, sizes={index[-1]: 1})
    result = apply(_subtract, index, (cube, index), (mean, index), dtype=cube.dtype)
    return staging.require_space(result)


def scan_fields(
    kernel: Callable[[list[Planes]], Numbers], cubes: Array, shape: Sequence[int]
) -> Array:
    """Run ``kernel`` on each set of cubes (..., cube, z, y, x), for a result of ``shape``.

    The kernel asks each cube for one channel at a time, so large cubes can stay on disk.
    """
    *batch, count, depth, ny, nx = cubes.shape
    labels, new = tuple(range(len(batch))), {f"new{i}": n for i, n in enumerate(shape)}
    if blocks.is_lazy(cubes):
        singles = tuple((1,) * length for length in batch)
        if count * depth * ny * nx * cubes.itemsize > blocks.task_bytes() // 2:
            (cubes,) = blocks.as_slabs([cubes])
            if cluster.scratch_is_shared():
                planes = (*singles, (1,) * count, (1,) * depth, (ny,), (nx,))
                result = da.map_blocks(
                    functools.partial(_scan_stored, kernel, count, len(batch)),
                    staging.store([cubes], [planes]),
                    chunks=(*singles, *((n,) for n in shape)),
                    new_axis=list(range(len(batch) + len(shape))),
                    meta=np.empty((0,) * (len(batch) + len(shape))),
                )
                return staging.require_space(result)
        cubes = staging.rechunk(cubes, (*singles, (count,), (depth,), (ny,), (nx,)))
    scan = functools.partial(_scan_in_memory, kernel, tuple(shape))
    inputs = (cubes, (*labels, "cube", "z", "y", "x"))
    return apply(scan, (*labels, *new), inputs, dtype=float, sizes=new)


def whole_fields(
    arrays: Sequence[Array], needed: int, waits_for: Array | None = None
) -> list[Array]:
    """Chunk lazy cubes one field to a task, or refuse if a task needs more than its budget."""
    if needed > blocks.task_bytes():
        tasks = cluster.tasks_per_process()
        raise ValueError(
            f"One field needs {in_bytes(needed)} in memory, but each of dask's {tasks} threads has "
            f"a budget of {in_bytes(blocks.task_bytes())}. Raise it with "
            f"xlim.set_options(memory_budget='{-(-needed * tasks // 2**20)} MiB'), or load the "
            "cubes with .compute()."
        )
    *batch, depth, ny, nx = np.broadcast_shapes(*(array.shape for array in arrays))
    chunks = (*((1,) * length for length in batch), (depth,), (ny,), (nx,))
    arrays = [blocks.to_chunks(array, chunks) for array in arrays]
    if waits_for is not None and sum(array.nbytes for array in arrays) > blocks.task_bytes():
        arrays = staging.restage(arrays, after=[waits_for])
    return arrays


def _with_places(
    kernel: Callable[..., Numbers],
    threads: int,
    fields: Numbers,
    channels: Numbers,
    *slabs: Numbers,
) -> Numbers:
    return kernel(*slabs, fields=np.asarray(fields), channels=channels, threads=threads)


def _channel_sums(cube: Numbers, weights: Numbers, *, name: str) -> Numbers:
    cube, weights = np.broadcast_arrays(cube, weights)
    sums = np.empty((*cube.shape[:-2], 1, 2))
    for plane in np.ndindex(cube.shape[:-2]):
        values, weight = cube[plane], weights[plane]
        reject_infinities(values, name)
        reject_bad_weights(weight)
        seen = ~np.isnan(values) & (weight > 0)
        weight = weight[seen].astype(float)
        sums[plane] = (values[seen] * weight).sum(), weight.sum()
    return sums


def _mean(sums: Numbers, *, name: str | None) -> Numbers:
    total, weight = sums[..., :1], sums[..., 1:]
    if name and not weight.all():
        raise no_data(name)
    return np.divide(total, weight, out=np.full_like(total, np.nan), where=weight > 0)


def _subtract(cube: Numbers, mean: Numbers) -> Numbers:
    out = np.empty(np.broadcast_shapes(cube.shape, mean.shape), cube.dtype)
    return np.subtract(cube, mean, out=out, casting="same_kind")


def _scan_in_memory(
    kernel: Callable[[list[Planes]], Numbers], shape: tuple[int, ...], cubes: Numbers
) -> Numbers:
    batch = cubes.shape[:-4]
    results = [kernel([cube.__getitem__ for cube in cubes[field]]) for field in np.ndindex(batch)]
    return np.reshape(results, (*batch, *shape))


def _scan_stored(
    kernel: Callable[[list[Planes]], Numbers],
    count: int,
    n_batch: int,
    stored: list[Stored],
    block_id: Any = None,
) -> Numbers:
    def plane(cube: int, channel: int) -> Numbers:
        block = stored[0].block((*block_id[:n_batch], cube, channel, 0, 0))
        return block.reshape(block.shape[-2:])

    return kernel([functools.partial(plane, cube) for cube in range(count)])[(None,) * n_batch]
