"""A model that the user gave, for the bins of a spectrum."""

from __future__ import annotations

import functools

import numpy as np
import xarray as xr

from xlim import diagnostics
from xlim._types import Numbers, PowerLike
from xlim.compute.nested import known
from xlim.cube.attributes import h_of
from xlim.cube.bins import bin_dims
from xlim.models.averaging import mode_means
from xlim.models.power import PowerModel
from xlim.models.reading import read_model


def model_for(given: PowerLike, spectrum: xr.Dataset, units: str | None, name: str) -> PowerModel:
    """Read a model for a spectrum's bins and cosmology."""
    return read_model(given, name, units, h_of(spectrum), spectrum)


def per_bin(
    given: PowerLike,
    spectrum: xr.Dataset,
    units: str | None,
    name: str,
    used: Numbers | bool = True,
) -> xr.Variable:
    """Return a model's mean over each bin. A table must reach over the bins that are ``used``."""
    model = model_for(given, spectrum, units, name)
    means = model.bin_means(spectrum)
    _require_multipoles(given, means, spectrum, name)
    if (values := known(means.data)) is not None and means.dims == bin_dims(spectrum):
        in_bins = functools.partial(mode_means, like=spectrum)
        diagnostics.check_table_ends(model, name, in_bins, used & np.isfinite(values))
    return means


def _require_multipoles(given: object, means: xr.Variable, spectrum: xr.Dataset, name: str) -> None:
    """Refuse to compare a quadrupole with anything but a quadrupole, or zero."""
    wanted, found = (
        np.asarray(getattr(each, "coords", {}).get("multipole", 0)) for each in (spectrum, given)
    )
    values = known(means.data)
    if (values is None or values.any()) and not np.array_equal(wanted.ravel(), found.ravel()):
        raise ValueError(
            f"{name} is for the multipoles {found.tolist()}, but the spectrum has "
            f"{wanted.tolist()}. Make it with expected_spectrum(..., multipoles=...)."
        )
