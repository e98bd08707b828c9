"""Advice about the data, in one place. Each check may warn, and none changes a number.

The checks are in the order of an analysis: the maps, their noise, models, spectra, and filters.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy

from xlim._advice import Advice, Fix, Option
from xlim._arithmetic import ratio_or_zero
from xlim._types import Numbers
from xlim._warning import warn
from xlim.cube.processing import ProcessingStep, described
from xlim.fourier.checks import ROUND_FILL_VALUES
from xlim.fourier.lattice import Lattice

DETECTION = 3.0  # sigma
_THREE_SIGMA = 0.00135
_LEAST_ZEROS = 0.02  # of the voxels
_OWN_FLAGS, _FEWEST_GAPS = 0.03, 2
_SIGMAS = 5
_LEAST_LEFT = 0.5  # cleaning and map-making take some of the noise, but not this much
_NEGLIGIBLE, _FEW_MODES = 1e-5, 10
_NEGLIGIBLE_IN_A_FILTER = 0.01
_MISFIT = 1.4  # counting the noise twice gives up to 2
_GUESSED = 0.05  # of a bin's power
_LEAST_KEPT, _UNFILTERED = 1e-4, 3  # rounding leaves less; a ratio of the sky's implied powers
_MEANS_LEFT = 0.25
_MOST_LEAKED = 0.1
_COHERENT = 2
_OTHER_NOISE, _SKEWED = 2, 1.0
_MOST_SHARED, _FEW_CARRYING = 0.2, 5
_LEAST_COVERAGE = 0.85
_MOST_LET_THROUGH = 0.5  # at 1, a filtered map is no nearer the signal than an empty one
_EVEN = 0.75  # of the modes, that uneven noise leaves independent
_SURE_SIGNAL = 0.05  # so that 15% is 3 sigma
_SURE_CROSSES = 0.09  # their flat prior allows about twice the scatter that surveys show


def check_fill_values(lattice: Lattice, names: Sequence[str]) -> None:
    """Notice zeros and round numbers that stand for "no data" in one field's maps of noise.

    A mock with empty voxels has only one sign, and counts are whole, so neither is suspected.
    """
    for values, weights, name in zip(*lattice, names, strict=True):
        lowest, highest, count = values.min(), values.max(), np.count_nonzero(weights)
        zeros = count - np.count_nonzero(values) if lowest < 0 < highest else 0
        marks = [mark for mark in ROUND_FILL_VALUES if values.dtype.type(mark) in (lowest, highest)]
        for mark in marks + ([0.0] if zeros > _LEAST_ZEROS * count else []):
            rest = values[(values != mark) & (values != 0)]
            if np.unique(rest).size > rest.size / 2 and (rest % 1).any():
                warn(
                    f"{name} is exactly {mark:g} in some channels or pixels, which is measured as "
                    f"sky. If that marks no data, use cube.where(cube != {mark:g})."
                )


def check_flagged_channels(seen: Numbers, names: Sequence[str]) -> None:
    """Notice two cubes whose channels with data, (cube, z), differ by several gaps."""
    lost = seen[::-1] & ~seen
    gaps = (np.diff(lost.astype(int), axis=-1, prepend=0) > 0).sum(axis=-1)
    if (lost.mean(axis=-1) > _OWN_FLAGS).all() and (gaps >= _FEWEST_GAPS).all():
        share = seen.all(axis=0).sum() / seen.any(axis=0).sum()
        warn(
            Advice(
                f"{names[0]} and {names[1]} flag different channels, and share only {share:.0%}. "
                "The gaps move power out of large scales, by up to the share that is lost. ",
                Fix.USE_BAND_POWERS,
                " puts it back, and lim.expected_spectrum does the same to a model.",
            )
        )


def report_channel_offsets(has_offsets: Numbers, names: Sequence[str]) -> None:
    """Say which cubes have had an offset taken from each channel."""
    for number in np.flatnonzero(has_offsets).tolist():
        warn(
            Advice(
                f"{names[number]} has an offset in each channel, far above its signal and noise. "
                "They were removed, and with them the modes with k_perp = 0. To remove them first, "
                "use ",
                Fix.SUBTRACT_CHANNEL_MEANS,
                ".",
            )
        )


def check_stated_noise(total: Numbers, error: Numbers, noise: Numbers | float, name: str) -> None:
    """Compare a map's power in flat bins (..., bin) with that of its stated noise."""
    total, error, noise = np.nan_to_num(np.broadcast_arrays(total, error, noise))
    modes = ratio_or_zero(total, error) ** 2 * (noise > 0)
    count = modes.sum(axis=-1)
    ratio = ratio_or_zero((modes * ratio_or_zero(total, noise)).sum(axis=-1), count)
    if (is_high := (_LEAST_LEFT - ratio) * np.sqrt(count) > _SIGMAS * _LEAST_LEFT).any():
        warn(
            f"The power of {name} is {ratio[is_high].min():.2g} of what its stated noise alone "
            "would give. Check the noise's unit, and that it is a standard deviation, not a weight."
        )
    sure = modes > _FEW_MODES
    if (sure.any(axis=-1) & (noise < _NEGLIGIBLE * total).all(axis=-1, where=sure)).any():
        warn(
            f"The stated noise of {name} gives under {_NEGLIGIBLE:g} of its power in every bin, so "
            "it changes nothing. Check its unit."
        )


def check_noise_of_tracers(
    power: Numbers, error: Numbers, noise: Numbers, names: list[str]
) -> None:
    """Compare each tracer's power, (..., bin, cube), with its noise's, bin by bin."""
    # A tenth is allowed for, since cloud-in-cell and a map-maker both smooth the noise a little.
    too_low = (error > 0) & (power + _SIGMAS * error < 0.9 * noise)
    if not too_low[..., 0].any():
        check_stated_noise(power[..., 0], error[..., 0], noise[..., 0], repr(names[0]))
    for number in np.flatnonzero(too_low.reshape(-1, len(names)).any(axis=0)):
        warn(
            f"On some scales {names[number]!r} has less power than its stated noise alone would "
            "give. The noise is overstated or is not independent between voxels, so the errors "
            "will be too."
        )


def check_zero_noise(sigma: Numbers, names: tuple[str, ...]) -> None:
    """Notice a noise map, (cube, z, y, x), whose zeros may mean no data."""
    for each, name in zip(sigma, names, strict=True):
        if (zeros := int((each == 0).sum())) and zeros < np.isfinite(each).sum():
            warn(
                f"{name} has a noise of 0 in {zeros} voxels, which count as measured exactly. If "
                "they are unobserved, use noise.where(noise > 0)."
            )


def check_chi_squared(chi_squared: float, count: int) -> None:
    """Notice ``count`` voxels that a given covariance and noise do not describe."""
    ratio = chi_squared / count
    if not 1 / _MISFIT < ratio < _MISFIT and abs(ratio - 1) > 5 * math.sqrt(2 / count):
        warn(
            f"The data have {ratio:.2g} times the variance that covariance and noise imply, so the "
            "map and its errors are off. Check their units. A covariance measured from the data "
            "holds the noise already: leave it out to have one estimated."
        )


def check_posterior_error(of_signal: float, of_crosses: float) -> None:
    """Notice a posterior whose rms error is uncertain by these fractions, from these causes."""
    shares = of_signal / _SURE_SIGNAL, of_crosses / _SURE_CROSSES
    if math.hypot(*shares) > 1:
        cause = (
            ("the signal's power. Give a model of it as ", Fix.SET_SIGNAL_POWER, ".")
            if shares[0] > shares[1]
            else ("the cross spectra. Give a covariance from model_covariance, or pool fields.",)
        )
        problem = f"The posterior's error is uncertain by {math.hypot(of_signal, of_crosses):.0%}"
        warn(Advice(problem, ", because the data hardly measure ", *cause))


def check_cleaning_known(steps: Sequence[ProcessingStep], name: str) -> None:
    """Notice a posterior's target that has lost foreground modes of which it was not told."""
    if any(step["step"] == "remove_foregrounds" for step in steps):
        warn(
            Advice(
                f"{name} has been cleaned, and the posterior's error leaves out the signal that "
                "went with the foregrounds. Give their modes as ",
                Option(f"foregrounds={{{name!r}: modes}}", "--foregrounds"),
                ".",
            )
        )


def check_noise_power(noise: Numbers, total: Numbers) -> None:
    """Notice a filter's noise power that is too small to matter."""
    if noise.any() and (noise <= _NEGLIGIBLE_IN_A_FILTER * total).all():
        warn(
            Advice(
                Fix.SET_NOISE_POWER,
                f" is under {_NEGLIGIBLE_IN_A_FILTER:.0%} of the cube's power in every bin, so "
                "the filter changes almost nothing. White noise has the power "
                "sigma**2 * voxel_volume.",
            )
        )


def check_weighted_filter(let_through: Numbers) -> None:
    """Notice a filter that passes this much more noise than it expects, over its expected power."""
    if (let_through > _MOST_LET_THROUGH).any():
        warn(
            "The filter was designed from spectra with weights, but acts on the maps without them, "
            f"whose uneven noise adds {let_through.max():.2g} times its expected power. Pass the "
            "covariance to lcb, which allows for that, or use posterior, which keeps the weights."
        )


def check_weighted_noise_power(independent: Numbers) -> None:
    """Notice a weighted noise power, for a map with this share of an even one's modes."""
    if (independent < _EVEN).any():
        warn(
            Advice(
                Fix.SET_NOISE_POWER,
                " was measured with weights, but the filter acts on the map without them, whose "
                "noise is uneven and so is higher. Measure it without weights, or use posterior.",
            )
        )


def check_table_ends(held: Numbers, sloping: Numbers, k_range: Sequence[float], name: str) -> None:
    """Notice bins that depend on whether a short table is held at its ends, or slopes on."""
    if (np.abs(sloping - held) > _GUESSED * np.abs(held)).any():
        warn(
            f"{name} is a table from k = {k_range[0]:.3g} to {k_range[1]:.3g} 1/Mpc, but modes "
            "beyond that count too. They take its first or last value, which is only a guess. "
            "Extend it."
        )


def check_steps_modelled(unknown: Sequence[ProcessingStep]) -> None:
    """Notice steps that took signal from a cube, and that only a transfer function can describe."""
    if unknown:
        warn(
            Advice(
                f"The cube's cleaning or filtering, by {described(unknown)}, took signal too. That "
                "signal loss is not allowed for. Give ",
                Fix.SET_TRANSFER,
                ".",
            )
        )


def check_channel_means_current(is_stale: bool) -> None:
    """Notice channel means that were taken before the map was cut or joined."""
    if is_stale:
        warn(
            Advice(
                "Each channel's mean was removed over another footprint, so the model cannot say "
                "how much of the lowest k_perp is left. Remove them again with ",
                Fix.SUBTRACT_CHANNEL_MEANS,
                ".",
            )
        )


def check_filtered(power: Numbers, kept: Numbers, name: str) -> None:
    """Notice power in bins of which a cube's recorded filters have ``kept`` almost nothing."""
    sky, best = power / np.maximum(kept, _LEAST_KEPT), np.nanmax(kept)
    if (sky[kept < best / 4] > _UNFILTERED * sky[kept > best / 2].max(initial=0)).any():
        warn(
            f"{name} has power in modes that its recorded smoothing or cut in k would have "
            "removed, so its model is wrong there. Arithmetic hands that record on. Add noise with "
            "add_noise, or remove attrs['xlim_processing']."
        )


def check_channel_means_removed(left: float) -> None:
    """Notice channel means that have this much of the power that white noise would give them."""
    if left > _MEANS_LEFT:
        warn(
            "The cube records that each channel's mean was removed, but with this mask and these "
            "weights they are not 0, so its model is wrong at the lowest k_perp. Remove them "
            "again, last and with the same weights, or remove attrs['xlim_processing']."
        )


def report_smoothing_left_to_transfer() -> None:
    """Say which of two meanings a function has been given."""
    warn(
        "The cube has been smoothed, and the transfer function is taken to include that. If it "
        "does not, multiply it by the smoothing. With no transfer=, the model includes it."
    )


def check_line_of_sight(bin_dims: Sequence[str], is_narrow: bool) -> None:
    """Notice cylindrical bins on a wide field."""
    if len(bin_dims) > 1 and not is_narrow:
        warn(
            "Cylindrical bins take one line of sight for the whole field, which is too wide for "
            "that. Use multipoles, which follow each voxel's own."
        )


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


def check_peaks(skewness: Numbers, n_modes: Numbers, sigmas: Numbers) -> None:
    """Notice skewed maps, (..., cube), whose spectrum is detected in its bins, (..., bin)."""
    is_skewed = (skewness > _SKEWED) & (skewness**2 * n_modes > 6 * _SIGMAS**2)
    detection = (sigmas * np.abs(sigmas)).sum(axis=-1) / np.sqrt(3 * sigmas.shape[-1])
    if (is_skewed.any(axis=-1) & (detection > DETECTION)).any():
        warn(
            Advice(
                "A few peaks dominate this signal, so it is not Gaussian. The errors serve for "
                "a detection or a null test. Those of the sky's power may be several times too "
                "small, even from a jackknife: take them from simulations, with ",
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
                "The mask and the weights correlate these bins, which a count of modes leaves out. "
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


def check_simulated_noise(error: Numbers, of_noise: Numbers, of_both: Numbers) -> None:
    """Compare a spectrum's errors with the simulations' scatter, without a signal and with one."""
    more, less = (np.median(ratio_or_zero(*pair)) for pair in ((of_noise, error), (error, of_both)))
    if more > _OTHER_NOISE or less > _OTHER_NOISE:
        warn(
            f"The simulations scatter {more if more > less else 1 / less:.2g} times as much as the "
            "spectrum's own errors say, so their noise is not the map's. Check the noise= that "
            "they were given."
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


def check_cross_detection(sigmas: Numbers, names: list[str]) -> None:
    """Warn when none of the other tracers, (..., tracer), is detected in some field."""
    if sigmas.size and (best := sigmas.max(axis=-1).min()) < DETECTION:
        warn(
            Advice(
                f"No cross spectrum of {names[0]!r} with {names[1:]} is detected: the best is "
                f"{best:.1f} sigma. What they add to the map may be chance. Check that they "
                "overlap, or leave them out with ",
                Fix.SET_GUARD,
                ".",
            )
        )


def check_peaks_detection(table: Numbers, sigmas: Numbers) -> Numbers:
    """Return a table of peaks, noticing if the posterior behind it detected nothing."""
    if sigmas.min() < DETECTION:
        warn(
            f"The data show no signal: the best detection is {sigmas.min():.1f} sigma. The peaks' "
            "probabilities suppose that there is one, and pure noise gives high ones too. Test "
            "for a signal with xlim.fit_amplitude."
        )
    return table


def check_coverage(found: Numbers, assumed: Numbers, names: Sequence[str]) -> None:
    """Notice tracers, (..., tracer), that cover less of the target than a filter counts on."""
    is_short = (found < _LEAST_COVERAGE * assumed) & (found[..., :1] > 0)
    for number in np.flatnonzero(is_short.reshape(-1, len(names)).any(axis=0)).tolist():
        warn(
            f"{names[number]} covers only {found[..., number].min():.0%} of the target's voxels, "
            "less than the filter counts on, so the rest of the map is too faint. Design the "
            "filter from these cubes' own covariance, or use posterior."
        )
