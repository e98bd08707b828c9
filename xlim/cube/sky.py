"""Where a sky cube's pixels lie.

Plain labels are a grid in RA and Dec. A projected image also carries the coordinates ``x_pixel``
and ``y_pixel``: each pixel's place in the FITS WCS that their ``wcs`` attribute holds. Slicing,
flipping and coarsening carry them along, so the projection stays exact.
"""

from __future__ import annotations

import functools
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlim._arithmetic import shortest_turn
from xlim._deferred import coordinates, fits, wcs
from xlim._types import Numbers
from xlim.cube.axes import Axes, Axis, even_step, label_noise, labels_of
from xlim.cube.records import damaged, is_count, stored_numbers
from xlim.cube.spectral import base_labels

PIXEL_COORDS = ("y_pixel", "x_pixel")
_NARROW = 0.05  # a field whose pixels differ less in area is taken to have one size
_LABEL_DRIFT = 0.25  # pixels. Coarsening averages labels along a curve, which moves them a little.


@dataclass(frozen=True)
class SkyGrid:
    """Regular steps along (y, x): in degrees, or in the pixels of ``header`` if there is one."""

    first: tuple[float, float]
    step: tuple[float, float]
    shape: tuple[int, int]
    galactic: bool
    header: str | None

    def to_world(self, y: Any, x: Any) -> tuple[Numbers, Numbers]:
        """Return the longitude and latitude, in the cube's frame, of fractional pixels."""
        along_y, along_x = self.first[0] + self.step[0] * y, self.first[1] + self.step[1] * x
        if self.header is None:
            return np.asarray(along_x), np.asarray(along_y)
        return tuple(load_wcs(self.header).pixel_to_world_values(along_x, along_y))

    def to_pixels(self, lon: Numbers, lat: Numbers, frame: str) -> tuple[Numbers, Numbers]:
        """Return the fractional pixels (y, x) of ``icrs`` or ``galactic`` positions."""
        if not _is_frame(self.frame(), frame):
            sky = coordinates.SkyCoord(lon, lat, unit="deg", frame=frame).transform_to(self.frame())
            lon, lat = sky.spherical.lon.deg, sky.spherical.lat.deg
        if self.header is None:
            centre = self.to_world(0, (self.shape[1] - 1) / 2)[0]
            x, y = centre + shortest_turn(lon - centre), lat
        else:
            x, y = _located(load_wcs(self.header), lon, lat)
        return (y - self.first[0]) / self.step[0], (x - self.first[1]) / self.step[1]

    def to_icrs(self, y: Numbers, x: Numbers) -> tuple[Numbers, Numbers]:
        """Return the ICRS RA and Dec of fractional pixels."""
        lon, lat = self.to_world(y, x)
        if _is_frame(self.frame(), "icrs"):
            return lon % 360, lat
        sky = coordinates.SkyCoord(lon, lat, unit="deg", frame=self.frame()).icrs
        return sky.ra.deg, sky.dec.deg

    def frame(self) -> Any:
        """Return the cube's astropy frame, or its name."""
        if self.header is None:
            return "galactic" if self.galactic else "icrs"
        return wcs.utils.wcs_to_celestial_frame(load_wcs(self.header))

    def jacobian(self, y: float | None = None, x: float | None = None) -> Numbers:
        """Return degrees (north, east) per pixel (y, x), by default at the field centre."""
        y = (self.shape[0] - 1) / 2 if y is None else y
        x = (self.shape[1] - 1) / 2 if x is None else x
        lon, lat = self.to_world(
            y + np.array([-0.5, 0.5, 0, 0, 0]), x + np.array([0, 0, -0.5, 0.5, 0])
        )
        if self.header is None:
            return np.diag([self.step[0], self.step[1] * np.cos(np.radians(lat[4]))])
        lon, lat = np.radians(lon - lon[4]), np.radians(lat)
        east = np.cos(lat) * np.sin(lon)
        north = np.sin(lat) * np.cos(lat[4]) - np.cos(lat) * np.sin(lat[4]) * np.cos(lon)
        return np.degrees([north[[1, 3]] - north[[0, 2]], east[[1, 3]] - east[[0, 2]]])

    def pixel_size(self) -> Numbers:
        """Return the angles, in degrees, of a step in y and in x at the field centre."""
        return np.linalg.norm(self.jacobian(), axis=0)

    def solid_angles(self) -> Numbers:
        """Return each pixel's solid angle in sr, or 0 if it lies off the sphere."""
        return _solid_angles(self)

    def relative_areas(self) -> Numbers | None:
        """Return the pixels' areas over the central one's, or None if the field is narrow."""
        y, x = np.meshgrid(*([0, (n - 1) / 2, n - 1] for n in self.shape))
        areas = np.abs(
            [np.linalg.det(self.jacobian(*each)) for each in zip(y.flat, x.flat, strict=True)]
        )
        if (np.abs(areas / areas[4] - 1) < _NARROW).all():
            return None
        return self.solid_angles() / (areas[4] * np.radians(1) ** 2)

    def distortion(self) -> float:
        """Return the largest fractional error, in the corners, of one size for every pixel."""
        corners = [(y, x) for y in (0, self.shape[0] - 1) for x in (0, self.shape[1] - 1)]
        matrices = np.array([self.jacobian(*corner) for corner in corners]) / self.pixel_size()
        if not np.isfinite(matrices).all():
            return 1.0  # a corner lies off the sphere
        return float(np.abs(np.linalg.svd(matrices, compute_uv=False) - 1).max())


def unit_vectors(lon: Numbers, lat: Numbers) -> Numbers:
    """Return (3, ...) for angles in degrees."""
    lon, lat = np.radians(np.broadcast_arrays(lon, lat))
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


@functools.lru_cache(maxsize=4)
def _solid_angles(sky: SkyGrid) -> Numbers:
    lon, lat = sky.to_world(*np.indices([n + 1 for n in sky.shape]) - 0.5)
    if sky.header is None:
        heights = np.diff(np.sin(np.radians(lat.clip(-90, 90))), axis=0)[:, 1:]
        return np.abs(heights * np.radians(sky.step[1]))
    corners = unit_vectors(lon, lat)
    diagonals = corners[:, 1:, 1:] - corners[:, :-1, :-1], corners[:, 1:, :-1] - corners[:, :-1, 1:]
    return np.nan_to_num(np.linalg.norm(np.cross(*diagonals, axis=0), axis=0) / 2)


def sky_grid(cube: xr.DataArray, axes: Axes) -> SkyGrid:
    """Describe the pixels of a sky cube."""
    header = wcs_header(cube)
    first, step = [], []
    for axis, pixel in zip((axes.y, axes.x), PIXEL_COORDS, strict=True):
        labels = base_labels(cube, axis) if header is None else _pixels(cube, pixel, axis)
        noise = label_noise(cube, axis.name if header is None else pixel)
        first.append(float(labels[0]))
        step.append(even_step(labels, noise, axis.name))
        if header is None and axis is axes.y and np.abs(labels).max() > 90:
            raise ValueError(f"Axis {axis.name!r} runs past 90 degrees. Check its units.")
    shape = cube.sizes[axes.y.dim], cube.sizes[axes.x.dim]
    if header is not None:
        _require_labels_follow_wcs(cube, axes, header)
    return SkyGrid((first[0], first[1]), (step[0], step[1]), shape, axes.is_galactic, header)


def _pixels(cube: xr.DataArray, name: str, axis: Axis) -> Numbers:
    """Return a pixel coordinate along its axis, though unstack may have spread it over others."""
    variable = cube.coords.variables[name]
    if variable.ndim == 1:
        return labels_of(cube, name)
    return variable.max([dim for dim in variable.dims if dim != axis.dim]).values


def _require_labels_follow_wcs(cube: xr.DataArray, axes: Axes, header: str) -> None:
    """Refuse labels that were changed, since positions and sizes come from the WCS alone."""
    attrs = cube.coords.variables["x_pixel"].attrs
    if "labels_through" not in attrs:
        return
    centre = stored_numbers(attrs, "labels_through", sizes=(2,))
    y, x = (_pixels(cube, *pair) for pair in zip(PIXEL_COORDS, (axes.y, axes.x), strict=True))
    wanted = _labels_through(load_wcs(header), y, x, centre)
    for axis, labels in zip((axes.y, axes.x), wanted, strict=True):
        offsets, steps = (
            np.abs(shortest_turn(each))
            for each in (base_labels(cube, axis) - labels, np.diff(labels))
        )
        rounding = 360 * label_noise(cube, axis.name)
        if offsets.max() > _LABEL_DRIFT * steps.max() + rounding:
            raise ValueError(
                f"The labels of axis {axis.name!r} are up to {offsets.max():.3g} degrees from "
                "where the cube's FITS projection puts them. To use them as a plain grid, drop "
                "the projection with cube.drop_vars(['x_pixel', 'y_pixel'])."
            )


def _labels_through(celestial: Any, y: Numbers, x: Numbers, centre: Any) -> tuple[Numbers, Numbers]:
    """Return the latitudes along a column and the longitudes along a row, which meet at (y, x)."""
    lat = celestial.pixel_to_world_values(np.full_like(y, centre[1]), y)[1]
    return lat, celestial.pixel_to_world_values(x, np.full_like(x, centre[0]))[0]


def wcs_header(cube: xr.DataArray) -> str | None:
    """Return the header of a projected image's WCS."""
    variables = cube.coords.variables
    if not all(name in variables for name in PIXEL_COORDS):
        return None
    header = variables["x_pixel"].attrs.get("wcs")
    if not isinstance(header, str | None):
        raise damaged("The 'wcs' attribute of 'x_pixel'", header, "a FITS header")
    return header


def pixel_coords(cards: Any, dims: tuple[str, str], shape: tuple[int, int]) -> dict[str, Any]:
    """Return the coordinates of a projected image: labels through its centre, and its pixels."""
    header = cards.tostring(sep="\n", endcard=False, padding=False)
    celestial = load_wcs(header)
    y, x = (np.arange(length, dtype=float) for length in shape)
    centre = np.array([y.mean(), x.mean()])
    lat, lon = _labels_through(celestial, y, x, centre)
    projection = {"wcs": header, "labels_through": centre}
    return {
        dims[0]: (dims[0], lat, {"units": "deg"}),
        dims[1]: (dims[1], lon, {"units": "deg"}),
        "y_pixel": (dims[0], y, {"long_name": "row in the WCS, from 0"}),
        "x_pixel": (dims[1], x, {"long_name": "column in the WCS, from 0"} | projection),
    }


@functools.lru_cache(maxsize=16)
def load_wcs(header: str) -> Any:
    """Parse a stored celestial WCS."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", wcs.FITSFixedWarning)
            cards = fits.Header.fromstring(header, sep="\n")
            require_small_wcs(cards)
            parsed = wcs.WCS(cards)
    except (ValueError, TypeError, LookupError, AttributeError, fits.VerifyError) as error:
        raise ValueError(f"The 'wcs' attribute of 'x_pixel' is damaged: {error}") from None
    if not parsed.is_celestial:
        raise ValueError("The 'wcs' attribute of 'x_pixel' is not a celestial FITS WCS.")
    return parsed


def require_small_wcs(cards: Any) -> None:
    """Refuse the counts whose squares astropy would allocate, if they are beyond the standard's."""
    for key in cards:
        if re.fullmatch(r"WCSAXES[A-Z]?|[AB]P?_ORDER", key) and not is_count(cards[key], 0, 99):
            raise damaged(f"the card {key}", cards[key], "a whole number under 100")


def is_distorted(header: str) -> bool:
    """Return whether a stored WCS has a polynomial, which holds only near the image."""
    return bool(re.search(r"^(A_ORDER|PV\d_([5-9]|\d\d))\b|^CTYPE.*-(TPV|TNX|ZPX)", header, re.M))


def _located(celestial: Any, lon: Numbers, lat: Numbers) -> tuple[Numbers, Numbers]:
    """Return the pixels (x, y) of positions, or NaN where inverting a distortion fails."""
    if not celestial.has_distortion:
        return tuple(celestial.world_to_pixel_values(lon, lat))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        x, y = celestial.all_world2pix(lon, lat, 0, quiet=True, maxiter=50, adaptive=True)
        back = celestial.all_pix2world(x, y, 0)
    miss = np.hypot(shortest_turn(back[0] - lon) * np.cos(np.radians(lat)), back[1] - lat)
    found = miss < 0.01 * np.abs(celestial.pixel_scale_matrix).max()
    return np.where(found, x, np.nan), np.where(found, y, np.nan)


def _is_frame(frame: Any, name: str) -> bool:
    return bool(getattr(frame, "name", frame) == name)
