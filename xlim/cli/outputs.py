"""Saving cubes, tables and figures in the format that a path's ending names."""

from __future__ import annotations

import os
from typing import Any

import xarray as xr

from xlim.io.atomic import replacing
from xlim.io.fits.writer import to_fits
from xlim.io.netcdf.writing import to_netcdf, to_zarr

CUBE_ENDINGS = (".nc", ".nc4", ".fits", ".fit", ".zarr")
_COLUMNS = ("power", "error", "n_modes", "survival", "model")
FIGURE_ENDINGS = (".png", ".pdf", ".svg", ".jpg")


def ending(path: str | None, allowed: tuple[str, ...]) -> str:
    """Return a path's ending, which must be one that is ``allowed``."""
    found = os.path.splitext((path or "").rstrip("/"))[1].lower()
    if path is not None and found not in allowed:
        raise ValueError(
            f"'{path}' must end in one of {', '.join(allowed)}, which sets its format."
        )
    return found


def is_fits(path: str) -> bool:
    """Return whether a cube's path asks for FITS, which holds only one."""
    return ending(path, CUBE_ENDINGS).startswith(".fit")


def save(obj: Any, path: str) -> None:
    """Write a cube or a Dataset."""
    (to_fits if is_fits(path) else to_zarr if ending(path, CUBE_ENDINGS) == ".zarr" else to_netcdf)(
        obj, path
    )
    print(f"wrote {path}")


def save_csv(spectrum: xr.Dataset, path: str) -> None:
    """Write a spectrum as one row a bin, with units in the header."""
    rows = as_table(spectrum)
    for name in rows.select_dtypes(exclude="number"):
        rows[name] = rows[name].map(_as_text)
    with replacing(path, 0, overwrite=True) as draft:
        rows.rename(columns=_as_text).to_csv(draft, index=False)
    print(f"wrote {path}")


def as_table(spectrum: xr.Dataset) -> Any:
    """Return a spectrum as a DataFrame."""
    spectrum = spectrum[[name for name in _COLUMNS if name in spectrum]]
    rows = spectrum.to_dataframe(list(spectrum["power"].dims)).reset_index()
    units = {name: spectrum[name].attrs.get("units", "1") for name in rows}
    first = [name for name in rows if name not in spectrum.data_vars]
    return rows[first + list(spectrum.data_vars)].rename(
        columns={n: f"{n} ({u})" for n, u in units.items() if u != "1"}
    )


def new_figure(rows: int, columns: int, size: tuple[float, float]) -> tuple[Any, Any]:
    """Return a figure that needs no display, and its axes."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="compressed")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def save_figure(figure: Any, path: str) -> None:
    """Write a figure."""
    with replacing(path, 0, overwrite=True) as draft:
        figure.savefig(draft, dpi=130)
    print(f"wrote {path}")


def _as_text(cell: Any) -> str:
    """Keep a spreadsheet from running a label as a formula."""
    return f"'{cell}" if str(cell).startswith(("=", "+", "-", "@", "\t", "\r")) else str(cell)
