"""Filters, posteriors, fitted covariances and peaks, over their options."""

import xlim
from tests.released.second.models import SIGNALS, falling, high_pass, measured_transfer
from tests.released.second.spectra import modelled
from tests.released.second.surveys import CYLINDRICAL, sources
from tests.released.second.table import Table

CALLS = Table()
add = CALLS.add


def powers_for(s, signal=None, noise=None, transfer=None, **options):
    """Turn the names of forms into a signal's power, a noise's and a transfer function."""
    for option, form in {"signal_power": signal, "noise_power": noise}.items():
        if form:
            options[option] = SIGNALS[form](s.a.lim.power_spectrum(bins=4))
    if transfer:
        options["transfer"] = measured_transfer(s) if transfer == "measured" else transfer
    return options


def tracers_for(s, options):
    """Pair a modelled signal with a faint tracer: good ones would clip it, and hide the model."""
    return s.faint if "signal" in options else s.tracers


def designed(s, bins=4, **options):
    return xlim.design_filter(
        tracers_for(s, options).lim.covariance(bins=bins), "a", **powers_for(s, **options)
    )


def lcb(s, **options):
    return tracers_for(s, options).lim.lcb("a", **powers_for(s, **options))


def wiener(s, **options):
    return s.a.lim.wiener(**powers_for(s, **options))


for name, function in {"design_filter": designed, "lcb": lcb, "wiener": wiener}.items():
    for form in SIGNALS:
        add(f"{name}, {form}", "sky", function, signal=form, bins=4)
    for label, kind, options in [
        ("noise", "sky float32", {"noise": "number", "k_range": (0.2, 0.8)}),
        ("signal and noise", "sky", {"signal": "table", "noise": "string"}),
        ("transfer", "sky", {"signal": "function of k", "transfer": high_pass}),
        ("measured transfer", "sky", {"signal": "number", "transfer": "measured"}),
        ("cylindrical", "sky", {"signal": "function of two", "bins": CYLINDRICAL}),
    ]:
        add(f"{name}, {label}", kind, function, **options)
for name, function in {"design_filter": designed, "lcb": lcb}.items():
    add(f"{name}, cross", "box", function, signal_power="cross")
    add(f"{name}, guard", "sky", function, signal="number", guard=True, tracers=["b"])
add("wiener, pooled", "masked box", wiener, noise_power=40, average_over="field")
add("lcb, pooled", "masked box", lcb, noise_power=40, average_over="field")
add(
    "lcb, given covariance",
    "sky",
    lambda s: s.tracers.lim.lcb(
        "a", covariance=modelled(s, noise_power={"a": 150, "b": 300, "c": 9}), noise_power=150
    ),
)
add("apply_filter", "sky", lambda s: s.faint.lim.apply_filter(designed(s, signal="table")))
add(
    "tracer_shares",
    "sky float32",
    lambda s: s.faint.lim.tracer_shares(designed(s, signal="number")),
)
add(
    "subtract_correlated",
    "sky",
    lambda s: s.tracers.lim.subtract_correlated("a", guard=True, k_range=(None, 0.6)),
)


def noise_of(s, names):
    return {name: {"a": s.sigma, "b": "1.5 mK", "c": 0.25}[name] for name in names}


def posterior(s, covariance=None, foregrounds=False, **options):
    tracers = tracers_for(s, options)
    options = {"tolerance": 1e-9, "periodic": True} | powers_for(s, **options)
    if covariance == "given":
        options["covariance"] = modelled(s)
    if covariance == "fitted":
        options["covariance"] = fit = fitted(
            s, noisy=True, tracers=("b", "c"), signal="function of k"
        )
        options["signal_power"] = fit.signal_power
    if foregrounds:
        options["foregrounds"] = {"a": s.dirty.lim.foreground_modes(1)}
    return tracers.lim.posterior("a", noise=noise_of(s, tracers), **options)


def fitted(s, noisy=False, tracers=("b",), **options):
    noise = noise_of(s, ["a", *tracers]) if noisy else None
    return s.tracers[["a", *tracers]].lim.fit_covariance(
        "a", noise=noise, **powers_for(s, **options)
    )


for label, kind, options in [
    ("estimated", "sky", {"periodic": None, "padding": "20 Mpc"}),
    ("estimated", "sky float32", {"tolerance": 1e-6}),
    ("pooled", "masked box", {"average_over": "field", "guard": True, "periodic": None}),
    ("signal", "sky", {"signal": "table", "bins": CYLINDRICAL}),
    ("cross", "sky", {"signal_power": "cross"}),
    ("given", "sky", {"covariance": "given"}),
    ("samples", "sky", {"samples": 2, "seed": 1}),
    ("foregrounds", "sky", {"covariance": "given", "foregrounds": True}),
    ("curved", "wide", {"sky": "curved", "periodic": None, "tolerance": 1e-6}),
]:
    add(f"posterior, {label}", kind, posterior, rounding="solved", **options)
add("posterior, fitted", "box", posterior, rounding="fitted", covariance="fitted")

for label, kind, options in [
    ("noise", "sky", {"noisy": True}),
    ("three tracers", "box", {"tracers": ("b", "c"), "average_over": "field"}),
    ("transfer", "sky float32", {"signal": "table", "transfer": high_pass}),
    ("measured transfer", "sky", {"signal": "number", "transfer": "measured", "tracers": ["c"]}),
    ("pooled", "masked box", {"signal": "function of two", "average_over": "field"}),
]:
    add(f"fit_covariance, {label}", kind, fitted, rounding="fitted", **options)
for label, options in {
    "even": {"signal_power": 600},
    "noise": {"noise": {"a": 1}, "periodic": True},
    "transfer": {"signal_power": falling, "transfer": high_pass},
}.items():
    add(
        f"fit_sources, {label}",
        "sky",
        lambda s, **options: sources().lim.fit_sources("a", **options),
        rounding="fitted",
        **options,
    )

add("find_peaks", ("masked box", "sky"), lambda s: s.a.lim.find_peaks(4))
add(
    "find_peaks, voids in samples",
    "sky",
    lambda s: s.a.lim.find_peaks(3, kind="void", samples=s.splits[0].rename(half="sample")),
)
for within in (2, "12 Mpc"):
    add(
        f"match_peaks, {within}",
        "sky",
        lambda s, **o: xlim.match_peaks(s.a.lim.find_peaks(4), s.b.lim.find_peaks(4), **o),
        within=within,
    )
