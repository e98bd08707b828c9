"""Advice about models, and about the steps that they must allow for."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xlim._advice import Advice, Fix
from xlim._types import Numbers
from xlim._warning import warn
from xlim.cube.processing import ProcessingStep, described

_GUESSED = 0.05  # of a bin's power
_LEAST_KEPT, _UNFILTERED = 1e-4, 3  # rounding leaves less; a ratio of the sky's implied powers
_MEANS_LEFT = 0.25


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
