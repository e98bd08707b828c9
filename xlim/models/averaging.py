"""The mean of a function over the modes of a stored spectrum's bins."""

from __future__ import annotations

import json

import numpy as np
import xarray as xr

from xlim._types import Numbers
from xlim.cube.bins import bin_dims
from xlim.fourier.binning import SPHERICAL, BinAxis, Binning
from xlim.fourier.grid import Grid, ModeFunction
from xlim.fourier.rings import bin_means

_NODES = (np.arange(16) + 0.5) / 16
_TILTS = np.linspace(-40, 40, 801)


def grid_attrs(grid: Grid) -> dict[str, str]:
    """Return the attribute from which a spectrum's modes can be told again."""
    return {"grid": json.dumps({"shape": grid.shape, "voxel_size": grid.spacing})}


def stored_grid(spectrum: xr.Dataset | xr.DataArray) -> Grid | None:
    """Return the grid on which a spectrum was measured, if it records one."""
    if "grid" not in spectrum.attrs:
        return None
    stored = json.loads(spectrum.attrs["grid"])
    return Grid(tuple(stored["shape"]), tuple(stored["voxel_size"]))


def mode_means(function: ModeFunction, like: xr.Dataset) -> Numbers:
    """Average a function over each bin of a spectrum, which may have been cut or reordered."""
    dims = bin_dims(like)
    sides = [[like.get(f"{d}_{side}", like[d]).values for side in ("lower", "upper")] for d in dims]
    edges = [np.union1d(*each) for each in sides]
    grid = stored_grid(like)
    if grid is None or any((lower == upper).any() for lower, upper in sides):
        return _without_grid(function, like, sides)
    axes = tuple(BinAxis(d, tuple(each.tolist())) for d, each in zip(dims, edges, strict=True))
    places = (np.searchsorted(each, lower) for each, (lower, _) in zip(edges, sides, strict=True))
    return bin_means(Binning(grid, axes), function)[np.ix_(*places)]


def _without_grid(function: ModeFunction, like: xr.Dataset, sides: list[list[Numbers]]) -> Numbers:
    """Spread each bin's modes between its edges, as evenly as its mean wavenumber allows."""
    dims = bin_dims(like)
    nodes = [lower[:, None] + (upper - lower)[:, None] * _NODES for lower, upper in sides]
    shares = [_tilted(like[dim].values, *each) for dim, each in zip(dims, sides, strict=True)]
    if dims == SPHERICAL:
        k, mu = np.broadcast_arrays(nodes[0][..., None], _NODES)
        values = function((k * np.sqrt(1 - mu**2)).ravel(), (k * mu).ravel())
        return (values.reshape(k.shape).mean(axis=-1) * shares[0]).sum(axis=-1)
    k_perp, k_par = np.broadcast_arrays(nodes[0][..., None, None], nodes[1])
    values = function(k_perp.ravel(), k_par.ravel()).reshape(k_perp.shape)
    return np.einsum("iajb,ia,jb->ij", values, *shares)


def _tilted(means: Numbers, lower: Numbers, upper: Numbers) -> Numbers:
    """Return shares for the nodes that are exponential in k, and have these means."""

    def shares(tilts: Numbers) -> Numbers:
        heights = np.exp(tilts[:, None] * _NODES)
        return heights / heights.sum(axis=1, keepdims=True)

    place = (means - lower) / np.where(upper > lower, upper - lower, 1)
    return shares(np.interp(place, shares(_TILTS) @ _NODES, _TILTS))
