"""NumPy archives, read without ever unpickling."""

from __future__ import annotations

import math
import pickletools
import re
import zipfile
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xlim._limits import require_memory
from xlim._types import Numbers
from xlim.io.files import FileError
from xlim.io.source import Source, Window, require_unpackable

_BYTES_AT_ONCE, _LARGEST_PICKLE = 2**24, 2**16
_IN_SCALAR = re.compile(r"numpy.*|scalar|dtype|f[48]|[<>|]")


@dataclass(frozen=True)
class Member:
    """One array in an archive."""

    source: Source
    name: str
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]
    offset: int

    def whole(self) -> Numbers:
        """Read all of it."""
        size = math.prod(self.shape) * self.dtype.itemsize
        require_memory(size, f"Reading '{self.source.name}'", "Split the file.")
        if not self.shape:
            return replace(self, shape=(1,)).whole().reshape(())
        return self(tuple(slice(0, length) for length in self.shape))

    def __call__(self, window: Window) -> Numbers:
        """Read a window, holding only a few of the stored rows at a time."""
        flip = slice(None, None, -1 if self.fortran else 1)
        (rows, *rest), shape = window[flip], self.shape[flip]
        row_bytes = math.prod(shape[1:]) * self.dtype.itemsize
        step = max(1, _BYTES_AT_ONCE // max(1, row_bytes))
        out = np.empty(
            [part.stop - part.start for part in (rows, *rest)], self.dtype.newbyteorder("=")
        )
        with (
            self.source.path() as path,
            zipfile.ZipFile(path) as archive,
            archive.open(self.name) as file,
        ):
            file.read(self.offset)
            if rows.start:  # after a seek, zipfile may no longer verify the checksum
                file.seek(self.offset + rows.start * row_bytes)
            for start in range(0, len(out), step):
                count = min(step, len(out) - start)
                block = np.frombuffer(file.read(count * row_bytes), self.dtype)
                out[start : start + count] = block.reshape(count, *shape[1:])[(slice(None), *rest)]
        return out.T if self.fortran else out


def members(source: Source) -> dict[str, Member]:
    """List an archive's arrays, leaving out pickled objects."""
    found = {}
    with source.path() as path, zipfile.ZipFile(path) as archive:
        entries = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
        if not entries:
            raise FileError(
                source.name, "is a zip archive with no NumPy arrays. Save a spreadsheet as CSV."
            )
        require_unpackable(source.name, sum(e.file_size for e in entries if e.compress_type))
        for entry in entries:
            with archive.open(entry) as file:
                formats = np.lib.format
                first = formats.read_magic(file) == (1, 0)
                header = (
                    formats.read_array_header_1_0 if first else formats.read_array_header_2_0
                )(file)
                member = Member(source, entry.filename, *header, file.tell())
            if member.dtype.hasobject:
                continue
            if min(member.shape, default=0) < 0:
                raise FileError(source.name, f"is damaged: {entry.filename} has a negative length.")
            if member.offset + math.prod(member.shape) * member.dtype.itemsize > entry.file_size:
                raise FileError(
                    source.name, f"is truncated: {entry.filename} claims more data than it holds."
                )
            found[entry.filename.removesuffix(".npy")] = member
    return found


def pickled_numbers(source: Source, name: str, keys: tuple[str, ...]) -> list[float]:
    """Return numbers of a small pickled dictionary, or 0 for any that it lacks.

    The pickle is only disassembled: nothing in it is run.
    """
    with source.path() as path, zipfile.ZipFile(path) as archive:
        if f"{name}.npy" not in archive.namelist():
            return [0.0] * len(keys)
        with archive.open(f"{name}.npy") as file:
            content = file.read(_LARGEST_PICKLE)
    if not any(key.encode() in content for key in keys):
        return [0.0] * len(keys)
    found, key = dict.fromkeys(keys, 0.0), None
    for opcode, value, _ in pickletools.genops(content[content.index(b"\n") + 1 :]):
        if isinstance(value, str) and value in keys:
            key = value
        elif key and isinstance(value, bytes) and len(value) in (4, 8):  # a NumPy scalar
            found[key], key = float(np.frombuffer(value, f"<f{len(value)}")[0]), None
        elif opcode.name in ("BINUNICODE", "SHORT_BINUNICODE") and not _IN_SCALAR.fullmatch(
            str(value)
        ):
            key = None  # the next key has begun, so this one held no float
        elif key and isinstance(value, float):
            found[key], key = value, None
    return list(found.values())
