"""The Fourier modes of a set of cubes, wherever they are held.

The science is written against two operations: `Modes.reduce` sums products of the modes into
bins, and `Modes.combine` mixes the modes with a table of gains.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from xlim._types import Array, Numbers
from xlim.compute import blocks
from xlim.compute.nested import mapped, may_overwrite, sees_every_field
from xlim.compute.steps import Output, Step
from xlim.fourier import checksum, depth_pass, sky_pass
from xlim.fourier.binning import Binning
from xlim.fourier.fft import complex_type
from xlim.fourier.grid import Grid, ModeFunction
from xlim.fourier.products import AllPairs, DisjointPairs, Products
from xlim.fourier.transform import FlatBox, Transform
from xlim.fourier.weighting import Maps, Overlaps, Sums, WindowSums


class Pencils:
    """Cubes that have been transformed across the sky: (..., cube, z, k_y, k_x)."""

    def __init__(self, modes: Array, transform: Transform) -> None:
        self.pencils, self._transform = blocks.pencils(modes), transform
        self._finish: depth_pass.Finish = transform.finish

    def reduce(self, binning: Binning, products: Products, *, keep: bool = False) -> Array:
        """Return the cubes' ``products``, summed over each bin's modes: (..., product, bin).

        Set ``keep`` if the modes will be used again, which in memory saves finishing them twice.
        """
        kernel = partial(depth_pass.reduce, binning=binning, products=products)
        return self._summed(kernel, {"product": len(products), "bin": binning.size}, keep)

    def reduce_with_moments(
        self,
        binning: Binning,
        products: AllPairs | DisjointPairs,
        plane_weights: Array,
        *,
        keep: bool = False,
    ) -> list[Array]:
        """Return the three sums of `depth_pass.reduce_with_moments`."""
        kernel = partial(depth_pass.reduce_with_moments, binning=binning, products=products)
        ends = np.cumsum([0, len(products), products.n_moments, products.n_moments]).tolist()
        sums = self._summed(kernel, {"product": ends[-1], "bin": binning.size}, keep, plane_weights)
        return [sums[..., start:end, :] for start, end in itertools.pairwise(ends)]

    def _summed(
        self, kernel: Callable[..., Numbers], sizes: dict[str, int], keep: bool, *weights: Array
    ) -> Array:
        modes = self.pencils.arrays
        keep = keep and may_overwrite(modes) and modes.shape[-3] == self._transform.grid.shape[0]
        step = Step(
            partial(kernel, finish=self._finish, keep=keep),
            ["cube z k_y k_x", "k_y", *["axis"] * len(weights)],
            Output("product bin", sizes, summed_over="k_y"),
        )
        self._finish = None if keep else self._finish
        return step(self.pencils, np.arange(modes.shape[-2]), *weights)


class Modes(Pencils):
    """The transforms of cubes, which messages call by their ``names``, with their `Overlaps`.

    With ``joint`` every cube takes the geometric mean of all their weights and masks. A
    ``find_offsets`` finds offsets (..., cube, z) to take from unweighted cubes' channels. Voxels of
    unequal ``volumes`` count by those in the mean and the overlaps.
    """

    def __init__(
        self,
        maps: Maps,
        names: Sequence[str],
        transform: Transform,
        joint: bool = False,
        find_offsets: Callable[[blocks.Blocks, Sums], Array] | None = None,
        volumes: Numbers | None = None,
    ) -> None:
        self.maps, self.names, self._width = maps, names, maps.shape[-1]
        self._planes = "z" if transform.by_channel else "k_z"
        self._dtype = np.result_type(*(cube.dtype for cube in maps.values))

        whole, self.joint = not transform.by_channel, joint
        self.slabs = blocks.slabs(
            maps if volumes is None else maps.times(np.sqrt(volumes)), whole=whole
        )
        self.channels = by_volume = channel_sums(self.slabs, names, joint=joint)
        if volumes is not None:
            by_volume = channel_sums(
                blocks.slabs(maps.times(volumes), whole=whole), names, joint=joint
            )
        self.fields: Sums = mapped(lambda sums: sums.sum(axis=-1), by_volume)
        offsets = (
            find_offsets(self.slabs, self.channels) if find_offsets else 0 * self.channels.total
        )
        kernel = partial(sky_pass.forward, transform=transform, joint=joint)
        forward = Step(kernel, ["z y x", "cube z", "cube z", "cube"], self._sky_modes(transform))
        sky = forward(self.slabs, self.channels, offsets, self.fields)
        self.overlaps: Overlaps = sky.overlaps
        self.window = WindowSums(sky.overlaps.weights, sky.overlaps.squared_weights, sky.patterned)
        self._missing = sky.missing
        super().__init__(sky.modes, transform)

    def combine(self, table: Array, response: depth_pass.Response) -> Array:
        """Return the cubes (..., output, z, y, x) that ``table`` (..., entry, output, cube) mixes.

        They are NaN where the first cube was. This comes last: it overwrites modes in memory.
        """
        modes, transform = self.pencils.arrays, self._transform
        names = self.names if sees_every_field(modes, 4) else ()
        mix = Step(
            partial(
                depth_pass.combine,
                finish=self._finish,
                undo_finish=transform.undo_finish,
                response=response,
                in_place=may_overwrite(modes, table),
            ),
            takes=["cube z k_y k_x", "k_y", "entry output cube"],
            gives=Output("output z k_y k_x", dtype=modes.dtype),
        )
        inverse = Step(
            partial(sky_pass.inverse, transform=transform, names=names, width=self._width),
            takes=[f"output {self._planes} k_y k_x", "z y bits", "cube"],
            gives=Output("output z y x", {"x": self._width}, self._dtype),
        )
        mixed = mix(self.pencils, np.arange(modes.shape[-2]), table)
        slabs = blocks.slabs_like([mixed, self._missing], self._missing)
        return inverse(*slabs.arrays, self.fields.weight)

    def _sky_modes(self, transform: Transform) -> sky_pass.SkyModes:
        pairs = Output("i j", dict.fromkeys("ij", len(self.names)), summed_over="z")
        return sky_pass.SkyModes(
            modes_output(transform, self._dtype),
            Overlaps(*[pairs] * len(Overlaps._fields)),
            Output(checksum.AXES, checksum.PARITIES),
            Output("z y bits", {"bits": -(-self._width // 8)}, np.uint8),
        )


def modes_output(transform: Transform, dtype: np.dtype[np.floating]) -> Output:
    """Describe the modes that a transform's `start` gives."""
    n_kz, n_ky, width = transform.grid.shape
    sizes = {"k_y": n_ky, "k_x": width // 2 + 1} | ({} if transform.by_channel else {"k_z": n_kz})
    planes = "z" if transform.by_channel else "k_z"
    return Output(f"cube {planes} k_y k_x", sizes, complex_type(dtype))


def channel_sums(slabs: blocks.Blocks, names: Sequence[str], *, joint: bool = False) -> Sums:
    """Check slabs of `Maps`, and return the sums in each channel: (..., cube, z)."""
    each = Output("cube z", {"cube": len(names)})
    kernel = partial(sky_pass.channel_sums, names=names, joint=joint)
    return Step(kernel, ["z y x"], Sums(each, each))(slabs)


def plain_modes(cubes: Sequence[Array], grid: Grid) -> Modes:
    """Transform cubes that have no mask as they are. A larger grid is padded."""
    return Modes(Maps(cubes), ["The weighted cube"] * len(cubes), FlatBox(grid))


def window_sums(windows: Sequence[Array], count: int) -> WindowSums:
    """Sum the windows of ``count`` cubes, or the one that they share."""
    each = Output("i j", {"i": count, "j": count}, summed_over="z")
    gives = WindowSums(each, each, Output(checksum.AXES, checksum.PARITIES))
    step = Step(partial(sky_pass.window_sums, count), ["z y x"], gives)
    return step(blocks.slabs(list(windows)))


def filtered(modes: Modes, grid: Grid, gain: ModeFunction) -> Array:
    """Return the one cube of some modes, with each multiplied by ``gain(k_perp, k_par)``."""
    unity = np.ones((1,) * (modes.fields.weight.ndim + 2))
    return modes.combine(unity, partial(_tabulated, grid, gain))[..., 0, :, :, :]


def _tabulated(grid: Grid, gain: ModeFunction, unity: Numbers, rows: range) -> Numbers:
    return grid.tabulate(gain, rows).astype(unity.dtype)
