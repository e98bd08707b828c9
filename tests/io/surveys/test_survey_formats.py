import numpy as np
import pytest
from astropy.cosmology import Planck18

import xlim
from tests.io.layouts import FREQUENCY, write_comap, write_lightcone, write_limlam
from tests.support import assert_close


def observed(values):
    values = values.reshape(*values.shape[:-4], 16, 6, 7).copy()
    values[..., 0, :] = np.nan
    return values


@pytest.mark.parametrize("chunks", [None, {"frequency": 3}])
@pytest.mark.parametrize("newer", [False, True])
def test_comap_maps_open_with_their_noise_and_splits(newer, chunks):
    arrays = write_comap("map", newer)
    dataset, cube = xlim.open_dataset("map", chunks=chunks), xlim.open_cube("map", chunks=chunks)
    np.testing.assert_array_equal(cube, observed(arrays["map_coadd"]))
    np.testing.assert_array_equal(dataset.noise.isnull(), cube.isnull())
    np.testing.assert_array_equal(dataset.intensity_feed, observed(arrays["map"]))
    splits = (
        np.stack([arrays[f"multisplits/elev/map_elev{n}"] for n in (0, 1)])
        if newer
        else arrays["jackknives/map_half"]
    )
    dim = "elev" if newer else "half"
    np.testing.assert_array_equal(dataset[f"intensity_{dim}"], observed(splits))
    geometry = cube.lim.geometry
    assert (cube.attrs["units"], geometry.redshift) == ("K", pytest.approx(115.2712018 / 30 - 1))
    assert geometry.voxel_size[2] == pytest.approx(geometry.voxel_size[1], rel=1e-4)
    spectrum = dataset[f"intensity_{dim}"].lim.split_spectrum(
        ["feed", dim], weights=dataset[f"noise_{dim}"] ** -2, bins=1
    )
    assert abs(spectrum.power) < 4 * spectrum.error


def test_comap_sidebands_are_put_in_order_of_frequency():
    flipped = FREQUENCY.copy()
    flipped[::2] = flipped[::2, ::-1]
    values = observed(write_comap("map", True, frequency=flipped)["map_coadd"])
    np.testing.assert_array_equal(
        xlim.open_cube("map", chunks=3), values[np.argsort(flipped.ravel())]
    )


@pytest.mark.parametrize(("save", "order"), [(np.savez, "C"), (np.savez_compressed, "F")])
@pytest.mark.parametrize("chunks", [None, 2])
def test_a_limlam_map_keeps_its_zeros_and_says_that_its_unit_is_assumed(save, order, chunks):
    values = write_limlam("map", save, order)
    with pytest.warns(xlim.XlimWarning, match="taken to be in uK"):
        dataset = xlim.open_dataset("map", chunks=chunks)
    assert list(dataset) == ["intensity"]
    np.testing.assert_array_equal(dataset.intensity, values)
    assert dataset.lim.assign(line="co10").lim.geometry.shape == (7, 6, 5)


def test_a_21cmfast_lightcone_is_a_box_with_redshifts():
    values = write_lightcone("cone")
    cube = xlim.open_cube("cone", chunks="auto")
    np.testing.assert_array_equal(cube, values)
    assert (cube.attrs["units"], cube.lim.geometry.voxel_size) == ("mK", (2, 2, 2))
    assert_close(Planck18.comoving_distance(cube.redshift.values).value, cube.z.values, 1e-7)
    assert "density" in xlim.open_dataset("cone")
