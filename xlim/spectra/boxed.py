"""A curved sky's weighted maps in its box, where errors and expected spectra work as usual."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import scipy

from xlim._types import Array, Numbers
from xlim.compute import blocks
from xlim.compute.steps import Output, Step
from xlim.fourier.nufft import Plan, Rays
from xlim.fourier.weighting import Maps
from xlim.spectra.crossing import Crossing, window_overlaps

# A window in the box is smoothed over this many cells, and cut below this share of its typical
# value, since it rings and shows the voxels' lattice.
_SMOOTHING, _LEAST_WINDOW = 0.7, 0.03


class Windowed(NamedTuple):
    """Maps on the grid of the modes, and the sums of ``w_i w_j`` and of its square over that."""

    maps: Maps
    overlap: Array
    squared: Array


def in_place(crossing: Crossing) -> Windowed:
    """Return `Crossing.weighted`. A curved sky's become fields in the box with the same modes."""
    maps, rays = crossing.weighted(), crossing.aligned.rays
    if rays is None:
        return Windowed(maps, *window_overlaps(maps.weights, len(maps.values)))
    sizes = dict(zip(("depth", "height", "width"), rays.grid.shape, strict=True))
    each = Output("depth height width", sizes, maps.dtype)
    gives = Maps([each] * len(maps.values), [each] * len(maps.weights))
    boxed = Step(functools.partial(_boxed, rays), ["z y x"], gives)(blocks.slabs(maps, whole=True))
    return Windowed(boxed, *_overlaps(maps, rays, len(maps.values)))


def unrolled(crossing: Crossing) -> Windowed:
    """Return the windows alone. A curved sky's rays are laid side by side, along the box's axis.

    What a beam, a flagged channel or a model does depends on the local line of sight, which this
    keeps. It stretches the footprint, which matters only to the widest modes.
    """
    maps, rays, count = (
        crossing.weighted(with_values=False),
        crossing.aligned.rays,
        len(crossing.names),
    )
    if rays is None:
        return Windowed(maps, *window_overlaps(maps.weights, count))
    roots = _inverse(np.sqrt(rays.volumes(maps.dtype)))
    gaps = [(0, 0)] * (len(maps.shape) - 3) + [
        (0, n - m) for n, m in zip(rays.grid.shape, roots.shape, strict=True)
    ]
    return Windowed(
        Maps([], [np.pad(each * roots, gaps) for each in maps.weights]),
        *_overlaps(maps, rays, count),
    )


def _overlaps(maps: Maps, rays: Rays, count: int) -> tuple[Array, Array]:
    """Return the sums of ``v w_i w_j`` and ``v (w_i w_j)^2``, from windows that are ``v w``."""
    inverse = _inverse(rays.volumes(maps.dtype))
    first, second = (
        window_overlaps([w * inverse**p for w in maps.weights], count) for p in (0.5, 0.75)
    )
    return first[0], second[1]


def _inverse(values: Numbers) -> Numbers:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


def _boxed(rays: Rays, maps: Maps) -> Maps:
    maps, shape = maps.broadcast(), rays.grid.shape
    plan, batch = Plan(rays, maps.dtype), maps.shape[:-3]
    out = Maps(*([np.empty((*batch, *shape), maps.dtype) for _ in part] for part in maps))
    for field in np.ndindex(batch):
        for cube, target in zip(maps.values, out.values, strict=True):
            target[field] = scipy.fft.irfftn(plan.to_modes(plan.points(cube[field])), shape)
        for cube, target in zip(maps.weights, out.weights, strict=True):
            modes = scipy.ndimage.fourier_gaussian(
                plan.to_modes(plan.points(cube[field])), _SMOOTHING, shape[2]
            )
            window = scipy.fft.irfftn(modes, shape)
            typical = np.vdot(window, window) / (window.sum() or 1)
            target[field] = np.where(window > _LEAST_WINDOW * typical, window, 0)
    return out
