"""Units and quantities, as people write them."""

from __future__ import annotations

import functools
import operator
import re
import warnings
from typing import Any

import numpy as np

from xlim._deferred import u
from xlim._types import Numbers, UnitLike
from xlim.cube.bare import bare as without_unit
from xlim.cube.bare import unit_in

_LONGEST_UNIT = 80
_NUMBER = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|inf)\s*(.*)", re.DOTALL)

# Spellings that astropy refuses, matched whole and in any case. Prefixes whose meaning depends on
# their case (mK and MK, mJy and MJy) are left to astropy.
_SPELLINGS = {
    "": ["1", "none", "dimensionless", "unitless"],
    "K": ["k", "kelvin"],
    "uK": ["[uμµ]k", "mu_?k", "micro_?k(elvin)?"],
    "Jy / beam": [r"jy\s*/\s*(beam|bm)"],
    "Jy / sr": [r"jy\s*/\s*sr"],
    "Jy / pix": [r"jy\s*/\s*pix(el)?"],
    "Hz": ["hz"],
    "kHz": ["khz"],
    "MHz": ["(?-i:MHZ|Mhz|mhz)"],
    "GHz": ["ghz"],
    "m / s": ["m/s"],
    "km / s": ["km/s"],
    "deg": ["deg(ree)?s?(_?(east|north|e|n))?", "°"],
    "rad": ["rad(ian)?s?"],
    "arcmin": ["arcmin(ute)?s?", "'", "\N{PRIME}"],
    "arcsec": ["arcsec(ond)?s?", '"', "''", "\N{DOUBLE PRIME}"],
    "Mpc": ["(?-i:MPC|mpc)"],
}
# A temperature's label for its scale, as in "mK (Tb)", "uK_RJ" and "Kcmb".
_RAYLEIGH_JEANS = re.compile(
    r"(?i)(?<=k)\s*[(\[_ ]?\s*(t_?(mb|a\*?|b|r\*?)|rj|(?<=_)b)(\s*[)\]])?(?![a-z])"
)
_THERMODYNAMIC = re.compile(r"(?i)k\s*[(\[_ ]?\s*(t_?)?cmb(\s*[)\]])?(?![a-z])")


@functools.cache
def cmb_units() -> dict[str, u.UnitBase]:
    """Return K_CMB and its multiples. They are no multiple of K, which means Rayleigh-Jeans."""
    namespace: dict[str, Any] = {}
    u.def_unit(["K_CMB"], prefixes=True, namespace=namespace)
    return namespace


def _with_cmb(text: str) -> u.UnitBase | None:
    """Parse K_CMB by way of the candela, which has the same prefixes and which no map is in."""
    unit = _parsed(_THERMODYNAMIC.sub("cd", text))
    if unit is None:
        return None
    bases = [cmb_units().get(re.sub("cd$", "K_CMB", base.name), base) for base in unit.bases]
    return u.CompositeUnit(unit.scale, bases, unit.powers)


@functools.lru_cache(maxsize=256)
def _parsed(text: str) -> u.UnitBase | None:
    text = re.sub(r"\bc(?=[kMG]pc)", "", text.strip())  # comoving is understood
    text = _RAYLEIGH_JEANS.sub("", text[: 2 * _LONGEST_UNIT].replace("littleh", "h"))
    if _THERMODYNAMIC.search(text):
        return _with_cmb(text)
    text = re.sub(r"\(([kMG]pc) ?/ ?h\)(?:\^|\*\*)?(-?\d)", _expanded, text)
    if len(text) > _LONGEST_UNIT or re.search(r"(\*\*|\^|10[-+])\W*\d{3}", text):
        return None
    for name, patterns in _SPELLINGS.items():
        if re.fullmatch("|".join(patterns), text, re.IGNORECASE):
            return u.Unit(name)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", u.UnitsWarning)
            unit = u.Unit(text)
    except (ValueError, TypeError, ArithmeticError, u.UnitsError):
        return None
    sound = isinstance(unit, u.UnitBase) and np.isreal(unit.scale) and 0 < unit.scale < np.inf
    return unit if sound else None


def _expanded(match: re.Match[str]) -> str:
    """Spell out a power of (Mpc/h), which astropy does not read."""
    return f"{match[1]}{match[2]} h{-int(match[2])}"


def known_unit(unit: UnitLike) -> u.UnitBase | None:
    """Return the astropy unit, or None if it cannot be read."""
    if isinstance(unit, str):
        return _parsed(unit)
    return unit if isinstance(unit, u.UnitBase) else _parsed(str(unit))


def parse_unit(unit: UnitLike, name: str) -> u.UnitBase:
    """Return the astropy unit. ``name`` says whose it is in an error."""
    parsed = known_unit(unit)
    if parsed is None:
        raise ValueError(
            f"The unit of {name}, {str(unit)[:_LONGEST_UNIT]!r}, is not one that astropy knows. "
            "Write it like 'uK', 'Jy/sr', 'GHz', 'arcmin' or 'Mpc/h'."
        )
    return parsed


def unit_text(unit: UnitLike) -> str:
    """Spell a unit for an attribute. One that cannot be read is kept as it is."""
    parsed = known_unit(unit)
    return str(unit) if parsed is None else parsed.to_string() or "1"


@functools.lru_cache(maxsize=256)
def product_text(*units: str) -> str:
    """Spell the product of units."""
    parsed = [known_unit(unit) for unit in units]
    if any(unit is None for unit in parsed):
        return " ".join(f"({unit})" for unit in units)
    return unit_text(functools.reduce(operator.mul, parsed))


def conversion(source: UnitLike, target: UnitLike, name: str, *, h: float | None = None) -> float:
    """Return the factor from one unit to another. An ``h`` in ``source`` is the Hubble one."""
    if isinstance(source, str) and isinstance(target, str):
        return 1.0 if source == target else _cached_conversion(source, target, name, h)
    return _conversion(source, target, name, h)


def _conversion(source: UnitLike, target: UnitLike, name: str, h: float | None) -> float:
    unit, wanted, factor = parse_unit(source, name), parse_unit(target, name), 1.0
    for base, power in zip(unit.bases, unit.powers, strict=True):
        # astropy reads "h" as the hour.
        if h is not None and base.name in ("h", "littleh") and len(unit.bases) > 1:
            unit, factor = unit / base**power, factor * h**power
    try:
        return float(unit.to(wanted)) * factor
    except (u.UnitsError, ArithmeticError):
        raise ValueError(
            f"{name} is in '{source}', which cannot be converted to '{unit_text(wanted)}'."
        ) from None


_cached_conversion = functools.lru_cache(maxsize=256)(_conversion)


def split_quantity(value: Any, name: str) -> tuple[Numbers, Any]:
    """Return the numbers, and the unit or None, of a number, string, Quantity or DataArray."""
    if isinstance(value, str):
        match = _NUMBER.fullmatch(value)
        if match is None:
            raise ValueError(f"{name} must be a number and a unit, like '4.5 arcmin': {value!r}.")
        return np.asarray(float(match[1])), match[2].strip() or None
    if isinstance(value, list | tuple) and any(_has_own_unit(each) for each in value):
        unit = split_quantity(value[0], name)[1]
        if unit is not None:
            return np.array([to_values(each, unit, name) for each in value]), unit
        value = [to_values(each, "1", name, bare=True) for each in value]
    try:
        if (
            value is None
            or isinstance(value, bool)
            or np.iscomplexobj(numbers := without_unit(value))
        ):
            raise TypeError
        return np.asarray(numbers, dtype=float), unit_in(value)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a number, a Quantity or a string like '4.5 arcmin', "
            f"not {type(value).__name__}."
        ) from None


def to_values(
    value: Any, unit: UnitLike, name: str, *, bare: bool = False, h: float | None = None
) -> Numbers:
    """Express a quantity in ``unit``. With ``bare``, plain numbers are in that unit already."""
    numbers, given = split_quantity(value, name)
    if given is None and not bare:
        example = f"{numbers.flat[0]:g} {unit}" if numbers.size else f"1 {unit}"
        raise ValueError(f"{name} needs a unit. Give a Quantity, or a string like '{example}'.")
    return numbers if given is None else numbers * conversion(given, unit, name, h=h)


def to_value(
    value: Any, unit: UnitLike, name: str, *, bare: bool = False, h: float | None = None
) -> float:
    """Express one quantity in ``unit``."""
    numbers = to_values(value, unit, name, bare=bare, h=h)
    if numbers.ndim or np.isnan(numbers):
        raise ValueError(f"{name} must be one number, not {value!r}.")
    return float(numbers)


def to_positive(
    value: Any, unit: UnitLike, name: str, *, bare: bool = False, h: float | None = None
) -> float:
    """Express one finite quantity above zero in ``unit``."""
    number = to_value(value, unit, name, bare=bare, h=h)
    if not 0 < number < np.inf:
        raise ValueError(f"{name} must be finite and above zero, not {value!r}.")
    return number


def _has_own_unit(value: Any) -> bool:
    return isinstance(value, str) or unit_in(value) is not None
