"""The transfer function of a pipeline: the fraction of each mode's power that it keeps."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xlim._types import Numbers
from xlim.cube.bins import bin_dims, has_edges
from xlim.cube.processing import BEAM_STEPS, ProcessingStep, described, is_same_step
from xlim.fourier.binning import SPHERICAL, BinAxis
from xlim.fourier.grid import ModeFunction
from xlim.fourier.rings import Axes
from xlim.models.power import of_wavevector
from xlim.models.setup import MapSetup, Setup, compare_setups, is_same_beam, signal_steps
from xlim.models.tables import Steps

TransferLike: TypeAlias = "ModeFunction | xr.Dataset | Sequence[ModeFunction | None] | None"

NAME = "The transfer function"


@dataclass(frozen=True)
class MeasuredTransfer:
    """A result of `measure_transfer`. It was measured through the window, and applies after it."""

    fraction: Steps
    axes: Axes
    setup: Setup | None  # which earlier releases did not record

    @classmethod
    def of(cls, transfer: xr.Dataset, name: str) -> MeasuredTransfer:
        """Read ``cross`` or ``auto``."""
        table = transfer.get(name)
        if table is None or not has_edges(table) or set(table.dims) != set(bin_dims(table)):
            raise TypeError(
                "transfer must be a function of (k_perp, k_par), or one result of "
                "measure_transfer, with its bins' edges. For another table, give an interpolator."
            )
        axes = tuple(
            BinAxis(d, (*table[f"{d}_lower"].values.tolist(), float(table[f"{d}_upper"][-1])))
            for d in bin_dims(table)
        )
        values = table.transpose(*bin_dims(table)).values
        return cls(Steps.of(axes, values), axes, Setup.stored(transfer))

    def require_bins(self, axes: Axes, *, by_angle: bool) -> None:
        """Refuse bins, or multipoles, that a transfer function in spherical bins cannot serve."""
        (own, known), (name, wanted) = self.axes[0], axes[0]
        places = np.isclose(np.c_[list(wanted)], known, rtol=1e-6).nonzero()[-1]
        is_served = name == "k" and len(places) == len(wanted) and (np.diff(places) == 1).all()
        if own == "k" and (by_angle or not is_served):
            raise ValueError(
                "A transfer in spherical bins serves only a monopole in those same bins, since the "
                "loss changes with direction. Measure it in cylindrical bins, or the spectrum's."
            )

    def other_steps(self, cube: MapSetup) -> list[ProcessingStep] | None:
        """Return a cube's steps besides those that were measured, or None if it lacks those."""
        if self.setup is None:
            return []
        rest, missing = list(cube.pipeline), False
        for step in (each for each in self.setup.injected if each["step"] != "add_noise"):
            place = next(
                (n for n in reversed(range(len(rest))) if is_same_step(rest[n], step)), None
            )
            missing |= place is None
            rest = rest if place is None else rest[:place] + rest[place + 1 :]
        if missing and _is_from_an_earlier_release(cube):
            return None if rest else []
        return None if missing else rest

    def require_fit(self, setup: Setup, cube: MapSetup) -> None:
        """Refuse a cube from another survey or pipeline. A raw one is as the pipeline takes it."""
        if self.setup is None:
            return
        compare_setups(setup, self.setup, NAME, ("sky", "redshift", "band"), warned=("field",))
        injected, rest = self.setup.injected, self.other_steps(cube)
        names = {step["step"] for step in signal_steps(injected)}
        is_raw = rest is None and names.isdisjoint(step["step"] for step in cube.pipeline)
        if rest is None and not is_raw:
            raise ValueError(
                f"{NAME} was measured for another pipeline: {described(injected)}, where the cube "
                f"has had {described(cube.pipeline)}. Measure it again, with the cube's own."
            )
        if is_raw and self.setup.beam_before is not None:
            return
        own = self.setup.maps[0]
        is_widened = _count_beams(cube.pipeline) > _count_beams(own.pipeline)
        if not is_same_beam(cube.beam, own.beam) and not (
            is_widened and self.setup.beam_before is None
        ):
            # A beam changes the loss in a bin only by how it weights the bin's modes.
            matters = self.setup.beam_before is not None or self.axes[0].name in SPHERICAL
            ours = replace(self.setup, maps=[own._replace(beam=cube.beam)])
            compare_setups(ours, self.setup, NAME, ["beam"] * matters, warned=["beam"])


def kept_by_functions(transfer: Any, is_cross: bool) -> ModeFunction:
    """Return the fraction of a spectrum's power that one function, or one for each cube, keeps."""
    given = [transfer, None if is_cross else transfer] if callable(transfer) else transfer
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    if not is_pair or not all(each is None or callable(each) for each in given):
        raise TypeError(
            "transfer must be a function of (k_perp, k_par), a pair of them, or a result of "
            "measure_transfer."
        )
    return functools.partial(_product_of_gains, [kept_power(f) for f in given if f is not None])


def kept_power(
    transfer: ModeFunction | xr.Dataset, result: xr.Dataset | None = None
) -> ModeFunction:
    """Return the fraction of a cube's own power that is kept, for a result about that cube."""
    if isinstance(transfer, xr.Dataset):
        measured = MeasuredTransfer.of(transfer, "auto")
        if setup := Setup.stored(result):
            measured.require_fit(setup, setup.maps[0])
        return Steps(measured.fraction.axes, measured.fraction.values.clip(0))
    if not callable(transfer):
        raise TypeError(
            "transfer must be a function of (k_perp, k_par), or a result of measure_transfer."
        )
    return of_wavevector(transfer, "transfer")


def gain_of(kept: ModeFunction, k_perp: Numbers, k_par: Numbers) -> Numbers:
    """Return the fraction of each mode's amplitude that is kept."""
    values = np.asarray(kept(k_perp, k_par), dtype=float)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("A transfer function must be finite and not negative, at k = 0 too.")
    return np.sqrt(values)


def _product_of_gains(transfers: list[ModeFunction], k_perp: Numbers, k_par: Numbers) -> Numbers:
    product = np.ones(np.broadcast_shapes(k_perp.shape, k_par.shape))
    for transfer in transfers:
        product *= gain_of(transfer, k_perp, k_par)
    return product


def _count_beams(steps: Sequence[ProcessingStep]) -> int:
    return sum(step["step"] in (*BEAM_STEPS, "smooth") for step in steps)


def _is_from_an_earlier_release(cube: MapSetup) -> bool:
    """Such a cube says how many modes it lost, and nothing of its other steps."""
    return [set(step) for step in cube.pipeline] == [{"step", "n_modes"}]
