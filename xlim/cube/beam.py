"""Gaussian beams, and how a cube records its own.

Inside xlim a beam is an array of 2 x 2 matrices, one or one per channel, over (north, east). Their
eigenvalues are the squared FWHMs, so convolving two beams adds their matrices.
"""

from __future__ import annotations

import re
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xlim._advice import Advice, Fix
from xlim._deferred import u
from xlim._types import Numbers, QuantityLike
from xlim._warning import warn
from xlim.cube.attributes import describe, h_of
from xlim.cube.axes import Axes, find_axes
from xlim.cube.quantities import to_positive, to_values
from xlim.cube.records import stored_numbers
from xlim.cube.spectral import base_labels, frequencies_of, has_frequencies

_NARROWEST, _WIDEST = 1e-30, {"deg": 360, "Mpc": 1e6}
_BAND = re.compile(r"(\w+)" + 2 * r" (-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")
_PLACES = ("beam_frequencies", "beam_channels")
BEAM_ATTRS = (
    "beam_major",
    "beam_minor",
    "beam_position_angle",
    "beam_shape",
    "beam_band",
    *_PLACES,
)
FWHM_SQUARED = 8 * np.log(2)  # of a Gaussian, in its variance


@dataclass(frozen=True, eq=False)
class Beam:
    """An elliptical Gaussian beam. Wherever a round one will do, its FWHM alone is enough.

    Parameters
    ----------
    major, minor : quantity
        Full widths at half maximum: angles for a sky cube, lengths for a box. Each is one value,
        or one for each channel. Without ``minor`` the beam is round.
    position_angle : quantity
        Of the major axis, from north through east (in a box, from y through x).
    reference_frequency : quantity, optional
        Makes the beam diffraction-limited: the widths hold here, and scale as 1 / frequency.

    Examples
    --------
    >>> tilted = xlim.Beam("6 arcmin", "4 arcmin", "30 deg")
    >>> chromatic = xlim.Beam("4.5 arcmin", reference_frequency="30 GHz")
    >>> cube.lim.assign(beam=chromatic).lim.beam.major.shape
    (64,)
    """

    major: QuantityLike
    minor: QuantityLike | None = None
    position_angle: QuantityLike = "0 deg"
    _: KW_ONLY
    reference_frequency: QuantityLike | None = None


BeamLike: TypeAlias = "Beam | QuantityLike | xr.DataArray"


def beam(cube: xr.DataArray) -> Beam | None:
    """Return a cube's Gaussian beam, or None if it records none.

    Parameters
    ----------
    cube : DataArray

    Returns
    -------
    Beam or None
        Of astropy quantities, with one value a channel if the beam changes with frequency.

    Examples
    --------
    >>> cube.lim.assign(beam="4.5 arcmin").lim.beam.major.to("arcmin").round(1)
    <Quantity 4.5 arcmin>
    """
    axes = find_axes(cube)
    matrices = recorded_beam(cube, axes)
    if matrices is None:
        return None
    major, minor, angle = (v[0] if len(v) == 1 else v for v in ellipses(matrices))
    unit = u.Unit(_width_unit(axes))
    return Beam(major * unit, minor * unit, angle * u.deg)


def beam_matrices(given: BeamLike, cube: xr.DataArray, axes: Axes, name: str) -> Numbers:
    """Read a beam that the user gave for ``cube``."""
    given = _as_beam(given)
    unit, count = _width_unit(axes), cube.sizes[axes.los.dim]
    sides = given.major, given.major if given.minor is None else given.minor
    widths = [to_values(_by_channel(side, cube, axes), unit, name, h=h_of(cube)) for side in sides]
    angle = to_values(given.position_angle, "deg", "position_angle", bare=True)
    if any(part.shape not in ((), (1,), (count,)) for part in (*widths, angle)):
        raise ValueError(f"{name} must be one value, or one for each of the {count} channels.")
    major, minor, angle = np.broadcast_arrays(*np.atleast_1d(*widths, angle))
    if not ((minor > 0) & (minor <= major) & np.isfinite(major + angle)).all():
        raise ValueError(f"{name} must be finite and above zero, with minor no wider than major.")
    matrices = from_ellipses(major, minor, angle)
    if given.reference_frequency is None:
        return matrices
    reference = to_positive(given.reference_frequency, "Hz", "reference_frequency")
    return matrices * (reference / frequencies_of(cube, axes.los))[:, None, None] ** 2


def recorded_beam(cube: xr.DataArray, axes: Axes, *, warns: bool = True) -> Numbers | None:
    """Return the beam in a cube's attributes, for the channels that the cube has now."""
    attrs = cube.attrs
    if "beam_major" not in attrs:
        return None
    matrices = _stored_matrices(attrs, axes)
    key = next((key for key in _PLACES if key in attrs), None)
    if key is None and len(matrices) == 1:
        if warns:
            _warn_if_joined(cube, axes)
        return matrices
    wanted = (frequencies_of if key == "beam_frequencies" else base_labels)(cube, axes.los)
    known = stored_numbers(attrs, key, sizes=None) if key else np.array([])
    slack = np.ptp(known) / max(1, 2 * known.size - 2) if known.size else 0
    if known.size != len(matrices) or not (
        known.min() - slack <= wanted.min() and wanted.max() <= known.max() + slack
    ):
        raise ValueError(
            Advice(
                f"{describe(cube)} has channels that its beam table does not cover, as happens "
                "after xr.concat. Set the beam again with ",
                Fix.SET_BEAM,
                ".",
            )
        )
    order = np.argsort(known)
    columns = [np.interp(wanted, known[order], each[order]) for each in matrices.reshape(-1, 4).T]
    return np.transpose(columns).reshape(-1, 2, 2)


def _stored_matrices(attrs: dict[Any, Any], axes: Axes) -> Numbers:
    attrs = {"beam_minor": attrs["beam_major"], "beam_position_angle": 0.0} | attrs
    widths = _NARROWEST, _WIDEST[_width_unit(axes)]
    major = stored_numbers(attrs, "beam_major", *widths, sizes=None)
    sizes = (1, major.size) if major.size > 1 else None
    minor = stored_numbers(attrs, "beam_minor", *widths, sizes=sizes)
    angle = stored_numbers(attrs, "beam_position_angle", sizes=(1, max(major.size, minor.size)))
    return from_ellipses(*np.broadcast_arrays(major, minor, angle))


def required_beam(cube: xr.DataArray, axes: Axes, purpose: str) -> Numbers:
    """Return the recorded beam, which ``purpose`` cannot do without."""
    matrices = recorded_beam(cube, axes)
    if matrices is None:
        raise ValueError(
            Advice(
                f"{describe(cube)} has no Gaussian beam, which {purpose} needs. Set it with ",
                Fix.SET_BEAM,
                ".",
            )
        )
    return matrices


def with_beam(attrs: dict[str, Any], matrices: Numbers, cube: xr.DataArray, axes: Axes) -> dict:
    """Return ``attrs`` with a new beam for the channels of ``cube``."""
    values = dict(zip(BEAM_ATTRS, ellipses(matrices), strict=False))
    if np.allclose(matrices, matrices[0], rtol=0, atol=1e-12 * matrices.max()):
        kind, labels = _channels(cube, axes)
        band = {"beam_band": f"{kind} {labels.min():.9g} {labels.max():.9g}"} if labels.size else {}
        return without_beam(attrs) | {key: float(value[0]) for key, value in values.items()} | band
    if has_frequencies(cube, axes.los) and not axes.is_box:
        return without_beam(attrs) | values | {"beam_frequencies": frequencies_of(cube, axes.los)}
    return without_beam(attrs) | values | {"beam_channels": base_labels(cube, axes.los)}


def without_beam(attrs: dict[str, Any]) -> dict[str, Any]:
    """Return ``attrs`` with no beam."""
    return {key: value for key, value in attrs.items() if key not in BEAM_ATTRS}


def solid_angle(matrices: Numbers) -> Numbers:
    """Return the area of beams, in their squared unit."""
    return np.pi / (4 * np.log(2)) * np.sqrt(np.linalg.det(matrices))


def from_ellipses(major: Numbers, minor: Numbers, angle: Numbers) -> Numbers:
    """Return the matrices of ellipses whose position angles are in degrees."""
    along = np.stack([np.cos(np.radians(angle)), np.sin(np.radians(angle))], axis=-1)
    excess = (major**2 - minor**2)[:, None, None] * along[:, :, None] * along[:, None, :]
    return minor[:, None, None] ** 2 * np.eye(2) + excess


def ellipses(matrices: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """Invert `from_ellipses`."""
    north, east, mixed = matrices[:, 0, 0], matrices[:, 1, 1], matrices[:, 0, 1]
    mean, spread = (north + east) / 2, np.hypot((north - east) / 2, mixed)
    angle = np.where(spread > 1e-12 * mean, np.degrees(np.arctan2(2 * mixed, north - east)) / 2, 0)
    return np.sqrt(mean + spread), np.sqrt(mean - spread), angle


def _channels(cube: xr.DataArray, axes: Axes) -> tuple[str, Numbers]:
    """Return labels of the channels that outlast a change of axis, or none if they have no unit."""
    try:
        if has_frequencies(cube, axes.los) and not axes.is_box:
            return "frequency", frequencies_of(cube, axes.los)
        return axes.los.kind, base_labels(cube, axes.los)
    except ValueError:
        return "", np.zeros(0)


def _warn_if_joined(cube: xr.DataArray, axes: Axes) -> None:
    """Notice channels beyond those that one beam was set for: xr.concat keeps the first cube's."""
    band = _BAND.fullmatch(str(cube.attrs.get("beam_band")))
    kind, labels = _channels(cube, axes) if band else ("", np.zeros(0))
    if not band or kind != band[1] or labels.size < 2:
        return
    low, high, slack = float(band[2]), float(band[3]), np.ptp(labels) / (2 * labels.size)
    is_outside = labels.min() < low - slack or labels.max() > high + slack
    if is_outside and np.ptp(labels) > high - low + slack:  # not merely shifted
        warn(
            Advice(
                f"{describe(cube)} has channels beyond those that its beam was set for, as after "
                "xr.concat. If they have other beams, the result is wrong. Set the beam with ",
                Fix.SET_BEAM,
                ".",
            )
        )


def _width_unit(axes: Axes) -> str:
    return "Mpc" if axes.is_box else "deg"


def _as_beam(given: Any) -> Beam:
    if isinstance(given, Beam):
        return given
    if isinstance(given, tuple):
        raise TypeError("For an elliptical beam, give xlim.Beam(major, minor, position_angle).")
    if hasattr(given, "pa"):  # radio_beam's Beam and Beams
        return Beam(given.major, given.minor, given.pa)
    return Beam(given)


def _by_channel(width: Any, cube: xr.DataArray, axes: Axes) -> Any:
    """Line a labelled array of widths up with the cube's channels."""
    if not isinstance(width, xr.DataArray) or axes.los.dim not in width.indexes:
        return width
    labels = cube[axes.los.dim]
    try:
        return width.sel(
            {axes.los.dim: labels}, method="nearest", tolerance=1e-7 * abs(labels).max().item()
        )
    except KeyError:
        raise ValueError(
            "The beam's widths are labelled with other channels than the cube's."
        ) from None
