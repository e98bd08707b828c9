"""Type aliases shared by every layer."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from astropy.units import Quantity

Numbers: TypeAlias = NDArray[Any]
Array: TypeAlias = Any  # a NumPy or a dask array
Place: TypeAlias = tuple[Any, ...]  # an index into an array
Chunks: TypeAlias = tuple[tuple[int, ...], ...]

QuantityLike: TypeAlias = "Quantity | str | float"
KRange: TypeAlias = "tuple[QuantityLike | None, QuantityLike | None] | None"
AxisBins: TypeAlias = "int | ArrayLike | Quantity | None"
Bins: TypeAlias = "AxisBins | Mapping[str, AxisBins]"
Names: TypeAlias = str | Sequence[Hashable] | None
Seed: TypeAlias = "int | np.random.Generator | None"
PathLike: TypeAlias = str | os.PathLike[str]
