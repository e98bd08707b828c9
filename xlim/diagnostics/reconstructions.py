"""Advice about filters, posteriors and their peaks."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from xlim._advice import Advice, Fix, Option
from xlim._types import Numbers
from xlim._warning import warn
from xlim.cube.processing import ProcessingStep
from xlim.diagnostics._levels import DETECTION

_NEGLIGIBLE_IN_A_FILTER = 0.01
_MISFIT = 1.4  # counting the noise twice gives up to 2
_LEAST_COVERAGE = 0.85
_MOST_LET_THROUGH = 0.5  # at 1, a filtered map is no nearer the signal than an empty one
_EVEN = 0.75  # of the modes, that uneven noise leaves independent
_SURE_SIGNAL = 0.05  # so that 15% is 3 sigma
_SURE_CROSSES = 0.09  # their flat prior allows about twice the scatter that surveys show


def check_chi_squared(chi_squared: float, count: int) -> None:
    """Notice ``count`` voxels that a given covariance and noise do not describe."""
    ratio = chi_squared / count
    if not 1 / _MISFIT < ratio < _MISFIT and abs(ratio - 1) > 5 * math.sqrt(2 / count):
        warn(
            f"The data have {ratio:.2g} times the variance that covariance and noise imply, so the "
            "map and its errors are off. Check their units. A covariance measured from the data "
            "holds the noise already: leave it out to have one estimated."
        )


def check_posterior_error(of_signal: float, of_crosses: float) -> None:
    """Notice a posterior whose rms error is uncertain by these fractions, from these causes."""
    shares = of_signal / _SURE_SIGNAL, of_crosses / _SURE_CROSSES
    if math.hypot(*shares) > 1:
        cause = (
            ("the signal's power. Give a model of it as ", Fix.SET_SIGNAL_POWER, ".")
            if shares[0] > shares[1]
            else ("the cross spectra. Give a covariance from model_covariance, or pool fields.",)
        )
        problem = f"The posterior's error is uncertain by {math.hypot(of_signal, of_crosses):.0%}"
        warn(Advice(problem, ", because the data hardly measure ", *cause))


def check_cleaning_known(steps: Sequence[ProcessingStep], name: str) -> None:
    """Notice a posterior's target that has lost foreground modes of which it was not told."""
    if any(step["step"] == "remove_foregrounds" for step in steps):
        warn(
            Advice(
                f"{name} has been cleaned, and the posterior's error leaves out the signal that "
                "went with the foregrounds. Give their modes as ",
                Option(f"foregrounds={{{name!r}: modes}}", "--foregrounds"),
                ".",
            )
        )


def check_noise_power(noise: Numbers, total: Numbers) -> None:
    """Notice a filter's noise power that is too small to matter."""
    if noise.any() and (noise <= _NEGLIGIBLE_IN_A_FILTER * total).all():
        warn(
            Advice(
                Fix.SET_NOISE_POWER,
                f" is under {_NEGLIGIBLE_IN_A_FILTER:.0%} of the cube's power in every bin, so "
                "the filter changes almost nothing. White noise has the power "
                "sigma**2 * voxel_volume.",
            )
        )


def check_weighted_filter(let_through: Numbers) -> None:
    """Notice a filter that passes this much more noise than it expects, over its expected power."""
    if (let_through > _MOST_LET_THROUGH).any():
        warn(
            "The filter was designed from spectra with weights, but acts on the maps without them, "
            f"whose uneven noise adds {let_through.max():.2g} times its expected power. Pass the "
            "covariance to lcb, which allows for that, or use posterior, which keeps the weights."
        )


def check_weighted_noise_power(independent: Numbers) -> None:
    """Notice a weighted noise power, for a map with this share of an even one's modes."""
    if (independent < _EVEN).any():
        warn(
            Advice(
                Fix.SET_NOISE_POWER,
                " was measured with weights, but the filter acts on the map without them, whose "
                "noise is uneven and so is higher. Measure it without weights, or use posterior.",
            )
        )


def check_cross_detection(sigmas: Numbers, names: list[str]) -> None:
    """Warn when none of the other tracers, (..., tracer), is detected in some field."""
    if sigmas.size and (best := sigmas.max(axis=-1).min()) < DETECTION:
        warn(
            Advice(
                f"No cross spectrum of {names[0]!r} with {names[1:]} is detected: the best is "
                f"{best:.1f} sigma. What they add to the map may be chance. Check that they "
                "overlap, or leave them out with ",
                Fix.SET_GUARD,
                ".",
            )
        )


def check_peaks_detection(table: Numbers, sigmas: Numbers) -> Numbers:
    """Return a table of peaks, noticing if the posterior behind it detected nothing."""
    if sigmas.min() < DETECTION:
        warn(
            f"The data show no signal: the best detection is {sigmas.min():.1f} sigma. The peaks' "
            "probabilities suppose that there is one, and pure noise gives high ones too. Test "
            "for a signal with xlim.fit_amplitude."
        )
    return table


def check_coverage(found: Numbers, assumed: Numbers, names: Sequence[str]) -> None:
    """Notice tracers, (..., tracer), that cover less of the target than a filter counts on."""
    is_short = (found < _LEAST_COVERAGE * assumed) & (found[..., :1] > 0)
    for number in np.flatnonzero(is_short.reshape(-1, len(names)).any(axis=0)).tolist():
        warn(
            f"{names[number]} covers only {found[..., number].min():.0%} of the target's voxels, "
            "less than the filter counts on, so the rest of the map is too faint. Design the "
            "filter from these cubes' own covariance, or use posterior."
        )
