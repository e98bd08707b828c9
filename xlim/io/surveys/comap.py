"""COMAP maps, in the HDF5 layouts of both generations of its pipeline."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlim._types import Numbers
from xlim.cube.aligned import float_type
from xlim.cube.dataset import ANCILLARY, DEFAULT_CUBE
from xlim.cube.lines import LINES
from xlim.io.source import Source, Window, on_demand
from xlim.io.surveys import hdf5

_LINE = {"line": "CO(1-0)", "rest_frequency": LINES["CO(1-0)"]}
_KINDS = {
    "intensity": {"units": "K"},
    "noise": {"units": "K", "long_name": "standard deviation of the noise"},
    "hits": {"units": "1", "long_name": "number of samples"},
}
# The newer pipeline names a split in four characters, which may be digits, and then its half.
_SPLITS = re.compile(r"([A-Za-z]\w{3})([01])"), re.compile(r"([A-Za-z]+)(\d+)")
_MOST_SPLITS = 4096


@dataclass(frozen=True)
class _Map:
    """A map's arrays: one path, or one for each combination of ``splits``."""

    suffix: str
    paths: dict[tuple[int, ...], str]
    splits: tuple[str, ...] = ()
    leading: tuple[str, ...] = ()


def read_comap(source: Source) -> xr.Dataset:
    """Open every map, with its noise and hits, on one frequency axis."""
    with hdf5.opened(source) as file:
        newer = "freq_centers" in file
        keys = ("freq_centers", "dec_centers", "ra_centers") if newer else ("freq", "y", "x")
        frequency, dec, ra = (hdf5.labels(file, key) for key in keys)
        grid, order = (*frequency.shape, dec.size, ra.size), np.argsort(frequency.ravel())
        variables: dict[str, xr.Variable] = {}
        for each in _maps(file, len(grid)):
            variables |= _variables(source, file, each, grid, order, "sigma_wn" if newer else "rms")
        attrs = (
            {"patch_center": hdf5.labels(file, "patch_center")} if "patch_center" in file else {}
        )
    coords: dict[str, Any] = {
        "frequency": ("frequency", frequency.ravel()[order], {"units": "GHz"}),
        "dec": ("dec", dec.ravel(), {"units": "deg"}),
        "ra": ("ra", ra.ravel(), {"units": "deg"}),
    }
    dataset = xr.Dataset(variables, coords, attrs | {DEFAULT_CUBE: next(iter(variables))})
    if "feed" in dataset.dims:
        dataset.coords["feed_number"] = "feed", 1 + np.arange(dataset.sizes["feed"])
    return dataset


def _maps(file: Any, rank: int) -> Iterator[_Map]:
    for name in [name for name in ("map_coadd", "map_beam") if name in file][:1]:
        yield _Map("", {(): name})
    for name, dim in ("map", "feed"), ("map_saddlebag", "saddlebag"):
        if name in file:
            yield _Map(f"_{dim}", {(): name}, leading=(dim,)[: hdf5.array(file, name).ndim - rank])
    for key in hdf5.group(file, "jackknives"):
        if key.startswith("map_") and "_pca_" not in key:
            path = f"jackknives/{key}"
            leading = (key[4:], "feed")[: hdf5.array(file, path).ndim - rank]
            yield _Map(key[3:], {(): path}, leading=leading)
    for name in hdf5.group(file, "multisplits"):
        yield from _multisplits(file, f"multisplits/{name}", rank)


def _multisplits(file: Any, group: str, rank: int) -> Iterator[_Map]:
    """Gather keys such as ``map_elev0ambt1`` into arrays with a dimension for each split."""
    sets: dict[tuple[str, tuple[str, ...]], dict[tuple[int, ...], str]] = {}
    for key in hdf5.group(file, group):
        if key.startswith("map_") and "_pca_" not in key and (parts := _splits_in(key)):
            splits, place = zip(*parts, strict=True)
            dim = "saddlebag" if "_saddlebag_" in key else "feed"
            sets.setdefault((dim, splits), {})[tuple(map(int, place))] = f"{group}/{key}"
    for (dim, splits), paths in sets.items():
        suffix = "_".join(["", *([dim] if dim != "feed" else []), *splits])
        first = hdf5.array(file, next(iter(paths.values())))
        yield _Map(suffix, paths, splits, (dim,)[: first.ndim - rank])


def _splits_in(key: str) -> list[tuple[str, str]]:
    name = key.rpartition("_")[2]
    return _SPLITS[not re.fullmatch(f"(?:{_SPLITS[0].pattern})+", name)].findall(name)


def _variables(
    source: Source, file: Any, each: _Map, grid: tuple[int, ...], order: Numbers, noise: str
) -> dict[str, xr.Variable]:
    first = hdf5.array(file, next(iter(each.paths.values())))
    stored = (*first.shape[: len(each.leading)], *grid)
    prefixes = {"intensity": "map", "noise": noise, "hits": "nhit"}
    if not all(_sibling(path, "nhit") in file for path in each.paths.values()):
        del prefixes["hits"]
    for name in (
        _sibling(path, prefix) for path in each.paths.values() for prefix in prefixes.values()
    ):
        if name not in file:
            raise ValueError(f"it has no {name!r}, which says which voxels were observed.")
        if hdf5.array(file, name).shape != stored:
            raise ValueError(
                f"its {name!r} has shape {file[name].shape}, but its axes give {stored}."
            )
    counts = (np.max(list(each.paths), axis=0) + 1).astype(int).tolist()
    if math.prod(counts) > _MOST_SPLITS:
        raise ValueError(f"the numbers in the names {list(each.paths.values())[:8]} are too large.")
    shape = (*counts, *stored[: len(each.leading)], order.size, *grid[-2:])
    dims = (*each.splits, *each.leading, "frequency", "dec", "ra")
    variables: dict[str, xr.Variable] = {}
    for kind, prefix in prefixes.items():
        reader = _Reader(
            source, each.paths, prefix, noise, grid[:-2], order, float_type(first.dtype)
        )
        data = on_demand(reader, shape, reader.dtype)
        variables[kind + each.suffix] = xr.Variable(dims, data, _KINDS[kind] | _LINE)
    main, *others = variables
    variables[main].attrs[ANCILLARY] = " ".join(others)
    return variables


def _sibling(path: str, prefix: str) -> str:
    group, slash, key = path.rpartition("/")
    return group + slash + prefix + key.removeprefix("map")


@dataclass(frozen=True)
class _Reader:
    source: Source
    paths: dict[tuple[int, ...], str]
    prefix: str
    noise: str
    bands: tuple[int, ...]  # (sidebands, channels)
    order: Numbers
    dtype: np.dtype[Any]

    def __call__(self, window: Window) -> Numbers:
        out = np.full([part.stop - part.start for part in window], np.nan, self.dtype)
        count = len(next(iter(self.paths)))
        with hdf5.opened(self.source) as file:
            for index in np.ndindex(out.shape[:count]):
                place = tuple(part.start + i for part, i in zip(window, index, strict=False))
                if place in self.paths:
                    out[index] = self._observed(file, self.paths[place], window[count:])
        return out

    def _observed(self, file: Any, path: str, window: Window) -> Numbers:
        values = self._channels(file[_sibling(path, self.prefix)], window)
        if self.prefix == "nhit":
            return values
        sigma = self._channels(file[_sibling(path, self.noise)], window)
        return np.where(np.isfinite(sigma) & (sigma > 0) & np.isfinite(values), values, np.nan)

    def _channels(self, array: Any, window: Window) -> Numbers:
        """Read channels in rising frequency, across sidebands."""
        out = np.empty([part.stop - part.start for part in window], self.dtype)
        sidebands, channels = np.divmod(self.order[window[-3]], self.bands[-1])
        for sideband in np.unique(sidebands):
            here = channels[sidebands == sideband]
            span = (sideband, slice(here.min(), here.max() + 1))[-len(self.bands) :]
            block = array[(*window[:-3], *span, *window[-2:])]
            out[..., sidebands == sideband, :, :] = block[..., here - here.min(), :, :]
        return out
