"""The comoving box that a cube fills."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy
import xarray as xr

from xlim._advice import Advice, Fix
from xlim._types import QuantityLike
from xlim._warning import warn
from xlim.cube.attributes import cosmology_of, h_of
from xlim.cube.axes import Axes, Axis, even_step, find_axes, label_noise
from xlim.cube.cosmology import load_cosmology
from xlim.cube.dataset import cubes_of
from xlim.cube.quantities import to_positive
from xlim.cube.sky import SkyGrid, sky_grid
from xlim.cube.spectral import Band, band_of, base_labels, box_redshifts
from xlim.fourier.grid import Grid

# COMAP's 26-34 GHz band is distorted by 9%, which its analyses accept.
_TOLERATED_DISTORTION = 0.15


@dataclass(frozen=True)
class Geometry:
    """The comoving box that a cube fills. Triples run (line of sight, Dec, RA), or (z, y, x).

    Attributes
    ----------
    shape : tuple of int
        Voxels along each side.
    voxel_size : tuple of float
        In comoving Mpc, with no h.
    redshift : float or None
        That of the frequency midway between the band's outer edges. A box may have none.
    distortion : float
        The largest fraction by which a true voxel's side differs from ``voxel_size``.

    Examples
    --------
    >>> round(cube.lim.geometry.redshift, 2)
    2.84
    """

    shape: tuple[int, ...]
    voxel_size: tuple[float, ...]
    redshift: float | None
    distortion: float

    @property
    def box_size(self) -> tuple[float, ...]:
        """The sides of the box, in Mpc."""
        return tuple(n * size for n, size in zip(self.shape, self.voxel_size, strict=True))

    @property
    def voxel_volume(self) -> float:
        """The volume of a voxel, in Mpc^3."""
        return math.prod(self.voxel_size)

    @property
    def volume(self) -> float:
        """The volume of the box, in Mpc^3."""
        return math.prod(self.box_size)

    @property
    def k_range(self) -> tuple[float, float]:
        """The smallest wavenumber above zero and the largest, in 1/Mpc."""
        lowest, highest = fourier_grid(self).k_limits()
        return float(lowest), highest


def geometry(cube: xr.DataArray | xr.Dataset) -> Geometry:
    """Return the comoving box that a cube fills.

    A field or band so wide that one voxel size is wrong by over 15% gives a warning.

    Parameters
    ----------
    cube : DataArray or Dataset
        A sky cube with a line, or a box, or tracers that share one geometry.

    Returns
    -------
    Geometry

    Examples
    --------
    >>> [round(side) for side in cube.lim.geometry.box_size]  # Mpc
    [132, 177, 177]
    """
    cubes = cubes_of(cube).values() if isinstance(cube, xr.Dataset) else [cube]
    first, *others = (measure(each, find_axes(each)) for each in cubes)
    if not all(np.allclose(other.voxel_size, first.voxel_size, rtol=1e-4) for other in others):
        raise ValueError(
            "The cubes differ in line or cosmology, so each has its own geometry. Pick one with "
            "dataset['name'].lim.geometry."
        )
    return checked(first)


def checked(box: Geometry) -> Geometry:
    """Warn if the flat box is a poor model."""
    if box.distortion > _TOLERATED_DISTORTION:
        warn(
            Advice(
                "The field or band is too wide for one flat box: true voxel sizes differ from the "
                f"box's by up to {box.distortion:.0%}, and so do wavenumbers. Spectra and the "
                "posterior take ",
                Fix.USE_CURVED_SKY,
                ". Otherwise, analyse narrower parts.",
            )
        )
    return box


def measure(cube: xr.DataArray, axes: Axes) -> Geometry:
    """Return the geometry, with no warning."""
    if not axes.is_box:
        return _on_sky(band_of(cube, axes.los), sky_grid(cube, axes), cosmology_of(cube))
    sizes = tuple(abs(box_step(cube, axis)) for axis in axes.all)
    redshifts = box_redshifts(cube, axes.los)
    redshift = None if redshifts is None else float(np.median(redshifts))
    return Geometry(tuple(cube.sizes[dim] for dim in axes.dims), sizes, redshift, 0.0)


def box_step(cube: xr.DataArray, axis: Axis) -> float:
    """Return the signed step along an axis of a box, in Mpc."""
    return even_step(base_labels(cube, axis), label_noise(cube, axis.name), axis.name)


def fourier_grid(box: Geometry) -> Grid:
    """Return the grid on which the box is transformed."""
    return Grid(box.shape, box.voxel_size)


def padding_of(cube: xr.DataArray, periodic: bool | None, padding: QuantityLike) -> float:
    """Return the gap in Mpc between a cube's opposite edges. By default a box has none."""
    wraps = find_axes(cube).is_box if periodic is None else periodic
    return 0.0 if wraps else to_positive(padding, "Mpc", "padding", h=h_of(cube))


def padded_grid(grid: Grid, gap: float) -> Grid:
    """Add a gap to each side of a grid, but no more than doubles it."""
    shape = tuple(
        scipy.fft.next_fast_len(n + min(n, math.ceil(gap / size)), real=True) if gap else n
        for n, size in zip(grid.shape, grid.spacing, strict=True)
    )
    return Grid(shape, grid.spacing)


@functools.lru_cache(maxsize=64)
def _on_sky(band: Band, sky: SkyGrid, cosmology_text: str) -> Geometry:
    cosmology = load_cosmology(cosmology_text)
    edges = band.edges[[0, 1, -2, -1]]
    if not (edges > 0).all():
        raise ValueError("The band's edge is at a negative redshift. Check the line, or trim it.")
    distances = cosmology.comoving_distance(edges).to_value("Mpc")
    depth = abs(distances[3] - distances[0]) / band.size
    redshifts = np.array([band.central_redshift, edges[0], edges[3]])
    across = cosmology.comoving_transverse_distance(redshifts).to_value("Mpc")
    if not (depth > 0 and (across > 0).all()):
        raise ValueError(f"The cosmology gives no distance to z = {edges[0]:.3g}: {cosmology_text}")
    stretch = np.append(across[1:] / across[0], np.abs(np.diff(distances)[::2]) / depth)
    distortion = max(float(np.abs(stretch - 1).max()), sky.distortion())
    height, width = across[0] * np.radians(sky.pixel_size())
    # Equal pixels at different places differ by rounding, and xarray would not align their spectra.
    sizes = (float(depth), float(f"{height:.10g}"), float(f"{width:.10g}"))
    if not (height > 0 and width > 0):
        raise ValueError("The central pixel has no size on the sky. Check the sky axes' steps.")
    return Geometry((band.size, *sky.shape), sizes, band.central_redshift, distortion)
