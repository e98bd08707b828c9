"""The passes over slabs of whole channels: their sums, and the transform across the sky."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from xlim._types import Array, Numbers, Place
from xlim.compute import threads
from xlim.fourier import checksum, weighting
from xlim.fourier.checks import no_data
from xlim.fourier.fft import complex_type
from xlim.fourier.transform import Transform
from xlim.fourier.weighting import Maps, Overlaps, Sums, WindowSums

Tile = tuple[Place, slice]  # a field, and some of its channels


class SkyModes(NamedTuple):
    """Partly transformed cubes, and what else is needed of their voxels."""

    modes: Array  # (..., cube, z, k_y, k_x)
    overlaps: Overlaps
    patterned: Array  # the sums of the window's checksum
    missing: Array  # where the first of unweighted cubes is NaN, as packed bits


def channel_sums(maps: Maps, *, names: Sequence[str], joint: bool) -> Sums:
    """Check the cubes, and return the sums in each channel: (..., cube, z)."""
    maps, (*batch, depth, _, _) = maps.broadcast(), maps.shape
    sums = Sums(*np.empty((2, *batch, len(names), depth)))

    def work(tile: Tile) -> None:
        field, channels = tile
        found = weighting.channel_sums(maps.part((*field, channels)), names, joint=joint)
        sums.weight[field][:, channels], sums.total[field][:, channels] = found

    threads.each(work, tiles_of(maps, by_channel=True))
    return sums


def forward(
    maps: Maps, channels: Sums, offsets: Numbers, fields: Sums, *, transform: Transform, joint: bool
) -> SkyModes:
    """Mask, weight and start to transform the cubes, one cache-sized tile at a time."""
    maps, (*batch, depth, ny, nx), count = maps.broadcast(), maps.shape, len(maps.values)
    dtype, (n_kz, n_ky, width) = np.result_type(*maps.values), transform.grid.shape
    planes = depth if transform.by_channel else n_kz
    modes = np.empty((*batch, count, planes, n_ky, width // 2 + 1), complex_type(dtype))
    missing = np.zeros((*batch, depth, ny, -(-nx // 8)), np.uint8)
    patterned = np.zeros((*batch, depth, 2, 2))
    means, channel_means = fields.mean, channels.mean

    def work(tile: Tile) -> Overlaps:
        field, part = tile
        slab, out = maps.part((*field, part)), modes[field][:, part]
        if (shifts := offsets[field][:, part, None, None].astype(dtype)).any():
            slab = Maps([*map(np.subtract, slab.values, shifts)])
        if not slab.weights and (channels.weight[field][:, part] == ny * nx).all():
            for cube, target in zip(slab.values, out, strict=True):
                transform.start(cube.astype(dtype, copy=False), target)
            patterned[field][part] = checksum.even_plane_sums(ny, nx)
            return weighting.mask_overlaps(slab.values[0].size)
        if not slab.weights:
            missing[field][part] = np.packbits(np.isnan(slab.values[0]), axis=-1)
        if slab.weights and not channels.weight[field][:, part].any():
            out[...] = 0
            return weighting.mask_overlaps(0)
        levels = means[field], channel_means[field][:, part]
        values, overlaps, patterned[field][part] = weighting.prepared(slab, *levels, joint=joint)
        transform.start(values.astype(dtype, copy=False), out)
        return overlaps

    tiles = tiles_of(maps, by_channel=transform.by_channel)
    overlaps = Overlaps(*np.zeros((len(Overlaps._fields), *batch, count, count)))
    for (field, _), found in zip(tiles, threads.each(work, tiles), strict=True):
        for total, part in zip(overlaps, found, strict=True):
            total[field] += part
    return SkyModes(modes, overlaps, patterned, missing)


def inverse(
    modes: Numbers,
    missing: Numbers,
    weights: Numbers,
    *,
    transform: Transform,
    names: Sequence[str],
    width: int,
) -> Numbers:
    """Undo `forward` for (..., output, z, k_y, k_x), with NaN where the first cube was."""
    for number, name in enumerate(names):
        if not weights[..., number].any():
            raise no_data(name)
    cubes = np.empty((*modes.shape[:-3], *missing.shape[-3:-1], width), modes.real.dtype)

    def work(tile: Tile) -> None:
        (*field, output), part = tile
        out, bits = cubes[(*field, output, part)], missing[(*field, part)]
        transform.undo_start(modes[(*field, output, part)], out)
        if bits.any():
            np.copyto(out, np.nan, where=np.unpackbits(bits, axis=-1, count=width).view(bool))

    threads.each(work, tiles_of(Maps([cubes]), by_channel=transform.by_channel))
    return cubes


def tiles_of(maps: Maps, *, by_channel: bool) -> list[Tile]:
    """Cut each field into cache-sized slabs, or else leave it whole."""
    *batch, depth, ny, nx = maps.shape
    # Weighted cubes are in the cache together. Others mostly go one by one, in larger pieces.
    together = len(maps.values) if maps.weights else -(-len(maps.values) // 4)
    plane_bytes = together * ny * nx * maps.values[0].itemsize
    parts = threads.pieces(depth, plane_bytes) if by_channel else [slice(None)]
    return list(itertools.product(np.ndindex(*batch), parts))


def on_tiles(
    kernel: Callable[..., Sequence[Numbers]], cubes: Sequence[Numbers], count: int
) -> list[Numbers]:
    """Make ``count`` cubes by ``kernel(field, stack)``, from cache-sized stacks of others."""
    maps = Maps(cubes).broadcast()
    out = np.empty((count, *maps.shape), maps.dtype)

    def work(tile: Tile) -> None:
        place = (*tile[0], tile[1])
        for target, values in zip(out, kernel(tile[0], maps.part(place).values), strict=True):
            target[place] = values

    threads.each(work, tiles_of(maps, by_channel=True))
    return list(out)


def window_sums(count: int, windows: list[Numbers]) -> WindowSums:
    """Sum a slab of the windows of ``count`` cubes, or of the one that they share."""
    maps = Maps(windows).broadcast()
    sums, tiles = np.zeros((2, *maps.shape[:-3], count, count)), tiles_of(maps, by_channel=True)
    patterned = np.empty((*maps.shape[:-2], 2, 2))

    def work(tile: Tile) -> tuple[Numbers, Numbers]:
        stack = np.array(maps.part(place := (*tile[0], tile[1])).values)
        patterned[place] = checksum.plane_sums(stack)
        return weighting.with_squares(stack)

    for (field, _), found in zip(tiles, threads.each(work, tiles), strict=True):
        sums[:, *field] += found
    return WindowSums(sums[0], sums[1], patterned)
