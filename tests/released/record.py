"""Store what the second release gives: ``python -m tests.released.record CHECKOUT``.

CHECKOUT is a copy of commit 652c692. Only calls that the record lacks are run and added.
"""

import importlib
import sys
from pathlib import Path

import numpy as np

from tests.released import records


def record(checkout):
    sys.path.insert(0, str(checkout))
    xlim = importlib.import_module("xlim")
    sys.path.pop(0)  # or the checkout's tests would hide these
    assert Path(xlim.__file__).parent == checkout / "xlim", xlim.__file__
    calls = importlib.import_module("tests.released.second.calls")
    stored = records.read(records.SECOND)
    stored.setdefault(records.PUBLIC, {"names": np.array(calls.public_callables())})
    stored |= {name: calls.results_of(name) for name in calls.CALLS if name not in stored}
    records.write(records.SECOND, stored)


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
