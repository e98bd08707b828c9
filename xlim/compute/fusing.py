"""Making each block of an array in one task, so that none of its inputs can run ahead of another.

If a task needs large results of two others, dask may compute all of one kind first, and hold a
whole cube. So a task here does for itself whatever leads to its block: reading, slicing and
arithmetic. What it cannot repeat it takes from dask, as a *small* result, such as a mean or a
source, or as a *large* one. Large ones are safe only if they and all else that the block needs
follow from one task, since dask finishes what a task has made ready before it starts on another.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from xlim._deferred import da
from xlim._types import Array
from xlim.compute import cluster, staging
from xlim.compute.chunking import block_bytes, task_bytes

Key = Hashable


def is_large(*arrays: Array) -> bool:
    """Return whether a task's budget has no room to hold all the blocks of these lazy arrays."""
    return sum(each.nbytes for each in arrays if each.npartitions > 1) > task_bytes() // 2


def fused(array: Array) -> Array:
    """Return a lazy array whose blocks are each made by one task, as far as they can be."""
    if not is_large(array):
        return array
    fusion = best_fusion(array)
    return fusion.array() if fusion.has_join() else array


def best_fusion(array: Array) -> Fusion:
    """Prefer to leave the steps before an array alone, since others may use their results."""
    fusion = Fusion(array, through_steps=False)
    return fusion if fusion.is_safe else Fusion(array, through_steps=True)


class Fusion:
    """The tasks that each block of an array takes in, and the results that it takes from dask."""

    def __init__(self, array: Array, *, through_steps: bool) -> None:
        from dask._task_spec import DataNode, convert_legacy_graph

        self._array, self._graph, self._through_steps = array, array.dask, through_steps
        self._inner, outer = self._layers_before(array.name)
        layers = self._graph.layers
        self._layer_of = {key: name for name in outer for key in layers[name].get_output_keys()}
        self._layer_of |= {key: name for name in self._inner for key in layers[name]}
        inner = {key: task for name in self._inner for key, task in layers[name].items()}
        self._tasks = convert_legacy_graph(inner, self._layer_of)
        self._data = {key for key, task in self._tasks.items() if isinstance(task, DataNode)}
        self._blocks = [(array.name, *place) for place in np.ndindex(array.numblocks)]
        # dask turns data into tasks in a deferred write. Only a cluster would have to copy them.
        left_out = self._shared() | (self._data if cluster.current_client() else set())
        self._own = {key for key in self._tasks if key not in left_out}
        self._parts = [_reached([block], self._own_inputs) for block in self._blocks]
        given = [{k for k in part - self._own if self._is_result(k)} for part in self._parts]
        common = set.intersection(*given)
        self._large = [{k for k in keys - common if self._is_large(k)} for keys in given]
        self._small = set.union(*given).difference(*self._large)

    @functools.cached_property
    def is_safe(self) -> bool:
        """Whether the large results that a block needs are never kept waiting for another's."""
        large, small = self._layers_of(*self._large), self._layers_of(self._small)
        if not large:
            return True
        is_one_each = max(map(len, self._large)) <= len(large)
        leaders = _leaders(self._graph, min(large))
        return is_one_each and any(_all_follow(self._graph, each, large, small) for each in leaders)

    def at_risk(self, inputs: Sequence[Array]) -> list[bool]:
        """Return, for each of the array's inputs, whether its blocks could pile up."""
        large = set() if self.is_safe else self._layers_of(*self._large)
        return [bool(large & _reached([each.name], self._inner_inputs)) for each in inputs]

    def has_join(self) -> bool:
        """Return whether any of the tasks to be fused needs more than one other."""
        return any(len(self._own_inputs(key)) > 1 for part in self._parts for key in part)

    def array(self, role: staging.Role | None = None) -> Array:
        """Return the array, with one task for each block."""
        from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
        from dask.task_spec import Task, TaskRef

        name, tasks = staging.new_name("block"), {}
        for block, part, large in zip(self._blocks, self._parts, self._large, strict=True):
            key = (name, *block[1:])
            # A cluster holds back a producer until there is room for its result.
            last = Task(key, _itself, TaskRef(block), _data_producer=not large)
            tasks[key] = Task.fuse(last, *(self._tasks[each] for each in part & self._own))
        layer = MaterializedLayer(tasks, collection_annotations={"role": role})
        used = self._layers_of(*(part - self._own for part in self._parts))
        graph = HighLevelGraph(
            {**self._graph.layers, name: layer}, {**self._graph.dependencies, name: used}
        )
        return da.Array(graph.cull_layers([name]), name, self._array.chunks, meta=self._array._meta)

    def _layers_before(self, top: str) -> tuple[set[str], set[str]]:
        """Return the layers whose tasks can be taken in, and those at which that stops."""
        graph = self._graph

        def inner_inputs(name: str) -> list[str]:
            return [each for each in graph.dependencies[name] if self._may_take(each, name)]

        inner = _reached([top], inner_inputs) if self._may_take(top, top) else set()
        return inner, {top}.union(*(graph.dependencies[name] for name in inner)) - inner

    def _may_take(self, name: str, reader: str) -> bool:
        from dask.blockwise import Blockwise
        from dask.highlevelgraph import MaterializedLayer

        layer, role = self._graph.layers[name], _role(self._graph, name)
        # Others, such as those of a P2P rechunk, must run where and when dask says.
        if not isinstance(layer, Blockwise | MaterializedLayer) or layer.annotations:
            return False
        if role == "inputs":
            return _role(self._graph, reader) == "step"
        if role == "step":
            return self._through_steps
        return role == "read" or (role != "once" and not self._is_summary(name))

    def _is_summary(self, name: str) -> bool:
        """Return whether a layer is a small result of large ones, unlike one small file of many.

        Further work on it is not, if that is done for each block apart.
        """
        layers, inputs = self._graph.layers, self._graph.dependencies

        def small_inputs(each: str) -> Iterable[str]:
            return inputs[each] if _is_small(layers[each]) else ()

        is_for_each = len(layers[name]) >= self._array.npartitions
        before = inputs[name] if is_for_each else _reached([name], small_inputs)
        return _is_small(layers[name]) and not all(_is_small(layers[each]) for each in before)

    def _shared(self) -> set[Key]:
        """Return the tasks that lead to several blocks, and that cost too much to repeat."""
        owners: dict[Key, Key] = {}

        def inputs(block: Key, key: Key) -> Iterable[Key]:
            if key not in self._tasks or key in self._data:
                return ()
            if (
                _role(self._graph, self._layer_of[key]) != "read"
                and owners.setdefault(key, block) != block
            ):
                shared.add(key)
                return ()
            return self._tasks[key].dependencies

        shared: set[Key] = set()
        for block in self._blocks:
            _reached([block], functools.partial(inputs, block))
        return shared

    def _own_inputs(self, key: Key) -> Sequence[Key]:
        return self._tasks[key].dependencies if key in self._own else ()

    def _inner_inputs(self, name: str) -> Iterable[str]:
        return self._graph.dependencies[name] if name in self._inner else ()

    def _is_result(self, key: Key) -> bool:
        """Return whether a key has yet to be computed, unlike data and a cluster's futures."""
        is_future = key not in self._layer_of or (
            self._layer_of[key] in self._inner and key not in self._tasks
        )
        return not is_future and key not in self._data

    def _is_large(self, key: Key) -> bool:
        return not _is_small(self._graph.layers[self._layer_of[key]])

    def _layers_of(self, *keys: set[Key]) -> set[str]:
        return {self._layer_of[key] for each in keys for key in each if key in self._layer_of}


def _leaders(graph: Any, name: str) -> set[str]:
    """Return a layer, and the inputs of the steps that it comes from block by block."""

    def alike(each: str) -> list[str]:
        count = len(graph.layers[name])
        return [other for other in graph.dependencies[each] if len(graph.layers[other]) == count]

    return {name} | {each for each in _reached([name], alike) if _role(graph, each) == "inputs"}


def _all_follow(graph: Any, leader: str, large: set[str], small: set[str]) -> bool:
    """Return whether layers come block by block from a leader. Small ones may come before it."""
    before = _reached([leader], graph.dependencies.__getitem__) - {leader}

    def inputs(name: str) -> set[str]:
        given = graph.dependencies[name] - before
        return {each for each in given if graph.dependencies[each] or _role(graph, each) != "read"}

    def follows(name: str) -> bool:
        return bool(inputs(name)) and len(graph.layers[name]) >= len(graph.layers[leader])

    after = _reached((large | small) - before, inputs) - {leader}
    return large.isdisjoint(before) and all(map(follows, after))


def _role(graph: Any, name: str) -> staging.Role | None:
    return (graph.layers[name].collection_annotations or {}).get("role")


def _is_small(layer: Any) -> bool:
    notes = layer.collection_annotations or {}
    if "shape" not in notes or (notes["shape"] and notes["dtype"].hasobject):
        return len(layer) == 1
    return math.prod(notes["shape"]) * notes["dtype"].itemsize <= block_bytes()


def _reached(starts: Iterable[Any], inputs: Callable[[Any], Iterable[Any]]) -> set[Any]:
    """Return the starts, their inputs, the inputs of those, and so on."""
    found = set(stack := list(starts))
    while stack:
        new = set(inputs(stack.pop())) - found
        found |= new
        stack.extend(new)
    return found


def _itself(block: Any) -> Any:
    return block
