"""Every public call of the second release, and those that are excused."""

import contextlib
import tempfile
import warnings

import xlim
from tests.released.contents import contents_of
from tests.released.second import cubes, inference, mocks, reconstruction, spectra
from tests.released.second.surveys import survey

MODULES = (spectra, inference, reconstruction, cubes, mocks)
CALLS = {name: call for module in MODULES for name, call in module.CALLS.items()}
EXCUSED = {
    "comap_era": "Its smallest size takes seconds, and its parts are those of comap_pathfinder.",
    "plot": "It draws, and returns no numbers.",
    "set_options": "It changes how results are computed, and has none of its own.",
    "XlimWarning": "It is a category of warning.",
}


def public_callables():
    modules = (xlim, xlim.mock)
    return sorted(name for m in modules for name in m.__all__ if callable(getattr(m, name)))


def results_of(name, lazy=False):
    """Return the contents of a call's result. The option ``weighted`` gives it the weights."""
    call = CALLS[name]
    with (
        warnings.catch_warnings(action="ignore", category=xlim.XlimWarning),
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        xlim.set_options(fft_threads=1),
    ):
        inputs, options = survey(call.kind, lazy), dict(call.options)
        if options.pop("weighted", False):
            options["weights"] = inputs.weights
        return contents_of(call.function(inputs, **options))


def roundings_of(name):
    """Return the reasons why a call's result may differ in its last digits."""
    call = CALLS[name]
    single, curved = "float32" in call.kind, call.options.get("sky") == "curved"
    reasons = ["single" if single else "double", call.rounding]
    reasons.append(curved and ("curved single" if single else "curved"))
    if "measure_transfer" in name or "measured transfer" in name:
        reasons.append("curved mocks" if curved else "mocks")
    return [reason for reason in reasons if reason]
