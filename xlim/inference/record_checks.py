"""Whether a cube's values bear out its record of processing.

xarray hands attributes on through arithmetic. So the sum of a filtered mock and a raw map claims to
have been filtered, and a model of its noise would be far too low.
"""

from __future__ import annotations

import functools

import numpy as np
import xarray as xr

from xlim import diagnostics
from xlim._arithmetic import ratio_or_zero
from xlim._types import Array, Numbers
from xlim.compute import blocks
from xlim.compute.steps import Output, Step
from xlim.cube.aligned import AlignedCubes
from xlim.cube.processing import noise_steps, steps_of
from xlim.fourier import weighting
from xlim.fourier.products import FirstOnly
from xlim.fourier.weighting import Maps
from xlim.inference.window import WindowFunction
from xlim.models.response import Response
from xlim.spectra.measurement import Measurement

_FILTERS = "smooth", "select_modes", "match_beam", "convolve_beam"


def verdicts(measurement: Measurement, response: Response, gap: float) -> list[Array]:
    """Check each cube, and return zeros that are known only once it has been checked."""
    found = []
    for cube in measurement.aligned.cubes:
        names = {step["step"] for step in noise_steps(steps_of(cube))}
        # A transfer function has taken the place of steps, or stands for others still to come.
        if not names.isdisjoint(_FILTERS) and not (
            response.measured or response.setup.has_unnamed_transfer
        ):
            found.append(_of_filters(cube, measurement.aligned, gap))
    if response.noise_channel_means:
        values, weights = measurement.maps
        is_weighted = response.noise_channel_means == "weights"
        found.append(_of_channel_means(Maps(values[:1], weights[:1] if is_weighted else [])))
    return found


def _of_filters(cube: xr.DataArray, aligned: AlignedCubes, gap: float) -> Array:
    """Compare a cube's own spectrum with the fraction of each bin that its filters leave."""
    extra = [dim for dim in cube.dims if dim in aligned.extra]
    own = Measurement.of(cube, average_over=extra, sky=aligned.sky)
    known, binning = own.known_window(), own.layout.binning
    overlap = np.maximum(known.sums.weights, 1e-30)  # a dead split has nothing to check
    response = Response.of(own.aligned, None, pixel_window=False, weighted=False).of_filters_alone()
    window = WindowFunction(own, known.weights, overlap, response, gap)
    kept = window.expected([_white], None, binning).power[0]
    step = Step(functools.partial(_checked_filters, own.names[0]), ["bin", "bin"], Output(""))
    sums = own.modes().reduce(binning, FirstOnly(own.pairing.products))
    return step(own.as_power(sums, overlap)[0], kept)


def _white(k_perp: Numbers, k_par: Numbers) -> Numbers:
    return np.ones(k_perp.shape)


def _checked_filters(name: str, power: Numbers, kept: Numbers) -> Numbers:
    diagnostics.check_filtered(power, kept, name)
    return np.zeros(())


def _of_channel_means(cube: Maps) -> Array:
    gives = Output("kind", {"kind": 2}, summed_over="z")
    sums = Step(_channel_power, ["z y x"], gives)(blocks.slabs(cube))
    return Step(_checked_means, ["kind"], Output(""))(sums.reshape(-1, 2).sum(axis=0))


def _channel_power(cube: Maps) -> Numbers:
    """Return the sums over channels of ``(sum w T)^2``, and of what white noise would give that."""
    cube = cube.broadcast()
    sums = np.zeros((*cube.shape[:-3], 2))
    for place in np.ndindex(cube.shape[:-2]):
        (values,), _ = weighting.weighted(cube.part(place), joint=False)
        sums[place[:-1]] += (
            values.sum(dtype=float) ** 2,
            np.einsum("yx,yx", values, values, dtype=float),
        )
    return sums


def _checked_means(sums: Numbers) -> Numbers:
    diagnostics.check_channel_means_removed(float(ratio_or_zero(*sums)))
    return np.zeros(())
