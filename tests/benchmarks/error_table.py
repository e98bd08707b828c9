"""Every kind of error bar, in every regime of noise and signal."""

import sys

from tests.spectra.error_cells import METHODS, Cells
from tests.spectra.regimes import REGIMES

COUNT = 200


def run(names=REGIMES):
    print("| Regime | Spectrum | Signal | Error of |", " | ".join(METHODS), "|")
    for name in names:
        regime = REGIMES[name]()
        for kind in "cross", "split":
            for amplitude in 1, 0:
                cells = Cells(regime, kind, COUNT, amplitude)
                rows = {"bins": cells.spectrum, "fit": cells.fit}
                for what, of in (
                    rows | {"bands": cells.band_powers} if amplitude else rows
                ).items():
                    row = (
                        "" if (what, each) == ("bands", "modes") else of(each) for each in METHODS
                    )
                    print(
                        "|",
                        " | ".join(map(str, [name, kind, amplitude, what, *row])),
                        "|",
                        flush=True,
                    )
                Cells.measured.cache_clear()


if __name__ == "__main__":
    run(sys.argv[1:] or REGIMES)
