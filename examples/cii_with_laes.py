"""[CII] at z = 6, recovered from under its interlopers with Lyman-alpha emitters."""

import tempfile

import matplotlib.pyplot as plt
import numpy as np
import study
import xarray as xr

import xlim

OFFSETS = xr.DataArray(2.0 ** np.arange(-4, 5), dims="offset").pipe(
    lambda x: x.assign_coords(offset=x)
)


def sweep(
    survey: xr.Dataset, power: xr.DataArray, name: str, others: list[str]
) -> dict[str, xr.DataArray]:
    """Return what a filter gives when the assumed signal power is off, from the spectra alone."""
    covariance = survey.lim.covariance(["observed", *others, "signal"])
    filter = xlim.design_filter(
        covariance, "observed", tracers=others, signal_power=power * OFFSETS
    )
    weights, matrix = (
        filter.weights.drop_vars("tracer_units"),
        covariance.power.drop_vars("tracer_units"),
    )
    with_each = xr.dot(weights.rename(tracer="tracer_i"), matrix, dim="tracer_i")
    own = xr.dot(weights.rename(tracer="tracer_j"), with_each, dim="tracer_j")
    r = with_each.sel(tracer_j="signal", drop=True) / np.sqrt(
        own * xr.DataArray(matrix.values[:, -1, -1], dims="k")
    )
    return {
        f"sweep P {name}": own,
        f"sweep r {name}": r,
        f"expected {name}": filter.expected_power.sel(offset=1, drop=True),
    }


def peaks(cube: xr.DataArray) -> xr.Dataset:
    return cube.lim.select_modes(0.05).lim.smooth("10 Mpc").lim.find_peaks(200)


def analyse(
    survey: xr.Dataset, model: xr.Dataset, cylinders: xr.Dataset
) -> tuple[xr.Dataset, dict[str, xr.DataArray]]:
    maps = {
        "Wiener": survey.observed.lim.wiener(signal_power=model),
        "LCB": survey.lim.lcb("observed", signal_power=model),
        "galaxies": survey.galaxies,
    }
    true_peaks = peaks(survey.signal)
    row = {
        f"partners {name}": xlim.match_peaks(true_peaks, peaks(each)).matched.sum()
        for name, each in maps.items()
    }
    maps["cylindrical LCB"] = survey.lim.lcb("observed", signal_power=cylinders, bins=cylinders)
    row |= study.judged(maps, survey.signal)
    row |= {
        f"P {name}": survey[name].lim.power_spectrum().power
        for name in ("observed", "signal", "interlopers")
    }
    row |= sweep(survey, model.power, "Wiener", []) | sweep(
        survey, model.power, "LCB", ["galaxies"]
    )
    row["noise (Jy/sr)"] = (survey.observed - survey.signal - survey.interlopers).std()
    row["LAEs"] = xr.DataArray(survey.galaxies.attrs["n_objects"])
    row["interlopers / signal, k < 1"] = (
        (row["P interlopers"] / row["P signal"]).sel(k=slice(1)).mean()
    )
    row["S/N auto"] = study.detection(survey, ("observed", "observed"), ("signal", "signal"))
    row["S/N cross"] = study.detection(survey, ("observed", "galaxies"), ("signal", "galaxies"))
    return xr.Dataset(row), maps


def slices_figure(survey: xr.Dataset, maps: dict[str, xr.DataArray]) -> plt.Figure:
    panels = {
        "signal": survey.signal,
        "observed": survey.observed,
        "Wiener": maps["Wiener"],
        "LCB": maps["LCB"],
    }
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    for (name, cube), ax in zip(panels.items(), axes.flat, strict=True):
        scale = {} if name == "observed" else {"vmin": -3e3, "vmax": 3e3}
        cube.lim.smooth("10 Mpc").rename("I").lim.plot(at={"dec": None}, ax=ax, **scale).set_title(
            f"{name}, smoothed to 10 Mpc"
        )
    return figure


def sweep_figure(results: xr.Dataset, wavenumbers: list[float]) -> plt.Figure:
    figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharex=True, layout="constrained")
    for k, (top, bottom) in zip(wavenumbers, axes.T, strict=True):
        here = results.interp(k=k)
        for name in "Wiener", "LCB":
            study.band(top, here[f"sweep P {name}"] / here["P signal"], "offset", name)
            study.band(bottom, here[f"sweep r {name}"], "offset", name)
        top.set(xscale="log", yscale="log", title=f"k = {k} / Mpc", ylabel="power / the signal's")
        bottom.set(xlabel="assumed / true signal power", ylabel="r", ylim=(0, 1))
    study.legend_above(figure)
    return figure


def main() -> None:
    args, rows = study.options(__doc__, surveys=10), []
    with tempfile.TemporaryDirectory() as folder:
        spectra = []
        for seed in study.seeds(args, "lightcones"):
            survey = xlim.mock.cii_survey(
                seed=seed, n_pixels=96 if args.quick else 512, **study.mock_options(args)
            )
            spectra.append(
                [survey.signal.lim.power_spectrum(bins=b) for b in (None, study.CYLINDRICAL)]
            )
            survey.lim.to_netcdf(f"{folder}/{seed}.nc")
        models = [sum(each) / args.surveys for each in zip(*spectra, strict=True)]
        for seed in study.seeds(args, "filters"):
            survey = xlim.open_dataset(f"{folder}/{seed}.nc")
            row, maps = analyse(survey, *models)
            rows.append(row)
    results, wavenumbers = xr.concat(rows, "survey"), [0.12, 0.3] if args.quick else [0.035, 0.12]
    for name in (str(name) for name in results if results[name].ndim == 1):
        study.show(name, results[name])
    study.show_curves(results, [wavenumbers[0], 0.07, 0.1, 0.5, 1.0])
    study.show(
        "r LCB, signal power 8 times too low",
        results["sweep r LCB"].sel(offset=1 / 8).interp(k=wavenumbers[0]),
    )
    shown = results.sel(k=slice(2))
    study.save(
        study.summary_figure(
            shown,
            ["Wiener", "LCB", "observed", "signal", "interlopers"],
            list(maps),
            "(Jy/sr)² Mpc³",
        ),
        args,
        "cii_spectra",
    )
    study.save(slices_figure(survey, maps), args, "cii_slices")
    study.save(sweep_figure(results, wavenumbers), args, "cii_sweep")


if __name__ == "__main__":
    main()
