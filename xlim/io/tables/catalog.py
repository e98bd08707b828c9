"""Catalogues from any source, as one kind of table."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from xlim._advice import Advice, message_of
from xlim._deferred import table
from xlim._types import Numbers, PathLike
from xlim._warning import warn
from xlim.io.files import existing, reading
from xlim.io.tables.cells import numbers_in
from xlim.io.tables.columns import (
    Columns,
    check_roles,
    find_columns,
    first_two,
    naming,
    unit_of,
)
from xlim.io.tables.formats import as_table, read_table
from xlim.io.tables.positions import positions_of, with_sky_coords, without_frame
from xlim.io.tables.text_table import Wanted

_ADVICE = Advice(
    "its position columns, such as 'ra,dec,redshift' or 'x y z'. Give their names, or their "
    "numbers from 0, with ",
    naming(ra=None, dec=None, redshift=None),
    ".",
)


def read_catalog(path: PathLike, *, columns: Mapping[str, str | int] | None = None) -> Any:
    """Read a catalogue: text, FITS, VOTable, Parquet, HDF5 or ``.npz`` halos.

    Position columns are found by their usual names, in any case. Angles may be sexagesimal. Rows
    with no position are kept, as NaN, and counted in a warning and in ``meta["n_missing"]``.

    Parameters
    ----------
    path : path
    columns : mapping, optional
        From ``"ra"``, ``"dec"``, ``"glon"``, ``"glat"``, ``"redshift"``, ``"cz"`` (in km/s),
        ``"x"``, ``"y"`` or ``"z"`` to a column's name, or its number from 0.

    Returns
    -------
    astropy.table.Table
        With ICRS ``ra`` and ``dec`` (or ``glon`` and ``glat``) in degrees and ``redshift``, or
        with ``x``, ``y`` and ``z``, and the file's other columns.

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
        by_number = any(isinstance(name, int) for name in (columns or {}).values())
        wanted = Wanted(functools.partial(first_two, columns=columns, box=box), by_number, _ADVICE)
        with reading(path):
            return _standardised(read_table(path, wanted), columns, box)
    try:
        return _standardised(as_table(source), columns, box)
    except ValueError as error:
        raise ValueError(Advice("The catalogue cannot be used: ", message_of(error))) from None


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


def _standardised(catalog: Any, columns: Columns, box: bool | None) -> Any:
    settled = [name for name in catalog.meta.get("positions", ()) if name in catalog.colnames]
    if len(settled) == 3 and box in (None, "x" in settled):
        columns = {name: name for name in settled}
    catalog = with_sky_coords(catalog)
    roles = find_columns(catalog.colnames, columns, box)
    positions = positions_of(catalog, roles, columns)
    reserved = {*roles, *(("ra", "dec") if "glon" in roles else ())}
    others = {
        f"{name}_original" if name in reserved else name: catalog[name]
        for name in catalog.colnames
        if name not in roles.values()
    }
    meta = without_frame(catalog.meta) if "ra" in roles else dict(catalog.meta)
    return table.Table(positions | others, copy=False, meta=meta | {"positions": list(roles)})
