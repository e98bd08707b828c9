"""What the released code gave, the present code gives."""

import numpy as np
import pytest

from tests.released import calls
from tests.support import as_if_covered, quiet


@pytest.fixture(scope="module")
def released():
    with np.load(calls.RESULTS) as file:
        return dict(file)


def is_corrected(name):
    """Errors that were too large where masks or weights vary from one voxel to the next."""
    call, kind, variable = name.split("/")
    return variable == "error" and (kind != "clean" or "weighted" in call or "pooled" in call)


def assert_as_released(results, released, prefix, kind):
    names = [name for name in released if name.startswith(prefix)]
    assert names
    for name in names:
        if is_corrected(name):
            assert np.nanmax(results[name] / released[name]) < 1 + 1e-4, name
        else:
            calls.assert_within_rounding(results[name], released[name], kind, name)


@quiet
@pytest.mark.parametrize(("call", "kind", "place"), list(calls.cases()))
def test_a_call_gives_what_it_gave(released, call, kind, place):
    with as_if_covered():
        results = calls.results_of(call, kind, place)
    assert_as_released(results, released, f"{call}/{kind}/", kind)


@pytest.mark.parametrize("name", calls.MOCKS)
def test_a_seed_draws_what_it_drew(released, name):
    results = calls.arrays_of(f"mock/{name}", calls.MOCKS[name]())
    assert_as_released(results, released, f"mock/{name}/", "float32")


@pytest.mark.parametrize("call", ["power", "power, weighted", "cross"])
def test_wavenumbers_are_the_same_to_the_bit_since_xarray_aligns_on_them(released, call):
    for name, values in calls.results_of(call, "clean", "in memory").items():
        if name.endswith(("/k", "/k_perp", "/k_par")):
            np.testing.assert_array_equal(values, released[name])
