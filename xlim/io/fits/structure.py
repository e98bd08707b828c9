"""The cards that say how large things are. astropy and wcslib loop and allocate on their word."""

from __future__ import annotations

import math
import re
from typing import Any

from xlim._limits import in_bytes
from xlim._warning import warn
from xlim.io.files import FileError

BLOCK, _CARD = 2880, 80
_MOST_CARDS = 10**6
_ANY_SIZE = range(2**63)
_ALLOWED = {
    "BITPIX": (8, 16, 32, 64, -32, -64),
    "NAXIS": range(33),
    "NAXISn": _ANY_SIZE,
    "PCOUNT": _ANY_SIZE,
    "GCOUNT": _ANY_SIZE,
    "TFIELDS": range(1000),
    "ZBITPIX": (8, 16, 32, 64, -32, -64),
    "ZNAXIS": range(33),
    "ZNAXISn": _ANY_SIZE,
}


def require_whole(path: str, file: Any, size: int) -> None:
    """Refuse a file whose headers have impossible sizes, or claim more than it holds."""
    while True:
        claimed, start = data_size(path, file), file.tell()
        if start + claimed > size:
            raise FileError(
                path,
                f"is truncated: a header claims {in_bytes(min(claimed, 2**100))} of data, but the "
                f"file holds {in_bytes(max(0, size - start))}.",
            )
        end = file.seek(start + claimed + -claimed % BLOCK)
        following = file.read(_CARD * 2)
        if not following.startswith(b"XTENSION"):
            if re.search(rb"BITPIX *=", following):
                raise FileError(path, "is damaged: an extension does not start with XTENSION.")
            if following.strip(b"\0 \r\n") and size - end >= BLOCK:
                warn(
                    f"'{path}' holds {in_bytes(size - end)} more than its headers describe. If "
                    "their BITPIX or NAXISn is wrong, so are the values."
                )
            return
        file.seek(end)


def data_size(path: str, file: Any) -> int:
    """Read one header, and return the bytes of data that follow it."""
    sizes = _sizes(path, file)
    axes = [f"NAXIS{number + 1}" for number in range(sizes.get("NAXIS", 0))]
    needed = "BITPIX", "NAXIS", *axes, *(["PCOUNT"] if "TFIELDS" in sizes else [])
    for key in (key for key in needed if key not in sizes):
        raise FileError(path, f"is damaged: a header has no {key} card.")
    lengths = [sizes[key] for key in axes]
    if "GROUPS" in sizes and lengths[:1] == [0]:  # random groups, whose first axis is a mark
        del lengths[0]
    count = sizes.get("GCOUNT", 1) * (sizes.get("PCOUNT", 0) + math.prod(lengths))
    return abs(sizes["BITPIX"]) // 8 * count if axes else 0


def _sizes(path: str, file: Any) -> dict[str, int]:
    sizes: dict[str, int] = {}
    for _ in range(_MOST_CARDS):
        if len(card := file.read(_CARD).decode("latin-1")) < _CARD:
            break
        key, rest = card.partition("=")[::2]
        key, text = key.strip().upper(), rest.partition("/")[0].strip()
        if re.match(r"END(?![A-Z0-9_-])", card):
            file.read(-file.tell() % BLOCK)
            return sizes
        if key == "GROUPS" and text == "T":
            sizes[key] = 1
        elif allowed := _ALLOWED.get(re.sub(r"\d+$", "n", key)):
            if not re.fullmatch(r"[-+]?[0-9]+", text) or int(text) not in allowed:
                raise FileError(path, f"is damaged: {key} cannot be {text!r}.")
            if sizes.setdefault(key, int(text)) != int(text):
                raise FileError(path, f"is damaged: a header has two values of {key}.")
    raise FileError(path, "is truncated or damaged: a header is incomplete.")
