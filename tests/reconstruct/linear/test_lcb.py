"""The identities of Chung (2023), and the filter's behaviour at its limits."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xlim
from tests.support import CYLINDRICAL, assert_close, bin_numbers, box, noise, quiet, trio

EDGES = [0.2, 0.61, 1.03, 1.5]


def covariance_of(matrix):
    names = list("abcde"[: len(matrix)])
    model = xlim.model_covariance(box(), bias=dict.fromkeys(names, 1), matter_power=1, bins=1)
    return model.assign(power=model.power.copy(data=np.array([matrix], float)))


@given(st.integers(1, 4), st.integers(0, 1000), st.floats(0.01, 10))
def test_the_cholesky_and_manzotti_dodelson_forms_agree_with_ours(n, seed, noise_power):
    root = noise((n + 1, n + 3), seed)
    d = root @ root.T  # the target's signal is last, as in the paper
    total = d + np.diag([0] * n + [noise_power])
    ours = xlim.design_filter(covariance_of(total), "abcde"[n], signal_power=d[n, n])
    weights = ours.weights.sel(tracer=list("abcde"[: n + 1])).values[0]

    lower = np.linalg.cholesky(d)
    predicted = np.append(lower[n, :n] @ np.linalg.inv(lower[:n, :n]), 0)
    gain = lower[n, n] ** 2 / (lower[n, n] ** 2 + noise_power)
    assert_close(weights, predicted + gain * (np.eye(n + 1)[n] - predicted), 1e-7)

    inverse = np.linalg.inv(d)
    assert_close(
        weights,
        np.append(-inverse[n, :n], 1 / noise_power) / (inverse[n, n] + 1 / noise_power),
        1e-7,
    )
    assert ours.expected_power.item() == pytest.approx(weights @ d[n])
    assert ours.expected_correlation.item() == pytest.approx(np.sqrt(weights @ d[n] / d[n, n]))
    assert ours.residual_power.item() == pytest.approx(d[n, n] - weights @ d[n])


def test_the_closed_form_for_one_other_tracer():
    signal, noise_power, cross, other = 4.0, 3.0, 2.5, 5.0
    left = signal - cross**2 / other
    filter = xlim.design_filter(
        covariance_of([[signal + noise_power, cross], [cross, other]]), "a", noise_power=noise_power
    )
    assert_close(
        filter.weights.values[0],
        [left / (left + noise_power), cross / other * noise_power / (left + noise_power)],
    )


@pytest.mark.parametrize("bins", [EDGES, {"k_perp": [0, 0.7, 2], "k_par": [0, 0.8, 1.3]}])
def test_lcb_equals_a_plain_calculation_with_masks(bins):
    tracers, _ = trio()
    tracers = tracers.assign(
        a=(tracers.a + 9).where(noise(tracers.a.shape, 7) < 2), b=tracers.b.where(tracers.x > 4)
    )
    modes = np.array([np.fft.fftn(cube.fillna(cube.mean())) for cube in tracers.values()])
    matrices = tracers.lim.covariance(bins=bins).power.values.reshape(-1, 3, 3)
    seen = tracers.to_dataarray().notnull().values.reshape(3, -1)
    seen = seen[:, seen[0]].astype(float)
    matrices = matrices * (seen @ seen.T) / seen.shape[1]
    number, _ = bin_numbers(tracers.a.shape, (2, 3, 4), bins)
    result = np.zeros_like(modes[0])
    for i, matrix in enumerate(matrices):
        result[number == i] = np.linalg.solve(matrix, [26, *matrix[0, 1:]]) @ modes[:, number == i]
    expected = np.where(tracers.a.isnull(), np.nan, np.fft.ifftn(result).real)
    assert_close(tracers.lim.lcb("a", signal_power=26, bins=bins).values, expected)


def test_with_no_other_tracer_it_is_the_wiener_filter():
    tracers, _ = trio()
    assert_close(
        tracers.lim.lcb("a", tracers=[], signal_power=10), tracers.a.lim.wiener(signal_power=10)
    )
    assert_close(
        tracers.a.lim.wiener(signal_power=10, noise_power=30), (tracers.a - tracers.a.mean()) / 4
    )


def test_identical_signals_give_wiener_on_the_inverse_variance_mean():
    tracers, _ = trio()
    noises = {"a": 10.0, "b": 30.0, "c": 5.0}
    model = xlim.model_covariance(
        tracers, bias=dict.fromkeys(noises, 1), matter_power=lambda k: 8 / k, noise_power=noises
    )
    combined = 1 / sum(1 / each for each in noises.values())
    mean = sum(tracers[name] / each for name, each in noises.items()) * combined
    assert_close(
        tracers.lim.lcb("a", covariance=model, signal_power=lambda k: 8 / k),
        mean.lim.wiener(signal_power=lambda k: 8 / k, noise_power=combined),
    )


@pytest.mark.parametrize("bins", [EDGES, CYLINDRICAL])
@pytest.mark.parametrize("guard", [False, True])
@quiet
def test_the_reconstruction_has_the_expected_power_and_correlation(bins, guard):
    tracers, signal = trio((6, 24, 24, 24))
    options = {"bins": bins, "average_over": "field"}
    filter = xlim.design_filter(
        tracers.lim.covariance(**options), "a", signal_power=24, guard=guard
    )
    result = tracers.lim.apply_filter(filter)
    assert_close(result, tracers.lim.lcb("a", signal_power=24, guard=guard, **options))
    assert_close(result.lim.power_spectrum(**options).power.values, filter.expected_power.values)
    assert (
        abs((result.lim.correlation(signal, **options) - filter.expected_correlation).mean()) < 0.01
    )
    assert (result - signal).lim.power_spectrum(**options).power.mean() == pytest.approx(
        filter.residual_power.mean().item(), rel=0.05
    )


def test_every_form_of_signal_power_gives_the_same_map():
    tracers, _ = trio()
    total = tracers.a.lim.power_spectrum(bins=EDGES)
    values = 22 + 2 * total.k.values
    expected = tracers.lim.lcb("a", signal_power=values, bins=EDGES)
    spectrum = total.assign(power=total.power.copy(data=values))
    in_kpc = spectrum.power.copy(data=values * 1e9).assign_attrs(units="kpc3")
    for options in [{"signal_power": each} for each in (lambda k: 22 + 2 * k, spectrum, in_kpc)] + [
        {"noise_power": total.power - values}
    ]:
        assert_close(tracers.lim.lcb("a", bins=EDGES, **options), expected)
    power = tracers.lim.covariance(bins=1).power.values[0]
    assert_close(
        tracers.lim.lcb("a", signal_power="cross", bins=1),
        tracers.lim.lcb("a", signal_power=power[0, 1] * power[0, 2] / power[1, 2], bins=1),
    )


@quiet
def test_a_sweep_of_signal_powers_keeps_its_labels():
    tracers, powers = trio()[0], xr.DataArray([20.0, 30.0], {"guess": ["low", "high"]})
    filter = xlim.design_filter(tracers.lim.covariance(), "a", signal_power=powers)
    for swept in tracers.lim.apply_filter(filter), tracers.lim.lcb("a", signal_power=powers):
        assert_close(swept.sel(guess="high", drop=True), tracers.lim.lcb("a", signal_power=30))


def test_k_range_cuts_modes_and_not_bins():
    tracers, _ = trio()
    whole = tracers.lim.lcb("a", signal_power=24, bins=EDGES)
    assert_close(
        tracers.lim.lcb("a", signal_power=24, bins=EDGES, k_range=(0.4, 0.9)),
        whole.lim.select_modes(0.4, 0.9),
    )


@pytest.mark.parametrize(("signal_power", "weights"), [(100, [1, 0]), (0.1, [0, 0.5])])
def test_an_impossible_signal_power_clips_the_gain_and_says_so(signal_power, weights):
    covariance = covariance_of([[7, 2.5], [2.5, 5]])
    filter = xlim.design_filter(covariance, "a", signal_power=signal_power)
    assert_close(filter.weights.values[0], weights)
    assert filter.clipped.all()
    assert filter.expected_correlation.isnull().all()
    with pytest.warns(xlim.XlimWarning, match="clipped to between 0 and 1 at k ="):
        trio()[0].lim.lcb("a", signal_power=signal_power, bins=EDGES)


@pytest.mark.parametrize("dtype", [np.float32, float])
def test_a_singular_covariance_changes_nothing(dtype):
    tracers = trio()[0].astype(dtype)
    padded = tracers.assign(twin=3 * tracers.b, blank=0 * tracers.b, total=tracers.b + tracers.c)
    assert_close(
        padded.lim.lcb("a", signal_power=24, bins=EDGES),
        tracers.lim.lcb("a", signal_power=24, bins=EDGES),
        1e-5,
    )


def test_a_tracers_unit_does_not_matter():
    tracers, _ = trio()
    tracers.b.attrs["units"] = "K"
    filter = xlim.design_filter(tracers.lim.covariance(bins=EDGES), "a", signal_power=24)
    scaled = tracers.assign(b=tracers.b.lim.to_units("nK"), c=tracers.c * 1e-9)
    assert_close(scaled.lim.lcb("a", signal_power=24, bins=EDGES), tracers.lim.apply_filter(filter))
    assert_close(
        tracers.assign(b=scaled.b).lim.apply_filter(filter), tracers.lim.apply_filter(filter)
    )


def test_the_shares_add_up_and_each_is_its_tracers_own():
    tracers, _ = trio()
    filter = xlim.design_filter(tracers.lim.covariance(bins=1), "a", signal_power=24)
    shares = tracers.lim.tracer_shares(filter)
    assert_close(shares.a + shares.b + shares.c, tracers.lim.apply_filter(filter))
    assert_close(
        shares.b.values,
        filter.weights.sel(tracer="b").item() * (tracers.b - tracers.b.mean()).values,
    )


def test_cleaning_leaves_nothing_that_the_others_predict():
    tracers, _ = trio()
    tracers["a"] = tracers.a + 4
    cleaned = tracers.lim.subtract_correlated("a")
    assert cleaned.mean() == pytest.approx(tracers.a.mean().item())
    for other in "bc":
        assert abs(cleaned.lim.correlation(tracers[other])).max() < 1e-9


def test_chance_correlations_are_predicted_and_flagged():
    unrelated = xr.Dataset(
        {name: box((400, 6, 6, 6), seed=seed) for seed, name in enumerate("abcd")}
    )
    filter = xlim.design_filter(unrelated.lim.covariance(bins=[0.2, 0.7, 1.2]), "a", signal_power=0)
    np.testing.assert_allclose(
        filter.expected_power.mean("field"), filter.chance_power.mean("field"), rtol=0.12
    )
    assert (filter.significance.sel(tracer="b") > 2).mean() < 0.05
    with pytest.warns(xlim.XlimWarning, match="No cross spectrum .* is detected"):
        unrelated.isel(field=0).lim.lcb("a", signal_power=12, bins=1)


@quiet
def test_the_guard_ignores_unrelated_tracers_and_keeps_a_real_one():
    grid = box((20, 24, 24, 24), spacing=(8, 8, 8))
    signal, interloper, *own = (
        xlim.mock.gaussian_field(grid, lambda k: k**-1.5, seed=seed) for seed in range(6)
    )
    tracers = xr.Dataset(
        {"line": signal + 3 * interloper, "real": signal + own[0]}
        | dict(zip("uvw", own[1:], strict=True))
    )

    def r(names, guard):
        return (
            tracers.lim.lcb("line", tracers=names, signal_power=lambda k: k**-1.5, guard=guard)
            .lim.correlation(signal)
            .mean()
            .item()
        )

    assert (
        r(["real"], True) - r(["real", *"uvw"], True)
        < 0.005
        < r(["real"], False) - r(["real", *"uvw"], False)
    )
    assert r(["real"], True) - r([], False) > 0.95 * (r(["real"], False) - r([], False))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs signal_power"),
        ({"signal_power": [1, 2]}, "has shape"),
        ({"signal_power": np.nan}, "must be|no finite"),
        ({"signal_power": "cross", "tracers": ["b"]}, "two or more"),
        ({"signal_power": 1, "tracers": ["x1"]}, "no cube 'x1'"),
        ({"noise_power": -1}, "not be negative"),
        ({"signal_power": "3 K"}, "cannot be converted"),
        ({"signal_power": 1, "k_range": (2, 1)}, "must rise"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        trio()[0].lim.lcb("a", **options)


def test_a_power_in_h_units_is_converted():
    cube = box(cosmology="Planck15")
    expected = cube.lim.wiener(signal_power=2 / 0.6774**3)
    for unit in "(Mpc/h)3", "(Mpc/h)^3", "Mpc3 / h3":
        assert_close(cube.lim.wiener(signal_power=f"2 {unit}"), expected)


def test_powers_that_are_likely_mistakes_are_pointed_out():
    with pytest.raises(TypeError, match="not a cube"):
        box().lim.wiener(signal_power=box())
    with pytest.warns(xlim.XlimWarning, match="voxel_volume"):
        (10 * box()).lim.wiener(noise_power=10)
    beamed = box().lim.assign(beam="3 Mpc")
    with pytest.warns(xlim.XlimWarning, match="spherical average"):
        beamed.lim.wiener(signal_power=(beamed / 3).lim.power_spectrum(), bins=CYLINDRICAL)


def test_the_residual_power_of_a_guarded_filter_is_what_it_leaves():
    signal = box((8, 8, 8))
    tracers = xr.Dataset({"a": signal, "b": signal + 6 * box((8, 8, 8), seed=1)})
    covariance = tracers.lim.covariance(bins=1)
    power = covariance.power.values[0, 0, 0]
    filter = xlim.design_filter(covariance, "a", signal_power=power, noise_power=power, guard=True)
    own, other = filter.weights.values[0]
    left = (signal - own * signal - other * tracers.b).lim.power_spectrum(bins=1).power.item()
    assert other != 0
    assert filter.residual_power.item() == pytest.approx(left + own**2 * power)


def test_an_unrelated_tracers_significance_is_a_standard_normal_cut_at_zero():
    tracers = xr.Dataset({"a": box((2000, 8, 8, 8)), "b": box((2000, 8, 8, 8), seed=1)})
    filter = xlim.design_filter(tracers.lim.covariance(), "a", signal_power=1)
    sigmas = filter.significance.sel(tracer="b").values
    np.testing.assert_allclose([(sigmas > 0).mean(), (sigmas > 1).mean()], [0.5, 0.159], atol=0.035)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "call",
    [
        lambda t: t.a.lim.wiener(noise_power=24),
        lambda t: t.lim.lcb("a", noise_power=24),
        lambda t: t.lim.subtract_correlated("a"),
    ],
)
def test_offsets_of_the_channels_are_kept_out_of_a_map(call, lazy):
    tracers = trio((24, 20, 22))[0].where(lambda t: t.x + t.y > 20)
    shifted = tracers.assign(
        a=tracers.a + 3 * box((24, 20, 22), seed=9).mean("x")[:, 0].drop_vars("y") * 5
    )
    with pytest.warns(xlim.XlimWarning, match="offset in each channel"):
        found = call(shifted.chunk(z=5) if lazy else shifted).compute()
    expected = call(tracers.assign(a=tracers.a.lim.subtract_mean(per_channel=True)))
    assert_close((found - found.mean()).values, (expected - expected.mean()).values)


def test_a_wave_along_the_line_of_sight_is_no_offset():
    cube = box((24, 20, 22)) + 5 * np.cos(box((24, 20, 22)).z * 2 * np.pi / 16)
    assert_close(
        cube.lim.wiener(signal_power=1, noise_power=1).values, (cube - cube.mean()).values / 2
    )
