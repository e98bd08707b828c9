"""Spectra, correlations and covariances, over their options."""

import numpy as np

import xlim
from tests.released.second.models import POWERS, falling
from tests.released.second.surveys import CYLINDRICAL, FLAT
from tests.released.second.table import Table

CALLS = Table()
add = CALLS.add
ESTIMATORS = {
    "power_spectrum": lambda s, **o: s.a.lim.power_spectrum(**o),
    "cross_spectrum": lambda s, **o: s.a.lim.cross_spectrum(s.b, **o),
    "split_spectrum": lambda s, **o: s.splits.lim.split_spectrum(["feed", "half"], **o),
    "correlation": lambda s, **o: s.a.lim.correlation(s.b, **o),
    "covariance": lambda s, **o: s.tracers.lim.covariance(["a", "b"], **o),
}
WINDOW = {"errors": "window", "bins": 4}
JACKKNIFE = {"errors": "jackknife", "patches": 9, "bins": 3}
CURVED = {"sky": "curved", "bins": 3}

for name, measure in ESTIMATORS.items():
    add(name, ("box", "sky"), measure)
    add(f"{name}, window", "box", measure, **WINDOW)
    add(f"{name}, curved", ("wide", "wide float32"), measure, **CURVED)
    for label, kinds, options in [
        ("modes", ("sky float32", "masked box"), {"errors": "modes", "bins": [0.1, 0.4, 0.7, 2]}),
        ("cylindrical", "sky", {"errors": "modes", "bins": {"k_perp": None, "k_par": None}}),
        ("pooled", "masked box", {"errors": "modes", "average_over": "field"}),
        ("window", ("sky float32", "sky"), WINDOW | {"lazy": name.endswith("spectrum")}),
        ("window, cylindrical", "sky", WINDOW | {"bins": CYLINDRICAL}),
        ("window, pooled", "masked box", WINDOW | {"average_over": "field"}),
        ("jackknife", "sky", JACKKNIFE | {"lazy": name == "power_spectrum"}),
        ("jackknife, pooled", "masked box", JACKKNIFE | {"average_over": "field"}),
        ("curved, window", "wide", CURVED | {"errors": "window"}),
        ("curved, cylindrical", "wide", CURVED | {"bins": CYLINDRICAL}),
    ]:
        add(f"{name}, weighted, {label}", kinds, measure, weighted=True, **options)

for name in ("power_spectrum", "cross_spectrum", "split_spectrum"):
    for label, kind, options in [
        ("pooled", "masked box", {"bins": 3, "average_over": "field", "multipoles": (0, 2, 4)}),
        ("window", "sky", WINDOW),
        ("jackknife", "sky float32", JACKKNIFE),
        ("curved", "wide", CURVED),
    ]:
        options = {"multipoles": (0, 2), "weighted": True} | options
        add(f"{name}, multipoles, {label}", kind, ESTIMATORS[name], **options)

power = ESTIMATORS["power_spectrum"]
add("power_spectrum, curved, jackknife", "wide", power, **CURVED | JACKKNIFE)
add("power_spectrum, curved, narrow", "sky", power, **CURVED)
add("power_spectrum, jackknife, cylindrical", "sky", power, errors="jackknife", bins=CYLINDRICAL)
add("power_spectrum, steep", "box", lambda s: s.steep.lim.power_spectrum(bins=8, errors="window"))
add(
    "power_spectrum, another's bins",
    "sky",
    lambda s: s.a.lim.power_spectrum(bins=s.b.lim.power_spectrum(bins=CYLINDRICAL)),
)
add(
    "cross_spectrum, two weights",
    "sky",
    lambda s: s.a.lim.cross_spectrum(s.c, weights=(s.weights, s.sigma), **WINDOW),
)
add("split_spectrum, one dimension", "sky", lambda s: s.splits.lim.split_spectrum("half", **WINDOW))
add(
    "covariance, own weights",
    "sky",
    lambda s: s.tracers.lim.covariance(weights={"b": s.weights}, **WINDOW),
)


def modelled(s, **options):
    bias = {"a": "2 uK", "b": "3 mK", "c": -0.5}
    return xlim.model_covariance(s.tracers, bias=bias, **{"matter_power": falling} | options)


DAMPED = {
    "beam": {"a": xlim.Beam("5 arcmin", reference_frequency="29 GHz"), "b": "3 arcmin"},
    "channel_width": {"a": "60 MHz", "b": "400 km/s"},
    "redshift_error": {"b": "3 Mpc", "c": 0.003},
    "noise_power": {"a": 90, "b": lambda k: 20 / np.sqrt(k), "c": "7 Mpc3"},
}
add("model_covariance", FLAT[1:], modelled)
add("model_covariance, damped", "sky", modelled, bins=CYLINDRICAL, **DAMPED)
add("model_covariance, beam", "box", modelled, beam={"a": "12 Mpc"})
for option, value in DAMPED.items():
    add(f"model_covariance, {option}", "sky", modelled, bins=4, **{option: value})
for form in ("number", "one value a bin", "function of two"):
    add(
        f"model_covariance, {form}",
        "sky",
        lambda s, form: xlim.model_covariance(
            s.a, bias={"a": 2}, matter_power=POWERS[form](power(s, bins=4)), bins=4
        ),
        form=form,
    )
