"""``xarray.open_dataset(path, engine="xlim")``."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint

from xlim.io.files import existing
from xlim.io.opening import read


class XlimBackend(BackendEntrypoint):
    """Opens whatever `xlim.open_dataset` does."""

    description = "Open FITS cubes, COMAP maps, limlam_mocker maps and 21cmFAST lightcones"
    open_dataset_parameters = ("filename_or_obj", "drop_variables")

    def open_dataset(
        self, filename_or_obj: Any, *, drop_variables: str | Iterable[str] | None = None
    ) -> xr.Dataset:
        file = read(existing(filename_or_obj))
        dataset = file.drop_vars(drop_variables or [], errors="ignore")
        dataset.set_close(file.close)
        return dataset

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        # Only FITS is claimed: other backends have a better right to HDF5.
        is_path = isinstance(filename_or_obj, str | os.PathLike)
        return is_path and str(filename_or_obj).lower().endswith((".fits", ".fits.gz", ".fits.fz"))
