import astropy.units as u
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.table import QTable

import xlim
from tests.support import assert_close, box, sky

CUBE = box((4, 5, 6))
EDGES = [step * (np.arange(n + 1) - 0.5) for n, step in zip((4, 5, 6), (2, 3, 4), strict=True)]


def points(count, seed=0):
    generator = np.random.default_rng(seed)
    return {
        dim: generator.uniform(edges[0], edges[-1], count)
        for dim, edges in zip("zyx", EDGES, strict=True)
    }


def counts(catalog, weights=None):
    return np.histogramdd([catalog[dim] for dim in "zyx"], EDGES, weights=weights)[0]


@pytest.mark.parametrize(
    "kind",
    [
        dict,
        pd.DataFrame,
        lambda c: QTable({k: v * 1e3 * (u.kpc if k != "w" else 1) for k, v in c.items()}),
    ],
)
def test_the_contrast_equals_a_histogram(kind):
    catalog = points(500) | {"w": np.linspace(1, 2, 500)}
    histogram = counts(catalog, catalog["w"])
    assert_close(
        CUBE.lim.grid_catalog(kind(catalog), weights="w").values, histogram / histogram.mean() - 1
    )
    by_channel = CUBE.lim.grid_catalog(kind(catalog), weights="w", mean="channel")
    assert_close(by_channel.values, histogram / histogram.mean(axis=(1, 2), keepdims=True) - 1)


def test_a_cloud_is_shared_between_eight_cells():
    result = CUBE.lim.grid_catalog(
        {"z": [2.5], "y": [-0.75], "x": [8.0]}, method="cic", periodic=True
    )
    expected = np.einsum("i,j,k", [0, 0.75, 0.25, 0], [0.75, 0, 0, 0, 0.25], [0, 0, 1, 0, 0, 0])
    assert_close((result.values + 1) / CUBE.size, expected)


def test_randoms_and_selections_set_the_mean_and_the_mask():
    catalog, randoms = (
        {k: v[p["x"] < 14] for k, v in p.items()} for p in (points(900), points(20000, 1))
    )
    n, r = (counts(each)[..., :4] for each in (catalog, randoms))
    contrast = CUBE.lim.grid_catalog(catalog, randoms=randoms)
    np.testing.assert_allclose(contrast[..., :4], n / n.mean() - r / r.mean(), rtol=0.03)
    assert contrast[..., 4:].isnull().all()
    selected = CUBE.lim.grid_catalog(catalog, selection=xr.DataArray([1, 1, 1, 1, 0, 0], dims="x"))
    assert_close(
        selected[..., :4].values, counts(catalog)[..., :4] / counts(catalog)[..., :4].mean() - 1
    )
    assert selected[..., 4:].isnull().all()


def test_the_shot_noise_is_the_scatter_of_unclustered_objects():
    grid, generator = box((20, 20, 20), spacing=(1, 1, 1)), np.random.default_rng(0)
    catalog = {dim: generator.uniform(-0.5, 19.5, 30000) for dim in "zyx"}
    contrast = grid.lim.grid_catalog(catalog, weights=generator.uniform(0, 2, 30000))
    assert contrast.attrs["shot_noise"] == pytest.approx(float(contrast.std()), rel=0.03)


def test_objects_outside_or_without_a_position_are_counted():
    catalog = {
        "RA": [170, 170, 20, np.nan],
        "DEC": [52.5, 52.5, 52.5, 52.5],
        "z": [2.84, 1.0, 2.84, 2.84],
    }
    with pytest.warns(xlim.XlimWarning, match="2 fell outside.*1 have no position"):
        contrast = sky().lim.grid_catalog(catalog)
    assert [contrast.attrs[f"n_{key}"] for key in ("objects", "outside", "missing")] == [1, 2, 1]
    with pytest.raises(ValueError, match="No object"):
        sky().lim.grid_catalog({"ra": [20], "dec": [5], "z": [1]})


def test_an_object_lands_in_its_voxel_across_ra_zero():
    cube = sky(centre=(0, -30))[::-1, :, ::-1]
    place = {
        "ra": [cube.ra[11].item() % 360],
        "dec": [cube.dec[2].item()],
        "z": [115.2712018 / cube.frequency[5].item() - 1],
    }
    assert np.unravel_index(cube.lim.grid_catalog(place).values.argmax(), cube.shape) == (5, 2, 11)


def test_the_shot_noise_counts_that_of_the_randoms():
    grid, generator = box((16, 16, 16), spacing=(1, 1, 1)), np.random.default_rng(0)
    catalog, randoms = (
        {dim: generator.uniform(-0.5, 15.5, 60 * grid.size) for dim in "zyx"} for _ in range(2)
    )
    contrast = grid.lim.grid_catalog(catalog, randoms=randoms)
    assert np.sqrt((contrast.shot_noise**2).mean()) == pytest.approx(
        float(contrast.std()), rel=0.05
    )


@pytest.mark.parametrize("method", ["nearest", "cic"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_randoms_leave_no_print_of_the_selection_or_the_weights(method, weights):
    grid, generator = box((20, 20, 20), spacing=(1, 1, 1)), np.random.default_rng(0)

    def sample():
        z, y, x, chance = generator.uniform(-0.5, 19.5, (4, 40 * grid.size))
        kept = (y > 9.5) | (chance < 3.5)
        return pd.DataFrame({"z": z, "y": y, "x": x, "w": np.where(x > 9.5, 3, 1)})[kept]

    contrast = grid.lim.grid_catalog(sample(), randoms=sample(), weights=weights, method=method)
    assert abs(contrast.coarsen(z=20, y=10, x=10).mean()).max() < 0.04


@pytest.mark.parametrize("with_randoms", [False, True])
def test_shot_noise_follows_weights_that_change_with_distance(with_randoms):
    def scattered(count, seed):
        z, y, x = np.random.default_rng(seed).uniform(-0.5, [[7.5], [15.5], [15.5]], (3, count))
        return {"x": x, "y": y, "z": z, "w": np.where(z < 3.5, 0.2, 1)}

    options = {"randoms": scattered(80_000, 1)} if with_randoms else {"mean": "channel"}
    galaxies = box((8, 16, 16), (1, 1, 1)).lim.grid_catalog(
        scattered(20_000, 0), weights="w", **options
    )
    for half in galaxies[:4], galaxies[4:]:
        assert float((half.shot_noise**2).mean() / half.var()) == pytest.approx(1, abs=0.12)


def test_positions_that_fill_only_a_corner_are_warned_of_unless_they_have_a_unit():
    cube = xlim.mock.empty_box((4, 4, 4), voxel_size="10 Mpc/h")
    halos = dict(zip("zyx", 10 * (np.indices((4, 4, 4)).reshape(3, -1) + 0.5), strict=True))
    with pytest.warns(xlim.XlimWarning, match="only a corner"):
        cube.lim.grid_catalog(halos)
    assert not cube.lim.grid_catalog({f"{name} (Mpc/h)": v for name, v in halos.items()}).any()


@pytest.mark.filterwarnings("ignore:Of 2 objects")
def test_a_bad_weight_matters_only_inside_the_cube():
    catalog = {"x": [1, 999], "y": [1, 1], "z": [1, 1]}
    assert box().lim.grid_catalog(catalog, weights=[1, -7]).n_objects == 1
    with pytest.raises(ValueError, match="row 1 of the catalogue has -7"):
        box().lim.grid_catalog(catalog, weights=[-7, 1])
