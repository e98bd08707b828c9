"""Each result's record of the calls that made it."""

from __future__ import annotations

import functools
import inspect
import numbers
import os
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import numpy as np
import xarray as xr

from xlim._version import __version__

MADE_BY = "made_by"
_MOST_VALUES = 32
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result", bound=xr.DataArray | xr.Dataset)


def recorded(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Give a function's result a line for its call, after those of its first argument."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def recording(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        result, given = function(*args, **kwargs), signature.bind(*args, **kwargs).arguments
        first = next(iter(given.values()))
        earlier = getattr(first, "_made_by", None) or getattr(first, "attrs", {}).get(MADE_BY, "")
        result.attrs = result.attrs | {MADE_BY: after_call(earlier, function.__name__, given)}
        return result

    return recording


def after_call(earlier: str, name: str, given: Mapping[str, Any]) -> str:
    """Return a record with one more line."""
    shown = (f"{key}={_brief(v)}" for key, v in given.items() if v is not None and key != "self")
    return f"{earlier}\nxlim {__version__}: {name}({', '.join(shown)})".lstrip()


def _brief(value: Any) -> str:
    """Spell out a small argument, and name a large one without reading it."""
    if isinstance(value, xr.DataArray):
        return f"<{value.name or 'DataArray'}>"
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if isinstance(value, str):
        return repr(str(value))
    if isinstance(value, numbers.Number | None):
        return str(value)
    if isinstance(value, np.ndarray) and value.size <= _MOST_VALUES:
        return f"{_brief(np.asarray(value).tolist())} {getattr(value, 'unit', '')}".rstrip()
    if isinstance(value, list | tuple) and len(value) <= _MOST_VALUES:
        return f"[{', '.join(map(_brief, value))}]"
    if isinstance(value, Mapping) and not isinstance(value, xr.Dataset):
        return "{" + ", ".join(f"{key!r}: {_brief(each)}" for key, each in value.items()) + "}"
    return f"<{getattr(value, '__name__', type(value).__name__)}>"
