import pickle

import pandas as pd
import pytest
import scipy

import xlim
from tests.support import sky
from xlim._advice import Advice, Fix, reworded


def test_a_fix_survives_the_way_back_from_a_worker():
    with pytest.raises(ValueError, match=r"lim.assign\(cosmology=...\)") as caught:
        xlim.assign(sky(), cosmology="Planck99")
    returned = pickle.loads(pickle.dumps(caught.value))
    assert str(returned) == str(caught.value)
    assert reworded(returned, {Fix.SET_COSMOLOGY: "--cosmology"}).endswith(": --cosmology.")


def test_text_that_only_looks_like_a_fix_is_left_alone():
    message = Advice("No file 'k_range'. ", Advice("Use ", Fix.SET_K_RANGE))
    assert reworded(message, {Fix.SET_K_RANGE: "--k-range"}) == "No file 'k_range'. Use --k-range"


def test_a_file_or_a_table_in_place_of_a_cube_or_a_model_names_its_reader():
    cube, table = sky(), pd.DataFrame({"k": [0.3, 0.4], "power": [9.0, 8.0]})
    table.to_csv("model.csv", index=False)
    for wrong in "model.csv", table:
        with pytest.raises(TypeError, match="grid_catalog"):
            cube.lim.cross_spectrum(wrong)
        with pytest.raises(TypeError, match="open_cube"):
            xlim.grid_catalog(wrong, cube)
    with pytest.raises(TypeError, match="read_power"):
        cube.lim.expected_spectrum("model.csv")
    for short in xlim.read_power("model.csv"), scipy.interpolate.interp1d(table.k, table.power):
        with pytest.raises(ValueError, match=r"from k = \S+ to \S+ 1/Mpc"):
            cube.lim.expected_spectrum(short)
