"""Spectral lines by name."""

from __future__ import annotations

import re
import unicodedata
from types import MappingProxyType

from xlim._advice import Advice, Fix

SPEED_OF_LIGHT = 299_792_458.0  # m/s, exact

_CO_LADDER_GHZ = (
    115.2712018, 230.5380000, 345.7959899, 461.0407682, 576.2679305, 691.4730763, 806.6518060,
    921.7997000, 1036.9123930, 1151.9854520, 1267.0144860, 1381.9951050, 1496.9229090,
)  # fmt: skip

# Name: rest frequency in Hz, and other spellings. Optical wavelengths are in vacuum.
_TABLE: dict[str, tuple[float, tuple[str, ...]]] = {
    **{
        f"CO({j}-{j - 1})": (ghz * 1e9, (f"12CO({j}-{j - 1})",))
        for j, ghz in enumerate(_CO_LADDER_GHZ, start=1)
    },
    "13CO(1-0)": (110.2013543e9, ()),
    "13CO(2-1)": (220.3986842e9, ()),
    "HCN(1-0)": (88.6316023e9, ()),
    "[CII]": (1900.5369e9, ("C+", "CII 158")),
    "[CI](1-0)": (492.160651e9, ("CI", "CI 609")),
    "[CI](2-1)": (809.34197e9, ("CI 370",)),
    "[NII]205um": (1461.1314e9, ()),
    "[NII]122um": (2459.3801e9, ()),
    "[OIII]88um": (3393.006244e9, ("OIII",)),
    "[OIII]52um": (5785.87959e9, ()),
    "[OIII]5007": (SPEED_OF_LIGHT / 5008.24e-10, ("OIII 5008",)),
    "HI": (1420.405751768e6, ("21cm", "HI 21cm")),
    "Lyman-alpha": (SPEED_OF_LIGHT / 1215.67e-10, ("Lya", "Ly-alpha", "Lyman a")),
    "H-alpha": (SPEED_OF_LIGHT / 6564.61e-10, ("Ha",)),
    "H-beta": (SPEED_OF_LIGHT / 4862.68e-10, ("Hb",)),
}

LINES = MappingProxyType({name: frequency for name, (frequency, _) in _TABLE.items()})


def _key(spelling: str) -> str:
    text = unicodedata.normalize("NFKC", spelling).casefold()
    text = text.replace("\N{GREEK SMALL LETTER ALPHA}", "alpha").replace("β", "beta")
    text = re.sub(r"j\s*=|(?<=\d)\s*(um|μm|microns?|å|a|angstroms?)\s*$", "", text)
    return re.sub(r"[^\w+.]|_", "", text)


_BY_KEY = {_key(each): name for name, (_, others) in _TABLE.items() for each in (name, *others)}


def known_line(spelling: str) -> str | None:
    """Return a line's name in the table, if it is there."""
    return _BY_KEY.get(_key(spelling))


def find_line(spelling: str) -> str:
    """Return a line's name in the table."""
    if not isinstance(spelling, str):
        raise TypeError(f"line must be a name such as 'CO(1-0)', not {type(spelling).__name__}.")
    name = known_line(spelling)
    if name is None:
        others = ", ".join(name for name in LINES if not name.startswith("CO("))
        raise ValueError(
            Advice(
                f"Unknown line {spelling[:80]!r}. xlim knows CO(1-0) to CO(13-12), {others}. "
                "For any other, give ",
                Fix.SET_REST_FREQUENCY,
                " too.",
            )
        )
    return name
