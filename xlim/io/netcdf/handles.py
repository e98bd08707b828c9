"""Keeping xarray from reading a file that has been replaced.

It shares one open NetCDF handle between all readers of a path, whichever file is there now.
"""

from __future__ import annotations

import os

from xarray.backends.file_manager import FILE_CACHE
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

_LAST_SEEN: dict[str, tuple[int, int]] = {}


def forget(path: str) -> None:
    """Close the handles that xarray holds for a path. It opens them again when it needs to."""
    target = os.path.realpath(path)
    with NETCDF4_PYTHON_LOCK:
        for key in list(FILE_CACHE):
            if target in map(os.path.realpath, _texts(key)) and (
                handle := FILE_CACHE.pop(key, None)
            ):
                handle.close()


def forget_if_changed(path: str, state: tuple[int, int]) -> None:
    """Do so if the file's size or time is not what it was when xlim last opened it."""
    if _LAST_SEEN.setdefault(path, state) != state:
        forget(path)
        _LAST_SEEN[path] = state


def _texts(key: object) -> list[str]:
    """Return every string in a cache key, whose layout is xarray's own business."""
    if isinstance(key, list | tuple):
        return [text for part in key for text in _texts(part)]
    return [key] if isinstance(key, str) else []
