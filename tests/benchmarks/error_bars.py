"""The scatter of many surveys over the error bars that `error_table` leaves out."""

import numpy as np
import xarray as xr

import xlim
from tests.foregrounds.dirty_surveys import DirtySurvey
from tests.inference.surveys import Survey, model
from tests.spectra.wide_fields import observe, wide_cube
from tests.support import noise

SURVEY, EDGES, COUNT = Survey(), np.geomspace(0.08, 0.64, 6), 200


def run():
    correlations()
    filters()
    multipoles()
    transfers()


def show(name, values, errors):
    """Print the median over the bins, and their range."""
    ratios = np.ravel(np.nanstd(values, 0) / np.sqrt(np.nanmean(np.square(errors), 0)))
    print(
        f"{name:<52}{np.nanmedian(ratios):.2f} ({np.nanmin(ratios):.2f}-{np.nanmax(ratios):.2f})",
        flush=True,
    )


def correlations():
    for amplitude in 1, 0:
        splits, galaxies = SURVEY.draw(COUNT, 1, amplitude)
        options = {"weights": (SURVEY.weights, None), "bins": EDGES, "errors": "window"}
        r = splits.isel(split=0).lim.correlation(galaxies, **options)
        show(f"correlation, signal {amplitude}", r, r.error)


def filters():
    for amplitude in 1, 0:
        splits, galaxies = SURVEY.draw(COUNT, 2, amplitude)
        tracers = xlim.stack_tracers({"line": splits.isel(split=0), "galaxies": galaxies})
        power = SURVEY.expect("auto", bins=EDGES).power
        found = xlim.design_filter(tracers.lim.covariance(bins=EDGES), "line", signal_power=power)
        show(
            f"expected r, signal {amplitude}",
            found.expected_correlation,
            found.expected_correlation_error,
        )
    sigmas = tracers.lim.fit_covariance("line").significance[:, 1]
    print(
        f"fit_covariance with no signal, above 2 and 3 sigma: {(sigmas > 2).mean():.3f} "
        f"{(sigmas > 3).mean():.3f}"
    )


def multipoles():
    grid = wide_cube((40, 36, 36), side=45, redshifts=(0.3, 0.5))
    sky = [
        observe(grid, lambda k: 2e4 * np.exp(-((k / 0.04) ** 4)), seed, 0.8, 56)
        for seed in range(100)
    ]
    white = [grid.copy(data=noise(grid.shape, seed)) for seed in range(100)]
    for amplitude, cubes in (1, sky), (0, white):
        options = {"bins": [0.01, 0.018, 0.026, 0.034], "multipoles": (0, 2), "errors": "window"}
        found = xr.concat(cubes, "field").astype("f4").lim.power_spectrum(sky="curved", **options)
        for order in 0, 2:
            each = found.sel(multipole=order)
            show(f"curved sky, l = {order}, signal {amplitude}", each.power, each.error)


def transfers():
    survey = DirtySurvey((32, 24, 24), noise=1.0)
    options = {"model": model, "bins": EDGES[1:], "n_mocks": 5}
    found = [
        survey.observe(0)[0].lim.measure_transfer(survey.clean, seed=n, **options)
        for n in range(30)
    ]
    show(
        "transfer, over the mocks' seeds", [t.cross for t in found], [t.cross_error for t in found]
    )
