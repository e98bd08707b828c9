"""Every kind of error bar of a spectrum, in every regime of noise and signal."""

import sys

import xlim
from tests.spectra.error_cells import METHODS, Cells
from tests.spectra.regimes import REGIMES

COUNT, FOR_BANDS, SIMULATED = 200, 80, 600


def run(names=REGIMES):
    print("| Regime | Spectrum | Signal | Error of |", " | ".join(METHODS), "|")
    with xlim.set_options(fft_threads=1):  # fields this small only lose by threads
        for name in names:
            regime = REGIMES[name]()
            for kind in "cross", "split":
                for amplitude in 1, 0:
                    cells, label = (
                        Cells(regime, kind, COUNT, amplitude, SIMULATED),
                        (name, kind, amplitude),
                    )
                    row(*label, "bins", *map(cells.spectrum, METHODS))
                    row(*label, "fit", *map(cells.fit, METHODS))
            cells = Cells(regime, "cross", FOR_BANDS, 1, SIMULATED)
            row(name, "cross", 1, "bands", "", *map(cells.band_powers, METHODS[1:]))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    run(sys.argv[1:] or REGIMES)
