"""A stored set of simulations: whether it suits a spectrum, and the errors that it gives."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xlim import diagnostics
from xlim._types import Array
from xlim.compute.labelled import on_each_field
from xlim.cube.bins import OTHER, bin_dims, other_coords, same_bins
from xlim.cube.matching import require_same_extras
from xlim.cube.quantities import product_text, unit_text
from xlim.inference.comparison import fitted_dims
from xlim.models.setup import EVERYTHING, Setup, compare_setups, mismatch_message
from xlim.models.window_signature import through_same_window
from xlim.spectra.errors._method import ErrorMethod, WeightedSurvey
from xlim.spectra.multipoles import OTHER_ORDER
from xlim.spectra.per_bin import stage_of

ALONG, STAGE, COVERING = "simulation", "simulations", "covering_power"
DESCRIPTIONS = {
    "power": "power",
    "signal": "the signal's part of the power",
    "noise": "the noise's part of the power",
    "cross_term": "the part that is signal times noise",
    "tracer_power": "auto power of the tracer",
    "shot_noise": "the tracer's shot noise, if it records one",
    "gaussian_error": "error from a count of modes",
    COVERING: "power in bins that cover every mode",
}
SETUP_HASH = "setup_hash"  # of each simulation, since concat keeps only the first set's attributes
FEWEST = 19  # of which the lowest lies below 95% of all others
_NAME = "The set of simulations"


class TracerPower(NamedTuple):
    """A tracer's auto spectrum, and the white level of it that is shot noise."""

    tracer_power: xr.Variable
    shot_noise: xr.Variable


def gaussian_error(simulations: xr.Dataset) -> xr.Variable:
    """Return that of a set, which `xarray.concat` may have spread over its simulations."""
    error = simulations["gaussian_error"].variable
    return error.mean(ALONG) if ALONG in error.dims else error


def as_simulations(given: object, name: str = "What was given") -> xr.Dataset:
    """Refuse anything but a set of simulations."""
    if not isinstance(given, xr.Dataset) or given.attrs.get("stage") != STAGE:
        raise TypeError(f"{name} is no set of simulations. Make one with estimator.simulate.")
    if missing := sorted({"power", "signal", "noise", "gaussian_error", "n_modes"} - {*given}):
        raise ValueError(f"{name} is a set of simulations that lacks {missing}.")
    return given


def suited(given: object, spectrum: xr.Dataset) -> xr.Dataset:
    """Return a set of simulations in memory, unless it was made for another measurement."""
    simulations = as_simulations(given)
    if (count := simulations.sizes.get(ALONG, 1)) < FEWEST:
        raise ValueError(
            f"{count} simulations are too few for errors or a 95% limit, which take {FEWEST}. Draw "
            "99 or more, and several times the number of bins."
        )
    simulations = simulations.compute()
    _require_same_kind(simulations, spectrum)
    if np.unique(simulations.coords.get(SETUP_HASH, 0)).size > 1:
        raise ValueError("These simulations were joined from sets of different units or set-ups.")
    rows = simulations["power"].transpose(ALONG, ...).fillna(0).values.reshape(count, -1)
    if (distinct := len(np.unique(rows, axis=0))) < count:
        raise ValueError(
            f"Only {distinct} of the {count} simulations differ. draw and noise must use their "
            "seed, and sets that are joined must have different ones."
        )
    through_same_window(xr.Variable((), 1.0), spectrum, simulations, _NAME, only_warn=False).load()
    return simulations


def with_simulated_errors(spectrum: xr.Dataset, simulations: object) -> xr.Dataset:
    """Give a spectrum the covariance matrix of the simulations' power, for its counted errors."""
    simulations = suited(simulations, spectrum)
    power, dims = simulations["power"].variable, fitted_dims(spectrum, joint=True)
    of_noise, of_both = (
        each.std(ALONG, skipna=False) for each in (simulations["noise"].variable, power)
    )
    given = spectrum["error"].variable, gaussian_error(simulations), of_noise, of_both, of_both
    (ones,) = on_each_field(diagnostics.check_simulated_noise, [(v, dims) for v in given], [{}])
    misses, count, bins = power - power.mean(ALONG), power.sizes[ALONG], bin_dims(spectrum)
    units, like = spectrum["power"].attrs["units"], spectrum["power"].variable

    def covariance(renamed: dict[str, str], name: str) -> xr.Variable:
        other = xr.DataArray(misses).rename(renamed)
        matrix = (xr.dot(xr.DataArray(misses), other, dim=ALONG) / (count - 1)).variable
        matrix = matrix.set_dims(dict(like.sizes) | dict(matrix.sizes))
        matrix.attrs = {"units": product_text(units, units), "long_name": name}
        return matrix

    error = (misses**2).sum(ALONG, skipna=False).set_dims(dict(like.sizes)) ** 0.5 / np.sqrt(
        count - 1
    )
    error = error * ones
    error.attrs, others = {"units": units, "long_name": "error"}, {d: OTHER[d] for d in bins}
    variables = {"error": error, "bin_covariance": covariance(others, "covariance of the bins")}
    coords: dict[str, Any] = other_coords(spectrum)
    if "multipole" in like.dims:
        others |= {"multipole": OTHER_ORDER}
        variables["multipole_covariance"] = covariance(others, "covariance of all multipoles")
        coords[OTHER_ORDER] = spectrum["multipole"].values
    result = spectrum.assign(variables).assign_coords(coords)
    return result.assign_attrs(errors=STAGE, n_samples=count)


class SimulatedErrors(ErrorMethod):
    """The covariance of simulations in bins that cover every mode, for band powers."""

    knows_peaks = True

    def __init__(self, simulations: xr.Dataset, kept: Sequence[Any]) -> None:
        self._power = simulations[COVERING].variable.set_dims([*kept, ALONG, "covering_bin"])

    def covariance(self, survey: WeightedSurvey) -> tuple[Array, Array]:
        if json.loads(self._power.attrs["edges"]) != [list(v.edges) for v in survey.binning.axes]:
            raise ValueError(mismatch_message(_NAME, "other bins than these band powers"))
        scale = survey.pairing.normalisation(survey.binning, survey.pool(survey.overlap))
        misses = np.nan_to_num((self._power - self._power.mean(ALONG)).values / scale[..., None, :])
        return misses.swapaxes(-1, -2) @ misses / (self._power.sizes[ALONG] - 1), survey.sums()

    def attrs(self) -> dict[str, Any]:
        return {"n_samples": self._power.sizes[ALONG]}


def _require_same_kind(simulations: xr.Dataset, spectrum: xr.Dataset) -> None:
    if stage_of(spectrum) == "band powers":
        raise ValueError(
            "Simulations are fitted to a spectrum as it is measured. For band powers, give them to "
            "estimator.band_powers as errors=."
        )
    pair = simulations, spectrum
    facts: dict[str, list[Any]] = {
        "another kind of spectrum": [each.attrs.get("estimator") for each in pair],
        "another unit": [unit_text(each["power"].attrs.get("units", "1")) for each in pair],
        "other multipoles": [
            np.asarray(each.coords.get("multipole", ())).tolist() for each in pair
        ],
    }
    for what, (theirs, ours) in facts.items():
        if theirs != ours:
            raise ValueError(mismatch_message(_NAME, f"{what}: {theirs}, not {ours}"))
    if (real := Setup.stored(spectrum)) and (simulated := Setup.stored(simulations)):
        compare_setups(real, simulated, _NAME, EVERYTHING)
    if not same_bins(simulations, spectrum):
        raise ValueError(mismatch_message(_NAME, "other bins"))
    if (abs(simulations["n_modes"].variable - spectrum["n_modes"].variable) > 0.1).any():
        raise ValueError(mismatch_message(_NAME, "another number of pooled fields"))
    require_same_extras([each["power"].drop_vars(bin_dims(spectrum)) for each in pair])
