"""Every form in which a power or a transfer function can be given."""

import astropy.units as u
import numpy as np
import xarray as xr

_K = np.geomspace(1e-4, 30, 25)


def falling(k):
    return 2e4 / (1 + (k / 0.12) ** 2)


def squashed(k_perp, k_par):
    return 2e4 / (1 + (k_perp / 0.15) ** 2 + (k_par / 0.1) ** 2)


def high_pass(k_perp, k_par):
    return 0.9 - 0.6 * np.exp(-((k_par / 0.15) ** 2) - k_perp)


def low_pass(k_perp, k_par):
    return 1 / (1 + k_perp**2 + 2 * k_par**2)


def cleaned(cube):
    return cube.lim.remove_foregrounds(1)


def measured_transfer(survey, **options):
    return survey.dirty.lim.measure_transfer(cleaned, model=falling, n_mocks=2, seed=1, **options)


def powers(units="uK2 Mpc3", other_units="mK2 Mpc3", factor=1e-6, scale=1):
    """Return makers of each form of a power, from a spectrum in the bins that it is to serve."""

    def of_k(k):
        return scale * falling(k)

    table = xr.DataArray(
        factor * of_k(_K), {"k": ("k", _K / 0.6766, {"units": "h/Mpc"})}, "k"
    ).assign_attrs(units=other_units)

    def one_a_bin(like):
        return scale * np.geomspace(9000, 250, like.n_modes.size).reshape(like.n_modes.shape)

    def binned(like):
        power = like.n_modes.copy(data=one_a_bin(like)).assign_attrs(units=units)
        return like[["n_modes"]].assign(power=power)

    return {
        "number": lambda like: 900 * scale,
        "string": lambda like: f"{900 * scale * factor} {other_units}",
        "one value a bin": one_a_bin,
        "function of k": lambda like: of_k,
        "function of two": lambda like: lambda k_perp, k_par: scale * squashed(k_perp, k_par),
        "function with a unit": lambda like: lambda k: factor * of_k(k) * u.Unit(other_units),
        "table": lambda like: table,
        "spectrum": binned,
    }


POWERS = powers()
# Below the first tracer's own power, so that a filter's gain is not clipped.
SIGNALS = powers(scale=0.25)
# A mock has no bins of its own.
UNBINNED = [form for form in POWERS if form != "one value a bin"]
