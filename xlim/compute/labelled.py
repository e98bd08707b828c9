"""Running a function of one field's small arrays, such as its spectrum, on every field."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from xlim._deferred import dask

Dims = Sequence[Hashable]


def on_each_field(
    function: Callable[..., Any],
    inputs: Sequence[tuple[xr.Variable, Dims]],
    outputs: Sequence[Mapping[Any, int]],
    dtypes: Sequence[Any] | None = None,
    *,
    one_at_a_time: bool = True,
) -> list[xr.Variable]:
    """Apply a function to the named dimensions of each input, over all the others.

    Each output has the dimensions and sizes that it maps. Unless the function takes fields
    ``one_at_a_time``, they come as its arguments' first axes.
    """
    results = xr.apply_ufunc(
        function,
        *(each.chunk(dict.fromkeys(dims, -1)) if each.chunks else each for each, dims in inputs),
        input_core_dims=[list(dims) for _, dims in inputs],
        output_core_dims=[list(sizes) for sizes in outputs],
        vectorize=one_at_a_time,
        keep_attrs=False,
        dask="parallelized",
        output_dtypes=dtypes or [float] * len(outputs),
        dask_gufunc_kwargs={"output_sizes": {d: n for each in outputs for d, n in each.items()}},
    )
    return list(results) if len(outputs) > 1 else [results]


def computed(results: Sequence[Any]) -> Sequence[Any]:
    """Compute any lazy results together, so that they share their work."""
    is_lazy = any(getattr(each, "chunks", None) for each in results)
    return dask.compute(*results) if is_lazy else results
