"""A result of `measure_transfer`, as a function of (k_perp, k_par)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xlim._arithmetic import filled
from xlim._types import Numbers
from xlim.fourier.binning import CYLINDRICAL, SPHERICAL, BinAxis
from xlim.fourier.grid import squared_limits


@dataclass(frozen=True, eq=False)
class MeasuredShare:
    """One value in each bin. Modes beyond the bins, or in an empty one, take the nearest."""

    axes: tuple[BinAxis, ...]
    table: Numbers

    @classmethod
    def of(cls, transfer: xr.Dataset, name: str) -> MeasuredShare:
        """Read ``cross`` or ``auto``."""
        dims = SPHERICAL if "k" in transfer.dims else CYLINDRICAL
        if name not in transfer or set(transfer[name].dims) != set(dims):
            raise TypeError(
                "transfer must be a function of (k_perp, k_par), or one result of measure_transfer."
            )
        table = transfer[name].transpose(*dims).values
        axes = (
            BinAxis(d, (0.0, *transfer[f"{d}_lower"].values[1:].tolist(), np.inf)) for d in dims
        )
        return cls(tuple(axes), filled(table.ravel(), np.isfinite(table)).reshape(table.shape))

    def __call__(self, k_perp: Numbers, k_par: Numbers) -> Numbers:
        squares = {"k": k_perp**2 + k_par**2, "k_perp": k_perp**2, "k_par": k_par**2}
        places = (np.searchsorted(squared_limits(e), squares[d], "right") - 1 for d, e in self.axes)
        return self.table[tuple(places)]
