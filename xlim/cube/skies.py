"""Each voxel's true comoving position and volume, and the box that holds them all."""

from __future__ import annotations

import numpy as np
import scipy
import xarray as xr

from xlim._types import Numbers
from xlim.cube.attributes import cosmology_of, describe
from xlim.cube.axes import Axes, require_two
from xlim.cube.cosmology import load_cosmology
from xlim.cube.geometry import Geometry
from xlim.cube.sky import SkyGrid, sky_grid, unit_vectors
from xlim.cube.spectral import channel_edges, redshifts_of
from xlim.fourier.grid import Grid
from xlim.fourier.nufft import Rays

_NO_MIDDLE = 0.1  # the mean direction of nearly the whole sky is shorter


def curved_geometry(cube: xr.DataArray, axes: Axes) -> tuple[Geometry, Rays]:
    """Return the cube's central voxel, and its rays in a box of such cells that faces the field.

    Curved space has no exact place in a box. Radial distances are kept, and transverse ones are
    true at the central redshift and, to first order, around it.
    """
    if axes.is_box:
        raise ValueError(f"{describe(cube)} is a box, which has no curved sky.")
    redshifts, sky = redshifts_of(cube, axes.los), sky_grid(cube, axes)
    require_two(redshifts, axes.los.name)
    edges, cosmology = channel_edges(cube, axes.los), load_cosmology(cosmology_of(cube))
    if edges.min() <= 0:
        raise ValueError("The band's edge is at a negative redshift. Check the line, or trim it.")
    central = float(1 / np.mean(1 / (1 + edges[[0, -1]])) - 1)
    places = np.concatenate([[central], redshifts, edges])
    along = cosmology.comoving_distance(places).to_value("Mpc")
    across = cosmology.comoving_transverse_distance(places).to_value("Mpc")
    radii, bounds = np.split(along[1:], [redshifts.size])
    outer = across[-edges.size :]
    shells = (
        np.abs(np.diff(bounds)) * (outer[:-1] ** 2 + outer[:-1] * outer[1:] + outer[1:] ** 2) / 3
    )
    radii = radii + (across[0] - along[0])
    spacing = (
        float(np.ptp(bounds)) / radii.size,
        *(across[0] * np.radians(sky.pixel_size())).tolist(),
    )
    directions, solid_angles = _facing(sky), sky.solid_angles()
    ends = np.multiply.outer([radii.min(), radii.max()], directions[:, solid_angles > 0])
    lowest, highest = ends.min(axis=(0, 2)), ends.max(axis=(0, 2))
    own = radii.size, *sky.shape
    needed = np.round((highest - lowest) / spacing).astype(int) + 1
    shape = tuple(
        n if more <= n else scipy.fft.next_fast_len(int(more), real=True)
        for n, more in zip(own, needed, strict=True)
    )
    rays = Rays(Grid(shape, spacing), radii, directions, lowest, shells, solid_angles)
    return Geometry(own, spacing, central, 0.0), rays


def _facing(sky: SkyGrid) -> Numbers:
    """Return the pixels' directions along the field's middle, and along its columns and rows."""
    directions = np.nan_to_num(unit_vectors(*sky.to_world(*np.indices(sky.shape))))
    y, x = (np.array(sky.shape) - 1) / 2
    centre, before, after = unit_vectors(
        *sky.to_world(np.full(3, y), x + np.array([0, -0.5, 0.5]))
    ).T
    mean = (directions * sky.solid_angles()).sum(axis=(1, 2)) / sky.solid_angles().sum()
    forward = mean / np.linalg.norm(mean) if np.linalg.norm(mean) > _NO_MIDDLE else centre
    up = np.cross(forward, after - before)
    up /= np.linalg.norm(up)
    return np.tensordot([forward, up, np.cross(up, forward)], directions, 1)
