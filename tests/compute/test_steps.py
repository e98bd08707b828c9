from typing import NamedTuple

import dask.array as da
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests.support import noise
from xlim.compute import threads
from xlim.compute.steps import Output, Step


class Results(NamedTuple):
    centred: np.ndarray
    moments: np.ndarray


def kernel(pair, rows):
    product = pair[0] * pair[1] * rows[:, None]
    moments = np.stack([(product**n).sum(axis=(-2, -1)) for n in (1, 2, 3)], axis=-1)
    return Results(product - product.mean(axis=-1, keepdims=True), moments)


@given(st.data())
def test_a_step_gives_the_same_on_any_blocks(data):
    def cut(array):
        return da.from_array(array, [data.draw(st.integers(1, n)) for n in array.shape])

    first, second, rows = noise((3, 2, 5, 4)), noise((2, 1, 4), 1), np.arange(5)
    gives = Results(Output("y x"), Output("n", {"n": 3}, summed_over="y"))
    step = Step(kernel, ["y x", "y"], gives)
    lazy = step([cut(first), cut(second) if data.draw(st.booleans()) else second], rows)
    assert isinstance(lazy, Results)
    for ours, expected in zip(lazy, kernel([first, second], rows), strict=True):
        assert ours.shape == expected.shape
        np.testing.assert_allclose(ours.compute(), expected, atol=1e-12)


def test_threads_do_not_multiply():
    step = Step(lambda x: x * threads.thread_count(), ["x"], Output("x"))
    assert step(da.ones(2)).compute().tolist() == [1, 1]
