"""A smooth covariance, built so that it is positive definite.

Each tracer is regressed on those before it, with the target last. The slopes and the power of what
is left are smooth, and together they give the matrix back.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from xlim import diagnostics
from xlim._advice import Advice, Fix
from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Numbers
from xlim.models.beams import gaussian
from xlim.reconstruct.fitted import smoothing
from xlim.reconstruct.fitted.emptied import ROUNDING, emptied_bins
from xlim.reconstruct.fitted.smoothing import Features, Ridge
from xlim.reconstruct.linear import guards
from xlim.reconstruct.linear.weights import signal_from_crosses
from xlim.reconstruct.posterior.prior import is_indefinite, square_root

_WIDTHS = np.append(0, np.geomspace(0.25, 16, 10))  # sigmas, in channels
_LEAST_LEFT = 1e-9  # of a tracer's power, so that a copy of another can be told from nothing
_FILLINGS = 6
_SHELL = 0.15  # in log k


class Fitted(NamedTuple):
    """What `SmoothModel` gives for each field."""

    power: Array
    signal: Array
    response: Array
    width: Array
    significance: Array
    given: Array  # the signal's power, before it is cut to the room that the data leave
    modes: Array


@dataclass(frozen=True, eq=False)
class SmoothModel:
    """Fits flat bins at these wavenumbers. ``beam`` and ``transfer`` are the target's, in power."""

    signal: str  # "spherical", "cylindrical", "cross" or "all"
    channel: float
    k_perp: Numbers
    k_par: Numbers
    counts: Numbers
    beam: Numbers
    transfer: Numbers

    def __call__(self, power: Numbers, error: Numbers, noise: Numbers, signal: Numbers) -> Fitted:
        batch = np.broadcast_shapes(power.shape[:-3], signal.shape[:-1])
        arrays = [
            np.broadcast_to(each, (*batch, *each.shape[-n:]))
            for each, n in zip((power, error, noise, signal), (3, 3, 1, 1), strict=True)
        ]
        fields = [self._field(*(each[field] for each in arrays)) for field in np.ndindex(batch)]
        return Fitted._make(
            np.reshape(parts, (*batch, *np.shape(parts[0]))) for parts in zip(*fields, strict=True)
        )

    def response(self, width: float) -> Numbers:
        """Return the share of a line's amplitude that the target keeps."""
        return np.sqrt(self.beam * self.transfer) * gaussian(width**2, self.k_par)

    def _field(self, power: Numbers, error: Numbers, noise: Numbers, signal: Numbers) -> Fitted:
        is_used = ~self._emptied(power) & (self.counts > 0)
        power, error = (np.where(is_used[:, None, None], each, 0) for each in (power, error))
        power, error, noise = map(np.nan_to_num, (power, error, noise))
        diagnostics.check_stated_noise(power[:, 0, 0], error[:, 0, 0], noise[0], "the target")
        smooth, count, width = np.zeros(power.shape), power.shape[-1], 0.0
        sigmas, left = np.full(count, np.nan), np.zeros(len(power))
        for n in reversed(range(count)):
            measured, errors, rest = power[:, n:, n:], error[:, n:, n:], smooth[:, n + 1 :, n + 1 :]
            modes, slopes = guards.effective_modes(measured, errors), np.zeros(rest.shape[:2])
            # Past a cut in k there is only rounding, and nothing to interpolate towards.
            least = ROUNDING * np.average(measured[:, 0, 0], weights=self.counts)
            is_cut = measured[:, 0, 0] < least * is_used
            modes[is_cut] = 0
            left = self._left(measured, slopes, modes)
            if rest.size:
                weights = 2 * ratio_or_zero(modes[:, 1:].min(axis=1), left)
                widths = None
                if n == 0:
                    sigmas[1:] = self._significance(measured, weights)
                    widths = self.channel * _WIDTHS * (sigmas[1:].max() >= diagnostics.DETECTION)
                slopes, width = self._slopes(measured, rest, weights, widths)
                left = self._left(measured, slopes, modes)
            slopes[is_cut], left[is_cut] = 0, least
            smooth[:, n, n + 1 :] = smooth[:, n + 1 :, n] = np.einsum("bij,bj->bi", rest, slopes)
            explained = (smooth[:, n, n + 1 :] * slopes).sum(axis=1)
            # A catalogue's shot noise is shared with other tracers. The target's noise is its own.
            left = np.maximum(left, noise[n] - explained * (n > 0))
            smooth[:, n, n] = explained + left
        signal, explained = self._finite(signal), smooth[:, 0, 0] - left
        own = self._own_signal(smooth, left, signal)
        given = self._spread_like(signal, explained + own) if self.signal == "spherical" else signal
        signal, response = explained + own.clip(0, left - noise[0]), self.response(width)
        return Fitted(smooth, signal, response, np.array(width), sigmas, given, modes)

    def _emptied(self, power: Numbers) -> Numbers:
        """Return the bins that any tracer has lost. The fit passes over them."""
        axes = np.unique(self.k_perp), np.unique(self.k_par)
        autos = np.diagonal(power, axis1=1, axis2=2).T.reshape(-1, *map(len, axes))
        return np.any([emptied_bins(each, *axes) for each in autos], axis=0).ravel()

    def _left(self, power: Numbers, slopes: Numbers, modes: Numbers) -> Numbers:
        """Return the smooth power of the first tracer, less its regression on the others."""
        mix = np.column_stack([np.ones(len(slopes)), -slopes])
        left = np.einsum("bi,bij,bj->b", mix, power, mix)
        features = smoothing.power_features(self.k_perp, self.k_par)
        return smoothing.smooth_power(
            np.maximum(left, _LEAST_LEFT * power[:, 0, 0]), modes[:, 0], features
        )

    def _slopes(
        self, power: Numbers, smooth: Numbers, weights: Numbers, widths: Numbers | None
    ) -> tuple[Numbers, float]:
        """Regress the first tracer on the ``smooth`` others. With ``widths``, it is the target."""
        autos = np.diagonal(power, axis1=1, axis2=2).T @ self.counts
        solve = functools.partial(
            _regressed, _possible(power), weights, np.sqrt(ratio_or_zero(autos[0], autos[1:]))
        )
        shares = [self._clustered(each) for each in np.diagonal(smooth, axis1=1, axis2=2).T]
        expected, free = (
            [smoothing.slope_features(self.k_perp, self.k_par, each, free=free) for each in shares]
            for free in (False, True)
        )
        if widths is None:
            return solve(free, np.ones(len(power)))[0], 0.0

        # Free shapes could stand in for the width, so they come after it.
        width = _posterior_mean(
            lambda each: solve(expected, self.response(each))[1].evidence, widths
        )
        return solve(free, self.response(width))[0], float(width)

    def _clustered(self, power: Numbers) -> Numbers:
        """Return the share of a tracer's power that lies above its white floor."""
        order = np.argsort(power)
        floor = power[
            order[np.searchsorted(np.cumsum(self.counts[order]), 0.2 * self.counts.sum())]
        ]
        return 1 - ratio_or_zero(np.minimum(floor, power), power)

    def _significance(self, power: Numbers, weights: Numbers) -> Numbers:
        """Test each tracer alone, by the chi-squared of a few fixed shapes in k."""
        shapes = self.response(0)[:, None] * smoothing.bumps(np.hypot(self.k_perp, self.k_par), 1.5)
        sigmas = []
        for n in range(1, power.shape[-1]):
            roots = np.sqrt(weights * power[:, n, n])
            basis = scipy.linalg.orth(roots[:, None] * shapes, 1e-4)
            parts = basis.T @ ratio_or_zero(weights * power[:, 0, n], roots)
            sigmas.append(guards.significance(parts[:, None] ** 2, np.ones((parts.size, 1)))[0])
        return np.array(sigmas)

    def _finite(self, signal: Numbers) -> Numbers:
        if (missing := ~np.isfinite(signal) & (self.counts > 0)).any():
            k = np.hypot(self.k_perp, self.k_par)[missing]
            problem = f" has no value from k = {k.min():.3g} to {k.max():.3g} 1/Mpc. Extend it."
            raise ValueError(Advice(Fix.SET_SIGNAL_POWER, problem))
        return np.nan_to_num(signal)

    def _own_signal(self, smooth: Numbers, left: Numbers, signal: Numbers) -> Numbers:
        """Return the part of the signal's power that the other tracers do not explain."""
        explained = smooth[:, 0, 0] - left
        if self.signal == "all":
            return np.full(explained.shape, np.inf)
        if self.signal == "cross":
            return signal_from_crosses(smooth) - explained
        if self.signal == "cylindrical":
            return signal - explained
        # The fitted width is left out, since it may be a catalogue's redshift error.
        return self._shared_out(signal - explained, self.response(0) ** 2, left)

    def _shared_out(self, power: Numbers, shape: Numbers, left: Numbers) -> Numbers:
        """Keep a power's mean over each shell, but give it this shape wherever there is room.

        The room is what is ``left`` of the target above its white floor. So where the signal stands
        out, its own anisotropy decides.
        """
        logs, nodes, shells = self._shells()
        wanted, sizes = (shells @ power).clip(0), shells.sum(axis=1)
        floor = ratio_or_zero(shells @ left - wanted, sizes)[sizes > 0.05 * sizes.max()].min()
        room, levels = (left - floor.clip(0)).clip(0), ratio_or_zero(wanted, shells @ shape)
        for _ in range(_FILLINGS):
            held = (shells * np.minimum(levels[:, None] * shape, room)).sum(axis=1)
            levels *= ratio_or_zero(wanted, held).clip(max=2)
        return np.minimum(shape * np.interp(logs, nodes, levels), room)

    def _spread_like(self, power: Numbers, shape: Numbers) -> Numbers:
        """Keep a power's mean over each shell, but give it this shape, or else the response's."""
        logs, nodes, shells = self._shells()
        shape = shape + _LEAST_LEFT * abs(power) * self.response(0) ** 2
        return shape * np.interp(logs, nodes, ratio_or_zero(shells @ power, shells @ shape))

    def _shells(self) -> tuple[Numbers, Numbers, Numbers]:
        """Return each bin's log k, those of overlapping shells, and their modes (shell, bin)."""
        logs = np.log(np.hypot(self.k_perp, self.k_par).clip(1e-12)) / _SHELL
        nodes = np.arange(logs[self.counts > 0].min() - 1, logs.max() + 1)
        return logs, nodes, np.exp(-((nodes[:, None] - logs) ** 2) / 2) * self.counts


def _possible(power: Numbers) -> Numbers:
    """Mend the bins in which the other tracers' matrix has a negative eigenvalue.

    Spectra with different masks have different normalisations, so that happens where modes are few.
    It would leave the regression with no minimum.
    """
    roots = square_root(power)
    return np.where(is_indefinite(power[:, 1:, 1:])[:, None, None], roots @ roots.mT, power)


def _posterior_mean(evidence: Callable[[float], float], trials: Numbers) -> float:
    """Average a parameter under a flat prior, over the span of the ``trials`` that are likely."""
    logs = np.array([evidence(each) for each in trials])
    likely = np.flatnonzero(logs > logs.max() - 6)
    fine = np.linspace(
        trials[max(likely[0] - 1, 0)], trials[min(likely[-1] + 1, len(trials) - 1)], 13
    )
    return float(scipy.special.softmax([evidence(each) for each in fine]) @ fine)


def _regressed(
    power: Numbers, weights: Numbers, scales: Numbers, features: list[Features], response: Numbers
) -> tuple[Numbers, Ridge]:
    """Return the slopes (bin, tracer) that minimise the weighted power of what is left."""
    shapes = [
        scale * response[:, None] * f.values for scale, f in zip(scales, features, strict=True)
    ]
    weighted, numbered = weights[:, None, None] * power, list(enumerate(shapes, start=1))
    normal = np.block(
        [[a.T @ (weighted[:, i, j, None] * b) for j, b in numbered] for i, a in numbered]
    )
    right = np.concatenate([weighted[:, 0, i] @ a for i, a in numbered])
    groups = np.add.outer(
        (features[0].groups.max() + 1) * np.arange(len(shapes)), features[0].groups
    )
    found = smoothing.ridge(normal, right, groups.ravel())
    return np.einsum("ibf,if->bi", shapes, found.coefficients.reshape(len(shapes), -1)), found
