"""A function of NumPy arrays, described so that it can also run on each block of dask arrays.

Axes are named in strings, such as ``"z y x"``. Any axes before the named ones are fields, which
broadcast as in NumPy. Arguments and results may be lists or named tuples of arrays.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from xlim._deferred import da
from xlim._types import Array
from xlim.compute import fusing, staging, threads
from xlim.compute.blocks import Blocks, Supply
from xlim.compute.nested import Nested, filled, is_lazy, leaves

Index = tuple[str, ...]  # the names of an array's axes


@dataclass(frozen=True)
class Output:
    """An array that a step gives.

    ``sizes`` has the length of each axis that no argument has. Along the axis ``summed_over``,
    which the output lacks, the arguments may be cut, and the results of the parts are added up.
    """

    axes: str
    sizes: Mapping[str, int] = field(default_factory=dict)
    dtype: DTypeLike = float
    summed_over: str = ""


@dataclass(frozen=True)
class Step:
    """A ``kernel``, the axes of each argument that it ``takes``, and the outputs that it ``gives``.

    The kernel sees all of an axis unless every output keeps that axis, or is summed over it. To
    tell a kernel where its block lies, pass it a range along the axis. Cubes come as `Blocks`,
    which wait in bounded memory until the other arguments, such as their mean, are computed.
    """

    kernel: Callable[..., Nested]
    takes: Sequence[str]
    gives: Output | tuple[Any, ...]

    def __call__(self, *arguments: Nested | Blocks) -> Nested:
        plain = [each.arrays if isinstance(each, Blocks) else each for each in arguments]
        if not is_lazy(plain):
            with threads.one_blas_thread:
                return self.kernel(*plain)
        from dask.utils import funcname

        inputs = [each for pair in zip(plain, self.takes, strict=True) for each in _labelled(*pair)]
        chunks, labels = self._chunks(inputs), [axes for _, axes in inputs]
        pairs = zip(leaves([*map(_supplies, arguments)]), labels, strict=True)
        supplies, index = [_cut(*pair, chunks) for pair in pairs], tuple(chunks)
        run = functools.partial(_run, self.kernel, filled(plain, range(len(inputs))))
        if fusing.is_large(*(each.array for each in supplies)):
            together = _gathered(supplies, labels, index)
            results = _blockwise(run, index, [together], [index], funcname(self.kernel))
        else:
            arrays, run_all = [each.array for each in supplies], functools.partial(_spread, run)
            results = _blockwise(run_all, index, arrays, labels, funcname(self.kernel))
        staging.with_role(results, "step" if len(leaves(self.gives)) == 1 else "once")
        outputs = enumerate(leaves(self.gives))
        return filled(self.gives, (_picked(results, index, *each) for each in outputs))

    def _chunks(self, inputs: list[tuple[Array, tuple[str, ...]]]) -> dict[str, tuple[int, ...]]:
        """Cut each axis as the largest lazy argument does, if the outputs allow it."""
        outputs = [{*each.axes.split(), each.summed_over} for each in leaves(self.gives)]
        chunks: dict[str, tuple[int, ...]] = {}
        for array, axes in sorted(inputs, key=lambda each: (not is_lazy(each[0]), -each[0].size)):
            for n, (axis, length) in enumerate(zip(axes, array.shape, strict=True)):
                may_cut = is_lazy(array) and (axis.isdigit() or all(axis in o for o in outputs))
                if chunks.get(axis, (1,)) == (1,):
                    chunks[axis] = array.chunks[n] if may_cut else (length,)
        return chunks


def per_field(kernel: Callable[..., Nested], takes: Sequence[str], gives: Any) -> Step:
    """Return the step of a kernel that is written for one field, with one array an argument."""
    return Step(
        functools.partial(_each_field, kernel, [len(t.split()) for t in takes]), takes, gives
    )


def _each_field(kernel: Callable[..., Nested], ranks: list[int], *arguments: Nested) -> Nested:
    arrays = leaves(arguments)
    batch = np.broadcast_shapes(
        *(a.shape[: a.ndim - n] for a, n in zip(arrays, ranks, strict=True))
    )
    whole = [
        np.broadcast_to(a, batch + a.shape[a.ndim - n :])
        for a, n in zip(arrays, ranks, strict=True)
    ]
    results = [kernel(*(each[field] for each in whole)) for field in np.ndindex(batch)]
    parts = zip(*map(leaves, results), strict=True)
    return filled(results[0], (np.reshape(each, batch + np.shape(each[0])) for each in parts))


def _labelled(argument: Nested, axes: str) -> list[tuple[Array, tuple[str, ...]]]:
    named = axes.split()
    return [(a, (*_field_labels(a.ndim - len(named)), *named)) for a in leaves(argument)]


def _field_labels(count: int) -> tuple[str, ...]:
    return tuple(str(n) for n in range(count, 0, -1))


def _supplies(argument: Nested | Blocks) -> list[Supply]:
    return argument.supplies if isinstance(argument, Blocks) else [*map(Supply, leaves(argument))]


def _cut(supply: Supply, axes: Index, chunks: Mapping[str, tuple[int, ...]]) -> Supply:
    array = supply.array
    own = tuple(chunks[axis] if n > 1 else (n,) for axis, n in zip(axes, array.shape, strict=True))
    if not is_lazy(array):
        return Supply(staging.from_memory(np.asarray(array), own), is_at_hand=True)
    return supply if array.chunks == own else Supply(array.rechunk(own, method="tasks"))


def _gathered(supplies: list[Supply], labels: list[Index], index: Index) -> Array:
    """Return a lazy array in which one task makes all of a step's inputs for one block.

    An input whose blocks could pile up while they wait for the others is read again instead.
    """
    arrays = [each.array for each in supplies]
    fusion = fusing.best_fusion(_blockwise(_as_tuple, index, arrays, labels, "inputs"))
    if any(at_risk := fusion.at_risk(arrays)):
        pairs = zip(supplies, at_risk, strict=True)
        arrays = [each.read_again() if risky else each.array for each, risky in pairs]
        fusion = fusing.best_fusion(_blockwise(_as_tuple, index, arrays, labels, "inputs"))
    together = fusion.array("inputs")
    for number, (supply, axes) in enumerate(zip(supplies, labels, strict=True)):
        if not supply.is_at_hand and supply.array.npartitions > 1:
            places = [index.index(axis) for axis in axes]
            supply.array = staging.member(together, number, places, supply.array)
            supply.is_at_hand = True
    return together


def _blockwise(
    function: Callable[..., Any], index: Index, arrays: list[Array], labels: list[Index], name: str
) -> Array:
    pairs = (item for pair in zip(arrays, labels, strict=True) for item in pair)
    return da.blockwise(
        function, index, *pairs, meta=np.empty((0,) * len(index), object), token=name
    )


def _as_tuple(*blocks: Array) -> tuple[Array, ...]:
    return blocks


def _spread(run: Callable[..., Nested], *blocks: Array) -> Nested:
    return run(blocks)


def _run(kernel: Callable[..., Nested], like: Nested, blocks: Sequence[Array]) -> tuple[Array, ...]:
    with threads.as_task(), threads.one_blas_thread:
        return tuple(leaves(kernel(*filled(like, blocks))))


def _picked(results: Array, index: tuple[str, ...], number: int, output: Output) -> Array:
    parts, fields = output.summed_over.split(), _field_labels(sum(map(str.isdigit, index)))
    axes = (*parts, *fields, *output.axes.split())
    array = da.blockwise(
        functools.partial(_pick, number, len(parts)),
        axes,
        results,
        index,
        new_axes={axis: n for axis, n in output.sizes.items() if axis not in index},
        adjust_chunks=dict.fromkeys(parts, 1),
        meta=np.empty((0,) * len(axes), output.dtype),
        token="pick",
    )
    return array.sum(axis=0, split_every=4) if parts else array


def _pick(number: int, n_summed: int, results: Any) -> Array:
    while isinstance(results, list):  # dask adds one for each axis that the output lacks
        (results,) = results
    return np.asarray(results[number])[(None,) * n_summed + (...,)]
