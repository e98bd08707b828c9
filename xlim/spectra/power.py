"""Auto, cross and split spectra."""

from __future__ import annotations

import itertools

import xarray as xr

from xlim._types import Array, Bins, Names, WeightsLike
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import units_of
from xlim.cube.dataset import as_names
from xlim.cube.matching import per_voxel
from xlim.fourier.modes import Modes
from xlim.fourier.products import DisjointPairs
from xlim.fourier.transform import FlatBox
from xlim.fourier.weighting import Maps
from xlim.spectra.estimate import Estimate, power_units, weight_arrays
from xlim.spectra.statistics import Spectrum


def power_spectrum(
    cube: xr.DataArray,
    *,
    bins: Bins = None,
    weights: WeightsLike = None,
    average_over: Names = None,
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

    Returns
    -------
    Dataset
        ``power`` and its Gaussian ``error``, in the cube's unit squared times Mpc^3, and
        ``n_modes``, along ``k`` (each bin's mean, in 1/Mpc) or ``k_perp`` and ``k_par``.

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
    aligned = AlignedCubes([cube])
    estimate = Estimate(aligned, bins, average_over)
    spectra = estimate.of_pairs(aligned.modes(weight_arrays(aligned, weights)))
    return estimate.dataset(spectra.pair(0, 0), power_units(units_of(cube), units_of(cube)))


def cross_spectrum(
    cube: xr.DataArray,
    other: xr.DataArray,
    *,
    bins: Bins = None,
    weights: WeightsLike = None,
    average_over: Names = None,
) -> xr.Dataset:
    r"""Measure the cross spectrum of two cubes, over the voxels that both observe.

    Parameters
    ----------
    cube, other : DataArray
        They must cover the same volume.
    bins, average_over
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
    estimate, spectra = _pair(cube, other, bins, weights, average_over, warns=True)
    return estimate.dataset(spectra.pair(0, 1), power_units(units_of(cube), units_of(other)))


def correlation(
    cube: xr.DataArray,
    other: xr.DataArray,
    *,
    bins: Bins = None,
    weights: WeightsLike = None,
    average_over: Names = None,
) -> xr.DataArray:
    r"""Measure r(k): the cross spectrum over the geometric mean of the two auto spectra.

    Parameters
    ----------
    cube, other : DataArray
    bins, weights, average_over
        As for `cross_spectrum`.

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
    estimate, spectra = _pair(cube, other, bins, weights, average_over)
    labelled = estimate.dataset(spectra, "1", ("i", "j"))
    power = labelled.power.variable
    scale = power[..., 0, 0] ** 0.5 * power[..., 1, 1] ** 0.5
    ratio = power[..., 0, 1] / scale.where(scale > 0)
    attrs = labelled.attrs | {"units": "1", "long_name": "correlation coefficient"}
    return xr.DataArray(ratio.data, labelled.coords, ratio.dims, "correlation", attrs)


def split_spectrum(
    cube: xr.DataArray,
    dim: Names,
    *,
    bins: Bins = None,
    weights: WeightsLike = None,
    average_over: Names = None,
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
    bins, weights, average_over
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
    whole, dims = AlignedCubes([cube]), as_names(dim)
    shape = tuple(whole.extra[each] for each in whole.pooled_dims(dims))
    if min(shape, default=0) < 2:
        raise ValueError(f"split_spectrum needs two or more splits along each of {dims}.")
    places = [
        dict(zip(dims, index, strict=True)) for index in itertools.product(*map(range, shape))
    ]
    aligned = AlignedCubes([cube.isel(places[0], drop=True)])
    estimate = Estimate(aligned, bins, average_over)

    def splits(array: xr.DataArray) -> list[Array]:
        return [aligned.array(array.isel(place, missing_dims="ignore")) for place in places]

    arrays = [] if weights is None else splits(per_voxel(weights, cube, "weights"))
    modes = Modes(Maps(splits(cube), arrays), aligned.names * len(places), FlatBox(aligned.grid))
    spectrum = estimate.of_splits(modes, DisjointPairs(shape))
    return estimate.dataset(spectrum, power_units(units_of(cube), units_of(cube)))


def _pair(
    cube: xr.DataArray,
    other: xr.DataArray,
    bins: Bins,
    weights: WeightsLike,
    average_over: Names,
    warns: bool = False,
) -> tuple[Estimate, Spectrum]:
    aligned = AlignedCubes([cube, other])
    estimate = Estimate(aligned, bins, average_over)
    modes = aligned.modes(weight_arrays(aligned, weights), joint=True)
    return estimate, estimate.of_pairs(modes, warns=warns)
