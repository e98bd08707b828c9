"""How much of the signal survives a pipeline, measured on the data themselves."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xlim._provenance import recorded
from xlim._types import Bins, Names, Numbers, PowerLike, Seed, SkyKind, WeightsLike
from xlim._warning import warn
from xlim.compute import blocks
from xlim.compute.labelled import computed
from xlim.cube.aligned import AlignedCubes
from xlim.cube.beam import BEAM_ATTRS, FWHM_SQUARED, beam, without_beam
from xlim.cube.dataset import as_names
from xlim.cube.processing import steps_of
from xlim.cube.skies import SkyGeometry
from xlim.fourier.binning import CYLINDRICAL, Binning
from xlim.fourier.edges import plane_edges
from xlim.fourier.grid import ModeFunction
from xlim.fourier.modes import Modes
from xlim.fourier.products import AllPairs, Products
from xlim.fourier.rings import off_origin
from xlim.fourier.weighting import Maps, WindowSums
from xlim.inference.mocks import Pipeline, mock_seeds, require_pipeline, run_mocks, through
from xlim.inference.sky_model import everywhere_finite, sky_model
from xlim.models.beams import comoving_width, gaussian
from xlim.models.setup import MapSetup, Setup
from xlim.observe.convolution import convolve_beam
from xlim.options import positive_integer
from xlim.spectra.layout import SpectrumLayout, weight_arrays
from xlim.spectra.measurement import Measurement

_STRENGTH = 0.01  # of a mock: small enough for the pipeline's response to be linear
# No linear filter's mocks scatter by more than one over the root of a bin's modes.
_WILD, _LEAST_WILD = 3, 0.1
_NAMES = {
    "cross": "share of the cross power that survives",
    "auto": "share of the auto power that survives",
}


@recorded
def measure_transfer(
    cube: xr.DataArray,
    pipeline: Pipeline,
    *,
    model: PowerLike,
    bins: Bins = None,
    weights: WeightsLike = None,
    splits: Names = None,
    n_mocks: int = 20,
    seed: Seed = None,
    sky: SkyKind = "flat",
) -> xr.Dataset:
    r"""Measure the shares of the signal's power that survive a pipeline, such as a cleaning.

    The mocks run side by side on dask's scheduler. Those of a lazy cube run in turn, out of core.
    Either way the result is computed at once.

    Parameters
    ----------
    cube : DataArray
        The data as the pipeline takes them, foregrounds and noise included.
    pipeline : callable
        From cube to cube, on the same grid and in the same unit. It is given double precision.
    model : number, array, function of k or of (k_perp, k_par), or spectrum
        The signal's power, before the cube's beam. Its shape matters little, and its scale less.
    bins, weights, sky
        Those of the spectrum that is to be corrected. On the flat sky the default bins are
        cylindrical, resolve the lowest k_par and serve for any others. Spherical ones do not.
    splits : str or list of str, optional
        Dimensions whose entries see one sky, as for `split_spectrum`. Other fields are pooled.
    n_mocks : int
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Dataset
        ``cross``, for a cross spectrum with a map that has no beam and was not cleaned, and
        ``auto``, with their ``cross_error`` and ``auto_error``. Without ``splits``, ``auto`` also
        counts noise that the signal lets through. ``unstable`` marks bins whose mocks disagree
        wildly, with a warning. Every ``transfer=`` takes the result.

    Notes
    -----
    PCA is not linear: its modes adapt to the signal. So a faint mock m is added to the data d,

    .. math:: R = [f(d + \epsilon m) - f(d)] / \epsilon, \quad
        T_\times = P_{Rm} / P_{mm}, \quad T_\mathrm{auto} = P_{R_1 R_2} / P_{mm}

    References
    ----------
    E. R. Switzer et al. (2015), ApJ 815, 51.

    S. Cunnington et al. (2023), MNRAS 523, 2453.

    Examples
    --------
    >>> loss = cube.lim.measure_transfer(lambda c: c / 2, model=1000, bins=2, n_mocks=2, seed=1)
    >>> loss.cross.values.round(3), loss.auto.values.round(3)
    (array([0.5, 0.5]), array([0.25, 0.25]))
    """
    require_pipeline(pipeline)
    if positive_integer(n_mocks, "n_mocks") < 2:
        raise ValueError("n_mocks must be 2 or more, for their scatter to give an error.")
    aligned = AlignedCubes([cube], sky)
    if any(step["step"] == "remove_foregrounds" for step in steps_of(cube)):
        warn(
            "This cube has been cleaned already, and that loss is not measured. Give the cube as "
            "the pipeline takes it, with its foregrounds."
        )
    bins = dict.fromkeys(CYLINDRICAL) if bins is None and aligned.sky.is_uniform else bins
    if isinstance(bins, Mapping) and bins.get("k_par", 0) is None:
        # Cleaning takes all of one plane and little of the next, so their mean serves neither.
        bins = {**bins, "k_par": plane_edges(aligned.grid)}
    layout = SpectrumLayout(aligned, bins, list(aligned.extra))
    if isinstance(weights, tuple | list):  # a cross spectrum takes their geometric mean
        root = np.sqrt(math.prod(weight_arrays(AlignedCubes([cube] * 2), weights)))
        weights = aligned.cube(np.broadcast_to(root, aligned.arrays[0].shape)).drop_attrs(
            deep=False
        )
    # This refuses bad weights and splits before any work.
    measurement = Measurement.of(
        cube, splits=splits, weights=weights, bins=layout.binning, sky=aligned.sky
    )
    data = aligned.first.astype(float, keep_attrs=True)
    base = _in_double(pipeline, data.copy())
    power = everywhere_finite(sky_model(model, layout.labels, measurement.units))
    gain = functools.partial(_gain, power, aligned.grid.voxel_volume)
    gains = [
        functools.partial(gain, width)
        for width in sorted({comoving_width(cube, aligned), 0.0}, reverse=True)
    ]
    base = base.copy(data=blocks.kept(base.data))
    trial = _Trial(
        data, base, pipeline, gains, layout.binning, weights, as_names(splits), aligned.sky
    )
    sums = np.array(run_mocks(trial, mock_seeds(seed, [n_mocks], bits=63), data.data))
    attrs = _setup(data, base, measurement).attrs()
    return _labelled(sums, layout.labels).assign_attrs(attrs, n_mocks=n_mocks, stage="transfer")


def _setup(before: xr.DataArray, after: xr.DataArray, measurement: Measurement) -> Setup:
    """Record what the pipeline did to a cube, and the window functions that it was seen through."""
    axes, maps = measurement.aligned.axes, measurement.maps
    own, earlier = MapSetup.of(after, axes), MapSetup.of(before, axes)
    beam_attrs = {k: np.asarray(v).tolist() for k, v in before.attrs.items() if k in BEAM_ATTRS}
    # A cross spectrum with an unweighted catalogue has the root of the map's weights.
    rooted = dataclasses.replace(
        measurement, maps=Maps(maps.values, [w**0.5 for w in maps.weights])
    )
    return Setup.of(
        measurement.aligned,
        bool(maps.weights),
        maps=[own],
        stage="transfer",
        injected=own.pipeline[len(earlier.pipeline) :],
        beam_before=None if own.beam == earlier.beam else beam_attrs,
        windows=_signatures(measurement) + (_signatures(rooted) if maps.weights else []),
    )


def _signatures(measurement: Measurement) -> list[list[float]]:
    """Return the signature of the window function of all fields together, and each one's own."""
    aligned, sums = measurement.aligned, WindowSums(*computed(measurement.known_window().sums))
    pooled = SpectrumLayout(aligned, measurement.layout.binning, list(aligned.extra))
    each = (
        measurement.signature(sums),
        dataclasses.replace(measurement, layout=pooled).signature(sums),
    )
    found = np.concatenate([np.reshape(signature, (2, -1)).T for signature in each])
    return np.unique(found[np.isfinite(found).all(axis=1)].round(9), axis=0).tolist()


@dataclasses.dataclass(frozen=True)
class _Trial:
    """Runs one mock, and returns the sums (cross or auto, after or before, bin)."""

    data: xr.DataArray
    base: xr.DataArray
    pipeline: Pipeline
    gains: Sequence[ModeFunction]  # with the beam, and if there is one without it
    binning: Binning
    weights: WeightsLike
    splits: list[Any]
    sky: SkyGeometry

    def __call__(self, seed: int) -> Numbers:
        one = self.data.isel(dict.fromkeys(self.splits, 0), drop=True)
        mocks = self._mocks(AlignedCubes([xr.zeros_like(one, np.float32)], self.sky), seed)
        dirty = self.data.copy(data=(self.data.variable + mocks[0]).data)
        response = _in_double(self.pipeline, dirty).variable - self.base.variable
        after = self.data.copy(data=_kept(response.astype(np.float32)).data)
        cubes = AlignedCubes(
            [after, *(after.copy(data=each.set_dims(dict(after.sizes)).data) for each in mocks)],
            self.sky,
        )
        pairs = AllPairs(len(cubes.cubes))
        sums = pairs.as_matrix(
            self._sums(cubes.modes(weight_arrays(cubes, self.weights), joint=True), pairs)
        )
        # The other map of a cross spectrum has no beam, which changes how a bin's modes count.
        cross, auto = sums[:, :2, -1].T, [sums[:, 0, 0], sums[:, 1, 1]]
        if self.splits:
            both = after, cubes.cubes[1] + 0 * after.variable
            split = functools.partial(
                Measurement.of,
                splits=self.splits,
                weights=self.weights,
                bins=self.binning,
                sky=self.sky,
            )
            auto = [self._sums(each.modes(), each.pairing.products)[0] for each in map(split, both)]
        return np.array([cross, auto])

    def _mocks(self, one: AlignedCubes, seed: int) -> list[xr.Variable]:
        """Draw one sky, as the beam sees it and, if there is a beam, as it is."""
        # Only where all voxels are alike does a beam have one comoving width.
        gains = self.gains if one.sky.is_uniform else self.gains[-1:]
        attrs = {key: v for key, v in without_beam(one.first.attrs).items() if key != "units"}
        mocks = [one.cube(each, attrs) for each in one.sky.draw(one.arrays[0], gains, seed)]
        if len(mocks) < len(self.gains):
            mocks.insert(0, convolve_beam(mocks[0], beam(one.first)))
        return [_kept(each.variable) for each in mocks]

    def _sums(self, modes: Modes, products: Products) -> Numbers:
        sums = np.asarray(modes.reduce(self.binning, products))
        return sums.reshape(-1, *sums.shape[-2:]).sum(axis=0)


def _kept(cube: xr.Variable) -> xr.Variable:
    return cube.copy(data=blocks.kept(cube.data))


def _gain(
    model: ModeFunction, volume: float, width: float, k_perp: Numbers, k_par: Numbers
) -> Numbers:
    power = off_origin(model, k_perp, k_par)
    return _STRENGTH * np.sqrt(np.abs(power) / volume) * gaussian(width**2 / FWHM_SQUARED, k_perp)


def _in_double(pipeline: Pipeline, cube: xr.DataArray) -> xr.DataArray:
    if (result := through(pipeline, cube)).dtype != float:
        raise ValueError(
            "The pipeline returns single precision, in which a faint mock is lost. Keep float64."
        )
    return result


def _labelled(sums: Numbers, like: xr.Dataset) -> xr.Dataset:
    after, before, count = sums[:, :, 0], sums[:, :, 1], len(sums)
    n_modes, dims = like["n_modes"].values.ravel(), like["n_modes"].dims
    if not before.any():
        raise ValueError("The model has no power in any bin.")
    if not after.any():
        raise ValueError("Nothing of a mock survives. The pipeline must use the cube it is given.")
    total = np.where(before.mean(axis=0) > 0, before.mean(axis=0), np.nan)
    shares = after.mean(axis=0) / total
    scatter = (after - shares * before).std(axis=0, ddof=1) / total
    unstable = (scatter > np.maximum(_WILD / np.sqrt(n_modes.clip(1)), _LEAST_WILD)).any(axis=0)
    if unstable.any():
        warn(
            f"The mocks disagree wildly in {unstable.sum()} of {unstable.size} bins, so the "
            "transfer there cannot be trusted. A beam may leave those bins no signal. Or a PCA's "
            "last mode nearly ties with the next: choose a number at a gap in the eigenvalues."
        )
    variables = {"unstable": (unstable, "the mocks disagree wildly")}
    for (name, text), share, spread in zip(_NAMES.items(), shares, scatter, strict=True):
        variables |= {
            name: (share, text),
            f"{name}_error": (spread / np.sqrt(count), f"error of the {text}"),
        }
    shape = like["n_modes"].shape
    return like[["n_modes"]].assign(
        {n: (dims, v.reshape(shape), {"long_name": text}) for n, (v, text) in variables.items()}
    )
