"""Galaxy samples, from the same halos as the lines."""

from __future__ import annotations

from typing import Any

import numpy as np

from xlim._random import stream
from xlim._types import Numbers, QuantityLike
from xlim.cube.attributes import h_of
from xlim.cube.quantities import to_positive
from xlim.cube.sky import sky_grid
from xlim.mock.lightcone import Contents, Lightcone, contents_of
from xlim.mock.painting import luminosities
from xlim.theory.emission import LineModel

_DUTY_STREAM = 107


def select_galaxies(
    lightcone: Lightcone,
    *,
    min_mass: QuantityLike | None = None,
    brighter_than: tuple[LineModel, QuantityLike] | None = None,
    duty_cycle: float = 1.0,
    sparse: tuple[QuantityLike, QuantityLike] | None = None,
) -> Any:
    """Select the resolved halos that pass every cut.

    Parameters
    ----------
    lightcone : Lightcone
    min_mass : quantity, optional
        Bare numbers are in Msun.
    brighter_than : (LineModel, quantity), optional
        A line, and the least luminosity in it, such as ``"3e42 erg/s"``.
    duty_cycle : float
        The share to keep, at random.
    sparse : pair of angles, optional
        Keep only squares with this side, at this spacing. HETDEX is like
        ``("50 arcsec", "100 arcsec")``.

    Returns
    -------
    astropy.table.Table
        Positions, ``mass`` and ``sfr``, ready for ``grid_catalog``.

    Examples
    --------
    >>> lightcone = xlim.mock.halo_lightcone(cube, min_mass=1e12, seed=1)
    >>> bool(xlim.mock.select_galaxies(lightcone, min_mass=3e12)["mass"].min() > 3e12)
    True
    """
    halos = contents_of(lightcone)
    if not 0 < duty_cycle <= 1:
        raise ValueError(f"duty_cycle must be above 0 and at most 1, not {duty_cycle!r}.")
    kept = stream(halos.entropy, _DUTY_STREAM).random(halos.mass.size) < duty_cycle
    if min_mass is not None:
        lightest = to_positive(min_mass, "Msun", "min_mass", bare=True, h=h_of(halos.aligned.first))
        if lightest < halos.complete_above * (1 - 1e-6):
            raise ValueError(
                f"The lightcone lists only halos above {halos.complete_above:.3g} Msun. Lower its "
                "resolved_mass or min_mass."
            )
        kept &= halos.mass > lightest
    if brighter_than is not None:
        kept &= luminosities(halos, brighter_than[0]) > to_positive(
            brighter_than[1], "Lsun", "The least luminosity"
        )
    if sparse is not None:
        kept &= _in_squares(halos, *(to_positive(angle, "deg", "sparse") for angle in sparse))
    return halos.catalog(kept)


def _in_squares(halos: Contents, side: float, spacing: float) -> Numbers:
    if halos.aligned.axes.is_box:
        raise ValueError("Only a sky cube can be sampled sparsely.")
    offsets = (halos.voxels[1:] + 0.5) * sky_grid(
        halos.aligned.first, halos.aligned.axes
    ).pixel_size()[:, None]
    return np.asarray((offsets % spacing < side).all(axis=0))
