"""Slow dependencies, imported on first use.

xarray imports every registered backend whenever it opens a file, so ``import xlim`` must be cheap.
"""

import importlib
from typing import TYPE_CHECKING, Any

__all__ = [
    "constants",
    "coordinates",
    "cosmologies",
    "da",
    "dask",
    "fits",
    "h5py",
    "plt",
    "psutil",
    "table",
    "u",
    "wcs",
]


class _Deferred:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # doctest and pickle probe every global
            raise AttributeError(name)
        return getattr(importlib.import_module(self._module), name)


if TYPE_CHECKING:
    import astropy.cosmology as cosmologies
    import astropy.units as u
    import dask
    import dask.array as da
    import h5py
    import matplotlib.pyplot as plt
    import psutil
    from astropy import constants, coordinates, table, wcs
    from astropy.io import fits
else:
    constants = _Deferred("astropy.constants")
    coordinates = _Deferred("astropy.coordinates")
    cosmologies = _Deferred("astropy.cosmology")
    da = _Deferred("dask.array")
    dask = _Deferred("dask")
    fits = _Deferred("astropy.io.fits")
    h5py = _Deferred("h5py")
    plt = _Deferred("matplotlib.pyplot")
    psutil = _Deferred("psutil")
    table = _Deferred("astropy.table")
    u = _Deferred("astropy.units")
    wcs = _Deferred("astropy.wcs")
