"""Removing a cluster's scratch folders.

Only the scheduler learns when one is done with after an error, an interrupt or the death of a
worker, so a plug-in there does it.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Hashable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Scheduler


def open_folder(folder: str, source_name: str) -> None:
    """Make a source's folder, unless the running task has been cancelled, and have it watched."""
    from distributed import get_client, get_worker

    if get_client().run_on_scheduler(
        _watch, folder, (source_name,), get_worker().get_current_task()
    ):
        os.makedirs(folder, mode=0o700, exist_ok=True)


class _Janitor:
    """A scheduler plug-in, duck-typed so that importing xlim does not import distributed."""

    name = "xlim-scratch"

    def __init__(self) -> None:
        self.by_source: dict[Hashable, str] = {}
        self.by_writer: dict[Hashable, str] = {}

    def transition(self, key: Hashable, start: str, finish: str, *_: object, **__: object) -> None:
        # If a source is wanted again after it has left memory, its writers run again.
        if key in self.by_source and (finish == "forgotten" or start == "memory" != finish):
            _remove(self.by_source.pop(key))
        if key in self.by_writer and finish == "forgotten":
            _remove(self.by_writer.pop(key))

    async def close(self) -> None:
        for folder in [*self.by_source.values(), *self.by_writer.values()]:
            _remove(folder)


def _watch(folder: str, source: Hashable, writer: Hashable, dask_scheduler: Scheduler) -> bool:
    from distributed import SchedulerPlugin

    if _Janitor.name not in dask_scheduler.plugins:
        dask_scheduler.add_plugin(type("Janitor", (_Janitor, SchedulerPlugin), {})())
    janitor = dask_scheduler.plugins[_Janitor.name]
    if source in dask_scheduler.tasks:
        janitor.by_source[source] = folder
    elif writer in dask_scheduler.tasks:  # dask has fused the source with its only reader
        janitor.by_writer[writer] = folder
    else:
        return False
    return True


def _remove(folder: str) -> None:
    for _ in range(2):  # a cancelled task may add a file meanwhile
        shutil.rmtree(folder, ignore_errors=True)
