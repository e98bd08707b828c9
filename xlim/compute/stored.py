"""An array written to scratch in one chunking, to be read back in another."""

from __future__ import annotations

import bisect
import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xlim._types import Chunks, Numbers, Place
from xlim.compute.scratch import Scratch, Store


class _Cut(NamedTuple):
    """Where, along one axis, an old chunk and a new one overlap."""

    old: int
    in_old: slice
    in_new: slice


class Layout:
    """Each old block is stored as its overlaps with the new blocks, one after another."""

    def __init__(self, old: Chunks, new: Chunks, dtype: np.dtype[Any]) -> None:
        self.old, self.new, self.dtype = old, new, dtype
        self.by_old: list[list[list[_Cut]]] = [[[] for _ in axis] for axis in old]
        self.by_new: list[list[list[_Cut]]] = [[[] for _ in axis] for axis in new]
        for axis in range(len(old)):
            before, after = ([0, *itertools.accumulate(each[axis])] for each in (old, new))
            for start, stop in itertools.pairwise(sorted({*before, *after})):
                i, j = (bisect.bisect_right(ends, start) - 1 for ends in (before, after))
                cut = _Cut(i, *(slice(start - n, stop - n) for n in (before[i], after[j])))
                self.by_old[axis][i].append(cut)
                self.by_new[axis][j].append(cut)

    def footprint(self) -> int:
        """Return the most elements of old blocks that one new block draws on."""
        return math.prod(
            max(sum(sizes[cut.old] for cut in cuts) for cuts in axis)
            for sizes, axis in zip(self.old, self.by_new, strict=True)
        )

    def offset(self, cuts: tuple[_Cut, ...]) -> int:
        """Return how many bytes into its old block's record an overlap starts."""
        elements, outer = 0, 1
        for sizes, cut in zip(self.old, cuts, strict=True):
            elements = elements * sizes[cut.old] + outer * cut.in_old.start
            outer *= cut.in_old.stop - cut.in_old.start
        return elements * self.dtype.itemsize


@dataclass(frozen=True)
class Record:
    """One written block."""

    store: Store
    place: Any


def write_block(layout: Layout, space: Scratch, block: Numbers, block_id: Place = ()) -> Record:
    """Write one old block."""
    store, overlaps = space.store(), itertools.product(*_at(layout.by_old, block_id))
    parts = (
        np.ascontiguousarray(block[tuple(cut.in_old for cut in cuts)], layout.dtype)
        for cuts in overlaps
    )
    return Record(store, store.write(parts, block.size * layout.dtype.itemsize))


@dataclass(frozen=True)
class Stored:
    """All the records of one array, by old block."""

    layout: Layout
    records: dict[Place, Record]

    @classmethod
    def of(cls, layout: Layout, records: list[Record]) -> Stored:
        return cls(layout, dict(zip(np.ndindex(*map(len, layout.old)), records, strict=True)))

    def block(self, block_id: Place) -> Numbers:
        """Read one new block."""
        layout = self.layout
        out = np.empty(_at(layout.new, block_id), layout.dtype)
        for cuts in itertools.product(*_at(layout.by_new, block_id)):
            record = self.records[tuple(cut.old for cut in cuts)]
            target = out[tuple(cut.in_new for cut in cuts)]
            record.store.read(record.place, layout.offset(cuts), target)
        return out


def _at(axes: Any, block_id: Place) -> list[Any]:
    return [axis[i] for axis, i in zip(axes, block_id, strict=True)]
