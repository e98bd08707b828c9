"""Writing lazy arrays from this process, wherever they are computed.

Workers then need not see the output file, and one that dies cannot damage it.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import numpy as np

from xlim._deferred import dask
from xlim._types import Array, Numbers
from xlim.compute import cluster, staging
from xlim.compute.fusing import fused
from xlim.compute.stored import Stored

if TYPE_CHECKING:
    from distributed import Client, Future

# Called as ``write(arrays, compute=...)``, and returns lazy work if that is False.
Writer = Callable[..., Any]


def write_here(arrays: Sequence[Array], write: Writer) -> None:
    """Have ``write`` store the lazy ``arrays``, in this process's threads."""
    arrays = [*map(fused, arrays)]
    client = cluster.current_client() if arrays else None
    if client is None:
        scheduler = dask.config.get("scheduler", None)
        if scheduler in (None, "threads", "threading", "processes", "multiprocessing"):
            _in_threads(write(arrays, compute=not arrays))
        else:
            write(arrays, compute=True)
        return
    from distributed import futures_of, worker_client

    # A task gives up its thread while it waits, since that may be the only one.
    with worker_client() if cluster.current_worker() else contextlib.nullcontext(client) as client:
        started = [futures_of(each) for each in client.persist([*map(_waiting, arrays)])]
        try:
            local = [_fetched(client, *pair) for pair in zip(arrays, started, strict=True)]
            _in_threads(write(local, compute=False))
        finally:  # a traceback may keep them alive, and with them the cluster's scratch files
            for future in itertools.chain(*started):
                future.release()


def _in_threads(work: Any) -> None:
    """Compute, and after an error wait for the other tasks, which would open the file again."""
    from dask.system import CPU_COUNT

    with ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT) as pool:
        dask.compute(work, scheduler="threads", pool=pool)


def _waiting(array: Array) -> Array:
    """Let a result wait in scratch if it can, since workers make it faster than it is written."""
    if array.npartitions > 1 and array.dtype.kind == "f" and cluster.scratch_is_shared():
        return staging.store(array)
    # A new name gives an array that is written twice its own blocks to release.
    meta = np.empty((0,) * array.ndim, array.dtype)
    return array.map_blocks(np.asarray, meta=meta, name=staging.new_name("result"))


def _fetched(client: Client, array: Array, futures: list[Future]) -> Array:
    """Return a copy of ``array`` that fetches each block, from its future or from its source's."""
    by_block = {future.key[1:]: future for future in futures}

    def fetch(block_id: tuple[int, ...]) -> Numbers:
        future = by_block.get(block_id) or client.submit(
            Stored.block, *futures, block_id, pure=False
        )
        try:
            return future.result()
        finally:
            future.release()

    fetchers = (functools.partial(fetch, block_id) for block_id in np.ndindex(array.numblocks))
    return staging.from_functions(fetchers, array.chunks, array.dtype)
