"""Single-threaded FFTs, from ducc0 when it is installed and from SciPy otherwise."""

import functools
from typing import Any

import numpy as np
import scipy

from xlim._types import Numbers


@functools.cache
def _ducc() -> Any:
    try:
        from ducc0 import fft
    except ImportError:
        return None
    return fft


def complex_type(real: Any) -> np.dtype[Any]:
    """Return the complex type of the same precision."""
    return np.result_type(real, np.complex64)


def sky_forward(planes: Numbers, shape: tuple[int, ...], out: Numbers | None = None) -> Numbers:
    """Transform the last two axes, zero-padded to ``shape``."""
    if _ducc() and planes.shape[-2:] == shape:
        return _ducc().r2c(planes, axes=(-2, -1), out=out)
    if planes.shape[-2:] == shape:
        modes = scipy.fft.rfft2(planes)
    else:  # rows of padding need no transform along x
        along_x = scipy.fft.rfft(planes, n=shape[1], axis=-1)
        modes = scipy.fft.fft(along_x, n=shape[0], axis=-2, overwrite_x=True)
    if out is not None:
        out[...] = modes
    return modes


def sky_inverse(modes: Numbers, width: int, out: Numbers) -> None:
    """Invert `sky_forward` for planes ``width`` wide, cropped to fit ``out``."""
    rows, columns = out.shape[-2:]
    if _ducc() and (modes.shape[-2], width) == (rows, columns):
        along_y = _ducc().c2c(modes, axes=(-2,), forward=False, inorm=2, out=np.empty_like(modes))
        _ducc().c2r(along_y, axes=(-1,), lastsize=width, forward=False, inorm=2, out=out)
        return
    along_y = scipy.fft.ifft(modes, axis=-2)[..., :rows, :]
    out[...] = scipy.fft.irfft(along_y, n=width, axis=-1)[..., :columns]


def depth_forward(modes: Numbers, depth: int) -> Numbers:
    """Transform the line of sight, zero-padded to ``depth``, into a new array."""
    # Gathering whole rows first is faster than an FFT that strides through the large array.
    tile = np.empty((*modes.shape[:-3], depth, *modes.shape[-2:]), modes.dtype)
    tile[..., : modes.shape[-3], :, :], tile[..., modes.shape[-3] :, :, :] = modes, 0
    if _ducc():
        return _ducc().c2c(tile, axes=(-3,), out=tile)
    return scipy.fft.fft(tile, axis=-3, overwrite_x=True)


def depth_inverse(modes: Numbers, out: Numbers) -> None:
    """Invert `depth_forward`, cropped to fit ``out``. ``modes`` is overwritten."""
    if _ducc():
        values = _ducc().c2c(modes, axes=(-3,), forward=False, inorm=2, out=modes)
    else:
        values = scipy.fft.ifft(modes, axis=-3, overwrite_x=True)
    out[...] = values[..., : out.shape[-3], :, :]
