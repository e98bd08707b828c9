"""CO(1-0) at z = 3 in the COMAP Pathfinder, recovered with three samples of galaxies."""

import study
import xarray as xr

import xlim

SAMPLES = {"3e12": "galaxies", "6e12": "galaxies_6e12", "lae": "galaxies_lae"}


def analyse(survey: xr.Dataset, seed: int) -> xr.Dataset:
    # The filters see only what COMAP would: 38 splits, and their mean.
    splits = xlim.mock.split_maps(
        survey.signal + survey.interlopers,
        survey.observed.attrs["noise"],
        {"feed": 19, "half": 2},
        seed=seed,
    )
    survey["observed"] = splits.mean(["feed", "half"])
    spherical, cylindrical = (
        {
            "signal_power": splits.lim.split_spectrum(
                ["feed", "half"], bins=bins, average_over="field"
            ),
            "bins": bins,
            "average_over": "field",
        }
        for bins in (None, study.CYLINDRICAL)
    )
    covariance = survey.lim.covariance(["observed", *SAMPLES.values()], average_over="field")
    maps, row = {}, {}
    for name, others in (
        {"Wiener": []} | {f"LCB {key}": [each] for key, each in SAMPLES.items()}
    ).items():
        filter = xlim.design_filter(
            covariance, "observed", tracers=others, signal_power=spherical["signal_power"]
        )
        maps[name], row[f"expected {name}"] = survey.lim.apply_filter(filter), filter.expected_power
    maps["cylindrical LCB 3e12"] = survey.lim.lcb("observed", **cylindrical)
    row |= study.judged(maps, survey.signal)
    row |= {f"P {name}": survey[name].lim.power_spectrum().power for name in ("observed", "signal")}
    row["noise (uK)"] = (survey.observed - survey.signal - survey.interlopers).std(
        ["frequency", "dec", "ra"]
    )
    row["S/N auto"] = study.detection(survey, ("observed", "observed"), ("signal", "signal"))
    for key, name in SAMPLES.items():
        row[f"galaxies, {key}"] = (
            survey[f"{name}_shot_noise"] ** -2 * survey.signal[0].size
        ).reset_coords(drop=True)
        row[f"S/N cross, {key}"] = study.detection(survey, ("observed", name), ("signal", name))
    return xr.Dataset(row)


def main() -> None:
    args = study.options(__doc__, surveys=48)
    options = {
        "sample": list(SAMPLES),
        "n_fields": 1 if args.quick else 3,
        **study.mock_options(args),
    }
    results = xr.concat(
        [
            analyse(xlim.mock.comap_pathfinder(seed=seed, **options), seed)
            for seed in study.seeds(args)
        ],
        "survey",
    )
    for name in (str(name) for name in results if "k" not in results[name].dims):
        study.show(name, results[name])
    study.show_curves(results, [0.05, 0.07, 0.1, 0.3])
    correlations = [str(name)[2:] for name in results if str(name).startswith("r ")]
    study.save(
        study.summary_figure(
            results, ["Wiener", "LCB 3e12", "observed", "signal"], correlations, "μK² Mpc³"
        ),
        args,
        "pathfinder_spectra",
    )


if __name__ == "__main__":
    main()
