"""The products of several cubes' modes that are summed into bins.

Each kind yields stacks, of ``len(self)`` products in all, from a real stack that it may overwrite.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xlim._types import Numbers

_SINGLE_RANGE = (1e-9, 1e14)  # of modes whose squares float32 can sum


@dataclass(frozen=True)
class AllPairs:
    """Every pair of ``count`` cubes, in the order of `numpy.triu_indices`, then each square.

    Only the first has its fourth moment measured, unless ``every_moment`` is set.
    """

    count: int
    every_moment: bool = False

    def __len__(self) -> int:
        return self.count * (self.count + 1) // 2

    def __call__(self, stack: Numbers) -> Iterator[Numbers]:
        stack = stack.astype(float, order="C")
        for first in range(self.count - 1):
            yield stack[first] * stack[first + 1 :]
        yield np.square(stack, out=stack)

    @property
    def n_moments(self) -> int:
        return len(self) if self.every_moment else 1

    def of_powers(self, powers: Numbers, out: Numbers) -> Iterator[Numbers]:
        """Yield the same products of a stack of powers, the fourth moments, each in ``out``."""
        numbers = range(self.count)
        pairs = [*itertools.combinations(numbers, 2), *zip(numbers, numbers, strict=True)]
        for i, j in pairs[: self.n_moments]:
            yield np.multiply(powers[i : i + 1], powers[j : j + 1], out=out)

    def from_matrix(self, matrix: Numbers) -> Numbers:
        """Rearrange (..., i, j) as (..., product)."""
        rows, columns = np.hstack([np.triu_indices(self.count, 1), np.diag_indices(self.count)])
        return matrix[..., rows, columns]

    def as_matrix(self, sums: Numbers) -> Numbers:
        """Rearrange (..., product, bin) as (..., bin, i, j)."""
        rows, columns = np.triu_indices(self.count, 1)
        place = np.diag(np.arange(len(rows), len(self)))
        place[rows, columns] = place[columns, rows] = np.arange(len(rows))
        return np.moveaxis(sums[..., place, :], -1, -3)


@dataclass(frozen=True)
class DisjointPairs:
    """The sum over ordered pairs that differ along every axis of ``shape``, then each square.

    Inclusion and exclusion over the axes gives that sum from squared partial sums, so the cost
    grows with the number of cubes and not with the number of pairs.
    """

    shape: tuple[int, ...]
    n_moments: ClassVar[int] = 1

    def __len__(self) -> int:
        return 1 + int(np.prod(self.shape))

    def used(self) -> Numbers:
        """Return 1 for every two cubes that make a pair, and 0 for the others."""
        places = np.indices(self.shape).reshape(len(self.shape), -1)
        return (places[:, :, None] != places[:, None, :]).all(axis=0).astype(float)

    def __call__(self, stack: Numbers) -> Iterator[Numbers]:
        stack = _squarable(stack, [stack.max()])
        total = np.zeros(stack[0].size, stack.dtype)
        for each, sign in _partial_sums(stack.reshape(*self.shape, -1)):
            total += sign * np.square(each, out=each).reshape(-1, total.size).sum(axis=0)
        yield total.reshape(stack[:1].shape)
        yield stack  # squared by now

    def of_powers(self, powers: Numbers, out: Numbers) -> Iterator[Numbers]:
        """Yield the first product of a stack of powers, the fourth moment, in ``out``."""
        flat, total = powers.reshape(*self.shape, -1), out.reshape(-1)
        total[:] = 0
        for each, sign in _partial_sums(flat):
            rows = each.reshape(-1, total.size)
            total += sign * np.einsum("im,im->m", rows, rows)
        yield out


@dataclass(frozen=True)
class FirstOnly:
    """Only the first of some ``products``: a spectrum's own, without what its errors need."""

    products: AllPairs | DisjointPairs

    def __len__(self) -> int:
        return 1

    def __call__(self, stack: Numbers) -> Iterator[Numbers]:
        if isinstance(self.products, DisjointPairs):
            yield next(self.products(stack))
        else:
            stack = _squarable(stack, [each.max() for each in stack])
            yield np.multiply(stack[:1], stack[-1:], out=stack[:1])


@dataclass(frozen=True)
class SignalAndNoise:
    """The first of some ``products``: of a signal's cubes, of the noise's, and their cross term.

    The stack has the two in that order. For a cross spectrum it ends with the other cube, and the
    third product is that cube's square.
    """

    products: AllPairs | DisjointPairs

    def __len__(self) -> int:
        return 3

    def __call__(self, stack: Numbers) -> Iterator[Numbers]:
        stack = _squarable(stack, [each.max() or 1 for each in stack])
        if isinstance(self.products, DisjointPairs):
            signal, noise = np.split(stack, 2)
            partners = np.tensordot(self.products.used().astype(stack.dtype), signal, 1)
            yield np.einsum("i...,i...->...", partners, signal)[None]
            cross_term = 2 * np.einsum("i...,i...->...", partners, noise)[None]
            yield next(self.products(noise))
            yield cross_term
        elif self.products.count == 2:
            yield np.multiply(stack, stack[2].copy(), out=stack)
        else:
            cross_term = 2 * stack[:1] * stack[1:]
            yield np.square(stack, out=stack)
            yield cross_term


@dataclass(frozen=True)
class MirroredPowers:
    """The power I of ``count`` cubes, then ``I^2``, and then ``2 I I' - I^2``.

    I' is the power of the mode with k_z reversed. The last is 0 on average if the two are
    independent and Gaussian, and is left at 0 where they are one mode.
    """

    count: int

    def __len__(self) -> int:
        return 3 * self.count

    def __call__(self, stack: Numbers) -> Iterator[Numbers]:
        power = np.square(stack, dtype=float).sum(axis=-1, keepdims=True)
        excess = power * (2 * np.roll(power[:, ::-1], 1, axis=1) - power)
        excess[:, 2 * np.arange(stack.shape[1]) % stack.shape[1] == 0] = 0
        yield np.concatenate([power, np.square(power), excess])


@dataclass(frozen=True)
class Mixed:
    """Each of some ``products``, with one factor from each half of the stack, either way round."""

    products: Plain

    def __len__(self) -> int:
        return len(self.products)

    def __call__(self, stack: Numbers) -> Iterator[Numbers]:
        first, second = np.split(stack.astype(float), 2)
        for plus, minus in zip(
            self.products(first + second), self.products(first - second), strict=True
        ):
            yield (plus - minus) / 4


Plain = AllPairs | DisjointPairs | FirstOnly | SignalAndNoise
Products = Plain | Mixed | MirroredPowers


def _partial_sums(stack: Numbers) -> list[tuple[Numbers, int]]:
    """Sum (*shape, mode) over each set of its first axes, and give each sum's sign."""
    sums = [(stack, (-1) ** (stack.ndim - 1))]
    for axis in range(stack.ndim - 1):
        sums += [(each.sum(axis, keepdims=True), -sign) for each, sign in sums]
    return sums


def _squarable(stack: Numbers, peaks: list[float]) -> Numbers:
    """Unlike a covariance, a spectrum is never inverted, so it can do with single precision."""
    fits = all(_SINGLE_RANGE[0] < peak < _SINGLE_RANGE[1] for peak in peaks)
    return np.array(stack, stack.dtype if fits else float, order="C", copy=None)
