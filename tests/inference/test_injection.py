"""Measured transfers, and the posterior that restores what cleaning took."""

import numpy as np
import pytest
import xarray as xr

import xlim
from tests.foregrounds.dirty_surveys import RANK, DirtySurvey, smooth_sky
from tests.inference.surveys import SPACING, model
from tests.reconstruct.posterior import test_posterior as small
from tests.support import (
    CYLINDRICAL,
    assert_close,
    bin_numbers,
    box,
    noise,
    quiet,
    sky,
    wavevectors,
)

SURVEY, EDGES = DirtySurvey((32, 24, 24), noise=1.0), [0.15, 0.3, 0.45, 0.7]
DIRTY = SURVEY.observe(0)[0]


def high_pass(cube):
    return cube.lim.apply_transfer(lambda k_perp, k_par: np.where(k_par > 0.5, 0.81, 0.25))


def measured(cube=DIRTY, pipeline=SURVEY.clean, **options):
    return cube.lim.measure_transfer(
        pipeline, **{"model": model, "n_mocks": 3, "seed": 1} | options
    )


def test_a_linear_filter_gives_its_own_gain_wherever_it_is_used():
    cube, bins = box((12, 12, 12)), {"k_perp": [0, 0.5, 2], "k_par": [0, 0.5, 2]}
    measured(cube, high_pass, bins=bins).lim.to_netcdf("loss.nc")
    loss = xlim.open_dataset("loss.nc")
    assert_close(loss.cross.values, [[0.5, 0.9]] * 2, 1e-4)
    assert_close(loss.auto.values, [[0.25, 0.81]] * 2, 1e-4)
    assert loss.cross_error.max() < 1e-4
    assert_close(cube.lim.apply_transfer(loss), high_pass(cube), 1e-4)
    assert_close(
        high_pass(cube).lim.band_powers(transfer=loss, bins=bins).power,
        cube.lim.power_spectrum(bins=bins).power,
        1e-3,
    )
    expected = cube.lim.expected_spectrum(7, other=cube, transfer=loss, bins=bins).power
    assert_close(expected.values, 7 * loss.cross.values, 1e-6)
    options = {"noise_power": 9, "bins": bins}
    assert_close(
        cube.lim.wiener(signal_power=7, transfer=loss, **options),
        cube.lim.wiener(signal_power=7 * loss.auto, **options),
    )


@quiet
def test_corrected_spectra_are_those_of_the_surveys_without_foregrounds():
    found = {"cross": [], "split": []}
    for seed in range(12):
        dirty, plain, galaxies = SURVEY.observe(seed)
        loss = measured(
            dirty, splits="split", weights=SURVEY.weights, bins=EDGES, seed=seed, n_mocks=2
        )
        for kind, share in ("cross", loss.cross), ("split", loss.auto):
            after, before = (
                SURVEY.measure(kind, c, galaxies, bins=EDGES).power
                for c in (SURVEY.clean(dirty), plain)
            )
            found[kind].append([after / share, before])
    for corrected, true in (np.swapaxes(each, 0, 1) for each in found.values()):
        misses = (corrected - true) / true.mean(axis=0)
        assert (abs(misses.mean(axis=0)) < 0.03 + 2 * misses.std(axis=0) / 12**0.5).all()


def test_a_seed_gives_one_transfer_in_memory_or_out_of_core():
    options = {"splits": "split", "weights": (SURVEY.weights, None), "bins": EDGES, "n_mocks": 2}
    with xlim.set_options(memory_budget="2 MiB"):
        lazy = measured(DIRTY.chunk(z=8), **options)
    xr.testing.assert_allclose(lazy, measured(**options), atol=1e-3)
    assert not measured(**options | {"seed": 2}).equals(lazy)


def test_a_last_mode_that_ties_with_the_next_is_flagged():
    shapes, maps = (np.linalg.qr(noise((n, 2), n))[0] for n in (16, 168))
    tied = sky() * 0.01 + 1e3 * (shapes * [1, 0.9999] @ maps.T).reshape(16, 12, 14)
    with pytest.warns(xlim.XlimWarning, match="disagree wildly"):
        assert measured(tied, lambda c: c.lim.remove_foregrounds(1), model=1).unstable.any()
    assert not measured(tied, lambda c: c.lim.remove_foregrounds(2), model=1).unstable.any()


@pytest.mark.parametrize(
    ("pipeline", "message"),
    [
        (lambda c: c[1:], "changes the grid"),
        (lambda c: c.assign_coords(ra=c.ra + 1), "changes the grid"),
        (lambda c: c.lim.to_units("K"), "changes the unit"),
        (lambda c: c.astype("f4"), "single precision"),
        (lambda c: c.values, "must return a cube"),
    ],
)
def test_a_pipeline_that_cannot_be_measured_is_refused(pipeline, message):
    with pytest.raises((ValueError, TypeError), match=message):
        measured(sky(), pipeline)


@small.arbitrary_data
def test_the_aware_posterior_equals_the_dense_solution():
    (sigma, _), bins = small.survey(), [0.1, 0.51, 0.93, 2.5]
    first = box(small.SHAPE).where(np.arange(6)[:, None, None] != noise(small.SHAPE[1:]).argsort())
    tracers = xr.Dataset({"a": first, "b": box(small.SHAPE, seed=1)})
    modes, covariance = (
        first.lim.foreground_modes(2, method="polynomial"),
        small.model_for(tracers, bins),
    )
    found = tracers.lim.posterior(
        "a", noise=sigma, covariance=covariance, foregrounds={"a": modes}, tolerance=1e-10
    )

    tracers["a"] = first.lim.remove_foregrounds(modes, weights=sigma["a"] ** -2)
    data = np.ravel([tracers[n] - tracers[n].weighted(sigma[n] ** -2).mean() for n in "ab"])
    blocks = [
        [small.dense(covariance.power.values[:, i, j], bins) for j in range(2)] for i in range(2)
    ]
    cross, seen = np.hstack(blocks[0]), ~np.isnan(data)
    blocks[0][0] = blocks[0][0] + 1e8 * np.kron(
        modes.modes.values.T @ modes.modes.values, np.eye(56)
    )
    total = np.block(blocks) + np.diag(
        np.ravel([(sigma[n] ** 2).broadcast_like(first).transpose(*"zyx") for n in "ab"])
    )
    expected = cross[:, seen] @ np.linalg.solve(total[np.ix_(seen, seen)], data[seen])
    assert_close(found.reconstruction.values.ravel(), expected, 1e-4)


@quiet
@pytest.mark.parametrize("bins", [None, CYLINDRICAL])
def test_galaxies_restore_the_longest_modes_at_their_true_strength(bins):
    survey = DirtySurvey((32, 32, 32))
    gain = np.sqrt(model(np.where(survey.k > 0, survey.k, np.inf)) / np.prod(SPACING))
    number, count = bin_numbers(
        survey.shape, SPACING, {"k_perp": [0, 9], "k_par": [0, 0.06, 0.2, 9]}
    )
    sums = np.zeros((3, 3, count))
    for seed in range(3):
        truth = np.fft.ifftn(gain * np.fft.fftn(noise(survey.shape, seed))).real
        line = (
            truth
            + survey.sigma * noise(survey.shape, seed + 10)
            + smooth_sky(survey.shape, 3e4, seed)
        )
        dirty, galaxies = (
            box(np.where(survey.seen, line, np.nan), SPACING),
            box(truth + 2 * noise(survey.shape, seed + 20), SPACING),
        )
        modes = dirty.lim.foreground_modes(RANK, weights=survey.weights)
        data = xlim.stack_tracers({"line": survey.clean(dirty), "galaxies": galaxies})
        options = {"noise": {"line": survey.weights**-0.5, "galaxies": 2}, "bins": bins}
        maps = [
            data.lim.posterior("line", foregrounds=f, **options).reconstruction
            for f in ({"line": modes}, None)
        ]
        true = np.fft.fftn(truth)
        for row, found in zip(sums, map(np.fft.fftn, [*maps, galaxies]), strict=True):
            for total, product in zip(
                row, (found * true.conj(), abs(found) ** 2, abs(true) ** 2), strict=True
            ):
                total += np.bincount(number[number >= 0], product.real[number >= 0])
    aware, unaware, alone = sums[:, 0] / np.sqrt(sums[:, 1] * sums[:, 2])
    slopes = sums[:2, 0, 0] / sums[:2, 1, 0]
    # The first cylindrical bin is too wide to follow the rise of the power within it.
    assert slopes[0] == pytest.approx(1, abs=0.08 if bins is None else 0.2)
    assert slopes[1] > 1.2
    assert (aware > np.maximum(unaware, alone) - 0.002).all()


@quiet
def test_the_plots_show_the_values():
    modes, loss = DIRTY[0].lim.foreground_modes(RANK), measured(bins=CYLINDRICAL)
    np.testing.assert_array_equal(modes.lim.plot().lines[0].get_ydata(), modes.eigenvalue[:RANK])
    assert np.corrcoef(
        np.nan_to_num(modes.modes.lim.plot().lines[1].get_ydata() - 1), modes.modes[0].fillna(0)
    )[0, 1] == pytest.approx(-1)
    np.testing.assert_array_equal(loss.lim.plot().collections[0].get_array(), loss.cross.T)
    assert len(measured(bins=EDGES).lim.plot().containers) == 2


def test_a_transfer_in_the_default_cylinders_tells_the_lost_plane_from_the_next():
    cube = box((32, 12, 12))
    loss = measured(cube, lambda each: each - each.mean("z"), bins={"k_perp": None, "k_par": None})
    assert_close(loss.cross.values[1:], np.broadcast_to(loss.k_par > 0, loss.cross.shape)[1:], 1e-3)


def test_a_pair_of_weights_may_each_span_any_axes():
    cube = box((8, 8, 8))
    assert_close(
        measured(cube, lambda c: c / 2, weights=(1 + cube.y, None), bins=1).cross.values, 0.5, 1e-4
    )


def test_a_transfer_serves_other_bins_only_if_it_is_cylindrical():
    cube = box((12, 12, 12))
    loss, shells = (measured(cube, high_pass, bins=bins) for bins in (None, [0.2, 0.4, 0.6, 0.9]))
    assert loss.cross.dims == ("k_perp", "k_par")
    kept = cube.lim.expected_spectrum(1, transfer=shells, bins=[0.4, 0.6], periodic=True)
    assert_close(kept.power.values, shells.auto.values[1:2], 1e-3)
    for options in {"bins": [0.2, 0.6]}, {"bins": [0.4, 0.5]}, {"bins": CYLINDRICAL}:
        with pytest.raises(ValueError, match="same bins"):
            cube.lim.band_powers(transfer=shells, **options)
    with pytest.raises(ValueError, match="only a monopole"):
        cube.lim.expected_spectrum(1, transfer=shells, bins=shells, multipoles=[0, 2])


def test_a_loss_that_would_go_unmeasured_is_reported():
    clean = SURVEY.clean(DIRTY)
    with pytest.raises(ValueError, match="must use the cube"):
        measured(pipeline=lambda _: clean)
    with pytest.warns(xlim.XlimWarning, match="cleaned already"):
        measured(clean, lambda cube: cube, bins=EDGES)
    with pytest.warns(xlim.XlimWarning, match="took signal too"):
        clean.lim.expected_spectrum(model)
    with pytest.warns(xlim.XlimWarning, match="took signal too"):
        clean.lim.band_powers(bins=EDGES)


def test_modes_count_in_a_transfer_as_the_beam_leaves_them():
    cube = box((16, 24, 24)).lim.assign(beam="8 Mpc")
    _, k_y, k_x = wavevectors(cube.shape, (2.0, 3.0, 4.0))
    beam, is_kept = np.exp(-(k_y**2 + k_x**2) * 64 / (16 * np.log(2))), np.hypot(k_y, k_x) < 0.3

    def low_pass(cube):
        return cube.lim.apply_transfer(lambda k_perp, k_par: (k_perp < 0.3) + 0.0 * k_par)

    loss = measured(cube, low_pass, model=1, bins=[0, 9], n_mocks=8)
    assert loss.auto.item() == pytest.approx(np.average(is_kept, weights=beam**2), rel=0.04)
    assert loss.cross.item() == pytest.approx(np.average(is_kept, weights=beam), rel=0.04)
