"""Foreground removal beside a plain PCA, and what a measured transfer recovers."""

import functools
import os
import tempfile

import numpy as np
import scipy.fft
import xarray as xr

import xlim
from tests.benchmarks.measure import (
    best_times,
    fresh,
    observed,
    random_cube,
    random_weights,
    report,
)
from tests.benchmarks.out_of_core import LARGE, write_tracers
from tests.foregrounds.dirty_surveys import DirtySurvey, smooth_sky
from tests.inference.surveys import model

SHAPE, MODES = (256, 256, 256), 10


def plain_pca(values, dtype):
    flat = values.reshape(len(values), -1).astype(dtype, copy=False)
    modes = np.linalg.eigh(flat @ flat.T)[1][:, -MODES:]
    return flat - modes @ (modes.T @ flat)


def clean_file(source, target):
    xlim.open_cube(source, "a", chunks="auto").lim.remove_foregrounds(MODES).lim.to_netcdf(target)


def run():
    speed()
    with tempfile.TemporaryDirectory() as folder:
        write_tracers(source := os.path.join(folder, "in.nc"), LARGE)
        seconds, peak = fresh(clean_file, source, os.path.join(folder, "out.nc"))
        report(f"cleaning 2 GiB, file to file ({seconds:.0f} s): peak GiB", peak, 1)
    recovery()


def speed():
    cube = random_cube(SHAPE)
    cube = cube + smooth_sky(SHAPE, 1e4, 0).astype("f4")
    flagged, weights = observed(cube).where(random_cube(SHAPE, 5) < 2.05), random_weights(cube, 2)
    clean, masked, double, single = best_times(
        lambda: cube.lim.remove_foregrounds(MODES),
        lambda: flagged.lim.remove_foregrounds(MODES, weights=weights),
        lambda: plain_pca(cube.values, float),
        lambda: plain_pca(cube.values, np.float32),
    )
    report(f"no flags / a plain PCA in float64 ({clean:.2f} s / {double:.2f} s)", clean / double, 1)
    report(f"flags and weights / that ({masked:.2f} s)", masked / double, 5)
    report("no flags / a plain PCA in float32, which leaves foregrounds", clean / single)
    part, weights = flagged[:, 64:192, 64:192], weights[:, 64:192, 64:192]
    for name, each in ("", part), (", with a beam", part.lim.assign(beam="1 arcmin")):
        run_mocks = functools.partial(
            each.lim.measure_transfer, lambda c: c, model=model, weights=weights
        )
        with scipy.fft.set_workers(-1):
            few, many, bare = best_times(
                functools.partial(run_mocks, n_mocks=2),
                functools.partial(run_mocks, n_mocks=10),
                functools.partial(scipy.fft.rfftn, part.fillna(0).values),
                repeats=3,
            )
        report(
            f"a mock{name}, less its pipeline / one FFT ({bare:.4f} s)", (many - few) / 8 / bare, 10
        )


def recovery(count=60):
    """Compare corrected spectra with those of the same surveys without foregrounds."""
    survey, edges = DirtySurvey((48, 40, 40)), np.geomspace(0.04, 0.64, 9)
    rows = []
    dirty, plain, _ = DirtySurvey((128, 64, 64)).observe(0)
    report(
        "what cleaning leaves / the signal and noise",
        float(dirty.astype("f4").lim.remove_foregrounds(4).std() / plain.std()),
    )
    for seed in range(count):
        dirty, splits, galaxies = survey.observe(seed)
        options = {
            "model": model,
            "bins": edges,
            "weights": survey.weights,
            "n_mocks": 4,
            "seed": seed,
        }
        loss, row = dirty.lim.measure_transfer(survey.clean, splits="split", **options), {}
        for kind, share in ("cross", loss.cross), ("split", loss.auto):
            found = survey.measure(kind, survey.clean(dirty), galaxies, bins=edges, errors="window")
            cube, keywords = survey.arguments(kind, dirty, galaxies)
            template = cube.lim.expected_spectrum(model, bins=edges, transfer=loss, **keywords)
            row[f"{kind} survives"], row[f"{kind} corrected"] = share, found.power / share
            row[f"{kind} true"] = survey.measure(kind, splits, galaxies, bins=edges).power
            row[f"{kind} amplitude"] = xlim.fit_amplitude(found, template).amplitude
        rows.append(xr.Dataset(row))
    rows = xr.concat(rows, "survey")
    for kind in "cross", "split":
        print(kind, "survives", rows[f"{kind} survives"].mean("survey").values.round(2))
        ratio = rows[f"{kind} corrected"].mean("survey") / rows[f"{kind} true"].mean("survey")
        amplitude = rows[f"{kind} amplitude"]
        print(kind, "corrected / true", ratio.values.round(3))
        print(
            kind,
            f"amplitude {amplitude.mean():.3f} ± {amplitude.std() / count**0.5:.3f}",
            flush=True,
        )
