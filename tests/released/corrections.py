"""The released results that have since been corrected, and why.

To correct one, add a row to the table and run ``python -m tests.released.store_corrections``.
"""

import functools
from fnmatch import fnmatchcase
from typing import NamedTuple

from tests.released import records


class Correction(NamedTuple):
    """``calls`` and ``items`` are names as a failing test prints them, or patterns with ``*``."""

    release: str
    calls: list[str]
    items: list[str]
    why: str

    def covers(self, release, call, item):
        return release == self.release and _is_in(call, self.calls) and _is_in(item, self.items)


CORRECTIONS = [
    Correction(
        "first",
        ["lcb/masked*", "lcb, pooled/masked*", "shares/masked*", "subtract_correlated/masked*"],
        ["values"],
        "Filters were designed as if every tracer covered the whole of the target's map.",
    ),
    Correction(
        "first",
        ["power*", "cross*", "splits*", "covariance*"],
        ["error"],
        "Errors were too large where masks or weights vary from one voxel to the next.",
    ),
    Correction(
        "second",
        ["power_spectrum*", "cross_spectrum*", "covariance, curved*", "signal_to_noise, cross*"],
        ["error", "bin_covariance", "values"],
        "The correction for rough weights was switched on at a threshold. Multipoles' errors left "
        "out the directions of a bin's modes, and a curved jackknife the voxels' volumes.",
    ),
    Correction(
        "second",
        ["split_spectrum*", "band_powers, splits*"],
        ["error", "bin_covariance", "total_power"],
        "The errors of splits took all to be equally deep.",
    ),
    Correction(
        "second",
        [f"fit_amplitude and chi_squared, {each}*" for each in ("multipoles", "splits")]
        + ["chi_squared, band powers*"],
        ["*:amplitude", "*:error", "*:significance", "*:upper_limit", "*chi_squared", "*p_value"],
        "They follow from those errors.",
    ),
    Correction(
        "second",
        ["posterior, samples*"],
        ["samples", "error"],
        "Each bin with no detected signal added about its own error to the signal's power.",
    ),
    Correction(
        "second",
        ["stack_on*"],
        ["baseline", "error", "significance", "@n_random"],
        "The error was that of other parts of the map, whatever the noise where the objects lie.",
    ),
]


def _is_in(name, patterns):
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def is_corrected(release, call, item):
    return any(row.covers(release, call, item) for row in CORRECTIONS)


@functools.cache
def stored():
    """Return the corrected values, as {(release, call): {item: array}}."""
    record = records.read(records.CORRECTED)
    return {tuple(name.split("/", 1)): contents for name, contents in record.items()}


def expected(release, call):
    """Return what a call gave, but for the items that the table names and has new values of."""
    values = stored().get((release, call), {})
    corrected = {item: each for item, each in values.items() if is_corrected(release, call, item)}
    return records.released(release)[call] | corrected
