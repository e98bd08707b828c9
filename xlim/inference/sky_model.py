"""A model as the sky needs it: one for all fields, and finite for every mode."""

from __future__ import annotations

import functools

import numpy as np
import xarray as xr

from xlim._types import Numbers, PowerLike
from xlim.cube.bins import is_spectrum, span_of
from xlim.fourier.grid import ModeFunction
from xlim.models.power import PowerModel
from xlim.models.tables import PowerTable
from xlim.spectra.per_bin import model_for

NAME = "The model"


def sky_model(given: PowerLike, labels: xr.Dataset, units: str) -> PowerModel:
    """Read a model for a spectrum with these labels. A table must reach each of its bins."""
    model = model_for(given, labels, units, NAME)
    if isinstance(model, PowerTable) and not is_spectrum(given):
        means = model.bin_means(labels)
        if not (np.isfinite(means) | (labels["n_modes"].variable == 0)).all():
            raise ValueError(
                f"{NAME} must be finite in every bin, {span_of(labels)}. Extend it, or use "
                "fewer bins."
            )
    return model


def everywhere_finite(model: PowerModel) -> ModeFunction:
    """Return a model that says which wavenumbers it is needed at, if it fails at any."""
    return functools.partial(_finite, model)


def _finite(model: ModeFunction, k_perp: Numbers, k_par: Numbers) -> Numbers:
    try:
        values = model(k_perp, k_par)
    except ValueError as error:  # as from an interpolator
        if str(error).startswith(NAME):
            raise
        raise _needed(np.hypot(k_perp, k_par), f"failed ({error})") from error
    if not np.isfinite(values).all():
        raise _needed(np.hypot(k_perp, k_par)[~np.isfinite(values)], "is not finite")
    return values


def _needed(k: Numbers, fault: str) -> ValueError:
    return ValueError(
        f"{NAME} {fault} from k = {k.min():.3g} to {k.max():.3g} 1/Mpc. It is needed beyond the "
        "bins too, since a mask, and the aliasing of a pixel window, move power into them."
    )
