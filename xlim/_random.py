"""Seeds."""

import numbers

import numpy as np

from xlim._types import Seed


def entropy_of(seed: Seed) -> int:
    """Fix a seed now, so that a lazy result is the same each time it is computed."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise TypeError(f"seed must be a whole number of 0 or more, or a Generator, not {seed!r}.")
    return int(seed)


def stream(entropy: int, *place: int) -> np.random.Generator:
    """Return the generator for one place, such as a field's channel, independent of all others."""
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=tuple(map(int, place))))
