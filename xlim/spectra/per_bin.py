"""A power that the user gave, as one value for each bin of a spectrum."""

from __future__ import annotations

import functools
import inspect
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xlim._types import Numbers, PowerLike
from xlim.cube.attributes import h_of
from xlim.cube.axes import is_cube
from xlim.cube.bare import bare, unit_in, unwrapped
from xlim.cube.bins import bin_dims, has_bins, magnitude, without_bins
from xlim.cube.matching import common_cosmology, require_same_extras
from xlim.cube.quantities import conversion, split_quantity
from xlim.fourier.binning import CYLINDRICAL, SPHERICAL
from xlim.fourier.grid import ModeFunction
from xlim.spectra.averaging import mode_means


def per_bin(value: PowerLike, like: xr.Dataset, units: str | None, name: str) -> xr.Variable:
    """Read a number, one value a bin, a function or a spectrum, as its mean over each bin."""
    dims = bin_dims(like)
    shape = tuple(like.sizes[dim] for dim in dims)
    if isinstance(value, xr.Dataset):
        if "power" not in value or "tracer_i" in value.dims:
            raise ValueError(f"{name} must be one tracer's spectrum, with a variable 'power'.")
        common_cosmology([like, value])
        value = value["power"]
    if isinstance(value, str | os.PathLike) and os.path.isfile(value):
        raise TypeError(
            f"{name} must be a power, not a file. Read it with read_power or open_dataset."
        )
    if isinstance(value, xr.DataArray) and is_cube(value):
        raise TypeError(f"{name} must be a power, not a cube. Pass cube.lim.power_spectrum().")
    if isinstance(value, xr.DataArray):
        value = in_inverse_mpc(value, like)
        result, given = _from_labelled(value, like, name), value.attrs.get("units")
    else:
        numbers, given = (
            _averaged(value, like, name) if callable(value) else split_quantity(value, name)
        )
        if numbers.shape not in ((), shape):
            raise ValueError(
                f"{name} has shape {numbers.shape}, but the bins have {shape}. Give one number, "
                "one for each bin, a function of k or a spectrum."
            )
        result = xr.Variable(dims[: numbers.ndim], numbers)
    if given is not None and units is not None:
        result = result * conversion(str(given), units, name, h=h_of(like))
    _require_multipoles(value, result, like, name)
    return result + xr.Variable(dims, np.zeros(shape))


def _require_multipoles(value: Any, result: xr.Variable, like: xr.Dataset, name: str) -> None:
    """Refuse to compare a quadrupole with anything but a quadrupole, or zero."""
    wanted, given = (
        np.asarray(getattr(v, "coords", {}).get("multipole", 0)) for v in (like, value)
    )
    is_zero = result.chunks is None and not np.any(result.values)
    if not is_zero and not np.array_equal(wanted.ravel(), given.ravel()):
        raise ValueError(
            f"{name} is for the multipoles {given.tolist()}, but the spectrum has "
            f"{wanted.tolist()}. Make it with expected_spectrum(..., multipoles=...)."
        )


def in_inverse_mpc(power: xr.DataArray, like: xr.Dataset) -> xr.DataArray:
    """Return a power with bare values, and with its wavenumbers in 1/Mpc."""
    power, changed = unwrapped(power), {}
    for dim in set(power.coords) & {*SPHERICAL, *CYLINDRICAL}:
        for name in {dim, f"{dim}_lower", f"{dim}_upper"} & set(power.coords):
            unit = unit_in(power[name]) or unit_in(power[dim]) or "Mpc-1"
            if (factor := conversion(unit, "Mpc-1", f"Axis {name!r}", h=h_of(like))) != 1:
                changed[name] = power[name].dims, bare(power[name]) * factor, {"units": "Mpc-1"}
    return power.assign_coords(changed) if changed else power


def takes_cylinder(function: Callable[..., Any]) -> bool:
    """Return whether a function needs two arguments, (k_perp, k_par), and not just k."""
    try:
        inspect.signature(function).bind(0.0)
    except TypeError:
        return True
    except ValueError:  # a built-in with no signature
        return False
    return False


def evaluated(
    function: Callable[..., Any], k_perp: Numbers, k_par: Numbers, name: str
) -> tuple[Numbers, Any]:
    """Return the values and the unit of a function of k, or of (k_perp, k_par)."""
    at = (k_perp, k_par) if takes_cylinder(function) else (np.hypot(k_perp, k_par),)
    numbers, unit = split_quantity(function(*at), name)
    if numbers.shape not in ((), k_perp.shape):
        raise ValueError(f"{name} has shape {numbers.shape}, but must give one value for each k.")
    return np.broadcast_to(numbers, k_perp.shape), unit


def _averaged(function: Callable[..., Any], like: xr.Dataset, name: str) -> tuple[Numbers, Any]:
    centres = np.meshgrid(*(like[dim].values for dim in bin_dims(like)), indexing="ij")
    k_perp, k_par = centres if len(centres) == 2 else (centres[0], 0 * centres[0])
    central, unit = evaluated(function, k_perp, k_par, name)

    def on_modes(k_perp: Numbers, k_par: Numbers) -> Numbers:
        return evaluated(function, k_perp, k_par, name)[0]

    # An interpolator may stop short of the outer bins' edges, and give NaN or refuse beyond.
    try:
        means = mode_means(on_modes, like)
    except ValueError:
        means = mode_means(functools.partial(_held_within, magnitude(like).values, on_modes), like)
    return np.where(np.isfinite(means), means, central), unit


def _held_within(k: Numbers, function: ModeFunction, k_perp: Numbers, k_par: Numbers) -> Numbers:
    asked = np.hypot(k_perp, k_par)
    scale = asked.clip(k.min() * (1 + 1e-12), k.max() * (1 - 1e-12)) / asked
    return function(k_perp * scale, k_par * scale)


def _from_labelled(value: xr.DataArray, like: xr.Dataset, name: str) -> xr.Variable:
    own = [dim for dim in value.dims if dim in (*SPHERICAL, *CYLINDRICAL)]
    require_same_extras([without_bins(like), value.isel(dict.fromkeys(own, 0), drop=True)])
    if not own or (has_bins(value) and same_bins(value, like)):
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
    bins = like.drop_vars(list(like.data_vars))
    result = xr.apply_ufunc(
        functools.partial(_table_means, known, bins, covered),
        value.variable.chunk({"k": -1}) if value.chunks else value.variable,
        input_core_dims=[["k"]],
        output_core_dims=[[f"new_{dim}" for dim in wanted.dims]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {f"new_{d}": n for d, n in wanted.sizes.items()}},
    )
    return xr.Variable((*result.dims[: -wanted.ndim], *wanted.dims), result.data)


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


def _table_means(known: Numbers, like: xr.Dataset, covered: Numbers, power: Numbers) -> Numbers:
    out = np.empty((*power.shape[:-1], *covered.shape))
    for index in np.ndindex(power.shape[:-1]):
        out[index] = mode_means(functools.partial(interpolated, known, power[index]), like)
    return np.where(covered, out, np.nan)


def interpolated(known: Numbers, power: Numbers, k_perp: Numbers, k_par: Numbers) -> Numbers:
    """Interpolate in log k: as a power law if the power is positive throughout."""
    order, at = np.argsort(known), np.log(np.maximum(np.hypot(k_perp, k_par), 1e-300))
    used = order[np.isfinite(power[order]) & (known[order] > 0)]
    k, values = np.log(known[used]), power[used]
    if not used.size:
        return np.full(at.shape, np.nan)
    return (
        np.exp(np.interp(at, k, np.log(values))) if (values > 0).all() else np.interp(at, k, values)
    )
