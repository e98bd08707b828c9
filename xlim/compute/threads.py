"""Cache-sized pieces of work, spread over threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from xlim.compute.cluster import current_worker
from xlim.options import OPTIONS

Item = TypeVar("Item")
Result = TypeVar("Result")

# Every step on a piece this size runs in the processor's cache, which is what makes the
# bookkeeping around the FFTs nearly free.
_PIECE_BYTES = 2**20


def thread_count() -> int:
    """Return the number of threads for work on arrays in memory."""
    if current_worker() is not None:
        return 1
    from dask.system import CPU_COUNT

    return int(OPTIONS["fft_threads"] or CPU_COUNT)


def pieces(length: int, bytes_each: int) -> list[slice]:
    """Cut an axis into cache-sized slices."""
    step = max(1, round(_PIECE_BYTES / bytes_each))
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def run(work: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """Map ``work`` over ``items``, keeping their order."""
    if threads == 1 or len(items) < 4:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)
