import itertools

import astropy.units as u
import numpy as np
import powerbox
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xlim
from tests.support import CYLINDRICAL, assert_close, box, noise, plain_power, sky, trio

SPACING = (2.0, 3.0, 4.0)
EDGES = np.array([0.01, 0.313, 0.607, 0.911, 1.41])
CYLINDERS = {"k_perp": [0, 0.41, 0.73, 2], "k_par": [0, 0.5, 1.07, 2]}
shapes = st.tuples(*[st.integers(4, 11)] * 3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("shape", [(16, 16, 16), (15, 15, 15), (12, 17, 20), (13, 18, 11)])
@pytest.mark.parametrize("order", ["zyx", "xzy"])
def test_spectra_equal_powerbox(shape, order):
    a, b = box(shape), box(shape) + box(shape, seed=1)
    sides = np.multiply(shape, SPACING)
    for other in a, b:
        theirs = powerbox.get_power(
            a.values, sides, deltax2=other.values, bins=EDGES, ignore_zero_mode=True
        )
        ours = a.transpose(*order)[::-1].lim.cross_spectrum(other, bins=EDGES)
        np.testing.assert_allclose(
            ours.power,
            getattr(theirs, "power", None) if hasattr(theirs, "power") else theirs[0],
            rtol=1e-6,
        )
    np.testing.assert_allclose(
        ours.k, theirs.bin_avg if hasattr(theirs, "bin_avg") else theirs[1], rtol=1e-6
    )


@given(shapes, st.sampled_from([EDGES, CYLINDERS]), st.booleans(), st.booleans())
def test_masks_and_weights_follow_the_convention(shape, bins, masked, weighted):
    a, b = box(shape) + 5, box(shape, seed=1) + box(shape)
    if masked:
        a, b = a.where(noise(shape, 2) < 1), b.where(noise(shape, 3) < 1)
    wa, wb = (np.exp(box(shape, seed=seed)) for seed in (4, 5))
    result = a.lim.cross_spectrum(b, bins=bins, weights=(wa, wb) if weighted else None)
    power, modes = plain_power(
        a.values, b.values, SPACING, bins, np.sqrt(wa * wb).values if weighted else 1.0
    )
    assert_close(result.power.values.ravel(), power)
    np.testing.assert_array_equal(result.n_modes.values.ravel(), modes)
    auto = a.lim.power_spectrum(bins=bins, weights=wa)
    assert_close(
        auto.power.values.ravel(), plain_power(a.values, a.values, SPACING, bins, wa.values)[0]
    )


@given(shapes, st.sampled_from([None, 1, 7, CYLINDRICAL, {"k_perp": 3, "k_par": None}]))
def test_parseval_holds_in_bins_that_xlim_chooses(shape, bins):
    cube = box(shape)
    spectrum = cube.lim.power_spectrum(bins=bins)
    assert 2 * spectrum.n_modes.sum() == cube.size - 1
    assert (
        2 * spectrum.n_modes * spectrum.power
    ).sum() / cube.lim.geometry.volume == pytest.approx(float(cube.var()))


@pytest.mark.parametrize("bins", [None, CYLINDRICAL])
def test_no_default_bin_is_thin(bins):
    assert sky((64, 30, 30)).lim.power_spectrum(bins=bins).n_modes.min() >= 32


def test_a_mode_on_an_edge_is_in_the_upper_bin_and_an_empty_bin_is_nan():
    cube = box((8, 8, 8), spacing=(np.pi / 4,) * 3)  # the fundamental is 1
    spectrum = cube.lim.power_spectrum(bins=[0, 1, 1.2])
    np.testing.assert_array_equal(spectrum.n_modes, [0, 3])
    assert np.isnan(spectrum.power[0])
    assert np.isnan(spectrum.error[0])


def test_single_precision_is_summed_in_double():
    cube = box(noise((64, 96, 96), dtype=np.float32) + np.float32(100))
    assert_close(
        cube.lim.power_spectrum().power.values,
        cube.astype(float).lim.power_spectrum().power.values,
        2e-5,
    )
    whole = cube.lim.power_spectrum(bins=1).power.item()
    assert whole == pytest.approx(24 * cube.values.var(dtype=float, ddof=1), rel=1e-6)


@pytest.mark.parametrize("kind", ["auto", "cross", "weighted", "splits", "pooled"])
def test_errors_match_the_scatter_of_gaussian_fields(kind):
    shape = (1500, 8, 8, 8)
    signal = box(shape)
    a, b = signal + box(shape, seed=1), 2 * signal + box(shape, seed=2)
    spectrum = {
        "auto": lambda: a.lim.power_spectrum(bins=2),
        "cross": lambda: a.lim.cross_spectrum(b, bins=2),
        "weighted": lambda: a.lim.power_spectrum(bins=1, weights=1 + a.z / 4),
        "splits": lambda: (
            signal.expand_dims(feed=3, half=2)
            .lim.add_noise(1.5, seed=1)
            .lim.split_spectrum(["feed", "half"], bins=2)
        ),
        "pooled": lambda: box((1500, 2, 8, 8, 8)).lim.power_spectrum(bins=2, average_over="split"),
    }[kind]()
    np.testing.assert_allclose(
        spectrum.power.std("field"), np.sqrt((spectrum.error**2).mean("field")), rtol=0.07
    )


@pytest.mark.parametrize("dims", [["field"], ["field", "split"]])
def test_split_spectrum_is_the_mean_over_disjoint_pairs(dims):
    cube = box((3, 2, 6, 7, 8)) + box((6, 7, 8), seed=1)
    places = [dict(zip(dims, index, strict=True)) for index in np.ndindex(cube.shape[: len(dims)])]
    pairs = [
        (p, q) for p, q in itertools.permutations(places, 2) if all(p[d] != q[d] for d in dims)
    ]
    expected = sum(cube[p].lim.cross_spectrum(cube[q], bins=EDGES).power for p, q in pairs) / len(
        pairs
    )
    assert_close(cube.lim.split_spectrum(dims, bins=EDGES).power, expected)


def test_a_dead_feed_does_not_bias_the_split_spectrum():
    cube = box((4, 8, 8, 8)) + box((8, 8, 8), seed=1)
    dead = cube.where(cube.field != 2)
    assert_close(
        dead.lim.split_spectrum("field"), cube.drop_isel(field=2).lim.split_spectrum("field")
    )


def test_the_covariance_holds_every_auto_and_cross_spectrum():
    tracers, _ = trio((3, 8, 9, 10))
    covariance = tracers.lim.covariance(bins=CYLINDERS, average_over="field")
    for i, j in itertools.product(tracers, repeat=2):
        fields = tracers[i].lim.cross_spectrum(tracers[j], bins=CYLINDERS)
        assert_close(
            covariance.power.sel(tracer_i=i, tracer_j=j, drop=True).values,
            fields.power.mean("field").values,
        )
    np.testing.assert_array_equal(covariance.n_modes, 3 * fields.n_modes)


def test_correlation_and_signal_to_noise_follow_their_definitions():
    tracers, _ = trio()
    a, b, cross = (
        tracers.a.lim.power_spectrum(),
        tracers.b.lim.power_spectrum(),
        tracers.a.lim.cross_spectrum(tracers.b),
    )
    assert_close(
        tracers.a.lim.correlation(tracers.b).values,
        (cross.power / np.sqrt(a.power * b.power)).values,
    )
    variance = (a.power * b.power + cross.power**2) / (2 * a.n_modes)
    assert xlim.signal_to_noise(cross) == pytest.approx(
        np.sqrt((cross.power**2 / variance).sum()).item()
    )
    assert xlim.signal_to_noise(a, noise_power=24) == pytest.approx(
        np.sqrt(((1 - 24 / a.power) ** 2 * a.n_modes).sum()).item()
    )


def test_a_spectrum_records_its_units_and_cosmology():
    spectrum = sky().lim.cross_spectrum(sky().assign_attrs(units="Jy/sr"))
    assert u.Unit(spectrum.power.attrs["units"]) == u.Unit("Jy Mpc3 uK / sr")
    assert spectrum.attrs["cosmology"] == "Planck18"


def test_line_ratio_from_maps_is_the_fitted_slope():
    reference = sky()
    line = (0.7 * reference + 0.3 * sky(seed=1) + 2).where(sky(seed=2) < 1)
    seen = line.notnull().values
    slope = np.polyfit(reference.values[seen], line.values[seen], 1)[0]
    assert xlim.line_ratio(line, reference) == pytest.approx(slope)
    assert xlim.line_ratio(line.lim.to_units("mK"), reference) == pytest.approx(slope)


def test_line_ratio_from_spectra_is_free_of_noise_bias():
    signal = sky((48, 32, 32))
    splits = xlim.mock.split_maps(signal, 1.0, {"half": 2}, seed=1)
    cross = (0.7 * signal).lim.add_noise(1.0, seed=2).lim.cross_spectrum(splits.mean("half"))
    assert xlim.line_ratio(
        cross, splits.lim.split_spectrum("half"), k_range=(0.1, None)
    ) == pytest.approx(0.7, abs=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bins": [0.3, 0.2, 0.5]}, "rise"),
        ({"bins": 0}, "1 or more"),
        ({"bins": 10**9}, "over the limit"),
        ({"bins": [50, 60]}, "No mode falls"),
        ({"bins": {"k": 3}}, "k_perp"),
        ({"weights": -abs(box())}, "negative"),
        ({"weights": 0 * box()}, "no data"),
        ({"weights": np.ones(3)}, "has shape"),
        ({"average_over": "z"}, "extra dimensions"),
        ({"weights": xr.ones_like(box()).assign_coords(x=box().x + 2)}, "different 'x' grid"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        box().lim.power_spectrum(**options)


def test_line_ratio_from_spectra_weights_each_bin_by_its_modes():
    reference = sky()
    line = reference.lim.smooth("10 Mpc")
    slope = np.polyfit(reference.values.ravel(), line.values.ravel(), 1)[0]
    ratio = xlim.line_ratio(line.lim.cross_spectrum(reference), reference.lim.power_spectrum())
    assert ratio == pytest.approx(slope)


@pytest.mark.parametrize("kind", ["auto", "cross", "splits"])
def test_errors_match_the_scatter_of_noise_under_inverse_variance_weights(kind):
    sigma = (6 ** (box((12, 12, 12)).x / 44)).drop_attrs()
    maps = box((1000, 2, 12, 12, 12)) * sigma
    options = {"bins": 1, "weights": sigma**-2}
    spectrum = {
        "auto": lambda: maps[:, 0].lim.power_spectrum(**options),
        "cross": lambda: maps[:, 0].lim.cross_spectrum(maps[:, 1], **options),
        "splits": lambda: maps.lim.split_spectrum("split", **options),
    }[kind]()
    assert spectrum.power.std() == pytest.approx(np.sqrt((spectrum.error**2).mean().item()), 0.07)


def test_even_weights_change_no_error():
    cube = box().where(box(seed=1) < 0)
    assert_close(cube.lim.power_spectrum(weights=3.0), cube.lim.power_spectrum())


def test_line_ratio_pools_fields_by_their_voxels_and_notices_beams():
    reference = box((2, 8, 10, 12))
    reference = reference.where((reference.field == 0) | (reference.z < 1)).lim.subtract_mean()
    line = reference * xr.DataArray([0.5, 1.0], dims="field")
    slope = ((line * reference).sum() / (reference**2).sum()).item()
    assert xlim.line_ratio(line, reference, average_over="field") == pytest.approx(slope)
    with pytest.warns(xlim.XlimWarning, match="beams differ"):
        xlim.line_ratio(line.lim.assign(beam="2 Mpc"), reference.lim.assign(beam="4 Mpc"))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_signal_to_noise_that_noise_could_give_is_reported(lazy):
    cube = box((16, 16, 16)).chunk() if lazy else box((16, 16, 16))
    null = cube.lim.cross_spectrum(box((16, 16, 16), seed=1))
    with pytest.warns(xlim.XlimWarning, match="Noise alone"):
        value = float(xlim.signal_to_noise(null))
    assert value == pytest.approx(np.linalg.norm(null.power / null.error))
    assert xlim.signal_to_noise(cube.lim.cross_spectrum(cube + box((16, 16, 16), seed=1))) > 10
    assert xlim.signal_to_noise(null, signal_power=1e-3) < 1
