"""The one door for arrays that carry a mask or a unit, which `numpy.asarray` would drop."""

from __future__ import annotations

import re
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xlim.compute.nested import converted

Labelled = TypeVar("Labelled", xr.DataArray, xr.Variable)


def unit_in(values: Any) -> Any:
    """Return the unit of an astropy or pint quantity, a column or a labelled array, or None."""
    if isinstance(values, xr.DataArray | xr.Variable):
        own = unit_in(_held(values))
        unit = values.attrs.get("units") if own is None else own
        return str(unit) if type(unit) is np.ndarray else unit  # which no test of truth can take
    if _is_pint(values):
        return re.sub(r" ?\*\* ?", "**", f"{values.units:~D}") or "1"
    return getattr(_sample(values), "unit", None)


def bare(values: Any) -> Any:
    """Return an array with no unit, and with NaN where it was masked."""
    if isinstance(values, xr.DataArray | xr.Variable):
        values = values.data
    if _is_pint(values):
        return bare(values.magnitude)
    return converted(_plain, values) if _is_wrapped(values) else values


def _plain(values: Any) -> Any:
    numbers, mask = np.asarray(getattr(values, "unmasked", values)), getattr(values, "mask", None)
    if mask is None or numbers.dtype.kind not in "fiub":
        return numbers if mask is None else np.ma.array(numbers, mask=mask)
    return np.where(mask, np.result_type(numbers, np.float32).type(np.nan), numbers)


def unwrapped(array: Labelled) -> Labelled:
    """Return a labelled array with `bare` values, and with any unit among its attributes."""
    if not isinstance(array, xr.DataArray | xr.Variable) or not _is_wrapped(_held(array)):
        return array
    result, unit = array.copy(deep=False, data=bare(array)), unit_in(array)
    if unit is not None:
        result.attrs = array.attrs | {"units": str(unit) or "1"}
    return result


def _held(array: xr.DataArray | xr.Variable) -> Any:
    """Return what an array holds. Its public ``data`` would read a whole file."""
    return (array.variable if isinstance(array, xr.DataArray) else array)._data


def _sample(values: Any) -> Any:
    """Return an empty array of the kind of a lazy one's blocks."""
    return getattr(values, "_meta", values)


def _is_pint(values: Any) -> bool:
    return hasattr(type(values), "magnitude") and hasattr(type(values), "units")


def _is_wrapped(values: Any) -> bool:
    sample = values if _is_pint(values) else _sample(values)
    return _is_pint(values) or (isinstance(sample, np.ndarray) and type(sample) not in _PLAIN)


_PLAIN = (np.ndarray, np.memmap)
