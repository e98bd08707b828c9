"""What the released code gave, the present code gives, unless it is listed as corrected."""

import numpy as np
import pytest

from tests.released import calls, corrections, records
from tests.released.rounding import differences
from tests.released.second import calls as second

SECOND = [(name, "in memory") for name in second.CALLS]
SECOND += [(name, "lazy") for name, call in second.CALLS.items() if call.lazy]


def assert_as_released(release, call, results, roundings):
    faults = differences(results, corrections.expected(release, call), roundings)
    assert not faults, "\n".join(f"{release}: {call}: {item} {faults[item]}" for item in faults)


@pytest.mark.parametrize(("call", "kind", "place"), list(calls.cases()))
def test_a_call_gives_what_the_first_release_gave(call, kind, place):
    results = calls.results_of(call, kind, place)
    assert_as_released("first", f"{call}/{kind}", results, calls.roundings_of(call, kind))


@pytest.mark.parametrize(("call", "place"), SECOND)
def test_a_call_gives_what_the_second_release_gave(call, place):
    if call.startswith("to_zarr"):
        pytest.importorskip("zarr")
    results = second.results_of(call, lazy=place == "lazy")
    assert_as_released("second", call, results, second.roundings_of(call))


@pytest.mark.parametrize("call", ["power", "power, weighted", "cross"])
def test_wavenumbers_are_the_same_to_the_bit_since_xarray_aligns_on_them(call):
    results, released = calls.results_of(call, "clean"), records.released("first")[f"{call}/clean"]
    for name in ("k",) if "k" in released else ("k_perp", "k_par"):
        np.testing.assert_array_equal(results[name], released[name])
