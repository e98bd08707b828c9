"""Sums and differences of a survey's splits."""

from __future__ import annotations

import functools
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xlim._provenance import recorded
from xlim._types import Names, Numbers, PerVoxel
from xlim.compute import blocks
from xlim.compute.steps import Output, Step
from xlim.cube.aligned import AlignedCubes, Splits
from xlim.cube.attributes import describe, inherited
from xlim.cube.dataset import ANCILLARY, DEFAULT_CUBE, as_names
from xlim.fourier.checks import reject_infinities
from xlim.models.noise import standard_deviation


@recorded
def coadd(cube: xr.DataArray, dim: Names, *, noise: PerVoxel) -> xr.Dataset:
    r"""Average splits, such as feeds, by their inverse variance.

    Parameters
    ----------
    cube : DataArray
    dim : str or list of str
        The dimensions along which the splits lie.
    noise : quantity or DataArray
        Each voxel's standard deviation. Where it is NaN or infinite, the voxel is unobserved.

    Returns
    -------
    Dataset
        ``intensity`` and its ``noise``, in the cube's unit. Both are NaN where no split has data.

    Notes
    -----
    .. math:: T = \sigma^2 \sum_i T_i / \sigma_i^2, \qquad \sigma^{-2} = \sum_i \sigma_i^{-2}

    References
    ----------
    H. T. Ihle et al. (2022), ApJ 933, 185.

    Examples
    --------
    >>> total = cube.expand_dims(feed=4).lim.coadd("feed", noise="10 uK")
    >>> float(total.noise.max())
    5.0
    """
    return _combined(cube, as_names(dim), noise, subtract=False)


@recorded
def difference(cube: xr.DataArray, dim: Hashable, *, noise: PerVoxel) -> xr.Dataset:
    r"""Subtract the second of two splits from the first, for a null test.

    The result has no signal, and is scaled to have the noise of the two splits' `coadd`.

    Parameters
    ----------
    cube : DataArray
    dim : str
        A dimension of length 2.
    noise : quantity or DataArray
        As for `coadd`.

    Returns
    -------
    Dataset
        ``intensity`` and its ``noise``. Both are NaN where either split has no data.

    Notes
    -----
    With the coadd's noise sigma,

    .. math:: D = (T_1 - T_2) \, \sigma / \sqrt{\sigma_1^2 + \sigma_2^2}

    References
    ----------
    N.-O. Stutzer et al. (2024), A&A 691, A336.

    Examples
    --------
    >>> float(abs(cube.expand_dims(half=2).lim.difference("half", noise="10 uK").intensity).max())
    0.0
    """
    return _combined(cube, [dim], noise, subtract=True)


def _combined(
    cube: xr.DataArray, dims: list[Hashable], noise: PerVoxel, subtract: bool
) -> xr.Dataset:
    splits = Splits.of(cube, dims)
    aligned, shape = AlignedCubes([splits.first(cube)]), splits.shape
    if not shape:
        raise ValueError(f"Name the dimensions of the splits, among {list(aligned.extra)}.")
    if subtract and shape != (2,):
        raise ValueError(
            f"A difference takes two splits, but {dims[0]!r} has {shape[0]}. Select two, or coadd "
            "them in two groups."
        )
    parts = [splits.arrays(aligned, each) for each in (cube, standard_deviation(noise, cube))]
    kernel = functools.partial(_of_slabs, describe(cube), subtract)
    gives = (Output("z y x", dtype=parts[0][0].dtype),) * 2
    values, sigma = Step(kernel, ["z y x"], gives)(blocks.slabs(parts))
    attrs = inherited(cube)
    of_noise = {key: value for key, value in attrs.items() if key != "standard_name"}
    variables = {
        "intensity": aligned.cube(values, attrs | {ANCILLARY: "noise"}),
        "noise": aligned.cube(sigma, of_noise | {"long_name": "standard deviation of the noise"}),
    }
    return xr.Dataset(variables, attrs={DEFAULT_CUBE: "intensity"})


def _of_slabs(name: str, subtract: bool, parts: list[list[Numbers]]) -> tuple[Numbers, Numbers]:
    total, weight = np.zeros((2, *np.broadcast_shapes(*(v.shape for v in (*parts[0], *parts[1])))))
    weights = []
    for values, sigma in zip(*parts, strict=True):
        reject_infinities(values, name)
        seen = ~np.isnan(values) & np.isfinite(sigma)
        if (seen & (sigma <= 0)).any():
            raise ValueError(
                f"{name} has data whose noise is 0 or less. If those voxels are unobserved, give "
                "noise.where(noise > 0)."
            )
        own = np.where(seen, sigma, np.inf).astype(float) ** -2
        total += own * np.where(seen, values, 0)
        weight += own
        weights += [own] if subtract else []
    weight[weight == 0] = np.nan
    if subtract:
        weight[(weights[0] == 0) | (weights[1] == 0)] = np.nan
        total = (parts[0][0] - parts[0][1]) * np.sqrt(weights[0]) * np.sqrt(weights[1])
    return (total / weight).astype(parts[0][0].dtype), (weight**-0.5).astype(parts[0][0].dtype)
