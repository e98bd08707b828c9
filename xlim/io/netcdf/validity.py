"""Cells that netCDF calls missing, but that xarray does not: unwritten ones and invalid ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xlim._types import Numbers
from xlim.io.source import Window

VALIDITY_ATTRS = ("valid_range", "valid_min", "valid_max")


@dataclass(frozen=True)
class Valid:
    """Reads windows of a variable, with NaN outside its limits and at its default ``fill``."""

    read: Callable[[Window], Numbers]
    dtype: np.dtype[np.generic]
    limits: tuple[float, float]
    fill: float | None

    @classmethod
    def of(cls, read: Callable[[Window], Numbers], stored: xr.Variable, is_netcdf: bool) -> Valid:
        from netCDF4 import default_fillvals

        attrs, encoding = stored.attrs, stored.encoding
        on_disk = np.dtype(encoding.get("dtype", stored.dtype))
        scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
        given = attrs.get(
            "valid_range", [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)]
        )
        limits = np.array(given, float)
        is_packed = on_disk.kind in "iu" and stored.dtype.kind == "f"
        # CF gives packed limits in the packed type. Some programs give them unpacked.
        if not is_packed or any(
            np.asarray(attrs[key]).dtype.kind in "iu" for key in VALIDITY_ATTRS if key in attrs
        ):
            limits = np.sort((limits + is_packed * np.array([-0.5, 0.5])) * scale + offset)
        fill = None
        if is_netcdf and "_FillValue" not in encoding and on_disk.itemsize > 1:
            fill = default_fillvals[on_disk.str[1:]] * scale + offset
        dtype = (
            np.result_type(stored.dtype, np.float32) if np.isfinite(limits).any() else stored.dtype
        )
        return cls(read, dtype, (limits[0], limits[1]), fill)

    def __call__(self, window: Window) -> Numbers:
        values = self.read(window)
        missing = np.zeros((), bool)
        if np.isfinite(self.limits).any():
            missing = (values < self.limits[0]) | (values > self.limits[1])
        if self.fill is not None and self.dtype.kind == "f":
            missing = missing | (np.abs(values - np.float64(self.fill)) <= 2e-7 * abs(self.fill))
        elif self.fill is not None and (values == self.fill).any():
            raise ValueError(
                f"it has whole numbers that were never written, {self.fill}. Give that as the "
                "variable's _FillValue."
            )
        return np.where(missing, np.nan, values) if missing.any() else values
