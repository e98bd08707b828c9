"""The two numbers by which a result's window function is told from another's."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xlim._types import Array, Numbers
from xlim._warning import warn
from xlim.compute.labelled import on_each_field
from xlim.compute.nested import known
from xlim.cube.bins import BIN_DIMS
from xlim.models.setup import Setup, mismatch_message

_SAME_CHECKSUM, _SAME_FILL = 3e-3, 1e-3
# A few more flags change a window's fill by up to this, and its checksum by about the root of that.
_NEARLY_SAME_FILL, _CHECKSUM_SCATTER = 0.02, 6
_LEAST_FILL, _MOST_WINDOWS = 1e-5, 1000
_LONG_NAMES = "effective fraction of the voxels", "checksum of the window function, times its fill"


class WindowSignature(NamedTuple):
    """For each field, the fraction of the grid that its window fills, and that times a checksum.

    Their ratio outlasts arithmetic on a whole Dataset, such as the mean of many mocks' spectra.
    """

    window_fill: Array
    window_checksum: Array


def signature_variables(
    window: WindowSignature, dims: Sequence[Hashable]
) -> dict[str, xr.Variable]:
    """Return a signature as a spectrum holds it."""
    return {
        name: xr.Variable(dims, values, {"units": "1", "long_name": text})
        for name, values, text in zip(window._fields, window, _LONG_NAMES, strict=True)
    }


def signature_attrs(window: WindowSignature) -> dict[str, Any]:
    """Return as much of a signature as the attributes of a ``power`` can hold."""
    if known(window.window_fill) is None:
        return {}
    distinct = dict.fromkeys(zip(*(np.ravel(each).tolist() for each in window), strict=True))
    return {"xlim_window": np.ravel([*distinct])} if len(distinct) <= _MOST_WINDOWS else {}


def through_same_window(
    values: xr.Variable, result: xr.Dataset, given: object, name: str, *, only_warn: bool
) -> xr.Variable:
    """Return values, once ``given`` is known to have the result's window. That may be lazy."""
    stored = np.ravel(given.attrs.get("xlim_window", ())) if isinstance(given, xr.DataArray) else ()
    if len(stored) and len(stored) % 2 == 0 and _signature(result):  # those of all its fields
        check = functools.partial(_checked_among, name, only_warn, 0, np.reshape(stored, (-1, 2)))
        return _once_checked(values, check, _signature(result))
    signatures = _signatures(result, given)
    if signatures is None:
        flags = [_is_weighted(each) for each in (result, given)]
        if None not in flags and flags[0] != flags[1]:
            _report_window(name, is_refused=not only_warn)
        elif flags[1] and isinstance(given, xr.DataArray) and _signature(result):
            warn(
                f"{name} is the power alone of a lazy spectrum, which cannot show that it has the "
                "same weights and window function. Give the whole Dataset."
            )
        return values
    return _once_checked(values, functools.partial(_checked_window, name, only_warn), signatures)


def through_one_of(
    values: xr.Variable, result: xr.Dataset, windows: Sequence[Sequence[float]], name: str
) -> xr.Variable:
    """Do as `through_same_window`, and warn if the result's is far from all of these signatures."""
    check = functools.partial(_checked_among, name, True, 1, np.array(windows))
    return _once_checked(values, check, _signature(result))


def window_mismatch(ours: WindowSignature, theirs: WindowSignature) -> Numbers:
    """Return 0 where two windows are the same, 1 where they differ by a few flags, and else 2."""
    fills = [np.where(w.window_fill > _LEAST_FILL, w.window_fill, np.nan) for w in (ours, theirs)]
    change = np.abs(fills[0] / fills[1] - 1)
    distance = np.abs(ours.window_checksum / fills[0] - theirs.window_checksum / fills[1])
    # A Dataset that has been scaled has another fill, but its checksum is the same to rounding.
    is_same = (distance < _SAME_CHECKSUM / 100) | (
        (distance < _SAME_CHECKSUM) & (change < _SAME_FILL)
    )
    is_far = (change > _NEARLY_SAME_FILL) | (distance > _CHECKSUM_SCATTER * np.sqrt(change))
    return np.where(is_same, 0, np.where(is_far, 2, np.isfinite(distance)))


def _report_window(name: str, *, is_refused: bool) -> None:
    message = mismatch_message(name, "another window function: other weights, or another mask")
    if is_refused:
        raise ValueError(message)
    warn(message)


def _once_checked(
    values: xr.Variable, check: Callable[..., Numbers], inputs: Sequence[xr.Variable]
) -> xr.Variable:
    (ones,) = on_each_field(check, [(each, ()) for each in inputs], [{}], one_at_a_time=False)
    return values if known(ones.data) is not None else values * ones


def _checked_among(
    name: str, only_warn: bool, allowed: int, others: Numbers, *own: Numbers
) -> Numbers:
    ours = WindowSignature(*(each[..., None] for each in own))
    mismatch = window_mismatch(ours, WindowSignature(*others.T)).min(axis=-1)
    return _reported(name, only_warn, np.where(mismatch > allowed, mismatch, 0))


def _checked_window(name: str, only_warn: bool, *numbers: Numbers) -> Numbers:
    mismatch = window_mismatch(WindowSignature(*numbers[:2]), WindowSignature(*numbers[2:]))
    return _reported(name, only_warn, mismatch)


def _reported(name: str, only_warn: bool, mismatch: Numbers) -> Numbers:
    if mismatch.any():
        _report_window(name, is_refused=not only_warn and bool((mismatch > 1).any()))
    return np.ones(mismatch.shape)


def _signatures(result: xr.Dataset, given: object) -> list[xr.Variable] | None:
    """Return both results' signatures. Those of earlier releases have at most a fill."""
    ours, theirs = _signature(result), _signature(given)
    if ours and theirs:
        return [*ours, *theirs]
    if not isinstance(given, xr.Dataset) or given.attrs.get("stage") != "expected":
        return None
    unknown, fill = xr.Variable((), np.nan), _stored_fill(given)
    if fill is None or (found := _stored_fill(result, nearest_to=fill)) is None:
        return None
    return [found, unknown, fill, unknown]


def _signature(result: object) -> list[xr.Variable]:
    if isinstance(result, xr.Dataset) and set(WindowSignature._fields) <= set(result):
        variables = (result[name].variable for name in WindowSignature._fields)
        # where and concat spread a number over the bins.
        return [v.max(d) if (d := [*{*v.dims} & {*BIN_DIMS}]) else v for v in variables]
    return []


def _stored_fill(result: xr.Dataset, nearest_to: xr.Variable | None = None) -> xr.Variable | None:
    volume = result.attrs.get("volume", 1.0)
    if "effective_volume" in result:
        return result["effective_volume"].variable / volume
    if "effective_volumes" in result.attrs and nearest_to is not None:
        fills = xr.Variable("field_", np.array(result.attrs["effective_volumes"].split(), float))
        return nearest_to + abs(nearest_to - fills / volume).min("field_")
    # Where voxels differ in volume, the two kinds of fill differ too.
    return None if "sky" in result.attrs else next(iter(_signature(result)), None)


def _is_weighted(result: object) -> bool | None:
    if setup := Setup.stored(result):
        return setup.weighted
    flag = getattr(result, "attrs", {}).get("weighted")
    return None if flag is None else bool(flag)
