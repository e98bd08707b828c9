"""The bins and the pooled fields of a measurement, and the labels of its results."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xlim import diagnostics
from xlim._types import Array, Bins, Names, WeightsLike
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import cosmology_of, h_of, rest_frequency_of
from xlim.cube.bins import OTHER, bin_coords, other_coords, resolve_bins
from xlim.cube.matching import per_voxel, require_known
from xlim.cube.quantities import product_text
from xlim.fourier.binning import Binning
from xlim.models.averaging import grid_attrs

_LONG_NAMES = {"power": "power", "error": "Gaussian error"}
EFFECTIVE_COUNTS = {
    "effective_modes": "equal and independent modes that would give this variance",
    "effective_splits": "equal splits that would give this variance",
    "effective_pairs": "pairs of equal splits that would give this variance",
}


class BinErrors(NamedTuple):
    """Over flat bins."""

    covariance: Array  # (..., bin, bin)
    total: Array  # (..., bin): signal and noise in one of the cubes that are crossed
    volume: Array  # (...): that of even weights which would leave as many modes


class SpectrumLayout:
    """The ``binning`` of a measurement, and which extra dimensions are ``pooled`` or ``kept``."""

    def __init__(self, aligned: AlignedCubes, bins: Bins | Binning, average_over: Names) -> None:
        self.aligned = aligned
        self.binning: Binning = resolve_bins(bins, aligned.grid, h_of(aligned.first))
        if not isinstance(bins, Binning):  # which has been checked already
            diagnostics.check_line_of_sight(self.binning.dims, aligned.sky.is_narrow)
        self.pooled = aligned.pooled_dims(average_over)
        self.kept = [dim for dim in aligned.extra if dim not in self.pooled]
        self.n_fields = math.prod(aligned.extra[dim] for dim in self.pooled)

    def pool(self, sums: Array) -> Array:
        """Add up the fields of (*extra, ...) that are pooled."""
        axes = tuple(list(self.aligned.extra).index(dim) for dim in self.pooled)
        return sums.sum(axis=axes) if axes else sums

    @functools.cached_property
    def labels(self) -> xr.Dataset:
        """A spectrum with no power yet: its coordinates, attributes and ``n_modes``."""
        return self.dataset({}, None)

    def dataset(
        self,
        arrays: Mapping[str, Array],
        units: str | None,
        more: Sequence[str] = (),
        others: Mapping[str, xr.Variable] | None = None,
    ) -> xr.Dataset:
        """Label ``power`` and any ``error``, (*kept, bin, *more), as a spectrum with ``others``."""
        n, binning, unit = len(self.kept), self.binning, {"units": units} if units else {}
        variables = {
            name: xr.Variable(
                (*self.kept, *binning.dims, *more),
                values.reshape(*values.shape[:n], *binning.shape, *values.shape[n + 1 :]),
                unit | {"long_name": _LONG_NAMES[name]}
                if name in _LONG_NAMES
                else {"units": "1", "long_name": EFFECTIVE_COUNTS[name]},
            )
            for name, values in arrays.items()
        }
        attrs = {"units": "1", "long_name": "independent modes"}
        variables["n_modes"] = xr.Variable(binning.dims, binning.counts * self.n_fields / 2, attrs)
        coords = self.aligned.extra_coords(self.kept) | bin_coords(binning)
        return xr.Dataset(variables | dict(others or {}), coords, self._attrs())

    def with_errors(
        self, spectrum: xr.Dataset, errors: BinErrors, more: tuple[str, ...] = ()
    ) -> xr.Dataset:
        """Give a spectrum the covariance (*kept, *more, bin, bin), and the root of its diagonal."""
        bins, units = self.binning.dims, spectrum["power"].attrs.get("units")
        shape = (*errors.volume.shape, *self.binning.shape)
        covariance = errors.covariance.reshape(*shape, *self.binning.shape)
        error = np.sqrt(np.diagonal(errors.covariance, axis1=-2, axis2=-1)).reshape(shape)

        def variable(values: Array, dims: tuple[str, ...], unit: Any, name: str) -> xr.Variable:
            attrs = {"long_name": name} | ({"units": unit} if unit else {})
            labelled = xr.Variable((*self.kept, *more, *dims), values, attrs)
            return labelled.transpose(*self.kept, *dims, *more)

        both, squared = (*bins, *(OTHER[dim] for dim in bins)), units and product_text(units, units)
        total = errors.total.reshape(shape)
        return spectrum.assign(
            error=variable(error, bins, units, "error"),
            bin_covariance=variable(covariance, both, squared, "covariance of the bins"),
            total_power=variable(total, bins, units, "signal and noise of one map"),
            effective_volume=variable(errors.volume, (), "Mpc3", "effective volume"),
        ).assign_coords(other_coords(spectrum))

    def _attrs(self) -> dict[str, Any]:
        box, cubes = self.aligned.geometry, self.aligned.cubes
        attrs: dict[str, Any] = {
            "cosmology": cosmology_of(cubes[0]),
            "volume": self.aligned.sky.volume * self.n_fields,
        } | grid_attrs(self.binning.grid)
        if box.redshift is not None:
            attrs["redshift"] = box.redshift
        if len({rest_frequency_of(cube) for cube in cubes}) == 1:
            attrs |= {
                k: cubes[0].attrs[k] for k in ("line", "rest_frequency") if k in cubes[0].attrs
            }
        return attrs


def weight_arrays(aligned: AlignedCubes, weights: WeightsLike) -> list[Array]:
    """Read one set of weights for all cubes, or a mapping by name, or a tuple with one each."""
    if weights is None:
        return []
    names = [cube.name for cube in aligned.cubes]
    if isinstance(weights, Mapping):
        require_known(weights, names, "weights")
        weights = tuple(weights.get(str(name)) for name in names)
    if not isinstance(weights, tuple | list):
        weights = (weights,) * len(names)
    if len(weights) != len(names):
        raise ValueError(f"There are {len(names)} cubes, but {len(weights)} sets of weights.")
    one = xr.DataArray(np.float32(1))  # which, unlike 1.0, raises no cube's precision
    return [
        aligned.array(per_voxel(one if each is None else each, cube, "weights"))
        for each, cube in zip(weights, aligned.cubes, strict=True)
    ]


def power_units(first: str, second: str) -> str:
    """Return the unit of the cross power of two units."""
    return product_text(first, second, "Mpc3")
