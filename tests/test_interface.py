"""The public names are a promise. Add to interface.txt, and never take from it."""

import gc
import importlib
import inspect
import re
import subprocess
import sys
import weakref

import pytest
import xarray as xr

import xlim
from tests.support import ROOT, sky, trio
from xlim.cli.main import _parser

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (xlim, xlim.mock)
    for name in module.__all__
}
CALLABLES = {name: each for name, each in PUBLIC.items() if callable(each)}


def visible(obj):
    return [name for name in dir(obj) if not name.startswith("_")]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if not p.name.startswith("_")]
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(bare)))


def interface():
    for name, each in PUBLIC.items():
        is_warning = each is xlim.XlimWarning
        yield name + (signature(each) if callable(each) and not is_warning else "")
        for member in visible(each) if inspect.isclass(each) and not is_warning else []:
            method = getattr(each, member)
            yield f"{name}.{member}{signature(method) if inspect.isfunction(method) else ''}"
    for kind in xr.DataArray, xr.Dataset:
        yield from (f"{kind.__name__}.lim.{name}" for name in visible(kind.lim))
    for name, command in _parser()._subparsers._group_actions[0].choices.items():
        yield " ".join(
            [
                "xlim",
                name,
                *(text for a in command._actions for text in a.option_strings or [a.dest]),
            ]
        )


def test_the_public_names_and_signatures_are_those_that_were_released():
    assert list(interface()) == (ROOT / "tests" / "interface.txt").read_text().splitlines()


@pytest.mark.parametrize("name", CALLABLES)
def test_each_public_name_has_an_example_and_is_in_the_reference(name):
    assert ">>>" in CALLABLES[name].__doc__
    assert re.search(
        rf"^ +{name.removeprefix('xlim.')}$",
        (ROOT / "docs" / "reference.md").read_text(),
        re.MULTILINE,
    )


@pytest.mark.parametrize("obj", [sky(), sky().to_dataset(name="a")])
def test_each_method_shows_its_functions_help_and_signature(obj):
    for name in set(visible(type(obj.lim))) - {"geometry", "beam"}:
        method, function = getattr(obj.lim, name), getattr(xlim, name)
        assert method.__doc__ == function.__doc__
        assert (
            list(inspect.signature(method).parameters)
            == list(inspect.signature(function).parameters)[1:]
        )


def test_importing_xlim_leaves_the_slow_packages_alone():
    slow = "astropy matplotlib colossus h5py cf_xarray dask.array distributed scipy.fft tqdm psutil"
    code = "import sys, xarray; old = set(sys.modules); import xlim; print(*set(sys.modules) - old)"
    assert not set(slow.split()) & set(
        subprocess.check_output([sys.executable, "-c", code], text=True).split()
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda t: t.a.lim.power_spectrum(weights=t.b**2),
        lambda t: t.a.lim.split_spectrum("field"),
        lambda t: t.lim.lcb("a", signal_power=24, bins=1),
        lambda t: t.lim.convolve_beam("5 Mpc").lim.smooth("5 Mpc"),
        lambda t: t.lim.posterior("a", noise=dict.fromkeys("abc", 0.5), bins=1),
        lambda t: t.a.lim.find_peaks(2),
        lambda t: t.lim.to_netcdf("tracers.nc"),
    ],
)
def test_a_cube_that_is_dropped_is_freed_without_the_cycle_collector(call):
    call(trio((2, 8, 9, 10))[0])  # imports leave cycles of their own
    gc.disable()
    try:
        tracers = trio((2, 8, 9, 10))[0]
        values = weakref.ref(tracers.a.values)
        call(tracers)
        del tracers
        assert values() is None
    finally:
        gc.enable()


@pytest.mark.parametrize(
    "module", ["accessors", "_deferred", "fourier.modes", "spectra.power", "reconstruct.filters"]
)
def test_the_modules_that_a_released_manual_names_import(module):
    assert importlib.import_module(f"xlim.{module}")


def test_released_names_import_from_the_modules_that_held_them():
    for line in (ROOT / "tests" / "import_paths.txt").read_text().split():
        module, name = line.split(":")
        public = PUBLIC.get(f"xlim.{name}") or PUBLIC[f"xlim.mock.{name}"]
        assert getattr(importlib.import_module(module), name) is public
