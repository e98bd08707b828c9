"""The errors of multipoles, against the exact ones of a periodic box."""

import numpy as np
import scipy

from tests.support import bin_numbers, box, wavevectors

SHAPE, SPACING = (15, 16, 18), (4.0, 4.3, 4.1)
EDGES = [0.12, 0.22, 0.28, 0.35]  # with 25, 28 and 54 independent modes


def exact_errors(order):
    """Return the errors of a multipole of white noise, whose modes are independent."""
    kz, ky, kx = wavevectors(SHAPE, SPACING)
    mu = kz / np.sqrt(kz**2 + ky**2 + kx**2).clip(1e-9)
    each = (2 * order + 1) * scipy.special.eval_legendre(order, mu) * np.prod(SPACING)
    number, count = bin_numbers(SHAPE, SPACING, EDGES)
    shells = [each[number == n] for n in range(count)]
    return np.array([np.sqrt(2 * np.mean(shell**2) / shell.size) for shell in shells])


def test_the_noise_of_a_few_modes_does_not_pass_for_anisotropy():
    """The quadrupole's error then misses the exact one by little more than the monopole's does."""
    found = box((300, *SHAPE), SPACING).lim.power_spectrum(bins=EDGES, multipoles=(0, 2, 4))
    monopole, quadrupole = (
        np.sqrt(np.mean(np.log(found.error.sel(multipole=n).values / exact_errors(n)) ** 2))
        for n in (0, 2)
    )
    assert quadrupole < 1.2 * monopole
