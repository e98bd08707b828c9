"""How well a spectrum is detected."""

from __future__ import annotations

import xarray as xr

from xlim import diagnostics
from xlim._advice import Advice, Fix
from xlim._provenance import recorded
from xlim._types import KRange, Numbers, PowerLike
from xlim.cube.bins import bin_dims, bins_within
from xlim.spectra.per_bin import filter_power, in_same_setup, stage_of


@recorded
def signal_to_noise(
    spectrum: xr.Dataset,
    *,
    signal_power: PowerLike | None = None,
    noise_power: PowerLike | None = None,
    k_range: KRange = None,
) -> xr.DataArray:
    r"""Sum power over error in quadrature, across the bins.

    By default the measured power counts as signal. That includes the noise of an auto spectrum,
    and even a null cross spectrum gives about the root of the number of bins: there is a warning if
    noise alone could give the result. So this is a forecast's figure of merit. For a detection's
    significance, use `fit_amplitude` or `chi_squared`.

    Parameters
    ----------
    spectrum : Dataset
    signal_power : number, array, function of k or spectrum, optional
        The expected signal, to use in place of the measured power.
    noise_power : number, array, function of k or spectrum, optional
        To subtract from the measured power.
    k_range : pair, optional
        Use only the bins whose mean wavenumber, in 1/Mpc, lies within it.

    Returns
    -------
    DataArray
        Over the spectrum's other dimensions.

    Notes
    -----
    Over the bins b,

    .. math:: S/N = \sqrt{\sum_b P_b^2 / \sigma_b^2}

    References
    ----------
    D. T. Chung (2023), Phys. Rev. D 107, 023509.

    Examples
    --------
    >>> bool(xlim.signal_to_noise(cube.lim.cross_spectrum(tracers.galaxies)) > 10)
    True
    """
    dims = bin_dims(spectrum)
    if not isinstance(spectrum, xr.Dataset) or not {"power", "error"} <= set(spectrum):
        raise TypeError("signal_to_noise takes a spectrum: a Dataset with 'power' and 'error'.")
    if signal_power is not None and noise_power is not None:
        raise ValueError(
            Advice("Give ", Fix.SET_SIGNAL_POWER, " or ", Fix.SET_NOISE_POWER, ", not both.")
        )
    power, error = spectrum["power"], spectrum["error"]
    inside = bins_within(spectrum, k_range).transpose(*dims).values
    if noise_power is not None:
        power = power - in_same_setup(noise_power, spectrum, "noise_power", inside, is_noise=True)
    if signal_power is not None:
        power = xr.zeros_like(power) + _forecast(signal_power, spectrum, inside)
    used = xr.Variable(dims, inside) & (error > 0).variable
    squares = ((power / error.where(used)) ** 2).where(used, 0)
    total = squares.sum(dims, skipna=False)
    if signal_power is None:
        total = xr.apply_ufunc(
            diagnostics.check_signal_to_noise,
            total,
            used.sum(dims),
            dask="parallelized",
            output_dtypes=[float],
        )
    total = (total**0.5).rename("signal_to_noise")
    total.attrs = {"units": "1"}
    return total


def _forecast(signal: PowerLike, spectrum: xr.Dataset, used: Numbers) -> xr.Variable:
    """A template must be the spectrum's own. Any other signal is only a model, as for a filter."""
    if stage_of(signal) == "expected":
        return in_same_setup(signal, spectrum, "signal_power", used)
    return filter_power(
        signal, spectrum, spectrum["power"].attrs.get("units"), "signal_power", used
    )
