"""The error of a signal power that was itself measured, as by `split_spectrum`."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xlim._types import PowerLike
from xlim.cube.bins import bin_dims
from xlim.spectra.per_bin import per_bin, stage_of

# The variables in which a fitted covariance keeps the signal power that it was given.
GIVEN = "given_power", "given_error"


def measured_error(signal_power: PowerLike | None, like: xr.Dataset, unit: str) -> xr.Variable:
    """Return the error that a spectrum would have in the bins of another, or 0 for a model.

    The error times the root of the number of modes does not depend on the bins.
    """
    if not (isinstance(signal_power, xr.Dataset) and _is_measured(signal_power)):
        return xr.Variable(bin_dims(like), np.zeros([like.sizes[dim] for dim in bin_dims(like)]))
    ours, theirs = (each["n_modes"] / each.attrs.get("volume", 1) for each in (like, signal_power))
    of_one_mode = signal_power["error"] * np.sqrt(theirs)
    table = signal_power["power"].copy(data=of_one_mode.transpose(*signal_power["power"].dims).data)
    errors = per_bin(signal_power.assign(power=table), like, unit, "signal_power", False)
    return (errors / np.sqrt(ours.where(ours > 0).variable)).fillna(0)


def _is_measured(spectrum: xr.Dataset) -> bool:
    # A measurement names its kind of errors, and a model's forecast of them does not.
    is_named = "errors" in spectrum.attrs and stage_of(spectrum) != "expected"
    return is_named and {"error", "n_modes"} <= set(spectrum)
