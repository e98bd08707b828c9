"""CO(2-1) at z = 7 in COMAP-ERA, recovered with CO(1-0) from the same volume."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import study
import xarray as xr

import xlim

KEPT, LINEAR = (0.01, 0.7), (0.01, 0.2)  # 1/Mpc
Pair = tuple[xr.DataArray, xr.DataArray]


def analyse(survey: xr.Dataset) -> tuple[xr.Dataset, dict[str, Pair]]:
    options = {"signal_power": "cross", "k_range": KEPT}
    filter = xlim.design_filter(survey.lim.covariance(average_over="field"), "observed", **options)
    true_power = survey.signal.lim.power_spectrum()
    maps = {
        "Wiener": survey.observed.lim.wiener(signal_power=true_power),  # its best case
        "LCB": survey.lim.apply_filter(filter),
        "cylindrical LCB": survey.lim.lcb(
            "observed", bins=study.CYLINDRICAL, average_over="field", **options
        ),
    }
    row = study.judged(maps, survey.signal) | {"expected LCB": filter.expected_power}
    row |= {"P observed": survey.observed.lim.power_spectrum().power, "P signal": true_power.power}
    row["S/N Ku"] = study.detection(survey, ("ku", "ku"), ("ku_signal", "ku_signal"))
    row["S/N Ka"] = study.detection(survey, ("observed", "observed"), ("signal", "signal"))
    row["S/N cross"] = study.detection(survey, ("observed", "ku"), ("signal", "ku_signal"))
    row["noise Ka (uK)"] = (survey.observed - survey.signal - survey.interlopers).std()
    row["noise Ku (uK)"] = (survey.ku - survey.ku_signal).std()

    ku_power = survey.ku_1.lim.cross_spectrum(survey.ku_2)
    ku_map = survey.ku.lim.wiener(
        signal_power=survey.ku_1.lim.cross_spectrum(survey.ku_2, average_over="field"),
        average_over="field",
    )
    row["ratio from spectra, k < 0.2"] = xlim.line_ratio(
        survey.observed.lim.cross_spectrum(survey.ku), ku_power, k_range=LINEAR
    )
    pairs = {
        "noiseless maps": (survey.signal, survey.ku_signal),
        "LCB and Wiener": (maps["LCB"], ku_map),
        "Wiener alone": (maps["Wiener"], ku_map),
    }
    for name, pair in pairs.items():
        row[f"ratio from {name}"] = xlim.line_ratio(*pair)
        row[f"ratio from {name}, k < 0.2"] = xlim.line_ratio(*pair, k_range=LINEAR)
    return xr.Dataset(row), pairs


def joint_figure(pairs: dict[str, Pair]) -> plt.Figure:
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.7), layout="constrained")
    for (name, (upper, lower)), ax in zip(pairs.items(), axes, strict=True):
        limits = np.array([float(lower.min()), float(lower.max())])
        ax.hist2d(
            lower.values.ravel(),
            upper.values.ravel(),
            70,
            range=[limits, limits],
            norm="log",
            cmap="Blues",
        )
        slope = float(xlim.line_ratio(upper, lower).mean())
        ax.plot(limits, slope * limits, "k--", linewidth=1)
        ax.set(xlabel="CO(1-0) (μK)", ylabel="CO(2-1) (μK)", title=f"{name}: slope {slope:.2f}")
    return figure


def main() -> None:
    args, rows = study.options(__doc__, surveys=48), []
    warnings.filterwarnings("ignore", "The cubes' beams differ")  # as they do in the paper
    for seed in study.seeds(args):
        survey = xlim.mock.comap_era(
            seed=seed, n_fields=1 if args.quick else 3, **study.mock_options(args)
        )
        row, pairs = analyse(survey)
        rows.append(row)
    results = xr.concat(rows, "survey")
    for name in (str(name) for name in results if "k" not in results[name].dims):
        study.show(name, results[name])
    study.show_curves(results, [0.035, 0.05, 0.07, 0.1, 0.3])
    halos = xlim.mock.HaloModel(
        survey.signal.attrs["cosmology"], sigma8=0.82, n_s=0.96, high_z_correction=True
    )
    for name, times_bias in ("Tb", True), ("T", False):
        upper, lower = (
            xlim.mock.mean_brightness(
                xlim.mock.co_model(line), 6.68, halo_model=halos, times_bias=times_bias
            )
            for line in ("CO(2-1)", "CO(1-0)")
        )
        print(f"ratio in {name}, from the halo model: {upper / lower:.3f}")
    figure = study.summary_figure(
        results.sel(k=slice(*KEPT)),
        ["Wiener", "LCB", "observed", "signal"],
        ["Wiener", "LCB", "cylindrical LCB"],
        "μK² Mpc³",
    )
    study.save(figure, args, "era_spectra")
    study.save(joint_figure(pairs), args, "era_joint")


if __name__ == "__main__":
    main()
