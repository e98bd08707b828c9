"""The kinds of error bar beyond a count of modes.

Each is one module here, named as ``errors=`` names it, with a subclass ``Method`` of `ErrorMethod`.
"""

from __future__ import annotations

import functools
import importlib
import pkgutil

from xlim.fourier.binning import Binning
from xlim.spectra.errors._method import ErrorMethod, refuse_patches

_MOST_BINS = 2_000


@functools.cache
def kinds() -> tuple[str, ...]:
    """Return every name that ``errors=`` takes."""
    names = (module.name for module in pkgutil.iter_modules(__path__))
    return "modes", *sorted((name for name in names if not name.startswith("_")), reverse=True)


def error_method(errors: str, patches: int | None, binning: Binning) -> ErrorMethod | None:
    """Return the method that a name asks for, or None if counting modes will do."""
    if not isinstance(errors, str | None):
        raise TypeError(
            f"errors is a name here, not {type(errors).__name__}. Simulations serve only the one "
            "spectrum that their estimator measures."
        )
    if errors not in kinds():
        *others, last = map(repr, kinds())
        raise ValueError(f"errors is {', '.join(others)} or {last}, not {errors!r}.")
    if errors == "modes":
        refuse_patches(patches)
        return None
    if binning.size > _MOST_BINS:
        raise ValueError(f"errors={errors!r} takes up to {_MOST_BINS} bins. Use wider ones.")
    method: ErrorMethod = importlib.import_module(f"{__name__}.{errors}").Method(binning, patches)
    return method
