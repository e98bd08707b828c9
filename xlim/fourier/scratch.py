"""Scratch files. Every write goes to a new place, so any task is safe to repeat."""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterable
from typing import IO, Any, NoReturn, Protocol

from xlim._limits import in_bytes
from xlim._types import Numbers
from xlim.fourier import cluster

_FIX = "Free some space, or choose a larger disk with xlim.set_options(scratch_dir=...)."


class Store(Protocol):
    """Holds records, each a series of arrays written end to end."""

    def write(self, parts: Iterable[Numbers], size: int) -> Any:
        """Store a record of ``size`` bytes, and return where it is."""

    def read(self, record: Any, offset: int, out: Numbers) -> None:
        """Fill ``out`` from ``offset`` bytes into a record."""

    def discard(self) -> None:
        """Give the space back now, after a failure."""


def open_store(folder: str, size: int) -> Store:
    """Make a store for one run of one stage."""
    require_space(folder, size)
    return _SharedFolder(folder) if cluster.current_worker() else _NamelessFile(folder)


def require_space(folder: str, size: int) -> None:
    """Refuse work whose scratch files may not fit."""
    os.makedirs(folder, exist_ok=True)  # dask's temporary-directory need not exist yet
    free = shutil.disk_usage(folder).free
    if size > free:
        raise OSError(
            errno.ENOSPC,
            f"This needs up to {in_bytes(size)} of scratch space, but '{folder}' has only "
            f"{in_bytes(free)} free. {_FIX}",
        )


class _NamelessFile:
    """One unlinked file, which the system removes however this process ends."""

    def __init__(self, folder: str) -> None:
        self._folder, self._end, self._lock = folder, 0, threading.Lock()
        self._file = tempfile.TemporaryFile(prefix="xlim-", dir=folder)  # noqa: SIM115
        self._close = weakref.finalize(self, _close_quietly, self._file)

    def write(self, parts: Iterable[Numbers], size: int) -> int:
        with self._lock:
            start = position = self._end
            self._end += size
        for part in parts:
            with self._lock:
                self._file.seek(position)
                _write(self._file, part, self._folder)
            position += part.nbytes
        return start

    def read(self, record: int, offset: int, out: Numbers) -> None:
        with self._lock:
            _read(self._file, record + offset, out)

    def discard(self) -> None:
        with self._lock:
            self._close()

    def __reduce__(self) -> NoReturn:
        raise RuntimeError(
            "A cube larger than the memory budget cannot be computed with scheduler='processes'. "
            "Use dask's default scheduler, or a dask.distributed client."
        )


class _SharedFolder:
    """A private folder with a file for each record, for workers that share a disk."""

    def __init__(self, parent: str) -> None:
        self._folder = tempfile.mkdtemp(prefix="xlim-", dir=parent)
        cluster.remove_when_forgotten(self._folder)

    def write(self, parts: Iterable[Numbers], size: int) -> str:
        self._require_visible()
        descriptor, path = tempfile.mkstemp(dir=self._folder)
        file = os.fdopen(descriptor, "wb")
        try:
            for part in parts:
                _write(file, part, self._folder)
        finally:
            _close_quietly(file)
        return path

    def read(self, record: str, offset: int, out: Numbers) -> None:
        self._require_visible()
        with open(record, "rb") as file:
            _read(file, offset, out)

    def discard(self) -> None:
        """Leave that to the scheduler, since the cluster may retry the task."""

    def _require_visible(self) -> None:
        if not os.path.isdir(self._folder):
            raise OSError(
                f"This worker cannot see the scratch folder '{self._folder}'. Start the client "
                "before calling xlim, and set shared_scratch=True only for a shared disk."
            )


def _write(file: IO[bytes], part: Numbers, folder: str) -> None:
    try:
        file.write(part.data)
        file.flush()
    except OSError as error:
        message = f"Writing scratch data to '{folder}' failed: {error.strerror}. {_FIX}"
        raise OSError(error.errno, message) from None


def _read(file: Any, position: int, out: Numbers) -> None:
    file.seek(position)
    if file.readinto(out.data) != out.nbytes:
        raise OSError("A scratch file is shorter than what was written to it. Check the disk.")


def _close_quietly(file: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # a failed write has been reported already
        file.close()
