"""Whether a spectrum's errors can be trusted in a fit, or give a test of it a sound p-value."""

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


def once_checked(
    result: xr.Dataset, spectrum: xr.Dataset, k_range: KRange, *, is_test: bool
) -> xr.Dataset:
    """Return a fit or a test, and warn if it is rough. That waits for a lazy one's values."""
    errors = spectrum.attrs.get("errors")
    if errors not in ("modes", "window") or not {"window_fill", "effective_modes"} <= {*spectrum}:
        return result
    pairs, modes = mode_variance_of(spectrum).n_pairs, spectrum["effective_modes"].variable
    # Splits of unequal weight lower the recorded fill, though they leave no voxel out.
    unequal = (spectrum.attrs.get("n_pairs", 0) / pairs).clip(1)
    fill = (spectrum["window_fill"].variable * unequal).clip(max=1)
    symptoms = {
        diagnostics.check_many_modes: modes.where(
            modes < fill * spectrum["n_modes"].variable / _FEWER
        )
    }
    if is_test and errors == "modes":
        symptoms[diagnostics.check_uncorrelated_bins] = (1 - fill) / _widths(spectrum)
    for check, values in symptoms.items():
        used = values.where(bins_within(spectrum, k_range))
        (ones,) = on_each_field(check, [(used, used.dims)], [{}])
        result = result.assign(p_value=result["p_value"].variable * ones)
    return result


def _widths(spectrum: xr.Dataset) -> xr.Variable:
    """Return each bin's least width, in steps between the modes of a cube of the same volume."""
    setup = Setup.stored(spectrum)
    side = np.cbrt(np.prod([setup.shape, setup.voxel_size])) if setup else np.nan
    widths = [
        (spectrum[f"{d}_upper"] - spectrum[f"{d}_lower"]).variable for d in bin_dims(spectrum)
    ]
    return widths[0].where(widths[0] < widths[-1], widths[-1]) * side / (2 * np.pi)
