"""Advice about maps, and about the noise that is stated for them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xlim._advice import Advice, Fix
from xlim._arithmetic import ratio_or_zero
from xlim._types import Numbers
from xlim._warning import warn
from xlim.diagnostics._levels import CERTAIN
from xlim.fourier.checks import ROUND_FILL_VALUES
from xlim.fourier.lattice import Lattice

_LEAST_ZEROS = 0.02  # of the voxels
_OWN_FLAGS, _FEWEST_GAPS = 0.03, 2
_LEAST_LEFT = 0.5  # cleaning and map-making take some of the noise, but not this much
_NEGLIGIBLE, _FEW_MODES = 1e-5, 10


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
    if (is_high := (_LEAST_LEFT - ratio) * np.sqrt(count) > CERTAIN * _LEAST_LEFT).any():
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
    too_low = (error > 0) & (power + CERTAIN * error < 0.9 * noise)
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
