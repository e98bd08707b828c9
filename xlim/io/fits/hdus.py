"""Opening a FITS file safely, for cubes and for tables."""

from __future__ import annotations

import contextlib
import math
import re
import warnings
from collections.abc import Iterator
from typing import Any

from xlim._deferred import fits
from xlim._limits import in_bytes
from xlim.io.files import FileError, first_bytes, is_gzipped
from xlim.io.source import Source, require_unpackable

BLOCK = 2880
_MAX_AXES = 32


def fits_source(path: str) -> Source:
    """Check the first header before anything is unpacked, and that the file holds all its data."""
    cards = dict(re.findall(rb"(BITPIX|NAXIS\d*) *= *-?(\d+)", first_bytes(path, BLOCK))[::-1])
    if int(cards.get(b"NAXIS", 0)) > _MAX_AXES:
        raise FileError(path, f"is damaged: its header claims over {_MAX_AXES} axes.")
    if is_gzipped(path):
        require_unpackable(
            path, math.prod(int(n) for key, n in cards.items() if key != b"NAXIS") // 8
        )
    source = Source(path)
    with opened(source, disable_image_compression=True) as hdus:
        for hdu in hdus:
            place = hdu.fileinfo()
            if place["datLoc"] + hdu.size > source.size:
                raise FileError(
                    path,
                    f"is truncated: a header claims {in_bytes(hdu.size)} of data, but the file "
                    f"holds {in_bytes(max(0, source.size - place['datLoc']))}.",
                )
    if _ends_in_a_header(source, place["datLoc"] + place["datSpan"]):
        raise FileError(path, "is truncated or damaged: an extension's header is incomplete.")
    return source


@contextlib.contextmanager
def opened(source: Source, **options: Any) -> Iterator[Any]:
    """Open the file for its headers, without astropy's remarks on their style."""
    from astropy.utils.exceptions import AstropyWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        with opened_for_data(source, **options) as hdus:
            yield hdus


@contextlib.contextmanager
def opened_for_data(source: Source, **options: Any) -> Iterator[Any]:
    """Open the file from any thread. A memory map would count all of it as memory in use."""
    with source.path() as path, open(path, "rb") as file:
        try:
            with fits.open(file, memmap=False, uint=False, **options) as hdus:
                yield hdus
        except fits.VerifyError as error:
            raise ValueError(f"its header is damaged: {error}") from error


def _ends_in_a_header(source: Source, end: int) -> bool:
    with source.path() as path, open(path, "rb") as file:
        file.seek(end)
        return file.read(8) == b"XTENSION"
