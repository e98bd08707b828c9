"""What dask holds at once does not grow with the cube: every lazy function, from file to file.

Each job runs once on dask's threads, which gives its graph and the bytes of each result. Then its
tasks are played again, on paper, in other orders.
"""

import collections
import math
import random
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

import xlim
from tests.support import box, noise, quiet, sky

pytestmark = [quiet, pytest.mark.xdist_group("memory")]

SHAPE = (12, 128, 128)
CUBE_BYTES = 4 * math.prod(SHAPE)
THREADS = 2
BUDGET = THREADS * CUBE_BYTES  # which makes each channel a block
AT_WORK = 3 * THREADS  # the blocks of one array that are being made or used
ORDERS = 6
CATALOG = {"ra": [170.1, 169.9], "dec": [52.3, 52.6], "z": [2.85, 2.83], "flux (Jy km/s)": [1, 2]}
RANDOMS = {name: np.repeat(values, 2) for name, values in CATALOG.items()}
BINS = {"bins": 3}


def filter_of(t):
    return xlim.design_filter(t.lim.covariance(**BINS), "a", signal_power=1.0)


def lcb(t):
    return t.lim.lcb("a", signal_power=1.0, **BINS)


def coadded(splits, sigma):
    return splits.lim.subtract_mean().lim.coadd("split", noise=sigma)


def weighted_spectrum(maps):
    return maps.intensity.lim.power_spectrum(weights=maps.noise**-2, **BINS)


# Each is given `f`, whose masked tracers `two` are from one file, and `three` from a file each.
FUNCTIONS = {
    "add_noise": lambda f: f.a.lim.add_noise(f.sigma, seed=1),
    "apply_filter": lambda f: f.two.lim.apply_filter(filter_of(f.two)),
    "apply_transfer": lambda f: f.a.lim.apply_transfer(lambda k_perp, k_par: k_par > 0.03),
    "assign": lambda f: f.two.lim.assign(beam="4 arcmin"),
    "band_powers": lambda f: f.a.lim.band_powers(other=f.b, weights=f.weights, **BINS),
    "coadd": lambda f: f.splits.lim.coadd("split", noise=f.split_sigma),
    "convolve_beam": lambda f: f.two.lim.convolve_beam("2 arcmin"),
    "correlation": lambda f: f.a.lim.correlation(f.b, weights=f.weights, **BINS),
    "covariance": lambda f: f.three.lim.covariance(weights={"b": f.weights}, **BINS),
    "cross_spectrum": lambda f: f.a.lim.cross_spectrum(f.b, **BINS),
    "cut": lambda f: f.two.lim.cut(dec=(52, None)),
    "difference": lambda f: f.splits.lim.difference("split", noise=f.sigma),
    "estimator": lambda f: f.a.lim.estimator(weights=f.weights, **BINS).measure(f.b, errors=None),
    "expected_spectrum": lambda f: f.a.lim.expected_spectrum(1.0, noise=f.sigma, **BINS),
    "find_peaks": lambda f: f.a.lim.find_peaks(2),
    "fit_covariance": lambda f: f.two.lim.fit_covariance("a", signal_power=1.0),
    "foreground_modes": lambda f: f.a.lim.foreground_modes(2, weights=f.weights),
    "grid_catalog": lambda f: f.a.lim.grid_catalog(CATALOG, mean="channel"),
    "grid_fluxes": lambda f: f.a.lim.grid_fluxes(CATALOG, flux="flux (Jy km/s)"),
    "lcb": lambda f: lcb(f.two),
    "line_ratio": lambda f: xlim.line_ratio(f.a, f.b),
    "match_beam": lambda f: f.two.lim.assign(beam="2 arcmin").lim.match_beam("3 arcmin"),
    "measure_transfer": lambda f: f.a.lim.measure_transfer(
        lambda cube: cube / 2, model=1.0, n_mocks=2, seed=1, **BINS
    ),
    "open_cube": lambda f: f.c,
    "open_dataset": lambda f: f.two,
    "power_spectrum": lambda f: f.a.lim.power_spectrum(weights=f.sigma**-2, **BINS),
    "remove_foregrounds": lambda f: f.a.lim.remove_foregrounds(2, weights=f.weights),
    "select_modes": lambda f: f.a.lim.select_modes(0.03, 0.2),
    "smooth": lambda f: f.two.lim.smooth("10 Mpc"),
    "split_spectrum": lambda f: f.splits.lim.split_spectrum("split", weights=f.weights, **BINS),
    "stack_on": lambda f: f.a.lim.stack_on(CATALOG, size=3, weights=f.weights, seed=1),
    "stack_tracers": lambda f: f.three,
    "subtract_correlated": lambda f: f.three.lim.subtract_correlated("a", **BINS),
    "subtract_mean": lambda f: f.two.lim.subtract_mean(weights=f.weights),
    "to_fits": lambda f: lcb(f.three).lim.to_fits("out.fits"),
    "to_netcdf": lambda f: (f.a - f.a.lim.smooth("10 Mpc") + f.c).lim.to_netcdf("out.nc"),
    "to_units": lambda f: f.two.lim.to_units("Jy/sr"),
    "to_zarr": lambda f: lcb(f.two).lim.to_zarr("out.zarr"),
    "tracer_shares": lambda f: f.two.lim.tracer_shares(filter_of(f.two)),
    "wiener": lambda f: f.a.lim.wiener(signal_power=f.b.lim.power_spectrum(**BINS)),
}
CHAINS = {
    "beam, lcb, power": lambda f: lcb(f.three.lim.convolve_beam("2 arcmin")).lim.power_spectrum(),
    "foregrounds, cross": lambda f: xlim.cross_spectrum(
        *(cube.lim.remove_foregrounds(1) for cube in (f.a, f.b)), weights=f.weights, **BINS
    ),
    "estimator, more maps": lambda f: f.a.lim.estimator(other=f.b, **BINS).measure(other=f.c),
    "estimator, fit": lambda f: f.a.lim.subtract_mean().lim.estimator(**BINS).fit(1, noise=f.sigma),
    "estimator, matrix": lambda f: f.splits.lim.estimator(splits="split", **BINS).window_matrix(),
    "mean, coadd, spectrum": lambda f: weighted_spectrum(coadded(f.splits, f.split_sigma)),
    "coadd, lcb": lambda f: lcb(
        xlim.stack_tracers({"a": coadded(f.splits, f.sigma).intensity, "b": f.b})
    ),
    "catalogue with randoms": lambda f: f.a.lim.grid_catalog(
        CATALOG, randoms=RANDOMS, method="cic"
    ),
    "mask, units, lcb": lambda f: lcb(f.two.where(f.weights > 1).lim.to_units("mK")),
    "noise, catalogue, lcb": lambda f: lcb(
        xlim.stack_tracers({"a": f.a.lim.add_noise(f.sigma), "b": f.a.lim.grid_catalog(CATALOG)})
    ),
    "in memory and not": lambda f: lcb(f.three.assign(b=sky(noise(SHAPE, 9, "f4"), pixel=0.5))),
    "small fields": lambda f: lcb(xlim.stack_tracers({"a": f.fields, "b": f.other_fields})),
    "small fields, another's filter": lambda f: f.fields.lim.wiener(
        signal_power=f.other_fields.lim.power_spectrum(**BINS)
    ),
}
SMALL = "It takes or gives spectra and tables, whose size does not follow the cube's."
NO_VALUES = "It reads no voxel."
EXCUSED = {
    **dict.fromkeys(["LINES", "Beam", "Geometry", "XlimWarning", "__version__"], "No function."),
    "SpectrumEstimator": "Its methods are tested under estimator.",
    **dict.fromkeys(
        ["PowerModel", "beam", "geometry", "model_covariance", "set_options"], NO_VALUES
    ),
    **dict.fromkeys(["chi_squared", "design_filter", "fit_amplitude", "match_peaks"], SMALL),
    **dict.fromkeys(["read_catalog", "read_power", "signal_to_noise"], SMALL),
    **dict.fromkeys(["fit_sources", "mock"], "It works in memory, as the manual says."),
    "plot": "It computes one slice, and writes no cube.",
    "posterior": "It solves a field whole, and refuses one that is over the budget.",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    signal, *own = (sky(noise(SHAPE, seed, "f4"), pixel=0.5) for seed in range(5))
    a, b, c = ((signal + each).where(own[3] < 1.5).assign_attrs(signal.attrs) for each in own[:3])
    sigma = (1 + abs(own[3])).assign_attrs(signal.attrs)
    xlim.stack_tracers({"a": a, "b": b}).lim.to_netcdf(folder / "two.nc")
    a.lim.to_netcdf(folder / "a.nc"), b.lim.to_zarr(folder / "b.zarr")
    c.lim.to_fits(folder / "c.fits"), sigma.lim.to_netcdf(folder / "sigma.nc")
    sigma.assign_attrs(units="1").lim.to_netcdf(folder / "weights.nc")
    xr.concat([a, b], "split").lim.to_netcdf(folder / "splits.nc")
    xr.concat([sigma, sigma], "split").lim.to_netcdf(folder / "split_sigma.nc")
    for name, cube in {"fields": a, "other_fields": b}.items():
        fields = box(cube.values.reshape(SHAPE[0], 16, 32, 32), units="uK")
        fields.lim.to_netcdf(folder / f"{name}.nc")
    return folder


class Files:
    """Opens each input when it is asked for."""

    def __init__(self, folder):
        self._folder = folder

    def __getattr__(self, name):
        if name == "three":
            return xlim.stack_tracers({each: getattr(self, each) for each in "abc"})
        (path,) = self._folder.glob(f"{name}.*")
        return (xlim.open_dataset if name == "two" else xlim.open_cube)(path, chunks="auto")


def bytes_of(value):
    if isinstance(value, tuple | list):
        return sum(map(bytes_of, value))
    return value.nbytes if isinstance(value, np.ndarray) else 0


def array_of(key):
    return key[0] if isinstance(key, tuple) else key


class Recorder(Callback):
    """Notes, for each computation, what every task needs, and its bytes in the order of arrival."""

    def __init__(self):
        super().__init__()
        self.runs = []

    def _start_state(self, graph, state):
        needs = {key: set(inputs) for key, inputs in state["dependencies"].items()}
        self.runs.append(SimpleNamespace(needs=needs, sizes={}))

    def _posttask(self, key, result, graph, state, worker):
        self.runs[-1].sizes[key] = bytes_of(result)


def readers_in(run):
    readers = {key: set() for key in run.needs}
    for key in run.sizes:
        for each in run.needs[key]:
            readers[each].add(key)
    return readers


def largest_pile(run, order):
    """Return the most bytes that are ever held in arrays of which most blocks are held."""
    blocks = collections.Counter(map(array_of, run.sizes))
    unread, held, worst = readers_in(run), collections.defaultdict(dict), 0
    for key in order:
        held[array_of(key)][key] = run.sizes[key]
        for each in run.needs[key]:
            unread[each].remove(key)
            if not unread[each]:
                held[array_of(each)].pop(each, None)
        if run.sizes[key]:
            piles = (h for name, h in held.items() if len(h) > max(AT_WORK, blocks[name] / 2))
            worst = max(worst, sum(sum(pile.values()) for pile in piles))
    return worst


def played(run, rank):
    """Yield the tasks as dask's threads take them: the last to become ready, and then by rank."""
    readers = readers_in(run)
    missing = {key: run.needs[key] & run.sizes.keys() for key in run.sizes}
    ready = sorted((key for key in missing if not missing[key]), key=rank)
    while ready:
        yield (key := ready.pop())
        for each in readers[key]:
            missing[each].remove(key)
        ready += sorted((each for each in readers[key] if not missing[each]), key=rank)


def array_by_array(run, seed):
    """Rank all the blocks of one array before those of the next, which piles up the most."""
    arrays = list(dict.fromkeys(map(array_of, run.sizes)))
    random.Random(seed // 2).shuffle(arrays)
    places = {name: (-1) ** seed * n for n, name in enumerate(arrays)}
    return lambda key: (places[array_of(key)], key[1:] if isinstance(key, tuple) else ())


def test_every_public_name_is_tested_or_excused():
    assert sorted([*FUNCTIONS, *EXCUSED]) == sorted(xlim.__all__)


@pytest.mark.parametrize("name", [*FUNCTIONS, *CHAINS])
def test_no_cube_piles_up_in_any_order_of_tasks(name, folder):
    with (
        dask.config.set(num_workers=THREADS),
        xlim.set_options(memory_budget=BUDGET),
        Recorder() as recorder,
    ):
        if (result := (FUNCTIONS | CHAINS)[name](Files(folder))) is not None:
            result.lim.to_netcdf("out.nc")
    assert max(len(run.sizes) for run in recorder.runs) >= SHAPE[0]
    for run in recorder.runs:
        assert largest_pile(run, run.sizes) / CUBE_BYTES < 1 / 2
        for seed in range(ORDERS):
            assert largest_pile(run, played(run, array_by_array(run, seed))) / CUBE_BYTES < 1 / 2
