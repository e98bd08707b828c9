"""The error of a signal power that was itself measured, as by `split_spectrum`."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xlim._types import PowerLike
from xlim.cube.bins import bin_dims
from xlim.spectra.per_bin import filter_power, stage_of

# The variables in which a fitted covariance keeps the signal power that it was given.
GIVEN = "given_power", "given_error"


def measured_error(signal_power: PowerLike | None, like: xr.Dataset, unit: str) -> xr.Variable:
    """Return the error that a spectrum would have in the bins of another, or 0 for a model.

    The error times the root of the number of modes does not depend on the bins.
    """
    modes = like["n_modes"].variable
    if not (
        isinstance(signal_power, xr.Dataset)
        and stage_of(signal_power) in ("measured", "band powers")
        and {"error", "n_modes"} <= set(signal_power)
    ):
        return xr.Variable(bin_dims(like), np.zeros(modes.shape))
    volumes = like.attrs["volume"] / signal_power.attrs["volume"]
    one_mode = signal_power["error"] * np.sqrt(signal_power["n_modes"] * volumes)
    table = one_mode.drop_attrs(deep=False).assign_attrs(units=signal_power["power"].attrs["units"])
    errors = filter_power(signal_power.assign(power=table), like, unit, "signal_power", False)
    return (errors / np.sqrt(modes.where(modes > 0))).fillna(0)
