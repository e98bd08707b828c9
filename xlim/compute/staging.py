"""The graphs that write an array to scratch, wait, and read blocks from scratch or from a file.

A *source* is a lazy scalar that holds a `Source`. The tasks that read from one start only when it
is complete.
"""

from __future__ import annotations

import functools
import itertools
import operator
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike

from xlim._deferred import da
from xlim._types import Array, Chunks, Numbers, Place
from xlim.compute import scratch
from xlim.compute.stored import Layout, Record, Stored, write_block
from xlim.options import scratch_dir

Maker = Callable[..., Numbers]
# Whether `fusing` may repeat a layer's tasks: a "read" freely, a "step" and its "inputs" if it
# must, and never what has several results and is done "once".
Role = Literal["read", "step", "inputs", "once"]
_SMALL_BYTES = 2**16


@dataclass(frozen=True)
class _Sliced:
    array: Any
    chunks: Chunks

    def block(self, block_id: Place) -> Numbers:
        places = zip(self.chunks, block_id, strict=True)
        return np.asarray(self.array[tuple(slice(sum(c[:i]), sum(c[: i + 1])) for c, i in places)])


Source = Stored | _Sliced  # gives any block of an array, as often as it is asked


def store(array: Array, chunks: Chunks | None = None) -> Array:
    """Return a source in scratch. If the disk is too small for it, refuse before any work."""
    from dask.callbacks import Callback

    scratch.require_space(scratch_dir(), array.nbytes + sum(size for _, size in barriers(array)))
    layout, name = Layout(array.chunks, chunks or array.chunks, array.dtype), new_name("stored")
    Callback(finish=_discard).register()
    write = functools.partial(
        write_block, layout, scratch.Scratch(scratch_dir(), array.nbytes, name)
    )
    meta = np.empty((0,) * array.ndim, object)
    records = da.map_blocks(write, array, name=new_name("write"), meta=meta)
    return _barrier(name, functools.partial(Stored.of, layout), records, array.nbytes)


def file_behind(array: Array, chunks: Chunks) -> Array | None:
    """Return a source that reads xarray's file in new chunks, if ``array`` comes straight from one.

    dask has no public way to ask what `dask.array.from_array` was given, but without it a file
    could not be read in smaller pieces than it was opened in, or again without a copy on disk.
    """
    key = f"original-{array.name}"
    file = array.dask.layers.get(key, {}).get(key)
    if not type(file).__module__.startswith("xarray"):  # others may need dask to hold a lock
        return None
    name = new_name("file")
    return da.Array({(name,): _Sliced(file, chunks)}, name, (), dtype=object)


def read(source: Array, chunks: Chunks, dtype: DTypeLike) -> Array:
    """Return the array that a source holds."""
    readers = (functools.partial(_read, place) for place in np.ndindex(*map(len, chunks)))
    # Not map_blocks, which dask would fuse with what follows: a cluster holds back only tasks that
    # need as little as these do.
    return with_role(from_functions(readers, chunks, dtype, source), "read")


def from_functions(makers: Iterable[Maker], chunks: Chunks, dtype: Any, *scalars: Array) -> Array:
    """Return the lazy array whose blocks, in order, these functions make from lazy ``scalars``."""
    name, keys = new_name("read"), [(each.name,) for each in scalars]
    places = np.ndindex(*map(len, chunks))
    tasks = {(name, *place): (make, *keys) for place, make in zip(places, makers, strict=True)}
    return da.Array(_graph(name, tasks, scalars), name, chunks, dtype=dtype)


def from_memory(array: Numbers, chunks: Chunks) -> Array:
    """Return an array in chunks. A small one travels within the tasks that use it."""
    if array.nbytes > _SMALL_BYTES:
        return da.from_array(array, chunks, name=False)
    meta = np.empty((0,) * array.ndim, array.dtype)
    block = _Sliced(array, chunks).block
    return with_role(da.map_blocks(block, chunks=chunks, meta=meta, name=new_name("small")), "read")


def member(tuples: Array, number: int, axes: Sequence[int], like: Array) -> Array:
    """Return one of the arrays whose blocks are in ``tuples``, along some of its ``axes``."""
    name, tasks = new_name("member"), {}
    for place in np.ndindex(like.numblocks):
        along = dict(zip(axes, place, strict=True))
        key = (tuples.name, *(along.get(axis, 0) for axis in range(tuples.ndim)))
        tasks[name, *place] = (operator.itemgetter(number), key)
    return da.Array(_graph(name, tasks, [tuples]), name, like.chunks, dtype=like.dtype)


def with_role(array: Array, role: Role) -> Array:
    """Note the role of a new array's tasks, and return it."""
    array.dask.layers[array.name].collection_annotations["role"] = role
    return array


def barriers(array: Array) -> frozenset[tuple[str, int]]:
    """Return the barriers that an array waits behind, with the scratch bytes that each holds."""
    notes = {name: layer.collection_annotations or {} for name, layer in array.dask.layers.items()}
    return frozenset(
        (name, n["scratch_bytes"]) for name, n in notes.items() if "scratch_bytes" in n
    )


def _barrier(name: str, kernel: Callable[..., Any], array: Array, size: int) -> Array:
    keys = [(array.name, *block) for block in np.ndindex(array.numblocks)]
    graph = _graph(name, {(name,): (kernel, keys)}, [array], scratch_bytes=size)
    return da.Array(graph, name, (), dtype=object)


def _graph(name: str, tasks: dict[Any, Any], inputs: Sequence[Array], **notes: int) -> Any:
    from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

    layer = MaterializedLayer(tasks, collection_annotations=notes)
    return HighLevelGraph.from_collections(name, layer, inputs)


def new_name(kind: str) -> str:
    """Return a name that no other array has."""
    return f"xlim-{kind}-{uuid.uuid4().hex}"


def _read(block_id: Place, source: Source) -> Numbers:
    return source.block(block_id)


def _discard(graph: object, state: dict[str, Any], failed: bool) -> None:
    """Free a failed run's disk space, which its traceback would otherwise hold on to."""
    held = list(state.get("cache", {}).values()) if failed else []
    stored = (each.records.values() for each in held if isinstance(each, Stored))
    for record in itertools.chain(held, *stored):
        if isinstance(record, Record):
            record.store.discard()
