"""An amplitude with its error and upper limit, and a test of a model."""

from __future__ import annotations

import xarray as xr

from xlim._provenance import recorded
from xlim._types import KRange, PowerLike
from xlim.inference.comparison import FittedBins
from xlim.inference.likelihood import Fit, GaussianLikelihood, Test
from xlim.inference.p_values import once_checked
from xlim.inference.simulated_fit import Simulations, fit_to_simulations

_LONG_NAMES = {
    "amplitude": "multiple of the template",
    "error": "standard error of the amplitude",
    "significance": "amplitude over its error if there were no signal, in sigma",
    "upper_limit": "one-sided 95% limit on the amplitude",
    "upper_limits": "one-sided 95% limit from each set of simulations",
    "lower": "lower end of the 68% interval",
    "upper": "upper end of the 68% interval",
    "chi_squared": "chi-squared",
    "dof": "degrees of freedom",
    "p_value": "chance of a larger chi-squared",
}


@recorded
def fit_amplitude(
    spectrum: xr.Dataset,
    template: PowerLike | None = None,
    *,
    k_range: KRange = None,
    noise_power: PowerLike | None = None,
    joint: bool = False,
    simulations: Simulations | None = None,
) -> xr.Dataset:
    r"""Fit a multiple of a template to a spectrum.

    Parameters
    ----------
    spectrum : Dataset
        An auto, cross or split spectrum, or `band_powers`. Unless the map is an even box, measure
        it with ``errors="window"`` or ``"jackknife"``.
    template : spectrum, or any model
        From `expected_spectrum`, with the same cubes, bins and weights: one from another window
        function, beam, band or pipeline is refused. For band powers, the model itself.
    k_range : pair, optional
        Use only the bins whose mean wavenumber, in 1/Mpc, lies within it.
    noise_power : number, array, function or spectrum, optional
        To subtract from an auto spectrum, such as ``cube.lim.expected_spectrum(0, noise=...)``.
    joint : bool
        Fit all multipoles together, with their covariance, and not each by itself.
    simulations : Dataset, or a list or mapping of them, optional
        From `SpectrumEstimator.simulate`. The errors, interval and limit are then theirs, and hold
        for a signal that is not Gaussian. The template is by default their mean signal, and
        multipoles are always joint. Several sets add the dimension ``simulation_set``, with each
        one's limit as ``upper_limits``, and the largest as ``upper_limit``.

    Returns
    -------
    Dataset
        For each field: the ``amplitude`` and its ``error``; its ``significance`` in sigma, against
        the errors of no signal; the 68% interval from ``lower`` to ``upper``; the 95%
        ``upper_limit``; and the fit's ``chi_squared``, ``dof`` and ``p_value``. A fit far
        below zero has a negative limit, as 5% of empty skies do.

    Notes
    -----
    For a template t, and the covariance C that the bins would have at the fitted amplitude,

    .. math:: A = t^T C^{-1} P \,/\, t^T C^{-1} t, \qquad \sigma^{-2} = t^T C^{-1} t

    The limit is the amplitude that lies 1.645 of its own errors above the fit. An auto spectrum
    with no noise has no errors of no signal, so its significance is the amplitude over its error.

    With simulations, the limit is the amplitude at which 5% of them would give a lower fit.

    References
    ----------
    J. Neyman (1937), Phil. Trans. R. Soc. A 236, 333.

    J. Hartlap, P. Simon and P. Schneider (2007), A&A 464, 399.

    S. Dodelson and M. D. Schneider (2013), Phys. Rev. D 88, 063537.

    Examples
    --------
    >>> measured = cube.lim.cross_spectrum(tracers.galaxies, errors="window")
    >>> template = cube.lim.expected_spectrum(lambda k: 1000 / k, other=tracers.galaxies)
    >>> bool(xlim.fit_amplitude(measured, template).significance > 5)
    True
    """
    if simulations is not None:
        return described(fit_to_simulations(spectrum, simulations, template, k_range, noise_power))
    if template is None:
        raise TypeError("Give a template to fit, or simulations=.")
    bins = FittedBins(spectrum, k_range, noise_power, joint=joint)
    fit = bins.compared(GaussianLikelihood.fit, Fit._fields, template, "The template")
    return described(once_checked(fit, spectrum, k_range, is_test=False))


@recorded
def chi_squared(
    spectrum: xr.Dataset,
    model: PowerLike | None = None,
    *,
    k_range: KRange = None,
    noise_power: PowerLike | None = None,
    joint: bool = False,
) -> xr.Dataset:
    r"""Test a spectrum against a model, or with none against zero.

    Parameters
    ----------
    spectrum, k_range, noise_power, joint
        As for `fit_amplitude`.
    model : spectrum, or any model, optional
        As the template of `fit_amplitude`.

    Returns
    -------
    Dataset
        ``chi_squared``, ``dof`` and ``p_value``, for each field.

    Notes
    -----
    With the covariance C that the bins would have if the model m were true,

    .. math:: \chi^2 = (P - m)^T C^{-1} (P - m)

    For a jackknife it is corrected for the noise in C, and the p-value is that of Hotelling's test.

    References
    ----------
    J. Hartlap, P. Simon and P. Schneider (2007), A&A 464, 399.

    Examples
    --------
    >>> halves = cube.expand_dims(half=2).lim.add_noise("20 uK", seed=2)
    >>> empty = halves.lim.difference("half", noise="20 uK").intensity
    >>> null = xlim.chi_squared(empty.lim.cross_spectrum(tracers.galaxies, errors="window"))
    >>> bool(null.p_value > 0.01)
    True
    """
    bins, model = (
        FittedBins(spectrum, k_range, noise_power, joint=joint),
        0.0 if model is None else model,
    )
    test = bins.compared(GaussianLikelihood.test, Test._fields, model, "The model")
    return described(once_checked(test, spectrum, k_range, is_test=True))


def described(result: xr.Dataset) -> xr.Dataset:
    """Give the numbers of a fit or a test their long names."""
    return result.assign({n: result[n].assign_attrs(long_name=_LONG_NAMES[str(n)]) for n in result})
