"""Any result as a flat mapping of arrays, which can be stored and compared one by one.

``power`` is a variable's values, ``power@dims`` its dimensions and ``power@units`` an attribute.
``@redshift`` is an attribute of the whole. A DataArray's own values are ``values``. The parts of a
mapping of results are ``part:power``.
"""

import json

import numpy as np
import xarray as xr
from astropy.table import Table
from astropy.units import Quantity

_PROVENANCE = ("made_by", "history", "xlim_version")


def contents_of(result):
    if isinstance(result, Table):
        columns = {name: Quantity(result[name]) for name in result.colnames}
        return contents_of(columns) | _attributes("", result.meta)
    if isinstance(result, dict):
        return {
            f"{part}:{name}".removesuffix(":values"): values
            for part, each in result.items()
            for name, values in contents_of(each).items()
        }
    if isinstance(result, Quantity):
        return {"values": np.asarray(result.value), "values@units": np.array(str(result.unit))}
    if isinstance(result, xr.DataArray):
        named = {"values@name": _array(result.name)}
        return _labelled(result.compute().to_dataset(name="values")) | named
    return (
        _labelled(result.compute())
        if isinstance(result, xr.Dataset)
        else {"values": _array(result)}
    )


def _labelled(dataset):
    contents = _attributes("", dataset.attrs)
    for name, variable in dataset.variables.items():
        contents[name] = _array(variable.values)
        contents[f"{name}@dims"] = np.array(" ".join(variable.dims))
        contents |= _attributes(name, variable.attrs)
        if name in dataset.coords:
            contents[f"{name}@is_coordinate"] = np.array(True)
    return contents


def _attributes(owner, attrs):
    """Unpack those in JSON, since their numbers are subject to rounding too."""
    contents = {}
    for key, value in attrs.items():
        is_json = isinstance(value, str) and value.startswith("{")
        if is_json or isinstance(value, dict):
            inner = json.loads(value) if is_json else value
            contents |= _attributes(owner, {f"{key}.{k}": each for k, each in inner.items()})
        elif isinstance(value, list) and any(isinstance(each, dict) for each in value):
            contents |= _attributes(owner, {f"{key}.{n}": each for n, each in enumerate(value)})
        elif key not in _PROVENANCE:
            contents[f"{owner}@{key}"] = _array(value)
    return contents


def _array(value):
    array = np.asarray(value)
    return array if array.dtype.kind in "biuf" else np.array(array.astype(str).tolist())
