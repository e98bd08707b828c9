"""Modules that held a released name and have moved. Old imports and pickles still find them."""

import importlib
import sys

MOVED = {
    "xlim.foregrounds.loss": "xlim.inference.injection",
    "xlim.mock.emission": "xlim.theory.emission",
    "xlim.mock.halo_model": "xlim.theory.halo_model",
    "xlim.mock.star_formation": "xlim.theory.star_formation",
    "xlim.spectra.power": "xlim.inference.power",
    "xlim.spectra.ratio": "xlim.inference.ratio",
    "xlim.spectra.significance": "xlim.inference.significance",
}


def keep_old_paths() -> None:
    """Make each old path another name for its module."""
    for old, new in MOVED.items():
        package, _, name = old.rpartition(".")
        sys.modules[old] = importlib.import_module(new)
        setattr(sys.modules[package], name, sys.modules[old])
