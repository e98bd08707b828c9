"""One estimator, for every kind of spectrum and of sky, in memory and lazy."""

import pickle

import numpy as np
import pytest
import scipy
import xarray as xr

import xlim
from tests.inference.surveys import Survey, model
from tests.support import assert_close, box, no_computing, noise, plain_power, quiet, sky

SHAPE = (16, 14, 12)
KINDS = ["auto", "cross", "split"]
EVERY = pytest.mark.parametrize(
    ("kind", "geometry"), [(k, g) for k in KINDS for g in ("flat", "curved")]
)
KAISER = xlim.PowerModel.of_k_mu(lambda k, mu: model(k) * (1 + 0.7 * mu**2) ** 2)


def maps(seed=0, dtype=float):
    """Return two splits of a beamed line, and galaxies, with no mask."""
    signal, *own = (sky(noise(SHAPE, 10 * seed + n, dtype)) for n in range(4))
    splits = xr.concat([signal + 7 + each for each in own[:2]], "half").assign_attrs(signal.attrs)
    return splits.lim.assign(beam="4 arcmin"), (signal + own[2]).assign_attrs(
        signal.attrs, units="1"
    )


def masks():
    seen = sky(noise(SHAPE, 91)) < 1.3
    return seen & (seen.frequency != seen.frequency[5]), sky(noise(SHAPE, 92)) < 2


def arguments(kind, seed=0, dtype=float, is_masked=True):
    splits, galaxies = maps(seed, dtype)
    if is_masked:
        splits, galaxies = (
            each.where(seen) for each, seen in zip((splits, galaxies), masks(), strict=True)
        )
    cube = splits if kind == "split" else splits.isel(half=0, drop=True)
    return {"cube": cube} | ({"other": galaxies} if kind == "cross" else {})


def options(kind, geometry="flat", dtype=float):
    weights = sky(np.exp(noise(SHAPE, 93, dtype) / 2))
    return {"weights": weights, "bins": 4, "sky": geometry} | (
        {"splits": "half"} if kind == "split" else {}
    )


def in_one_call(cube, other=None, splits=None, **rest):
    if splits:
        return cube.lim.split_spectrum(splits, **rest)
    return (
        cube.lim.power_spectrum(**rest) if other is None else cube.lim.cross_spectrum(other, **rest)
    )


def through(matrix, power):
    """Use a window matrix as one would without xlim."""
    nodes = np.meshgrid(matrix.k_perp_node, matrix.k_par_node, indexing="ij")
    return np.tensordot(matrix.window.values, power(*nodes), 2)


@EVERY
def test_further_maps_get_its_mask_and_weights(kind, geometry):
    survey = xlim.estimator(**arguments(kind), **options(kind, geometry))
    for seed in 1, 2:  # the second finds its labels ready
        wanted = in_one_call(**arguments(kind, seed), **options(kind, geometry), errors="window")
        whole = arguments(kind, seed, is_masked=False)
        assert_close(survey.measure(**whole), wanted, 1e-5)
        alone = survey.measure(**whole, errors=None)
        assert_close(alone, wanted[["power", "n_modes", "window_fill", "window_checksum"]], 1e-5)
        assert alone.power.units == wanted.power.units


@pytest.mark.parametrize("scale", [1, 1e-15, 1e15])
@pytest.mark.parametrize("offset", [0, 3e4])
def test_a_further_map_in_single_precision_equals_the_plain_calculation(scale, offset):
    values, weights = noise(SHAPE, 1), np.exp(noise(SHAPE, 2, "f4"))
    values = (scale * (values + offset)).astype("f4")
    weights[noise(SHAPE, 3) > 1], edges = 0, [0.2, 0.5, 0.9, 1.5]
    survey = box(np.ones(SHAPE, "f4")).lim.estimator(weights=box(weights), bins=edges)
    found = survey.measure(box(np.where(weights > 0, values, np.inf)), errors=None)
    wanted, _ = plain_power(*[values.astype(float)] * 2, (2, 3, 4), edges, weights.astype(float))
    np.testing.assert_allclose(found.power, wanted, rtol=2e-5)


@pytest.mark.parametrize("geometry", ["flat", "curved"])
def test_further_maps_have_multipoles(geometry):
    survey = xlim.estimator(**arguments("cross"), **options("cross", geometry), multipoles=(2, 0))
    assert_close(survey.measure(errors=None).power, survey.measure().power, 1e-5)


@pytest.mark.parametrize(
    "change",
    [
        lambda cube: cube.isel(frequency=slice(None, None, -1)),
        lambda cube: cube.isel(ra=slice(None, None, -1)).transpose("ra", "frequency", "dec"),
        lambda cube: cube.lim.to_units("mK"),
        lambda cube: cube.chunk(frequency=5),
        lambda cube: cube.assign_coords(seed=3),
    ],
)
def test_a_further_map_is_read_by_its_labels_whatever_came_before(change):
    survey, cube = (
        xlim.estimator(**arguments("auto"), **options("auto")),
        arguments("auto", 1)["cube"],
    )
    plain = survey.measure(cube, errors=None)
    for _ in range(2):
        found = survey.measure(change(cube), errors=None).power
        assert_close(found.values * (1e6 if "mK" in found.units else 1), plain.power.values)
        assert ("seed" in found.coords) == ("seed" in change(cube).coords)
    xr.testing.assert_identical(survey.measure(cube, errors=None), plain)


def test_further_maps_may_have_more_dimensions_or_fewer():
    survey = xlim.estimator(**arguments("split"), **options("split"))
    cubes = [arguments("split", seed)["cube"] for seed in range(3)]
    stacked = survey.measure(xr.concat(cubes, "mock").assign_coords(mock=[*"abc"]), errors=None)
    assert_close(stacked.power.sel(mock="c", drop=True), survey.measure(cubes[2]).power)
    with pytest.raises(ValueError, match="lacks the splits"):
        survey.measure(cubes[1].rename(half="feed"))
    one = cubes[1].isel(half=0)
    assert_close(survey.measure(one).power, one.lim.power_spectrum(**options("auto")).power)


def test_a_result_shares_nothing_with_the_next():
    survey = xlim.estimator(**arguments("auto"), **options("auto"))
    for make in (
        lambda: survey.measure(errors=None),
        lambda: survey.expected(1),
        survey.window_matrix,
    ):
        first = make()
        kept = first.copy(deep=True)
        first *= 2
        first["k_lower"] *= 2
        first.k.attrs["units"] = first.attrs["cosmology"] = "changed"
        xr.testing.assert_identical(make(), kept)


@pytest.mark.parametrize("errors", [None, "modes"])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda cube: cube.where(cube.dec > cube.dec[0]), "NaN in voxels where"),
        (lambda cube: cube.where(cube.dec > cube.dec[0], np.inf), "infinit"),
        (lambda cube: cube.isel(ra=slice(1, None)), "different 'ra' grid"),
        (lambda cube: cube.lim.assign(line="CO(2-1)"), "different redshifts"),
        (lambda cube: cube.lim.assign(cosmology="WMAP9"), "different cosmologies"),
    ],
)
def test_a_further_map_that_does_not_fit_is_refused(change, cause, errors):
    cube, survey = (
        arguments("auto", 1)["cube"],
        xlim.estimator(**arguments("auto"), **options("auto")),
    )
    survey.measure(cube, errors=errors)
    with pytest.raises(ValueError, match=cause):
        survey.measure(change(cube), errors=errors)


@quiet
@EVERY
def test_a_lazy_estimator_computes_nothing_and_gives_the_same(kind, geometry):
    def results(cubes):
        survey = xlim.estimator(**cubes, **options(kind, geometry))
        found = [survey.measure(errors=None), survey.expected(KAISER), survey.window_matrix()]
        return [*found, survey.fit(KAISER), survey.band_powers()] if geometry == "flat" else found

    with no_computing():
        lazy = results({name: each.chunk(frequency=8) for name, each in arguments(kind).items()})
    for found, wanted in zip(lazy, results(arguments(kind)), strict=True):
        assert_close(found.compute(), wanted, 1e-5)


@EVERY
@pytest.mark.parametrize("per_channel", [False, True])
def test_the_window_matrix_gives_the_expected_spectrum(kind, geometry, per_channel):
    cubes = arguments(kind)
    cubes["cube"] = cubes["cube"].lim.subtract_mean(per_channel=per_channel)
    survey = xlim.estimator(
        **cubes, **options(kind, geometry), transfer=lambda a, b: 1 - np.exp(-90 * b**2) / 2
    )
    survey.window_matrix().lim.to_netcdf("matrix.nc")
    found = through(xr.load_dataset("matrix.nc"), KAISER)
    np.testing.assert_allclose(found, survey.expected(KAISER).power, rtol=1e-3)


@pytest.mark.parametrize(
    "more", [{"multipoles": (0, 2)}, {"bins": {"k_perp": 3, "k_par": 2}}, {"pixel_window": False}]
)
def test_the_window_matrix_follows_fields_bins_and_baryon_wiggles(more):
    splits, _ = Survey().draw(2, 0)
    survey = splits.isel(split=0).lim.estimator(**{"bins": 5, "periodic": False} | more)
    wiggly = xlim.PowerModel.of_k_mu(
        lambda k, mu: model(k) * (1 + mu**2) * (1 + 0.3 * np.sinc(47 * k))
    )
    wanted = survey.expected(wiggly).power
    assert survey.window_matrix().window.dims[:-2] == wanted.dims
    np.testing.assert_allclose(through(survey.window_matrix(), wiggly), wanted, rtol=5e-3)


def estimator_of(kind, survey, seed=0, **more):
    cube, keywords = survey.arguments(kind, *(each[0] for each in survey.draw(1, seed)))
    return cube.lim.estimator(**keywords, **{"bins": 6, "pixel_window": False} | more)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("errors", ["window", "jackknife", "modes"])
def test_the_likelihood_pickles_and_peaks_at_the_fit_with_its_width(kind, errors):
    survey = Survey()
    given = {"noise": box(survey.sigma, (5.0, 4.0, 4.0))} if kind == "auto" else {}
    given |= {"k_range": (0.1, 0.7), "errors": errors}
    estimator, shape = estimator_of(kind, survey), xlim.PowerModel.of_k(model)
    fit, stored = estimator.fit(shape, **given), pickle.dumps(estimator.likelihood(**given))
    assert len(stored) < survey.seen.size * 8
    likelihood, error = pickle.loads(stored), float(fit.error)
    best = scipy.optimize.minimize_scalar(lambda a: -likelihood(a * shape), (0.9, 1.1))
    assert best.x == pytest.approx(float(fit.amplitude), abs=0.1 * error)
    drop = np.mean([-best.fun - likelihood((best.x + s * error) * shape) for s in (-1, 1)])
    assert drop == pytest.approx(0.5, rel=0.2)


def test_a_fit_is_that_of_its_own_spectrum_and_template():
    survey = Survey()
    estimator, sigma = estimator_of("auto", survey), box(survey.sigma, (5.0, 4.0, 4.0))
    floor, template = estimator.expected(0, noise=sigma), estimator.expected(model)
    wanted = xlim.fit_amplitude(estimator.measure(), template, noise_power=floor)
    assert_close(estimator.fit(model, noise=sigma), wanted)
    assert_close(estimator.expected(model, noise=sigma).power, template.power + floor.power)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda c: c.lim.estimator().measure(other=c), "not a cross spectrum"),
        (lambda c: c.lim.estimator().measure(errors=None, patches=9), "patches is for"),
        (lambda c: c.lim.estimator().measure(c.values), "DataArray"),
        (lambda c: c.lim.estimator(other=c).fit(1, noise=1), "adds nothing"),
        (lambda c: c.lim.estimator(pixel_window="cic"), "True or False"),
        (lambda c: c.lim.estimator(transfer=0.5), "transfer must be"),
        (lambda c: c.lim.estimator(multipoles=2).band_powers(), "no multipoles"),
        (lambda c: c.expand_dims(field=2).lim.estimator().likelihood(), "average_over"),
        (lambda c: c.lim.estimator().likelihood()(c.lim.power_spectrum()), "is in bins"),
        (lambda c: c.lim.estimator().likelihood()(lambda k: k * np.nan), "not finite"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(sky())


def test_results_say_how_they_were_made():
    survey = sky().lim.subtract_mean().lim.estimator(bins=2)
    assert repr(survey).startswith("<SpectrumEstimator: auto spectrum")
    for result, last in (survey.measure(), "measure("), (survey.expected(5), "expected(model=5)"):
        *_, made, used = result.made_by.splitlines()
        assert "estimator(cube=" in made
        assert last in used
