"""How a result was made, recorded with it as data, and the comparison of two such records."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xlim._warning import warn
from xlim.cube.aligned import AlignedCubes
from xlim.cube.axes import Axes
from xlim.cube.beam import FWHM_SQUARED, ellipses, recorded_beam
from xlim.cube.processing import (
    BEAM_STEPS,
    ProcessingStep,
    described,
    is_record,
    is_same_step,
    noise_steps,
    steps_of,
)
from xlim.cube.records import is_count, is_number, stored_json

SETUP = "xlim_setup"
GEOMETRY = ("sky", "redshift", "band", "field")
EVERYTHING = (*GEOMETRY, "beam", "pipeline", "window")

_SAME_SIZE, _SAME_BEAM = 2e-3, 0.01  # two lines' bands match no better than the first


class MapSetup(NamedTuple):
    """One of the maps behind a result."""

    name: str
    beam: list[float] | None  # the means of its axes and their range; empty for none, or unknown
    pipeline: list[ProcessingStep]
    assignment: str  # of a catalogue, if not to nearest cells

    @classmethod
    def of(cls, cube: xr.DataArray, axes: Axes) -> MapSetup:
        assignment = str(cube.attrs.get("assignment", ""))
        return cls(str(cube.name), _beam_summary(cube, axes), steps_of(cube), assignment)


@dataclasses.dataclass(frozen=True)
class Setup:
    """All of a result's set-up that is known without reading a voxel."""

    sky: str
    shape: Sequence[int]
    voxel_size: Sequence[float]
    redshift: float | None
    weighted: bool
    maps: Sequence[MapSetup]
    stage: str = "measured"  # or "expected", "band powers" or "transfer"
    has_unnamed_transfer: bool = False  # such as a function, which may stand for any pipeline
    # Of a transfer function: the steps that it measured, the beam's attributes before them if they
    # changed it, and the (fill, checksum) of the windows that it serves.
    injected: Sequence[ProcessingStep] = ()
    beam_before: dict[str, Any] | None = None
    windows: Sequence[Sequence[float]] = ()

    @classmethod
    def of(cls, aligned: AlignedCubes, weighted: bool, **more: Any) -> Setup:
        """Describe a measurement of these cubes."""
        box, maps = aligned.geometry, [MapSetup.of(cube, aligned.axes) for cube in aligned.cubes]
        setup = cls(aligned.sky.name, box.shape, box.voxel_size, box.redshift, weighted, maps)
        return dataclasses.replace(setup, **more) if more else setup

    @classmethod
    def stored(cls, result: object) -> Setup | None:
        """Return a result's record, if it has one. A covariance's is that of its first tracer."""
        if not isinstance(result, xr.Dataset | xr.DataArray) or SETUP not in result.attrs:
            return None
        name = f"The attribute {SETUP!r}"
        setup = _decoded(stored_json(result.attrs[SETUP], name, lambda v: _is_sound(_decoded(v))))
        pair = [result[d].values.flat[0] for d in ("tracer_i", "tracer_j") if d in result.coords]
        maps = [each for name in dict.fromkeys(pair) for each in setup.maps if each.name == name]
        return dataclasses.replace(setup, maps=maps) if maps else setup

    def attrs(self) -> dict[str, str]:
        return {SETUP: json.dumps(vars(self) | {"maps": [each._asdict() for each in self.maps]})}


def compare_setups(
    ours: Setup, theirs: Setup, name: str, refused: Collection[str], warned: Collection[str] = ()
) -> None:
    """Refuse, or warn of, each named way in which a result differs from the one it is used with."""
    if theirs.has_unnamed_transfer:
        refused, warned = (
            {*refused} - {"beam", "pipeline"},
            {*warned, *({"beam"} & {*refused})} - {"pipeline"},
        )
    found = _differences(ours, theirs)
    for aspect in (each for each in found if each in refused):
        raise ValueError(mismatch_message(name, found[aspect]))
    for aspect in (each for each in found if each in warned):
        warn(mismatch_message(name, found[aspect]))


def _differences(ours: Setup, theirs: Setup) -> dict[str, str]:
    """Return how ``theirs`` differs, in words, by the aspects of `EVERYTHING`."""
    found, sizes = {}, np.isclose(theirs.voxel_size, ours.voxel_size, rtol=_SAME_SIZE, atol=0)
    if theirs.sky != ours.sky:
        found["sky"] = f"another sky: {theirs.sky}, not {ours.sky}"
    z, own = (np.nan if each.redshift is None else each.redshift for each in (theirs, ours))
    if abs(z - own) > _SAME_SIZE * (1 + own):
        found["redshift"] = f"another line or band, at another redshift: z = {z:.4g}, not {own:.4g}"
        return found
    grids = _grid_text(theirs), _grid_text(ours)
    if theirs.shape[0] != ours.shape[0] or not sizes[0]:
        found["band"] = f"another band: {grids[0][0]}, not {grids[1][0]}"
    if tuple(theirs.shape[1:]) != tuple(ours.shape[1:]) or not sizes[1:].all():
        found["field"] = f"another field, and so another window: {grids[0][1]}, not {grids[1][1]}"
    if theirs.weighted != ours.weighted:  # for results that have no `WindowSignature`
        found["weights"] = "other weights: only one of the two has any"
    if len(ours.maps) != len(theirs.maps):
        return found
    # A cross spectrum is the same either way round.
    orders = (_of_maps(ours.maps, theirs.maps[::step]) for step in (1, -1))
    return found | min(orders, key=len)


def _of_maps(ours: Sequence[MapSetup], theirs: Sequence[MapSetup]) -> dict[str, str]:
    found = {}
    for one, other in zip(ours, theirs, strict=True):
        if not is_same_beam(one.beam, other.beam):
            found["beam"] = f"another beam: {_beam_text(other.beam)}, not {_beam_text(one.beam)}"
        steps = [signal_steps(each.pipeline) for each in (other, one)]
        if len(steps[0]) != len(steps[1]) or not all(map(is_same_step, *steps)):
            found["pipeline"] = (
                f"another pipeline: {described(steps[0])}, not {described(steps[1])}"
            )
        elif one.assignment != other.assignment:
            found["pipeline"] = "another pipeline: its catalogue's assignment to voxels differs"
    return found


def as_noise(setup: Setup) -> Setup:
    """Return a set-up with only what its noise went through, for comparing noise floors."""

    def of_noise(one: MapSetup) -> MapSetup:
        steps = noise_steps(one.pipeline)
        variance = sum(np.mean(step["variances"]) for step in steps if step["step"] in BEAM_STEPS)
        width = float(np.sqrt(FWHM_SQUARED * variance))  # in pixels
        return one._replace(beam=[width, width, 0] if width else [], pipeline=steps)

    return dataclasses.replace(setup, maps=[*map(of_noise, setup.maps)])


def signal_steps(pipeline: Sequence[ProcessingStep]) -> list[ProcessingStep]:
    """Return the steps that change a signal other than by its beam, in a fixed order."""
    steps: list[ProcessingStep] = []
    for step in sorted(pipeline, key=lambda each: each["step"]):
        is_repeated = step["step"] == "subtract_channel_means" and step in steps
        if step["step"] not in ("add_noise", *BEAM_STEPS) and not is_repeated:
            steps.append(step)
    return steps


def is_same_beam(first: list[float] | None, second: list[float] | None) -> bool:
    """Return whether two summaries of beams agree. One that is unknown agrees with any."""
    if first is None or second is None:
        return True
    return len(first) == len(second) and np.allclose(
        first, second, 0, _SAME_BEAM * max([0, *first])
    )


def _beam_summary(cube: xr.DataArray, axes: Axes) -> list[float] | None:
    if cube.attrs.get("beam_shape") == "custom":
        return None
    try:
        matrices = recorded_beam(cube, axes, warns=False)
    except ValueError:  # a stale table, which is refused wherever a beam is needed
        return None
    if matrices is None:
        return []
    major, minor, _ = ellipses(matrices)
    scale = 1 if axes.is_box else 60
    return [float(f"{scale * each:.5g}") for each in (major.mean(), minor.mean(), np.ptp(major))]


def _grid_text(setup: Setup) -> tuple[str, str]:
    (depth, ny, nx), (step, height, width) = setup.shape, setup.voxel_size
    return (
        f"{depth} channels of {step:.4g} Mpc",
        f"{ny} x {nx} pixels of {height:.4g} x {width:.4g} Mpc",
    )


def _beam_text(beam: list[float] | None) -> str:
    return (
        f"a FWHM of {beam[0]:.4g} x {beam[1]:.4g}{', chromatic' * (beam[2] > 0)}"
        if beam
        else "none"
    )


def mismatch_message(name: str, difference: str) -> str:
    """Say how a result differs from the measurement that it is used with."""
    return (
        f"{name} was made for {difference}. Make it from the same cubes and weights as the "
        "measurement that it is used with."
    )


def _decoded(stored: dict[str, Any]) -> Setup:
    fields = {field.name for field in dataclasses.fields(Setup)}  # a later release may add some
    maps = [MapSetup(*(each[key] for key in MapSetup._fields)) for each in stored["maps"]]
    return dataclasses.replace(Setup(**{key: stored[key] for key in fields & {*stored}}), maps=maps)


def _is_sound(setup: Setup) -> bool:
    beams = (each.beam for each in setup.maps if each.beam)
    return (
        len(setup.shape) == len(setup.voxel_size) == 3
        and all(map(is_count, setup.shape))
        and all(map(is_number, [*setup.voxel_size, setup.redshift or 0]))
        and len(setup.maps) > 0
        and all(map(is_record, [list(setup.injected), *(each.pipeline for each in setup.maps)]))
        and all(len(beam) == 3 and all(map(is_number, beam)) for beam in beams)
        and all(len(pair) == 2 and all(map(is_number, pair)) for pair in setup.windows)
        and isinstance(setup.beam_before, dict | None)
    )
