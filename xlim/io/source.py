"""Files that are read piece by piece, by any thread or worker, with no handle kept open."""

from __future__ import annotations

import contextlib
import gzip
import os
import tempfile
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from xlim._limits import MAX_AXIS_LENGTH, MAX_UNPACKED_BYTES, in_bytes
from xlim._types import Numbers
from xlim.io.files import FileError, is_gzipped, reading
from xlim.options import scratch_dir

Window = tuple[slice, ...]


class Source:
    """A file as it was when it was opened. A gzipped one is unpacked to scratch, once."""

    def __init__(self, name: str) -> None:
        self.name = self._path = name
        if is_gzipped(name):
            descriptor, self._path = tempfile.mkstemp(prefix="xlim-", dir=scratch_dir())
            weakref.finalize(self, _remove, self._path)
            with open(descriptor, "wb") as target:
                _unpack(name, target)
        self.state = self._state()
        self.size = self.state[0]

    def __deepcopy__(self, memo: Any) -> Source:
        return self  # a copy would not keep the unpacked file alive

    @contextlib.contextmanager
    def path(self) -> Iterator[str]:
        """Yield the path to read from."""
        if self._state() != self.state:
            raise FileError(self.name, "has changed since it was opened. Open it again.")
        with reading(self.name):
            yield self._path

    def _state(self) -> tuple[int, int]:
        status = os.stat(self._path)
        return status.st_size, status.st_mtime_ns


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


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):
        os.remove(path)
