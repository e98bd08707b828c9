"""Peaks and voids, and their partners in another map."""

from __future__ import annotations

import functools
from typing import Literal

import numpy as np
import scipy
import xarray as xr

from xlim import diagnostics
from xlim._provenance import recorded
from xlim._types import Numbers, QuantityLike
from xlim.compute.steps import Output, Step
from xlim.compute.sweeps import Planes, scan_fields
from xlim.cube.aligned import AlignedCubes, grid_of
from xlim.cube.attributes import cosmology_of, h_of, units_of
from xlim.cube.matching import require_same_extras
from xlim.cube.quantities import product_text, split_quantity, to_positive
from xlim.cube.voxels import from_voxels
from xlim.options import positive_integer
from xlim.reconstruct import spheres

_VOXEL = spheres.COLUMNS[:3]
_MAX_PEAKS = 1_000_000
_POSITION_UNITS = {"redshift": "1", "dec": "deg", "ra": "deg", "x": "Mpc", "y": "Mpc", "z": "Mpc"}


@recorded
def find_peaks(
    cube: xr.DataArray | xr.Dataset,
    n: int,
    *,
    kind: Literal["peak", "void"] = "peak",
    samples: xr.DataArray | None = None,
) -> xr.Dataset:
    r"""Find the brightest peaks or the deepest voids, as in Chung (2023).

    A peak is centred on the brightest voxel that no earlier peak holds. It grows, in shells as
    thick as a voxel's longest side, until its flux above the mean stops rising. Nothing wraps
    round the edges. Smooth the cube first, to the scale that you seek.

    Parameters
    ----------
    cube : DataArray or Dataset
        A cube, or a result of `posterior`, whose samples are then used.
    n : int
        How many to find. If the cube has fewer, the rest are NaN.
    kind : {"peak", "void"}
    samples : DataArray, optional
        Posterior samples along ``sample``, smoothed like the cube.

    Returns
    -------
    Dataset
        Along ``peak``: ICRS ``ra``, ``dec`` and ``redshift`` (in a box ``x``, ``y`` and ``z``, in
        Mpc); the voxel's ``channel``, ``row`` and ``column``; its ``value`` above the mean; the
        ``radius`` in Mpc; and the ``flux`` inside it, in the cube's unit times Mpc^3. With samples,
        ``probability`` is the share of them in which that sphere's flux has the same sign. It
        supposes that the map has a signal: there is a warning if the posterior detected none.

    Notes
    -----
    A peak's radius is the first maximum of its flux, for voxels of volume V:

    .. math:: F(R) = V \sum_{r \le R} (T - \bar T)

    References
    ----------
    D. T. Chung (2023), Phys. Rev. D 107, 023509.

    Examples
    --------
    >>> peaks = cube.lim.smooth("20 Mpc").lim.find_peaks(5)
    >>> peaks.sizes["peak"], bool((peaks.flux > 0).all())
    (5, True)
    """
    detection = cube.get("detection") if isinstance(cube, xr.Dataset) else None
    if isinstance(cube, xr.Dataset) and "reconstruction" in cube:
        cube, samples = cube["reconstruction"], cube.get("samples") if samples is None else samples
    if kind not in ("peak", "void"):
        raise ValueError(f"kind is 'peak' or 'void', not {kind!r}.")
    if positive_integer(n, "n") > _MAX_PEAKS:
        raise ValueError(f"{n} peaks are over the limit of {_MAX_PEAKS}.")
    aligned = AlignedCubes([cube])  # type: ignore[list-item]
    template = grid_of(aligned.first)
    find = functools.partial(
        spheres.find,
        grid=aligned.grid,
        count=n,
        sign=1 if kind == "peak" else -1,
        name=aligned.names[0],
    )
    # Only the labels travel with the task.
    labels = template.first.copy(data=np.broadcast_to(np.float32(0), template.first.shape))
    names = [*from_voxels(labels, aligned.axes, np.zeros((3, 1))), *spheres.COLUMNS]
    table = scan_fields(
        functools.partial(_located, find, labels),
        _stacked(aligned, samples),
        Output("peak column", {"peak": n, "column": len(names)}),
    )
    if detection is not None and samples is not None:
        check = Step(diagnostics.check_peaks_detection, ["peak column", ""], Output("peak column"))
        table = check(table, aligned.array(detection, ()))
    unit = units_of(aligned.first)
    units = _POSITION_UNITS | {"value": unit, "radius": "Mpc", "flux": product_text(unit, "Mpc3")}
    variables = {
        name: ((*aligned.extra, "peak"), table[..., i], {"units": units.get(name, "1")})
        for i, name in enumerate(names)
        if name != "probability" or samples is not None
    }
    corners = from_voxels(labels, aligned.axes, np.outer(aligned.geometry.shape, [0.0, 1.0]))
    attrs = {
        "kind": kind,
        "cosmology": cosmology_of(aligned.first),
        "voxel_size": np.array(aligned.geometry.voxel_size),
        "grid_corners": np.ravel(list(corners.values())),
    }
    return xr.Dataset(
        variables, aligned.extra_coords(list(aligned.extra)) | {"peak": np.arange(n)}, attrs
    )


@recorded
def match_peaks(peaks: xr.Dataset, other: xr.Dataset, *, within: QuantityLike = 10) -> xr.Dataset:
    r"""Find each peak's nearest partner among another map's.

    Parameters
    ----------
    peaks, other : Dataset
        From `find_peaks`, on one grid.
    within : number or quantity
        How near a partner must be: a number of voxels, as in Chung (2023), or a comoving length.

    Returns
    -------
    Dataset
        Along ``peak``: whether it is ``matched``, its ``partner``'s number in ``other`` or -1, and
        the ``distance`` to the nearest, in voxels or Mpc like ``within``.

    Notes
    -----
    A peak at x is matched if, among the other map's peaks y,

    .. math:: \min_j |x - y_j| \le \mathrm{within}

    References
    ----------
    D. T. Chung (2023), Phys. Rev. D 107, 023509.

    Examples
    --------
    >>> peaks = cube.lim.smooth("20 Mpc").lim.find_peaks(5)
    >>> int(xlim.match_peaks(peaks, peaks, within="10 Mpc").matched.sum())
    5
    """
    if not all(
        isinstance(each, xr.Dataset) and "grid_corners" in each.attrs for each in (peaks, other)
    ):
        raise TypeError("match_peaks takes two results of find_peaks.")
    if not np.allclose(
        peaks.attrs["grid_corners"], other.attrs["grid_corners"], rtol=1e-5, atol=1e-4
    ):
        raise ValueError(
            "The peaks were found on different grids. Put the cubes on one with stack_tracers."
        )
    require_same_extras([peaks.drop_dims("peak"), other.drop_dims("peak")])
    in_voxels = split_quantity(within, "within")[1] is None
    limit = to_positive(within, "1" if in_voxels else "Mpc", "within", bare=True, h=h_of(peaks))
    sizes = np.ones(3) if in_voxels else peaks.attrs["voxel_size"]
    ours, theirs = (
        each[list(_VOXEL)].to_dataarray("axis") * xr.Variable("axis", sizes)
        for each in (peaks, other)
    )
    nearest, partner = xr.apply_ufunc(
        _nearest,
        ours,
        theirs.rename(peak="partner"),
        kwargs={"numbers": theirs["peak"].values},
        input_core_dims=[["peak", "axis"], ["partner", "axis"]],
        output_core_dims=[["peak"], ["peak"]],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float, theirs["peak"].dtype],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )
    partner = partner.where(nearest <= limit, -1)
    result = xr.Dataset(
        {"matched": nearest <= limit, "partner": partner, "distance": nearest}
    ).drop_attrs()
    result["distance"].attrs["units"] = "1" if in_voxels else "Mpc"
    result["matched"].attrs["long_name"] = "has a partner"
    result["partner"].attrs["long_name"] = "its partner's number, or -1"
    return result


def _nearest(ours: Numbers, theirs: Numbers, *, numbers: Numbers) -> tuple[Numbers, Numbers]:
    """Return each point's distance to the nearest other, and its number: the last, in a tie."""
    found, others = (np.isfinite(each).all(axis=1) for each in (ours, theirs))
    distances, partners = np.full(len(ours), np.inf), np.full(len(ours), -1)
    if found.any() and others.any():
        tree, numbers = scipy.spatial.KDTree(theirs[others]), numbers[others]
        distances[found] = tree.query(ours[found])[0]
        ties = tree.query_ball_point(ours[found], distances[found] * (1 + 1e-12))
        partners[found] = [numbers[each].max() for each in ties]
    return distances, partners


def _stacked(aligned: AlignedCubes, samples: xr.DataArray | None) -> Numbers:
    """Return the cube and then its samples: (..., cube, z, y, x)."""
    values = aligned.arrays[0][..., None, :, :, :]
    if samples is None:
        return values
    if set(getattr(samples, "dims", ())) != {*aligned.first.dims, "sample"}:
        raise ValueError("samples must have the cube's dimensions and 'sample'.")
    drawn = aligned.array(
        AlignedCubes([aligned.first, samples]).cubes[1], ("sample", *aligned.axes.dims)
    )
    return np.concatenate([values, drawn], axis=-4)


def _located(
    find: functools.partial[Numbers], labels: xr.DataArray, cubes: list[Planes]
) -> Numbers:
    rows = find(cubes)
    places = from_voxels(labels, AlignedCubes([labels]).axes, np.nan_to_num(rows[:, :3].T))
    return np.column_stack(
        [*(np.where(np.isnan(rows[:, 0]), np.nan, each) for each in places.values()), rows]
    )
