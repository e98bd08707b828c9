"""One measurement, described once: its spectrum, its model, its band powers and its fit."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Literal

import numpy as np
import xarray as xr

from xlim._advice import Advice, Fix
from xlim._provenance import MADE_BY, after_call, recorded
from xlim._types import (
    Bins,
    KRange,
    Multipoles,
    Names,
    PerVoxel,
    PowerLike,
    QuantityLike,
    Seed,
    SkyKind,
    SpectrumErrors,
    WeightsLike,
)
from xlim.compute.labelled import computed
from xlim.inference.amplitude import described, fit_amplitude
from xlim.inference.comparison import FittedBins
from xlim.inference.forward_model import ALREADY_OBSERVED, ForwardModel
from xlim.inference.further_maps import FurtherMaps
from xlim.inference.mocks import Pipeline
from xlim.inference.simulated_fit import Simulations, fit_to_simulations
from xlim.inference.simulating import Draw, NoiseLike, Simulator
from xlim.inference.simulations import STAGE, SimulatedErrors, suited, with_simulated_errors
from xlim.inference.window_matrix import ModelLikelihood
from xlim.models.transfer import TransferLike
from xlim.spectra.errors import error_method
from xlim.spectra.errors._method import refuse_patches
from xlim.spectra.measurement import Measurement
from xlim.spectra.per_bin import stage_of


def estimator(
    cube: xr.DataArray,
    *,
    other: xr.DataArray | None = None,
    splits: Names = None,
    weights: WeightsLike = None,
    bins: Bins = None,
    average_over: Names = None,
    sky: SkyKind = "flat",
    multipoles: Multipoles = None,
    transfer: TransferLike = None,
    pixel_window: bool = True,
    periodic: bool | None = None,
    padding: QuantityLike = "150 Mpc",
) -> SpectrumEstimator:
    """Describe a measurement once, so that its spectrum, its model and its fit cannot disagree.

    Parameters
    ----------
    cube : DataArray
        NaN marks unobserved voxels. Its beam, and what xlim has done to it, are read from it.
    other : DataArray, optional
        For a `cross_spectrum` with this cube.
    splits : str or list of str, optional
        For a `split_spectrum` along these dimensions.
    weights, bins, average_over, sky, multipoles
        As for `power_spectrum`.
    transfer, periodic, padding
        As for `expected_spectrum`.
    pixel_window : bool
        Models include the average over each voxel, and a catalogue's assignment to voxels, with
        their aliasing. Set it to False for a mock field that was drawn on the cube's own grid.

    Returns
    -------
    SpectrumEstimator

    Examples
    --------
    >>> survey = cube.lim.estimator(other=tracers.galaxies, bins=4)
    >>> survey.measure().power.shape
    (4,)
    >>> bool(survey.fit(lambda k: 1000 / k).significance > 5)
    True
    """
    call = after_call("", "estimator", locals())
    if not isinstance(pixel_window, bool | np.bool_):
        raise TypeError(f"pixel_window is True or False, not {pixel_window!r}.")
    measurement = Measurement.of(
        cube,
        other=other,
        splits=splits,
        weights=weights,
        bins=bins,
        average_over=average_over,
        sky=sky,
        multipoles=multipoles,
    )
    gap = measurement.aligned.sky.padding(measurement.aligned.first, periodic, padding)
    model = ForwardModel(measurement, transfer, gap, pixel_window=bool(pixel_window))
    return SpectrumEstimator(model, [cube] if other is None else [cube, other], call)


class SpectrumEstimator:
    """The cubes, weights, bins and response of one measurement. Make one with `estimator`.

    Its window function is worked out when it is first needed, and then kept. So make a new one
    after any change to the mask or the weights. The results of lazy cubes are lazy, and those that
    are computed together share that work.

    Examples
    --------
    >>> survey = cube.lim.estimator(bins=4)
    >>> mocks = [cube.lim.add_noise("20 uK", seed=seed) for seed in range(3)]
    >>> [survey.measure(mock, errors=None).power.shape for mock in mocks]
    [(4,), (4,), (4,)]
    """

    def __init__(self, _model: ForwardModel, _cubes: Sequence[xr.DataArray], _call: str) -> None:
        self._model, self._measurement, self._cubes = _model, _model.measurement, _cubes
        self._call, self._made_by = _call, _after(_cubes[0], _call)

    def measure(
        self,
        cube: xr.DataArray | None = None,
        other: xr.DataArray | None = None,
        *,
        errors: SpectrumErrors | None = "window",
        patches: int | None = None,
    ) -> xr.Dataset:
        """Measure the spectrum of its own cubes, or of others through the same window function.

        Parameters
        ----------
        cube, other : DataArray, optional
            In place of its own, on the same voxels. They get its mask and its weights, and must
            have values wherever those are not 0. They may have more dimensions, such as ``mock``.
        errors : {"window", "jackknife", "modes", None} or Dataset
            As for `power_spectrum`. None gives the power alone, which is the fastest by far.
        patches : int, optional
            For the jackknife.

        Returns
        -------
        Dataset
            As from `power_spectrum`.
        """
        if other is not None and len(self._cubes) == 1:
            raise ValueError("This is not a cross spectrum. Make an estimator with other=.")
        result = self._spectrum([cube, other], errors, patches)
        given = {"cube": cube, "other": other, "errors": errors, "patches": patches}
        earlier = self._made_by if cube is None else _after(cube, self._call)
        result.attrs[MADE_BY] = after_call(earlier, "measure", given)
        return result

    @recorded
    def expected(self, model: PowerLike, *, noise: PerVoxel | None = None) -> xr.Dataset:
        """Return what `measure` would give on average, if the sky had this power.

        Parameters
        ----------
        model, noise
            As for `expected_spectrum`.

        Returns
        -------
        Dataset
            A spectrum with no ``error``.
        """
        return self._model.expected(model, noise)

    @recorded
    def band_powers(
        self,
        *,
        noise: PerVoxel | None = None,
        errors: Literal["window", "jackknife"] | xr.Dataset = "window",
        patches: int | None = None,
    ) -> xr.Dataset:
        """Deconvolve the window function, beams, pixel window and transfer function.

        Parameters
        ----------
        noise, errors, patches
            As for `xlim.band_powers`. ``errors`` may also be a result of `simulate`.

        Returns
        -------
        Dataset
            As from `xlim.band_powers`.
        """
        if isinstance(errors, xr.Dataset):
            simulations = suited(errors, self._spectrum([None, None], None, patches))
            simulated = SimulatedErrors(simulations, self._measurement.layout.kept)
            return self._model.band_powers(noise, simulated).assign_attrs(errors=STAGE)
        is_counted = errors in ("modes", None)
        method = (
            None if is_counted else error_method(errors, patches, self._measurement.layout.binning)
        )
        if method is None:
            raise ValueError(
                Advice("Band powers take ", Fix.USE_WINDOW, f" or 'jackknife', not {errors!r}.")
            )
        return self._model.band_powers(noise, method).assign_attrs(errors=errors)

    @recorded
    def window_matrix(self) -> xr.Dataset:
        """Return the matrix that takes a smooth model of the sky's power to the bins.

        It holds all that `expected` does to a model, and can be published and used without xlim.

        Returns
        -------
        Dataset
            ``window``, over the bins, ``k_perp_node`` and ``k_par_node``. Evaluate a model at those
            wavenumbers, in 1/Mpc, multiply, and sum over both. Nodes are up to 8% apart among the
            cube's modes, so a narrower feature is missed.
        """
        return self._model.matrix().copy(deep=True)

    @recorded
    def simulate(
        self,
        draw: Draw,
        n: int,
        *,
        noise: NoiseLike = None,
        pipeline: Pipeline | None = None,
        seed: Seed = None,
    ) -> xr.Dataset:
        """Measure simulated surveys through its own mask and weights, for errors that cover.

        They run side by side on dask's scheduler, or on its cluster. Those of a lazy cube run in
        turn, out of core. The result is computed at once. It is small, and can be stored.

        Parameters
        ----------
        draw : callable
            From a seed, which is a whole number, to a noiseless map as the telescope sees it. For a
            cross spectrum it returns that and its tracer, or else the real tracer serves for all.
            Splits may share one map. It is called from several threads at once.
        n : int
            How many. 99 give a limit whose coverage is within about 2% of 95%.
        noise : quantity, DataArray or callable, optional
            Each voxel's standard deviation, or a function from a seed to a cube of noise, which may
            be correlated and hold foregrounds. Give 0 for a map that has none.
        pipeline : callable, optional
            From cube to cube: what the real map went through, such as its cleaning. It gets the
            masked noise, with the signal and without. Their difference is taken for the signal.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        Dataset
            Each one's ``power`` along ``simulation``, and its parts: ``signal``, ``noise``, and for
            an auto or split spectrum their ``cross_term``. Give it to `fit` as ``simulations``, or
            as any ``errors``. Sets from different seeds can be joined with `xarray.concat`.
        """
        return self._simulator.simulate(draw, n, noise, pipeline, seed)

    @recorded
    def fit(
        self,
        model: PowerLike | None = None,
        *,
        noise: PerVoxel | None = None,
        k_range: KRange = None,
        errors: SpectrumErrors = "window",
        patches: int | None = None,
        simulations: Simulations | None = None,
        cancel_sample_variance: bool = False,
    ) -> xr.Dataset:
        """Fit a multiple of a model of the sky's power to its own spectrum, and all its multipoles.

        Parameters
        ----------
        model : PowerModel, number, array, function or spectrum
            The sky's power, before any beam. With ``simulations`` it is by default their mean.
        noise : quantity or DataArray, optional
            Each voxel's standard deviation, to subtract the noise bias from an auto spectrum. With
            ``simulations`` that is by default the mean of theirs.
        k_range : pair, optional
            Use only the bins whose mean wavenumber, in 1/Mpc, lies within it.
        errors, patches
            As for `power_spectrum`.
        simulations : Dataset, or a list or mapping of them, optional
            From `simulate`, in place of ``errors``. See `fit_amplitude`.
        cancel_sample_variance : bool
            For a cross spectrum with ``simulations``. Each bin of the model is scaled by the real
            tracer's power over the simulated ones' mean, so the peaks of this one field cancel.

        Returns
        -------
        Dataset
            As from `fit_amplitude`.
        """
        self._require_fit(model, simulations is not None, cancel_sample_variance)
        template = None if model is None else self._model.expected(model, None)
        bias = self._noise_bias(noise)
        if simulations is None:
            spectrum = self._spectrum([None, None], errors, patches, joint=True)
            return fit_amplitude(spectrum, template, k_range=k_range, noise_power=bias, joint=True)
        if not isinstance(errors, str) or errors != "window":
            raise ValueError("Give errors or simulations, not both.")
        spectrum = self._spectrum([None, None], "modes", patches)  # to check their noise by
        tracer = self._simulator.tracer_power() if cancel_sample_variance else None
        return described(fit_to_simulations(spectrum, simulations, template, k_range, bias, tracer))

    def likelihood(
        self,
        *,
        noise: PerVoxel | None = None,
        k_range: KRange = None,
        errors: SpectrumErrors = "window",
        patches: int | None = None,
    ) -> ModelLikelihood:
        """Return a function from a smooth model of the sky's power to its log likelihood.

        It is computed at once, holds no cube, and can be pickled for any sampler. A call costs
        little more than the model's values at the nodes of the `window_matrix`. Its errors follow
        the model as those of `fit` do, so both have the same best amplitude.

        Parameters
        ----------
        noise, k_range, errors, patches
            As for `fit`.

        Returns
        -------
        callable
            It takes a `PowerModel`, or a function or a table as `expected` does.
        """
        self._model.require_own_pipeline()
        layout = self._measurement.layout
        if several := [dim for dim in layout.kept if layout.aligned.extra[dim] > 1]:
            raise ValueError(
                f"A likelihood is of one spectrum, but there is one for each of {several}. Pool "
                "them with average_over, or add up the likelihoods of fields that are independent."
            )
        parts = (
            self._spectrum([None, None], errors, patches, joint=True),
            self._noise_bias(noise),
            self._model.matrix(),
        )
        one = dict.fromkeys(layout.kept, 0)
        spectrum, bias, matrix = (
            each and each.isel(one, missing_dims="ignore") for each in computed(parts)
        )
        return ModelLikelihood(
            matrix, *FittedBins(spectrum, k_range, bias, joint=True).likelihood()
        )

    def __repr__(self) -> str:
        own = self._measurement
        names, bins = (
            " and ".join(own.aligned.names),
            " x ".join(map(str, own.layout.binning.shape)),
        )
        return f"<SpectrumEstimator: {own.pairing.kind} spectrum of {names}, in {bins} bins>"

    def _spectrum(
        self,
        cubes: Sequence[xr.DataArray | None],
        errors: SpectrumErrors | None,
        patches: int | None,
        *,
        joint: bool = False,
    ) -> xr.Dataset:
        if isinstance(errors, xr.Dataset):
            return with_simulated_errors(self._spectrum(cubes, "modes", patches), errors)
        if errors is None:
            refuse_patches(patches)
        elif all(cube is None for cube in cubes):
            return self._measurement.spectrum(errors, patches, joint=joint)
        return self._further.measure(cubes, errors, patches)

    @functools.cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self._measurement, self._cubes, self._model.known_window)

    @functools.cached_property
    def _further(self) -> FurtherMaps:
        return FurtherMaps(self._measurement, self._cubes, self._model.known_window)

    def _require_fit(self, model: PowerLike | None, is_simulated: bool, cancels: bool) -> None:
        own = self._measurement
        self._model.require_own_pipeline()
        if stage_of(model) == "expected":
            raise ValueError(ALREADY_OBSERVED)
        if model is None and not is_simulated:
            raise TypeError("Give a model to fit, or simulations=.")
        if cancels and (own.pairing.kind != "cross" or any(own.orders)):
            raise ValueError("cancel_sample_variance is for the monopole of a cross spectrum.")
        if cancels and not is_simulated:
            raise ValueError(
                "cancel_sample_variance needs simulations=, for the tracer's mean power and for "
                "the scatter that is left."
            )

    def _noise_bias(self, noise: PerVoxel | None) -> xr.Dataset | None:
        return None if noise is None else self._model.expected(None, noise)


def _after(cube: xr.DataArray, call: str) -> str:
    return f"{cube.attrs.get(MADE_BY, '')}\n{call}".lstrip()
