"""The records are whole, and the comparison with them notices what it should."""

import numpy as np
import pytest

from tests.released import calls, corrections, records
from tests.released.rounding import differences
from tests.released.second import calls as second


def names_in(code):
    """Return the functions and attributes that compiled code refers to."""
    inner = [names_in(each) for each in code.co_consts if isinstance(each, type(code))]
    return set(code.co_names).union(*inner)


def test_every_public_callable_of_the_second_release_is_called_or_excused():
    """Names that the record does not list are newer than that release, and need no excuse."""
    released = set(records.released("second")[records.PUBLIC]["names"].tolist())
    called = set().union(*(names_in(call.function.__code__) for call in second.CALLS.values()))
    assert released - called == set(second.EXCUSED)
    assert released <= set(second.public_callables())


def test_every_recorded_call_is_still_made():
    assert set(records.released("first")) == {f"{call}/{kind}" for call, kind, _ in calls.cases()}
    assert set(records.released("second")) == {*second.CALLS, records.PUBLIC}


def test_each_corrected_value_has_a_reason_and_each_reason_a_value():
    names = [(*call, item) for call, items in corrections.stored().items() for item in items]
    assert [name for name in names if not corrections.is_corrected(*name)] == []
    for row in corrections.CORRECTIONS:
        assert row.why
        assert any(row.covers(*name) for name in names), row


@pytest.mark.parametrize(
    ("item", "change"),
    [
        ("error", np.zeros_like),
        ("error", lambda values: values * (1 + 1e-6)),
        ("error", lambda values: values * (1 - 1e-6)),
        ("error", lambda values: values * np.nan),
        ("error", np.float32),
        ("power", lambda values: np.where(values == np.nanmin(values), values * 1.001, values)),
        ("power@dims", lambda dims: np.array("k field")),
        ("power@units", lambda units: np.array("K2 Mpc3")),
        ("@volume", lambda volume: volume * 1.001),
        ("@errors", None),
    ],
)
def test_a_changed_or_lost_item_is_noticed_and_a_new_one_is_not(item, change):
    released = records.released("second")["power_spectrum, steep/box"]
    changed = released | {"new": np.ones(2)}
    values = changed.pop(item)
    if change:
        changed[item] = change(values)
    assert list(differences(changed, released, ["double"])) == [item]
