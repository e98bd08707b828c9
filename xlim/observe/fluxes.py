"""A catalogue's line fluxes, as a cube."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import scipy
import xarray as xr

from xlim._provenance import recorded
from xlim._types import CatalogLike, Numbers, QuantityLike, UnitLike
from xlim._warning import warn
from xlim.cube.aligned import AlignedCubes, grid_of
from xlim.cube.attributes import describe, placing_attrs, require_rest_frequency, units_of
from xlim.cube.beam import FWHM_SQUARED, beam
from xlim.cube.lines import SPEED_OF_LIGHT
from xlim.cube.quantities import conversion, parse_unit, split_quantity
from xlim.cube.sky import sky_grid
from xlim.cube.spectral import channel_edges
from xlim.cube.units import to_units
from xlim.cube.voxels import to_voxels
from xlim.io.tables.catalog import column_unit, has_column, load_catalog, numeric_column
from xlim.observe.convolution import spread_sources
from xlim.observe.deposit import deposit, nearest
from xlim.observe.objects import places_in

_REACH = 5  # sigmas
# An interval of velocity spans the rest frequency times v / c, over this power of 1 + z.
_STRETCH = {"rest": 1, "optical": 2, "radio": 0}


@recorded
def grid_fluxes(
    cube: xr.DataArray | xr.Dataset,
    catalog: CatalogLike,
    *,
    flux: str,
    width: str | QuantityLike | None = None,
    flux_units: UnitLike | None = None,
    velocity: Literal["rest", "optical", "radio"] = "rest",
    columns: Mapping[str, str | int] | None = None,
) -> xr.DataArray:
    r"""Return the map that a catalogue's line fluxes make, on this cube's grid and in its unit.

    Each source lies in one pixel, and is then convolved with the cube's beam if that is recorded.
    The result is lazy if the cube is.

    Parameters
    ----------
    cube : DataArray or Dataset
        A sky cube with a line and a unit.
    catalog, columns
        As for `grid_catalog`.
    flux : str
        The column of fluxes, in a multiple of Jy km/s, Jy Hz or W/m^2.
    width : str or quantity, optional
        A column of the lines' FWHM, in km/s unless it states a velocity or a frequency, or one
        width for all. Without it each line lies in one channel.
    flux_units : str or astropy unit, optional
        For a column that states none.
    velocity : {"rest", "optical", "radio"}
        What km/s measure, in fluxes and widths: speed in the source's frame, or an interval of cz
        (as ALFALFA gives) or of radio velocity.

    Returns
    -------
    DataArray
        Its attributes ``n_objects``, ``n_outside`` and ``n_missing`` count the sources.

    Notes
    -----
    A source of flux S, with a share f of its Gaussian line in a channel, gives its voxel

    .. math:: I_\nu = f S \,/\, (\Delta\nu \, \Omega)

    References
    ----------
    M. Meyer et al. (2017), PASA 34, e052.

    Examples
    --------
    >>> source = {"ra": [170.1], "dec": [52.3], "z": [2.85], "flux (Jy km/s)": [0.5]}
    >>> cube.lim.grid_fluxes(source, flux="flux (Jy km/s)", width="300 km/s").attrs["units"]
    'uK'
    """
    template = grid_of(cube)
    grid, axes = template.first, template.axes
    if axes.is_box or units_of(grid) == "1":
        raise ValueError(f"{describe(grid)} must be a sky cube with a unit, such as K or Jy/sr.")
    if velocity not in _STRETCH:
        raise ValueError(f"velocity is one of {list(_STRETCH)}, not {velocity!r}.")
    table, rest = load_catalog(catalog, columns, box=False), require_rest_frequency(grid)
    stretch = 1 + np.asarray(table["redshift"])
    per_speed = rest / SPEED_OF_LIGHT / stretch ** _STRETCH[velocity]
    fluxes, sigmas = _fluxes(table, flux, flux_units, per_speed), _sigmas(table, width, per_speed)
    edges, sky = rest / (1 + channel_edges(grid, axes.los)), sky_grid(grid, axes)
    pixels = to_voxels(grid, axes, places_in(table, grid, axes))[1:]
    known = np.isfinite(
        fluxes + sigmas + stretch + np.asarray(table.columns[0]) + np.asarray(table.columns[1])
    )
    inside = np.flatnonzero(
        known & ((pixels >= -0.5) & (np.subtract(sky.shape, 0.5) > pixels.T).T).all(axis=0)
    )
    source, channel, share = _profiles(rest / stretch[inside], sigmas[inside], edges)
    source, counted = inside[source], np.unique(source).size
    y, x = nearest(pixels[:, source])
    brightness = (
        fluxes[source] * share / (np.abs(np.diff(edges))[channel] * sky.solid_angles()[y, x])
    )
    shape = edges.size - 1, *sky.shape
    values = deposit(
        np.array([channel, y, x], float),
        brightness,
        shape,
        cloud=False,
        periodic=False,
        like=grid.data,
    )
    counts = {
        "n_objects": counted,
        "n_outside": int(known.sum()) - counted,
        "n_missing": int((~known).sum()),
    }
    return _as_seen(template, values, counts)


def _as_seen(template: AlignedCubes, values: Numbers, counts: dict[str, int]) -> xr.DataArray:
    text = (
        f"Of {sum(counts.values())} sources, {counts['n_outside']} fell outside the cube, and "
        f"{counts['n_missing']} lack a position, a flux or a width."
    )
    if not counts["n_objects"]:
        raise ValueError(f"{text} Check the cube's line.")
    if counts["n_outside"] or counts["n_missing"]:
        warn(text)
    if template.first.attrs.get("beam_shape") == "custom":
        raise ValueError(
            "The cube's beam is not Gaussian. Assign one, or convolve the result yourself."
        )
    result = template.cube(values, placing_attrs(template.first) | {"units": "Jy / sr"})
    if (own := beam(template.first)) is not None:
        result = spread_sources(result, own)
    return to_units(result, units_of(template.first)).assign_attrs(counts).rename("intensity")


def _fluxes(table: Any, name: str, given: UnitLike | None, per_speed: Numbers) -> Numbers:
    """Return a column in Jy Hz."""
    text = column_unit(table, name) or given
    if not text:
        raise ValueError(f"Column {name!r} has no unit. Give it, as with flux_units='Jy km/s'.")
    values, unit = _unmarked(numeric_column(table, name)), parse_unit(text, f"column {name!r}")
    if given and unit != parse_unit(given, "flux_units"):
        raise ValueError(
            f"Column {name!r} is in {text}, but flux_units says {given}. Leave that out."
        )
    if unit.is_equivalent("Jy m/s"):
        return values * unit.to("Jy m/s") * per_speed
    return values * conversion(unit, "Jy Hz", f"Column {name!r}")


def _sigmas(table: Any, width: str | QuantityLike | None, per_speed: Numbers) -> Numbers:
    """Return each line's standard deviation in Hz."""
    if isinstance(width, str) and (
        has_column(table, width) or not width.lstrip("-.")[:1].isdigit()
    ):
        values, unit = _unmarked(numeric_column(table, width)), column_unit(table, width)
    else:
        values, unit = split_quantity(0 if width is None else width, "width")
    values, parsed = np.broadcast_to(values, len(table)), parse_unit(unit or "km/s", "width")
    for row in np.flatnonzero(values < 0)[:1]:
        raise ValueError(f"A width must not be below zero, but row {row + 1} has {values[row]:g}.")
    hertz = (
        parsed.to("m/s") * per_speed
        if parsed.is_equivalent("m/s")
        else conversion(parsed, "Hz", "width")
    )
    return values * hertz / np.sqrt(FWHM_SQUARED)


def _unmarked(values: Numbers) -> Numbers:
    return np.where(np.isin(values, (-99, -999, -9999, -99999)), np.nan, values)


def _profiles(
    centres: Numbers, sigmas: Numbers, edges: Numbers
) -> tuple[Numbers, Numbers, Numbers]:
    """Return the source, the channel and the share of the line, wherever a line reaches one."""
    rising = np.sort(edges)
    first = (np.searchsorted(rising, centres - _REACH * sigmas, "right") - 1).clip(0)
    counts = (
        np.searchsorted(rising, centres + _REACH * sigmas, "right").clip(max=edges.size - 1) - first
    ).clip(0)
    source = np.repeat(np.arange(counts.size), counts)
    channel = first[source] + np.arange(source.size) - (np.cumsum(counts) - counts)[source]
    scale = np.where(sigmas > 0, sigmas, 1)[source]
    below, above = (
        scipy.special.ndtr((rising[channel + n] - centres[source]) / scale) for n in (0, 1)
    )
    share = np.where(sigmas[source] > 0, above - below, 1)
    return source, channel if edges[0] < edges[-1] else edges.size - 2 - channel, share
