import pickle

import pytest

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
