"""A model that the user gave, for the bins of a spectrum."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import xarray as xr

from xlim._types import Numbers, PowerLike
from xlim.compute.nested import known
from xlim.cube.attributes import h_of
from xlim.cube.bins import bin_dims
from xlim.models.averaging import mode_means
from xlim.models.power import PowerModel
from xlim.models.reading import read_model
from xlim.models.setup import EVERYTHING, Setup, as_noise, compare_setups
from xlim.models.tables import check_ends
from xlim.models.window_signature import through_same_window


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
        check_ends(model, in_bins, used & np.isfinite(values))
    return means


def in_same_setup(
    given: PowerLike,
    spectrum: xr.Dataset,
    name: str,
    used: Numbers | bool = True,
    *,
    is_noise: bool = False,
) -> xr.Variable:
    """Return a template or a noise bias `per_bin`, unless it was made for another measurement.

    A measured spectrum of some other survey can still serve as a model, so that gets a warning.
    """
    values = per_bin(given, spectrum, spectrum["power"].attrs.get("units"), name, used)
    ours, theirs = Setup.stored(spectrum), Setup.stored(given)
    stages = [stage_of(each) for each in (spectrum, given)]
    is_strict = is_noise or stages[1] == "expected"
    aspects: Sequence[str] = EVERYTHING
    if "band powers" in stages:  # which have no window, beam or pipeline left in them
        aspects, is_strict = ["redshift"], False
    if ours and theirs:
        ours, theirs = (as_noise(each) if is_noise else each for each in (ours, theirs))
        # A simulation of noise may have been through a pipeline that left no record.
        doubted = {"beam", "pipeline"} if stages[1] != "expected" else set()
        compare_setups(
            ours, theirs, name, {*aspects} - doubted if is_strict else (), warned=aspects
        )
    if "window" not in aspects or not (theirs or stages[1] == "expected"):
        return values
    return through_same_window(values, spectrum, given, name, only_warn=not is_strict)


def filter_power(
    given: PowerLike,
    covariance: xr.Dataset,
    units: str | None,
    name: str,
    used: Numbers | bool = True,
) -> xr.Variable:
    """Return a target's signal or noise power `per_bin`, and warn if it is for another map.

    That leaves a filter less than the best, but the filter's expected errors would not show it.
    """
    values, ours = per_bin(given, covariance, units, name, used), Setup.stored(covariance)
    if ours and (theirs := Setup.stored(given)):
        aspects = {"redshift"}
        if theirs.stage == "expected":
            aspects |= {"band", "pipeline", "weights" if name == "noise_power" else "beam"}
        compare_setups(ours, theirs, name, (), warned=aspects)
    return values


def stage_of(result: object) -> str | None:
    """Return whether a result is "measured", "expected" or "band powers", if it says."""
    setup = Setup.stored(result)
    return setup.stage if setup else getattr(result, "attrs", {}).get("stage")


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
