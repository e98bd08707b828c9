"""Bins and ranges of wavenumber, as users give them and as a spectrum stores them."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping

import numpy as np
import xarray as xr

from xlim._advice import Advice, Fix
from xlim._limits import MAX_BINS
from xlim._types import AxisBins, Bins, KRange, Numbers
from xlim.cube.attributes import h_of
from xlim.cube.quantities import to_value, to_values
from xlim.fourier.binning import CYLINDRICAL, SPHERICAL, BinAxis, Binning
from xlim.fourier.edges import chosen_edges
from xlim.fourier.grid import ALL_K, Grid
from xlim.options import positive_integer

BIN_DIMS = (*SPHERICAL, *CYLINDRICAL)
# The second set of bins, in a covariance between them.
OTHER = {dim: f"{dim}_other" for dim in BIN_DIMS}
_LONG_NAMES = {
    "k": "wavenumber",
    "k_perp": "transverse wavenumber",
    "k_par": "line-of-sight wavenumber",
}
_STEEP = 1.5  # the ratio of the edges of a bin in which a steep spectrum is nearly linear
_GAP = 1.3  # the least ratio of the edges of a bin that is added


def resolve_bins(bins: Bins | Binning, grid: Grid, h: float) -> Binning:
    """Turn any form of ``bins`` into edges on a grid."""
    if isinstance(bins, Binning):
        return bins
    if isinstance(bins, xr.Dataset):
        return Binning(grid, stored_axes(bins))
    if not isinstance(bins, Mapping):
        binning = Binning(grid, (_axis("k", bins, grid, h),))
    elif set(bins) == set(CYLINDRICAL):
        binning = Binning(grid, tuple(_axis(dim, bins[dim], grid, h) for dim in CYLINDRICAL))
    else:
        raise ValueError(f"Cylindrical bins have the keys 'k_perp' and 'k_par', not {list(bins)}.")
    _require_few(binning.size)
    if not binning.counts.any():
        lowest, highest = grid.k_limits()
        raise ValueError(
            f"No mode falls in any bin. This cube's run from {lowest:.3g} to {highest:.3g} 1/Mpc."
        )
    return binning


def bin_coords(binning: Binning) -> dict[str, xr.Variable]:
    """Return the coordinates of a spectrum: each bin's mean wavenumber and its edges."""
    coords = {}
    for axis in binning.axes:
        dim, edges = axis
        for suffix, values, long_name in (
            ("", binning.centres(axis), f"mean {_LONG_NAMES[dim]}"),
            ("_lower", edges[:-1], "lower edge"),
            ("_upper", edges[1:], "upper edge"),
        ):
            attrs = {"units": "Mpc-1", "long_name": long_name}
            coords[dim + suffix] = xr.Variable(dim, np.array(values), attrs)
    return coords


def other_coords(spectrum: xr.Dataset) -> dict[str, xr.Variable]:
    """Return the labels of a covariance's second set of bins."""
    return {
        OTHER[dim]: xr.Variable(OTHER[dim], spectrum[dim].values, spectrum[dim].attrs)
        for dim in bin_dims(spectrum)
    }


def covering(binning: Binning, *, steep: bool = False) -> tuple[Binning, Numbers]:
    """Add bins until every mode is in one, and return the flat places of the given bins.

    Those below are narrow enough to follow a ``steep`` spectrum, however few their modes.
    """
    axes, spans = [], []
    for name, edges in binning.axes:
        usual = chosen_edges(binning.grid, name, None)
        lowest, highest = binning.grid.k_limits(name)
        below, above = [], []
        if edges[0] > (lowest if name == "k" else 0):
            below = [usual[0], *(k for k in usual[1::2] if k < edges[0] / _GAP)]
            if steep:
                steps = (
                    int(np.log(edges[0] / lowest) / np.log(_STEEP) - 0.5)
                    if edges[0] > lowest
                    else 0
                )
                below = [usual[0], *(edges[0] / _STEEP**n for n in range(steps, 0, -1))]
        if edges[-1] <= highest:
            above = [*(k for k in usual[1:-1:2] if k > edges[-1] * _GAP), usual[-1]]
        axes.append(BinAxis(name, (*below, *edges, *above)))
        spans.append(len(below) + np.arange(len(edges) - 1))
    whole = Binning(binning.grid, tuple(axes))
    return whole, np.ravel_multi_index(np.ix_(*spans), whole.shape).ravel()


def bin_dims(spectrum: xr.Dataset | xr.DataArray) -> tuple[str, ...]:
    """Return the dimensions of a spectrum's bins."""
    for dims in (SPHERICAL, CYLINDRICAL):
        if all(dim in getattr(spectrum, "dims", ()) for dim in dims):
            return dims
    raise ValueError("Expected a spectrum, with a dimension 'k', or 'k_perp' and 'k_par'.")


def has_bins(obj: xr.Dataset | xr.DataArray) -> bool:
    """Return whether ``obj`` is a spectrum, covariance or filter."""
    return any(set(dims) <= set(obj.dims) for dims in (SPHERICAL, CYLINDRICAL))


def has_edges(obj: xr.Dataset | xr.DataArray) -> bool:
    """Return whether ``obj`` holds bins, and not samples of a function."""
    return has_bins(obj) and f"{bin_dims(obj)[0]}_lower" in obj.coords


def is_spectrum(power: object) -> bool:
    """Return whether a power is in xlim's own bins: as observed, and so no bare model."""
    return isinstance(power, xr.Dataset | xr.DataArray) and has_edges(power)


def without_bins(spectrum: xr.Dataset) -> xr.Dataset:
    """Drop all that lies along the bins, which leaves the fields and the tracers."""
    return spectrum.drop_dims([*OTHER, *OTHER.values()], errors="ignore")


def stored_axes(spectrum: xr.Dataset | xr.DataArray) -> tuple[BinAxis, ...]:
    """Return a spectrum's bins, which must follow one another."""
    axes = []
    for dim in bin_dims(spectrum):
        if f"{dim}_lower" not in spectrum.coords or f"{dim}_upper" not in spectrum.coords:
            raise ValueError(f"The bin edges '{dim}_lower' and '{dim}_upper' are missing.")
        lower, upper = spectrum[f"{dim}_lower"].values, spectrum[f"{dim}_upper"].values
        if not lower.size or not np.array_equal(lower[1:], upper[:-1]):
            raise ValueError(f"The bins along {dim!r} have gaps. Select them only with a slice.")
        axes.append(BinAxis(dim, _checked(np.append(lower, upper[-1]), dim)))
    _require_few(int(np.prod([len(axis.edges) - 1 for axis in axes])))
    return tuple(axes)


def magnitude(spectrum: xr.Dataset | xr.DataArray) -> xr.Variable:
    """Return each bin's ``|k|``."""
    squares = [spectrum[dim].variable.to_base_variable() ** 2 for dim in bin_dims(spectrum)]
    return sum(squares[1:], squares[0]) ** 0.5


def _axis(dim: str, bins: AxisBins, grid: Grid, h: float) -> BinAxis:
    name = "bins" if dim == "k" else dim
    if bins is not None and not isinstance(bins, numbers.Number):
        return BinAxis(dim, _checked(to_values(bins, "1/Mpc", name, bare=True, h=h), name))
    count = None if bins is None else positive_integer(bins, name)
    _require_few(count or 0)
    return BinAxis(dim, chosen_edges(grid, dim, count))


def _checked(edges: Numbers, name: str) -> tuple[float, ...]:
    if edges.ndim != 1 or edges.size < 2:
        raise ValueError(f"{name} must be a count, or a 1-D array of two or more edges.")
    if not (np.isfinite(edges).all() and edges[0] >= 0 and (np.diff(edges) > 0).all()):
        raise ValueError(f"The edges of {name} must be finite, start at 0 or more, and rise.")
    return tuple(edges.tolist())


def _require_few(count: int) -> None:
    if count > MAX_BINS:
        raise ValueError(f"{count} bins are over the limit of {MAX_BINS}. Use wider ones.")


def span_of(spectrum: xr.Dataset) -> str:
    """Say which wavenumbers a spectrum's bins have."""
    k = magnitude(spectrum).values
    return f"from k = {np.nanmin(k):.3g} to {np.nanmax(k):.3g} 1/Mpc"


def same_bins(value: xr.DataArray | xr.Dataset, like: xr.Dataset) -> bool:
    """Return whether an array over bins has those of a spectrum."""
    dims = bin_dims(like)
    if bin_dims(value) != dims or any(value.sizes[dim] != like.sizes[dim] for dim in dims):
        return False
    edges = [f"{dim}_{side}" for dim in dims for side in ("lower", "upper")]
    names = edges if all(n in value.coords and n in like.coords for n in edges) else dims
    return all(
        np.allclose(value[n], like[n], rtol=1e-6, atol=0) for n in names if n in value.coords
    )


def parse_k_range(k_range: KRange, h: float) -> tuple[float, float]:
    """Return (lower, upper) in 1/Mpc. None leaves an end open."""
    if k_range is None:
        return ALL_K
    if isinstance(k_range, str) or not hasattr(k_range, "__len__") or len(k_range) != 2:
        raise TypeError(f"k_range must be a pair (lower, upper) in 1/Mpc, not {k_range!r}.")
    lower, upper = (
        default if k is None else to_value(k, "1/Mpc", "A wavenumber", bare=True, h=h)
        for k, default in zip(k_range, (0.0, math.inf), strict=True)
    )
    if not 0 <= lower < upper:
        raise ValueError(f"A range of k must rise from 0 or more, not run {lower:g} to {upper:g}.")
    return lower, upper


def bins_within(spectrum: xr.Dataset, k_range: KRange) -> xr.Variable:
    """Return which bins have their mean wavenumber in a range."""
    lower, upper = parse_k_range(k_range, h_of(spectrum))
    inside = (magnitude(spectrum) >= lower) & (magnitude(spectrum) < upper)
    if not inside.any():
        raise ValueError(
            Advice("No bin lies in ", Fix.SET_K_RANGE, f", {lower:g} to {upper:g} 1/Mpc.")
        )
    return inside
