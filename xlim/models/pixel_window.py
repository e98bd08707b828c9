"""The pixel window: what averaging over voxels does to the sky's power, aliasing included.

A voxel of sides d multiplies each mode by ``W = prod sinc(k_i d_i / 2)``. So does a catalogue's
assignment to nearest cells, and cloud-in-cell does so twice. Sampling at the voxels' centres then
folds each mode onto its images ``q = k + 2 pi n / d``, for whole n (Jing 2005, ApJ 620, 559):

    P_map(k) = sum over n of W(q)^p B(q) P(q) / B(k)

Here p counts the factors of both maps, and B is the product of the beams that the sky met before it
was averaged. The whole beam ``B(k)`` is applied elsewhere. With no beam, white power stays white in
nearest cells, since then the sum of ``W^2`` is 1.

Along each axis, the images up to ``|n| = 2`` are summed. The weight of all the others is known in
closed form, and is placed at ``|n| = 4.5``. The result is averaged over the direction of k_perp.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from xlim._types import Numbers
from xlim.fourier.grid import ModeFunction
from xlim.fourier.nodes import interpolation_matrix, stencils
from xlim.fourier.rings import Rings, off_origin

FARTHEST_IMAGE = 4.5
_IMAGES = np.array([0, -1, 1, -2, 2])
# The sum of W^p over all images along an axis is 1, less this times sin^2(k d / 2).
_DEFICITS = {2: 0, 3: 1 / 2, 4: 2 / 3}
_NODE_SPACING = 1.12
_GROUPS = 4
_NEGLIGIBLE = 1e-9


class _Channels(NamedTuple):
    """Channels that are alike, with their fraction of the weight. Lengths are in Mpc."""

    fraction: float
    height: float
    width: float
    sky_beams: float  # the sum of both maps' variances, before their voxels
    all_beams: float


@dataclass(frozen=True, eq=False)
class PixelWindow:
    """The ``order`` p, and for one channel or each its voxels' ``sides`` and beams' variances."""

    order: int
    sides: Numbers
    sky_beams: Numbers
    all_beams: Numbers

    def on(self, rings: Rings, channel_weights: Numbers) -> Aliasing:
        """Return its action on a grid's modes, for channels that count by these weights."""
        rows = np.column_stack(np.broadcast_arrays(*self.sides.T, self.sky_beams, self.all_beams))
        weights = channel_weights if len(rows) > 1 and channel_weights.any() else np.ones(len(rows))
        rows, weights = rows[weights > 0], weights[weights > 0] / weights.sum()
        order = np.lexsort((rows[:, 4], rows[:, 1]))
        groups = tuple(
            _Channels(weights[each].sum(), *np.average(rows[each, 1:], 0, weights[each]))
            for each in np.array_split(order, min(len(order), _GROUPS))
        )
        return _aliasing(rings, self.order, float(np.sqrt(weights @ rows[:, 0] ** 2)), groups)

    @property
    def reach(self) -> tuple[float, float]:
        """The largest k_perp and k_par of any image."""
        depth, *across = 2 * np.pi * FARTHEST_IMAGE / self.sides.min(axis=0)
        return float(np.hypot(*across)), float(depth)


@dataclass(frozen=True, eq=False)
class Aliasing:
    """The linear map from a model to the power of the voxels, as a table (k_par, ring).

    Images lie at high k, where a model is smooth, so it is interpolated there from ``nodes``.
    """

    nodes: Numbers  # in k_perp
    k_par: Numbers  # (image, k_par), with the mode itself first
    along: Numbers  # their weights
    own: Numbers  # (ring): the weight of the mode's own k_perp
    at_own: Numbers  # (node, ring): that, interpolated from the nodes
    at_images: Numbers  # (node, ring): the same of its images across the sky

    def apply(self, model: ModeFunction, table: Numbers) -> Numbers:
        """Return the voxels' power, given also the model's own table."""
        values = off_origin(model, self.nodes, self.k_par[..., None]) * self.along[..., None]
        beyond = values[1:].sum(axis=0)
        unaliased = self.along[0, :, None] * self.own * table
        return unaliased + beyond @ self.at_own + (values[0] + beyond) @ self.at_images

    def transposed(
        self, kernel: Numbers, k_perp: Numbers
    ) -> Iterator[tuple[Numbers, Numbers, Numbers]]:
        """Turn weights of the voxels' power into those of the model: (k_perp, k_par, weights)."""
        yield k_perp, self.k_par[0], kernel * self.along[0, :, None] * self.own
        of_images, of_own = kernel @ self.at_images.T, kernel @ self.at_own.T
        for image, (k_par, along) in enumerate(zip(self.k_par, self.along, strict=True)):
            yield self.nodes, k_par, along[:, None] * (of_images + of_own * (image > 0))


def shot_noise_in_clouds(rings: Rings) -> Numbers:
    """Return the power of cloud-in-cell's shot noise, over that of nearest cells: (k_par, ring)."""
    grid = rings.grid
    along, rows, columns = (
        1 - _DEFICITS[4] * np.sin(grid.wavenumbers(n) * grid.spacing[n] / 2) ** 2 for n in range(3)
    )
    plane = np.outer(rows * grid.multiplicity(1), columns * grid.multiplicity(2))
    return np.outer(along, np.bincount(rings.of_plane().ravel(), plane.ravel()) / rings.in_plane)


@functools.lru_cache(maxsize=8)
def _aliasing(rings: Rings, order: int, depth: float, groups: tuple[_Channels, ...]) -> Aliasing:
    grid, ring = rings.grid, rings.of_plane()
    highest = 2 * np.pi * FARTHEST_IMAGE * max(np.hypot(1 / g.height, 1 / g.width) for g in groups)
    lowest, highest = rings.k_perp[1], max(highest, rings.k_perp[-1])
    count = int(np.log(highest / lowest) / np.log(_NODE_SPACING)) + 4
    nodes = np.append(0, np.geomspace(lowest, highest, count))
    k_y, k_x = grid.wavenumbers(1), grid.wavenumbers(2)
    squares = np.add.outer(k_y**2, k_x**2)
    # At each k_perp, channels count by how much of it their beams leave.
    logs = np.array([np.log(g.fraction) - g.all_beams * squares / 2 for g in groups])
    in_ring = np.outer(grid.multiplicity(1), grid.multiplicity(2)) / rings.in_plane[ring]
    own, at_images = np.zeros(ring.max() + 1), np.zeros((nodes.size, ring.max() + 1))
    for group, fraction in zip(groups, scipy.special.softmax(logs, axis=0), strict=True):
        rows, columns = (
            zip(*_images(k, side, order), strict=True)
            for k, side in ((k_y, group.height), (k_x, group.width))
        )
        for number, ((q_y, w_y), (q_x, w_x)) in enumerate(itertools.product(rows, columns)):
            images = np.add.outer(q_y**2, q_x**2)
            beam = np.exp((-group.sky_beams * (images - squares) / 2).clip(max=50))
            weights = np.outer(w_y, w_x) * beam * fraction
            if not number:
                own += np.bincount(ring.ravel(), (weights * in_ring).ravel())
            elif (used := np.abs(weights) > _NEGLIGIBLE).any():
                places, parts = stencils(nodes, np.sqrt(images[used]).clip(lowest))
                parts *= (weights * in_ring)[used]
                flat = np.bincount(
                    (places * own.size + ring[used]).ravel(), parts.ravel(), at_images.size
                )
                at_images += flat.reshape(at_images.shape)
    k_par, along = _images(rings.k_par, depth, order)
    k_par[1:] = k_par[1:].clip(rings.k_par[1])
    at_own = interpolation_matrix(nodes, rings.k_perp).T * own
    return Aliasing(nodes, k_par, along, own, at_own, at_images)


def _images(k: Numbers, side: float, order: int) -> tuple[Numbers, Numbers]:
    """Return ``|q|`` and ``W^p`` along one axis, (image, k). The last stands for all the rest."""
    q = k + 2 * np.pi * _IMAGES[:, None] / side
    weights = np.sinc(q * side / (2 * np.pi)) ** order
    rest = 1 - _DEFICITS[order] * np.sin(k * side / 2) ** 2 - weights.sum(axis=0)
    farthest = np.full(k.shape, 2 * np.pi * FARTHEST_IMAGE / side)
    return np.vstack([np.abs(q), farthest]), np.vstack([weights, rest])
