"""Empty cubes, which say where a simulation goes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from xlim._limits import require_memory
from xlim._types import CosmologyLike, Numbers, QuantityLike
from xlim.cube.attributes import h_of
from xlim.cube.cosmology import DEFAULT_COSMOLOGY
from xlim.cube.metadata import assign
from xlim.cube.quantities import to_positive, to_value
from xlim.options import positive_integer


def empty_cube(
    shape: Sequence[int],
    *,
    band: tuple[QuantityLike, QuantityLike],
    pixel_size: QuantityLike,
    line: str,
    centre: tuple[QuantityLike, QuantityLike] = (180, 0),
    cosmology: CosmologyLike = DEFAULT_COSMOLOGY,
) -> xr.DataArray:
    """Return a sky cube of zeros, in single precision.

    Parameters
    ----------
    shape : three ints
        Channels, and pixels in Dec and in RA.
    band : pair of quantities
        The frequencies of the outer channel edges.
    pixel_size : quantity
        The angle on the sky.
    line : str
    centre : pair of quantities
        RA and Dec; bare numbers are degrees.
    cosmology : astropy FLRW or str

    Returns
    -------
    DataArray

    Examples
    --------
    >>> grid = xlim.mock.empty_cube(
    ...     (64, 30, 30), band=("29 GHz", "31 GHz"), pixel_size="4 arcmin", line="CO(1-0)"
    ... )
    >>> grid.dims
    ('frequency', 'dec', 'ra')
    """
    zeros = _zeros(shape)
    low, high = (to_positive(edge, "GHz", "band") for edge in band)
    ra, dec = (to_value(angle, "deg", "centre", bare=True) for angle in centre)
    step = to_positive(pixel_size, "deg", "pixel_size")
    coords = {
        "frequency": (
            "frequency",
            (low + high) / 2 + (high - low) / shape[0] * _offsets(shape[0]),
            {"units": "GHz"},
        ),
        "dec": ("dec", dec + step * _offsets(shape[1]), {"units": "deg"}),
        "ra": ("ra", ra + step / np.cos(np.radians(dec)) * _offsets(shape[2]), {"units": "deg"}),
    }
    return assign(xr.DataArray(zeros, coords, list(coords)), line=line, cosmology=cosmology)


def empty_box(
    shape: Sequence[int],
    *,
    voxel_size: QuantityLike,
    redshift: float | None = None,
    cosmology: CosmologyLike = DEFAULT_COSMOLOGY,
) -> xr.DataArray:
    """Return a box of zeros, in single precision, with one corner at the origin.

    Parameters
    ----------
    shape : three ints
        Voxels along z, y and x.
    voxel_size : quantity
        A comoving length, such as ``"2 Mpc"`` or ``"2 Mpc/h"``.
    redshift : float, optional
        Needed for halos and lines.
    cosmology : astropy FLRW or str

    Returns
    -------
    DataArray

    Examples
    --------
    >>> xlim.mock.empty_box((16, 32, 32), voxel_size="5 Mpc").lim.geometry.box_size
    (80.0, 160.0, 160.0)
    """
    box = assign(xr.DataArray(_zeros(shape), dims=["z", "y", "x"]), cosmology=cosmology)
    size = to_positive(voxel_size, "Mpc", "voxel_size", h=h_of(box))
    coords = {
        dim: (dim, size * (np.arange(n) + 0.5), {"units": "Mpc"}) for dim, n in box.sizes.items()
    }
    return box.assign_coords(coords).assign_attrs(
        {} if redshift is None else {"redshift": float(redshift)}
    )


def _zeros(shape: Sequence[int]) -> Numbers:
    if np.shape(shape) != (3,):
        raise ValueError(f"shape must be three numbers of voxels, not {shape!r}.")
    lengths = [positive_integer(length, "Each length in shape") for length in shape]
    require_memory(4 * np.prod(lengths, dtype=float), "A cube of this shape", "Make it smaller.")
    return np.zeros(lengths, np.float32)


def _offsets(count: int) -> Numbers:
    return np.arange(count) - (count - 1) / 2
