"""A model of the sky's power, and a transfer function, as functions of (k_perp, k_par)."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr

from xlim._advice import Advice, Fix
from xlim._provenance import came_from
from xlim._types import Numbers, PowerLike
from xlim._warning import warn
from xlim.cube.bins import is_spectrum, span_of, stored_axes
from xlim.fourier.grid import ModeFunction
from xlim.fourier.rings import Axes
from xlim.models.tables import PowerTable, edges_of
from xlim.models.transfer import MeasuredShare
from xlim.observe.transfer import root_of
from xlim.spectra.per_bin import model_for

TransferLike: TypeAlias = "ModeFunction | xr.Dataset | Sequence[ModeFunction | None] | None"


def model_function(model: PowerLike, like: xr.Dataset) -> tuple[ModeFunction, Axes]:
    """Read a model in the unit of a spectrum. One that is binned comes with its bins."""
    found = model_for(model, like, like["power"].attrs["units"], "The model")
    if isinstance(found, PowerTable) and not is_spectrum(model):
        means = found.bin_means(like)
        if not (np.isfinite(means) | (like["n_modes"].variable == 0)).all():
            raise ValueError(
                f"The model must be finite in every bin, {span_of(like)}. Extend it, or use fewer "
                "bins."
            )
    return functools.partial(_finite, found), edges_of(found)


def _finite(model: ModeFunction, k_perp: Numbers, k_par: Numbers) -> Numbers:
    try:
        values = model(k_perp, k_par)
    except ValueError as error:  # as from an interpolator
        if str(error).startswith("The model"):
            raise
        raise _needed(np.hypot(k_perp, k_par), f"failed ({error})") from error
    if not np.isfinite(values).all():
        raise _needed(np.hypot(k_perp, k_par)[~np.isfinite(values)], "is not finite")
    return values


def transfer_function(transfer: TransferLike, is_cross: bool) -> ModeFunction | None:
    """Return the share of the power that is kept. Of two cubes, it filters the first."""
    if transfer is None:
        return None
    if isinstance(transfer, xr.Dataset):
        return MeasuredShare.of(transfer, "cross" if is_cross else "auto")
    given = [transfer, None if is_cross else transfer] if callable(transfer) else transfer
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    if not is_pair or not all(each is None or callable(each) for each in given):
        raise TypeError(
            "transfer must be a function of (k_perp, k_par), a pair of them, or a result of "
            "measure_transfer."
        )
    return functools.partial(_kept, [each for each in given if each is not None])


def check_transfer(
    transfer: TransferLike, cube: xr.DataArray, axes: Axes, *, by_angle: bool = False
) -> None:
    """Refuse a transfer that cannot serve these bins, and warn if a cleaned cube has none."""
    if transfer is None and came_from(cube, "remove_foregrounds"):
        lost = "The cube's cleaning took signal too, which is not allowed for. Give "
        warn(Advice(lost, Fix.SET_TRANSFER, "."))
    if not isinstance(transfer, xr.Dataset) or "k_lower" not in transfer.coords:
        return
    (_, known), (name, wanted) = next(iter(stored_axes(transfer))), axes[0]
    places = np.isclose(np.c_[list(wanted)], known, rtol=1e-6).nonzero()[-1]
    if by_angle or name != "k" or len(places) < len(wanted) or (np.diff(places) > 1).any():
        raise ValueError(
            "A transfer in spherical bins serves only a monopole in those same bins, since the "
            "loss changes with direction. Measure it in cylindrical bins, or in this spectrum's."
        )


def _needed(k: Numbers, fault: str) -> ValueError:
    return ValueError(
        f"The model {fault} from k = {k.min():.3g} to {k.max():.3g} 1/Mpc. It is needed beyond "
        "the bins too, since a mask moves power into them."
    )


def _kept(transfers: list[ModeFunction], k_perp: Numbers, k_par: Numbers) -> Numbers:
    share = np.ones(np.broadcast_shapes(k_perp.shape, k_par.shape))
    for transfer in transfers:
        share *= root_of(transfer, k_perp, k_par)
    return share
