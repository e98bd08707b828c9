"""A Pathfinder field as it really comes: ragged, unevenly deep, and only partly shared."""

import matplotlib.pyplot as plt
import numpy as np
import study
import xarray as xr

import xlim


def degraded(survey: xr.Dataset, seed: int) -> tuple[xr.Dataset, dict[str, xr.DataArray]]:
    """Apply a round footprint, a tenfold noise gradient, 10% flagged channels, 2/3 coverage."""
    radius = np.hypot(survey.dec, survey.ra - 180)
    flagged = np.random.default_rng(seed).permutation(512) < 51
    seen = (radius < 1) & xr.DataArray(~flagged, dims="frequency")
    # The typical depth stays the survey's own.
    sigma = (
        (survey.observed.attrs["noise"] * 10 ** (radius**2 - 0.5))
        .where(seen)
        .assign_attrs(units="uK")
    )
    observed = (survey.signal + survey.interlopers).lim.add_noise(sigma, seed=seed)
    return xlim.stack_tracers(
        {"co": observed, "galaxies": survey.galaxies.where(survey.dec < 1 / 3)}
    ), {"co": sigma}


def analyse(seed: int, samples: int) -> tuple[xr.Dataset, dict[str, xr.DataArray]]:
    survey = xlim.mock.comap_pathfinder(seed=seed, n_fields=1).isel(field=0)
    (tracers, noise), power = degraded(survey, seed), survey.signal.lim.power_spectrum()
    result = tracers.lim.posterior(
        "co", noise=noise, signal_power=power, samples=samples, seed=seed
    )
    # Both are judged only where lcb gives a value.
    seen = tracers.co.notnull()
    maps = {
        "lcb": tracers.lim.lcb("co", signal_power=power),
        "posterior": result.reconstruction.where(seen),
    }
    row = {f"r {name}": each.lim.correlation(survey.signal) for name, each in maps.items()}
    for name, each in maps.items():
        miss = (each - survey.signal).lim.subtract_mean()
        row[f"squared error / variance, {name}"] = (miss**2).mean() / survey.signal.where(
            seen
        ).var()
        row[f"  at k < 0.2, {name}"] = (
            miss.lim.power_spectrum(bins=[0, 0.2]).power.sum()
            / survey.signal.where(seen).lim.power_spectrum(bins=[0, 0.2]).power.sum()
        )
    row["voxels within one error of the truth"] = (
        abs(result.reconstruction - survey.signal) < result.error
    ).mean()
    row["iterations"] = result.iterations
    panels = {
        "observed": tracers.co,
        "signal": survey.signal,
        "posterior mean": result.reconstruction,
        "error": result.error,
    }
    return xr.Dataset({name: each.reset_coords(drop=True) for name, each in row.items()}), panels


def main() -> None:
    args, rows = study.options(__doc__, surveys=12), []
    for seed in study.seeds(args):
        row, panels = analyse(seed, samples=2 if args.quick else 20)
        rows.append(row)
    results = xr.concat(rows, "survey")
    for name in (str(name) for name in results if "k" not in results[name].dims):
        study.show(name, results[name])
    study.show_curves(results, [0.05, 0.1, 0.3])
    figure, axes = plt.subplots(2, 2, figsize=(10, 5.5), layout="constrained")
    for (name, cube), ax in zip(panels.items(), axes.flat, strict=True):
        cube.rename("T").sel(frequency=slice(29, 31)).lim.plot(at={"ra": None}, ax=ax).set_title(
            name
        )
    study.save(figure, args, "masked_survey")


if __name__ == "__main__":
    main()
