"""The FKP field, from randoms that are few in each voxel."""

import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr

import xlim
from tests.support import assert_close, box, no_computing, noise
from xlim.cube.randoms import with_empty_voxels

SHAPE = (16, 24, 24)
GRID = box(SHAPE, spacing=(1, 1, 1))
Z, Y, X = np.indices(SHAPE) / np.reshape(SHAPE, (3, 1, 1, 1))
DELTA = scipy.ndimage.gaussian_filter(noise(SHAPE), 0.7, mode="wrap")
DELTA = np.clip(0.4 * DELTA / DELTA.std(), -1, 1)
SELECTIONS = {
    "gradients": np.exp(-1.5 * Z) * (0.5 + X),
    "an edge and a hole": 1.0 * (X < 0.75) * (np.hypot(Y - 0.5, X - 0.35) > 0.17),
    "two redshift distributions": np.where(X < 0.5, 0.3 + Z, 1.3 - Z),
    "a region that ends early": 1.0 * ((X < 0.5) | (Z < 0.5)),
}
pytestmark = pytest.mark.filterwarnings("ignore:Of .* objects")  # the edge is known only so well


def sample(density, seed):
    generator = np.random.default_rng(seed)
    voxels = np.repeat(np.indices(SHAPE).reshape(3, -1), generator.poisson(density).ravel(), 1)
    return dict(zip("zyx", voxels + generator.uniform(-0.5, 0.5, voxels.shape), strict=True))


@pytest.mark.parametrize("per_voxel", [0.3, 3])
@pytest.mark.parametrize("name", SELECTIONS)
def test_the_contrast_follows_the_density_and_not_the_selection(name, per_voxel):
    selection = SELECTIONS[name] / SELECTIONS[name][SELECTIONS[name] > 0].mean()
    galaxies, randoms = sample(3 * selection * (1 + DELTA), 1), sample(per_voxel * selection, 2)
    contrast = GRID.lim.grid_catalog(galaxies, randoms=randoms)
    seen = contrast.notnull().values
    assert np.mean(seen != (selection > 0)) < 0.04
    sigma, values = contrast.shot_noise.values[seen], contrast.values[seen]
    design = np.array([np.ones(SHAPE), DELTA, X - 0.5, Z - 0.5, (X - 0.5) * (Z - 0.5)])
    design = design[:, seen] / sigma
    covariance = np.linalg.inv(design @ design.T)
    found = covariance @ design @ (values / sigma)
    assert (abs(found - [0, 1, 0, 0, 0]) < 3.5 * np.sqrt(covariance.diagonal())).all()
    assert np.std((values - DELTA[seen]) / sigma) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("mean", ["cube", "channel"])
def test_one_random_in_twenty_voxels_masks_none_and_gives_white_noise(mean):
    contrast = GRID.lim.grid_catalog(
        sample(1 + 0 * X, 1), randoms=sample(0.05 + 0 * X, 2), mean=mean
    )
    assert contrast.notnull().all()
    assert float(contrast.mean()) == pytest.approx(0, abs=0.02)
    spectrum = contrast.lim.power_spectrum(bins=[0.5, 1.5, 2.3, 3])
    np.testing.assert_allclose(spectrum.power, float((contrast.shot_noise**2).mean()), rtol=0.15)


def test_clouds_keep_their_amplitude_at_an_edge_and_in_pixels_that_are_partly_covered():
    def covered(catalog):
        return {dim: values[catalog["x"] < 11.8] for dim, values in catalog.items()}

    density = 1 + 0.5 * np.sign(Z - 0.49)
    contrast = GRID.lim.grid_catalog(
        covered(sample(20 * density, 1)), randoms=covered(sample(10 + 0 * X, 2)), method="cic"
    )
    assert contrast[..., 13:].isnull().all()
    step = contrast[9:].mean(["z", "y"]) - contrast[:7].mean(["z", "y"])
    np.testing.assert_allclose(step[:12], 1, atol=0.1)
    # Clouds are taken to start anywhere in a pixel, which costs this one 9%.
    assert step[12] == pytest.approx(0.91, abs=0.15)


def test_sparse_randoms_with_scattered_weights_that_follow_the_sky():
    def weighted(catalog, scatter):
        own = np.random.default_rng(3).lognormal(0, scatter, len(catalog["x"]))
        return catalog | {"w": own * np.where(catalog["x"] < 11.5, 1, 4)}

    galaxies, randoms = weighted(sample(3 + 3 * DELTA, 1), 0.5), weighted(sample(1 + 0 * X, 2), 0.5)
    contrast = GRID.lim.grid_catalog(galaxies, randoms=randoms, weights="w")
    for half in np.s_[..., :12], np.s_[..., 12:]:
        slope = np.polyfit(DELTA[half].ravel(), contrast[half].values.ravel(), 1)[0]
        assert slope == pytest.approx(1, abs=0.15)
        assert float(((contrast - DELTA) / contrast.shot_noise)[half].std()) == pytest.approx(
            1, abs=0.08
        )


def test_neither_laziness_nor_the_direction_of_an_axis_matters():
    selection = SELECTIONS["a region that ends early"] * SELECTIONS["gradients"]
    options = {"randoms": sample(selection, 2), "method": "cic", "mean": "channel"}
    galaxies = sample(selection, 1)
    with xlim.set_options(memory_budget="200 kB"), no_computing():
        lazy = GRID[::-1, :, ::-1].chunk(z=2).lim.grid_catalog(galaxies, **options)
    assert lazy.data.numblocks[0] > 1
    eager = GRID.lim.grid_catalog(galaxies, **options)
    assert_close(lazy.values[::-1, :, ::-1], eager.values)
    assert_close(lazy.shot_noise.values[::-1, :, ::-1], eager.shot_noise.values)


SMALL = box((6, 8, 8), spacing=(9, 9, 9))


def uniform(count, seed):
    places = np.random.default_rng(seed).uniform(-4.5, [[49.5], [67.5], [67.5]], (3, count))
    return pd.DataFrame(dict(zip("zyx", places, strict=True)))


def gridded(seed, randoms, **options):
    return SMALL.lim.grid_catalog(uniform(400, seed).assign(w=2), randoms=randoms, **options)


RANDOMS = uniform(4000, 0)
CROSSINGS = {
    "cross": lambda a, b: a.lim.cross_spectrum(b),
    "smoothed": lambda a, b: a.lim.smooth("5 Mpc").lim.correlation(b[::-1]),
    "covariance": lambda a, b: xlim.stack_tracers({"c": SMALL, "a": a, "b": b}).lim.covariance(),
    "splits": lambda a, b: xr.concat([a, b], "part").lim.split_spectrum("part"),
}


@pytest.mark.parametrize("cross", CROSSINGS.values(), ids=CROSSINGS)
def test_catalogues_that_share_randoms_are_warned_of_and_the_fix_is_not(cross):
    with pytest.warns(xlim.XlimWarning, match="same randoms"):
        cross(gridded(1, RANDOMS), gridded(2, RANDOMS))
    cross(gridded(1, RANDOMS[0::2]), gridded(2, RANDOMS[1::2]))


@pytest.mark.parametrize(
    "change",
    [
        lambda r: r.sample(frac=1, random_state=0).assign(w=np.linspace(1, 2, len(r))),
        lambda r: r.astype("f4").round(3),
        lambda r: r[:2000],
        lambda r: r.assign(z=r.z.to_numpy()[::-1]),
    ],
)
def test_randoms_are_known_again_after_a_change_and_a_file(change):
    gridded(1, RANDOMS).lim.to_netcdf("a.nc")
    gridded(2, change(RANDOMS), weights="w").lim.to_fits("b.fits")
    with pytest.warns(xlim.XlimWarning, match="same randoms"):
        xlim.open_cube("a.nc").lim.cross_spectrum(xlim.open_cube("b.fits"))


def test_neither_one_catalogue_twice_nor_randoms_on_one_lattice_are_taken_for_shared():
    a, b = (gridded(seed, (uniform(4000, seed + 2) / 9).round() * 9) for seed in (1, 2))
    a.lim.cross_spectrum(b), a.lim.cross_spectrum(a.lim.smooth("5 Mpc"))


def test_empty_voxels_are_found_again_in_an_fkp_field():
    galaxies = uniform(100, 1)
    found = with_empty_voxels(SMALL.lim.grid_catalog(galaxies, randoms=RANDOMS))
    np.testing.assert_array_equal(found == -1, SMALL.lim.grid_catalog(galaxies) == -1)
