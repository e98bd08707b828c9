"""Every method on the same surveys, the fluxes of `fit_sources`, and its speed.

The methods were chosen on seeds of 100 and more. These are others.
"""

import functools
import os
import runpy
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr

import xlim
from tests.benchmarks.measure import best_times, observed, random_cube, report
from tests.support import ROOT
from xlim import mock

EDGES = [0.085, 0.115, 0.17, 0.23, 0.27, 0.33]  # every other bin is judged


def run():
    speed()
    pathfinder()
    cii()
    fluxes()
    if "XLIM_TEST_DATA" in os.environ:
        public(Path(os.environ["XLIM_TEST_DATA"]))


def methods(tracers, power, noise=None, transfer=None, periodic=True):
    """Return each method as a call. ``noise`` is a number if it is even."""
    name, is_even = "observed", np.ndim(noise) == 0
    options = {"signal_power": power, "transfer": transfer}
    options |= {} if is_even else {"noise": {name: noise}}

    def solve(**given):
        found = tracers.lim.posterior(
            name, noise={name: noise}, tolerance=1e-3, periodic=periodic, **given
        )
        return found.reconstruction

    def smooth():
        fit = tracers.lim.fit_covariance(name, **options)
        given = {"covariance": fit, "signal_power": fit.signal_power}
        return tracers.lim.lcb(name, **given) if is_even else solve(**given)

    more = {} if is_even else {"periodic": periodic}
    return {
        "wiener": lambda: tracers[name].lim.wiener(signal_power=power),
        "lcb": lambda: tracers.lim.lcb(name, signal_power=power),
        "posterior": lambda: solve(signal_power=power),
        "fit_covariance": smooth,
        "fit_sources": lambda: tracers.lim.fit_sources(name, **options, **more).reconstruction,
    }


def judge(calls, signal, seen, edges=EDGES, every=2):
    """Return each method's r in the bins, its squared error and its seconds."""
    rows = {}
    for name, call in calls.items():
        start = time.perf_counter()
        found = call().where(seen)
        seconds = time.perf_counter() - start
        r = found.lim.correlation(signal.where(seen), bins=edges).values[::every]
        rows[name] = [*r, (found - signal).var() / signal.where(seen).var(), seconds]
    return rows


def table(title, rows):
    print(f"{title}: r, squared error, time over lcb's; and the gain in r over lcb")
    base = np.array([each["lcb"] for each in rows])
    for name in rows[0]:
        values = np.array([each[name] for each in rows])
        gains, cost = (values - base)[:, :-2], np.median(values[:, -1] / base[:, -1])
        errors = gains.std(axis=0) / np.sqrt(max(1, len(rows) - 1))
        print(
            f"  {name:<16}",
            values.mean(axis=0)[:-1].round(3),
            f"{cost:5.1f}",
            gains.mean(axis=0).round(3),
            "+-",
            errors.round(3),
        )
    sys.stdout.flush()


def clean_and_masked(title, surveys, transfer=None):
    """Judge the surveys as they are, degraded, and with another survey's galaxies."""
    power = xr.concat([each.signal for each in surveys], "field").lim.power_spectrum(
        average_over="field"
    )
    clean, masked, lost = [], [], []
    for seed, survey in enumerate(surveys):
        tracers, sigma = survey[["observed", "galaxies"]], survey.observed.attrs["noise"]
        clean.append(judge(methods(tracers, power, sigma, transfer), survey.signal, True))
        y, x = (
            (survey[d] - survey[d].mean()) / np.ptp(survey[d].values) * 2 for d in ("dec", "ra")
        )
        uneven = observed(sigma * 10 ** (y**2 + x**2 - 0.5) + 0 * survey.signal).drop_attrs(
            deep=False
        )
        line = (survey.signal + survey.interlopers).assign_attrs(survey.signal.attrs)
        ragged = xlim.stack_tracers(
            {
                "observed": line.lim.add_noise(uneven.transpose(*line.dims), seed=seed),
                "galaxies": survey.galaxies.where(y < 1 / 3),
            }
        )
        calls = methods(ragged, power, uneven, transfer)
        masked.append(judge(calls, survey.signal, ragged.observed.notnull()))
        options = {"signal_power": power, "transfer": transfer}
        more = xlim.stack_tracers({**tracers, "other": surveys[seed - 1].galaxies})
        fit = tracers.lim.fit_covariance("observed", tracers=[], **options)
        calls = {
            "alone": functools.partial(
                tracers.lim.lcb, "observed", covariance=fit, signal_power=fit.signal_power
            ),
            "only unrelated": functools.partial(_sources, more.drop_vars("galaxies"), options),
            "also unrelated": functools.partial(_sources, more, options),
        }
        r = {name: np.array(row[:3]) for name, row in judge(calls, survey.signal, True).items()}
        lost.append(
            [r["alone"] - r["only unrelated"], clean[-1]["fit_sources"][:3] - r["also unrelated"]]
        )
    table(f"{title}, clean", clean)
    table(f"{title}, masked", masked)
    report(
        "  most r lost to unrelated galaxies, alone or with real ones", np.mean(lost, 0).max(), 0.01
    )


def _sources(tracers, options):
    return tracers.lim.fit_sources("observed", **options).reconstruction


def pathfinder(count=24):
    surveys = [
        mock.comap_pathfinder(seed=seed, n_fields=1, redshift_space=True).isel(field=0)
        for seed in range(count)
    ]
    clean_and_masked("Pathfinder", surveys, mock.comap_transfer())


def cii(count=4):
    surveys = [
        mock.cii_survey(seed=seed, n_pixels=192, redshift_space=True) for seed in range(count)
    ]
    clean_and_masked("[CII]", surveys)


def fluxes(count=6):
    """Regress the true brightness of the galaxies' voxels on the estimated one."""
    co = mock.empty_cube(
        (512, 30, 30), band=("26 GHz", "34 GHz"), pixel_size="4 arcmin", line="CO(1-0)"
    )
    carbon = mock.empty_cube(
        (128, 160, 160), band=("250 GHz", "290 GHz"), pixel_size="21 arcsec", line="[CII]"
    )
    emitters = {"brighter_than": (mock.lyman_alpha_model(extinction=2.31), "3.16e42 erg/s")}
    for name, grid, model, unit, beam, transfer, sigma, sample in [
        (
            "CO",
            co,
            mock.co_model(),
            "uK",
            "4.5 arcmin",
            mock.comap_transfer(),
            11.4,
            {"min_mass": 3e12},
        ),
        (
            "[CII]",
            carbon,
            mock.cii_model(amplitude=0.45),
            "Jy/sr",
            "50 arcsec",
            None,
            1.9e4,
            emitters,
        ),
    ]:
        pairs = []
        for seed in range(count):
            halos = mock.halo_lightcone(grid, resolved_mass=3e10, seed=seed, redshift_space=True)
            signal = mock.paint(halos, model, units=unit, broaden=name == "CO")
            signal = signal.lim.subtract_mean().lim.convolve_beam(beam, periodic=True)
            signal = signal.lim.apply_transfer(transfer) if transfer else signal
            galaxies = grid.lim.grid_catalog(mock.select_galaxies(halos, **sample))
            tracers = xlim.stack_tracers(
                {"line": signal.lim.add_noise(sigma, seed=seed), "galaxies": galaxies}
            )
            flux = tracers.lim.fit_sources(
                "line", signal_power=signal.lim.power_spectrum(), transfer=transfer
            ).flux
            held = flux.notnull().values
            pairs.append([flux.values[held], mock.paint(halos, model, units=unit).values[held]])
        found, true = np.hstack(pairs)
        report(f"{name}: the slope of true fluxes on estimated ones", np.polyfit(found, true, 1)[0])
        report("  their means' ratio", true.mean() / found.mean())


def public(folder):
    box = runpy.run_path(str(ROOT / "examples" / "halo_box.py"))
    nearby = runpy.run_path(str(ROOT / "examples" / "nearby_hi.py"))
    two_mrs = xlim.read_catalog(
        folder / "2mrs_group_members.dat", columns={"glon": "long", "glat": "lat"}
    )
    halos = [box["survey"](folder / "limpy_halos_L205_z7.00.npz")]
    hydrogen = [nearby["survey"](folder / "alfalfa_a100.csv", two_mrs, seed) for seed in range(12)]
    for title, surveys in ("N-body halos", halos), ("ALFALFA with 2MRS", hydrogen):
        rows, edges = [], [0.04, *EDGES, 0.6, 1.2]
        for data in surveys:
            calls = methods(data[["observed", "galaxies"]], data.signal.lim.power_spectrum())
            del calls["posterior"]
            rows.append(judge(calls, data.signal, True, edges, 1))
        table(f"{title}, in the bins {edges}", rows)


def speed():
    found = []
    for shape in (128, 160, 160), (128, 512, 512):
        cube, generator = random_cube(shape), np.random.default_rng(1)
        places = {dim: generator.choice(cube[dim].values, cube.size // 500) for dim in cube.dims}
        catalog = {"z": 115.2712 / places.pop("frequency") - 1} | places
        galaxies = cube.lim.grid_catalog(catalog).astype("f4")
        bright = (galaxies > -1) * generator.lognormal(0, 1, shape).astype("f4")
        tracers = xlim.stack_tracers({"line": cube + bright, "galaxies": galaxies})
        options = {"signal_power": bright.assign_attrs(cube.attrs).lim.power_spectrum()}
        assert tracers.lim.fit_sources("line", **options).flux_scatter > 0
        calls = (
            functools.partial(each, "line", **options)
            for each in (tracers.lim.fit_sources, tracers.lim.lcb)
        )
        ours, plain = best_times(*calls, repeats=3)
        report(f"fit_sources of {shape} / lcb ({ours:.2f} s)", ours / plain, 10)
        found.append(ours / cube.size)
    report("its time per voxel, over that at a tenth of the size", found[1] / found[0], 1.2)
