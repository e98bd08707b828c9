"""Running many seeded mocks through a user's pipeline."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import xarray as xr

from xlim._random import entropy_of, stream
from xlim._types import Numbers, Seed
from xlim.compute.jobs import run_each
from xlim.compute.nested import Nested
from xlim.cube.attributes import units_of
from xlim.cube.matching import on_one_grid
from xlim.cube.skies import MOCK_STREAM

Pipeline = Callable[[xr.DataArray], xr.DataArray]
Result = TypeVar("Result")


def mock_seeds(seed: Seed, shape: Sequence[int], bits: int) -> Numbers:
    """Return a seed for each mock. Asking for more leaves the first ones as they were."""
    return stream(entropy_of(seed), MOCK_STREAM).integers(2**bits, size=shape)


def run_mocks(job: Callable[..., Result], seeds: Numbers, inputs: Nested) -> list[Result]:
    """Run a job for each row of seeds, side by side, or in turn if its ``inputs`` are lazy."""
    return run_each(job, seeds.tolist(), "mocks", inputs=inputs)


def require_pipeline(pipeline: object) -> None:
    """Refuse anything but a function."""
    if not callable(pipeline):
        raise TypeError("pipeline must be a function from cube to cube.")


def through(pipeline: Pipeline, cube: xr.DataArray) -> xr.DataArray:
    """Run a pipeline, which must keep the cube's grid and its unit."""
    like, result = cube.copy(deep=False), pipeline(cube)
    if not isinstance(result, xr.DataArray):
        raise TypeError(f"The pipeline must return a cube, not {type(result).__name__}.")
    try:
        if dict(result.sizes) != dict(like.sizes):
            raise ValueError(f"it gives {dict(result.sizes)} for {dict(like.sizes)}.")
        result = on_one_grid([like, result.assign_attrs(like.attrs | result.attrs)])[1]
    except ValueError as error:
        raise ValueError(
            f"The pipeline changes the grid, so cut or average the cube before it: {error}"
        ) from None
    if units_of(result) != units_of(like):
        raise ValueError("The pipeline changes the unit. Convert the cube before it.")
    return result.transpose(*like.dims)
