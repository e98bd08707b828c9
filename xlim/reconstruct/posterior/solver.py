"""The posterior of one masked field, by conjugate gradients.

With W the inverse noise amplitude, zero where a tracer is unobserved, the mean is
``c' W y`` where ``(1 + W C W) y = W d``. C is never inverted, so it may be singular. Unknown
foreground modes are projected out of W, pixel by pixel.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from xlim._types import Numbers
from xlim.fourier.binning import Binning
from xlim.fourier.nufft import Rays
from xlim.fourier.operators import CurvedProduct, multiply
from xlim.reconstruct.posterior.lost_modes import Projection
from xlim.reconstruct.posterior.prior import Prior, square_root

# Scales the equations of a tracer that has neither noise nor a white floor. It changes no answer.
_LEAST_WHITE = 1e-6


class Solution(NamedTuple):
    """A posterior mean, and how well its equations were solved."""

    mean: Numbers
    iterations: int
    residual: float
    chi_squared: float  # of the data, under the covariance and the noise


class Limits(NamedTuple):
    """When to stop iterating."""

    tolerance: float
    max_iterations: int

    def are_met(self, residual: float) -> bool:
        return residual <= 2 * self.tolerance  # CG's own estimate drifts a little


def noise_floor(sigma: Numbers) -> Numbers:
    """Return each tracer's least noise variance."""
    return sigma.min(axis=(1, 2, 3)) ** 2


def stationary_floor(sigma: Numbers, rays: Rays | None) -> Numbers:
    """Return the variance, in a cell of the box, of the noise that every voxel shares."""
    return noise_floor(
        sigma if rays is None else sigma * np.sqrt(rays.volumes(float).clip(1e-6, 1))
    )


def inverse_variance(sigma: Numbers) -> Numbers:
    """Return weights, relative to the best voxel's, that hold for zero noise too."""
    least = sigma.min(axis=(-3, -2, -1), keepdims=True)
    return np.divide(least, sigma, out=np.isfinite(sigma).astype(float), where=sigma > least) ** 2


class Solver:
    """The equations for noise ``sigma`` (tracer, z, y, x), which is infinite where unobserved."""

    def __init__(
        self,
        sigma: Numbers,
        prior: Prior,
        padded: Binning,
        inner: Binning,
        lost: Numbers,
        rays: Rays | None,
    ) -> None:
        self._sigma, self._padded, self._inner = sigma, padded, inner
        self._shape, volume = sigma.shape[1:], padded.grid.voxel_volume
        self._power, self._signal = self._tables(prior)
        autos = np.diagonal(prior.power, axis1=1, axis2=2) / volume
        # Moving C's white floor into the noise evens out W, and allows a noise of zero.
        white = np.maximum(autos.min(axis=0), _LEAST_WHITE * autos.max(axis=0)).clip(0)
        white = np.where(white + noise_floor(sigma) > 0, white, 1)
        self._curved = rays and CurvedProduct(rays, padded)
        self._floor = stationary_floor(sigma, rays)
        if rays:  # between whose voxels a white field is not independent
            white = np.where(
                noise_floor(sigma) > 0, 0, _LEAST_WHITE * autos.max(axis=0).clip(1e-300)
            )
        self._coloured = self._power - np.diag(white) * (rays is None)
        self._weight = (sigma**2 + white[:, None, None, None]) ** -0.5
        self._project = Projection(lost, self._weight)
        self.n_data = int(np.isfinite(sigma).sum()) - self._project.removed
        self._inverse, self._rescale = self._preconditioner()

    def solve(self, data: Numbers, limits: Limits, step: Callable[[], object]) -> Solution:
        """Return the signal's posterior mean. ``data`` is finite, and loses its means here."""
        right = self._project(self._weight * self._centred(data)).ravel()
        iterations = 0

        def count(_: Numbers) -> None:
            nonlocal iterations
            iterations += 1
            step()

        matrix, preconditioner = (
            scipy.sparse.linalg.LinearOperator((right.size, right.size), each, dtype=float)
            for each in (self._apply, self._precondition)
        )
        solved, _ = scipy.sparse.linalg.cg(
            matrix,
            right,
            rtol=limits.tolerance,
            maxiter=limits.max_iterations,
            M=preconditioner,
            callback=count,
        )
        residual = np.linalg.norm(self._apply(solved) - right) / (np.linalg.norm(right) or 1)
        with_signal = np.column_stack([self._signal, self._power[:, 0, 1:]])[:, None]
        mean = self._multiply(self._weight * solved.reshape(data.shape), with_signal)[0]
        return Solution(mean, iterations, float(residual), float(right @ solved))

    def simulate(self, prior: Prior, generator: np.random.Generator) -> tuple[Numbers, Numbers]:
        """Draw a signal from a prior, and the data that it would give."""
        floor, count = self._floor, len(self._sigma)
        power, signal = self._tables(prior)
        joint = np.empty((len(power), count + 1, count + 1))
        joint[:, 1:, 1:] = power + np.diag(floor)
        joint[:, 0, 2:] = joint[:, 2:, 0] = power[:, 0, 1:]
        joint[:, 0, 0] = joint[:, 0, 1] = joint[:, 1, 0] = signal
        white = generator.standard_normal((count + 1, *self._padded.grid.shape))
        fields = (self._curved.of_box if self._curved else self._multiply)(
            white, square_root(joint)
        )
        excess = np.sqrt(
            np.where(np.isinf(self._sigma), 0, self._sigma**2 - floor[:, None, None, None]).clip(0)
        )
        return fields[0], fields[1:] + excess * generator.standard_normal(excess.shape)

    def _tables(self, prior: Prior) -> tuple[Numbers, Numbers]:
        """Return a prior's variances. A last entry of zero serves the modes that are in no bin."""
        volume, power = self._padded.grid.voxel_volume, prior.power
        return np.concatenate([power, 0 * power[:1]]) / volume, np.append(prior.signal, 0) / volume

    def _centred(self, data: Numbers) -> Numbers:
        weights = inverse_variance(self._sigma)
        return data - np.average(data, (1, 2, 3), weights, keepdims=True)

    def _apply(self, vector: Numbers) -> Numbers:
        cubes = vector.reshape(self._weight.shape)
        if self._curved:
            return self._project(
                cubes + self._weight * self._multiply(self._weight * cubes, self._coloured)
            ).ravel()
        return self._project(
            multiply(cubes, self._coloured, self._padded, window=self._weight, add=True)
        ).ravel()

    def _precondition(self, vector: Numbers) -> Numbers:
        cubes = vector.reshape(self._weight.shape)
        return self._project(
            multiply(cubes, self._inverse, self._inner, window=self._rescale)
        ).ravel()

    def _preconditioner(self) -> tuple[Numbers, Numbers]:
        """Invert the equations for even noise, and match their diagonal to the true one."""
        typical = np.array([np.exp(np.log(each[each > 0]).mean()) for each in self._weight])
        even = np.eye(len(typical)) + self._coloured * np.outer(typical, typical)
        counts = self._inner.counts.ravel()
        autos = np.diagonal(self._coloured[:-1], axis1=1, axis2=2)
        variance = (counts @ autos / self._inner.grid.size).clip(0)[:, None, None, None]
        ratio = (1 + typical[:, None, None, None] ** 2 * variance) / (
            1 + self._weight**2 * variance
        )
        return np.linalg.pinv(even, rcond=1e-10, hermitian=True), np.sqrt(ratio) * (
            self._weight > 0
        )

    def _multiply(self, cubes: Numbers, table: Numbers) -> Numbers:
        if self._curved:
            return self._curved.of_voxels(cubes, table)
        return multiply(cubes, table, self._padded, shape=self._shape)
