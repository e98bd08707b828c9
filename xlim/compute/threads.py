"""Cache-sized pieces of work, spread over threads."""

import contextlib
import contextvars
import functools
import operator
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from xlim.compute.cluster import current_worker
from xlim.options import OPTIONS

Item = TypeVar("Item")
Result = TypeVar("Result")

# Every step on a piece this size runs in the processor's cache, which is what makes the
# bookkeeping around the FFTs nearly free.
_PIECE_BYTES = 2**21
_IN_TASK = contextvars.ContextVar("in_task", default=False)


@contextlib.contextmanager
def as_task() -> Iterator[None]:
    """Mark work as one of dask's tasks, which already fill the cores."""
    token = _IN_TASK.set(True)
    try:
        yield
    finally:
        _IN_TASK.reset(token)


class _OneBlasThread:
    """Keeps BLAS, whose threads would compete with these, to one while any step runs."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @functools.cached_property
    def _libraries(self) -> Any:
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController().select(user_api="blas").lib_controllers

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._before = [each.get_num_threads() for each in self._libraries]
                self._set([1] * len(self._before))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._set(self._before)

    def _set(self, counts: list[int]) -> None:
        for library, count in zip(self._libraries, counts, strict=True):
            library.set_num_threads(count)


one_blas_thread = _OneBlasThread()


def in_task() -> bool:
    """Return whether this thread runs one of dask's tasks."""
    return _IN_TASK.get() or current_worker() is not None


def thread_count() -> int:
    """Return the number of threads that work may use."""
    from dask.system import CPU_COUNT

    return 1 if in_task() else int(OPTIONS["fft_threads"] or CPU_COUNT)


def pieces(length: int, bytes_each: int) -> list[slice]:
    """Cut an axis into cache-sized slices, evenly so that threads finish together."""
    count = -(-length // max(1, round(_PIECE_BYTES / bytes_each)))
    step = max(1, -(-length // max(1, count)))
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def side_by_side(jobs: Iterable[Callable[[], Any]], nbytes: int) -> list[Any]:
    """Run different jobs, in threads if each reads enough bytes to pay for one."""
    return each(operator.call, jobs, fewest=2) if nbytes > _PIECE_BYTES else [job() for job in jobs]


def each(work: Callable[[Item], Result], items: Iterable[Item], fewest: int = 4) -> list[Result]:
    """Map ``work`` over ``items``, keeping their order. Threads pay only from the ``fewest``."""
    items, count = list(items), thread_count()
    if count == 1 or len(items) < fewest:
        return [work(item) for item in items]
    # This thread takes its turn too, and no item has a future: a pass may last only milliseconds.
    queue, results, errors = enumerate(items), dict[int, Result](), dict[int, BaseException]()

    def drain() -> None:
        for number, item in queue:
            try:
                results[number] = work(item)
            except BaseException as error:
                errors[number] = error
            if errors:
                return

    helpers = [threading.Thread(target=drain) for _ in range(min(count, len(items)) - 1)]
    for helper in helpers:
        helper.start()
    drain()
    for helper in helpers:
        helper.join()
    if errors:
        raise errors[min(errors)]
    return [results[number] for number in range(len(items))]
