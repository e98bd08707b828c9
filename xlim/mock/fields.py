"""Gaussian and lognormal fields. They are periodic, and are made in memory."""

from __future__ import annotations

import functools

import numpy as np
import xarray as xr

from xlim._limits import require_memory
from xlim._random import entropy_of, stream
from xlim._types import Numbers, PowerLike, Seed
from xlim._warning import warn
from xlim.cube.aligned import AlignedCubes, float_type
from xlim.cube.attributes import h_of, units_of
from xlim.cube.bins import bin_dims, stored_axes
from xlim.cube.matching import common_cosmology
from xlim.cube.processing import unprocessed
from xlim.fourier import octant
from xlim.fourier.binning import Binning
from xlim.fourier.edges import default_shells
from xlim.fourier.grid import Grid, ModeFunction
from xlim.fourier.rings import bin_means
from xlim.models.power import PowerModel
from xlim.models.reading import read_model
from xlim.models.tables import PowerTable, check_ends
from xlim.reconstruct.posterior.prior import square_root
from xlim.spectra.covariance import PAIR_DIMS, tracer_names, tracer_units
from xlim.spectra.layout import power_units

_FIELD_STREAM = 102
_TOLERATED_EXCESS = 0.1  # of the variance


def gaussian_field(cube: xr.DataArray, power: PowerLike, *, seed: Seed = None) -> xr.DataArray:
    """Draw a Gaussian field with zero mean on a cube's grid.

    Parameters
    ----------
    cube : DataArray
        Gives the grid, unit and precision. Each entry of an extra dimension gets its own field.
    power : PowerModel, number, function, table along k or spectrum
        In the cube's unit squared times Mpc^3. A function takes k, or (k_perp, k_par), in 1/Mpc.
        A spectrum is constant in each bin, and zero outside them.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataArray

    Examples
    --------
    >>> xlim.mock.gaussian_field(cube, lambda k: 100 / k, seed=1).shape
    (64, 24, 24)
    """
    return _single(cube, power, seed, lognormal=False)


def lognormal_field(cube: xr.DataArray, power: PowerLike, *, seed: Seed = None) -> xr.DataArray:
    """Draw a lognormal density contrast, which stays above -1, with the given power.

    Parameters
    ----------
    cube, power, seed
        As for `gaussian_field`. The power is that of the result, in Mpc^3. If no lognormal field
        has it, the nearest is drawn, with a warning.

    Returns
    -------
    DataArray

    Examples
    --------
    >>> bool(xlim.mock.lognormal_field(cube, lambda k: 30 / k, seed=1).min() > -1)
    True
    """
    return _single(cube.assign_attrs(units="1"), power, seed, lognormal=True)


def correlated_fields(
    cube: xr.DataArray, covariance: xr.Dataset, *, lognormal: bool = False, seed: Seed = None
) -> xr.Dataset:
    """Draw one field for each tracer of a covariance, with its auto and cross spectra.

    Parameters
    ----------
    cube, seed
        As for `gaussian_field`.
    covariance : Dataset
        From `xlim.model_covariance` or `xlim.covariance`.
    lognormal : bool
        Make every field a lognormal contrast, above -1.

    Returns
    -------
    Dataset

    Examples
    --------
    >>> list(xlim.mock.correlated_fields(cube, tracers.lim.covariance(), seed=1))
    ['co', 'galaxies']
    """
    names, aligned = tracer_names(covariance), AlignedCubes([cube])
    common_cosmology([cube, covariance])
    matrix = _from_bins(covariance, aligned.grid, PAIR_DIMS)
    fields = _drawn(aligned, matrix, seed, lognormal)
    units = tracer_units(covariance) or ["1"] * len(names)
    triples = zip(names, fields, units, strict=True)
    return xr.Dataset(
        {
            name: aligned.cube(values, unprocessed(aligned.comoving_attrs()) | {"units": unit})
            for name, values, unit in triples
        }
    )


def on_modes(model: PowerModel, grid: Grid) -> Numbers:
    """Tabulate a model on the modes with k >= 0, with no power at k = 0."""
    k_perp, k_par = grid.cylinder(octant.rows_of(grid))
    if model.is_isotropic:  # which an interpolator may refuse at k = 0
        k_perp, k_par = np.hypot(k_perp, k_par), np.zeros(())
        k_perp[0, 0, 0] = grid.k_limits()[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.array(model(k_perp, k_par))
    values[0, 0, 0] = 0
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("power must be finite and not negative for every mode.")
    return values


def logarithm_power(correlation: Numbers, grid: Grid) -> Numbers:
    """Return the power of the Gaussian field whose exponential has this correlation function."""
    if correlation.min() <= -1:
        raise ValueError("No lognormal field has this power: it anticorrelates too strongly.")
    return octant.to_power(np.log1p(correlation), grid)


def _single(cube: xr.DataArray, power: PowerLike, seed: Seed, *, lognormal: bool) -> xr.DataArray:
    aligned, unit = AlignedCubes([cube]), power_units(units_of(cube), units_of(cube))
    model, grid = read_model(power, "power", unit, h_of(cube)), aligned.grid
    if isinstance(model, PowerTable) and model.edges:
        values = _from_bins(model.table.to_dataset(name="power"), grid, ())
    else:
        values = on_modes(model, grid)
        check_ends(model, functools.partial(_in_shells, grid))
    return aligned.cube(
        _drawn(aligned, values[..., None, None], seed, lognormal)[0],
        unprocessed(aligned.comoving_attrs()),
    )


def _in_shells(grid: Grid, model: ModeFunction) -> Numbers:
    return bin_means(default_shells(grid), model)


def _from_bins(spectrum: xr.Dataset, grid: Grid, tail: tuple[str, ...]) -> Numbers:
    dims, binning = (*bin_dims(spectrum), *tail), Binning(grid, stored_axes(spectrum))
    if set(spectrum["power"].dims) != set(dims):
        raise ValueError(
            f"The power must have only the dimensions {dims}. Select or average the others."
        )
    table = spectrum["power"].fillna(0).transpose(*dims).values
    table = table.reshape(binning.size, *table.shape[table.ndim - len(tail) :])
    bins = binning.spread(np.arange(binning.size + 1), octant.rows_of(grid))
    matrices = table if tail else table[:, None, None]
    if not np.allclose(
        square_root(matrices) @ square_root(matrices).swapaxes(1, 2),
        matrices,
        rtol=1e-4,
        atol=1e-9 * np.abs(table).max(),
    ):
        raise ValueError("The power must be positive semi-definite in every bin.")
    return np.concatenate([table, np.zeros_like(table[:1])])[bins]


def _drawn(aligned: AlignedCubes, matrix: Numbers, seed: Seed, lognormal: bool) -> Numbers:
    """Return (tracer, *extra, z, y, x) for a ``matrix`` (k_z, k_y, k_x, i, j)."""
    grid, count, dtype = aligned.grid, matrix.shape[-1], float_type(aligned.first.dtype)
    require_memory(
        count * aligned.first.size * dtype.itemsize, "These fields", "Draw fewer at a time."
    )
    wanted = logarithm_power(octant.to_correlation(matrix, grid), grid) if lognormal else matrix
    root = np.sqrt(wanted.clip(0)) if count == 1 else square_root(wanted)
    variances = [
        octant.variance(np.square(root[..., i, :]).sum(axis=-1), grid) for i in range(count)
    ]
    if any(
        v > (1 + _TOLERATED_EXCESS) * octant.variance(wanted[..., i, i], grid)
        for i, v in enumerate(variances)
    ):
        warn("No lognormal field has this power, so the one drawn has more on some scales.")
    entropy, fields = (
        entropy_of(seed),
        np.empty((count, *aligned.extra.values(), *grid.shape), dtype),
    )
    for number, field in enumerate(np.ndindex(*aligned.extra.values())):
        modes = [
            octant.white_modes(grid, stream(entropy, _FIELD_STREAM, number, j), dtype)
            for j in range(count)
        ]
        for i in range(count):
            values = octant.realise(modes, [root[..., i, j] for j in range(count)], grid)
            fields[(i, *field)] = np.expm1(values - variances[i] / 2) if lognormal else values
    return fields
