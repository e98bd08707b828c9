"""A power that the user gave, as one value for each bin of a spectrum."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xlim._types import Numbers, PowerLike
from xlim.cube.attributes import h_of
from xlim.cube.axes import is_cube
from xlim.cube.matching import common_cosmology, require_same_extras
from xlim.cube.quantities import conversion, split_quantity
from xlim.fourier.binning import CYLINDRICAL, SPHERICAL
from xlim.spectra.bins import bin_dims, has_bins, magnitude


def per_bin(value: PowerLike, like: xr.Dataset, units: str | None, name: str) -> xr.Variable:
    """Read a number, one value a bin, a function of k or a spectrum, in ``units``."""
    dims = bin_dims(like)
    shape = tuple(like.sizes[dim] for dim in dims)
    if isinstance(value, xr.Dataset):
        if "power" not in value or "tracer_i" in value.dims:
            raise ValueError(f"{name} must be one tracer's spectrum, with a variable 'power'.")
        common_cosmology([like, value])
        value = value["power"]
    if isinstance(value, xr.DataArray) and is_cube(value):
        raise TypeError(f"{name} must be a power, not a cube. Pass cube.lim.power_spectrum().")
    if isinstance(value, xr.DataArray):
        result, given = _from_labelled(value, like, name), value.attrs.get("units")
    else:
        numbers, given = split_quantity(_evaluated(value, like) if callable(value) else value, name)
        if numbers.shape not in ((), shape):
            raise ValueError(
                f"{name} has shape {numbers.shape}, but the bins have {shape}. Give one number, "
                "one for each bin, a function of k or a spectrum."
            )
        result = xr.Variable(dims[: numbers.ndim], numbers)
    if given is not None and units is not None:
        result = result * conversion(str(given), units, name, h=h_of(like))
    return result + xr.Variable(dims, np.zeros(shape))


def takes_cylinder(function: Callable[..., Any]) -> bool:
    """Return whether a function needs two arguments, (k_perp, k_par), and not just k."""
    try:
        inspect.signature(function).bind(0.0)
    except TypeError:
        return True
    except ValueError:  # a built-in with no signature
        return False
    return False


def _evaluated(function: Callable[..., Any], like: xr.Dataset) -> Any:
    if not takes_cylinder(function):
        return function(magnitude(like).values)
    if bin_dims(like) != CYLINDRICAL:
        raise ValueError("A function of (k_perp, k_par) needs cylindrical bins.")
    return function(*np.meshgrid(like["k_perp"].values, like["k_par"].values, indexing="ij"))


def _from_labelled(value: xr.DataArray, like: xr.Dataset, name: str) -> xr.Variable:
    own = [dim for dim in value.dims if dim in (*SPHERICAL, *CYLINDRICAL)]
    require_same_extras(
        [like.drop_dims(bin_dims(like)), value.isel(dict.fromkeys(own, 0), drop=True)]
    )
    if not own or (has_bins(value) and _same_bins(value, like)):
        return value.variable
    if own != ["k"] or "k" not in value.coords:
        raise ValueError(
            f"{name} is in other bins. Measure it in the same ones, or give a function."
        )
    known, wanted = value["k"].values, magnitude(like)
    lowest = value["k_lower"].values.min() if "k_lower" in value.coords else known.min()
    highest = value["k_upper"].values.max() if "k_upper" in value.coords else known.max()
    # NaN outside, which is an error only if such a bin is used.
    covered = (wanted.values >= lowest * (1 - 1e-9)) & (wanted.values <= highest * (1 + 1e-9))
    result = xr.apply_ufunc(
        _interpolated,
        value.variable.chunk({"k": -1}) if value.chunks else value.variable,
        kwargs={"known": known, "wanted": np.where(covered, wanted.values, np.nan)},
        input_core_dims=[["k"]],
        output_core_dims=[[f"new_{dim}" for dim in wanted.dims]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {f"new_{d}": n for d, n in wanted.sizes.items()}},
    )
    return xr.Variable((*result.dims[: -wanted.ndim], *wanted.dims), result.data)


def _same_bins(value: xr.DataArray, like: xr.Dataset) -> bool:
    dims = bin_dims(like)
    if bin_dims(value) != dims or any(value.sizes[dim] != like.sizes[dim] for dim in dims):
        return False
    edges = [f"{dim}_{side}" for dim in dims for side in ("lower", "upper")]
    names = edges if all(n in value.coords and n in like.coords for n in edges) else dims
    return all(
        np.allclose(value[n], like[n], rtol=1e-6, atol=0) for n in names if n in value.coords
    )


def _interpolated(power: Numbers, *, known: Numbers, wanted: Numbers) -> Numbers:
    """Interpolate in log k: as a power law if the power is positive throughout."""
    out = np.full((*power.shape[:-1], *wanted.shape), np.nan)
    order, at = np.argsort(known), np.log(np.maximum(wanted, 1e-300))
    for index in np.ndindex(power.shape[:-1]):
        used = order[np.isfinite(power[index][order]) & (known[order] > 0)]
        k, values = np.log(known[used]), power[index][used]
        if used.size and (values > 0).all():
            out[index] = np.exp(np.interp(at, k, np.log(values)))
        elif used.size:
            out[index] = np.interp(at, k, values)
    return np.where(np.isnan(wanted), np.nan, out)
