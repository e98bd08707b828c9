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
from xlim.reconstruct.posterior.prior import Prior, marginalised, nearest_positive_definite
from xlim.reconstruct.posterior.solver import Limits, Solver, stationary_floor

_SAMPLE_STREAM = 101
_VECTORS = 14  # that conjugate gradients and the solver hold, for each tracer


class Solved(NamedTuple):
    """What `posterior` returns of each field."""

    mean: Array
    samples: Array
    error: Array
    iterations: Array
    residual: Array
    repair: Array


@dataclass(frozen=True)
class FieldPosterior:
    """Maps blocks of fields to their `Solved`."""

    names: tuple[str, ...]
    binning: Binning
    padding: float
    signal: str  # "given", "cross" or "all"
    estimated: bool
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
        signal: Numbers,
        prior_error: Numbers,
        lost: Numbers,
        cubes: list[Numbers],
    ) -> Solved:
        from tqdm.auto import tqdm

        batch, results = np.shape(numbers), []
        arrays = [
            np.broadcast_to(each, (*batch, *each.shape[len(batch) :]))
            for each in (power, signal, prior_error, lost, *cubes)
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
        signal: Numbers,
        prior_error: Numbers,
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
        prior, marginalised = self._priors(
            power, signal, prior_error, floor * self.binning.grid.voxel_volume
        )
        solver = Solver(sigma, prior, *self._binnings(), lost, self.sky)
        mean, iterations, residual, chi_squared = solver.solve(data, self.limits, bar.update)
        if not self.estimated and self.limits.are_met(residual):
            diagnostics.check_chi_squared(chi_squared, solver.n_data)
        samples, squares = np.empty((self.samples, *mean.shape), dtype), np.zeros(mean.shape)
        for sample in range(self.samples):
            bar.set_postfix_str(f"sample {sample + 1} of {self.samples}", refresh=False)
            truth, simulated = solver.simulate(
                marginalised, stream(self.entropy, _SAMPLE_STREAM, number, sample)
            )
            solution = solver.solve(simulated, self.limits, bar.update)
            samples[sample] = mean + (truth - solution.mean)
            squares += (truth - solution.mean) ** 2
            iterations, residual = (
                max(iterations, solution.iterations),
                max(residual, solution.residual),
            )
        self._warn_unless_converged(iterations, residual)
        error = np.sqrt(squares / max(1, self.samples)).astype(dtype)
        return Solved(mean.astype(dtype), samples, error, iterations, residual, prior.repair)

    def _priors(
        self, power: Numbers, signal: Numbers, prior_error: Numbers, floor: Numbers
    ) -> tuple[Prior, Prior]:
        """Return the prior of the mean, and that from which samples are drawn."""
        known = np.isfinite(power).all(axis=(1, 2)) & np.isfinite(signal)
        if not known.any() or (~known & (self.binning.counts.ravel() > 0)).any():
            raise ValueError(
                Advice(
                    "The covariance and ",
                    Fix.SET_SIGNAL_POWER,
                    " must be finite in every bin that holds modes. Use wider bins, or select "
                    "those that they cover.",
                )
            )
        power, signal, prior_error = (
            filled(each, known.reshape(self.binning.shape)) for each in (power, signal, prior_error)
        )
        if self.signal == "cross":
            signal = signal_from_crosses(power)
        prior = nearest_positive_definite(
            power, None if self.signal == "all" else signal, floor, estimated=self.estimated
        )
        if clipped := int((prior.clipped & known).sum()):
            warn(
                f"The signal power was clipped in {clipped} of {known.sum()} bins, where it is "
                "above the total or below what the other tracers explain."
            )
        if not (self.estimated and self.samples):
            return prior, prior
        wanted = power[:, 0, 0] if self.signal == "all" else signal
        return prior, marginalised(prior, wanted, floor, prior_error, known=self.signal == "given")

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


def _widened(axis: BinAxis, grid: Grid, highest: float) -> BinAxis:
    """Let bins that reach the cube's largest or smallest scale take the padded grid's new modes."""
    (first, *inner, last), (low, high) = axis.edges, grid.k_limits(axis.name)
    if first <= low and axis.name != "k_par":  # whose lowest value is 0 on any grid
        first = 0.0
    return BinAxis(axis.name, (first, *inner, max(last, 2 * highest) if last > high else last))
