"""Catalogues from any source, as one kind of table."""

from __future__ import annotations

import collections
import functools
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlim._deferred import coordinates, fits, table
from xlim._limits import require_memory
from xlim._types import Numbers, PathLike
from xlim._warning import warn
from xlim.cube.quantities import parse_unit
from xlim.io.files import FileError, existing, format_of, reading
from xlim.io.fits import hdus as fits_file
from xlim.io.source import Source
from xlim.io.surveys import npz
from xlim.io.surveys.limlam import with_sky_positions
from xlim.io.tables.cells import angles_in, numbers_in
from xlim.io.tables.columns import Columns, check_roles, find_columns, first_two, system_of, unit_of
from xlim.io.tables.text_table import Wanted, read_text_table

_ADVICE = (
    "its position columns, such as 'ra,dec,redshift' or 'x y z'. Give their names, or their "
    "numbers from 0, with columns={'ra': ..., 'dec': ..., 'redshift': ...}."
)


def read_catalog(path: PathLike, *, columns: Mapping[str, str | int] | None = None) -> Any:
    """Read a catalogue: a FITS table, CSV, ECSV, a whitespace table or ``.npz`` halos.

    Position columns are found by their usual names, in any case. Angles may be sexagesimal. Rows
    with no position are kept, as NaN, and counted in a warning and in ``meta["n_missing"]``.

    Parameters
    ----------
    path : path
    columns : mapping, optional
        From ``"ra"``, ``"dec"``, ``"glon"``, ``"glat"``, ``"redshift"``, ``"x"``, ``"y"`` or
        ``"z"`` to a column's name, or its number from 0.

    Returns
    -------
    astropy.table.Table
        With ``ra`` and ``dec`` (or ``glon`` and ``glat``) in degrees and ``redshift``, or with
        ``x``, ``y`` and ``z``, and the file's other columns.

    Examples
    --------
    >>> import pathlib
    >>> _ = pathlib.Path("lae.csv").write_text("RAJ2000;Dec (deg);z_spec\\n11:20:00;52,5;2,84\\n")
    >>> [round(float(value), 2) for value in xlim.read_catalog("lae.csv")[0]]
    [170.0, 52.5, 2.84]
    """
    catalog = load_catalog(existing(path), columns, box=None)
    missing = int(np.isnan([catalog[name] for name in catalog.meta["positions"]]).any(axis=0).sum())
    catalog.meta["n_missing"] = missing
    if missing:
        warn(f"Of the {len(catalog)} rows of '{path}', {missing} have no position.")
    return catalog


def load_catalog(source: Any, columns: Columns, *, box: bool | None) -> Any:
    """Return a new table whose positions are floats under their standard names."""
    check_roles(columns)
    if isinstance(source, str | os.PathLike):
        path = existing(source)
        with reading(path):
            return _standardised(_from_file(path, columns, box), columns, box)
    try:
        return _standardised(_from_memory(source), columns, box)
    except ValueError as error:
        raise ValueError(f"The catalogue cannot be used: {error}") from None


def holds_catalog(path: str) -> bool:
    """Return whether a file is a catalogue, and not a cube."""
    kind = format_of(path)
    if kind == "fits":
        with fits_file.opened(fits_file.fits_source(path)) as hdus:
            return not any(hdu.is_image and len(hdu.shape) > 1 for hdu in hdus)
    return kind == "text" or (kind == "npz" and "map_cube" not in npz.members(Source(path)))


def has_column(catalog: Any, name: str) -> bool:
    """Return whether a catalogue has a column, in any case."""
    return name.casefold() in map(str.casefold, catalog.colnames)


def numeric_column(catalog: Any, name: str) -> Numbers:
    """Return a column that the user named, in any case."""
    return numbers_in(_named(catalog, name), name)


def column_unit(catalog: Any, name: str) -> str:
    """Return the unit that such a column states, if any."""
    return unit_of(_named(catalog, name), name)


def _named(catalog: Any, name: str) -> Any:
    matches = [each for each in catalog.colnames if each.casefold() == name.casefold()]
    if name not in matches and len(matches) != 1:
        raise ValueError(f"The catalogue has no column {name!r}. It has {catalog.colnames}.")
    return catalog[name if name in matches else matches[0]]


def _from_file(path: str, columns: Columns, box: bool | None) -> Any:
    kind = format_of(path)
    if kind == "fits":
        return _from_fits(fits_file.fits_source(path), columns, box)
    if kind == "npz":
        return _from_npz(Source(path))
    if kind != "text":
        raise FileError(
            path, "is NetCDF, HDF5 or Zarr, not a catalogue. For a cube, use open_cube."
        )
    by_number = any(isinstance(name, int) for name in (columns or {}).values())
    locate = functools.partial(first_two, columns=columns, box=box)
    return read_text_table(path, Wanted(locate, by_number, _ADVICE))


def _from_fits(source: Source, columns: Columns, box: bool | None) -> Any:
    with fits_file.opened(source) as hdus:
        tables = [
            h for h in hdus if isinstance(h, fits.BinTableHDU | fits.TableHDU) and not h.is_image
        ]
        if not tables:
            raise ValueError("it holds no table. If it is a cube, use open_cube.")
        hdu = next((h for h in tables if system_of(h.columns.names, columns, box)), tables[0])
        require_memory(hdu.size, f"Reading '{source.name}'", "Split the table.")
        return _from_memory(table.Table.read(hdu, unit_parse_strict="silent"))


def _from_npz(source: Source) -> Any:
    lists = {name: member for name, member in npz.members(source).items() if len(member.shape) == 1}
    if not lists:
        raise ValueError("it holds no one-dimensional arrays of numbers.")
    ((shape, _),) = collections.Counter(member.shape for member in lists.values()).most_common(1)
    arrays = {name: member.whole() for name, member in lists.items() if member.shape == shape}
    return with_sky_positions(table.Table(arrays, copy=False))


def _from_memory(source: Any) -> Any:
    if isinstance(source, xr.Dataset):
        source = {
            name: table.Column(variable.values, meta={"unit": variable.attrs.get("units", "")})
            for name, variable in source.variables.items()
        }
    if isinstance(source, pd.DataFrame):
        source = table.Table.from_pandas(source.rename(columns=str))
    structured = getattr(getattr(source, "dtype", None), "names", None)
    if not (structured or isinstance(source, Mapping | table.Table)):
        raise TypeError(
            "A catalogue is a path, a Table, a DataFrame or a mapping of columns, not "
            f"{type(source).__name__}."
        )
    catalog = table.Table(dict(source) if isinstance(source, Mapping) else source, copy=False)
    catalog.meta = dict(catalog.meta)
    for name in catalog.colnames:
        if isinstance(catalog[name], coordinates.SkyCoord) and "ra" not in catalog.colnames:
            catalog["ra"], catalog["dec"] = catalog[name].icrs.ra.deg, catalog[name].icrs.dec.deg
    return catalog


def _standardised(catalog: Any, columns: Columns, box: bool | None) -> Any:
    settled = [name for name in catalog.meta.get("positions", ()) if name in catalog.colnames]
    if len(settled) == 3 and box in (None, "x" in settled):
        columns = {name: name for name in settled}
    roles = find_columns(catalog.colnames, columns, box)
    positions = {role: _position(catalog[name], name, role) for role, name in roles.items()}
    reserved = {*roles, *(("ra", "dec") if "glon" in roles else ())}
    others = {
        f"{name}_original" if name in reserved else name: catalog[name]
        for name in catalog.colnames
        if name not in roles.values()
    }
    return table.Table(
        positions | others, copy=False, meta=dict(catalog.meta) | {"positions": list(roles)}
    )


def _position(column: Any, name: str, role: str) -> Any:
    unit = unit_of(column, name)
    if role in ("ra", "dec", "glon", "glat"):
        return table.Column(angles_in(column, name, unit, role), unit="deg", copy=False)
    values = numbers_in(column, name, small=role == "redshift")
    values = np.where(np.isinf(values), np.nan, values) if np.isinf(values).any() else values
    stated = parse_unit(unit, f"column {name!r}") if unit and role != "redshift" else None
    return table.Column(values, unit=stated, copy=False)
