"""Models of power that are given as values: at some wavenumbers, or in bins."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xlim import diagnostics
from xlim._arithmetic import filled
from xlim._types import Numbers
from xlim.compute.labelled import on_each_field
from xlim.cube.bins import (
    BIN_DIMS,
    bin_dims,
    has_bins,
    has_edges,
    magnitude,
    same_bins,
    stored_axes,
    without_bins,
)
from xlim.cube.matching import require_same_extras
from xlim.fourier.binning import BinAxis
from xlim.fourier.grid import ModeFunction
from xlim.fourier.rings import Axes, bin_numbers
from xlim.models.averaging import mode_means
from xlim.models.power import PowerModel, Term


@dataclass(frozen=True, eq=False)
class Steps:
    """A function with one value in each bin. Beyond them, or in a gap, it has the nearest."""

    axes: Axes
    values: Numbers

    @classmethod
    def of(cls, axes: Axes, table: Numbers) -> Steps:
        return cls(opened(axes), filled(table.ravel(), np.isfinite(table)))

    def __call__(self, k_perp: Numbers, k_par: Numbers) -> Numbers:
        return self.values[bin_numbers(self.axes, k_perp, k_par)]


class PowerTable(PowerModel):
    """Values along k, or in bins, which may differ from field to field and may be lazy.

    ``table`` is in the model's units, along wavenumbers in 1/Mpc.
    """

    def __init__(self, table: xr.DataArray, units: str | None, name: str) -> None:
        self.table = table
        term = Term(self._at, is_isotropic="k_perp" not in table.dims)
        super().__init__((term,), units, _name=name)

    @property
    def edges(self) -> Axes:
        """The bins at whose edges it steps, if it is binned."""
        return opened(stored_axes(self.table)) if has_edges(self.table) else ()

    def bin_means(self, spectrum: xr.Dataset) -> xr.Variable:
        """In other bins it is interpolated, and is NaN where it misses a bin's mean wavenumber."""
        table, dims = self.table, bin_dims(spectrum)
        own = [dim for dim in table.dims if dim in BIN_DIMS]
        require_same_extras([without_bins(spectrum), table.isel(dict.fromkeys(own, 0), drop=True)])
        if not own or (has_bins(table) and same_bins(table, spectrum)):
            return table.variable + xr.Variable(dims, np.zeros([spectrum.sizes[d] for d in dims]))
        if own != ["k"] or "k" not in table.coords:
            raise ValueError(
                f"{self._name} is in other bins. Measure it in the same ones, or give a function."
            )
        known, wanted = table["k"].values, magnitude(spectrum).values
        lowest, highest = self.k_range
        covered = (wanted >= lowest * (1 - 1e-9)) & (wanted <= highest * (1 + 1e-9))
        bins = spectrum.drop_vars(list(spectrum.data_vars))
        (means,) = on_each_field(
            functools.partial(_interpolated_means, known, bins, covered),
            [(table.variable, ["k"])],
            [{f"new_{dim}": spectrum.sizes[dim] for dim in dims}],
        )
        return xr.Variable((*means.dims[: -len(dims)], *dims), means.data)

    @property
    def k_range(self) -> tuple[float, float]:
        """The wavenumbers that a table along k covers."""
        lower, upper = (self.table.coords.get(n, self.table["k"]) for n in ("k_lower", "k_upper"))
        return float(lower.min()), float(upper.max())

    def _at(self, k_perp: Numbers, k_par: Numbers) -> Numbers:
        return self._function(k_perp, k_par)

    @functools.cached_property
    def _function(self) -> ModeFunction:
        table = self.table
        if extra := [dim for dim in table.dims if dim not in BIN_DIMS]:
            raise ValueError(
                f"{self._name} must be one for all fields. Select or average it over {extra}."
            )
        if has_edges(table):
            values = table.transpose(*bin_dims(table)).values
            if not np.isfinite(values).any():
                raise ValueError(f"{self._name} is not finite in any bin.")
            return Steps.of(stored_axes(table), values)
        if table.dims != ("k",) or "k" not in table.coords:
            raise ValueError(f"{self._name} needs labels along k, or the edges of its bins.")
        return functools.partial(interpolated, table["k"].values, table.values, False)


def check_ends(
    model: ModeFunction, in_bins: Callable[[ModeFunction], Numbers], used: Numbers | bool = True
) -> None:
    """Warn if a table of samples stops short of modes that count ``in_bins`` which are ``used``."""
    if not isinstance(model, PowerTable):
        return
    table = model.table
    if table.dims == ("k",) and "k" in table.coords and not has_edges(table):
        sloping = functools.partial(interpolated, table["k"].values, table.values, True)
        found = [np.where(used, in_bins(each), 0) for each in (model, sloping)]
        diagnostics.check_table_ends(found[0], found[1], model.k_range, model._name)


def edges_of(model: ModeFunction) -> Axes:
    """Return the bins at whose edges a model steps, if it has any."""
    return model.edges if isinstance(model, PowerTable) else ()


def opened(axes: Axes) -> Axes:
    """Stretch the outer bins over all wavenumbers."""
    return tuple(BinAxis(name, (0.0, *edges[1:-1], np.inf)) for name, edges in axes)


def interpolated(
    known: Numbers, power: Numbers, continues: bool, k_perp: Numbers, k_par: Numbers
) -> Numbers:
    """Interpolate in log k: as a power law between two rows of one sign, and otherwise linearly.

    Beyond its ends the table keeps its last value, unless it ``continues`` as a power law.
    """
    order, at = np.argsort(known), np.log(np.maximum(np.hypot(k_perp, k_par), 1e-300))
    used = order[np.isfinite(power[order]) & (known[order] > 0)]
    k, values = np.log(known[used]), power[used].astype(float)
    if used.size < 2:
        return np.full(at.shape, values[0] if used.size else np.nan)
    is_power_law = np.sign(values[:-1]) * np.sign(values[1:]) > 0
    logs = np.log(np.abs(values), out=np.zeros(values.shape), where=values != 0)
    row = (np.searchsorted(k, at) - 1).clip(0, len(k) - 2)
    along = (at - k[row]) / np.diff(k).clip(1e-300)[row]
    within = along.clip(0, 1)
    growth = np.exp((np.diff(logs)[row] * (along if continues else within)).clip(max=600))
    return np.where(
        is_power_law[row], values[row] * growth, values[row] + np.diff(values)[row] * within
    )


def _interpolated_means(
    known: Numbers, bins: xr.Dataset, covered: Numbers, power: Numbers
) -> Numbers:
    means = mode_means(functools.partial(interpolated, known, power, False), bins)
    return np.where(covered, means, np.nan)
