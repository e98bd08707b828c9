"""Wide surveys whose truth is made without xlim."""

import numpy as np
import xarray as xr
from astropy.cosmology import Planck18
from scipy import ndimage

HI = 1420.405751768e6


def wide_cube(shape, side=60.0, redshifts=(0.2, 0.6), centre=(0.0, 20.0), values=None):
    """Return a plain grid in RA and Dec, which by default crosses RA = 0."""
    edges = np.linspace(*(HI / (1 + z) for z in redshifts[::-1]), shape[0] + 1)
    dec, ra = (
        middle + side * ((np.arange(n) + 0.5) / n - 0.5)
        for middle, n in zip(centre[::-1], shape[1:], strict=True)
    )
    coords = {
        "frequency": ("frequency", (edges[1:] + edges[:-1]) / 2, {"units": "Hz"}),
        "dec": dec,
        "ra": ra % 360,
    }
    values = np.zeros(shape) if values is None else values
    return xr.DataArray(values, coords, tuple(coords), attrs={"line": "HI", "units": "mK"})


def positions(cube, cosmology=Planck18):
    """Return each voxel's comoving (3, z, y, x), and its volume."""
    ra, dec = np.meshgrid(np.radians(cube.ra.values), np.radians(cube.dec.values))
    directions = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    hertz = cube.frequency.values
    edges = np.concatenate(
        [
            [1.5 * hertz[0] - hertz[1] / 2],
            (hertz[1:] + hertz[:-1]) / 2,
            [1.5 * hertz[-1] - hertz[-2] / 2],
        ]
    )
    radii, bounds = (cosmology.comoving_distance(HI / f - 1).value for f in (hertz, edges))
    height, width = abs(dec[1, 0] - dec[0, 0]), abs(np.diff(np.unwrap(ra[0, :2]))[0])
    areas = (np.sin(dec + height / 2) - np.sin(dec - height / 2)) * width
    return directions[:, None] * radii[:, None, None], np.abs(np.diff(bounds**3))[
        :, None, None
    ] / 3 * areas


def observe(cube, power, seed, growth=0.0, cells=160):
    """Read a Gaussian field, with Kaiser's distortion along each ray, from a large fine box."""
    where = positions(cube)[0]
    corner = where.min(axis=(1, 2, 3), keepdims=True)
    side = 1.15 * np.ptp(where, axis=(1, 2, 3)).max()
    along = 2 * np.pi * np.fft.fftfreq(cells, side / cells)
    k = np.ix_(along, along, along[: cells // 2 + 1])
    length = np.sqrt(k[0] ** 2 + k[1] ** 2 + k[2] ** 2)
    length[0, 0, 0] = np.inf
    modes = np.fft.rfftn(np.random.default_rng(seed).standard_normal((cells,) * 3))
    modes *= np.sqrt(power(length) / (side / cells) ** 3)

    def at_voxels(gain):
        field = np.fft.irfftn(modes * gain, (cells,) * 3, (0, 1, 2))
        return ndimage.map_coordinates(
            field, (where - corner) * cells / side, order=3, mode="grid-wrap"
        )

    values, rays = at_voxels(1), where / np.linalg.norm(where, axis=0)
    for i, j in zip(*np.triu_indices(3), strict=True) if growth else ():
        values += growth * (1 + (i != j)) * rays[i] * rays[j] * at_voxels(k[i] * k[j] / length**2)
    return cube.copy(data=values)
