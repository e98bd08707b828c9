"""A quick slice of the table of error bars. Each margin is three times its sampling error."""

import pytest

import xlim
from tests.spectra.error_cells import Cells, advised
from tests.spectra.regimes import REGIMES
from tests.support import quiet

COUNT, SHAPE = 60, (20, 16, 16)
MARGIN = 3 / (2 * COUNT) ** 0.5


@quiet
@pytest.mark.parametrize(
    ("name", "kind", "method", "amplitude"),
    [
        ("unequal splits", "split", "window", 0),
        ("pooled fields", "cross", "window", 1),
        ("continuum residual", "cross", "window", 0),
        ("stripes", "split", "window", 0),
        ("stripes", "cross", "simulations", 1),
        ("cleaned map", "split", "simulations", 0),
    ],
)
def test_the_scatter_is_the_error_whatever_the_advice(name, kind, method, amplitude):
    cells = Cells(REGIMES[name](SHAPE), kind, COUNT, amplitude)
    cell = cells.spectrum(method)._replace(advice=frozenset())
    assert cell.holds(MARGIN, chance=0.001), cell


@quiet
@pytest.mark.parametrize("kind", ["cross", "split"])
def test_channel_offsets_send_a_jackknife_to_the_window_and_a_fit_to_simulations(kind):
    cells = Cells(REGIMES["channel offsets"](), kind, 2, 0, simulated=2)
    assert cells.measured("jackknife")[1] == {"window"}
    for method in "modes", "window":
        assert not cells.measured(method)[1]
        assert advised(lambda m=method: xlim.fit_amplitude(cells.measured(m)[0], 1))[1] == {
            "simulate"
        }


@quiet
def test_the_gaussian_errors_of_halos_name_simulations_unless_there_is_no_signal():
    halos = REGIMES["halos"]()
    for amplitude, advice in (1, {"simulate"}), (0, set()):
        cells = Cells(halos, "cross", 3, amplitude)
        assert cells.measured("window")[1] == cells.measured("jackknife")[1] == advice
