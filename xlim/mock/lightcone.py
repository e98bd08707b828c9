"""The halos that fill a cube."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlim._deferred import table
from xlim._limits import require_memory
from xlim._random import entropy_of, stream
from xlim._types import CatalogLike, Numbers, Seed, UnitLike
from xlim._warning import warn
from xlim.cube.aligned import AlignedCubes, grid_of
from xlim.cube.attributes import cosmology_of, h_of
from xlim.cube.cosmology import load_cosmology, same_cosmology
from xlim.cube.geometry import measure
from xlim.cube.quantities import conversion, to_positive
from xlim.cube.skies import FlatSky
from xlim.cube.sky import sky_grid
from xlim.cube.spectral import band_of, redshifts_of
from xlim.cube.voxels import from_voxels, to_voxels
from xlim.io.tables.catalog import column_unit, load_catalog, numeric_column
from xlim.mock.lagrangian import LinearField, moved_counts, moved_points
from xlim.mock.sampling import densities, draw_halos
from xlim.observe.objects import places_in
from xlim.theory.emission import scatter_factor
from xlim.theory.halo_model import MASS_STEP, HaloModel, centres_of, mass_edges, tabulated
from xlim.theory.star_formation import StarFormation, star_formation_rate

_NEARLY_FLAT = 1e-5
_HALO_STREAM = 103
_BINS_PER_GROUP = 17  # a third of a dex, over which faint halos are summed
_BYTES_PER_HALO = 80
_LIGHTEST_HALO = 1e5  # Msun
_HALOS_AT_ONCE = 2**16


@dataclass(frozen=True)
class FaintHalos:
    """Halos of one range of mass, counted in each voxel."""

    counts: Numbers
    shares: Numbers  # (channel, mass bin), summing to 1 in each channel
    rates: Numbers  # the same bins' mean star-formation rates


class Lightcone:
    """The halos in a cube, as made by `halo_lightcone` or `catalog_lightcone`.

    Lines that are painted on one lightcone, and galaxies selected from it, share its halos.

    Attributes
    ----------
    mass, sfr : array
        Of each resolved halo, in Msun and Msun/yr.

    Examples
    --------
    >>> lightcone = xlim.mock.halo_lightcone(cube, min_mass=1e12, seed=1)
    >>> lightcone.catalog().colnames
    ['redshift', 'dec', 'ra', 'mass', 'sfr']
    """

    def __init__(self, _contents: Contents) -> None:
        self._contents, self.mass, self.sfr = _contents, _contents.mass, _contents.sfr

    def __repr__(self) -> str:
        return f"<Lightcone of {len(self.mass)} resolved halos>"

    def catalog(self) -> Any:
        """Return the resolved halos as an astropy Table, ready for ``grid_catalog``."""
        return self._contents.catalog(slice(None))


@dataclass(frozen=True)
class Contents:
    """What a `Lightcone` holds."""

    aligned: AlignedCubes
    voxels: Numbers  # (3, halo), in voxels from the first one's centre
    mass: Numbers
    sfr: Numbers
    sfr_scatter: float
    faint: tuple[FaintHalos, ...]
    complete_above: float
    entropy: int

    def catalog(self, chosen: Any) -> Any:
        places = from_voxels(
            self.aligned.first, self.aligned.axes, self.voxels[:, chosen].astype(float)
        )
        units = {
            "ra": "deg",
            "dec": "deg",
            "x": "Mpc",
            "y": "Mpc",
            "z": "Mpc",
            "mass": "Msun",
            "sfr": "Msun/yr",
        }
        columns = places | {"mass": self.mass[chosen], "sfr": self.sfr[chosen]}
        return table.Table(
            columns, units={name: unit for name, unit in units.items() if name in columns}
        )


def contents_of(lightcone: Lightcone) -> Contents:
    """Check that this is a lightcone, and open it."""
    if not isinstance(lightcone, Lightcone):
        raise TypeError(
            "Expected a result of halo_lightcone or catalog_lightcone, not "
            f"{type(lightcone).__name__}."
        )
    return lightcone._contents


def halo_lightcone(
    cube: xr.DataArray,
    *,
    halo_model: HaloModel | None = None,
    min_mass: float = 1e10,
    resolved_mass: float | None = None,
    star_formation: StarFormation = star_formation_rate,
    sfr_scatter: float = 0.3,
    seed: Seed = None,
    redshift_space: bool = False,
) -> Lightcone:
    """Fill a cube with halos, whose abundance, bias and growth evolve across its band.

    By default they are a Poisson sample of a periodic lognormal density, with linear bias and no
    peculiar velocities.

    Parameters
    ----------
    cube : DataArray
        A sky cube with a line, or a box with a redshift.
    halo_model : HaloModel, optional
        By default that of the cube's cosmology.
    min_mass : float
        The lightest halo, in Msun.
    resolved_mass : float, optional
        Lighter halos than this are only counted in each voxel, which is faster. Their light has
        the right mean and variance, but they cannot be selected as galaxies.
    star_formation : callable
        The mean rate in Msun/yr, from arrays of mass in Msun and of redshift.
    sfr_scatter : float
        Lognormal scatter in dex, which preserves that mean.
    seed : int or numpy.random.Generator, optional
        It also fixes every later draw from this lightcone, such as a line's scatter.
    redshift_space : bool
        Draw the halos at the peaks of the linear density, move them by second-order Lagrangian
        theory, and add their velocities to their redshifts. They then have non-linear bias too,
        and are much closer to N-body halos.

    Returns
    -------
    Lightcone

    Examples
    --------
    >>> lightcone = xlim.mock.halo_lightcone(cube, resolved_mass=1e11, seed=1)
    >>> bool(lightcone.mass.min() >= 1e11)
    True
    """
    aligned, entropy = _grid_for(cube), entropy_of(seed)
    model, generator = _model_for(aligned, halo_model), stream(entropy, _HALO_STREAM)
    lightest = to_positive(min_mass, "Msun", "min_mass", bare=True, h=h_of(cube))
    threshold = (
        lightest
        if resolved_mass is None
        else to_positive(resolved_mass, "Msun", "resolved_mass", bare=True, h=h_of(cube))
    )
    n_faint = max(0, int(np.log10(threshold / lightest) / MASS_STEP + 1e-6))
    redshifts, plane = (
        redshifts_of(aligned.first, aligned.axes.los),
        aligned.grid.size // aligned.grid.shape[0],
    )
    density, bias = tabulated(model, lightest, tuple(redshifts))
    expected = density * voxel_volumes(aligned)[:, None] * plane
    require_memory(
        _BYTES_PER_HALO * expected[:, n_faint:].sum(), "Listing every halo", "Raise resolved_mass."
    )
    groups = [
        slice(start, min(start + _BINS_PER_GROUP, n_faint))
        for start in range(0, n_faint, _BINS_PER_GROUP)
    ]
    faint, drawn = np.zeros((len(groups), *aligned.grid.shape), np.float32), []
    edges, growth = mass_edges(lightest), model.growth(redshifts)[:, None]
    linear = LinearField(model, aligned.grid, generator) if redshift_space else None
    for field, share in (
        linear.densities(centres_of(edges), expected, (bias - 1) * growth)
        if linear
        else densities(model, aligned.grid, expected, bias * growth, generator)
    ):
        drawn.append(draw_halos(field, share[:, n_faint:], generator))
        for mean, group in zip(faint, groups, strict=True):
            mean += field * (share[:, group].sum(axis=1) / plane).astype(np.float32)[:, None, None]
    cells, bins = map(np.concatenate, zip(*drawn, strict=True))
    voxels = np.array(np.unravel_index(cells, aligned.grid.shape), np.float32)
    # Safely inside their voxels, in single precision.
    voxels += 0.998 * (generator.random(voxels.shape, np.float32) - 0.5)
    if linear:
        moves = linear.displacements(redshifts)
        voxels = moved_points(voxels, cells, moves)
        for mean in faint:
            mean[...] = moved_counts(mean, moves)
    rates = _checked(
        star_formation(centres_of(edges), redshifts[:, None]) + np.zeros(expected.shape)
    )
    sfr = _interpolated(rates, cells // plane, n_faint + bins) * scatter_factor(
        sfr_scatter, generator.standard_normal(len(cells), np.float32)
    )
    summed = tuple(
        FaintHalos(
            generator.poisson(mean).astype(np.float32),
            expected[:, g] / expected[:, g].sum(axis=1, keepdims=True),
            rates[:, g],
        )
        for mean, g in zip(faint, groups, strict=True)
    )
    mass = edges[n_faint] * 10 ** (MASS_STEP * bins)
    return Lightcone(
        Contents(aligned, voxels, mass, sfr, sfr_scatter, summed, float(edges[n_faint]), entropy)
    )


def catalog_lightcone(
    cube: xr.DataArray,
    catalog: CatalogLike,
    *,
    mass: str = "mass",
    mass_units: UnitLike | None = None,
    sfr: str | None = None,
    columns: Any = None,
    star_formation: StarFormation = star_formation_rate,
    sfr_scatter: float = 0.3,
    seed: Seed = None,
) -> Lightcone:
    """Use your own halos as a lightcone. Those outside the cube are left out, with a warning.

    Parameters
    ----------
    cube : DataArray
        As for `halo_lightcone`.
    catalog, columns
        As for `xlim.grid_catalog`.
    mass : str
        The column of halo masses.
    mass_units : str, optional
        Such as ``"Msun/h"``. By default the column's own unit, or Msun.
    sfr : str, optional
        A column of star-formation rates, by default in Msun/yr, to use with no scatter.
    star_formation, sfr_scatter, seed
        As for `halo_lightcone`.

    Returns
    -------
    Lightcone

    Examples
    --------
    >>> halos = {"ra": [170.0], "dec": [52.5], "redshift": [2.84], "mass": [1e12]}
    >>> xlim.mock.catalog_lightcone(cube, halos, seed=1).mass
    array([1.e+12])
    """
    aligned, entropy = _grid_for(cube), entropy_of(seed)
    halos = load_catalog(catalog, columns, box=aligned.axes.is_box)
    voxels = to_voxels(aligned.first, aligned.axes, places_in(halos, aligned.first, aligned.axes))
    inside = ((voxels >= -0.5) & (voxels < np.array(aligned.grid.shape)[:, None] - 0.5)).all(axis=0)
    if not inside.any():
        raise ValueError("No halo lies inside the cube. Check its line, and the columns' units.")
    if not inside.all():
        warn(f"Of {inside.size} halos, {(~inside).sum()} lie outside the cube or have no position.")
    masses = _checked(_in_unit(halos, mass, "Msun", h_of(cube), mass_units)[inside])
    if masses.max() < _LIGHTEST_HALO:
        raise ValueError(
            f"The heaviest halo has {masses.max():.3g} Msun. Give mass_units, such as "
            "'1e10 Msun/h', and masses that are not logarithms."
        )
    if sfr is None:
        redshifts = redshifts_at(aligned, voxels[0, inside])
        parts = [
            slice(start, start + _HALOS_AT_ONCE) for start in range(0, masses.size, _HALOS_AT_ONCE)
        ]
        rates = np.concatenate([star_formation(masses[part], redshifts[part]) for part in parts])
        rates = rates * scatter_factor(
            sfr_scatter, stream(entropy, _HALO_STREAM).standard_normal(masses.size)
        )
    else:
        rates = _in_unit(halos, sfr, "Msun/yr", h_of(cube))[inside]
    return Lightcone(
        Contents(aligned, voxels[:, inside], masses, _checked(rates), sfr_scatter, (), 0.0, entropy)
    )


def redshifts_at(aligned: AlignedCubes, channels: Numbers) -> Numbers:
    """Return the redshifts of fractional channels."""
    if not aligned.axes.is_box:
        return band_of(aligned.first, aligned.axes.los).redshift(channels)
    redshifts = redshifts_of(aligned.first, aligned.axes.los)
    return np.interp(channels, np.arange(redshifts.size), redshifts)


def voxel_volumes(aligned: AlignedCubes) -> Numbers:
    """Return the true comoving volume of a voxel in each channel, in Mpc^3."""
    if aligned.axes.is_box:
        return np.full(aligned.grid.shape[0], aligned.grid.voxel_volume)
    cosmology = load_cosmology(cosmology_of(aligned.first))
    edges = band_of(aligned.first, aligned.axes.los).edges
    # With a curvature this slight, astropy's closed form loses all its digits.
    if 0 < abs(cosmology.Ok0) < _NEARLY_FLAT:
        spheres = 4 / 3 * np.pi * cosmology.comoving_distance(edges) ** 3
    else:
        spheres = cosmology.comoving_volume(edges)
    sky = sky_grid(aligned.first, aligned.axes)
    if sky.relative_areas() is not None:
        warn(
            "The pixels differ in area by over 5%, but mocks give each the volume of the central "
            "one. Use a field on the equator, or an equal-area projection."
        )
    pixel = abs(np.linalg.det(np.radians(sky.jacobian())))
    return np.abs(np.diff(spheres.to_value("Mpc3"))) * pixel / (4 * np.pi)


def _grid_for(cube: xr.DataArray) -> AlignedCubes:
    """Return the grid with no warning of a wide band: halos fill each voxel's true volume."""
    aligned = grid_of(cube)
    aligned.sky = FlatSky(measure(aligned.first, aligned.axes))
    return aligned


def _model_for(aligned: AlignedCubes, model: HaloModel | None) -> HaloModel:
    model = model or HaloModel(cosmology_of(aligned.first))
    if not same_cosmology(model.cosmology, cosmology_of(aligned.first)):
        raise ValueError(
            "The halo model and the cube have different cosmologies. Use "
            "lim.assign(cosmology=halo_model.cosmology)."
        )
    return model


def _interpolated(rates: Numbers, channels: Numbers, bins: Numbers) -> Numbers:
    """Read ``rates`` (channel, mass bin) between the bins' centres."""
    lower = (bins - 0.5).astype(np.intp).clip(0, rates.shape[1] - 2)
    below, above = rates[channels, lower], rates[channels, lower + 1]
    return (below + (above - below) * (bins - 0.5 - lower)).clip(0).astype(np.float32)


def _checked(values: Numbers) -> Numbers:
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("Halo masses and star-formation rates must be finite and not negative.")
    return values


def _in_unit(halos: Any, name: str, unit: str, h: float, stated: Any = None) -> Numbers:
    stated = str(stated or column_unit(halos, name) or unit)
    return numeric_column(halos, name) * conversion(stated, unit, f"Column {name!r}", h=h)
