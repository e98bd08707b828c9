"""Scratch files. Every write goes to a new place, so any task is safe to repeat."""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterable, MutableMapping
from typing import IO, Any, NoReturn

import numpy as np

from xlim._advice import Advice, Fix
from xlim._limits import in_bytes
from xlim._types import Numbers
from xlim.compute import cluster, janitor, leftovers

_SHORTEST_READ = 2**14
_FIX = Advice("Free some space, or choose a larger disk with ", Fix.SET_SCRATCH, ".")


class Scratch:
    """Where one stage writes.

    It opens its store on the first write, and not in a task of its own: dask may run such a task
    last, and meanwhile pile up the blocks that wait for it.
    """

    def __init__(self, folder: str, size: int, source_name: str, prefix: str = "") -> None:
        self._folder, self._size, self._source_name = folder, size, source_name
        self._prefix, self._lock = prefix or leftovers.owned_prefix(), threading.Lock()
        # One for each thread, since writes to one file take turns.
        self._files: MutableMapping[int, _NamelessFile] = weakref.WeakValueDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return Scratch, (self._folder, self._size, self._source_name, self._prefix)

    def store(self) -> Store:
        """Return the store, which lives only as long as some record in it does."""
        if cluster.current_worker():
            return _SharedFiles(self._folder, self._source_name, self._prefix)
        with self._lock:
            file = self._files.get(threading.get_ident())
            if file is None or file.is_discarded:
                if not self._files:
                    require_space(self._folder, self._size)
                file = self._files[threading.get_ident()] = _NamelessFile(self._folder)
            return file


def require_space(folder: str, size: int) -> None:
    """Refuse work whose scratch files may not fit."""
    leftovers.sweep(folder)
    free = shutil.disk_usage(folder).free
    if size > free:
        need = f"This needs up to {in_bytes(size)} of scratch space, but '{folder}' has only "
        raise OSError(errno.ENOSPC, Advice(need, f"{in_bytes(free)} free. ", _FIX))


class _NamelessFile:
    """One unlinked file, which the system removes however this process ends."""

    def __init__(self, folder: str) -> None:
        self._folder, self._end, self._lock = folder, 0, threading.Lock()
        self._file = tempfile.TemporaryFile(prefix="xlim-", dir=folder)  # noqa: SIM115
        self._close = weakref.finalize(self, _close_quietly, self._file)

    @property
    def is_discarded(self) -> bool:
        return not self._close.alive

    def write(self, parts: Iterable[Numbers], size: int) -> int:
        """Store arrays of ``size`` bytes in all, end to end, and return where that record is."""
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


class _SharedFiles:
    """A private file for each record, for workers that share a disk."""

    def __init__(self, folder: str, source_name: str, prefix: str) -> None:
        self._folder, self._source_name, self._prefix = folder, source_name, prefix

    def write(self, parts: Iterable[Numbers], size: int) -> str:
        folder = os.path.join(self._folder, self._prefix + self._source_name)
        if not os.path.isdir(folder):
            janitor.open_folder(folder, self._source_name)
        descriptor, path = tempfile.mkstemp(dir=folder)
        file = os.fdopen(descriptor, "wb")
        try:
            for part in parts:
                _write(file, part, self._folder)
        finally:
            _close_quietly(file)
        return path

    def read(self, record: str, offset: int, out: Numbers) -> None:
        try:
            with open(record, "rb") as file:
                _read(file, offset, out)
        except FileNotFoundError:
            raise OSError(
                f"This worker cannot see another's scratch files in '{self._folder}'. Start the "
                "client before calling xlim, and set shared_scratch=True only for a shared disk."
            ) from None

    def discard(self) -> None:
        """Leave that to the scheduler, since the cluster may retry the task."""


Store = _NamelessFile | _SharedFiles


def _write(file: IO[bytes], part: Numbers, folder: str) -> None:
    try:
        file.write(part.data)
        file.flush()
    except OSError as error:
        message = Advice(f"Writing scratch data to '{folder}' failed: {error.strerror}. ", _FIX)
        raise OSError(error.errno, message) from None


def _read(file: Any, position: int, out: Numbers) -> None:
    file.seek(position)
    for run in _runs(out):
        part = run if run.flags.c_contiguous else np.empty(run.shape, run.dtype)
        if file.readinto(part.data) != part.nbytes:
            raise OSError("A scratch file is shorter than what was written to it. Check the disk.")
        if part is not run:
            run[...] = part


def _runs(array: Numbers) -> list[Numbers]:
    """Cut a view into contiguous parts, as long as they are worth a read each."""
    if array.flags.c_contiguous or array[0].nbytes < _SHORTEST_READ:
        return [array]
    return [run for part in array for run in _runs(part)]


def _close_quietly(file: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # a failed write has been reported already
        file.close()
