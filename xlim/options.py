"""Process-wide settings: memory, scratch space, threads and progress."""

from __future__ import annotations

import functools
import numbers
import os
import sys
import tempfile
from types import EllipsisType
from typing import Any

from xlim._deferred import dask
from xlim._types import PathLike

OPTIONS: dict[str, Any] = dict.fromkeys(
    ["memory_budget", "scratch_dir", "shared_scratch", "fft_threads", "progress"]
)


class set_options:
    """Set how xlim uses the machine, for good or within a ``with`` block.

    A lazy result keeps the settings under which it was built. An option that is left out keeps
    its value, and None restores its default.

    Parameters
    ----------
    memory_budget : int or str, optional
        Working memory for lazy cubes in each process, in bytes or as ``"2 GiB"``. The default is
        256 MiB for each dask thread.
    scratch_dir : path, optional
        Where cubes larger than the budget are staged. The default is dask's
        ``temporary-directory``, then the system's.
    shared_scratch : bool, optional
        Whether a cluster's workers and scheduler all see ``scratch_dir``. If not, dask's P2P
        rechunk moves the data. By default they are taken to only if all run on this machine.
    fft_threads : int, optional
        Threads for cubes in memory; all cores by default. A dask task always uses one.
    progress : bool, optional
        Show a progress bar for long computations. By default only `posterior` and
        `measure_transfer` show one, and only on a terminal.

    Examples
    --------
    >>> with xlim.set_options(memory_budget="2 GiB", fft_threads=1):
    ...     spectrum = cube.chunk().lim.power_spectrum().compute()
    """

    def __init__(
        self,
        *,
        memory_budget: int | str | EllipsisType | None = ...,
        scratch_dir: PathLike | EllipsisType | None = ...,
        shared_scratch: bool | EllipsisType | None = ...,
        fft_threads: int | EllipsisType | None = ...,
        progress: bool | EllipsisType | None = ...,
    ) -> None:
        given = {
            "memory_budget": (memory_budget, _size),
            "scratch_dir": (scratch_dir, _folder),
            "shared_scratch": (shared_scratch, _flag),
            "fft_threads": (fft_threads, positive_integer),
            "progress": (progress, _flag),
        }
        changes = {
            name: None if value is None else check(value, name)
            for name, (value, check) in given.items()
            if value is not ...
        }
        self._previous = {name: OPTIONS[name] for name in changes}
        _update(changes)

    def __enter__(self) -> None:
        return None

    def __exit__(self, *exception: object) -> None:
        _update(self._previous)


def scratch_dir() -> str:
    """Return the folder that holds scratch files, which dask may not have made yet."""
    folder = OPTIONS["scratch_dir"] or dask.config.get("temporary-directory", None)
    os.makedirs(folder := os.path.abspath(folder or tempfile.gettempdir()), exist_ok=True)
    return str(folder)


def positive_integer(value: Any, name: str) -> int:
    """Check a count that the user gave."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"{name} must be a whole number of 1 or more, not {value!r}.")
    return int(value)


def _update(changes: dict[str, Any]) -> None:
    was_showing = OPTIONS["progress"]
    OPTIONS.update(changes)
    if OPTIONS["progress"] and not was_showing:
        _progress_bar().register()
    elif was_showing and not OPTIONS["progress"]:
        from dask.callbacks import Callback

        Callback.active.discard(_progress_bar()._callback)


class _StandardError:
    """Follows ``sys.stderr`` when a notebook or a test replaces it."""

    def __getattr__(self, name: str) -> Any:
        return getattr(sys.stderr, name)


@functools.cache
def _progress_bar() -> Any:
    from dask.diagnostics.progress import ProgressBar

    return ProgressBar(minimum=0.5, out=_StandardError())


def _size(value: Any, name: str) -> int:
    from dask.utils import parse_bytes

    try:
        return positive_integer(parse_bytes(value), name)
    except (ValueError, AttributeError, OverflowError):
        raise ValueError(f"{name} must be a size such as '2 GiB', not {value!r}.") from None


def _folder(value: Any, name: str) -> str:
    folder = os.path.abspath(os.path.expanduser(value))
    if not os.path.isdir(folder):
        raise ValueError(f"{name} '{value}' is not a folder. Create it first.")
    return folder


def _flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True, False or None, not {value!r}.")
    return value
