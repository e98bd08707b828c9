"""The work that `posterior` does for each field, on plain arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xlim import diagnostics
from xlim._advice import Advice, Fix
from xlim._arithmetic import filled
from xlim._random import stream
from xlim._types import Array, Numbers
from xlim._warning import warn
from xlim.compute.threads import in_task
from xlim.cube.geometry import padded_grid
from xlim.cube.skies import SkyGeometry
from xlim.fourier.binning import BinAxis, Binning
from xlim.fourier.checks import no_data
from xlim.fourier.grid import Grid
from xlim.reconstruct.linear.weights import signal_from_crosses
from xlim.reconstruct.posterior.levelling import Levelling
from xlim.reconstruct.posterior.marginal import (
    Estimate,
    Pool,
    band_span,
    beam_anisotropy,
    leverage,
    marginalised,
)
from xlim.reconstruct.posterior.prior import Prior, nearest_positive_definite
from xlim.reconstruct.posterior.solver import Limits, Solver, inverse_variance, stationary_floor

_SAMPLE_STREAM = 101
_SAME = 1e-5  # a file may hold single precision
_VECTORS = 14  # that conjugate gradients and the solver hold, for each tracer


class Solved(NamedTuple):
    """What `posterior` returns of each field."""

    mean: Array
    samples: Array
    error: Array
    iterations: Array
    residual: Array
    repair: Array


class Signals(NamedTuple):
    """The signal's power in each flat bin."""

    passed: Array  # to `posterior`
    passed_error: Array
    fitted: Array  # a fitted covariance's own, which is cut to the room that the data leave
    given: Array  # the model that the fit was given, before that
    given_error: Array


@dataclass(frozen=True)
class FieldPosterior:
    """Maps blocks of fields to their `Solved`."""

    names: tuple[str, ...]
    binning: Binning
    padding: float
    signal: str  # "given", "cross" or "all"
    estimated: bool
    fitted_signal: str | None  # the same, of a fitted covariance
    beam_variance: float  # the target's, in Mpc^2
    samples: int
    entropy: int
    limits: Limits
    progress: bool | None
    sky: SkyGeometry

    def memory(self) -> int:
        """Return roughly the most bytes that one field needs."""
        count, size = len(self.names), self.binning.grid.size
        padded = self._binnings()[0].grid.size
        return 8 * (
            size * (_VECTORS * count + self.samples) + self.sky.solver_copies * padded * (count + 1)
        )

    def __call__(
        self,
        numbers: Numbers,
        power: Numbers,
        noise: Numbers,
        modes: Numbers,
        signals: Signals,
        lost: Numbers,
        cubes: list[Numbers],
    ) -> Solved:
        from tqdm.auto import tqdm

        batch, results = np.shape(numbers), []
        arrays = [
            np.broadcast_to(each, (*batch, *each.shape[len(batch) :]))
            for each in (
                power,
                noise,
                modes,
                np.stack(np.broadcast_arrays(*signals), -1),
                lost,
                *cubes,
            )
        ]
        hidden = in_task() or (None if self.progress is None else not self.progress)
        with tqdm(
            desc="posterior", unit=" iterations", delay=1, leave=False, disable=hidden
        ) as bar:
            for field in np.ndindex(batch):
                results.append(
                    self._field(
                        int(np.asarray(numbers)[field]), bar, *(each[field] for each in arrays)
                    )
                )
        return Solved._make(
            np.reshape(parts, (*batch, *np.shape(parts[0]))) for parts in zip(*results, strict=True)
        )

    def _field(
        self,
        number: int,
        bar: Any,
        power: Numbers,
        noise: Numbers,
        modes: Numbers,
        signals: Numbers,
        lost: Numbers,
        *cubes: Numbers,
    ) -> Solved:
        count, dtype = len(self.names), cubes[0].dtype
        data, sigma = np.array(cubes[:count], float), np.array(cubes[count:], float)
        data[np.isinf(sigma)] = 0
        floor = stationary_floor(sigma, self.sky)
        for empty in np.flatnonzero(np.isinf(floor)):
            raise no_data(self.names[empty])
        diagnostics.check_zero_noise(sigma, self.names)
        floor = floor * self.binning.grid.voxel_volume
        prior, estimate = self._prior(power, noise, modes, signals, floor)
        drawn_from, doubts = prior, np.zeros(2)
        if self.estimated and self.samples:
            drawn_from, doubts = self._marginalised(prior, estimate, floor, sigma[0])
        solver = Solver(sigma, prior, *self._binnings(), lost, self.sky)
        mean, iterations, residual, chi_squared = solver.solve(data, self.limits, bar.update)
        if not self.estimated and self.limits.are_met(residual):
            diagnostics.check_chi_squared(chi_squared, solver.n_data)
        samples, squares = np.empty((self.samples, *mean.shape), dtype), np.zeros(mean.shape)
        levelled = Levelling(data, inverse_variance(sigma)) if self.samples else np.asarray
        for sample in range(self.samples):
            bar.set_postfix_str(f"sample {sample + 1} of {self.samples}", refresh=False)
            truth, simulated = solver.simulate(
                drawn_from, stream(self.entropy, _SAMPLE_STREAM, number, sample)
            )
            solution = solver.solve(levelled(simulated), self.limits, bar.update)
            samples[sample] = mean + (truth - solution.mean)
            squares += (truth - solution.mean) ** 2
            iterations, residual = (
                max(iterations, solution.iterations),
                max(residual, solution.residual),
            )
        self._warn_unless_converged(iterations, residual)
        squares /= max(1, self.samples)
        if squares.any() and not modes_outside(self.binning):  # which has its own warning
            diagnostics.check_posterior_error(*doubts / (2 * squares.mean()))
        mean, error = mean.astype(dtype), np.sqrt(squares).astype(dtype)
        return Solved(mean, samples, error, iterations, residual, prior.repair)

    def _prior(
        self, power: Numbers, noise: Numbers, modes: Numbers, signals: Numbers, floor: Numbers
    ) -> tuple[Prior, Estimate]:
        """Return the prior of the mean, and what it rests on."""
        known = np.isfinite(power).all(axis=(1, 2)) & np.isfinite(signals[:, 0])
        if not known.any() or (~known & (self.binning.counts.ravel() > 0)).any():
            raise ValueError(
                Advice(
                    "The covariance and ",
                    Fix.SET_SIGNAL_POWER,
                    " must be finite in every bin that holds modes. Use wider bins, or select "
                    "those that they cover.",
                )
            )
        power, signals = (
            filled(each, known.reshape(self.binning.shape)) for each in (power, signals)
        )
        estimate = Estimate(power, noise, modes, *self._source(Signals(*signals.T)))
        signal = signal_from_crosses(power) if self.signal == "cross" else signals[:, 0]
        prior = nearest_positive_definite(
            power, None if estimate.kind == "all" else signal, floor, estimated=self.estimated
        )
        if clipped := int((prior.clipped & known).sum()):
            warn(
                f"The signal power was clipped in {clipped} of {known.sum()} bins, where it is "
                "above the total or below what the other tracers explain."
            )
        return prior, estimate

    def _source(self, signals: Signals) -> tuple[str, Numbers, Numbers]:
        """Return where the signal's power came from, and the value and error of a given one.

        A fit's own signal power is no model, so it stands for what the fit made it from.
        """
        is_own = self.signal == "given" and np.allclose(signals.passed, signals.fitted, _SAME, 0)
        if not (self.fitted_signal and is_own):
            return self.signal, signals.passed, signals.passed_error
        if self.fitted_signal == "cross" and len(self.names) < 3:
            return "given", signals.passed, signals.passed_error
        return self.fitted_signal, signals.given, signals.given_error

    def _marginalised(
        self, prior: Prior, estimate: Estimate, floor: Numbers, sigma: Numbers
    ) -> tuple[Prior, Numbers]:
        binning, volume = self.binning, self.binning.grid.voxel_volume
        noise_powers = sigma**2 * volume * self.sky.voxel_volumes().clip(1e-6)
        shares = binning.counts.ravel() / (binning.grid.size * volume)
        span = band_span(binning) if self.fitted_signal else np.ones(binning.size)
        pool = Pool(shares * leverage(prior, floor, noise_powers), span)
        return marginalised(
            prior, estimate, floor, pool, beam_anisotropy(binning, self.beam_variance)
        )

    def _binnings(self) -> tuple[Binning, Binning]:
        """Return the bins on the padded grid, and on the cube's own."""
        if not self.padding:
            return self.binning, self.binning
        grid = self.binning.grid
        padded = padded_grid(grid, self.padding)
        axes = tuple(_widened(axis, grid, padded.k_limits()[1]) for axis in self.binning.axes)
        # The preconditioner takes even a curved sky's voxels for a box.
        grid = Grid(self.sky.geometry.shape, grid.spacing)
        return Binning(padded, axes, spreads_to_mean=True), Binning(
            grid, axes, spreads_to_mean=True
        )

    def _warn_unless_converged(self, iterations: int, residual: float) -> None:
        if not self.limits.are_met(residual):
            warn(
                f"The posterior DID NOT CONVERGE: after {iterations} iterations the residual is "
                f"{residual:.2g}, not {self.limits.tolerance:g}. Do not use this map. Raise "
                "max_iterations, and check that no noise is far too low."
            )


def modes_outside(binning: Binning) -> int:
    """Return how many modes are in no bin, besides the mean."""
    return int(binning.grid.size - 1 - binning.counts.sum())


def _widened(axis: BinAxis, grid: Grid, highest: float) -> BinAxis:
    """Let bins that reach the cube's largest or smallest scale take the padded grid's new modes."""
    (first, *inner, last), (low, high) = axis.edges, grid.k_limits(axis.name)
    if first <= low and axis.name != "k_par":  # whose lowest value is 0 on any grid
        first = 0.0
    return BinAxis(axis.name, (first, *inner, max(last, 2 * highest) if last > high else last))
