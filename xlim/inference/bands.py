"""Band powers in one call."""

from __future__ import annotations

from typing import Literal

import xarray as xr

from xlim._provenance import recorded
from xlim._types import Bins, Names, PerVoxel, QuantityLike, SkyKind, WeightsLike
from xlim.inference.estimator import estimator
from xlim.models.transfer import TransferLike


@recorded
def band_powers(
    cube: xr.DataArray,
    *,
    other: xr.DataArray | None = None,
    splits: Names = None,
    bins: Bins = None,
    weights: WeightsLike = None,
    average_over: Names = None,
    transfer: TransferLike = None,
    noise: PerVoxel | None = None,
    errors: Literal["window", "jackknife"] = "window",
    patches: int | None = None,
    periodic: bool | None = None,
    padding: QuantityLike = "150 Mpc",
    sky: SkyKind = "flat",
    pixel_window: bool = False,
) -> xr.Dataset:
    r"""Estimate band powers by deconvolving the window function, beams and transfer function.

    Each band estimates the mean of the sky's power over its bin's modes, so a model is compared
    with it as it is. To fit a model, `expected_spectrum` is exact and cheaper.

    Parameters
    ----------
    cube : DataArray
    other, splits, bins, weights, average_over, transfer, periodic, padding, sky, pixel_window
        As for `expected_spectrum`.
    noise : quantity or DataArray, optional
        Each voxel's standard deviation, to subtract the noise bias from an auto spectrum. If it
        is omitted, the beam correction amplifies that bias.
    errors, patches
        As for `power_spectrum`.

    Returns
    -------
    Dataset
        A spectrum with its ``bin_covariance``. ``survival`` is the share of each bin's power that
        the beams and the transfer leave. Where that is under 5%, the band is NaN.

    Notes
    -----
    With M each bin's `expected_spectrum` for a unit of power in each band, and N that of the noise,

    .. math:: p = M^{-1} (P - N), \qquad C_p = M^{-1} C M^{-T}

    Within a band, the power is taken to follow the slope between its neighbours.

    References
    ----------
    E. Hivon et al. (2002), ApJ 567, 2.

    Examples
    --------
    >>> bands = cube.lim.band_powers(other=tracers.galaxies, bins=4)
    >>> bands.bin_covariance.dims
    ('k', 'k_other')
    """
    return estimator(
        cube,
        other=other,
        splits=splits,
        weights=weights,
        bins=bins,
        average_over=average_over,
        sky=sky,
        transfer=transfer,
        pixel_window=pixel_window,
        periodic=periodic,
        padding=padding,
    ).band_powers(noise=noise, errors=errors, patches=patches)
