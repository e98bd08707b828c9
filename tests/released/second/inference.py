"""Expected spectra, band powers, fits and transfer functions, over their options."""

import xlim
from tests.released.second.models import (
    POWERS,
    cleaned,
    falling,
    high_pass,
    low_pass,
    measured_transfer,
    squashed,
)
from tests.released.second.spectra import ESTIMATORS, JACKKNIFE, WINDOW
from tests.released.second.surveys import CYLINDRICAL
from tests.released.second.table import Table

CALLS = Table()
add = CALLS.add
power, cross, split = (ESTIMATORS[f"{name}_spectrum"] for name in ("power", "cross", "split"))


def arguments(s, of="auto", noisy=False, transfer=None, **options):
    """Return the arguments that `expected_spectrum` and `band_powers` share."""
    cubes = {
        "auto": {"cube": s.a},
        "cross": {"cube": s.a, "other": s.b},
        "chromatic alone": {"cube": s.a, "other": s.c},
        "round": {"cube": s.b},
        "splits": {"cube": s.splits, "splits": ["feed", "half"]},
    }[of]
    if transfer == "measured":
        curved = {"sky": "curved", "bins": 4} if options.get("sky") else {}
        transfer = measured_transfer(s, **curved)
        if curved:  # it is for another beam, which passes only in a file of that release
            transfer.attrs.pop("xlim_setup", None)
    noise = {"noise": s.sigma} if noisy else {}
    return cubes | noise | {"bins": 4, "transfer": transfer} | options


def expected(s, model=squashed, **options):
    return xlim.expected_spectrum(model=model, **arguments(s, **options))


def bands(s, **options):
    return xlim.band_powers(**arguments(s, **options))


def wide_model(k_perp, k_par):
    return 2e3 * squashed(15 * k_perp, 15 * k_par)


for name, function in {"expected_spectrum": expected, "band_powers": bands}.items():
    curved = {"sky": "curved"} | ({"model": wide_model} if function is expected else {})
    for of in ("auto", "cross", "splits"):
        for label, kinds, options in [
            ("padded", "sky", {"lazy": of == "cross" or function is expected}),
            ("periodic", "masked box", {"average_over": "field"}),
            ("cylindrical", "sky float32", {"bins": CYLINDRICAL, "periodic": True}),
            ("curved", "wide", curved),
            ("transfer", "sky", {"transfer": high_pass}),
            ("measured transfer", "sky", {"transfer": "measured"}),
        ]:
            add(f"{name}, {of}, {label}", kinds, function, of=of, weighted=True, **options)
    for label, kinds, options in [
        ("default bins", ("box", "sky"), {"bins": None}),
        ("short padding", "masked box", {"periodic": False, "padding": "10 Mpc"}),
        ("two transfers", "sky", {"of": "cross", "transfer": (high_pass, low_pass)}),
        ("other's transfer", "sky", {"of": "cross", "transfer": (None, low_pass)}),
        ("noise", "sky", {"noisy": True, "weighted": True}),
        ("even noise", "box", {"noise": "0.001 mK"}),
        ("noise, transfer", "sky", {"noisy": True, "transfer": high_pass}),
        ("noise, measured transfer", "sky", {"noisy": True, "transfer": "measured"}),
        ("flat, chromatic", "wide", {"of": "chromatic alone"}),
        ("curved, round beam", "wide float32", curved | {"of": "round"}),
        ("curved, noise", "wide", curved | {"noisy": True, "transfer": high_pass}),
        ("curved, measured transfer", "wide", curved | {"transfer": "measured"}),
        ("curved, cylindrical", "wide", curved | {"bins": CYLINDRICAL}),
    ]:
        add(f"{name}, {label}", kinds, function, **options)

add("band_powers, jackknife", "sky", bands, of="cross", **JACKKNIFE)
add("expected_spectrum, multipoles", "sky", expected, multipoles=(0, 2, 4), noisy=True)
add("expected_spectrum, multipoles", "masked box", expected, multipoles=(0, 2), of="cross")
add(
    "expected_spectrum, multipoles, curved",
    "wide",
    expected,
    model=wide_model,
    multipoles=(0, 2),
    sky="curved",
)
add("expected_spectrum, steep", "box", expected, model=lambda k: (k + 0.01) ** -8, bins=8)


def of_form(s, form, **options):
    model = POWERS[form](power(s, **options))
    return s.a.lim.expected_spectrum(model, **options)


def fitted(s, of="cross", errors="window", patches=None, weights=None, fit=(), **options):
    measure = {"auto": power, "cross": cross, "splits": split}[of]
    options = {"bins": 4, "weights": weights} | options
    spectrum, fit = measure(s, errors=errors, patches=patches, **options), dict(fit)
    if of == "auto":
        fit["noise_power"] = expected(s, 0, noisy=True, **options)
    template = expected(s, falling, of=of, **options)
    return {
        "fit": xlim.fit_amplitude(spectrum, template, **fit),
        "model": xlim.chi_squared(spectrum, template, **fit),
        "null": xlim.chi_squared(spectrum, **fit),
    }


def fitted_forms(s, spectrum):
    """Give every form of a power to each call that takes a spectrum."""
    results = {}
    for form, make in POWERS.items():
        model = make(spectrum)
        results[form] = {
            "fit": xlim.fit_amplitude(spectrum, model),
            "chi_squared": xlim.chi_squared(spectrum, model),
            "less noise": xlim.fit_amplitude(spectrum, 50, noise_power=model),
        }
    return results


for form in POWERS:
    add(f"expected_spectrum, {form}", "sky", of_form, form=form, bins=4)
for form in ("one value a bin", "table", "spectrum"):
    add(f"expected_spectrum, {form}, cylindrical", "box", of_form, form=form, bins=CYLINDRICAL)
    add(f"expected_spectrum, {form}, curved", "wide", of_form, form=form, bins=3, sky="curved")
add(
    "expected_spectrum, spectrum in other bins",
    "sky",
    lambda s: s.a.lim.expected_spectrum(power(s, bins=6), bins=3),
)

for label, kinds, options in [
    ("cross", ("sky float32", "sky"), {"weighted": True, "lazy": True}),
    ("auto less noise", "sky", {"of": "auto", "weighted": True}),
    ("splits", "masked box", {"of": "splits"}),
    ("modes", "box", {"errors": "modes"}),
    ("pooled", "masked box", {"average_over": "field"}),
    ("cylindrical", "sky", {"bins": CYLINDRICAL}),
    ("k_range", "sky", {"fit": {"k_range": (0.2, 0.7)}}),
    ("multipoles", "sky", {"multipoles": (0, 2)}),
    ("jackknife", "sky", JACKKNIFE | {"patches": 16}),
    ("curved", "wide", {"sky": "curved"}),
]:
    add(f"fit_amplitude and chi_squared, {label}", kinds, fitted, **options)
add("fit_amplitude, each form", "box", lambda s: fitted_forms(s, power(s, bins=4)))
add("fit_amplitude, each form, band powers", "sky", lambda s: fitted_forms(s, bands(s)))
add(
    "chi_squared, band powers",
    "sky",
    lambda s: xlim.chi_squared(bands(s, of="splits"), falling, k_range=(0.2, None)),
)


def ratios_to_noise(s, **options):
    spectrum = power(s, **options)
    return {
        "measured": xlim.signal_to_noise(spectrum),
        "k_range": xlim.signal_to_noise(spectrum, k_range=(0.3, 0.8)),
    } | {
        f"{option}, {form}": xlim.signal_to_noise(spectrum, **{option: make(spectrum)})
        for form, make in POWERS.items()
        for option in ("signal_power", "noise_power")
    }


def ratio_of_spectra(s, bins=4, sky="flat", **options):
    spectra = cross(s, bins=bins, sky=sky), split(s, bins=bins, sky=sky)
    return xlim.line_ratio(*spectra, **options)


def ratio_of_cubes(s, **options):
    return xlim.line_ratio(s.b.assign_attrs(s.a.attrs, units="mK"), s.a, **options)


add("signal_to_noise", "masked box", ratios_to_noise)
add("signal_to_noise, window", "sky", ratios_to_noise, **WINDOW | {"bins": CYLINDRICAL})
add("signal_to_noise, cross", "sky float32", lambda s: xlim.signal_to_noise(cross(s)), lazy=True)
for name, function in {"cubes": ratio_of_cubes, "spectra": ratio_of_spectra}.items():
    add(f"line_ratio, {name}", ("box", "sky float32", "sky"), function, lazy=True)
    add(f"line_ratio, {name}, pooled", "masked box", function, average_over="field")
    add(f"line_ratio, {name}, k_range", "sky", function, k_range=(0.2, 0.6))
add("line_ratio, cylindrical", "sky", ratio_of_spectra, bins=CYLINDRICAL)
add("line_ratio, chromatic", "wide", ratio_of_spectra)
add("line_ratio, curved", "wide", ratio_of_spectra, sky="curved")


def transfer(s, of="a", form="function of k", **options):
    model = POWERS[form](power(s, bins=options.get("bins")))
    return getattr(s, of).lim.measure_transfer(cleaned, model=model, n_mocks=2, seed=1, **options)


add("measure_transfer", ("masked box", "sky float32", "sky"), transfer)
add("measure_transfer, no beam", "sky", transfer, of="dirty", bins=CYLINDRICAL, lazy=True)
add("measure_transfer, weighted", "sky", transfer, weighted=True, bins=4)
add("measure_transfer, splits", "sky", transfer, of="splits", splits=["feed", "half"], bins=4)
add("measure_transfer, curved", "wide", transfer, sky="curved", weighted=True)
for form in ("string", "one value a bin", "function of two", "table", "spectrum"):
    add(f"measure_transfer, {form}", "sky", transfer, form=form, bins=3)
