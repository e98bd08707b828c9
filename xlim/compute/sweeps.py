"""Running a function on every slab of a cube, or on every field."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from xlim._types import Array, Numbers, Place
from xlim.compute import cluster, staging
from xlim.compute.blocks import Blocks, slabs, stored
from xlim.compute.chunking import one_field_each, slab_chunks, task_bytes
from xlim.compute.nested import is_lazy
from xlim.compute.steps import Output, Step

Planes = Callable[[int], Numbers]
Scan = Callable[[list[Planes]], Numbers]


def map_slabs(kernel: Callable[..., Numbers], cube: Array, *others: Array) -> Array:
    """Apply ``kernel(fields, channels, slab, *others)``: the first two say where the slab lies."""
    step = Step(kernel, ["", "z", *["z y x"] * (1 + len(others))], Output("z y x", {}, cube.dtype))
    return step(
        field_numbers(cube.shape[:-3]), np.arange(cube.shape[-3]), *slabs([cube, *others]).arrays
    )


def built_by_slabs(
    makers: Callable[[list[range]], Iterable[Callable[[], Numbers]]],
    shape: tuple[int, ...],
    like: Array,
) -> Array:
    """Return a float64 cube, lazy if ``like`` is, from a maker for each run of its channels."""
    if not is_lazy(like):
        (make,) = makers([range(shape[0])])
        return make()
    chunks = slab_chunks(shape, 8)
    runs = itertools.starmap(range, itertools.pairwise(np.cumsum([0, *chunks[0]])))
    return staging.from_functions(makers(list(runs)), chunks, float)


def field_numbers(shape: Sequence[int]) -> Numbers:
    """Number the fields, so that a block can know which it holds."""
    return np.arange(math.prod(shape)).reshape(shape)


def scan_fields(kernel: Scan, stack: Array, result: Output) -> Array:
    """Run ``kernel`` on each field of ``stack`` (..., cube, z, y, x).

    The kernel asks each cube for one channel at a time, so large cubes can stay on disk.
    """
    *batch, count, depth, ny, nx = stack.shape
    if is_lazy(stack):
        chunks = one_field_each(stack.shape, 4)
        if stack.nbytes > math.prod(batch) * task_bytes() // 2 and cluster.scratch_is_shared():
            planes = (*chunks[:-4], (1,) * count, (1,) * depth, (ny,), (nx,))
            scan = Step(functools.partial(_scan_stored, kernel, stack.shape), ["", ""], result)
            numbers = staging.from_memory(field_numbers(batch), chunks[:-4])
            return scan(numbers, stored(slabs(stack).arrays, planes))
        stack = Blocks(stack, [chunks]).arrays
    return Step(functools.partial(_scan, kernel), ["cube z y x"], result)(stack)


def _scan(kernel: Scan, stack: Numbers) -> Numbers:
    batch = stack.shape[:-4]
    results = [kernel([cube.__getitem__ for cube in stack[field]]) for field in np.ndindex(*batch)]
    return np.reshape(results, (*batch, *results[0].shape))


def _scan_stored(kernel: Scan, shape: Place, number: Numbers, source: staging.Source) -> Numbers:
    field = np.unravel_index(number.item(), shape[:-4]) if shape[:-4] else ()

    def plane(cube: int, channel: int) -> Numbers:
        return source.block((*field, cube, channel, 0, 0)).reshape(shape[-2:])

    return kernel([functools.partial(plane, n) for n in range(shape[-4])])[(None,) * len(field)]
