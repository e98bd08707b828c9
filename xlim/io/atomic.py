"""Writing an output whole, or not at all."""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
import tempfile
from collections.abc import Iterator

from xlim._limits import in_bytes
from xlim._types import PathLike
from xlim.io.files import is_zarr
from xlim.io.netcdf.handles import forget

_WRITERS = {".nc": "lim.to_netcdf", ".fits": "lim.to_fits", ".zarr": "lim.to_zarr"}


@contextlib.contextmanager
def replacing(path: PathLike, size: int, *, overwrite: bool, folder: bool = False) -> Iterator[str]:
    """Yield a draft's path beside ``path``, and move the draft there if the block succeeds."""
    target = writable(path, overwrite=overwrite, folder=folder)
    parent, name = os.path.split(target)
    if size > (free := shutil.disk_usage(parent).free):
        message = (
            f"Writing '{path}' needs {in_bytes(size)}, but its disk has {in_bytes(free)} free."
        )
        raise OSError(errno.ENOSPC, message)
    with tempfile.TemporaryDirectory(
        prefix=".xlim-", dir=parent, ignore_cleanup_errors=True
    ) as drafts:
        draft = os.path.join(drafts, name)
        try:
            yield draft
        except (OSError, RuntimeError) as error:
            if not _is_write_failure(error):
                raise
            message = (
                f"Writing '{path}' failed, and nothing was changed. Is its disk full? ({error})"
            )
            raise OSError(getattr(error, "errno", None) or errno.EIO, message) from error
        _move(draft, target)
    forget(target)


def refuse_other_ending(path: PathLike, writer: str) -> None:
    """Refuse a name that promises another format than the one being written."""
    promised = _WRITERS.get(os.path.splitext(str(path).rstrip("/"))[1].lower(), writer)
    if promised != writer:
        raise ValueError(f"'{path}' is named as another format. Rename it, or use {promised}.")


def writable(path: PathLike, *, overwrite: bool, folder: bool = False) -> str:
    """Check an output's path, and return it with links resolved."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Expected the path of a file to write, not {type(path).__name__}.")
    target = os.path.realpath(os.path.expanduser(path))
    if not os.path.isdir(os.path.dirname(target)):
        raise FileNotFoundError(errno.ENOENT, f"The folder for '{path}' does not exist. Create it.")
    if not os.path.exists(target):
        return target
    if not overwrite:
        raise FileExistsError(errno.EEXIST, f"'{path}' exists already.")
    if not (is_zarr(target) if folder else os.path.isfile(target)):
        kind = "Zarr store" if folder else "file"
        raise FileExistsError(errno.EEXIST, f"'{path}' is not a {kind}, so it is not replaced.")
    if not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, f"'{path}' is read-only, so it is not replaced.")
    return target


def _is_write_failure(error: Exception) -> bool:
    if isinstance(error, RuntimeError):
        return str(error).startswith("NetCDF:")
    full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return full and "scratch" not in str(error)


def _move(draft: str, target: str) -> None:
    if os.path.exists(target):
        shutil.copymode(target, draft)
    if not os.path.isdir(target):
        os.replace(draft, target)
        return
    # No system call swaps two folders, so the old one is put back if the second step fails.
    os.rename(target, draft + ".old")
    try:
        os.rename(draft, target)
    except BaseException:
        os.rename(draft + ".old", target)
        raise
