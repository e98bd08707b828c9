"""Multiplication of cubes in memory by a stationary matrix, on a grid that may be larger."""

from __future__ import annotations

import itertools

import numpy as np

from xlim._types import Numbers
from xlim.compute.threads import pieces, run
from xlim.fourier import fft
from xlim.fourier.depth_pass import mix
from xlim.fourier.response import BinnedResponse


def multiply(
    cubes: Numbers,
    table: Numbers,
    response: BinnedResponse,
    threads: int,
    *,
    shape: tuple[int, ...] | None = None,
    window: Numbers | None = None,
    add: bool = False,
) -> Numbers:
    """Mix ``cubes`` (cube, z, y, x) with ``table`` (entry, output, cube), and crop to ``shape``.

    The cubes are zero-padded to the response's grid; no FFT is spent on rows of pure padding.
    ``window`` multiplies both the input and the output, and ``add`` adds the input to that, while
    each slab is in the cache.
    """
    depth, ny, nx = response.binning.grid.shape
    shape, n_kx = shape or cubes.shape[1:], nx // 2 + 1
    modes = np.empty((*cubes.shape[:2], ny, n_kx), fft.complex_type(cubes.dtype))
    mixed = modes[: table.shape[1], : shape[0]]
    out = np.empty((table.shape[1], *shape), cubes.dtype)

    def forward(index: tuple[int, slice]) -> None:
        fft.sky_forward(
            cubes[index] if window is None else cubes[index] * window[index], (ny, nx), modes[index]
        )

    def along_depth(rows: slice) -> None:
        tile = fft.depth_forward(modes[:, :, rows], depth)
        results = mix(tile, table, response, range(rows.start, rows.stop))
        for values, target in zip(results, mixed[:, :, rows], strict=True):
            fft.depth_inverse(values, target)

    def inverse(index: tuple[int, slice]) -> None:
        fft.sky_inverse(mixed[index], nx, out[index])
        if window is not None:
            out[index] *= window[index]
        if add:
            out[index] += cubes[index]

    run(forward, _slabs(modes), threads)
    run(along_depth, pieces(ny, depth * n_kx * modes.itemsize), threads)
    run(inverse, _slabs(mixed), threads)
    return out


def _slabs(cubes: Numbers) -> list[tuple[int, slice]]:
    return list(itertools.product(range(len(cubes)), pieces(cubes.shape[1], cubes[0, 0].nbytes)))
