"""The wavenumbers of a regular grid.

Nothing in xlim depends on the sign of a wavenumber, so tables over modes are *folded*: they hold
only k >= 0 along the line of sight, as the real FFT already does along x.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xlim._types import Numbers

ModeFunction = Callable[[Numbers, Numbers], Numbers]  # of k_perp and k_par
COMPONENTS: dict[str, ModeFunction] = {
    "k": np.hypot,
    "k_perp": lambda k_perp, k_par: k_perp,
    "k_par": lambda k_perp, k_par: k_par,
}
ALL_K = (0.0, math.inf)
# A mode that lies on an edge but for rounding belongs to the upper bin, in any axis order.
_EDGE_ROUNDING = 1 - 1e-11


@dataclass(frozen=True)
class Grid:
    """Voxel counts and sizes along (line of sight, y, x)."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def voxel_volume(self) -> float:
        return math.prod(self.spacing)

    def wavenumbers(self, axis: int) -> Numbers:
        """Return the distinct values of ``|k|`` along an axis."""
        return 2 * np.pi * np.fft.rfftfreq(self.shape[axis], self.spacing[axis])

    def multiplicity(self, axis: int) -> Numbers:
        """Return how many modes of the full grid share each of `wavenumbers`."""
        return np.bincount(mirrored(np.arange(self.shape[axis]), self.shape[axis]))

    def row_wavenumbers(self, rows: range) -> Numbers:
        """Return ``|k_y|`` for rows of the transform."""
        return self.wavenumbers(1)[mirrored(np.asarray(rows), self.shape[1])]

    def cylinder(self, rows: range) -> tuple[Numbers, Numbers]:
        """Return k_perp and k_par for rows of the folded transform, ready to broadcast."""
        k_perp = np.hypot(self.row_wavenumbers(rows)[:, None], self.wavenumbers(2))
        return k_perp[None], self.wavenumbers(0)[:, None, None]

    def tabulate(self, function: ModeFunction, rows: range) -> Numbers:
        """Return a function's value for each mode in rows of the folded transform."""
        k_perp, k_par = self.cylinder(rows)
        return np.broadcast_to(function(k_perp, k_par), (k_par.size, *k_perp.shape[1:]))

    def k_limits(self, name: str = "k") -> tuple[float, float]:
        """Return the smallest non-zero ``k``, ``k_perp`` or ``k_par``, and the largest."""
        axes = [
            self.wavenumbers(n) for n in {"k": (0, 1, 2), "k_perp": (1, 2), "k_par": (0,)}[name]
        ]
        ends = [k[-1] for k in axes]
        highest = math.hypot(*ends) if name == "k" else math.sqrt(np.square(ends).sum())
        return min(k[1] for k in axes if k.size > 1), highest


def squared_limits(edges: tuple[float, ...]) -> Numbers:
    """Return the values of k squared at which bins with these edges begin."""
    return np.square(np.multiply(edges, _EDGE_ROUNDING))


def within(k_range: tuple[float, ...], k_perp: Numbers, k_par: Numbers) -> Numbers:
    """Return where ``lower <= k < upper``, with the same rounding as at a bin's edge."""
    lower, upper = squared_limits(k_range)
    squares = k_perp**2 + k_par**2
    return (squares >= lower) & (squares < upper)


def fold(stack: Numbers) -> Numbers:
    """Add the negative line-of-sight modes of (n, k_z, ...) to the positive ones, in place."""
    depth = stack.shape[1]
    for values in stack:  # one at a time, or NumPy would suspect an overlap, and copy
        values[1 : depth - depth // 2] += values[: depth // 2 : -1]
    return stack[:, : depth // 2 + 1]


def scale(modes: Numbers, folded: Numbers) -> Numbers:
    """Multiply modes by a folded table of gains."""
    half = len(folded)
    result = np.empty_like(modes)
    np.multiply(modes[:half], folded, out=result[:half])
    np.multiply(modes[half:], folded[len(modes) - half : 0 : -1], out=result[half:])
    return result


def mirrored(index: Numbers, length: int) -> Numbers:
    """Return where modes of a full axis lie in a folded table."""
    return np.minimum(index, length - index)
