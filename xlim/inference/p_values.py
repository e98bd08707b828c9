"""Whether a spectrum's Gaussian errors can give a test of it a sound p-value."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xlim import diagnostics
from xlim._types import KRange
from xlim.compute.labelled import on_each_field
from xlim.cube.bins import bin_dims, bins_within
from xlim.inference.comparison import mode_variance_of
from xlim.models.setup import Setup

_FEWER = 4  # times fewer modes carry a bin than its count and the window function would give


def once_checked(test: xr.Dataset, spectrum: xr.Dataset, k_range: KRange) -> xr.Dataset:
    """Return a test, and warn if its p-value is rough. That waits for a lazy one's values."""
    if "window_fill" not in spectrum or spectrum.attrs.get("errors") not in ("modes", "window"):
        return test
    has_window = "total_power" in spectrum
    check = diagnostics.check_many_modes if has_window else diagnostics.check_uncorrelated_bins
    values = (_carrying_modes if has_window else _shared_variance)(spectrum)
    values = values.where(bins_within(spectrum, k_range))
    (ones,) = on_each_field(check, [(values, values.dims)], [{}])
    return test.assign(p_value=test["p_value"].variable * ones)


def _fill(spectrum: xr.Dataset) -> xr.Variable:
    """Return the fraction of the grid that the window fills, however unequal any splits are."""
    pairs = mode_variance_of(spectrum).n_pairs
    return (
        spectrum["window_fill"].variable * (spectrum.attrs.get("n_pairs", 0) / pairs).clip(1)
    ).clip(max=1)


def _shared_variance(spectrum: xr.Dataset) -> xr.Variable:
    """Return roughly the fraction of each bin's variance that its neighbours share."""
    setup = Setup.stored(spectrum)
    step = 2 * np.pi / np.cbrt(np.prod([setup.shape, setup.voxel_size])) if setup else np.nan
    widths = [
        (spectrum[f"{d}_upper"] - spectrum[f"{d}_lower"]).variable for d in bin_dims(spectrum)
    ]
    return (1 - _fill(spectrum)) * step / np.minimum(widths[0], widths[-1])


def _carrying_modes(spectrum: xr.Dataset) -> xr.Variable:
    """Return how many modes carry each bin's variance, where that is far fewer than it has."""
    is_monopole = xr.DataArray(spectrum.coords.get("multipole", 0)).variable == 0
    power, total, error = (spectrum[name].variable for name in ("power", "total_power", "error"))
    carrying = (
        mode_variance_of(spectrum)(power, total) / error.where(is_monopole & (error > 0)) ** 2
    )
    return carrying.where(carrying < _fill(spectrum) * spectrum["n_modes"].variable / _FEWER)
