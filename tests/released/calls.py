"""The main calls, on inputs made with plain NumPy, whose results the first release fixed."""

import contextlib
import functools
import warnings

import numpy as np
import xarray as xr

import xlim
from tests.released.contents import contents_of
from tests.support import CYLINDRICAL, box, noise, sky

SHAPE = (2, 10, 8, 9)
SURVEYS = ("clean", "masked", "masked float32")
LAZY = (
    "power, pooled",
    "splits, weighted",
    "covariance, weighted",
    "lcb",
    "beam",
    "noise",
    "grid",
    "posterior",
)
STAGED = ("cross, weighted", "wiener")
CATALOG = {dim: np.random.default_rng(i).uniform(0, 14, 300) for i, dim in enumerate("xyz")}
NOISE = {"a": 1.0, "b": 1.5, "c": 1.0}

CALLS = {
    "power": lambda t, w: t.a.lim.power_spectrum(),
    "power, weighted": lambda t, w: t.a.lim.power_spectrum(weights=w, bins=CYLINDRICAL),
    "power, pooled": lambda t, w: t.a.lim.power_spectrum(weights=w[:, 0], average_over="field"),
    "cross": lambda t, w: t.a.lim.cross_spectrum(t.b, bins=[0.2, 0.5, 0.9, 1.5]),
    "cross, weighted": lambda t, w: t.a.lim.cross_spectrum(t.b, weights=(w, 1 / (1 + w))),
    "cross, one weighted": lambda t, w: t.a.lim.cross_spectrum(t.b, weights=(w, None)),
    "correlation": lambda t, w: t.a.lim.correlation(t.b, weights=w),
    "splits": lambda t, w: t.a.lim.split_spectrum("field"),
    "splits, weighted": lambda t, w: t.to_dataarray("feed").lim.split_spectrum(
        ["feed", "field"], weights=w
    ),
    "covariance": lambda t, w: t.lim.covariance(),
    "covariance, weighted": lambda t, w: t.lim.covariance(weights={"b": w}, average_over="field"),
    "line_ratio": lambda t, w: xlim.line_ratio(t.a, t.b),
    "wiener": lambda t, w: t.a.lim.wiener(noise_power=24),
    "lcb": lambda t, w: t.lim.lcb("a", signal_power=24, k_range=(0.4, 1.4)),
    "lcb, pooled": lambda t, w: t.lim.lcb("a", noise_power=24, average_over="field", guard=True),
    "subtract_correlated": lambda t, w: t.lim.subtract_correlated("a", k_range=(None, 1)),
    "shares": lambda t, w: (
        t.lim.tracer_shares(xlim.design_filter(t.lim.covariance(), "a", signal_power="cross")).b
    ),
    "smooth": lambda t, w: t.a.lim.smooth("7 Mpc"),
    "beam": lambda t, w: t.a.lim.convolve_beam("6 Mpc"),
    "mean": lambda t, w: t.a.lim.subtract_mean(weights=w),
    "channel means": lambda t, w: t.a.lim.subtract_mean(per_channel=True),
    "noise": lambda t, w: t.a.lim.add_noise(w, seed=1),
    "grid": lambda t, w: t.a.lim.grid_catalog(CATALOG, method="cic"),
    "peaks": lambda t, w: t.a.lim.find_peaks(3),
}
# A field is solved whole, so these cannot be staged.
WHOLE_CALLS = {
    "posterior": lambda t, w: t.lim.posterior("a", noise=NOISE, tolerance=1e-10).reconstruction,
}
MOCKS = {
    "gaussian": lambda: xlim.mock.gaussian_field(sky((8, 6, 7)), lambda k: 9 / k, seed=1),
    "lognormal": lambda: xlim.mock.lognormal_field(sky((8, 6, 7)), 5.0, seed=2),
    "splits": lambda: xlim.mock.split_maps(sky((8, 6, 7)), 1.0, {"half": 2}, seed=3),
    "halos": lambda: xlim.mock.paint(
        xlim.mock.halo_lightcone(sky((8, 6, 7)), resolved_mass=1e11, seed=4), xlim.mock.co_model()
    ),
}


@functools.cache
def survey(kind):
    """Return three tracers with means, and weights that vary from voxel to voxel."""
    signal, *own = (box(SHAPE, seed=seed) for seed in range(5))
    signal = signal * 0.6 + signal[0] * 0.8
    tracers = xr.Dataset(
        {"a": signal + own[0] + 3, "b": 2 * signal + 1.5 * own[1] - 1, "c": own[2] - signal}
    )
    weights = np.exp(own[3] / 2)
    if kind != "clean":
        footprint = np.hypot(tracers.y - 10, tracers.x - 16) < 16
        tracers["a"] = tracers.a.where(footprint & (tracers.z != 6)).transpose(*signal.dims)
        tracers["b"] = tracers.b.where(noise(SHAPE, 7) < 1.3)
        weights = weights.where(noise(SHAPE, 8) < 2).where(noise(SHAPE, 9) < 2, 0)
    dtype = np.float32 if kind.endswith("float32") else float
    return tracers.astype(dtype), weights.astype(dtype)


def cases():
    """Yield each call's name, with a kind of survey and where its values are held.

    Dask is slow on so small a survey, so only a few calls are lazy or staged.
    """
    for call in CALLS | WHOLE_CALLS:
        yield from ((call, kind, "in memory") for kind in SURVEYS)
    yield from ((call, "masked", "lazy") for call in LAZY)
    yield from ((call, "masked float32", "staged") for call in STAGED)
    yield from (("mock", kind, "in memory") for kind in MOCKS)


def results_of(call, kind, place="in memory"):
    """Return the contents of a call's result. A mock is the call "mock", of its own kind."""
    if call == "mock":
        return contents_of(MOCKS[kind]())
    inputs = survey(kind)
    if place != "in memory":
        inputs = [each.chunk(field=1, z=5) for each in inputs]
    staged = xlim.set_options(memory_budget="24 kB") if place == "staged" else None
    with (
        warnings.catch_warnings(action="ignore", category=xlim.XlimWarning),
        staged or contextlib.nullcontext(),
    ):
        return contents_of((CALLS | WHOLE_CALLS)[call](*inputs))


def roundings_of(call, kind):
    return ["single" if call == "mock" or kind.endswith("float32") else "double"]
