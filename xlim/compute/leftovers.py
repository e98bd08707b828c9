"""Temporary files that bear the name of their process, so that the next can clear up after it."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import re
import shutil
import socket
from collections.abc import Iterator

from xlim._deferred import psutil


def owned_prefix() -> str:
    """Return the start of a name that marks a file or a folder as this process's."""
    return f"xlim-{_machine()}-{os.getpid()}-"


def abandoned(folder: str) -> Iterator[str]:
    """Yield what dead processes of this user left in a folder. Other machines' cannot be judged."""
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in list(entries):
            match = re.match(rf"\.?xlim-{_machine()}-(\d{{1,9}})-", entry.name)
            if match and not psutil.pid_exists(int(match[1])) and _is_ours(entry):
                yield entry.path


def remove(path: str) -> None:
    """Remove a file or a folder, if it is still there."""
    shutil.rmtree(path, ignore_errors=True)
    with contextlib.suppress(OSError):
        os.remove(path)


def sweep(folder: str) -> None:
    """Remove all that is `abandoned` in a scratch folder, but for drafts."""
    for path in abandoned(folder):
        if not os.path.basename(path).startswith("."):
            remove(path)


def _is_ours(entry: os.DirEntry[str]) -> bool:
    is_own = not hasattr(os, "getuid") or entry.stat(follow_symlinks=False).st_uid == os.getuid()
    return is_own and not entry.is_symlink()


@functools.cache
def _machine() -> str:
    """Identify the set of processes that this one's number belongs to. A container has its own."""
    space = os.readlink("/proc/self/ns/pid") if os.path.exists("/proc/self/ns/pid") else ""
    return hashlib.sha256(f"{socket.gethostname()}{space}".encode()).hexdigest()[:8]
