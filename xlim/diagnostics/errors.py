"""Advice about error bars and detections, and about the simulations behind them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from xlim._advice import Advice, Fix
from xlim._arithmetic import ratio_or_zero
from xlim._types import Numbers
from xlim._warning import warn
from xlim.diagnostics._levels import CERTAIN, DETECTION

_THREE_SIGMA = 0.00135
_MOST_LEAKED = 0.1
_COHERENT = 2
_OTHER_NOISE, _SAME_NOISE, _MOSTLY_NOISE = 2, 1.5, 0.8
_SKEWED, _MOST_COHERENT = 1.0, 0.2
_MOST_SHARED, _FEW_CARRYING = 0.2, 5


def check_leakage(leaked: Numbers, total: Numbers) -> None:
    """Notice bins, (..., bin), whose power has mostly come from others through the window."""
    leaky = (leaked > _MOST_LEAKED * total).reshape(-1, total.shape[-1]).any(axis=0)
    if leaky.any():
        warn(
            Advice(
                f"In {leaky.sum()} of {leaky.size} bins, much of the power is leaked from far "
                "stronger ones by the edges of the mask. Their errors may be half the truth. Fit "
                "only the strong bins, or use ",
                Fix.USE_JACKKNIFE,
                ".",
            )
        )


def check_independent_patches(shortfall: Numbers) -> None:
    """Notice bins whose Gaussian variance is at least this many times the jackknife's."""
    if (shortfall > _COHERENT).any():
        warn(
            Advice(
                "Some of the noise is common to the jackknife's patches, as an offset in each "
                "channel is. So its errors are too small. Use ",
                Fix.USE_WINDOW,
                ", or remove offsets with ",
                Fix.SUBTRACT_CHANNEL_MEANS,
                ".",
            )
        )


def check_peaks(skewness: Numbers, n_modes: Numbers, sigmas: Numbers) -> Numbers:
    """Return which fields have skewed maps, (..., cube), and a detection in bins, (..., bin)."""
    is_skewed = (skewness > _SKEWED) & (skewness**2 * n_modes > 6 * CERTAIN**2)
    detection = (sigmas * np.abs(sigmas)).sum(axis=-1) / np.sqrt(3 * sigmas.shape[-1])
    if (has_peaks := is_skewed.any(axis=-1) & (detection > DETECTION + 1)).any():
        warn(
            Advice(
                "A few peaks dominate this signal, so it is not Gaussian. The errors serve for "
                "a detection or a null test. Those of the sky's power may be several times too "
                "small, even from a jackknife: take them from simulations, with ",
                Fix.USE_SIMULATIONS,
                ".",
            )
        )
    return has_peaks


def check_independent_modes(coherence: Numbers, pairs: Numbers) -> None:
    """Notice bins, (..., cube, bin), whose modes at k_par and -k_par go together in every cube."""
    sigmas = coherence * np.sqrt(pairs / 1.5)  # for independent Gaussian modes
    if ((coherence > _MOST_COHERENT) & (sigmas > DETECTION + 1)).all(axis=-2).any():
        warn(
            Advice(
                "The modes of some bins are not independent. A few features of the map hold their "
                "power: offsets or gradients in each channel, a sloping continuum, or bright "
                "sources. Their errors may be half the truth, even from a jackknife. Remove those "
                "features, or take the errors from simulations, with ",
                Fix.USE_SIMULATIONS,
                ".",
            )
        )


def check_uncorrelated_bins(values: Numbers) -> float:
    """Notice counted bins that share about this much of their variance with their neighbours."""
    if (shared := values[np.isfinite(values)]).size > 1 and shared.clip(
        max=1
    ).mean() > _MOST_SHARED:
        warn(
            Advice(
                "The map's footprint correlates these bins, which a count of modes leaves out. "
                "So the p-value is only rough. Measure them with ",
                Fix.USE_WINDOW,
                ".",
            )
        )
    return 1.0


def check_many_modes(values: Numbers) -> float:
    """Notice bins in which only this many modes carry the variance."""
    if few := np.count_nonzero(values < _FEW_CARRYING):
        warn(
            Advice(
                f"In {few} bins a few modes hold most of the power, as with an offset in each "
                "channel. Their scatter is not Gaussian, so a fit's error and a p-value are only "
                "rough. Remove offsets with ",
                Fix.SUBTRACT_CHANNEL_MEANS,
                ", or take the errors from ",
                Fix.USE_SIMULATIONS,
                ".",
            )
        )
    return 1.0


def check_simulated_map(lacks_beam: bool, real: set[str], simulated: set[str]) -> None:
    """Notice a simulated map that records no beam, or other steps than the real one does."""
    if lacks_beam:
        warn(
            "The cube has a beam, but the maps from draw record none. They must be as the "
            "telescope sees them: use convolve_beam, or state their beam with lim.assign."
        )
    if real != simulated:
        warn(
            f"The cube has been through {sorted(real)}, but the simulations through "
            f"{sorted(simulated)}, so their signal loss may differ. Give them the same pipeline=."
        )


def check_simulated_noise(
    error: Numbers, simulated: Numbers, of_noise: Numbers, of_both: Numbers, brightest: Numbers
) -> float:
    """Compare a spectrum's Gaussian errors with the ``simulated`` ones, and with their scatter.

    That is given with no signal, with the map's, and with the larger of the map's and their own.
    """
    known = np.isfinite(error) & (error > 0)
    error, simulated, of_noise, of_both, brightest = (
        v[known] for v in (error, simulated, of_noise, of_both, brightest)
    )
    # The smallest error is that of the most modes, so it is the surest.
    sure = np.flatnonzero(of_noise > _MOSTLY_NOISE * brightest)
    sure = sure[np.argsort(error[sure])[:1]]
    ratios = [(simulated[sure] / error[sure], _SAME_NOISE)]
    if known.any():
        more, less = (np.median(each / error) for each in (of_noise, of_both))
        ratios += [(np.array([max(more, 1), min(less, 1)]), _OTHER_NOISE)]
    for ratio in (each for found, most in ratios for each in found if not 1 / most < each < most):
        warn(
            f"The simulations' errors are {ratio:.2g} times the spectrum's own, so their noise is "
            "not the map's. Check the noise= that they were given, and their brightness."
        )
        break
    return 1.0


def check_simulated_tracer(real: Numbers, simulated: Numbers) -> None:
    """Notice a tracer whose power, (bin), is unlike that of any simulated one."""
    ratios = np.median(ratio_or_zero(np.vstack([real, simulated]), simulated.mean(axis=0)), axis=1)
    least, most = ratios[1:].min(), ratios[1:].max()
    if not least**1.5 <= ratios[0] <= most**1.5:
        warn(
            f"The tracer has {ratios[0]:.2g} times the simulated ones' mean power, and they run "
            f"from {least:.2g} to {most:.2g}. cancel_sample_variance takes that for a chance of "
            "this field, and divides the amplitude by it. Match their bias and noise to the real "
            "one's."
        )


def check_same_signal(amplitudes: Sequence[Numbers]) -> None:
    """Notice sets of simulations whose mean signals, as multiples of the first's, differ."""
    errors = np.array([each.std(ddof=1) / np.sqrt(each.size) for each in amplitudes])
    means = np.array([each.mean() for each in amplitudes])
    if (np.abs(means - 1) > np.maximum(DETECTION * np.hypot(errors, errors[0]), 0.1)).any():
        warn(
            f"The sets of simulations have mean signals in the ratio {means.round(2).tolist()}, so "
            "their amplitudes and limits cannot be compared. Give a model, as their common unit."
        )


def check_signal_to_noise(squares: Numbers, count: Numbers) -> Numbers:
    """Return squared signal-to-noise ratios, noticing any that ``count`` empty bins could give."""
    by_chance = scipy.special.chdtrc(count, squares) > _THREE_SIGMA
    if by_chance.any():
        bins = int(np.broadcast_to(count, by_chance.shape)[by_chance].max())
        warn(
            f"Noise alone could give this signal-to-noise: over {bins} bins it gives about "
            f"{bins**0.5:.1f}. It is no detection. Test for one with xlim.fit_amplitude."
        )
    return squares
