"""Band powers: the sky's own power, with the window function, beams and transfer deconvolved."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
import xarray as xr

from xlim import diagnostics
from xlim._types import Numbers
from xlim.compute.steps import Output, per_field
from xlim.cube.bins import covering
from xlim.fourier.binning import Binning
from xlim.fourier.rings import Axes, bin_means, bin_numbers
from xlim.inference.window import WindowFunction
from xlim.models.noise import Noise
from xlim.models.response import Response
from xlim.models.tables import opened
from xlim.spectra.errors._method import ErrorMethod
from xlim.spectra.layout import EFFECTIVE_COUNTS, BinErrors
from xlim.spectra.measurement import Measurement

_LEAST_SURVIVAL = 0.05
_LOST = 1e-6  # a band of which less survives cannot be solved for, and leaks nothing that matters
_WORST_CONDITION = 1e4


def deconvolved(
    measurement: Measurement,
    window: WindowFunction,
    response: Response,
    noise: Noise | None,
    method: ErrorMethod,
) -> xr.Dataset:
    """Solve for the bands. Further bins take in every mode, since all leak into those asked for."""
    asked = measurement.layout
    binning, inner = covering(asked.binning, steep=True)
    whole, kept = measurement.in_bins(binning), response.without_window(binning, _unit_power)
    solved, is_shown = np.flatnonzero(kept > _LOST), kept[inner] >= _LEAST_SURVIVAL
    if not is_shown.any():
        raise ValueError("Under 5% of the power survives the beams and the transfer in every bin.")
    shapes, modes = _Shapes.of(binning, kept >= _LEAST_SURVIVAL), whole.modes()
    models = [functools.partial(shapes.of_band, band) for band in solved.tolist()]
    coupling, noise_bias = window.expected(models, noise, binning, edges=shapes.axes)
    errors = whole.bin_errors(method, inner[is_shown])
    one, two = Output("a", {"a": inner.size}), Output("a b", dict.fromkeys("ab", inner.size))
    step = per_field(
        functools.partial(
            _deconvolve, solved, np.where(is_shown, np.searchsorted(solved, inner), -1)
        ),
        ["band bin", "bin", "bin", "bin", "bin other"],
        (one, one, two),
    )
    counted = whole.counted(modes)._asdict()
    power, total, covariance = step(
        coupling, counted["power"], noise_bias, errors.total, errors.covariance
    )
    setup = dataclasses.replace(response.setup, stage="band powers")
    counts = {name: counted[name][..., inner] for name in EFFECTIVE_COUNTS if name in counted}
    result = measurement.labelled({"power": power, **counts}, modes.window, setup)
    result = asked.with_errors(result, BinErrors(covariance, total, errors.volume))
    result["survival"] = (
        asked.binning.dims,
        kept[inner].reshape(asked.binning.shape),
        {"units": "1"},
    )
    result.attrs.pop("beam_widths", None)
    return result.assign_attrs(method.attrs(), stage="band powers")


def _unit_power(k_perp: Numbers, k_par: Numbers) -> Numbers:
    return np.ones(k_perp.shape)


@dataclasses.dataclass(frozen=True)
class _Shapes:
    """The power of each band: 1 on average in its bin, and a share of its neighbours' slopes."""

    axes: Axes
    centres: Numbers  # (coordinate, bin)
    slopes: Numbers  # (band, coordinate, bin)

    @classmethod
    def of(cls, binning: Binning, is_good: Numbers) -> _Shapes:
        count = len(binning.axes)
        centres = np.array([bin_means(binning, each).ravel() for each in _COORDINATES[:count]])
        slopes = np.zeros((binning.size, count, binning.size))
        places = np.indices(binning.shape).reshape(count, -1)
        for band in np.flatnonzero(is_good):
            near = np.flatnonzero(np.abs(places - places[:, [band]]).max(axis=0) == 1)
            near = near[is_good[near]]
            steps = (centres[:, near] - centres[:, [band]]).T / [centres[0, band], 1][:count]
            fit = np.linalg.pinv(steps, rtol=0.05).T / [centres[0, band], 1][:count]
            slopes[near, :, band], slopes[band, :, band] = fit, -fit.sum(axis=0)
        return cls(opened(binning.axes), centres, slopes)

    def of_band(self, band: int, k_perp: Numbers, k_par: Numbers) -> Numbers:
        bins = bin_numbers(self.axes, k_perp, k_par)
        parts = zip(_COORDINATES, self.centres, self.slopes[band], strict=False)
        return sum(
            (slope[bins] * (at(k_perp, k_par) - centre[bins]) for at, centre, slope in parts),
            1.0 * (bins == band),
        )


def _inverse_k(k_perp: Numbers, k_par: Numbers) -> Numbers:
    return 1 / np.hypot(k_perp, k_par)


def _mu(k_perp: Numbers, k_par: Numbers) -> Numbers:
    return k_par / np.hypot(k_perp, k_par)


# Spectra of the sky are nearer to linear in 1 / k than in k or its logarithm.
_COORDINATES = _inverse_k, _mu


def _deconvolve(
    solved: Numbers,
    shown: Numbers,
    coupling: Numbers,
    pseudo_power: Numbers,
    noise_bias: Numbers,
    total: Numbers,
    covariance: Numbers,
) -> tuple[Numbers, Numbers, Numbers]:
    """Invert one field's mode coupling matrix (band, bin). A band ``shown`` as -1 is NaN."""
    error = np.sqrt(covariance.diagonal().clip(0))
    diagnostics.check_stated_noise(pseudo_power, error, noise_bias, "the cube")
    matrix = coupling[:, solved].T
    own, wanted = np.abs(matrix.diagonal()), shown[shown >= 0]
    rest, matrix = np.setdiff1d(np.arange(len(own)), wanted), matrix / own
    # The other bands need not be told from each other, if only what they leak is taken off.
    unleaking = np.eye(len(own))[wanted]
    unleaking[:, rest] = -matrix[np.ix_(wanted, rest)] @ np.linalg.pinv(
        matrix[np.ix_(rest, rest)], rtol=1 / _WORST_CONDITION
    )
    reduced = unleaking @ matrix[:, wanted]
    if np.linalg.cond(reduced) > _WORST_CONDITION:
        raise ValueError(
            "The bins are narrower than this footprint can tell apart, so their coupling is "
            "singular. Use wider bins, or fit a model through expected_spectrum."
        )
    inverse = np.full((len(shown), len(own)), np.nan)
    inverse[shown >= 0] = np.linalg.solve(reduced, unleaking) / own[wanted, None]
    power = inverse @ (pseudo_power - noise_bias)[solved]
    return power, inverse @ total[solved], inverse @ covariance[np.ix_(solved, solved)] @ inverse.T
