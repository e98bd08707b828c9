"""Numbers and JSON that are kept in attributes, where anyone may have edited them."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from xlim._advice import Advice, Part
from xlim._types import Numbers

LARGEST = 1e100  # so that a product of three is finite


def damaged(name: str, value: Any, wanted: str, *fix: Part) -> ValueError:
    """Return the error for something stored that is not what it must be."""
    shown = repr(value.tolist() if isinstance(value, np.generic | np.ndarray) else value)
    return ValueError(Advice(f"{name} must be {wanted}, not {shown[:80]}.", *fix))


def is_number(value: Any, low: float = -LARGEST, high: float = LARGEST) -> bool:
    """Return whether a value is one real number between two limits, which it may equal."""
    is_real = isinstance(value, int | float | np.integer | np.floating)
    value = value.item() if isinstance(value, np.generic) else value
    return is_real and not isinstance(value, bool) and bool(low <= value <= high)


def is_count(value: Any, low: float = 1, high: float = LARGEST) -> bool:
    """Return whether a value is a whole number between two limits."""
    return is_number(value, low, high) and value == int(value)


def stored_json(text: Any, name: str, is_sound: Callable[[Any], bool], *fix: Part) -> Any:
    """Parse JSON. ``is_sound`` may assume the right form: if it trips, the form is wrong."""
    with contextlib.suppress(ValueError, TypeError, LookupError, AttributeError, RecursionError):
        if is_sound(value := json.loads(text)):
            return value
    raise damaged(name, text, "JSON as xlim writes it", *(fix or [" Mend it, or remove it."]))


def stored_numbers(
    attrs: Mapping[Any, Any],
    key: str,
    low: float = -LARGEST,
    high: float = LARGEST,
    sizes: tuple[int, ...] | None = (1,),
) -> Numbers:
    """Return an attribute's numbers, which lie between limits and are as many as a size."""
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        values = np.atleast_1d(np.asarray(attrs[key], float))
        is_counted = values.size in sizes if sizes else values.size > 0
        if values.ndim == 1 and is_counted and ((low <= values) & (values <= high)).all():
            return values
    count = " or ".join(map(str, sorted(set(sizes or ()))))
    wanted = "a finite number" if count == "1" else f"{count} finite numbers".strip()
    limits = f" from {low:g}" * (low > -LARGEST) + f" up to {high:g}" * (high < LARGEST)
    raise damaged(f"The attribute {key!r}", attrs[key], wanted + limits)
