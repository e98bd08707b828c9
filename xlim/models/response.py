"""All that stands between the sky's power and a spectrum's, but for the window function.

In the order in which the sky meets them:

1. the telescope's beam, and then the average over each voxel (`PixelWindow`);
2. what was done to the map: a wider beam, smoothing, a cut in k, or a transfer given as a function;
3. the removal of each channel's mean, which `WindowFunction` applies with the mask;
4. a transfer function that was measured by injection, and so applies after the window.

Each step in a cube's record is included once: by a measured transfer function if that covers it,
and otherwise here.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from xlim import diagnostics
from xlim._types import Numbers
from xlim.cube.aligned import AlignedCubes
from xlim.cube.beam import FWHM_SQUARED, without_beam
from xlim.cube.processing import BEAM_STEPS, ProcessingStep, footprint_of, noise_steps
from xlim.fourier.binning import Binning
from xlim.fourier.grid import Grid, ModeFunction, within
from xlim.fourier.rings import Rings, off_origin, rings_of
from xlim.models.beams import beam_power, beam_variances, gaussian, pixel_area
from xlim.models.pixel_window import PixelWindow, shot_noise_in_clouds
from xlim.models.setup import MapSetup, Setup
from xlim.models.transfer import MeasuredTransfer, TransferLike, kept_by_functions

# Whether each channel's mean was removed from a map, and if so whether by its mask or its weights.
ChannelMeans = Literal["mask", "weights"] | None

_MODELLED = ("add_noise", "select_modes", "smooth", "subtract_channel_means", *BEAM_STEPS)
_SAME_FOOTPRINT, _SAME_PIXEL = 0.1, 1e-3


class _Map(NamedTuple):
    """One of the two maps of a spectrum, with the steps that are left to be modelled."""

    cube: xr.DataArray
    steps: list[ProcessingStep]
    setup: MapSetup


@dataclasses.dataclass(frozen=True, eq=False)
class Response:
    """What the beams, the voxels and the processing of two maps do to their cross power."""

    beams: Numbers  # the sum of both maps' variances, in cells: (1 or plane, 2, 2)
    pixel_window: PixelWindow | None
    filters: Sequence[ModeFunction]  # fractions of the power that are kept, before the window
    channel_means: tuple[ChannelMeans, ChannelMeans]
    measured: MeasuredTransfer | None
    noise_filters: Sequence[ModeFunction]
    noise_channel_means: ChannelMeans
    has_noise_in_clouds: bool  # the shot noise of a catalogue that was gridded by cloud-in-cell
    steps_to_come: Sequence[ProcessingStep]  # that a transfer measured, and the cube has not had
    unmodelled: tuple[Sequence[ProcessingStep], ...]  # of the signal, and of the noise
    setup: Setup  # of what it expects

    @classmethod
    def of(
        cls,
        aligned: AlignedCubes,
        transfer: TransferLike,
        *,
        pixel_window: bool,
        weighted: bool,
    ) -> Response:
        """Read the cubes' records. A raw one stands for itself after a measured pipeline."""
        setup, is_cross = Setup.of(aligned, weighted), len(aligned.cubes) > 1
        maps = [
            _Map(c, own.pipeline, own) for c, own in zip(aligned.cubes, setup.maps, strict=True)
        ]
        measured, filters, to_come = None, [], list[ProcessingStep]()
        if isinstance(transfer, xr.Dataset):
            measured = MeasuredTransfer.of(transfer, "cross" if is_cross else "auto")
            maps, to_come = _less_measured_steps(maps, measured, setup)
        elif transfer is not None:
            filters.append(kept_by_functions(transfer, is_cross))
            maps = _less_given_steps(maps, transfer)
        unknown = [step for each in maps for step in each.steps if step["step"] not in _MODELLED]
        unknown_of_noise = [step for step in noise_steps(maps[0].steps) if step in unknown]
        maps = [each._replace(steps=_valid_steps(each, aligned)) for each in maps]
        pair = maps[0], maps[-1]
        beams = [beam_variances(each.cube, aligned) for each in pair]
        of_noise = noise_steps(maps[0].steps)
        has_added_noise = any(step["step"] == "add_noise" for step in maps[0].steps)
        is_given = any(transfer) if isinstance(transfer, tuple | list) else transfer is not None
        is_unnamed = is_given and not (measured and measured.setup)
        return cls(
            beams[0] + beams[1],
            _pixel_window(pair, beams, aligned) if pixel_window else None,
            [*filters, *(gain for each in pair for gain in _gains(each.steps))],
            (_channel_means(pair[0].steps), _channel_means(pair[1].steps)),
            measured,
            _noise_gains(of_noise, aligned) * 2,
            _channel_means(of_noise),
            pixel_window and maps[0].setup.assignment == "cic" and not has_added_noise,
            to_come,
            (unknown, unknown_of_noise),
            dataclasses.replace(
                setup,
                maps=[each.setup for each in maps],
                stage="expected",
                has_unnamed_transfer=is_unnamed,
            ),
        )

    def of_filters_alone(self) -> Response:
        """Return the response of the first map's noise, as if that were the sky."""
        return dataclasses.replace(
            self,
            beams=np.zeros((1, 2, 2)),
            pixel_window=None,
            filters=self.noise_filters,
            channel_means=(self.noise_channel_means,) * 2,
            measured=None,
        )

    def beam_power(self, grid: Grid, channel_weights: Numbers) -> Numbers:
        """Return the fraction of the power that the beams keep: (..., k_y >= 0, k_x)."""
        return beam_power(self.beams, grid, channel_weights)

    def before_window(self, k_perp: Numbers, k_par: Numbers) -> Numbers:
        """Return the fraction of the power that the filters keep."""
        return _product(self.filters, k_perp, k_par)

    def after_window(self, k_perp: Numbers, k_par: Numbers) -> Numbers:
        """Return the fraction that a measured transfer function keeps."""
        return self.measured.fraction(k_perp, k_par) if self.measured else np.ones(())

    def of_noise(self, rings: Rings) -> Numbers:
        """Tabulate the fraction of the noise's power that is kept: (k_par, ring)."""
        kept = rings.tabulate(functools.partial(_product, self.noise_filters))
        return kept * shot_noise_in_clouds(rings) if self.has_noise_in_clouds else kept

    def in_voxels(self, model: ModeFunction, rings: Rings, channel_weights: Numbers) -> Numbers:
        """Tabulate a model, through the pixel window if there is one: (k_par, ring)."""
        table = rings.tabulate(model)
        if self.pixel_window is None:
            return table
        return self.pixel_window.on(rings, channel_weights).apply(model, table)

    def without_window(self, binning: Binning, model: ModeFunction) -> Numbers:
        """Return a model's spectrum in flat bins, for an even and periodic box."""
        rings, grid = rings_of(binning.grid, binning.axes), binning.grid
        even = np.ones(grid.shape[0])
        beam = self.beam_power(grid, even) * np.outer(grid.multiplicity(1), grid.multiplicity(2))
        table = np.bincount(rings.of_plane().ravel(), beam.ravel()) / rings.in_plane
        table[0] *= not any(self.channel_means)
        table = table * self.before_window(rings.k_perp, rings.k_par[:, None])
        table = table * rings.tabulate(self.after_window) * self.in_voxels(model, rings, even)
        return rings.means(table, binning.axes)


def _less_measured_steps(
    maps: list[_Map], measured: MeasuredTransfer, setup: Setup
) -> tuple[list[_Map], list[ProcessingStep]]:
    """Leave out, of the map that went through the pipeline, all that the transfer accounts for."""
    number = max(range(len(maps)), key=lambda n: _fit_to(measured, maps[n]))
    cube, _, own = maps[number]
    measured.require_fit(setup, own)
    steps, record = measured.other_steps(own), measured.setup
    to_come = list(record.injected) if record and steps is None else []
    if record and steps is None:  # a raw cube
        steps, own = own.pipeline, own._replace(pipeline=[*own.pipeline, *record.injected])
        own = own if record.beam_before is None else own._replace(beam=record.maps[0].beam)
    elif record and record.beam_before is not None:
        cube = cube.copy(deep=False)
        cube.attrs = without_beam(cube.attrs) | record.beam_before
    return [*maps[:number], _Map(cube, steps or [], own), *maps[number + 1 :]], to_come


def _fit_to(measured: MeasuredTransfer, one: _Map) -> tuple[bool, bool]:
    has_had = (
        bool(measured.setup and measured.setup.injected)
        and measured.other_steps(one.setup) is not None
    )
    return has_had, _needs_transfer(one)


def _needs_transfer(one: _Map) -> bool:
    return any(step["step"] not in _MODELLED for step in one.steps)


def _less_given_steps(maps: list[_Map], transfer: TransferLike) -> list[_Map]:
    """Leave out the steps that a function stands for: any that the record cannot describe."""
    if isinstance(transfer, tuple | list):
        given = [n for n in range(len(maps)) if transfer[n] is not None]
    else:
        given = [max(range(len(maps)), key=lambda n: _needs_transfer(maps[n]))]
    for number in given:
        one, left = maps[number], set(_MODELLED)
        if not _needs_transfer(one) and any(step["step"] == "smooth" for step in one.steps):
            diagnostics.report_smoothing_left_to_transfer()
            left.remove("smooth")
        maps[number] = one._replace(steps=[step for step in one.steps if step["step"] in left])
    return maps


def _valid_steps(one: _Map, aligned: AlignedCubes) -> list[ProcessingStep]:
    """Return the steps that can be modelled for the cube as it is now."""
    steps = [step for step in one.steps if step["step"] in _MODELLED]
    footprint = footprint_of(one.cube, aligned.axes)
    stale = [
        step
        for step in steps
        if "footprint" in step and not np.isclose(step["footprint"], footprint, _SAME_FOOTPRINT, 0)
    ]
    diagnostics.check_channel_means_current(
        bool(stale) and not _channel_means([s for s in steps if s not in stale])
    )
    return [step for step in steps if step not in stale]


def _channel_means(steps: list[ProcessingStep]) -> ChannelMeans:
    for step in reversed(steps):  # each removal undoes the one before
        if step["step"] == "subtract_channel_means":
            return "weights" if step["weighted"] else "mask"
    return None


def _gains(steps: list[ProcessingStep], *, with_beam: bool = False) -> list[ModeFunction]:
    """Return the gains of the filters. Smoothing across the sky may be in the recorded beam."""
    gains: list[ModeFunction] = []
    for step in steps:
        if step["step"] == "select_modes":
            gains.append(functools.partial(within, (step["k_min"], step["k_max"])))
        elif step["step"] == "smooth":
            along = step["fwhm"] ** 2 / FWHM_SQUARED
            across = along if with_beam or not step["widens_beam"] else 0
            gains.append(functools.partial(_smoothing, across, along))
    return gains


def _noise_gains(steps: list[ProcessingStep], aligned: AlignedCubes) -> list[ModeFunction]:
    """Return the gains of the filters and convolutions that some noise went through."""
    cell = aligned.grid.spacing[1] * aligned.grid.spacing[2]
    matched = [
        functools.partial(_rms_of_beams, cell * np.array(step["variances"]))
        for step in _on_these_pixels(steps, aligned)
    ]
    return [*_gains(steps, with_beam=True), *matched]


def _on_these_pixels(steps: list[ProcessingStep], aligned: AlignedCubes) -> list[ProcessingStep]:
    """Return the convolutions that were done on the cube's present pixels, not on finer ones."""
    steps = [step for step in steps if step["step"] in BEAM_STEPS]
    return [s for s in steps if np.isclose(s["pixel_area"], pixel_area(aligned), _SAME_PIXEL, 0)]


def _pixel_window(pair: Sequence[_Map], beams: list[Numbers], aligned: AlignedCubes) -> PixelWindow:
    sides, (_, height, width) = aligned.sky.voxel_sides(), aligned.grid.spacing
    whole, before = np.zeros((2, max(len(sides), *map(len, beams))))
    for one, variances in zip(pair, beams, strict=True):
        own = (variances[:, 0, 0] * height**2 + variances[:, 1, 1] * width**2) / 2
        in_pixels = sum(np.mean(step["variances"]) for step in _on_these_pixels(one.steps, aligned))
        smoothed = sum(s["fwhm"] ** 2 / FWHM_SQUARED for s in one.steps if s.get("widens_beam"))
        later = in_pixels * height * width * np.mean(sides[:, 1] ** 2) + smoothed
        whole += own
        before += own * max(0, 1 - later / own.mean()) if own.any() else 0
    order = sum(2 if one.setup.assignment == "cic" else 1 for one in pair)
    return PixelWindow(order, sides * aligned.grid.spacing, before, whole)


def _product(functions: Sequence[ModeFunction], k_perp: Numbers, k_par: Numbers) -> Numbers:
    product = np.ones(())
    for function in functions:
        product = product * off_origin(function, k_perp, k_par)
    return product


def _smoothing(across: float, along: float, k_perp: Numbers, k_par: Numbers) -> Numbers:
    return gaussian(across, k_perp) * gaussian(along, k_par)


def _rms_of_beams(variances: Numbers, k_perp: Numbers, k_par: Numbers) -> Numbers:
    return np.sqrt(np.mean([gaussian(2 * each, k_perp) for each in variances], axis=0))
