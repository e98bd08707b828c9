"""Rechunking and waiting in bounded memory, as dask graphs that pass through scratch files.

dask keeps a block in memory until its last reader has run. Whenever that would mean a whole
cube, the blocks are written out instead, and read back by tasks that wait behind one barrier.
"""

from __future__ import annotations

import functools
import math
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np

from xlim._deferred import da
from xlim._types import Array, Chunks, Numbers
from xlim.compute import cluster, scratch
from xlim.compute.stored import Layout, Record, Stored, write_block
from xlim.options import scratch_dir

_BARRIER = "xlim-barrier-"


def rechunk(array: Array, chunks: Chunks) -> Array:
    """Rechunk in memory if each new block draws on few old ones, and through scratch if not."""
    if array.chunks == chunks:
        return array
    largest = sum(math.prod(map(max, each)) for each in (array.chunks, chunks))
    if Layout(array.chunks, chunks, array.dtype).footprint() <= 2 * largest:
        return array.rechunk(chunks, method="tasks")
    return restage([array], [chunks])[0]


def restage(
    arrays: Sequence[Array], chunks: Sequence[Chunks] | None = None, after: Sequence[Array] = ()
) -> list[Array]:
    """Return ``arrays`` in new ``chunks``, read only once they and ``after`` are all computed."""
    chunks = chunks or [array.chunks for array in arrays]
    if not cluster.scratch_is_shared():  # workers spill waiting blocks to their own disks
        return [a.rechunk(new, method="p2p") for a, new in zip(arrays, chunks, strict=True)]
    barrier = store(arrays, chunks, after)
    return [
        da.map_blocks(
            _read_block,
            barrier,
            number,
            chunks=new,
            new_axis=list(range(array.ndim)),
            meta=np.empty((0,) * array.ndim, array.dtype),
        )
        for number, (array, new) in enumerate(zip(arrays, chunks, strict=True))
    ]


def store(arrays: Sequence[Array], chunks: Sequence[Chunks], after: Sequence[Array] = ()) -> Array:
    """Write ``arrays`` to scratch, and return a lazy scalar holding a `Stored` for each."""
    from dask.core import flatten
    from dask.highlevelgraph import HighLevelGraph

    _discard_on_failure()
    token, size = uuid.uuid4().hex, sum(array.nbytes for array in arrays)
    space = scratch.Scratch(scratch_dir(), size)
    layouts = [Layout(a.chunks, new, a.dtype) for a, new in zip(arrays, chunks, strict=True)]
    written = [
        array.map_blocks(
            functools.partial(_write_block, layout, space),
            name=f"xlim-write-{number}-{token}",
            meta=np.empty((0,) * array.ndim, object),
        )
        for number, (array, layout) in enumerate(zip(arrays, layouts, strict=True))
    ]
    waits = [*written, *(array for array in after if isinstance(array, da.Array))]
    keys = [list(flatten(array.__dask_keys__())) for array in waits]
    name = f"{_BARRIER}{size}-{token}"  # `require_space` reads the size back
    layer = {(name,): (functools.partial(_collect, layouts), *keys)}
    return da.Array(HighLevelGraph.from_collections(name, layer, waits), name, (), dtype=object)


def synchronise(arrays: Sequence[Array]) -> list[Array]:
    """Make arrays that are read together become ready together.

    If one waits behind a barrier and another does not, dask piles up the blocks of the other.
    """
    barriers = [frozenset(_barriers(array)) for array in arrays]
    large = [i for i, array in enumerate(arrays) if array.npartitions > 1]
    if len({barriers[i] for i in large}) < 2:
        return list(arrays)
    staged = dict(zip(large, restage([arrays[i] for i in large]), strict=True))
    return [staged.get(i, array) for i, array in enumerate(arrays)]


def require_space(result: Array) -> Array:
    """Refuse a lazy result if all the scratch files behind it may not fit, before any work."""
    if not isinstance(result, np.ndarray) and (stores := _barriers(result)):
        needed = sum(int(name.removeprefix(_BARRIER).split("-")[0]) for name in stores)
        scratch.require_space(scratch_dir(), needed)
    return result


def _barriers(array: Array) -> list[str]:
    return [name for name in array.dask.layers if str(name).startswith(_BARRIER)]


def _write_block(
    layout: Layout, space: scratch.Scratch, block: Numbers, block_id: Any = None
) -> Record:
    return write_block(layout, block_id, block, space.store())


def _read_block(stored: list[Stored], number: int, block_id: Any = None) -> Numbers:
    return stored[number].block(block_id)


def _collect(layouts: list[Layout], *results: list[Record]) -> list[Stored]:
    return [
        Stored(layout, dict(zip(np.ndindex(*map(len, layout.old)), records, strict=True)))
        for layout, records in zip(layouts, results, strict=False)
    ]


def _discard_on_failure() -> None:
    from dask.callbacks import Callback

    Callback(finish=_discard).register()


def _discard(graph: Any, state: dict[str, Any], failed: bool) -> None:
    """Free a failed run's disk space, which its traceback would otherwise hold on to."""
    if not failed:
        return
    for value in list(state.get("cache", {}).values()):
        if isinstance(value, Record):
            value.store.discard()
        elif isinstance(value, list) and value and isinstance(value[0], Stored):
            for store in {record.store for each in value for record in each.records.values()}:
                store.discard()
