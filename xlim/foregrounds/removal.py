"""Finding the spectral modes of the foregrounds, and removing them."""

from __future__ import annotations

import functools
import numbers
from typing import Literal

import numpy as np
import xarray as xr

from xlim._provenance import recorded
from xlim._types import Array, Numbers, PerVoxel, Place
from xlim._warning import warn
from xlim.compute import blocks, threads
from xlim.compute.nested import known
from xlim.compute.steps import Output, Step
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import inherited, units_of
from xlim.cube.axes import labels_of
from xlim.cube.matching import per_channel, per_voxel
from xlim.cube.processing import with_step
from xlim.cube.quantities import product_text
from xlim.foregrounds.components import components
from xlim.foregrounds.least_squares import Tile, amplitudes, tiles
from xlim.options import positive_integer


@recorded
def foreground_modes(
    cube: xr.DataArray,
    n: int,
    *,
    weights: PerVoxel | None = None,
    method: Literal["pca", "polynomial"] = "pca",
) -> xr.Dataset:
    r"""Find the spectral shapes that hold most of a cube's variance.

    Parameters
    ----------
    cube : DataArray
        Each entry of an extra dimension gets its own modes. No mean is removed.
    n : int
        How many modes.
    weights : DataArray or array, optional
        Such as the inverse of the noise variance.
    method : {"pca", "polynomial"}
        The data's principal components, or polynomials in the axis's labels of degree under n.

    Returns
    -------
    Dataset
        Orthonormal ``modes``, along ``mode`` and the spectral axis, which are NaN in channels with
        too little data. Along ``rank``, the ``eigenvalue`` of every mode, removed or not: the mean
        square of its amplitude in a pixel. White noise gives its variance.

    Notes
    -----
    The modes are the leading eigenvectors of the channels' covariance over the pixels p,

    .. math:: C_{\nu\nu'} = \langle T_{\nu p} T_{\nu' p} \rangle_p

    Flagged voxels are first filled from a fit of n modes, so that they do not bend them.

    References
    ----------
    E. R. Switzer et al. (2015), ApJ 815, 51.

    Examples
    --------
    >>> cube.lim.foreground_modes(3).modes.dims
    ('mode', 'frequency')
    """
    aligned = AlignedCubes([cube])
    if method not in ("pca", "polynomial"):
        raise ValueError(f"method is 'pca' or 'polynomial', not {method!r}.")
    los, extra, count = aligned.axes.los, tuple(aligned.extra), _checked(n, aligned)
    basis = _polynomials(labels_of(cube, los.name)) if method == "polynomial" else None
    found = components(_blocks(aligned, weights), count, basis, aligned.names[0])
    unit = product_text(units_of(cube), units_of(cube))
    variables = {
        "modes": ((*extra, "mode", los.dim), found.modes, {"units": "1", "long_name": "mode"}),
        "eigenvalue": ((*extra, "rank"), found.eigenvalues, {"units": unit}),
    }
    coords = aligned.extra_coords([*extra, los.dim])
    ranks = {"mode": np.arange(count), "rank": np.arange(cube.sizes[los.dim])}
    placing = {
        k: v for k, v in inherited(cube).items() if k in ("line", "rest_frequency", "cosmology")
    }
    return xr.Dataset(variables, coords | ranks, placing | {"method": method})


@recorded
def remove_foregrounds(
    cube: xr.DataArray, modes: xr.Dataset | int, *, weights: PerVoxel | None = None
) -> xr.DataArray:
    r"""Fit spectral modes to each pixel, and subtract them.

    This takes signal too: `measure_transfer` says how much.

    Parameters
    ----------
    cube : DataArray
    modes : Dataset or int
        From `foreground_modes`, of any cube with these channels; or a count, for its own PCA.
    weights : DataArray or array, optional
        For the fit. A voxel with none becomes NaN.

    Returns
    -------
    DataArray
        A pixel with no more channels than modes is NaN. A warning counts those, and for a cube in
        memory so does the attribute ``n_unfitted``.

    Notes
    -----
    For modes U, and a pixel's spectrum T with diagonal weights W,

    .. math:: T - U (U^T W U)^{-1} U^T W T

    References
    ----------
    E. R. Switzer et al. (2015), ApJ 815, 51.

    Examples
    --------
    >>> dirty = cube + 1e5 * (cube.frequency / cube.frequency[0]) ** -2.7
    >>> bool(dirty.lim.remove_foregrounds(1).std() < cube.std())
    True
    """
    aligned = AlignedCubes([cube])
    parts, name = _blocks(aligned, weights), aligned.names[0]
    if isinstance(modes, numbers.Number):
        table = components(parts, _checked(modes, aligned), None, name).modes
    else:
        table = mode_array(modes, aligned)
    dtype = aligned.arrays[0].dtype
    gives = Output("z y x", dtype=dtype), Output("", summed_over="y", dtype=int)
    values, unfitted = Step(functools.partial(_cleaned, name), ["z y x", "mode z"], gives)(
        parts, table
    )
    attrs = {key: value for key, value in inherited(cube).items() if key != "n_unfitted"}
    method = modes.attrs.get("method") if isinstance(modes, xr.Dataset) else "pca"
    facts = {"n_modes": table.shape[-2]} | ({"method": str(method)} if method else {})
    attrs = with_step(attrs, "remove_foregrounds", **facts)
    attrs |= {"n_foreground_modes": table.shape[-2]} | (
        {} if known(unfitted) is None else {"n_unfitted": int(unfitted.sum())}
    )
    return aligned.cube(values, attrs)


def mode_array(modes: object, aligned: AlignedCubes) -> Array:
    """Return `foreground_modes` as (..., mode, z), for the channels of the first cube."""
    if not isinstance(modes, xr.Dataset) or "modes" not in modes or "mode" not in modes.dims:
        raise TypeError("modes must be a result of foreground_modes.")
    _checked(modes.sizes["mode"], aligned)
    table = per_channel(
        modes["modes"].assign_attrs(modes.attrs), aligned.first, "The set of modes", "mode"
    )
    return aligned.array(table, ("mode", aligned.axes.los.dim)).astype(float)


def _checked(count: object, aligned: AlignedCubes) -> int:
    count = positive_integer(count, "The number of modes")
    depth, ny, nx = (aligned.first.sizes[dim] for dim in aligned.axes.dims)
    if count >= min(depth, ny * nx):
        raise ValueError(
            f"{aligned.names[0]} has {depth} channels and {ny * nx} pixels, too few for {count} "
            "modes: nothing would be left. Ask for fewer."
        )
    return count


def _blocks(aligned: AlignedCubes, weights: PerVoxel | None) -> blocks.Blocks:
    given = [] if weights is None else [aligned.array(per_voxel(weights, aligned.first, "weights"))]
    return blocks.spectra([*aligned.arrays, *given])


def _polynomials(labels: Numbers) -> Numbers:
    scaled = 2 * (labels - labels.min()) / np.ptp(labels) - 1
    vectors, triangle = np.linalg.qr(np.polynomial.legendre.legvander(scaled, len(labels) - 1))
    return (vectors * np.where(triangle.diagonal() < 0, -1, 1)).T


def _cleaned(name: str, cubes: list[Numbers], table: Numbers) -> tuple[Numbers, Numbers]:
    shape = np.broadcast_shapes(*(each.shape for each in cubes))
    out, table = (
        np.empty(shape, cubes[0].dtype),
        np.broadcast_to(table, (*shape[:-3], *table.shape[-2:])),
    )

    def work(item: tuple[Place, slice, list[Numbers]]) -> tuple[int, bool]:
        field, rows, parts = item
        values, weights = Tile.of(parts, name)
        modes, unknown = np.nan_to_num(table[field]), np.isnan(table[field]).any(axis=0)
        unfitted, is_lost = 0, False
        if unknown.any():
            weights = np.ones_like(values) if weights is None else weights
            is_lost, weights[unknown] = bool(weights[unknown].any()), 0
        values -= modes.T @ amplitudes(modes, Tile(values, weights))
        if weights is not None:
            counts = np.count_nonzero(weights, axis=0)
            unfitted = int(((counts > 0) & (counts <= len(modes))).sum())
            np.copyto(values, np.nan, where=(weights == 0) | (counts <= len(modes)))
        out[field][:, rows] = values.reshape(parts[0].shape)
        return unfitted, is_lost

    parts, unfitted = list(tiles(cubes)), np.zeros(shape[:-3], int)
    found = threads.each(work, parts)
    for (field, *_), (count, _) in zip(parts, found, strict=True):
        unfitted[field] += count
    if unfitted.any():
        warn(f"{name} has {unfitted.sum()} pixels with too few channels to fit. They are now NaN.")
    if any(is_lost for _, is_lost in found):
        warn(
            f"{name} has data in channels where the modes are unknown, for lack of data. They are "
            "now NaN."
        )
    return out, unfitted
