"""``.lim``: each method forwards to the function of the same name."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import xarray as xr

from xlim.cube import beam, cutting, geometry, metadata, units
from xlim.foregrounds import removal
from xlim.inference import amplitude, bands, estimator, expected, injection, power
from xlim.io.fits import writer as fits_writer
from xlim.io.netcdf import writing
from xlim.observe import coadding, convolution, fluxes, gridding, mean, noise, stacking, transfer
from xlim.plotting import plot
from xlim.reconstruct import filters, peaks, posterior
from xlim.reconstruct.fitted.smooth_covariance import fit_covariance
from xlim.reconstruct.fitted.sources import fit_sources
from xlim.reconstruct.linear import filtering
from xlim.spectra import covariance

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _method(
    function: Callable[Concatenate[Any, _Arguments], _Result],
) -> Callable[Concatenate[Any, _Arguments], _Result]:
    """Make a method with the function's own signature and help."""

    @functools.wraps(function)
    def method(self: _Accessor, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return function(self._obj, *args, **kwargs)

    return method


class _Uncached:
    """Makes an accessor on each use.

    xarray's own registration stores it on the object. That cycle would keep a dropped cube in
    memory until the garbage collector next ran.
    """

    def __init__(self, accessor: type[_Accessor]) -> None:
        self._accessor = accessor

    def __get__(self, obj: xr.DataArray | xr.Dataset | None, kind: type) -> object:
        return self._accessor if obj is None else self._accessor(obj)


class _Accessor:
    def __init__(self, obj: xr.DataArray | xr.Dataset) -> None:
        self._obj = obj

    def __getattr__(self, name: str) -> Any:
        if name in vars(_CubeAccessor) and isinstance(self, _TracersAccessor):
            raise AttributeError(f"lim.{name} is for one cube: dataset['name'].lim.{name}.")
        if name in vars(_TracersAccessor) and isinstance(self, _CubeAccessor):
            raise AttributeError(
                f"lim.{name} is for a Dataset of tracers. Make one with xlim.stack_tracers."
            )
        return object.__getattribute__(self, name)

    geometry = property(_method(geometry.geometry))
    assign = _method(metadata.assign)
    cut = _method(cutting.cut)
    to_units = _method(units.to_units)
    subtract_mean = _method(mean.subtract_mean)
    convolve_beam = _method(convolution.convolve_beam)
    match_beam = _method(convolution.match_beam)
    apply_transfer = _method(transfer.apply_transfer)
    smooth = _method(transfer.smooth)
    select_modes = _method(transfer.select_modes)
    add_noise = _method(noise.add_noise)
    grid_catalog = _method(gridding.grid_catalog)
    grid_fluxes = _method(fluxes.grid_fluxes)
    find_peaks = _method(peaks.find_peaks)
    plot = _method(plot.plot)
    to_netcdf = _method(writing.to_netcdf)
    to_zarr = _method(writing.to_zarr)


class _CubeAccessor(_Accessor):
    """Line-intensity mapping on one cube. Each method is also a function of `xlim`."""

    beam = property(_method(beam.beam))
    power_spectrum = _method(power.power_spectrum)
    cross_spectrum = _method(power.cross_spectrum)
    split_spectrum = _method(power.split_spectrum)
    correlation = _method(power.correlation)
    estimator = _method(estimator.estimator)
    expected_spectrum = _method(expected.expected_spectrum)
    band_powers = _method(bands.band_powers)
    coadd = _method(coadding.coadd)
    difference = _method(coadding.difference)
    foreground_modes = _method(removal.foreground_modes)
    remove_foregrounds = _method(removal.remove_foregrounds)
    measure_transfer = _method(injection.measure_transfer)
    stack_on = _method(stacking.stack_on)
    wiener = _method(filters.wiener)
    to_fits = _method(fits_writer.to_fits)


class _TracersAccessor(_Accessor):
    """Line-intensity mapping on several tracers. Each method is also a function of `xlim`."""

    covariance = _method(covariance.covariance)
    lcb = _method(filters.lcb)
    apply_filter = _method(filtering.apply_filter)
    tracer_shares = _method(filtering.tracer_shares)
    subtract_correlated = _method(filters.subtract_correlated)
    fit_amplitude = _method(amplitude.fit_amplitude)
    chi_squared = _method(amplitude.chi_squared)
    posterior = _method(posterior.posterior)
    fit_covariance = _method(fit_covariance)
    fit_sources = _method(fit_sources)


xr.DataArray.lim = _Uncached(_CubeAccessor)  # type: ignore[attr-defined]
xr.Dataset.lim = _Uncached(_TracersAccessor)  # type: ignore[attr-defined]
