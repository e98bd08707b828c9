"""Cosmologies as text that NetCDF can hold: a built-in name, or JSON. Nothing is evaluated."""

from __future__ import annotations

import functools
import json
from typing import Any

import numpy as np

from xlim._advice import Advice, Fix
from xlim._deferred import cosmologies
from xlim._types import CosmologyLike

DEFAULT_COSMOLOGY = "Planck18"
_LARGEST = 1e6  # of any parameter


def cosmology_text(cosmology: CosmologyLike) -> str:
    """Encode an astropy FLRW cosmology, or check and tidy text that names one."""
    if isinstance(cosmology, str):
        return _tidied(cosmology)
    kind = type(cosmology).__name__
    if not isinstance(cosmology, cosmologies.FLRW) or _model(kind) is not type(cosmology):
        raise TypeError(
            "cosmology must be one of astropy's FLRW models, or a name like 'Planck18', not "
            f"{kind}."
        )
    name = cosmology.name
    if name in cosmologies.available and cosmology.is_equivalent(getattr(cosmologies, name)):
        return str(name)
    parameters = {
        key: None if value is None else np.asarray(value).tolist()
        for key, value in cosmology.parameters.items()
    }
    return json.dumps({"model": kind, "name": name, **parameters})


@functools.lru_cache(maxsize=64)
def load_cosmology(text: str) -> Any:
    """Decode `cosmology_text`."""
    for name in cosmologies.available:
        if name.lower() == text.strip().lower():
            return getattr(cosmologies, name)
    try:
        parameters = json.loads(text)
        model, name = _model(parameters.pop("model")), parameters.pop("name", None)
        numbers = {k: np.asarray(v, float) for k, v in parameters.items() if v is not None}
        if numbers["H0"] <= 0 or not all((abs(v) < _LARGEST).all() for v in numbers.values()):
            raise ValueError
        return model(name=name, **numbers)
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
        raise ValueError(
            Advice(
                f"Unknown cosmology {text[:80]!r}. Use one of {', '.join(cosmologies.available)}, "
                "or an astropy cosmology: ",
                Fix.SET_COSMOLOGY,
                ".",
            )
        ) from None


def same_cosmology(first: str, second: str) -> bool:
    """Return whether two encoded cosmologies have the same parameters."""
    return first == second or bool(load_cosmology(first).is_equivalent(load_cosmology(second)))


@functools.lru_cache(maxsize=64)
def little_h(text: str) -> float:
    """Return H0 / (100 km/s/Mpc)."""
    return float(load_cosmology(text).h)


@functools.lru_cache(maxsize=64)
def _tidied(text: str) -> str:
    return cosmology_text(load_cosmology(text))


def _model(name: str) -> Any:
    model = getattr(cosmologies, name, None)
    return model if isinstance(model, type) and issubclass(model, cosmologies.FLRW) else None
