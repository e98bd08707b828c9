import numpy as np
import pytest
import xarray as xr

import xlim
from tests.support import (
    CYLINDRICAL,
    assert_close,
    bin_numbers,
    box,
    no_computing,
    noise,
    quiet,
    sky,
    trio,
)

SHAPE, SPACING = (6, 7, 8), (2.0, 3.0, 4.0)
arbitrary_data = pytest.mark.filterwarnings("ignore:The data have:xlim.XlimWarning")


def matter(k):
    return 20 / k**2


def model_for(grid, bins=None):
    return xlim.model_covariance(
        grid,
        bias={"a": 1, "b": 2},
        matter_power=matter,
        noise_power={"a": lambda k: 10 / k, "b": 15},
        bins=bins,
    )


def survey(shape=SHAPE):
    sigma = {"a": (0.5 + box(shape).x / 7).drop_attrs(), "b": np.exp(0.5 * box(shape[-3:], seed=5))}
    masks = {"a": noise(shape[-3:], 6) < 0.7, "b": box(shape).y > 2}
    return sigma, masks


def dense(values, bins):
    """Return the voxel-by-voxel covariance of a periodic field with binned power."""
    number, _ = bin_numbers(SHAPE, SPACING, bins)
    correlation = np.fft.ifftn(np.append(values, 0)[number]).real / np.prod(SPACING)
    voxels = np.indices(SHAPE).reshape(3, -1)
    return correlation[tuple(voxels[:, :, None] - voxels[:, None, :])]


@arbitrary_data
@pytest.mark.parametrize(
    "bins", [[0.1, 0.51, 0.93, 2.5], {"k_perp": [0, 0.51, 1.1], "k_par": [0, 0.7, 2]}]
)
@pytest.mark.filterwarnings("ignore:12 modes lie outside")
def test_the_mean_and_the_error_equal_the_dense_solution(bins):
    sigma, masks = survey()
    tracers = xr.Dataset(
        {name: (box(SHAPE, seed=i) + 4).where(masks[name]) for i, name in enumerate("ab")}
    )
    model = model_for(tracers, bins)
    signal = model.power[..., 0, 1] / 2
    result = tracers.lim.posterior(
        "a",
        noise=sigma,
        covariance=model,
        signal_power=signal.reset_coords(["tracer_i", "tracer_j", "tracer_units"], drop=True),
        samples=400,
        seed=1,
    )

    power = model.power.values.reshape(-1, 2, 2)
    variance = np.concatenate(
        [
            (sigma[name] ** 2).broadcast_like(tracers.a).transpose(*"zyx").values.ravel()
            for name in "ab"
        ]
    )
    data = np.concatenate(
        [(tracers[n] - tracers[n].weighted(sigma[n] ** -2).mean()).values.ravel() for n in "ab"]
    )
    seen = ~np.isnan(data)
    total = np.block([[dense(power[:, i, j], bins) for j in range(2)] for i in range(2)]) + np.diag(
        variance
    )
    prior = dense(signal.values.ravel(), bins)
    cross = np.hstack([prior, dense(power[:, 0, 1], bins)])[:, seen]
    gain = np.linalg.solve(total[np.ix_(seen, seen)], cross.T).T
    assert_close(result.reconstruction.values.ravel(), gain @ data[seen], 1e-4)
    ratio = result.error.values.ravel() / np.sqrt(np.diag(prior - gain @ cross.T))
    assert ratio.mean() == pytest.approx(1, abs=0.015)
    assert ratio.std() < 1.2 / np.sqrt(2 * 400)
    assert_close(
        result.error, np.sqrt(((result.samples - result.reconstruction) ** 2).mean("sample"))
    )


@pytest.mark.parametrize("bins", [None, CYLINDRICAL])
def test_with_even_noise_and_no_mask_the_mean_is_lcb(bins):
    tracers = trio()[0][["a", "b"]]
    model = model_for(tracers, bins)
    total = model.assign(power=model.power + 24 * np.diag([4.0, 0.0]))
    result = tracers.lim.posterior(
        "a", noise={"a": 2, "b": 0}, covariance=model, signal_power=matter
    )
    assert_close(
        result.reconstruction, tracers.lim.lcb("a", covariance=total, signal_power=matter), 1e-5
    )
    assert result.iterations <= 2


def test_an_estimated_covariance_gives_lcb_too_where_it_needs_no_repair():
    tracers, _ = trio()
    result = tracers.lim.posterior(
        "a", noise={"a": 0.5, "b": 1.5, "c": 0.9}, signal_power=24, bins=2
    )
    assert result.repair.max() == 0
    assert_close(result.reconstruction, tracers.lim.lcb("a", signal_power=24, bins=2), 1e-5)


def test_the_interval_covers_the_truth_in_68_per_cent_of_voxels():
    shape = (40, 10, 12, 12)
    (sigma, masks), grid = survey(shape), box(shape)
    joint = xlim.model_covariance(
        grid,
        bias={"s": 1, "a": 1, "b": 2},
        matter_power=matter,
        noise_power={"a": lambda k: 10 / k, "b": 15},
    )
    fields = xlim.mock.correlated_fields(grid, joint, seed=1)
    tracers = xr.Dataset(
        {
            name: fields[name].lim.add_noise(sigma[name], seed=i).where(masks[name])
            for i, name in enumerate("ab")
        }
    )
    result = tracers.lim.posterior(
        "a",
        noise=sigma,
        covariance=model_for(grid),
        signal_power=matter,
        samples=24,
        seed=2,
        tolerance=1e-3,
    )
    # With an error from 24 samples the ratio follows Student's t, whose 68.3% point is 1.022.
    assert (abs(result.reconstruction - fields.s) < 1.022 * result.error).mean() == pytest.approx(
        0.683, abs=0.01
    )


@arbitrary_data
def test_opposite_edges_of_a_sky_cube_do_not_talk():
    cube = sky(np.zeros((8, 8, 48)))
    cube[4, 4, 0], cube[4, 4, 24] = 1, -1
    tracers = cube.to_dataset(name="a")
    model = xlim.model_covariance(
        tracers,
        bias={"a": 1},
        matter_power=lambda k: 300 * np.exp(-((4 * k) ** 2)),
        bins=np.linspace(0, 2, 200),
    )
    wrapped, padded = (
        tracers.lim.posterior("a", noise={"a": 1}, covariance=model, periodic=each).reconstruction[
            4, 4
        ]
        for each in (True, None)
    )
    assert wrapped[-1] > 0.5 * wrapped[0]
    assert abs(padded[-1]) < 0.03 * padded[0]


def test_the_estimate_subtracts_uneven_noise_without_bias():
    shape = (32, 32, 32)
    signal = xlim.mock.gaussian_field(box(shape), matter, seed=1)
    sigma = (1 + signal.x / 14).drop_attrs()
    tracers = signal.lim.add_noise(sigma, seed=1).where(signal.y > 10).to_dataset(name="a")
    estimated = tracers.lim.posterior("a", noise={"a": sigma})
    known = tracers.lim.posterior(
        "a",
        noise={"a": sigma},
        covariance=xlim.model_covariance(tracers, bias={"a": 1}, matter_power=matter),
    )
    assert xlim.line_ratio(estimated.reconstruction, known.reconstruction) == pytest.approx(
        1, abs=0.08
    )


def test_a_repair_is_reported_and_overstated_noise_is_flagged():
    tracers = trio()[0][["a", "b"]]
    with pytest.warns(xlim.XlimWarning, match="overstated"):
        result = tracers.lim.posterior("a", noise={"a": 1, "b": 5})
    assert result.repair.min() > 0.3
    assert np.isfinite(result.reconstruction).all()


@quiet
def test_a_catalogue_supplies_its_own_shot_noise_and_masks_beat_zero_filling():
    grid = sky((64, 20, 20), pixel=4)
    lightcone = xlim.mock.halo_lightcone(grid, min_mass=1e11, seed=1)
    signal = xlim.mock.paint(lightcone, xlim.mock.co_model()).lim.subtract_mean()
    sigma = xr.DataArray(np.geomspace(3, 30, 20), dims="ra")
    galaxies = grid.lim.grid_catalog(
        xlim.mock.select_galaxies(lightcone, min_mass=1e12), selection=grid.dec < 52.7
    )
    tracers = xlim.stack_tracers({"co": signal.lim.add_noise(sigma, seed=1), "galaxies": galaxies})
    power = signal.lim.power_spectrum()
    result = tracers.lim.posterior("co", noise={"co": sigma}, signal_power=power).reconstruction
    explicit = tracers.lim.posterior(
        "co", noise={"co": sigma, "galaxies": galaxies.shot_noise}, signal_power=power
    )
    assert_close(result, explicit.reconstruction)
    assert ((result - signal) ** 2).mean() < (
        (tracers.lim.lcb("co", signal_power=power) - signal) ** 2
    ).mean()


def test_the_guard_drops_an_unrelated_tracer():
    tracers = trio()[0][["a"]].assign(other=box((12, 14, 16), seed=99))
    guarded = tracers.lim.posterior("a", noise={"a": 1, "other": 0.5}, guard=True)
    assert_close(
        guarded.reconstruction,
        tracers.lim.posterior("a", tracers=[], noise={"a": 1}).reconstruction,
        1e-5,
    )


def test_it_says_loudly_if_it_did_not_converge():
    sigma, masks = survey()
    tracers = xr.Dataset({name: box(SHAPE).where(masks[name]) for name in "ab"})
    with pytest.warns(xlim.XlimWarning, match="DID NOT CONVERGE"):
        result = tracers.lim.posterior(
            "a", noise=sigma, covariance=model_for(tracers), signal_power=matter, max_iterations=2
        )
    assert result.iterations == 2
    assert result.residual > 1e-3


@pytest.mark.parametrize("average_over", [None, "field"])
def test_lazy_fields_stay_lazy_and_equal_eager_ones(average_over):
    tracers, _ = trio((3, 8, 9, 10))
    options = {
        "noise": {"a": (0.6 + tracers.x / 90).drop_attrs(), "b": 1, "c": 0.7},
        "samples": 2,
        "seed": 1,
        "average_over": average_over,
        "bins": 2,
    }
    with no_computing():
        lazy = tracers.chunk(z=3, x=4).lim.posterior("a", **options)
    assert_close(lazy.compute(), tracers.lim.posterior("a", **options), 1e-6)
    with (
        xlim.set_options(memory_budget="20 kB"),
        pytest.raises(ValueError, match=r"One field needs \d+.* kiB"),
    ):
        tracers.chunk().lim.posterior("a", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs the standard deviation"),
        ({"noise": {"a": -1, "b": 1}}, "negative noise"),
        ({"noise": {"a": 1, "b": np.inf}}, "no data"),
        ({"noise": {"a": 1, "x": 1}}, "not among the tracers"),
        ({"noise": {"a": 1, "b": 1}, "samples": -1}, "samples"),
        (
            {
                "noise": {"a": 0.1, "b": 0.1},
                "covariance": model_for(box()).pipe(
                    lambda m: m.assign(power=m.power * [[1, 9], [9, 1]])
                ),
            },
            "not positive semi-definite",
        ),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        trio()[0][["a", "b"]].lim.posterior("a", **options)


def test_counting_the_noise_twice_is_noticed():
    tracers = xr.Dataset({"a": box((16, 16, 16))})
    with pytest.warns(xlim.XlimWarning, match=r"0\.5\d? times the variance"):
        tracers.lim.posterior("a", noise={"a": 1}, covariance=tracers.lim.covariance())
    tracers.lim.posterior("a", noise={"a": 0}, covariance=tracers.lim.covariance())


def test_the_error_of_a_smoothed_posterior_is_that_of_its_smoothed_samples():
    result = trio()[0].lim.posterior("a", tracers=[], noise={"a": 1}, samples=3, seed=1)
    misses = (result.samples - result.reconstruction).lim.smooth("9 Mpc")
    expected = np.sqrt((misses.values**2).mean(axis=0))
    assert_close(result.lim.smooth("9 Mpc").error.values, expected)
    assert_close(result.chunk().lim.smooth("9 Mpc").error.values, expected)


def test_zeros_in_a_noise_map_are_pointed_out():
    tracers = xr.Dataset({"a": 2 * box()})
    with pytest.warns(xlim.XlimWarning, match="noise of 0 in 80 voxels"):
        tracers.lim.posterior("a", noise={"a": (tracers.x > 0).drop_attrs()})
