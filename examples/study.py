"""What the studies share: their options, and how they report."""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from tqdm import trange

import xlim

CYLINDRICAL = {"k_perp": None, "k_par": None}
COLOURS = {  # each keeps its meaning in every panel
    "Wiener": "C0", "LCB": "C1", "LCB 3e12": "C1", "cylindrical LCB": "C2",
    "cylindrical LCB 3e12": "C2", "observed": "black", "signal": "C3", "interlopers": "C7",
    "galaxies": "C4", "LCB 6e12": "C5", "LCB lae": "C9",
}  # fmt: skip


def options(description: str | None, surveys: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="one small survey, as a check")
    parser.add_argument("--surveys", type=int, default=surveys, help="default: %(default)s")
    parser.add_argument("--uncalibrated", action="store_true", help="use only the stated inputs")
    parser.add_argument("--lognormal", action="store_true", help="simpler halos, in real space")
    parser.add_argument("--output", type=Path, default="results", help="folder for the figures")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    args.surveys = 1 if args.quick else args.surveys
    # Estimated signal powers are noisy, so some bin is clipped in nearly every survey.
    warnings.filterwarnings("ignore", "The (gain of|signal power was)", xlim.XlimWarning)
    return args


def mock_options(args: argparse.Namespace) -> dict[str, bool]:
    return {"calibrated": not args.uncalibrated, "redshift_space": not args.lognormal}


def seeds(args: argparse.Namespace, activity: str = "surveys") -> range:
    return trange(args.surveys, desc=activity)


def judged(maps: dict[str, xr.DataArray], signal: xr.DataArray) -> dict[str, xr.DataArray]:
    """Return each map's power, and its correlation with the signal."""
    powers = {f"P {name}": each.lim.power_spectrum().power for name, each in maps.items()}
    return powers | {f"r {name}": each.lim.correlation(signal) for name, each in maps.items()}


def detection(survey: xr.Dataset, seen: tuple[str, str], true: tuple[str, str]) -> xr.DataArray:
    """Return the signal-to-noise ratio of a true spectrum, given the observed one's errors."""
    observed, expected = (survey[a].lim.cross_spectrum(survey[b]) for a, b in (seen, true))
    return xlim.signal_to_noise(observed, signal_power=expected)


def show(name: str, values: xr.DataArray) -> None:
    """Print the mean, the scatter and the extremes over all fields."""
    numbers = np.ravel(values)
    print(
        f"{name:<46}{numbers.mean():10.4g} +- {numbers.std():<9.2g}({numbers.min():.4g} to "
        f"{numbers.max():.4g})"
    )


def show_curves(results: xr.Dataset, wavenumbers: list[float]) -> None:
    for name in (str(name) for name in results if str(name).startswith("r ")):
        for k in wavenumbers:
            show(f"{name}, k = {k}", results[name].interp(k=k))


def band(ax: Axes, values: xr.DataArray, along: str, label: str) -> None:
    """Draw the median and the 90% interval over all fields."""
    low, middle, high = values.quantile([0.05, 0.5, 0.95], [d for d in values.dims if d != along])
    ax.plot(values[along], middle, label=label, color=COLOURS[label])
    ax.fill_between(values[along], low, high, color=COLOURS[label], alpha=0.2, linewidth=0)


def legend_above(figure: Figure) -> None:
    """Give all the panels one legend, outside them."""
    entries = {line.get_label(): line for ax in figure.axes for line in ax.lines}
    named = {label: line for label, line in entries.items() if label in COLOURS}
    figure.legend(
        named.values(), named, loc="outside upper center", ncols=len(named), frameon=False
    )


def summary_figure(
    results: xr.Dataset, powers: list[str], correlations: list[str], units: str
) -> Figure:
    """Draw P(k), with the filters' expected values dashed, and r(k)."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for name in powers:
        band(left, results[f"P {name}"], "k", name)
        if (expected := results.get(f"expected {name}")) is not None:
            left.plot(
                results.k,
                expected.median([d for d in expected.dims if d != "k"]),
                "--",
                c=COLOURS[name],
            )
    for name in correlations:
        band(right, results[f"r {name}"], "k", name)
    top = float(results["P observed"].max())
    left.set(
        xscale="log",
        yscale="log",
        xlabel="k (Mpc⁻¹)",
        ylabel=f"P(k) ({units})",
        ylim=(top * 1e-5, top * 2),
    )
    right.set(xscale="log", xlabel="k (Mpc⁻¹)", ylabel="r(k) with the true signal", ylim=(0, 1))
    for ax in left, right:
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ticks = [k for k in (0.03, 0.05, 0.1, 0.2, 0.5, 1) if results.k[0] < k < results.k[-1]]
        ax.set_xticks(ticks, [str(k) for k in ticks])
    legend_above(figure)
    return figure


def save(figure: Figure, args: argparse.Namespace, name: str) -> None:
    figure.savefig(args.output / f"{name}.png", dpi=90)
