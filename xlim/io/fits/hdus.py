"""Opening a FITS file safely, for cubes and for tables."""

from __future__ import annotations

import contextlib
import gzip
import warnings
from collections.abc import Iterator
from typing import Any

from xlim._deferred import fits
from xlim.io.files import is_gzipped, reading
from xlim.io.fits.structure import data_size, require_whole
from xlim.io.source import Source, require_unpackable


def fits_source(path: str) -> Source:
    """Check the first header before anything is unpacked, and that the file holds all its data."""
    if is_gzipped(path):
        with reading(path), gzip.open(path, "rb") as packed:
            require_unpackable(path, data_size(path, packed))
    source = Source(path)
    with source.path() as unpacked, open(unpacked, "rb") as file:
        require_whole(path, file, source.size)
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
        except (fits.VerifyError, AssertionError) as error:
            raise ValueError(f"its header is damaged: {error}") from error
