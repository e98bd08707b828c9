"""Store the present code's values for the table in ``corrections.py``, and for nothing else.

Values within rounding of the released ones are left out, and so stay held to those. Values within
rounding of an earlier correction are kept as they are. Every other is printed.
"""

from tests.released import calls, corrections, records
from tests.released.rounding import differences
from tests.released.second import calls as second


def present(release, call):
    """Return a call's results, and their roundings."""
    if release == "second":
        return second.results_of(call), second.roundings_of(call)
    name, kind = call.split("/")
    return calls.results_of(name, kind), calls.roundings_of(name, kind)


def corrected(release, call):
    released = records.released(release)[call]
    items = [item for item in released if corrections.is_corrected(release, call, item)]
    if not items:
        return {}
    actual, roundings = present(release, call)
    held = corrections.expected(release, call)
    since_release, news = (differences(actual, each, roundings) for each in (released, held))
    for item in items:
        if item in news:
            print(f"{release}: {call}: {item} {news[item]}")
    return {
        item: (actual if item in news else held)[item] for item in items if item in since_release
    }


def store():
    record = {
        f"{release}/{call}": contents
        for release in ("first", "second")
        for call in records.released(release)
        if call != records.PUBLIC and (contents := corrected(release, call))
    }
    records.write(records.CORRECTED, record)


if __name__ == "__main__":
    store()
