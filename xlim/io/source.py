"""Files that are read piece by piece, by any thread or worker, with no handle kept open."""

from __future__ import annotations

import contextlib
import functools
import gzip
import os
import threading
import uuid
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from xlim._limits import MAX_AXIS_LENGTH, MAX_UNPACKED_BYTES, in_bytes
from xlim._types import Numbers
from xlim.compute import leftovers
from xlim.io.files import FileError, is_gzipped, reading
from xlim.options import scratch_dir

Window = tuple[slice, ...]


class Source:
    """A file as it was when it was opened. A gzipped one is unpacked to scratch, once."""

    def __init__(self, name: str) -> None:
        self.name, self.state = name, _state(name)
        self._unpacked = _Unpacked(name) if is_gzipped(name) else None
        with self.path() as path:
            self.size = os.path.getsize(path)

    def __deepcopy__(self, memo: object) -> Source:
        return self  # a copy would unpack the file again

    @contextlib.contextmanager
    def path(self) -> Iterator[str]:
        """Yield the path to read from."""
        self._require_unchanged()
        path = self._unpacked.path() if self._unpacked else self.name
        with reading(self.name):
            yield path
        self._require_unchanged()

    def _require_unchanged(self) -> None:
        if not (self._unpacked and self._unpacked.is_here) and _state(self.name) != self.state:
            raise FileError(self.name, "has changed since it was opened. Open it again.")


class _Unpacked:
    """A file, unpacked. Each process has its own, since none knows how long another's lasts."""

    def __init__(self, name: str, folder: str | None = None, elsewhere: str | None = None) -> None:
        self._name, self._folder, self._elsewhere = name, folder or scratch_dir(), elsewhere
        self._path, self._lock = "", threading.Lock()

    def __reduce__(self) -> tuple[object, ...]:
        return _Unpacked, (self._name, self._folder, self._path or self._elsewhere)

    @property
    def is_here(self) -> bool:
        return bool(self._path)

    def path(self) -> str:
        with self._lock:
            self._path = self._path or self._made()
            return self._path

    def _made(self) -> str:
        os.makedirs(self._folder, exist_ok=True)
        leftovers.sweep(self._folder)
        path = os.path.join(self._folder, leftovers.owned_prefix() + uuid.uuid4().hex)
        weakref.finalize(self, leftovers.remove, path)
        try:
            os.link(self._elsewhere or "", path)  # which takes no time and no space
        except OSError:
            with open(path, "xb", opener=functools.partial(os.open, mode=0o600)) as target:
                _unpack(self._name, target)
        return path


def on_demand(read: Callable[[Window], Numbers], shape: tuple[int, ...], dtype: Any) -> Any:
    """Return data for an xarray variable that calls ``read`` with plain slices when it is used."""
    require_sane(shape)
    return indexing.LazilyIndexedArray(_OnDemand(read, shape, np.dtype(dtype).newbyteorder("=")))


def require_sane(shape: tuple[int, ...]) -> None:
    """Refuse an axis whose labels alone would be large."""
    if max(shape, default=0) > MAX_AXIS_LENGTH:
        raise ValueError(
            f"it has an axis of {max(shape)} points, over the limit of {MAX_AXIS_LENGTH}."
        )


def require_unpackable(name: str, size: int) -> None:
    """Refuse a compressed file that is too large once unpacked."""
    if size > MAX_UNPACKED_BYTES:
        limit = in_bytes(MAX_UNPACKED_BYTES)
        raise FileError(name, f"unpacks to more than the limit of {limit}. Unpack it yourself.")


class _OnDemand(BackendArray):
    def __init__(
        self, read: Callable[[Window], Numbers], shape: tuple[int, ...], dtype: Any
    ) -> None:
        self._read, self.shape, self.dtype = read, shape, dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._basic)

    def _basic(self, key: tuple[int | slice, ...]) -> Numbers:
        picks = [range(length)[each] for each, length in zip(key, self.shape, strict=True)]
        spans = [pick if isinstance(pick, range) else range(pick, pick + 1) for pick in picks]
        if not all(spans):
            return np.empty([len(pick) for pick in picks if isinstance(pick, range)], self.dtype)
        values = self._read(tuple(slice(span[0], span[-1] + 1) for span in spans))
        steps = tuple(slice(None, None, p.step) if isinstance(p, range) else 0 for p in picks)
        return np.asarray(values[steps], self.dtype)


def _unpack(name: str, target: Any) -> None:
    with reading(name), gzip.open(name, "rb") as packed:
        while part := packed.read(2**22):
            require_unpackable(name, target.tell() + len(part))
            target.write(part)


def _state(path: str) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns
