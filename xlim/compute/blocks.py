"""Cubes in the blocks that a pass over them needs: slabs, pencils or whole fields."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xlim._advice import Advice, Option
from xlim._limits import in_bytes, require_memory
from xlim._types import Array, Chunks
from xlim.compute import cluster, staging
from xlim.compute.chunking import block_bytes, even_chunks, one_field_each, slab_chunks, task_bytes
from xlim.compute.fusing import fused
from xlim.compute.nested import Nested, filled, is_lazy, leaves
from xlim.compute.stored import Layout


@dataclass
class Supply:
    """The blocks of one ``array``, and the ``source`` that they can be read from again, if any."""

    array: Array
    source: Array | None = None
    is_at_hand: bool = False  # in memory, or made for one step already, so that others can share it

    def read_again(self) -> Array:
        """Return the array as read from its own file, or else from scratch."""
        if self.source is None and cluster.scratch_is_shared():
            self.source = stored(self.array)
        if self.source is None:  # so workers spill waiting blocks to their own disks
            return self.array
        return staging.read(self.source, self.array.chunks, self.array.dtype)


class Blocks:
    """Some ``arrays`` in given chunks, which can be gone through again in bounded memory.

    Steps that can run side by side share one pass over them. A step that must wait for the result
    of another reads them again.
    """

    def __init__(self, arrays: Nested, chunks: Sequence[Chunks] = ()) -> None:
        self._like, given = arrays, leaves(arrays)
        pairs = zip(given, chunks, strict=True)
        self.supplies = [_recut(*pair) for pair in pairs] if chunks else [*map(Supply, given)]

    @property
    def arrays(self) -> Nested:
        return filled(self._like, (each.array for each in self.supplies))


def stored(array: Array, chunks: Chunks | None = None) -> Array:
    """Return a source in scratch, from which an array can be read in any ``chunks``."""
    return staging.store(fused(array), chunks)


def slabs(cubes: Nested, *, whole: bool = False) -> Blocks:
    """Cut arrays (..., z, y, x) that broadcast together into slabs of channels, or ``whole``."""
    if not is_lazy(arrays := leaves(cubes)):
        return Blocks(cubes)
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    voxel_bytes = sum(array.itemsize for array in arrays if array.shape[-3:] == shape[-3:])
    like = next((a.chunks for a in arrays if is_lazy(a) and a.shape == shape), None)
    return Blocks(cubes, [slab_chunks(shape, voxel_bytes, like, whole=whole)] * len(arrays))


def slabs_like(arrays: Nested, like: Array) -> Blocks:
    """Cut arrays (..., z, y, x) into slabs of the same channels as ``like`` has."""
    if not is_lazy(like):
        return Blocks(arrays)
    depth = like.chunks[-3] if like.numblocks[-3] > 1 else None
    chunks = [
        (*a.chunks[:-3], depth or a.shape[-3:-2], a.shape[-2:-1], a.shape[-1:])
        for a in leaves(arrays)
    ]
    return Blocks(arrays, chunks)


def pencils(stack: Array) -> Blocks:
    """Cut slabs (..., cube, z, y, x) into blocks that span the line of sight."""
    if not is_lazy(stack):
        return Blocks(stack)
    *_, count, depth, ny, nx = stack.shape
    most = block_bytes() // (count * depth * nx * stack.itemsize)
    rows = even_chunks(ny, most if stack.numblocks[-3] > 1 else ny)
    return Blocks(stack, [(*stack.chunks[:-3], (depth,), rows, (nx,))])


def spectra(cubes: Sequence[Array]) -> Blocks:
    """Cut arrays (..., z, y, x) that broadcast together into blocks of whole spectra."""
    if not is_lazy(cubes):
        return Blocks(list(cubes))
    *batch, depth, ny, nx = np.broadcast_shapes(*(cube.shape for cube in cubes))
    row = depth * nx * sum(cube.itemsize for cube in cubes if min(cube.shape[-3:]) > 1)
    chunks = (
        *((1,) * n for n in batch),
        (depth,),
        even_chunks(ny, block_bytes() // max(1, row)),
        (nx,),
    )
    return Blocks(list(cubes), [chunks] * len(cubes))


def kept(array: Array) -> Array:
    """Compute a lazy array now, for later computations: into scratch, if that can be read."""
    if not is_lazy(array) or not cluster.scratch_is_shared():
        return array
    return staging.read(stored(array).persist(), array.chunks, array.dtype)


def require_room(needed: int, arrays: Nested, what: str) -> None:
    """Refuse work on a whole field that is over the machine's memory, or a lazy one's budget."""
    if not is_lazy(arrays):
        require_memory(needed, what, "Analyse parts of the cube, or coarsen it.")
    elif needed > task_bytes():
        tasks = cluster.tasks_per_process()
        mebibytes = -(-needed * tasks // 2**20)
        fix = Option(
            f"xlim.set_options(memory_budget='{mebibytes} MiB'), or load the cubes with .compute()",
            f"--memory-budget {mebibytes}MiB",
        )
        raise ValueError(
            Advice(
                f"{what} needs {in_bytes(needed)} in memory, but each of dask's {tasks} threads "
                f"has a budget of {in_bytes(task_bytes())}. Raise it with ",
                fix,
                ".",
            )
        )


def single_fields(arrays: Sequence[Array], needed: int, outputs: int, others: Nested) -> Blocks:
    """Cut cubes into one field a task, or refuse if the bytes ``needed`` for one are too many.

    If they and the ``others`` are all in memory, so are the bytes of every field's ``outputs``.
    """
    if not is_lazy(arrays, others):
        fix = "Ask for fewer samples, or solve parts of the cube."
        require_memory(needed + outputs, "This solution", fix)
        return Blocks(arrays)
    require_room(needed, arrays, "One field")
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    return Blocks(arrays, [one_field_each(shape, 3)] * len(arrays))


def _recut(array: Array, chunks: Chunks) -> Supply:
    """Return an array in new chunks, along the axes where it is longer than 1."""
    chunks = tuple(sizes if n > 1 else (n,) for n, sizes in zip(array.shape, chunks, strict=True))
    if not is_lazy(array):
        is_cut = any(len(sizes) > 1 for sizes in chunks)
        return Supply(staging.from_memory(array, chunks) if is_cut else array, is_at_hand=True)
    largest = math.prod(array.chunksize)
    drawn_on = Layout(array.chunks, chunks, array.dtype).footprint()
    is_local = drawn_on <= 2 * (largest + math.prod(map(max, chunks)))
    is_oversized = largest * array.itemsize > task_bytes() // 2
    source = staging.file_behind(array, chunks) if is_local or is_oversized else None
    if source is None and is_local:
        whole = array if array.chunks == chunks else fused(array)
        return Supply(whole.rechunk(chunks, method="tasks"))
    if source is None and not cluster.scratch_is_shared():
        return Supply(array.rechunk(chunks, method="p2p"))
    source = stored(array, chunks) if source is None else source
    return Supply(staging.read(source, chunks, array.dtype), source)
