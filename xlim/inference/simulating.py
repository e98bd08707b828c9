"""Simulated surveys, measured through the window function of the real one.

A spectrum is quadratic in its map. So for a signal s and noise n, the spectra of the two and of
their cross term give that of ``sqrt(A) s + n`` for every amplitude A, from one set of simulations.
"""

from __future__ import annotations

import dataclasses
import functools
import json
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xlim import diagnostics
from xlim._types import Array, Numbers, PerVoxel, Seed
from xlim._warning import warn
from xlim.compute import blocks, threads
from xlim.compute.labelled import computed
from xlim.compute.nested import mapped
from xlim.cube.attributes import units_of
from xlim.cube.bins import covering
from xlim.cube.matching import on_one_grid
from xlim.cube.processing import described, is_same_step
from xlim.cube.shot_noise import shot_noise_of
from xlim.cube.units import to_units
from xlim.fourier.products import SignalAndNoise
from xlim.fourier.weighting import Maps, WindowSums
from xlim.fourier.windowed import Window, masked_like
from xlim.inference.further_maps import CubeLabels
from xlim.inference.mocks import Pipeline, mock_seeds, require_pipeline, run_mocks, through
from xlim.inference.simulations import ALONG, COVERING, DESCRIPTIONS, SETUP_HASH, STAGE, TracerPower
from xlim.models.noise import Noise, standard_deviation
from xlim.models.setup import SETUP, MapSetup, is_same_beam, mismatch_message, signal_steps
from xlim.options import positive_integer
from xlim.spectra.measurement import KnownWindow, Measurement

Draw: TypeAlias = Callable[[int], xr.DataArray | Sequence[xr.DataArray]]
NoiseLike: TypeAlias = "PerVoxel | Callable[[int], xr.DataArray] | None"

_SEED_BITS = 32  # which every generator takes
_WITH_ERRORS = 5  # simulations, whose Gaussian errors set the weights of a fit


class _Measured(NamedTuple):
    """One simulation."""

    parts: Numbers  # (*kept, order, part, bin), with the parts of `SignalAndNoise`
    shot_noise: Numbers
    error: Numbers | None
    setup: MapSetup | None


class Simulator:
    """Measures maps that stand for a measurement's own ``cubes``, as the user gave those."""

    def __init__(
        self, measurement: Measurement, cubes: Sequence[xr.DataArray], window: KnownWindow
    ) -> None:
        self._own, self._cubes = (
            measurement,
            cubes if measurement.splits else measurement.aligned.cubes,
        )
        binning = measurement.layout.binning
        self._inner: Numbers
        # Band powers need the bins beyond those that were asked for.
        whole, self._inner = (
            (binning, np.arange(binning.size))
            if measurement.orders
            else covering(binning, steep=True)
        )
        self._whole, self._sums = measurement.in_bins(whole), WindowSums(*computed(window.sums))
        self._matched: dict[tuple[str, int], CubeLabels] = {}
        (weights, totals), self._weights = window.plain, blocks.kept(window.weights[-1])
        self._window = Window(mapped(blocks.kept, list(weights)), *computed([totals]))

    def simulate(
        self, draw: Draw, n: int, noise: NoiseLike, pipeline: Pipeline | None, seed: Seed
    ) -> xr.Dataset:
        """Draw and measure ``n`` simulations."""
        if not callable(draw):
            raise TypeError("draw must be a function from a seed to a noiseless map.")
        if pipeline is not None:
            require_pipeline(pipeline)
        if noise is None:
            warn("The simulations have no noise, so their errors leave it out. Give noise=, or 0.")
        if not callable(noise):
            noise = self._sigma(0.0 if noise is None else noise)
        seeds = mock_seeds(seed, (positive_integer(n, "n"), 2), _SEED_BITS)
        job = functools.partial(self._measured, draw, noise, pipeline)
        found = run_mocks(job, np.column_stack([np.arange(n), seeds]), self._window.weights)
        self._compare(found[0].setup)
        errors = [each.error for each in found if each.error is not None]
        parts = np.array([each.parts for each in found])
        result = self._labelled(parts, np.sqrt(np.mean(np.square(errors), axis=0)), seeds[:, 0])
        if self._own.pairing.kind == "cross":
            attrs = {"units": self._own.tracer_units, "long_name": DESCRIPTIONS["shot_noise"]}
            levels = np.array([each.shot_noise for each in found])
            result["shot_noise"] = (ALONG, *self._own.layout.kept), levels, attrs
        return result

    def tracer_power(self) -> TracerPower:
        """Return the auto spectrum of the real tracer, as each simulation has its own."""
        *_, tracer = self._own.maps.values
        layout, parts = self._own.layout, self._parts([tracer] * 3)[..., 0, -1, self._inner]
        dims = (*layout.kept, *["multipole"] * len(self._own.orders), *layout.binning.dims)
        shape = (*parts.shape[:-1], *[1] * len(self._own.orders), *layout.binning.shape)
        shot_noise = xr.Variable(layout.kept, self._shot_noise(self._cubes[1:]))
        return TracerPower(xr.Variable(dims, parts.reshape(shape)), shot_noise)

    def _shot_noise(self, tracers: Sequence[xr.DataArray]) -> Numbers:
        """Return the power of any tracer's recorded shot noise, or NaN: (*kept)."""
        own, overlap = self._own, self._own.layout.pool(self._sums.weights[..., -1, -1])
        if not tracers or (sigma := shot_noise_of(tracers[0])) is None:
            return np.full(overlap.shape, np.nan)
        bias = Noise(own.aligned.array(xr.DataArray(sigma))).weighted_variance(self._weights)
        return np.asarray(own.layout.pool(bias)) * own.aligned.grid.voxel_volume / overlap

    def _measured(
        self, draw: Draw, noise: Any, pipeline: Pipeline | None, seeds: Sequence[int]
    ) -> _Measured:
        number, of_sky, of_noise = seeds
        sky, *tracers = self._drawn(draw(of_sky))
        if callable(noise):
            noise = self._placed(noise(of_noise), 0, "noise", is_shared=False).data
        else:
            noise = noise.added_to(np.broadcast_to(sky.dtype.type(0), sky.shape), of_noise, 0)
        signal, noise = (
            (sky, sky.copy(deep=False, data=noise))
            if pipeline is None
            else self._through(pipeline, sky, noise)
        )
        values, count = [*self._arrays(signal), *self._arrays(noise)], len(self._own.names)
        values += [self._own.aligned.array(each) for each in tracers]
        parts, shot_noise = self._parts(values), self._shot_noise(tracers)
        if number >= _WITH_ERRORS:
            return _Measured(parts, shot_noise, None, None)
        half = count - len(tracers)
        totals = [*map(np.add, values[:half], values[half : 2 * half]), *values[2 * half :]]
        maps = Maps(masked_like(totals, self._window, self._own.names), self._own.maps.weights)
        error = dataclasses.replace(self._own, maps=maps).spectrum("modes", None)["error"].values
        return _Measured(parts, shot_noise, error, MapSetup.of(signal, self._own.aligned.axes))

    def _drawn(self, drawn: object) -> list[xr.DataArray]:
        """Return the map, and for a cross spectrum its tracer, which by default is the real one."""
        cubes = list(drawn) if isinstance(drawn, tuple | list) else [drawn]
        if not 1 <= len(cubes) <= len(self._cubes):
            raise ValueError(
                f"draw gave {len(cubes)} things. It returns a map, or for a cross spectrum a map "
                "and its tracer."
            )
        placed = [self._placed(cube, n, "draw", is_shared=True) for n, cube in enumerate(cubes)]
        return [*placed, *self._cubes[len(placed) :]]

    def _placed(self, cube: object, number: int, source: str, *, is_shared: bool) -> xr.DataArray:
        """Give a cube the real one's axes and unit. Splits may share it, but fields may not."""
        like = self._cubes[number]
        if not isinstance(cube, xr.DataArray):
            raise TypeError(f"{source} must return a cube, not {type(cube).__name__}.")
        # Matching two grids costs several transforms of a small map, so it is done once if it can.
        if not ((known := self._matched.get((source, number))) and known.fit(cube)):
            given = cube
            if units_of(cube) != units_of(like):
                if "units" not in cube.attrs:
                    raise ValueError(
                        f"{source} gave a cube with no unit. State it with lim.assign(units=...)."
                    )
                cube = to_units(cube, units_of(like))
            cube = on_one_grid([like, cube])[1]
            if cube.dims == given.dims and cube.data is given.data:
                self._matched[source, number] = CubeLabels.of(given)
        shared = self._own.splits.places[0] if is_shared and self._own.splits else {}
        if {*cube.dims} | {*shared} != {*like.dims}:
            raise ValueError(
                f"{source} gave a cube along {list(cube.dims)}, but the estimator's is along "
                f"{list(like.dims)}. Each field has a sky of its own, and each split its own noise."
            )
        lacking = {
            dim: like.indexes.get(dim, like.sizes[dim]) for dim in shared if dim not in cube.dims
        }
        cube = cube.drop_vars(lacking, errors="ignore").expand_dims(lacking) if lacking else cube
        cube = cube if cube.dtype.kind == "f" else cube.astype(float)
        return cube if cube.dims == like.dims else cube.transpose(*like.dims)

    def _sigma(self, noise: PerVoxel) -> Noise:
        """Read a standard deviation along the real cube's own dimensions."""
        like = self._cubes[0]
        return Noise(standard_deviation(noise, like).variable.set_dims(like.dims).data)

    def _through(self, pipeline: Pipeline, sky: xr.DataArray, noise: Array) -> list[xr.DataArray]:
        """Return what the signal adds to the result of a pipeline, and the result without it."""
        is_seen = ~np.isnan(self._cubes[0].data)
        total, base = (
            through(pipeline, sky.copy(data=np.where(is_seen, each, np.nan)))
            for each in (noise + sky.data, noise)
        )
        base = base.copy(data=blocks.kept(base.data))
        return [total.copy(data=blocks.kept(total.data - base.data)), base]

    def _arrays(self, cube: xr.DataArray) -> list[Array]:
        aligned, splits = self._own.aligned, self._own.splits
        return splits.arrays(aligned, cube) if splits else [aligned.array(cube)]

    def _parts(self, values: list[Array]) -> Numbers:
        """Measure the signal's cubes, then the noise's, and then any tracer."""
        whole, (weights, totals) = self._whole, self._window
        count = len(weights) - (whole.pairing.kind == "cross")
        picks = [*range(count), *range(len(weights))]
        window = Window([weights[n] for n in picks], totals[..., picks])
        names = ["A drawn map"] * count + ["The simulated noise"] * count + ["A drawn tracer"]
        names = names[: len(picks)]
        with threads.one_blas_thread:
            modes = whole.aligned.sky.windowed_modes(values, window, names)
            sums = whole.sums_by_order(modes, SignalAndNoise(whole.pairing.products))
            power = np.asarray(whole.as_power(sums, self._sums.weights))
        return power.reshape(*power.shape[:-2], -1, 3, power.shape[-1])

    def _compare(self, simulated: MapSetup | None) -> None:
        """Hold what a simulated map records of its beam and its pipeline to the real one's."""
        assert simulated is not None
        real = MapSetup.of(self._cubes[0], self._own.aligned.axes)
        if simulated.beam and real.beam and not is_same_beam(simulated.beam, real.beam):
            raise ValueError(mismatch_message("A simulation", "another beam than the cube has"))
        ours, theirs = (signal_steps(each.pipeline) for each in (real, simulated))
        names = [{each["step"] for each in steps} for steps in (ours, theirs)]
        for step in ours:
            if step["step"] in names[1] and not any(is_same_step(step, each) for each in theirs):
                difference = f"another pipeline: {described(theirs)}, not {described(ours)}"
                raise ValueError(mismatch_message("A simulation", difference))
        diagnostics.check_simulated_map(bool(real.beam) and simulated.beam == [], *names)

    def _labelled(self, parts: Numbers, error: Numbers, seeds: Numbers) -> xr.Dataset:
        own, (signal, noise, third) = self._own, np.moveaxis(parts, -2, 0)
        is_cross = own.pairing.kind == "cross"
        total = signal + noise + (0 if is_cross else third)
        arrays = {"power": total, "signal": signal, "noise": noise}
        arrays["tracer_power" if is_cross else "cross_term"] = third
        result = own.labelled({"power": np.zeros(total[0][..., self._inner].shape)}, self._sums)
        like = result["power"]
        for name, values in arrays.items():
            units = own.tracer_units if name == "tracer_power" else own.units
            attrs = (like.attrs if name == "power" else {}) | {
                "units": units,
                "long_name": DESCRIPTIONS[name],
            }
            result[name] = (
                (ALONG, *like.dims),
                values[..., self._inner].reshape(-1, *like.shape),
                attrs,
            )
        result["gaussian_error"] = (
            like.dims,
            error,
            {"units": own.units, "long_name": DESCRIPTIONS["gaussian_error"]},
        )
        if not own.orders:
            edges = json.dumps([axis.edges for axis in self._whole.layout.binning.axes])
            attrs = {"units": own.units, "long_name": DESCRIPTIONS[COVERING], "edges": edges}
            result[COVERING] = (ALONG, *own.layout.kept, "covering_bin"), total[..., 0, :], attrs
        seed = ALONG, seeds, {"long_name": "what draw was given"}
        setup = repr([own.units, own.tracer_units, own.pairing, result.attrs[SETUP]]).encode()
        hashes = (
            ALONG,
            np.full(len(seeds), zlib.crc32(setup)),
            {"long_name": "of the unit and set-up"},
        )
        return result.assign_coords({"seed": seed, SETUP_HASH: hashes}).assign_attrs(stage=STAGE)
