"""One measurement: its cubes and weights, how they are paired, and its bins."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xlim._types import Array, Bins, Errors, Multipoles, Names, Numbers, SkyKind, WeightsLike
from xlim.compute import blocks
from xlim.compute.nested import known, mapped
from xlim.compute.steps import Output, Step
from xlim.cube.aligned import AlignedCubes, Splits
from xlim.cube.attributes import units_of
from xlim.cube.dataset import as_names
from xlim.cube.matching import per_voxel
from xlim.cube.skies import SkyGeometry
from xlim.fourier import checksum, weighting
from xlim.fourier.binning import Binning
from xlim.fourier.checks import no_data
from xlim.fourier.modes import Modes, Pencils, channel_sums
from xlim.fourier.products import Plain
from xlim.fourier.sky_pass import on_tiles
from xlim.fourier.weighting import Maps, Sums, WindowSums
from xlim.fourier.windowed import Window
from xlim.models.beams import comoving_width
from xlim.models.setup import Setup
from xlim.models.window_signature import WindowSignature, signature_attrs, signature_variables
from xlim.spectra.errors import error_method
from xlim.spectra.errors._method import ErrorMethod, WeightedSurvey
from xlim.spectra.gaussianity import checked_as_gaussian
from xlim.spectra.layout import BinErrors, SpectrumLayout, power_units, weight_arrays
from xlim.spectra.mode_counting import (
    CountedSpectrum,
    SplitSpectrum,
    finite,
    one_spectrum,
    split_spectra,
)
from xlim.spectra.multipoles import (
    as_multipoles,
    each_alone,
    multipole_sums,
    orders_of,
    whole_shells,
)
from xlim.spectra.pairs import FieldPairs


@dataclasses.dataclass(frozen=True, eq=False)
class KnownWindow:
    """The masks times the weights of ``count`` cubes, or the one that they share."""

    weights: Sequence[Array]  # times each voxel's volume
    sums: WindowSums
    squared: Array  # as `SkyGeometry.window_sums` gives it
    sky: SkyGeometry
    count: int

    @functools.cached_property
    def plain(self) -> Window:
        """Each cube's own, without the voxels' volumes."""
        weights = [self.sky.times_volume(each, -1) for each in self.weights]
        return Window.of(weights * (self.count // len(weights)))


@dataclasses.dataclass(frozen=True)
class Measurement:
    """Cubes and their weights, paired for one spectrum. ``joint`` cubes share a window."""

    layout: SpectrumLayout
    maps: Maps
    pairing: FieldPairs
    joint: bool = False
    orders: Sequence[int] = ()
    splits: Splits | None = None

    @classmethod
    def of(
        cls,
        cube: xr.DataArray,
        *,
        other: xr.DataArray | None = None,
        splits: Names = None,
        weights: WeightsLike = None,
        bins: Bins | Binning = None,
        average_over: Names = None,
        sky: SkyKind | SkyGeometry = "flat",
        multipoles: Multipoles = None,
    ) -> Measurement:
        """Read an auto spectrum, a cross spectrum with ``other``, or one of ``splits``."""
        if splits is None:
            aligned, parts = AlignedCubes([cube] if other is None else [cube, other], sky), None
            maps = Maps(aligned.arrays, weight_arrays(aligned, weights))
            pairing = FieldPairs("auto" if other is None else "cross")
        elif other is not None:
            raise ValueError(
                "Give other or splits, not both. To cross splits with a cube, coadd them."
            )
        elif min((parts := Splits.of(cube, splits)).shape, default=0) < 2:
            raise ValueError(
                f"split_spectrum needs two or more splits along each of {as_names(splits)}."
            )
        else:
            aligned, pairing = (
                AlignedCubes([parts.first(cube)], sky),
                FieldPairs("split", parts.shape),
            )
            given = [] if weights is None else [per_voxel(weights, cube, "weights")]
            maps = Maps(*(parts.arrays(aligned, each) for each in (cube, *given)))
        layout = SpectrumLayout(aligned, whole_shells(bins, multipoles, aligned.grid), average_over)
        orders = orders_of(multipoles, layout.binning)
        return cls(layout, maps, pairing, other is not None, orders, parts)

    @property
    def aligned(self) -> AlignedCubes:
        return self.layout.aligned

    @property
    def names(self) -> tuple[str, ...]:
        return self.aligned.names * (len(self.maps.values) // len(self.aligned.names))

    @property
    def units(self) -> str:
        return power_units(units_of(self.aligned.first), units_of(self.aligned.cubes[-1]))

    @property
    def tracer_units(self) -> str:
        """Those of the last cube's own power."""
        return power_units(*[units_of(self.aligned.cubes[-1])] * 2)

    def in_bins(self, binning: Binning) -> Measurement:
        """Return the same measurement in other bins."""
        layout = SpectrumLayout(self.aligned, binning, self.layout.pooled)
        return dataclasses.replace(self, layout=layout)

    def modes(self) -> Modes:
        return self.aligned.sky.modes(self.maps, self.names, self.joint)

    def weighted(self, *, with_values: bool = True) -> Maps:
        """Return ``w (T - mean)`` and w, scaled alike so that the mean of w is 1.

        Joint cubes have one w between them. It includes the voxels' volumes.
        """
        slabs = blocks.slabs(self.aligned.sky.by_volume(self.maps))
        channels = channel_sums(slabs, self.names, joint=self.joint)
        fields = mapped(lambda sums: sums.sum(axis=-1), channels)
        cube, count = Output("z y x", dtype=self.maps.dtype), len(self.names)
        gives = Maps([cube] * count * with_values, [cube] * (1 if self.joint else count))
        kernel = functools.partial(_weighted, joint=self.joint, count=len(gives.values))
        scale = np.reshape(fields.weight.mean() / self.aligned.grid.size, ())
        return Step(kernel, ["z y x", "cube", ""], gives)(slabs, fields, scale)

    def known_window(self) -> KnownWindow:
        """Work out the window function, for use with other cubes or with models."""
        sky, count = self.aligned.sky, len(self.names)
        weights = self.weighted(with_values=False).weights
        return KnownWindow(weights, *sky.window_sums(weights, count), sky, count)

    def spectrum(self, errors: Errors, patches: int | None, *, joint: bool = False) -> xr.Dataset:
        """Measure the power, with errors. ``joint`` gives any errors the multipoles' covariance."""
        method, modes = error_method(errors, patches, self.layout.binning), self.modes()
        counted = self.counted(modes, warns=self.joint and method is None)
        result = self.labelled(counted._asdict(), modes.window)
        result.attrs |= {"errors": errors} | (method.attrs() if method else {})
        if method:
            result = self.layout.with_errors(result, self.bin_errors(method))
        elif self.aligned.sky.is_uniform and known(modes.window.weights) is not None:
            volumes = np.ravel(self.effective_volume(*modes.window[:2]))  # as released spectra have
            result.attrs["effective_volumes"] = " ".join(f"{v:.7g}" for v in volumes)
        if not self.orders:
            return result
        result = as_multipoles(result, modes, self.pairing, self.layout, [*self.orders])
        return result if joint or method else each_alone(result)

    def counted(self, modes: Modes, warns: bool = False) -> CountedSpectrum | SplitSpectrum:
        """Return the power of the measurement's modes, with the errors of a mode count."""
        if self.pairing.kind == "split":
            return split_spectra(self.layout, modes, self.pairing)
        return one_spectrum(self.layout, modes, warns=warns)

    def sums_by_order(self, modes: Pencils, products: Plain) -> Array:
        """Return each field's products for each multipole in turn: (..., product, bin)."""
        sky, binning, orders = self.aligned.sky, self.layout.binning, self.orders or [0]
        return np.concatenate(
            [multipole_sums(sky, modes, binning, products, n) for n in orders], -2
        )

    def as_power(self, sums: Array, overlap: Array) -> Array:
        """Pool each field's sums (..., each, bin), and divide them by its window's overlap."""
        kernel = functools.partial(_per_mode, self.pairing, self.layout.binning, self.names[0])
        step = Step(kernel, ["each bin", "i j"], Output("each bin"))
        return step(self.layout.pool(sums), self.layout.pool(overlap))

    def bin_errors(
        self, method: ErrorMethod, shown: Numbers | None = None, *, of_sky: bool = True
    ) -> BinErrors:
        """Measure the covariance matrix of the bins, of which the user sees those ``shown``.

        Errors ``of_sky`` stand for the sample variance of its power, which peaks would raise.
        """
        sky, pool, binning = self.aligned.sky, self.layout.pool, self.layout.binning
        weighted = self.weighted()
        (overlap, *_), squared = sky.window_sums(weighted.weights, len(self.names))
        shown = np.arange(binning.size) if shown is None else shown
        survey = WeightedSurvey(
            sky.gridded(weighted), overlap, self.pairing, binning, pool, shown, self.aligned
        )
        (covariance, sums), volume = (
            method.covariance(survey),
            self.effective_volume(overlap, squared),
        )
        if of_sky and not method.knows_peaks:
            cells = volume / binning.grid.voxel_volume
            covariance = checked_as_gaussian(survey, covariance, sums, cells)
        kernel = functools.partial(_as_power, self.pairing, binning)
        step = Step(kernel, ["a b", "product c", "i j"], (Output("a b"), Output("a")))
        return BinErrors._make([*step(covariance, sums, pool(overlap)), volume])

    def effective_volume(self, overlap: Array, squared: Array) -> Array:
        """Return the volume of an even box with as many modes, from each field's sums."""
        cells = self.pairing.effective_cells(*map(self.layout.pool, (overlap, squared)))
        return self.aligned.grid.voxel_volume * cells

    def signature(self, window: WindowSums) -> WindowSignature:
        """Return the two numbers by which a result's window function is told from another."""
        layout, aligned = self.layout, self.aligned
        voxels = math.prod(aligned.geometry.shape)
        kernel = functools.partial(
            _signature, self.pairing, aligned.directions, voxels, layout.n_fields
        )
        step = Step(kernel, ["i j", "i j", checksum.AXES], WindowSignature(Output(""), Output("")))
        signature: WindowSignature = step(*map(layout.pool, window))
        return signature

    def labelled(
        self,
        arrays: Mapping[str, Array],
        window: WindowSums,
        setup: Setup | None = None,
    ) -> xr.Dataset:
        """Label (*kept, bin), or (*kept, 1 or each order, bin), as a spectrum with its set-up."""
        has_orders = arrays["power"].ndim > len(self.layout.kept) + 1
        more = ["multipole"] * (has_orders and bool(self.orders))
        moved = {name: each.swapaxes(-1, -2) if more else each for name, each in arrays.items()}
        moved = {
            name: each[..., 0, :] if has_orders and not more else each
            for name, each in moved.items()
        }
        signature, setup = (
            self.signature(window),
            setup or Setup.of(self.aligned, bool(self.maps.weights)),
        )
        result = self.layout.dataset(
            moved, self.units, more, signature_variables(signature, self.layout.kept)
        )
        result.attrs |= self._attrs() | (recorded := setup.attrs())
        result.variables["power"].attrs |= recorded | signature_attrs(signature)
        if more:
            result = result.assign_coords(multipole=[*self.orders]).transpose(..., *more, "k")
        return result

    def _attrs(self) -> dict[str, Any]:
        attrs = self.pairing.attrs() | {"weighted": int(bool(self.maps.weights))}
        widths = [comoving_width(cube, self.aligned) for cube in self.aligned.cubes]
        attrs |= {"beam_widths": f"{widths[0]:.7g} {widths[-1]:.7g}"} if any(widths) else {}
        return attrs | self.aligned.sky.attrs()


def _signature(
    pairing: FieldPairs,
    directions: tuple[int, ...],
    voxels: int,
    n_fields: int,
    overlap: Numbers,
    squared: Numbers,
    patterned: Numbers,
) -> WindowSignature:
    # A dead feed changes neither number, as it changes no model.
    live = pairing.over_pairs(overlap > 0).clip(1) / pairing.used.sum()
    fill = pairing.effective_cells(overlap, squared) / (voxels * n_fields * live)
    norm = np.sqrt(overlap.mean(axis=(-2, -1)) * n_fields)
    found = checksum.checksum(patterned, directions) / np.where(norm > 0, norm, np.nan)
    return WindowSignature(fill, fill * found)


def _per_mode(
    pairing: FieldPairs, binning: Binning, name: str, sums: Numbers, overlap: Numbers
) -> Numbers:
    if not (pairing.over_pairs(overlap) > 0).all():
        raise no_data(name)
    return finite(sums) * pairing.normalisation(binning, overlap)[..., None, :]


def _as_power(
    pairing: FieldPairs, binning: Binning, covariance: Numbers, sums: Numbers, overlap: Numbers
) -> tuple[Numbers, Numbers]:
    """Return the covariance of the bins and their total power, from those of the sums."""
    scale, total = (
        pairing.normalisation(binning, overlap),
        pairing.total_power(sums, overlap),
    )
    return scale[..., :, None] * covariance * scale[..., None, :], scale * total


def _weighted(maps: Maps, fields: Sums, scale: Numbers, *, joint: bool, count: int) -> Maps:
    n, means = len(maps.values), fields.mean.astype(maps.dtype)
    factor = maps.dtype.type(1 / scale.item() if scale.item() else 0)

    def kernel(field: tuple[int, ...], parts: Sequence[Numbers]) -> list[Numbers]:
        levels = means[field][:, None, None, None] if count else None
        values, weights = weighting.weighted(Maps(parts[:n], parts[n:]), levels, joint=joint)
        return [each * factor for each in (*values[:count], *weights)]

    cubes = on_tiles(kernel, [*maps.values, *maps.weights], count + (1 if joint else n))
    return Maps(cubes[:count], cubes[count:])
