"""The posterior of one masked field, by preconditioned conjugate gradients.

The data d are stationary fields of covariance C, plus noise of diagonal covariance N. For a signal
whose covariance with the data is c, the posterior mean is the Wiener filter ``c' (C + N)^-1 d``.

N is infinite where a tracer is unobserved, and C may be singular, so neither is inverted. With
``W = N^-1/2``, which is simply 0 there, ``(C + N)^-1 = W (1 + W C W)^-1 W``. The mean is then

    c' W y,  where  (1 + W C W) y = W d

That matrix is symmetric with no eigenvalue under 1, and applying it takes one FFT each way.

- White power that C has in every bin is moved into N. The sum is unchanged, W is more even, and a
  noise of zero is allowed.
- For even noise the matrix is diagonal in Fourier space. That inverse, scaled voxel by voxel to
  match the true diagonal, is the preconditioner.
- Foreground modes U of unknown amplitude are noise of infinite variance. In that limit W becomes
  ``Q W``, where Q projects out ``W U`` in each pixel: this is mode deprojection.
- ``(W d) . y`` is the data's chi-squared, which tests the covariance and the noise.
- A posterior sample is the mean, plus the error that this solver makes on a simulation (Hoffman and
  Ribak 1991, ApJ 380, L5).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from xlim._types import Numbers
from xlim.cube.skies import SkyGeometry
from xlim.fourier.binning import Binning
from xlim.fourier.operators import multiply
from xlim.reconstruct.posterior.deprojection import Projection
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


def stationary_floor(sigma: Numbers, sky: SkyGeometry) -> Numbers:
    """Return the variance, in a cell of the box, of the noise that every voxel shares."""
    return noise_floor(sigma * np.sqrt(sky.voxel_volumes().clip(1e-6, 1)))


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
        sky: SkyGeometry,
    ) -> None:
        self._sigma, self._padded, self._inner = sigma, padded, inner
        volume = padded.grid.voxel_volume
        self._power, self._signal = self._tables(prior)
        autos = np.diagonal(prior.power, axis1=1, axis2=2) / volume
        self._covariance = sky.covariance_operator(padded)
        self._floor, least = stationary_floor(sigma, sky), _LEAST_WHITE * autos.max(axis=0)
        if self._covariance.white_is_diagonal:
            white = np.maximum(autos.min(axis=0), least).clip(0)
            white = np.where(white + noise_floor(sigma) > 0, white, 1)
            self._coloured = self._power - np.diag(white)
        else:
            white = np.where(noise_floor(sigma) > 0, 0, least.clip(_LEAST_WHITE * 1e-300))
            self._coloured = self._power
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
        mean = self._covariance.apply(self._weight * solved.reshape(data.shape), with_signal)[0]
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
        fields = self._covariance.colour(white, square_root(joint))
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
        product = self._covariance.apply_between(self._weight, cubes, self._coloured)
        return self._project(product).ravel()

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
