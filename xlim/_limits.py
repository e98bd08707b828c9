"""Sizes well above real use, past which xlim refuses before it allocates."""

from xlim._deferred import psutil

MAX_BINS = 100_000
MAX_TRACERS = 256
MAX_AXIS_LENGTH = 2**24
MAX_UNPACKED_BYTES = 16 * 2**30


def in_bytes(count: float) -> str:
    """Format a size for a message."""
    from dask.utils import format_bytes

    return format_bytes(int(count))


def require_memory(needed: float, what: str, fix: str) -> None:
    """Refuse an allocation of more than half of the machine's memory."""
    limit = psutil.virtual_memory().total // 2
    if needed > limit:
        raise ValueError(
            f"{what} needs {in_bytes(needed)}, more than half of this machine's memory "
            f"({in_bytes(limit)}). {fix}"
        )
