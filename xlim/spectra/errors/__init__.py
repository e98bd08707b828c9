"""The covariance of a spectrum's bins, and how it depends on the signal."""

from __future__ import annotations

import functools
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xlim import diagnostics
from xlim._advice import Advice, Fix
from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Numbers
from xlim.compute.nested import mapped
from xlim.compute.steps import Output, Step
from xlim.cube.bins import OTHER, covering, other_coords
from xlim.fourier.binning import Binning
from xlim.fourier.modes import plain_modes
from xlim.options import positive_integer
from xlim.spectra.errors import jackknife
from xlim.spectra.errors.window import window_covariance
from xlim.spectra.layout import SpectrumLayout, squared_units
from xlim.spectra.measurement import Crossing, FieldPairs

Errors: TypeAlias = Literal["modes", "window", "jackknife"]

_MOST_BINS = 2_000
_FEWEST_PATCHES = jackknife.N_TRENDS + 5


class BinErrors(NamedTuple):
    """Over flat bins."""

    covariance: Array  # (..., bin, bin)
    total: Array  # (..., bin): signal and noise in one of the cubes that are crossed
    volume: Array  # (...): that of even weights which would leave as many modes


class Method(NamedTuple):
    """A kind of errors, and for a jackknife its patches."""

    errors: str
    patches: int

    @classmethod
    def of(cls, errors: Errors, patches: int | None, binning: Binning) -> Method:
        if errors not in ("modes", "window", "jackknife"):
            raise ValueError(f"errors is 'modes', 'window' or 'jackknife', not {errors!r}.")
        if errors != "modes" and binning.size > _MOST_BINS:
            raise ValueError(f"errors={errors!r} takes up to {_MOST_BINS} bins. Use wider ones.")
        if errors != "jackknife":
            if patches is not None:
                raise ValueError(Advice("patches is for ", Fix.USE_JACKKNIFE, "."))
            return cls(errors, 0)
        default = jackknife.default_patches(binning)
        count = default if patches is None else positive_integer(patches, "patches")
        if count < _FEWEST_PATCHES:
            raise ValueError(
                Advice(
                    f"{count} jackknife patches are too few: it takes {_FEWEST_PATCHES}, and "
                    "several for each bin. Ask for more with ",
                    Fix.SET_PATCHES,
                    ", or use ",
                    Fix.USE_WINDOW,
                    ".",
                )
            )
        return cls(errors, count)

    def attrs(self) -> dict[str, Any]:
        return {"errors": self.errors} | ({"n_patches": self.patches} if self.patches else {})


def mode_variance(signal: Numbers, total: Numbers, n_splits: float, n_pairs: float) -> Numbers:
    """Return half of one mode's variance, for equal splits of this signal and total power.

    A cross spectrum is one pair of two splits, and an auto spectrum half a pair of one.
    """
    noise = total - signal
    return signal**2 + 2 * signal * noise / n_splits + noise**2 / (2 * n_pairs)


def counts_of(attrs: dict[Any, Any]) -> tuple[float, float]:
    """Return the splits and pairs of `mode_variance`, from a spectrum's attributes."""
    if attrs.get("estimator") == "split":
        return float(attrs["n_splits"]), float(attrs["n_pairs"])
    return (1, 0.5) if attrs.get("estimator") == "auto" else (2, 1)


def bin_errors(crossing: Crossing, layout: SpectrumLayout, method: Method) -> BinErrors:
    """Measure the covariance of an layout's bins."""
    sky, pairing, binning = crossing.aligned.sky, crossing.pairing, layout.binning
    weighted = crossing.weighted()
    overlap, squared = sky.window_overlaps(weighted.weights, len(weighted.values))
    maps = sky.gridded(weighted)
    overlaps = layout.pool(overlap), layout.pool(squared)
    sizes = {"a": binning.size, "b": binning.size}
    if method.errors == "window":
        modes = plain_modes(maps.values, binning.grid)
        sums = layout.pool(modes.reduce(binning, pairing.products))
        whole, inner = covering(binning)  # since power from outside the bins leaks into them too
        scatter = mapped(layout.pool, window_covariance(maps, overlap, pairing, whole))
        kernel = functools.partial(_rescaled, pairing, binning, inner)
        takes = ["all other", "product all", "all", "product a", "i j"]
        covariance = Step(kernel, takes, Output("a b", sizes))(*scatter, sums, overlaps[0])
    else:
        found = jackknife.patch_shares(maps, pairing, binning, method.patches)
        sums, *patches = map(layout.pool, found)
        step = Step(jackknife.covariance_of, ["patch c", "patch kind"], Output("a b", sizes))
        covariance = step(*patches)
    gives = Output("a b"), Output("a")
    step = Step(functools.partial(_as_power, pairing, binning), ["a b", "product c", "i j"], gives)
    covariance, total = step(covariance, sums, overlaps[0])
    return BinErrors(covariance, total, effective_volume(pairing, *overlaps, binning))


def effective_volume(
    pairing: FieldPairs, overlap: Array, squared: Array, binning: Binning
) -> Array:
    """Return ``V (sum w^2)^2 / sum w^4``, which also tells one set of weights from another."""
    top, bottom = pairing.over_pairs(overlap), pairing.over_pairs(squared) * pairing.used.sum()
    return binning.grid.voxel_volume * top**2 / np.where(bottom > 0, bottom, np.nan)


def with_errors(
    spectrum: xr.Dataset, layout: SpectrumLayout, errors: BinErrors, more: tuple[str, ...] = ()
) -> xr.Dataset:
    """Give a spectrum the covariance (*kept, *more, bin, bin), and the root of its diagonal."""
    bins, lead = layout.binning.dims, (*layout.kept, *more)
    shape = (*errors.volume.shape, *layout.binning.shape)
    units = spectrum["power"].attrs.get("units")
    covariance = errors.covariance.reshape(*shape, *layout.binning.shape)
    error = np.sqrt(np.diagonal(errors.covariance, axis1=-2, axis2=-1)).reshape(shape)

    def variable(values: Array, dims: tuple[Any, ...], unit: str | None, name: str) -> xr.Variable:
        attrs = {"long_name": name} | ({"units": unit} if unit else {})
        return xr.Variable((*lead, *dims), values, attrs).transpose(*layout.kept, *dims, *more)

    others = (*bins, *(OTHER[dim] for dim in bins))
    return spectrum.assign(
        error=variable(error, bins, units, "error"),
        bin_covariance=variable(
            covariance, others, units and squared_units(units), "covariance of the bins"
        ),
        total_power=variable(
            errors.total.reshape(shape), bins, units, "signal and noise of one map"
        ),
        effective_volume=variable(errors.volume, (), "Mpc3", "effective volume"),
    ).assign_coords(other_coords(spectrum))


def _rescaled(
    pairing: FieldPairs,
    binning: Binning,
    inner: Numbers,
    covariance: Numbers,
    assumed: Numbers,
    leaked: Numbers,
    sums: Numbers,
    overlap: Numbers,
) -> Numbers:
    """Scale a `WindowCovariance`, in the ``inner`` bins, from its own sums to those found."""
    found = signal_and_total(pairing, sums, overlap)
    signal, total = signal_and_total(pairing, assumed[..., inner], overlap)
    diagnostics.check_leakage(leaked[..., inner], total)
    if pairing.kind == "split":  # whose terms hold no negative signal
        signal, total = signal.clip(0), total - signal.clip(max=0)
    counts = counts_of(pairing.attrs())
    ratio = ratio_or_zero(mode_variance(*found, *counts), mode_variance(signal, total, *counts))
    factor = np.sqrt(ratio)
    return factor[..., :, None] * covariance[..., inner, :][..., inner] * factor[..., None, :]


def _as_power(
    pairing: FieldPairs, binning: Binning, covariance: Numbers, sums: Numbers, overlap: Numbers
) -> tuple[Numbers, Numbers]:
    """Return the covariance of the bins and their total power, from those of the sums."""
    counts = np.where(binning.counts > 0, binning.counts, np.nan).ravel()
    volume = binning.grid.voxel_volume
    scale = ratio_or_zero(volume / counts, pairing.over_pairs(overlap)[..., None])
    total = signal_and_total(pairing, sums, overlap)[1]
    return scale[..., :, None] * covariance * scale[..., None, :], scale * total


def signal_and_total(
    pairing: FieldPairs, sums: Numbers, overlap: Numbers
) -> tuple[Numbers, Numbers]:
    """Return the sums of the crossed signal, and of one cube's signal and noise."""
    crossed, autos, used = sums[..., 0, :], sums[..., -len(pairing.used) :, :], pairing.used
    if pairing.kind != "split":
        return crossed, np.sqrt(autos[..., 0, :]) * np.sqrt(autos[..., -1, :])
    shares = ratio_or_zero(
        np.diagonal(overlap, axis1=-2, axis2=-1), pairing.over_pairs(overlap)[..., None]
    )
    noise = (autos - shares[..., None] * crossed[..., None, :]).clip(0)
    return crossed, crossed + np.sqrt(used.sum() * (noise * (used @ noise)).sum(axis=-2))
