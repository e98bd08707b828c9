"""The error of an estimated prior, carried into the posterior's samples.

In a bin, the other tracers g predict ``a g`` of the signal s, and the map takes a share G of what
that leaves of the target. Its error is ``(1 - G) (s - a g)``, less G times the noise. The variance
of that is linear in the true powers, so simulations drawn from the mean of the skies that could
have given the estimates have the right mean error. The priors on those skies are flat.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from xlim._arithmetic import ratio_or_zero
from xlim._types import Numbers
from xlim.fourier.binning import Binning
from xlim.fourier.rings import rings_of
from xlim.models.beams import gaussian
from xlim.reconstruct.linear.weights import regression, signal_from_crosses
from xlim.reconstruct.posterior.prior import Prior, square_root, truncated_mean

_BAND = 0.4  # sigma in log k, over which a smooth fit shares its modes
_DRAWS, _DEPTHS = 64, 16
_MOST_SHRINKING = 3.0  # in the logarithm, so that no power can be taken for 0
_ROOM = 2  # sigma above the target's measured power, that a model may claim


class Estimate(NamedTuple):
    """What the data say in each flat bin, before any repair."""

    power: Numbers  # (bin, i, j), without the noise
    noise: Numbers  # (i): the noise's power in the measured spectra
    modes: Numbers  # (bin, i): the independent ones of the target's spectrum with each tracer
    kind: str  # the signal's power is "given", from the "cross" spectra, or "all" the target's
    signal: Numbers  # if it is given
    signal_error: Numbers  # if that was measured too


class Pool(NamedTuple):
    """The sum over bins that gives the map's mean squared error."""

    weights: Numbers  # its slope in each bin's power of s - a g
    span: Numbers  # how many such bins share one error, as they do in a smooth fit

    def error(self, errors: Numbers) -> float:
        """Return the error of the sum."""
        return float(np.sqrt((self.weights * errors) ** 2 @ self.span))

    def positive(self, found: Numbers, errors: Numbers) -> Numbers:
        """Return the likely values of powers that were measured with errors.

        Alone, an undetected power is put near its error, and many such bins would add up to far
        more than their measured sum allows. So those are lowered together until they match it.
        """
        alone = _positive(found, errors)
        total = _positive(np.array([self.weights @ found]), np.array([self.error(errors)]))[0]
        unknown = ratio_or_zero(errors**2, errors**2 + found.clip(0) ** 2)
        trials = alone * np.exp(-np.linspace(0, _MOST_SHRINKING, 61)[:, None] * unknown)
        return trials[np.argmin(abs(trials @ self.weights - total))]


def band_span(binning: Binning) -> Numbers:
    """Return the modes in a band round each cylindrical bin, over its own."""
    k = np.hypot(*np.meshgrid(*map(binning.centres, binning.axes), indexing="ij")).ravel()
    logs, counts = np.log(k.clip(1e-12)) / _BAND, binning.counts.ravel()
    return ratio_or_zero(np.exp(-((logs[:, None] - logs) ** 2) / 2) @ counts, counts)


def beam_anisotropy(binning: Binning, variance: float) -> Numbers:
    """Return ``<B^2> / <B>^2`` in each bin: what a product of cross spectra misses of a power."""
    rings = rings_of(binning.grid, binning.axes)
    beam = rings.tabulate(lambda k_perp, k_par: gaussian(variance, k_perp + 0 * k_par))
    mean, square = (rings.means(each, binning.axes) for each in (beam, beam**2))
    return ratio_or_zero(square, mean**2).clip(1)


def leverage(prior: Prior, floor: Numbers, noise_powers: Numbers) -> Numbers:
    """Return the mean of ``(1 - G)^2`` over voxels, whose noise powers are infinite if unseen."""
    explained = _explained(prior.power, floor)
    own, left = (each.clip(0) for each in (prior.signal, prior.power[:, 0, 0]) - explained)
    depths = np.quantile(noise_powers, (np.arange(_DEPTHS) + 0.5) / _DEPTHS, method="nearest")
    gains = ratio_or_zero(own, left + depths[:, None]).clip(0, 1)
    return ((1 - gains) ** 2).mean(axis=0)


def marginalised(
    prior: Prior, estimate: Estimate, floor: Numbers, pool: Pool, anisotropy: Numbers
) -> tuple[Prior, Numbers]:
    """Return the prior to draw samples from, and two errors of the map's mean squared error.

    Those come from the signal's power, and from the cross spectra. ``floor`` is the noise power
    that every voxel of a tracer has.
    """
    power, others = prior.power.copy(), len(floor) - 1
    explained, modes = _explained(power, floor), estimate.modes * pool.span[:, None]
    of_auto, of_cross = modes[:, 0], modes[:, min(1, others) :].min(axis=1)
    left = estimate.power[:, 0, 0] - explained
    scatter = left.clip(0) + estimate.noise[0]
    error, chance = ratio_or_zero(scatter, np.sqrt(of_auto)), ratio_or_zero(scatter, 2 * of_cross)
    # Each fitted slope takes `chance` from what is left, and adds as much to the map's error.
    left = left + others * chance
    most, of_slopes = _positive(left, error) + _ROOM * error, np.zeros(left.shape)

    if estimate.kind == "given":
        signal_error = ratio_or_zero(estimate.signal_error, np.sqrt(pool.span))
        signal = pool.positive(estimate.signal, signal_error)
        # The true cross spectra cannot explain more than the signal.
        found, limit = np.sqrt(explained), np.sqrt(signal)
        spread = np.sqrt(chance + ratio_or_zero(explained, 2 * of_cross))
        likely = truncated_mean(found, spread, -limit, limit)
        fits = signal + explained - 2 * found * likely <= most + others * chance
        scale = np.where(fits, ratio_or_zero(likely, found), 1)
        power[:, 0, 1:] = power[:, 1:, 0] = power[:, 0, 1:] * scale[:, None]
        signal = np.where(fits, signal, explained + most + others * chance)
        spread = ratio_or_zero(spread * limit, np.hypot(np.sqrt(3) * spread, limit))
        error, of_slopes = np.minimum(signal_error, most), np.minimum(2 * found * spread, most)
    elif estimate.kind == "cross":
        error = np.minimum(_error_of_crosses(estimate, floor, of_cross), most)
        own = anisotropy * signal_from_crosses(estimate.power) - explained
        own = (own + (others - 1) * chance).clip(-most, most)
        own = np.minimum(pool.positive(own, error), most)
        signal = explained + own + others * chance
    else:
        # A chance excess raises its own bin's gain, and so counts for less (Stein's correction).
        is_above = estimate.power[:, 0, 0] > explained
        own = pool.positive(left + ratio_or_zero(2 * error**2, scatter) * is_above, error)
        signal = explained + own + others * chance
    # Interlopers are what was measured beyond the signal, and not what a repair added.
    power[:, 0, 0] = np.maximum(estimate.power[:, 0, 0] * (estimate.kind != "all"), signal)
    return prior._replace(power=power, signal=signal), np.array(
        [*map(pool.error, (error, of_slopes))]
    )


def _positive(found: Numbers, errors: Numbers) -> Numbers:
    return truncated_mean(found, errors, np.zeros(found.shape), np.full(found.shape, np.inf))


def _explained(power: Numbers, floor: Numbers) -> Numbers:
    return regression(power + np.diag(floor), np.ones(len(floor) - 1))[1].clip(0)


def _error_of_crosses(estimate: Estimate, floor: Numbers, modes: Numbers) -> Numbers:
    """Return the scatter of the unexplained signal over draws of the measured matrix.

    M modes of a matrix R R' measure ``R (1 + (Z + Z') / sqrt(4 M)) R'``, for a normal matrix Z.
    """
    count, roots = len(floor), square_root(estimate.power + np.diag(estimate.noise))
    normal = np.random.default_rng(0).standard_normal((_DRAWS, 1, count, count))
    errors = roots @ (normal + normal.mT) @ roots.mT
    drawn = estimate.power + ratio_or_zero(errors, np.sqrt(4 * modes)[:, None, None])
    own = signal_from_crosses(drawn) - _explained(drawn, floor)
    return scipy.stats.iqr(own, axis=0, scale="normal")  # a ratio of spectra has long tails
