"""Files that the pipelines wrote, against what their own readers give."""

import numpy as np
import pytest

import xlim
from tests.support import public, quiet

pytestmark = quiet


def pipeline_file(name):
    return xlim.open_dataset(public(f"pipelines/{name}"))


def total(array):
    return float(array.astype(float).sum())


def test_comap_splits_and_feeds_are_found():
    maps, cleaned = pipeline_file("comap_splits.h5"), pipeline_file("comap_pca.h5")
    assert [total(half) for half in maps.intensity_sid2] == pytest.approx([8.3961298, 17.172801])
    assert total(cleaned.intensity_ambt_elev[1, 0]) == pytest.approx(9.0592797)
    feeds = maps.intensity_feed
    assert set(range(1, 21)) - set(feeds.dropna("feed", how="all").feed_number.values) == {
        4,
        6,
        7,
        20,
    }


@pytest.mark.parametrize(("name", "twin"), [("coadd", "intensity"), ("feeds", "intensity_feed")])
def test_comaps_fits_export_equals_its_map(name, twin):
    cube, expected = pipeline_file(f"comap_{name}.fits").MAP, pipeline_file("comap_splits.h5")[twin]
    np.testing.assert_allclose(cube.frequency, expected.frequency * 1e9)
    np.testing.assert_allclose(cube.sortby("ra"), expected.sortby("ra"))
    assert cube.line == "CO(1-0)"


@pytest.mark.parametrize(
    ("name", "planes", "cell", "checksum"),
    [
        ("4_default", 21, 1.5, 67994.649),
        ("4_cell", 14, 2.25, 46376.047),
        ("4_rsd", 16, 2, 55160.934),
        ("4_coeval", 16, 2, 54665.530),
        ("3_lightcone", 30, 2, 119803.77),
    ],
)
def test_21cmfast_boxes_have_their_cells_and_redshifts(name, planes, cell, checksum):
    cube = pipeline_file(f"21cmfast{name}.h5").brightness_temp
    assert (cube.sizes["z"], total(cube)) == (planes, pytest.approx(checksum))
    assert cube.lim.geometry.voxel_size == pytest.approx([cell] * 3)
    assert np.min(cube.redshift) == pytest.approx(8, abs=1e-4)


def test_the_forks_noise_is_one_number_or_none():
    assert float(pipeline_file("limlam_joint_noise.npz").noise) == pytest.approx(9.4588393)
    assert "noise" not in pipeline_file("limlam_joint_quiet.npz")


class Trap:
    def __reduce__(self):
        return pytest.fail, ("The pickle was loaded.",)


@pytest.mark.parametrize("number", [float, np.float64, np.float32])
def test_a_subfield_is_centred_without_loading_its_pickle(number):
    header = {"cen_x_fov": number(0.5), "cen_y_fov": 0, "h": 0.7, "trap": Trap()}
    np.savez("halos.npz", x=[0.0], y=[0.0], z=[6000.0], zhalo=[2.8], cosmo_header=header)
    halo = xlim.read_catalog("halos.npz")[0]
    assert (halo["ra"], halo["dec"]) == (-0.5, 0)
