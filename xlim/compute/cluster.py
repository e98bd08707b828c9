"""What changes when a ``dask.distributed`` client is active."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

from xlim._deferred import dask
from xlim._warning import warn
from xlim.options import OPTIONS

if TYPE_CHECKING:
    from distributed import Client, Worker


def current_client() -> Client | None:
    """Return the client that dask would compute with, if any."""
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler
    from distributed import Client

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def current_worker() -> Worker | None:
    """Return the worker on which this thread runs a task, if any."""
    try:
        return sys.modules["distributed"].get_worker()
    except (KeyError, ValueError, AttributeError):
        return None


def tasks_per_process() -> int:
    """Return how many tasks share one process's memory."""
    if client := current_client():
        return int(max(client.nthreads().values(), default=0) or _threads_asked_for(client))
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


def _threads_asked_for(client: Client) -> int:
    """Return the threads of a worker that is still queued, from the cluster's description of it."""
    options = (getattr(client.cluster, "new_spec", None) or {}).get("options", {})
    if count := options.get("nthreads") or (options.get("cores") or 0) // (
        options.get("processes") or 1
    ):
        return int(count)
    warn(
        "No worker has started, so the memory budget is shared out as if each had one thread. "
        "Call client.wait_for_workers(1) first."
    )
    return 1
