"""Normalised convolution of each channel with a kernel given in Fourier space."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import DTypeLike

from xlim._types import Numbers, Place
from xlim.compute import threads
from xlim.fourier import fft
from xlim.fourier.checks import reject_infinities

# A kernel about a pixel wide rings. Beside a mask its lobes could cancel, so a pixel whose
# observed neighbours carry less than this share of the kernel's peak is left as it was.
_LEAST_SUPPORT = 0.25
# Past this many map widths a kernel is flat across the map, and need not be resolved.
_WIDEST_KERNEL = 8


@dataclass(frozen=True)
class PlaneKernel:
    """``transfer(channel, f_y, f_x)``, in cycles per pixel, and its reach in pixels."""

    transfer: Callable[[int, Numbers, Numbers], Numbers]
    reach: tuple[int, int]
    chromatic: bool
    periodic: bool
    normalised: bool = True  # if not, light that leaves the map is lost, as a point source's is


def convolve(cube: Numbers, channels: Numbers, *, kernel: PlaneKernel, name: str) -> Numbers:
    """Convolve each plane, dividing by the share of the kernel that fell on observed pixels."""
    out = np.empty(cube.shape, cube.dtype)
    shape = cube.shape[-2:]
    shared = None if kernel.chromatic else _Convolver(kernel, 0, shape, cube.dtype)

    def work(item: tuple[Place, slice]) -> None:
        index: Place = (*item[0], item[1])
        convolver = shared or _Convolver(kernel, channels[item[1].start], shape, cube.dtype)
        convolver(cube[index], out[index], name)

    if kernel.chromatic:
        slabs = [slice(channel, channel + 1) for channel in range(len(channels))]
    else:
        slabs = threads.pieces(len(channels), shape[0] * shape[1] * cube.itemsize)
    threads.each(work, itertools.product(np.ndindex(cube.shape[:-3]), slabs))
    return out


class _Convolver:
    def __init__(
        self, kernel: PlaneKernel, channel: int, shape: tuple[int, ...], dtype: DTypeLike
    ) -> None:
        image = _kernel_image(kernel, channel, shape)
        self._padded, self._least = image.shape, _LEAST_SUPPORT * np.abs(image).max()
        self._transfer = scipy.fft.rfft2(image).real.astype(dtype)
        # The mask of the last plane, and the factor that normalises it: most masks repeat.
        self._last: tuple[Numbers, Numbers] | None = None
        ones = np.ones(shape, dtype)
        self._unmasked = self._normaliser(ones) if kernel.normalised else ones

    def __call__(self, planes: Numbers, out: Numbers, name: str) -> None:
        if np.isfinite(planes).all() and self._unmasked.all():
            self._smooth(planes, out)
            out *= self._unmasked
            return
        reject_infinities(planes, name)
        for plane, target in zip(planes, out, strict=True):
            seen, last = ~np.isnan(plane), self._last
            if last is None or not np.array_equal(seen, last[0]):
                last = self._last = seen, self._normaliser(seen.astype(plane.dtype))
            self._smooth(np.where(seen, plane, 0), target)
            target *= last[1]
            np.copyto(target, plane, where=~seen | (last[1] == 0))

    def _smooth(self, planes: Numbers, out: Numbers) -> None:
        modes = fft.sky_forward(planes, self._padded)
        modes *= self._transfer
        fft.sky_inverse(modes, self._padded[1], out)

    def _normaliser(self, seen: Numbers) -> Numbers:
        support = np.empty_like(seen)
        self._smooth(seen, support)
        return np.divide(1, support, out=np.zeros_like(seen), where=support >= self._least)


def _kernel_image(kernel: PlaneKernel, channel: int, shape: tuple[int, ...]) -> Numbers:
    """Return the kernel on the grid of the FFT: padded and cut off, unless it may wrap round."""
    if kernel.periodic:
        return _sampled(kernel, channel, shape)
    axes = list(zip(shape, kernel.reach, strict=True))
    padded = [scipy.fft.next_fast_len(n + min(reach, n - 1), real=True) for n, reach in axes]
    roomy = [
        max(size, 2 * min(reach, _WIDEST_KERNEL * n) + 1)
        for size, (n, reach) in zip(padded, axes, strict=True)
    ]
    margins = [min(size - n, n - 1) for size, n in zip(padded, shape, strict=True)]
    offsets = np.ix_(*(np.arange(-margin, margin + 1) for margin in margins))
    image = np.zeros(padded)
    image[offsets] = _sampled(kernel, channel, roomy)[offsets]
    return image


def _sampled(kernel: PlaneKernel, channel: int, shape: Sequence[int]) -> Numbers:
    f_y, f_x = np.fft.fftfreq(shape[0])[:, None], np.fft.fftfreq(shape[1])
    # The real part makes the Nyquist row and column symmetric, whichever way the axes run.
    return scipy.fft.ifft2(kernel.transfer(channel, f_y, f_x)).real
