"""Cubes in the blocks that a pass over them needs: slabs, pencils or whole fields."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from xlim._advice import Advice, Option
from xlim._limits import in_bytes, require_memory
from xlim._types import Array, Chunks
from xlim.compute import cluster, staging
from xlim.compute.chunking import block_bytes, even_chunks, one_field_each, slab_chunks, task_bytes
from xlim.compute.nested import Nested, filled, is_lazy, leaves
from xlim.compute.stored import Layout


class Blocks:
    """Some ``arrays`` in given chunks, which can be gone through again in bounded memory.

    dask keeps a block until its last reader has run. Whenever that would mean a whole cube, the
    blocks are read again instead: from their own file, or from scratch.
    """

    def __init__(self, arrays: Nested, chunks: Sequence[Chunks] = ()) -> None:
        self._all, self._sources = leaves(arrays), dict[int, Array | None]()
        in_company = sum(is_lazy(a) and a.nbytes > task_bytes() for a in self._all) > 1
        for number, (array, new) in enumerate(zip(self._all, chunks, strict=False)):
            new = tuple(sizes if n > 1 else (n,) for n, sizes in zip(array.shape, new, strict=True))
            self._all[number], source = _recut(array, new, in_company)
            if is_lazy(array) and self._all[number].npartitions > 1:
                self._sources[number] = source
        # If one array waits behind a barrier and another does not, dask piles up the other.
        if len({staging.barriers(self._all[number]) for number in self._sources}) > 1:
            self._all = self._read_again([], [])
        self.arrays: Nested = filled(arrays, self._all)

    def after(self, others: list[Array]) -> list[Array] | None:
        """Return the arrays read only once ``others`` are computed, or None if they need not be."""
        large = [self._all[number] for number in self._sources]
        must_wait = any(other.npartitions < each.npartitions for other in others for each in large)
        if must_wait and sum(each.nbytes for each in large) > task_bytes() // 2:
            return self._read_again(others, large)
        return None

    def _read_again(self, others: list[Array], beside: list[Array]) -> list[Array]:
        if cluster.scratch_is_shared():  # if not, workers spill waiting blocks to their own disks
            unstored = [number for number, source in self._sources.items() if source is None]
            self._sources |= {n: staging.store(self._all[n], beside=beside) for n in unstored}
        sources = {number: each for number, each in self._sources.items() if each is not None}
        gate = staging.gate([*others, *sources.values()])
        return [
            staging.read(sources[n], array.chunks, array.dtype, gate) if n in sources else array
            for n, array in enumerate(self._all)
        ]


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
    return staging.read(staging.store(array).persist(), array.chunks, array.dtype)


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


def single_fields(arrays: Sequence[Array], needed: int) -> Blocks:
    """Cut cubes into one field a task, or refuse if the bytes ``needed`` are over its budget."""
    require_room(needed, arrays, "One field")
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    return Blocks(arrays, [one_field_each(shape, 3)] * len(arrays))


def _recut(array: Array, chunks: Chunks, in_company: bool) -> tuple[Array, Array | None]:
    """Return an array in new chunks, and what it is read from if that can be read again."""
    if not is_lazy(array):  # dask may run a task that every block needs last, so make none
        is_cut = any(len(sizes) > 1 for sizes in chunks)
        return staging.from_memory(array, chunks) if is_cut else array, None
    largest = math.prod(array.chunksize)
    drawn_on = Layout(array.chunks, chunks, array.dtype).footprint()
    is_local = drawn_on <= 2 * (largest + math.prod(map(max, chunks)))
    is_oversized = largest * array.itemsize > task_bytes() // 2
    source = staging.file_behind(array, chunks) if is_local or is_oversized else None
    # dask makes all the parts of a block at once, and they pile up waiting for other arrays' parts.
    is_split = in_company and math.prod(map(len, chunks)) > array.npartitions > 1
    if source is None and is_local and not (is_split and cluster.scratch_is_shared()):
        return array.rechunk(chunks, method="tasks"), None
    if source is None and not cluster.scratch_is_shared():
        return array.rechunk(chunks, method="p2p"), None
    source = staging.store(array, chunks) if source is None else source
    return staging.read(source, chunks, array.dtype), source
