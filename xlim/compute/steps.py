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
from xlim.compute import staging, threads
from xlim.compute.blocks import Blocks
from xlim.compute.nested import Nested, filled, is_lazy, leaves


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

        labelled = [_labelled(*pair) for pair in zip(plain, self.takes, strict=True)]
        inputs = [each for part in labelled for each in part]
        chunks, labels = self._chunks(inputs), [axes for _, axes in inputs]
        cut = [[_cut(*each, chunks) for each in part] for part in labelled]
        results = da.blockwise(
            functools.partial(_run, self.kernel, filled(plain, range(len(inputs)))),
            tuple(chunks),
            *(item for pair in zip(_in_step(arguments, cut), labels, strict=True) for item in pair),
            meta=np.empty((0,) * len(chunks), object),
            token=funcname(self.kernel),
        )
        outputs = enumerate(leaves(self.gives))
        return filled(self.gives, (_picked(results, tuple(chunks), *each) for each in outputs))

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


def _labelled(argument: Nested, axes: str) -> list[tuple[Array, tuple[str, ...]]]:
    named = axes.split()
    return [(a, (*_field_labels(a.ndim - len(named)), *named)) for a in leaves(argument)]


def _field_labels(count: int) -> tuple[str, ...]:
    return tuple(str(n) for n in range(count, 0, -1))


def _cut(array: Array, axes: Sequence[str], chunks: Mapping[str, tuple[int, ...]]) -> Array:
    own = tuple(chunks[axis] if n > 1 else (n,) for axis, n in zip(axes, array.shape, strict=True))
    if is_lazy(array):
        return array.rechunk(own, method="tasks")
    return staging.from_memory(np.asarray(array), own)


def _in_step(arguments: Sequence[Nested | Blocks], cut: list[list[Array]]) -> list[Array]:
    """Return all the arrays, with those of `Blocks` read only once the others are ready."""
    others = [arrays for given, arrays in zip(arguments, cut, strict=True) if is_lazy(given)]
    waiting = (g.after(leaves(others)) if isinstance(g, Blocks) else None for g in arguments)
    return leaves([held or arrays for held, arrays in zip(waiting, cut, strict=True)])


def _run(kernel: Callable[..., Nested], like: Nested, *blocks: Array) -> tuple[Array, ...]:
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
