"""The products of several cubes' modes that are summed into bins."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xlim._types import Numbers


class Products(Protocol):
    """Yields ``len(self)`` new float64 arrays from real arrays stacked on the first axis."""

    def __len__(self) -> int: ...

    def __call__(self, stack: Numbers) -> Iterator[Numbers]: ...


@dataclass(frozen=True)
class AllPairs:
    """Every pair of ``count`` cubes, in the order of `numpy.triu_indices`."""

    count: int

    def __len__(self) -> int:
        return self.count * (self.count + 1) // 2

    def __call__(self, stack: Numbers) -> Iterator[Numbers]:
        for first, second in itertools.combinations_with_replacement(range(self.count), 2):
            product = stack[first].astype(float, order="C")
            product *= product if first == second else stack[second]
            yield product

    def as_matrix(self, sums: Numbers) -> Numbers:
        """Rearrange (..., product, bin) as (..., bin, i, j)."""
        rows, columns = np.triu_indices(self.count)
        place = np.empty((self.count, self.count), int)
        place[rows, columns] = place[columns, rows] = np.arange(len(self))
        return np.moveaxis(sums[..., place, :], -1, -3)


@dataclass(frozen=True)
class DisjointPairs:
    """The sum over ordered pairs that differ along every axis of ``shape``, then each square.

    Inclusion and exclusion over the axes gives that sum from squared partial sums, so the cost
    grows with the number of cubes and not with the number of pairs.
    """

    shape: tuple[int, ...]

    def __len__(self) -> int:
        return 1 + int(np.prod(self.shape))

    def used(self) -> Numbers:
        """Return 1 for every two cubes that make a pair, and 0 for the others."""
        places = np.indices(self.shape).reshape(len(self.shape), -1)
        return (places[:, :, None] != places[:, None, :]).all(axis=0).astype(float)

    def __call__(self, stack: Numbers) -> Iterator[Numbers]:
        axes, stack = range(len(self.shape)), stack.astype(float, order="C")
        splits = stack.reshape(*self.shape, -1)
        total = np.zeros(splits.shape[-1])
        for n_free in range(len(axes) + 1):
            for free in itertools.combinations(axes, n_free):
                sums = (splits.sum(free) if free else splits).reshape(-1, total.size)
                total += (-1) ** (len(axes) - n_free) * np.einsum("ij,ij->j", sums, sums)
        yield total.reshape(stack.shape[1:])
        for cube in stack:
            yield cube * cube
