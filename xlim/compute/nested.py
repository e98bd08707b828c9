"""Lists and named tuples of arrays, taken apart for dask and put together again."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from xlim._types import Array

Nested = Any  # an array, or a list or tuple of these


def leaves(nested: Nested) -> list[Array]:
    """Return the arrays of a structure, in order."""
    if isinstance(nested, list | tuple):
        return [leaf for part in nested for leaf in leaves(part)]
    return [nested]


def filled(like: Nested, arrays: Iterable[Array]) -> Nested:
    """Return a structure like another, which holds these arrays."""
    arrays = iter(arrays)
    if not isinstance(like, list | tuple):
        return next(arrays)
    return getattr(type(like), "_make", type(like))([filled(part, arrays) for part in like])


def mapped(function: Callable[[Array], Array], nested: Nested) -> Nested:
    """Apply a function to each array of a structure."""
    return filled(nested, map(function, leaves(nested)))


def is_lazy(*arrays: Nested) -> bool:
    """Return whether any of the arrays is a dask array."""
    return any(hasattr(array, "__dask_graph__") for array in leaves(arrays))


def known(array: Array) -> Array | None:
    """Return an array if its values can be had with no computing, and otherwise None."""
    return None if is_lazy(array) else array


def sees_every_field(array: Array, core: int) -> bool:
    """Return whether a step gets all of an array's fields at once, before its ``core`` axes."""
    return not is_lazy(array) or array.ndim == core


def may_overwrite(*arrays: Nested) -> bool:
    """Return whether a step may work in place. A task may not, since it can be run again."""
    return not is_lazy(*arrays)


def converted(function: Callable[[Any], Array], array: Array) -> Array:
    """Apply a function that changes the kind of an array, but not its shape, to each block."""
    return (
        array.map_blocks(function, meta=function(array._meta))
        if is_lazy(array)
        else function(array)
    )
