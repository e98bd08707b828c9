"""The stored results, each as {call: {item: array}}."""

import functools
import gzip
import json
from pathlib import Path

import numpy as np

FIRST = Path(__file__).with_name("results.npz")
SECOND = Path(__file__).with_name("second.json.gz")
CORRECTED = Path(__file__).with_name("corrected.json.gz")
PUBLIC = "public callables"
_DIGITS = {"float32": 7, "float64": 11}


@functools.cache
def released(release):
    """Return what the "first" or the "second" release gave."""
    if release == "second":
        return read(SECOND)
    record = {}
    with np.load(FIRST) as file:
        for name, values in file.items():
            call, item = name.rsplit("/", 1)
            record.setdefault(call, {})[item] = values
    return record


def read(path):
    stored = json.loads(gzip.decompress(path.read_bytes())) if path.exists() else {}
    return {
        call: {item: np.array(values, dtype) for item, (dtype, values) in contents.items()}
        for call, contents in stored.items()
    }


def write(path, record):
    stored = {
        call: {item: _plain(values) for item, values in contents.items()}
        for call, contents in record.items()
    }
    path.write_bytes(gzip.compress(json.dumps(stored, separators=",:").encode(), mtime=0))


def _plain(array):
    """Return an array's type and values, to more digits than any comparison asks for."""
    dtype = "str" if array.dtype.kind == "U" else array.dtype.name
    if digits := _DIGITS.get(dtype):
        array = np.reshape([float(f"{each:.{digits}g}") for each in array.flat], array.shape)
    return dtype, array.tolist()
