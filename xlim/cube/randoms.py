"""Telling whether gridded catalogues share their randoms, and so a part of their noise.

A cube keeps a sketch of its randoms: the lowest few hashes of their rounded positions. Two sets
that overlap have hashes in common, whatever their order, weights or precision (MinHash).
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from xlim._types import Numbers
from xlim._warning import warn
from xlim.cube.dataset import RANDOMS, SHOT_NOISE_TAG
from xlim.cube.shot_noise import shot_noise_of

_HASHES, _SHARED = 24, 3
_MOST_REPEATED = 0.002
_ROUNDING = {"redshift": 1e-4, "x": 0.01, "y": 0.01, "z": 0.01}
_ANGLE_ROUNDING = 1e-3  # degrees


def sketch_of(places: Mapping[str, Numbers]) -> list[str]:
    """Sketch the positions, and the directions alone: samples may share only those."""
    steps = {
        name: np.nan_to_num(np.asarray(values, float), posinf=0, neginf=0)
        / _ROUNDING.get(name, _ANGLE_ROUNDING)
        for name, values in sorted(places.items())
    }
    across = [10 * each for name, each in steps.items() if name not in ("redshift", "z")]
    return _lowest_hashes(list(steps.values())) + _lowest_hashes(across)


def _lowest_hashes(columns: Sequence[Numbers]) -> list[str]:
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        hashes = _mixed(hashes + np.rint(column).astype(np.int64).view(np.uint64))
    lowest = np.unique(hashes)
    if len(lowest) < (1 - _MOST_REPEATED) * len(hashes):
        # Points that repeat would recur by chance in other randoms, so only the whole set counts.
        lowest = _mixed(hashes.sum(keepdims=True) + np.arange(_SHARED, dtype=np.uint64))
    return [f"{each % 16**6:06x}" for each in lowest[:_HASHES].tolist()]


def _mixed(bits: Numbers) -> Numbers:
    """Scramble 64-bit numbers, as SplitMix64 does."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits


def with_sketch(contrast: xr.DataArray, sketch: Sequence[str]) -> xr.DataArray:
    """Record it twice: filters and files keep the attribute, and `concat` joins the coordinate."""
    record = f"{contrast.attrs[SHOT_NOISE_TAG]}: {' '.join(sketch)}"
    coordinate = xr.Variable((), np.array(" ".join(sketch), object), {SHOT_NOISE_TAG: RANDOMS})
    return contrast.assign_attrs({RANDOMS: record}).assign_coords({RANDOMS: coordinate})


def warn_if_cubes_share_randoms(cubes: Sequence[xr.DataArray]) -> None:
    """Notice cubes of different catalogues whose noise is partly the same."""
    records = [(cube.name, *str(cube.attrs.get(RANDOMS, "")).partition(":")[::2]) for cube in cubes]
    for (name, tag, sketch), (other, its_tag, its_sketch) in itertools.combinations(records, 2):
        if tag != its_tag and _overlap(sketch, its_sketch):
            _warn(f"The catalogues {name!r} and {other!r}")


def warn_if_splits_share_randoms(
    cube: xr.DataArray, places: Sequence[Mapping[Hashable, int]]
) -> None:
    """Notice the same of the splits of one cube, which lie at ``places``."""
    if RANDOMS in cube.coords and RANDOMS in cube.attrs:
        splits = [cube[RANDOMS].variable.isel(at, missing_dims="ignore") for at in places]
        sketches = [str(each.values.flat[0]) for each in splits]
        if any(itertools.starmap(_overlap, itertools.combinations(sketches, 2))):
            _warn(f"The splits of {cube.name!r}")


def _overlap(first: str, second: str) -> bool:
    return len(set(first.split()) & set(second.split())) >= _SHARED


def _warn(subject: str) -> None:
    warn(
        f"{subject} were gridded with the same randoms, whose noise correlates them falsely. Give "
        "each its own part, such as randoms[0::2] and randoms[1::2], or a selection."
    )


def with_empty_voxels(cube: xr.DataArray) -> xr.DataArray:
    """Return a contrast that is -1 where it has no object. In an FKP field, randoms blur that."""
    if RANDOMS not in cube.attrs or (sigma := shot_noise_of(cube)) is None:
        return cube
    # One object adds about sigma^2.
    is_empty = (cube <= 0) & (cube + 1 < sigma**2 / 2)
    return cube.where(~is_empty, -1)
