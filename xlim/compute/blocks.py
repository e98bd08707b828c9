"""How lazy cubes are cut into blocks that fit the memory budget."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from xlim._deferred import da
from xlim._types import Array, Chunks
from xlim.compute import cluster, staging
from xlim.options import OPTIONS

_DEFAULT_TASK_BYTES = 256 * 2**20
# A task holds its input, its modes, their mask and its output, and dask keeps the next ones ready.
_BLOCKS_PER_TASK = 8

Index = Sequence[Hashable]


def is_lazy(*arrays: Array) -> bool:
    """Return whether any of the arrays is a dask array."""
    return any(hasattr(array, "__dask_graph__") for array in arrays)


def task_bytes() -> int:
    """Return one task's share of the memory budget."""
    budget = OPTIONS["memory_budget"]
    return _DEFAULT_TASK_BYTES if budget is None else budget // cluster.tasks_per_process()


def block_bytes() -> int:
    """Return the size of a block, over all the cubes that a task reads."""
    return max(1, task_bytes() // _BLOCKS_PER_TASK)


def even_chunks(length: int, most: int) -> tuple[int, ...]:
    """Cut an axis into nearly equal chunks of at most ``most``, and at least 1."""
    count = -(-length // max(1, most))
    return tuple(length // count + (i < length % count) for i in range(count))


def slab_chunks(
    shape: Sequence[int], voxel_bytes: int, like: Chunks | None = None, *, whole: bool = False
) -> Chunks:
    """Return chunks of whole fields if they fit (or ``whole``), and of whole channels if not.

    Boundaries follow those of ``like``, so that rechunking from it stays local.
    """
    like = like or tuple((length,) for length in shape)
    plane = voxel_bytes * shape[-2] * shape[-1]
    field = plane * shape[-3]
    depth: tuple[int, ...]
    if whole or field <= 2 * block_bytes():
        depth, room = (shape[-3],), block_bytes() // field
    else:
        depth, room = _following(like[-3], block_bytes() // plane), 1
    batch: list[tuple[int, ...]] = []
    for sizes in reversed(like[:-3]):
        batch.insert(0, tuple(part for size in sizes for part in even_chunks(size, room)))
        room //= max(batch[0])
    return (*batch, depth, (shape[-2],), (shape[-1],))


def reading_chunks(shape: Sequence[int], dtype: Any, on_disk: Sequence[int | None]) -> Chunks:
    """Return chunks to open a file in: slabs, unless it is stored in tiles too deep for one."""
    chunks = slab_chunks(shape, 2 * dtype.itemsize)  # most work reads two cubes at once
    if (on_disk[-3] or 1) <= max(chunks[-3]):
        return chunks
    stored = tuple(size or 1 for size in on_disk)
    return tuple(da.core.normalize_chunks("auto", tuple(shape), block_bytes() // 2, dtype, stored))


def as_slabs(arrays: Sequence[Array], *, whole: bool = False) -> list[Array]:
    """Give arrays that broadcast together one slab chunking, unless all are in memory."""
    if not is_lazy(*arrays):
        return list(arrays)
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    cubes = [array for array in arrays if array.shape[-3:] == shape[-3:]]
    like = next((a.chunks for a in arrays if is_lazy(a) and a.shape == shape), None)
    chunks = slab_chunks(shape, sum(cube.dtype.itemsize for cube in cubes), like, whole=whole)
    return staging.synchronise([to_chunks(array, chunks) for array in arrays])


def to_chunks(array: Array, chunks: Chunks) -> Array:
    """Chunk an array like one that it broadcasts against."""
    own = tuple(sizes if n > 1 else (1,) for n, sizes in zip(array.shape, chunks, strict=True))
    if not is_lazy(array):
        return da.from_array(array, chunks=own, name=False)
    return staging.rechunk(_split_at_source(array), own)


def apply(
    kernel: Callable[..., Any],
    index: Index,
    *inputs: tuple[Array, Index],
    dtype: Any,
    sizes: Mapping[Any, Any] | None = None,
) -> Array:
    """Run ``kernel`` on each block, or once if the inputs are in memory.

    Axes are labelled as for `dask.array.blockwise`. ``sizes`` gives the block size of each output
    axis that is new or changed.
    """
    if not is_lazy(*(array for array, _ in inputs)):
        return kernel(*(array for array, _ in inputs))
    from dask.utils import funcname

    known = {label for _, labels in inputs for label in labels}
    sizes = sizes or {}
    # dask would copy a block in order to "join" it to nothing.
    joins = any(
        len(chunks) > 1 and label not in index
        for array, labels in inputs
        for label, chunks in zip(labels, getattr(array, "chunks", ()), strict=False)
    )
    return da.blockwise(
        kernel if joins else functools.partial(_unwrapped, kernel),
        tuple(map(str, index)),  # dask sorts the labels
        *(item for array, labels in inputs for item in (array, tuple(map(str, labels)))),
        new_axes={str(label): size for label, size in sizes.items() if label not in known},
        adjust_chunks={str(label): size for label, size in sizes.items() if label in known},
        meta=np.empty((0,) * len(index), dtype),
        concatenate=joins,
        token=funcname(kernel),
    )


def apply_for_several(
    kernel: Callable[..., Any],
    index: Index,
    inputs: Sequence[tuple[Array, Index]],
    outputs: Sequence[tuple[Index, Any, dict[Any, int]]],
) -> list[Array]:
    """Do as `apply`, for a kernel that returns several arrays: (index, dtype, sizes) of each."""
    results = apply(kernel, index, *inputs, dtype=object)
    if not is_lazy(results):
        return list(results)
    from dask.highlevelgraph import HighLevelGraph

    own, arrays = dict(zip(index, results.chunks, strict=True)), []
    for number, (labels, dtype, sizes) in enumerate(outputs):
        chunks = [(sizes[n],) * len(own.get(n, [0])) if n in sizes else own[n] for n in labels]
        name, pick = f"part{number}-{results.name}", operator.itemgetter(number)
        pairs = zip(np.ndindex(*map(len, chunks)), np.ndindex(results.numblocks), strict=True)
        layer: Any = {(name, *out): (pick, (results.name, *source)) for out, source in pairs}
        graph = HighLevelGraph.from_collections(name, layer, [results])
        arrays.append(da.Array(graph, name, tuple(chunks), dtype=dtype))
    return arrays


def positions(array: Array, axis: int) -> Array:
    """Return the indices along an axis, chunked like it, so that a block knows where it lies."""
    index = np.arange(array.shape[axis])
    return da.from_array(index, chunks=(array.chunks[axis],)) if is_lazy(array) else index


def field_numbers(array: Array) -> Array:
    """Number the fields of ``array``, chunked like it."""
    numbers = np.arange(math.prod(array.shape[:-3])).reshape(array.shape[:-3])
    return da.from_array(numbers, array.chunks[:-3]) if is_lazy(array) else numbers


def _unwrapped(kernel: Callable[..., Any], *blocks: Any) -> Any:
    def only(block: Any) -> Any:
        return only(block[0]) if isinstance(block, list) else block

    return kernel(*map(only, blocks))


def _following(sizes: tuple[int, ...], most: int) -> tuple[int, ...]:
    """Split large chunks and join small ones, to at most ``most``."""
    chunks: list[int] = []
    for size in sizes:
        if chunks and size <= most // 4 and chunks[-1] + size <= most:
            chunks[-1] += size
        else:
            chunks.extend(even_chunks(size, most))
    return tuple(chunks)


def _split_at_source(array: Array) -> Array:
    """Read a file in smaller pieces if it was opened in chunks that are over the budget."""
    layers = array.dask.layers
    source = f"original-{array.name}"
    if math.prod(array.chunksize) * array.itemsize <= task_bytes() // 2 or source not in layers:
        return array
    chunks = slab_chunks(array.shape, array.itemsize)
    return da.from_array(layers[source][source], chunks, name=False, asarray=True, meta=array._meta)
