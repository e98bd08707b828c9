"""The transform from voxels to modes, in two halves, so that no step needs a whole cube."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Protocol

from xlim._types import Numbers
from xlim.fourier import fft
from xlim.fourier.grid import Grid


class Transform(Protocol):
    """Takes voxels (z, y, x) to the modes (k_z, k_y, k_x >= 0) of its ``grid``, and back.

    If it works ``by_channel``, `start` gets any slab of channels and gives as many planes. If not,
    it gets a whole field and gives the grid's planes.
    """

    @property
    def grid(self) -> Grid: ...

    @property
    def by_channel(self) -> bool: ...

    def start(self, slab: Numbers, out: Numbers) -> None:
        """Write the partial transform of slabs (..., z, y, x) to ``out``."""

    def finish(self, pencils: Numbers) -> Numbers:
        """Return, as a new array, the modes of some rows (..., z, y, k_x) of all the planes."""

    def undo_finish(self, modes: Numbers, out: Numbers) -> None:
        """Invert `finish`. ``modes`` may be overwritten."""

    def undo_start(self, partial: Numbers, out: Numbers) -> None:
        """Invert `start`."""


@dataclass(frozen=True)
class FlatBox:
    """The plain FFT: across the sky, then along the line of sight. A larger grid is padded."""

    grid: Grid
    by_channel: ClassVar[bool] = True

    def start(self, slab: Numbers, out: Numbers) -> None:
        fft.sky_forward(slab, self.grid.shape[1:], out)

    def finish(self, pencils: Numbers) -> Numbers:
        return fft.depth_forward(pencils, self.grid.shape[0])

    def undo_finish(self, modes: Numbers, out: Numbers) -> None:
        fft.depth_inverse(modes, out)

    def undo_start(self, partial: Numbers, out: Numbers) -> None:
        fft.sky_inverse(partial, self.grid.shape[2], out)
