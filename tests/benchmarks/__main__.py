"""Run the benchmarks: all of them, or those that are named."""

import importlib
import sys
import warnings

import xlim

warnings.simplefilter("ignore", xlim.XlimWarning)
for name in sys.argv[1:] or [
    "in_memory",
    "estimator",
    "out_of_core",
    "inference",
    "cleaning",
    "wide",
    "solver",
    "sources",
    "inputs",
    "guards",
    "calibration",
    "error_table",
    "limits",
    "stack_errors",
    "error_bars",
    "posterior_errors",
]:
    print(f"\n{name}")
    importlib.import_module(f"tests.benchmarks.{name}").run()
