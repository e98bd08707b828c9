"""What changes when a ``dask.distributed`` client is active."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import uuid
from collections.abc import Iterator, Sequence
from typing import Any

from xlim._deferred import da, dask
from xlim._types import Array
from xlim.options import OPTIONS


def current_client() -> Any:
    """Return the client that dask would compute with, if any."""
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler
    from distributed import Client

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def current_worker() -> Any:
    """Return the worker on which this thread runs a task, if any."""
    try:
        return sys.modules["distributed"].get_worker()
    except (KeyError, ValueError, AttributeError):
        return None


def tasks_per_process() -> int:
    """Return how many tasks share one process's memory."""
    if client := current_client():
        return int(max(client.nthreads().values(), default=1))
    from dask.system import CPU_COUNT

    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def scratch_is_shared() -> bool:
    """Return whether every task can read the scratch files of every other."""
    client = current_client()
    if client is None:
        return True
    if OPTIONS["shared_scratch"] is not None:
        return bool(OPTIONS["shared_scratch"])
    from distributed import LocalCluster

    addresses = [client.scheduler.address, *client.nthreads()]
    loopback = len(addresses) > 1 and all("//127.0.0.1:" in address for address in addresses)
    return loopback or isinstance(client.cluster, LocalCluster)


def remove_when_forgotten(path: str) -> None:
    """Have the scheduler remove a file once nothing needs the running task any more.

    Only the scheduler learns of that after an error, an interrupt or the death of a worker.
    """
    from distributed import get_client

    get_client().run_on_scheduler(_watch, current_worker().get_current_task(), path)


class _Janitor:
    """A scheduler plug-in, duck-typed so that importing xlim does not import distributed."""

    name = "xlim-scratch"

    def __init__(self) -> None:
        self.files: dict[Any, list[str]] = {}

    def transition(self, key: Any, start: str, finish: str, *args: Any, **kwargs: Any) -> None:
        if finish == "forgotten":
            self.sweep(key)

    async def close(self) -> None:
        for key in list(self.files):
            self.sweep(key)

    def sweep(self, key: Any) -> None:
        for path in self.files.pop(key, []):
            with contextlib.suppress(OSError):
                os.remove(path)


def _watch(key: Any, path: str, dask_scheduler: Any = None) -> None:
    if _Janitor.name not in dask_scheduler.plugins:
        from distributed import SchedulerPlugin

        dask_scheduler.add_plugin(type("Janitor", (_Janitor, SchedulerPlugin), {})())
    janitor = dask_scheduler.plugins[_Janitor.name]
    janitor.files.setdefault(key, []).append(path)
    if key not in dask_scheduler.tasks:
        janitor.sweep(key)


@contextlib.contextmanager
def streamed_here(arrays: Sequence[Array]) -> Iterator[list[Array]]:
    """Start lazy arrays on the cluster, if any, and yield copies that fetch them block by block.

    A file is thus written by this process alone: workers need not see it, and one that dies
    cannot damage it.
    """
    client = current_client()
    with (
        dask.config.set(scheduler="threads")
        if client or _uses_processes()
        else contextlib.nullcontext()
    ):
        if client is None or not arrays:
            yield list(arrays)
        else:
            yield from _fetching(client, arrays)


def _uses_processes() -> bool:
    return dask.config.get("scheduler", None) in ("processes", "multiprocessing")


def _fetching(client: Any, arrays: Sequence[Array]) -> Iterator[list[Array]]:
    from distributed import futures_of

    started = client.persist(list(arrays))
    pending = [_Pending(array, futures_of(array)) for array in started]
    del started  # from here on, a block is freed on the cluster as soon as it is fetched
    try:
        yield [each.copy() for each in pending]
    finally:
        # A traceback may keep these alive, and with them the cluster's scratch files.
        for future in [future for each in pending for future in each.futures.values()]:
            future.release()


class _Pending:
    def __init__(self, array: Array, futures: Sequence[Any]) -> None:
        self.futures = {future.key[1:]: future for future in futures}
        self.chunks, self.dtype = array.chunks, array.dtype

    def copy(self) -> Array:
        name = f"fetch-{uuid.uuid4().hex}"
        graph = {(name, *block): (functools.partial(self.fetch, block),) for block in self.futures}
        return da.Array(graph, name, self.chunks, dtype=self.dtype)

    def fetch(self, block: tuple[int, ...]) -> Any:
        values = self.futures[block].result()
        self.futures[block].release()
        return values
