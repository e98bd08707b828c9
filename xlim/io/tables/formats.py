"""A table from any file that `astropy.table` reads, or from memory."""

from __future__ import annotations

import collections
import importlib.util
import re
import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from xlim._advice import Advice
from xlim._deferred import coordinates, fits, h5py, table
from xlim._limits import require_memory
from xlim.cube.bare import bare, unit_in
from xlim.io.files import FileError, first_bytes, format_of
from xlim.io.fits import hdus as fits_file
from xlim.io.source import Source
from xlim.io.surveys import hdf5, npz
from xlim.io.surveys.limlam import with_sky_positions
from xlim.io.tables.text_table import Wanted, read_text_table

_FRAME_CARDS = ("RADESYS", "RADECSYS", "EQUINOX")


def read_table(path: str, wanted: Wanted) -> Any:
    """Read a file's table. Of several, it is the first that has the ``wanted`` columns."""
    from astropy.utils.exceptions import AstropyWarning

    kind = "parquet" if is_parquet(path) else format_of(path)
    kind = "votable" if kind == "text" and b"<VOTABLE" in first_bytes(path).upper() else kind
    if kind not in _READERS:
        raise FileError(
            path, "is NetCDF 3 or Zarr. Open a table in it with xarray, or a cube with open_cube."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)  # remarks on style, and on unused units
        return _READERS[kind](path, wanted)


def holds_table(path: str) -> bool:
    """Return whether a file is a table, and not a cube or a result."""
    kind = format_of(path)
    if kind == "fits":
        with fits_file.opened(fits_file.fits_source(path)) as hdus:
            return not any(hdu.is_image and len(hdu.shape) > 1 for hdu in hdus)
    if kind == "hdf5":
        with hdf5.opened(Source(path)) as file:
            is_ours = "xlim_format_version" in file.attrs
            return not is_ours and not any(each.ndim > 2 for each in _arrays(file))
    return kind == "text" or (kind == "npz" and "map_cube" not in npz.members(Source(path)))


def is_parquet(path: str) -> bool:
    """Return whether a file is Parquet."""
    return format_of(path) == "text" and first_bytes(path, 4) == b"PAR1"


def as_table(source: Any) -> Any:
    """Return a new Table of a Table, DataFrame, Dataset, mapping or structured array."""
    if isinstance(source, xr.Dataset):
        source = dict(source.variables)
    if isinstance(source, pd.DataFrame):
        source = table.Table.from_pandas(source.rename(columns=str))
    if isinstance(source, Mapping):
        source = {name: _as_column(values) for name, values in source.items()}
    elif not (
        isinstance(source, table.Table) or getattr(getattr(source, "dtype", None), "names", None)
    ):
        raise TypeError(
            "A catalogue is a path, a Table, a DataFrame or a mapping of columns, not "
            f"{type(source).__name__}."
        )
    result = table.Table(source, copy=False)
    result.meta = dict(result.meta)
    return result


def _as_column(values: Any) -> Any:
    """Keep the mask and the unit of an array, which a Table may drop."""
    if isinstance(values, table.Column | coordinates.SkyCoord):
        return values
    unit = unit_in(values)
    return bare(values) if unit is None else table.Column(bare(values), meta={"unit": str(unit)})


def _from_fits(path: str, wanted: Wanted) -> Any:
    with fits_file.opened(fits_file.fits_source(path)) as hdus:
        kinds = fits.BinTableHDU | fits.TableHDU
        tables = [hdu for hdu in hdus if isinstance(hdu, kinds) and not hdu.is_image]
        if not tables:
            raise ValueError("it holds no table. If it is a cube, use open_cube.")
        hdu = next((each for each in tables if wanted.locate(each.columns.names)), tables[0])
        require_memory(hdu.size, f"Reading '{path}'", "Split the table.")
        result = as_table(table.Table.read(hdu, unit_parse_strict="silent"))
        if result.meta.keys().isdisjoint(_FRAME_CARDS):
            result.meta |= {
                key: hdus[0].header[key] for key in _FRAME_CARDS if key in hdus[0].header
            }
    return result


def _from_npz(path: str, wanted: Wanted) -> Any:
    source = Source(path)
    lists = {name: member for name, member in npz.members(source).items() if len(member.shape) == 1}
    arrays = {name: lists[name].whole() for name in _of_one_length(lists)}
    return with_sky_positions(table.Table(arrays, copy=False), source)


def _from_hdf5(path: str, wanted: Wanted) -> Any:
    """Read astropy's own layout, or a group with an array for each column."""
    with hdf5.opened(Source(path)) as file:
        arrays = [each for each in _arrays(file) if each.ndim == 1]
        require_memory(sum(each.nbytes for each in arrays), f"Reading '{path}'", "Split the table.")
        if records := [each for each in arrays if each.dtype.names]:
            found = next(
                (each for each in records if wanted.locate(list(each.dtype.names))), records[0]
            )
            return table.Table.read(file, path=found.name, format="hdf5", character_as_bytes=False)
        groups: dict[str, dict[str, Any]] = collections.defaultdict(dict)
        for each in arrays:
            groups[each.parent.name][each.name.rpartition("/")[2]] = each
        lists = next((group for group in groups.values() if wanted.locate(list(group))), None)
        if lists is None:
            raise ValueError(Advice("it has no table or group with ", wanted.advice))
        return table.Table({name: _hdf5_column(lists[name]) for name in _of_one_length(lists)})


def _hdf5_column(array: Any) -> Any:
    attrs = {key: v.decode() if isinstance(v, bytes) else v for key, v in array.attrs.items()}
    stored = xr.Dataset(
        {"values": ("row", array[()], {k: attrs[k] for k in _CF_KEYS if k in attrs})}
    )
    meta = {"unit": str(attrs.get("units", attrs.get("unit", "")))}
    return table.Column(xr.decode_cf(stored)["values"].values, meta=meta)


def _arrays(file: Any) -> list[Any]:
    found: list[Any] = []
    file.visititems(lambda _, each: found.append(each) if isinstance(each, h5py.Dataset) else None)
    return found


def _of_one_length(lists: dict[str, Any]) -> list[str]:
    """Return the names of the arrays that have the commonest length."""
    if not lists:
        raise ValueError("it holds no one-dimensional arrays of numbers.")
    ((shape, _),) = collections.Counter(each.shape for each in lists.values()).most_common(1)
    return [name for name, each in lists.items() if each.shape == shape]


def _from_votable(path: str, wanted: Wanted) -> Any:
    from astropy.io import votable

    source = Source(path)
    require_memory(3 * source.size, f"Reading '{path}'", "Split it, or save it as FITS.")
    with source.path() as unpacked, open(unpacked, "rb") as file:
        if re.search(
            rb"<(\w+:)?STREAM[^>]*href|<!ENTITY|<(\w+:)?PARQUET", file.read(), re.IGNORECASE
        ):
            raise ValueError(
                "its data lie in another file, which xlim does not fetch. Save them in it."
            )
        file.seek(0)
        document = votable.parse(file, verify="ignore")
    tables = [each.to_table(use_names_over_ids=True) for each in document.iter_tables()]
    if not tables:
        raise ValueError("it holds no table.")
    result = next((each for each in tables if wanted.locate(each.colnames)), tables[0])
    frames = {(each.system, each.equinox) for each in document.iter_coosys()}
    if len(frames) == 1 and (system := str(next(iter(frames))[0])).startswith("eq_"):
        result.meta |= {"RADESYS": system[3:], "EQUINOX": next(iter(frames))[1]}
    return result


def _from_parquet(path: str, wanted: Wanted) -> Any:
    if importlib.util.find_spec("pyarrow") is None:
        raise ImportError("Parquet tables need the pyarrow package: pip install pyarrow")
    from pyarrow import parquet

    with Source(path).path() as unpacked:
        stored = parquet.read_metadata(unpacked)
        require_memory(
            8 * stored.num_rows * stored.num_columns, f"Reading '{path}'", "Split the table."
        )
        if b"table_meta_yaml" in (stored.metadata or {}):
            return table.Table.read(unpacked, format="parquet")
        return as_table(pd.read_parquet(unpacked))  # which keeps other programs' nulls


_CF_KEYS = ("_FillValue", "missing_value", "scale_factor", "add_offset")
_READERS = {
    "fits": _from_fits,
    "npz": _from_npz,
    "hdf5": _from_hdf5,
    "votable": _from_votable,
    "parquet": _from_parquet,
    "text": read_text_table,
}
