"""Every claim of a fit, against many masked, beamed and unevenly noisy surveys."""

import numpy as np
import scipy
import xarray as xr

import xlim
from tests.inference.surveys import SPACING, Survey, model
from tests.support import bin_numbers, box

KINDS, SURVEY, COUNT = ("auto", "cross", "split"), Survey((48, 40, 40)), 600
EDGES = np.geomspace(0.04, 0.64, 9)


def run():
    means()
    fits()


def fits():
    print(
        "\n| Spectrum | Errors | Signal | Amplitude | Scatter / error | chi^2 / dof | "
        "Significance | Uniform p | Limit covers |"
    )
    for errors, kinds, count in ("window", KINDS, COUNT), ("jackknife", ["cross"], COUNT // 3):
        for kind in kinds:
            noise = SURVEY.expect(kind, 0, noise=True, bins=EDGES) if kind == "auto" else None
            for amplitude in 1, 0:
                measured = SURVEY.many(kind, count, amplitude, bins=EDGES, errors=errors)
                fit = xlim.fit_amplitude(
                    measured, SURVEY.expect(kind, bins=EDGES), noise_power=noise
                )
                row(f"{kind} | {errors}", amplitude, fit)


def row(name, truth, fit):
    fit = fit.to_dataframe()
    scatter = fit.amplitude.std()
    cells = [
        f"{fit.amplitude.mean():.3f} ± {scatter / len(fit) ** 0.5:.3f}",
        f"{scatter / np.sqrt(np.mean(fit.error**2)):.2f}",
        f"{(fit.chi_squared / fit.dof).mean():.2f}",
        f"{fit.significance.mean():.2f} ± {fit.significance.std():.2f}",
        f"{scipy.stats.kstest(fit.p_value, 'uniform').pvalue:.2f}",
        f"{(fit.upper_limit > truth).mean():.1%}",
    ]
    print("|", " | ".join([name, str(truth), *cells]), "|", flush=True)


def means():
    """Compare mean spectra with the expected ones, and mean band powers with the model."""
    survey = Survey(SURVEY.shape, noise=0.5)
    number, count = bin_numbers(survey.shape, SPACING, EDGES)
    truth = np.array([model(survey.k[number == n]).mean() for n in range(count)])
    for kind in KINDS:
        expected = survey.expect(kind, noise=kind == "auto", bins=EDGES).power
        deviations(f"{kind} / expected", survey.many(kind, 5000, bins=EDGES).power / expected)
        noise = {"noise": box(survey.sigma, SPACING)} if kind == "auto" else {}
        batches = (survey.arguments(kind, *survey.draw(50, seed)) for seed in range(COUNT // 50))
        bands = [cube.lim.band_powers(**rest, **noise, bins=EDGES).power for cube, rest in batches]
        deviations(f"{kind} bands / model", xr.concat(bands, "field") / truth)


def deviations(name, ratios):
    errors = ratios.std("field") / ratios.sizes["field"] ** 0.5
    pairs = zip(ratios.mean("field").values - 1, errors.values, strict=True)
    print(f"{name:<20} in %:", *(f"{100 * d:+.1f}±{100 * e:.1f}" for d, e in pairs), flush=True)
