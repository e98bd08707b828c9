"""What kind of file a path holds, judged by its content."""

from __future__ import annotations

import contextlib
import errno
import gzip
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator

from xlim._advice import Advice, message_of
from xlim._types import PathLike

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    b"SIMPLE  =": "fits",
    b"CDF\x01": "classic",
    b"CDF\x02": "classic",
    b"CDF\x05": "classic",
    b"PK\x03\x04": "npz",
}
_START = 4096 + len(_HDF5)


class FileError(ValueError):
    """A file's content is at fault. The message names the file."""

    def __init__(self, path: str, problem: str | None = None) -> None:
        super().__init__(path if problem is None else Advice(f"'{path}' ", problem))


def existing(path: PathLike) -> str:
    """Return the absolute path of a local file or folder."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Expected the path of a file, not {type(path).__name__}.")
    full = os.path.abspath(os.path.expanduser(path))
    if not os.path.exists(full):
        raise FileNotFoundError(errno.ENOENT, "No such file", os.fspath(path))
    return full


def is_gzipped(path: str) -> bool:
    """Return whether a file is compressed with gzip."""
    if os.path.isdir(path):
        return False
    with open(path, "rb") as file:
        return file.read(2) == b"\x1f\x8b"


def first_bytes(path: str, count: int = _START) -> bytes:
    """Return the start of a file, unpacked."""
    with reading(path), (gzip.open if is_gzipped(path) else open)(path, "rb") as file:
        return bytes(file.read(count))


def format_of(path: str) -> str:
    """Return ``zarr``, ``fits``, ``classic`` (NetCDF 3), ``hdf5``, ``npz`` or ``text``."""
    if os.path.isdir(path):
        if is_zarr(path):
            return "zarr"
        raise FileError(path, "is a folder, and not a Zarr store.")
    start = first_bytes(path)
    if not start:
        raise FileError(path, "is empty.")
    if start[:1] == b"\x80" and start[1:2] in b"\x02\x03\x04\x05":
        raise FileError(
            path,
            "is a pickle, which could run any code, so xlim does not open it. Where you trust it, "
            "as with a MeerKLASS UHF map, load it and save its arrays as FITS or NetCDF.",
        )
    kind = next((kind for magic, kind in _SIGNATURES.items() if start.startswith(magic)), "text")
    if any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048, 4096)):
        kind = "hdf5"
    if kind not in ("fits", "text") and is_gzipped(path):
        raise FileError(path, "is compressed with gzip. Unpack it first.")
    return kind


def is_zarr(path: str) -> bool:
    """Return whether a folder is a Zarr group."""
    return any(os.path.exists(os.path.join(path, name)) for name in ("zarr.json", ".zgroup"))


@contextlib.contextmanager
def reading(path: str) -> Iterator[None]:
    """Turn the many ways in which libraries fail on a damaged file into one error that names it."""
    damage = (
        OSError,
        EOFError,
        RuntimeError,
        LookupError,
        ArithmeticError,
        TypeError,
        AttributeError,
        SyntaxError,  # this and the next, from the header of a NumPy array
        tokenize.TokenError,
    )
    try:
        yield
    except (FileError, FileNotFoundError, PermissionError):
        raise
    except (*damage, zlib.error, zipfile.BadZipFile) as error:
        if getattr(error, "errno", None) == errno.ENOSPC:
            raise
        raise FileError(path, f"is truncated or damaged: {_one_line(error)}") from error
    except ValueError as error:
        raise FileError(path, Advice("cannot be read: ", _one_line(error))) from error


def _one_line(error: Exception) -> str:
    message = message_of(error)
    if isinstance(error, KeyError) and " " not in message:  # which is only the key
        return f"{message} is missing or unknown."
    return message if isinstance(message, Advice) else " ".join(message.split())[:600]
