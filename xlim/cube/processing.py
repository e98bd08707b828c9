"""What has been done to a cube's signal, recorded as data so that a model can include it.

The record is a list of steps. Each has its name under ``"step"``, and the facts listed here.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xlim.cube.axes import Axes, labels_of
from xlim.cube.dataset import RANDOMS
from xlim.cube.records import is_count, is_number, stored_json

PROCESSING = "xlim_processing"
ProcessingStep = dict[str, Any]


def _is_flag(value: Any) -> bool:
    return isinstance(value, bool)


def _are_numbers(values: Any) -> bool:
    return isinstance(values, list) and bool(values) and all(map(is_number, values))


# The area of a pixel, and the variances in square pixels that some channels' beams gained.
_CONVOLUTION: dict[str, Callable[[Any], bool]] = {
    "pixel_area": is_number,
    "variances": _are_numbers,
}
_FACTS: dict[str, dict[str, Callable[[Any], bool]]] = {
    "add_noise": {},
    "apply_filter": {},
    "apply_transfer": {},
    "convolve_beam": _CONVOLUTION,
    "match_beam": _CONVOLUTION,
    "remove_foregrounds": {"n_modes": is_count},
    "select_modes": {"k_min": is_number, "k_max": is_number},
    "smooth": {"fwhm": is_number, "widens_beam": _is_flag},
    "subtract_channel_means": {"weighted": _is_flag, "footprint": is_number},
}
# The facts by which two steps of one name differ in what they do to the signal.
_DEFINING = ("n_modes", "method", "k_min", "k_max", "fwhm", "weighted", "mean_gain")
BEAM_STEPS = ("convolve_beam", "match_beam")


def steps_of(cube: xr.DataArray) -> list[ProcessingStep]:
    """Return a cube's record. An earlier release noted only the modes that it removed."""
    return _steps_in(cube.attrs)


def with_step(attrs: Mapping[Any, Any], name: str, **facts: Any) -> dict[str, Any]:
    """Return attributes with one more step in their record."""
    return {**attrs, PROCESSING: json.dumps([*_steps_in(attrs), {"step": name, **facts}])}


def unprocessed(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return attributes with no record, for new values on a cube's grid."""
    return {k: v for k, v in attrs.items() if k not in (PROCESSING, RANDOMS, "n_foreground_modes")}


def footprint_of(cube: xr.DataArray, axes: Axes) -> float:
    """Return the area that the labels across the sky span. Coarsening keeps it, and cuts do not."""
    steps = (np.abs(np.diff(labels_of(cube, axis.name))) for axis in (axes.y, axes.x))
    return float(np.prod([np.median(each) * (each.size + 1) if each.size else 0 for each in steps]))


def noise_steps(steps: Sequence[ProcessingStep]) -> list[ProcessingStep]:
    """Return the steps that a cube's noise went through.

    A map has had its noise all along, unless some was added. Then `convolve_beam` plays the
    telescope, whose beam comes before the noise.
    """
    added = [n for n, step in enumerate(steps) if step["step"] == "add_noise"]
    if added:
        return list(steps[added[-1] + 1 :])
    return [step for step in steps if step["step"] != "convolve_beam"]


def is_same_step(first: ProcessingStep, second: ProcessingStep) -> bool:
    """Return whether two steps do the same to the signal, as far as both say."""
    pairs = ((first[key], second[key]) for key in _DEFINING if key in first and key in second)
    return first["step"] == second["step"] and all(
        np.isclose(a, b, rtol=1e-6, atol=0) if is_number(a) and is_number(b) else a == b
        for a, b in pairs
    )


def described(steps: Sequence[ProcessingStep]) -> str:
    """Spell out steps for a message."""

    def one(step: ProcessingStep) -> str:
        facts = ", ".join(f"{key}={step[key]}" for key in _DEFINING if key in step)
        return f"{step['step']}({facts})"

    return ", then ".join(map(one, steps)) or "no processing"


def is_record(steps: Any) -> bool:
    """Return whether decoded JSON is a record. A later release may have steps of its own."""
    return isinstance(steps, list) and all(
        isinstance(step["step"], str)
        and all(is_sound(step[fact]) for fact, is_sound in _FACTS.get(step["step"], {}).items())
        for step in steps
    )


def _steps_in(attrs: Mapping[Any, Any]) -> list[ProcessingStep]:
    if PROCESSING in attrs:
        return stored_json(attrs[PROCESSING], f"The attribute {PROCESSING!r}", is_record)
    count = attrs.get("n_foreground_modes", 0)
    return [{"step": "remove_foregrounds", "n_modes": int(count)}] if is_count(count) else []
