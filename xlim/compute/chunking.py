"""The sizes of blocks that fit the memory budget."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from xlim._deferred import da
from xlim._types import Chunks
from xlim.compute import cluster
from xlim.options import OPTIONS

_DEFAULT_TASK_BYTES = 256 * 2**20
# A task holds its input, its modes, their mask and its output, and dask keeps the next ones ready.
_BLOCKS_PER_TASK = 8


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


def reading_chunks(shape: Sequence[int], dtype: DTypeLike, on_disk: Sequence[int | None]) -> Chunks:
    """Return chunks to open a file in: slabs, unless it is stored in tiles too deep for one."""
    chunks = slab_chunks(shape, 2 * np.dtype(dtype).itemsize)  # most work reads two cubes at once
    if (on_disk[-3] or 1) <= max(chunks[-3]):
        return chunks
    stored = tuple(size or 1 for size in on_disk)
    return tuple(da.core.normalize_chunks("auto", tuple(shape), block_bytes() // 2, dtype, stored))


def one_field_each(shape: Sequence[int], core: int) -> Chunks:
    """Return chunks that hold the last ``core`` axes whole, and one entry of every other."""
    return (*((1,) * n for n in shape[:-core]), *((n,) for n in shape[-core:]))


def _following(sizes: tuple[int, ...], most: int) -> tuple[int, ...]:
    """Split large chunks and join small ones, to at most ``most``."""
    chunks: list[int] = []
    for size in sizes:
        if chunks and size <= most // 4 and chunks[-1] + size <= most:
            chunks[-1] += size
        else:
            chunks.extend(even_chunks(size, most))
    return tuple(chunks)
