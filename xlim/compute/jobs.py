"""Independent jobs, side by side."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

from xlim._deferred import dask
from xlim.compute import cluster, threads
from xlim.compute.nested import Nested, is_lazy
from xlim.compute.staging import new_name
from xlim.options import OPTIONS

Item = TypeVar("Item")
Result = TypeVar("Result")


def run_each(
    job: Callable[[Item], Result], items: Sequence[Item], title: str, *, inputs: Nested
) -> list[Result]:
    """Run a job for each item on dask's scheduler, or in turn if its ``inputs`` are lazy."""
    from dask.callbacks import Callback
    from tqdm.auto import tqdm

    hidden = threads.in_task() or (None if OPTIONS["progress"] is None else not OPTIONS["progress"])
    with tqdm(total=len(items), desc=title, leave=False, disable=hidden) as bar:
        if is_lazy(inputs) or threads.in_task():
            return [(job(item), bar.update())[0] for item in items]
        shared = dask.delayed(_Opaque(job), name=new_name("job"), traverse=False)
        tasks = [dask.delayed(_run)(shared, item) for item in items]
        if client := cluster.current_client():
            from distributed import as_completed

            futures = client.compute(tasks)
            for _ in as_completed(futures):
                bar.update()
            return list(client.gather(futures))
        with Callback(posttask=lambda *_: bar.update()):
            return list(dask.compute(*tasks))


class _Opaque:
    """Keeps dask from looking inside a job, and from copying it into every task."""

    def __init__(self, job: Callable[..., object]) -> None:
        self.job = job


def _run(shared: _Opaque, item: object) -> object:
    with threads.as_task():
        return shared.job(item)
