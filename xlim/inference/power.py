"""Auto, cross and split spectra."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xlim._provenance import recorded
from xlim._types import Bins, Errors, Multipoles, Names, SkyKind, SpectrumErrors, WeightsLike
from xlim.cube.axes import find_axes
from xlim.cube.dataset import as_names
from xlim.inference.estimator import estimator
from xlim.spectra.errors import error_method
from xlim.spectra.measurement import Measurement
from xlim.spectra.mode_counting import pair_spectra


@recorded
def power_spectrum(
    cube: xr.DataArray,
    *,
    bins: Bins = None,
    weights: WeightsLike = None,
    average_over: Names = None,
    errors: SpectrumErrors = "modes",
    patches: int | None = None,
    sky: SkyKind = "flat",
    multipoles: Multipoles = None,
) -> xr.Dataset:
    r"""Measure the power spectrum in comoving wavenumber.

    Parameters
    ----------
    cube : DataArray
        NaN marks unobserved voxels.
    bins : int, array, mapping or spectrum, optional
        A number of logarithmic bins, their edges in 1/Mpc, ``{"k_perp": ..., "k_par": ...}`` with
        either or None for cylindrical bins, or a spectrum whose bins to copy. The default covers
        every mode, with 32 or more in each bin.
    weights : DataArray or array, optional
        Voxel weights, such as the inverse of the noise variance.
    average_over : str or list of str, optional
        Extra dimensions, such as ``"field"``, whose modes are pooled.
    errors : {"modes", "window", "jackknife"} or Dataset
        ``"modes"`` counts each bin's modes. ``"window"`` gives the Gaussian covariance of the bins
        for this mask, these weights and the map's own noise. ``"jackknife"`` measures it from
        patches of sky. A result of `SpectrumEstimator.simulate` gives its own covariance matrix.
    patches : int, optional
        For the jackknife. By default 100, or twice the bins if that is more.
    sky : {"flat", "curved"}
        One flat box, or every voxel at its true comoving position. That takes a field in memory.
    multipoles : list of int, optional
        Even orders, such as ``(0, 2, 4)``, which add the dimension ``multipole``. On the curved
        sky the line of sight is each voxel's own. Other errors than ``"modes"`` add their
        ``multipole_covariance`` with each other.

    Returns
    -------
    Dataset
        ``power`` and its Gaussian ``error``, in the cube's unit squared times Mpc^3, and
        ``n_modes``, along ``k`` (each bin's mean, in 1/Mpc) or ``k_perp`` and ``k_par``. Other
        errors than ``"modes"`` add ``bin_covariance``, along ``k`` and ``k_other`` or both pairs,
        and the ``total_power`` and ``effective_volume`` that `fit_amplitude` reads. By
        ``window_fill`` and ``window_checksum`` it knows a template from another window function.

    Notes
    -----
    With weights w, voxels of volume V, and F the discrete transform of ``w (T - mean)``,

    .. math:: P = V \, \langle |F|^2 \rangle / \sum w^2

    where the average is over the modes of a bin.

    References
    ----------
    H. A. Feldman, N. Kaiser and J. A. Peacock (1994), ApJ 426, 23.

    Examples
    --------
    >>> spectrum = cube.lim.power_spectrum(bins=[0.05, 0.1, 0.2, 0.4])
    >>> spectrum.power.shape, spectrum.power.attrs["units"]
    ((3,), 'Mpc3 uK2')
    """
    return estimator(
        cube, weights=weights, bins=bins, average_over=average_over, sky=sky, multipoles=multipoles
    ).measure(errors=errors, patches=patches)


@recorded
def cross_spectrum(
    cube: xr.DataArray,
    other: xr.DataArray,
    *,
    bins: Bins = None,
    weights: WeightsLike = None,
    average_over: Names = None,
    errors: SpectrumErrors = "modes",
    patches: int | None = None,
    sky: SkyKind = "flat",
    multipoles: Multipoles = None,
) -> xr.Dataset:
    r"""Measure the cross spectrum of two cubes, over the voxels that both observe.

    Parameters
    ----------
    cube, other : DataArray
        They must cover the same volume.
    bins, average_over, errors, patches, sky, multipoles
        As for `power_spectrum`.
    weights : DataArray, array or a pair of them, optional
        Both cubes are multiplied by the geometric mean of the pair.

    Returns
    -------
    Dataset
        As from `power_spectrum`, in the product of the cubes' units times Mpc^3.

    Notes
    -----
    With F the discrete transform of ``sqrt(w_a w_b) (T - mean)``, and voxels of volume V,

    .. math:: P_{ab} = V \, \langle \mathrm{Re}\, F_a F_b^* \rangle / \sum w_a w_b

    For M independent modes, its variance is ``(P_aa P_bb + P_ab^2) / 2M``.

    References
    ----------
    H. A. Feldman, N. Kaiser and J. A. Peacock (1994), ApJ 426, 23.

    D. T. Chung (2023), Phys. Rev. D 107, 023509.

    Examples
    --------
    >>> cube.lim.cross_spectrum(tracers.galaxies).power.attrs["units"]
    'Mpc3 uK'
    """
    find_axes(other)  # which refuses anything but a cube
    return estimator(
        cube,
        other=other,
        weights=weights,
        bins=bins,
        average_over=average_over,
        sky=sky,
        multipoles=multipoles,
    ).measure(errors=errors, patches=patches)


@recorded
def correlation(
    cube: xr.DataArray,
    other: xr.DataArray,
    *,
    bins: Bins = None,
    weights: WeightsLike = None,
    average_over: Names = None,
    errors: Errors | None = None,
    patches: int | None = None,
    sky: SkyKind = "flat",
) -> xr.DataArray:
    r"""Measure r(k): the cross spectrum over the geometric mean of the two auto spectra.

    Parameters
    ----------
    cube, other : DataArray
    bins, weights, average_over, sky
        As for `cross_spectrum`.
    errors, patches : optional
        As for `power_spectrum`. They add the coordinate ``error``.

    Returns
    -------
    DataArray
        Between -1 and 1, and NaN in a bin where either cube has no power.

    Notes
    -----
    All three spectra are over the voxels that both cubes observe:

    .. math:: r = P_{ab} / \sqrt{P_{aa} P_{bb}}

    References
    ----------
    D. T. Chung (2023), Phys. Rev. D 107, 023509.

    Examples
    --------
    >>> cube.lim.correlation(-2 * cube, bins=2).values.round(6)
    array([-1., -1.])
    """
    find_axes(other)
    measurement = Measurement.of(
        cube, other=other, weights=weights, bins=bins, average_over=average_over, sky=sky
    )
    layout = measurement.layout
    method = error_method(errors or "modes", patches, layout.binning)
    spectra = layout.dataset(pair_spectra(layout, measurement.modes())._asdict(), "1", ("i", "j"))
    power, cross = spectra["power"].variable, spectra.isel(i=0, j=1)
    scale = power[..., 0, 0] ** 0.5 * power[..., 1, 1] ** 0.5
    ratio = power[..., 0, 1] / scale.where(scale > 0)
    attrs = spectra.attrs | {"units": "1", "long_name": "correlation coefficient"}
    result = xr.DataArray(ratio.data, spectra.coords, ratio.dims, "correlation", attrs)
    if errors is None:
        return result
    if method:
        cross = layout.with_errors(cross, measurement.bin_errors(method, of_sky=False))
    error = cross["error"].variable / scale.where(scale > 0) * (1 - ratio**2) / np.hypot(1, ratio)
    return result.assign_coords(error=(ratio.dims, error.data, {"units": "1"}))


@recorded
def split_spectrum(
    cube: xr.DataArray,
    dim: Names,
    *,
    bins: Bins = None,
    weights: WeightsLike = None,
    average_over: Names = None,
    errors: SpectrumErrors = "modes",
    patches: int | None = None,
    sky: SkyKind = "flat",
    multipoles: Multipoles = None,
) -> xr.Dataset:
    r"""Average the cross spectra of all pairs of splits that differ in every named dimension.

    Noise that is independent between the splits leaves no bias. With ``["feed", "half"]`` this is
    COMAP's feed-feed estimator. Each split is transformed once, with its own mask and weights, and
    each pair counts by the overlap of its weights.

    Parameters
    ----------
    cube : DataArray
    dim : str or list of str
        The dimensions along which the splits lie.
    bins, weights, average_over, errors, patches, sky, multipoles
        As for `power_spectrum`.

    Returns
    -------
    Dataset
        As from `power_spectrum`.

    Notes
    -----
    With F and w as for `power_spectrum`, and sums over the pairs (i, j) that are used,

    .. math:: P = V \sum_{ij} \langle \mathrm{Re}\, F_i F_j^* \rangle / \sum_{ij} \sum w_i w_j

    References
    ----------
    H. T. Ihle et al. (2022), arXiv:2111.05930.

    Examples
    --------
    >>> halves = cube.expand_dims(half=2).lim.add_noise("50 uK", seed=1)
    >>> halves.lim.split_spectrum("half").power.dims
    ('k',)
    """
    return estimator(
        cube,
        splits=as_names(dim),
        weights=weights,
        bins=bins,
        average_over=average_over,
        sky=sky,
        multipoles=multipoles,
    ).measure(errors=errors, patches=patches)
