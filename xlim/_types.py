"""Type aliases shared by every layer."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from astropy.cosmology import Cosmology
    from astropy.table import Table
    from astropy.units import Quantity, UnitBase
    from pandas import DataFrame
    from xarray import DataArray, Dataset

Numbers: TypeAlias = NDArray[Any]
Array: TypeAlias = Any  # a NumPy or a dask array
Place: TypeAlias = tuple[Any, ...]  # an index into an array
Chunks: TypeAlias = tuple[tuple[int, ...], ...]

QuantityLike: TypeAlias = "Quantity | str | float"
UnitLike: TypeAlias = "UnitBase | str"
CosmologyLike: TypeAlias = "Cosmology | str"
# A number, an array shaped like the cube, or a DataArray over any of its dimensions.
PerVoxel: TypeAlias = "QuantityLike | ArrayLike | DataArray"
# One set of weights for all the cubes, or one each: in order, or by name.
WeightsLike: TypeAlias = "PerVoxel | Sequence[PerVoxel | None] | Mapping[str, PerVoxel] | None"
# A PowerModel, a number, one value a bin, a function of k or of (k_perp, k_par), or a spectrum.
PowerLike: TypeAlias = "QuantityLike | ArrayLike | Callable[..., Any] | DataArray | Dataset"
CatalogLike: TypeAlias = "PathLike | Table | DataFrame | Dataset | Mapping[str, ArrayLike]"
KRange: TypeAlias = "tuple[QuantityLike | None, QuantityLike | None] | None"
AxisBins: TypeAlias = "int | ArrayLike | Quantity | None"
Bins: TypeAlias = "AxisBins | Mapping[str, AxisBins]"
Names: TypeAlias = str | Sequence[Hashable] | None
Seed: TypeAlias = "int | np.random.Generator | None"
PathLike: TypeAlias = str | os.PathLike[str]
Errors: TypeAlias = Literal["modes", "window", "jackknife"] | str
SpectrumErrors: TypeAlias = "Errors | Dataset"  # which is a set of simulations
Multipoles: TypeAlias = Sequence[int] | None
SkyKind: TypeAlias = Literal["flat", "curved"]
