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
from xlim.compute import leftovers
from xlim.io.files import is_zarr
from xlim.io.netcdf.handles import forget

_OLD, _PROBE_BYTES = ".replaced", 2**16
_WRITERS = {".nc": "lim.to_netcdf", ".fits": "lim.to_fits", ".zarr": "lim.to_zarr"}


@contextlib.contextmanager
def replacing(path: PathLike, size: int, *, overwrite: bool, folder: bool = False) -> Iterator[str]:
    """Yield a draft's path beside ``path``, and move the draft there if the block succeeds."""
    target = writable(path, overwrite=overwrite, folder=folder)
    parent, name = os.path.split(target)
    _clear_up(parent)
    if size > (free := shutil.disk_usage(parent).free):
        message = (
            f"Writing '{path}' needs {in_bytes(size)}, but its disk has {in_bytes(free)} free."
        )
        raise OSError(errno.ENOSPC, message)
    prefix = "." + leftovers.owned_prefix()
    with tempfile.TemporaryDirectory(
        prefix=prefix, dir=parent, ignore_cleanup_errors=True
    ) as drafts:
        draft = os.path.join(drafts, name)
        try:
            yield draft
        except BaseException as error:
            cause = _write_failure(error, drafts)
            # HDF5 may be unable to close it, and so keep its space.
            with contextlib.suppress(OSError):
                os.truncate(draft, 0)
            if cause is None:
                raise
            message = (
                f"Writing '{path}' failed, and nothing was changed. Is its disk full? ({cause})"
            )
            raise OSError(getattr(cause, "errno", None) or errno.EIO, message) from error
        try:
            _move(draft, target, overwrite=overwrite)
        except FileExistsError:
            raise FileExistsError(
                errno.EEXIST, f"'{path}' was made by another job meanwhile."
            ) from None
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


def _write_failure(error: BaseException, drafts: str) -> BaseException | None:
    """Return the error that says why the disk took no more, if that is what happened."""
    if isinstance(error, PermissionError) and drafts in str(error):
        try:  # netCDF calls any failure to make a file a lack of permission
            with open(os.path.join(drafts, ".probe"), "wb") as file:
                file.write(bytes(_PROBE_BYTES))
        except OSError as cause:
            return cause
    if isinstance(error, RuntimeError):
        return error if str(error).startswith("NetCDF: HDF") else None
    is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return error if is_full and "scratch" not in str(error) else None


def _clear_up(folder: str) -> None:
    """Remove killed processes' drafts, and put back any store that one was just replacing."""
    for drafts in leftovers.abandoned(folder):
        with contextlib.suppress(OSError):
            for name in os.listdir(os.path.join(drafts, _OLD)):
                if not os.path.lexists(target := os.path.join(folder, name)):
                    os.rename(os.path.join(drafts, _OLD, name), target)
        leftovers.remove(drafts)


def _move(draft: str, target: str, *, overwrite: bool) -> None:
    if not overwrite:
        try:
            return os.link(draft, target)  # which, unlike a rename, fails if the name is taken
        except OSError:  # so it is, or this is a folder, or the disk has no links
            if os.path.lexists(target):
                raise FileExistsError from None
    if os.path.exists(target):
        shutil.copymode(target, draft)
    if not os.path.isdir(target):
        return os.replace(draft, target)
    # No system call swaps two folders, so the old one is put back if the second step fails.
    os.mkdir(aside := os.path.join(os.path.dirname(draft), _OLD))
    os.rename(target, old := os.path.join(aside, os.path.basename(target)))
    try:
        return os.rename(draft, target)
    except BaseException:
        os.rename(old, target)
        raise
