"""From the sky's power to a measurement's bins, and back, as labelled results."""

from __future__ import annotations

import functools
import numbers

import numpy as np
import xarray as xr

from xlim import diagnostics
from xlim._types import Array, PerVoxel, PowerLike
from xlim._warning import warn
from xlim.compute.nested import known
from xlim.cube.processing import described
from xlim.inference.deconvolution import deconvolved
from xlim.inference.record_checks import verdicts
from xlim.inference.sky_model import everywhere_finite, sky_model
from xlim.inference.window import WindowFunction
from xlim.inference.window_matrix import labelled_matrix
from xlim.models.noise import Noise
from xlim.models.response import Response
from xlim.models.tables import check_ends, edges_of
from xlim.models.transfer import NAME, TransferLike
from xlim.models.window_signature import through_one_of
from xlim.spectra.errors._method import ErrorMethod
from xlim.spectra.measurement import KnownWindow, Measurement
from xlim.spectra.per_bin import stage_of

ALREADY_OBSERVED = (
    "The model is an expected spectrum, so it would get the window function and the beam twice. "
    "Give the sky's own power."
)


class ForwardModel:
    """A measurement with its response, on a sky that repeats after a ``gap``. Each part is kept."""

    def __init__(
        self, measurement: Measurement, transfer: TransferLike, gap: float, *, pixel_window: bool
    ) -> None:
        self.measurement, self._transfer, self._gap = measurement, transfer, gap
        self._pixel_window, self._orders = pixel_window, measurement.orders or [0]
        self._matrix: xr.Dataset | None = None
        if transfer is not None and (measured := self._response.measured):
            measured.require_bins(measurement.layout.binning.axes, by_angle=any(self._orders))

    @functools.cached_property
    def known_window(self) -> KnownWindow:
        return self.measurement.known_window()

    def expected(self, given: PowerLike | None, noise: PerVoxel | None) -> xr.Dataset:
        """Return the mean spectrum of a model, of noise, or of both."""
        own, binning = self.measurement, self.measurement.layout.binning
        models = [] if given is None else [sky_model(given, own.layout.labels, own.units)]
        if stage_of(given) == "expected":
            warn(ALREADY_OBSERVED)
        for model in models:
            check_ends(
                model,
                functools.partial(self._response.without_window, binning),
                binning.counts.ravel() > 0,
            )
        functions, edges = [*map(everywhere_finite, models)], edges_of(models[0]) if models else ()
        is_noise = given is None or (isinstance(given, numbers.Real) and given == 0)
        diagnostics.check_steps_modelled(self._response.unmodelled[is_noise])
        sigma = self._noise(noise)
        found = [self._window.expected(functions, sigma, binning, n, edges) for n in self._orders]
        power = [each.power.sum(axis=-2) + each.noise_bias for each in found]
        return self._checked(self._labelled(np.stack(power, axis=-2)), "power")

    def band_powers(self, noise: PerVoxel | None, method: ErrorMethod) -> xr.Dataset:
        """Return the sky's power in the measurement's bins."""
        if self.measurement.orders:
            raise ValueError("Band powers have no multipoles. Use cylindrical bins.")
        self.require_own_pipeline(only_warn=True)  # the cube may have lost its record
        diagnostics.check_steps_modelled(self._response.unmodelled[0])
        sigma = self._noise(noise)
        result = deconvolved(self.measurement, self._window, self._response, sigma, method)
        return self._checked(result, "power")

    def matrix(self) -> xr.Dataset:
        """Return the window matrix."""
        if self._matrix is None:
            diagnostics.check_steps_modelled(self._response.unmodelled[0])
            binning = self.measurement.layout.binning
            matrix = np.stack([self._window.matrix(binning, n) for n in self._orders], axis=-2)
            like = self._labelled(np.zeros((*matrix.shape[:-4], *matrix.shape[-2:])))
            by_bin = np.moveaxis(matrix, (-4, -3), (-2, -1))
            self._matrix = self._checked(
                labelled_matrix(like, by_bin, self._window.nodes), "window"
            )
        return self._matrix

    def require_own_pipeline(self, *, only_warn: bool = False) -> None:
        """Refuse to use the cubes' values, if they stand for themselves after a pipeline."""
        if steps := self._response.steps_to_come:
            message = (
                f"{NAME} was measured for another pipeline: {described(steps)}, of which the cube "
                "has no record. Give the cube as the pipeline returns it."
            )
            if not only_warn:
                raise ValueError(message)
            warn(message)

    @functools.cached_property
    def _response(self) -> Response:
        own = self.measurement
        return Response.of(
            own.aligned,
            self._transfer,
            pixel_window=self._pixel_window,
            weighted=bool(own.maps.weights),
        )

    @functools.cached_property
    def _window(self) -> WindowFunction:
        response, window = self._response, self.known_window
        return WindowFunction(
            self.measurement, window.weights, window.sums.weights, response, self._gap
        )

    def _noise(self, noise: PerVoxel | None) -> Noise | None:
        if noise is not None and self.measurement.pairing.kind != "auto":
            raise ValueError(
                "Independent noise adds nothing to a cross or split spectrum. Leave it out."
            )
        return None if noise is None else Noise.of(noise, self.measurement.aligned)

    def _labelled(self, power: Array) -> xr.Dataset:
        own, window = self.measurement, self.known_window
        result = own.labelled({"power": power}, window.sums, self._response.setup)
        volume = own.effective_volume(window.sums.weights, window.squared)
        result["effective_volume"] = own.layout.kept, volume, {"units": "Mpc3"}
        return result.assign_attrs(stage="expected")

    def _checked(self, result: xr.Dataset, name: str) -> xr.Dataset:
        """Hold a result back until the cubes' records and the transfer's window are checked."""
        values, measured = result[name].variable, self._response.measured
        checked = values
        if measured and measured.setup and measured.setup.windows:
            checked = through_one_of(values, result, measured.setup.windows, NAME)
        data = sum((each for each in self._verdicts if known(each) is None), checked.data)
        return result if data is values.data else result.assign({name: values.copy(data=data)})

    @functools.cached_property
    def _verdicts(self) -> list[Array]:
        return verdicts(self.measurement, self._response, self._gap)
