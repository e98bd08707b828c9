"""A model of the sky's power, and a transfer function, as functions of (k_perp, k_par)."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xlim._advice import Advice, Fix
from xlim._arithmetic import filled
from xlim._provenance import came_from
from xlim._types import Numbers, PowerLike
from xlim._warning import warn
from xlim.cube.attributes import h_of
from xlim.cube.bins import bin_dims, has_edges, span_of, stored_axes
from xlim.cube.quantities import conversion
from xlim.fourier.binning import BinAxis
from xlim.fourier.grid import ModeFunction
from xlim.fourier.rings import Axes, bin_numbers
from xlim.observe.measured_transfer import MeasuredShare
from xlim.observe.transfer import root_of
from xlim.spectra.per_bin import evaluated, in_inverse_mpc, interpolated, per_bin

TransferLike: TypeAlias = "ModeFunction | xr.Dataset | Sequence[ModeFunction | None] | None"


def model_function(model: PowerLike, like: xr.Dataset) -> tuple[ModeFunction, Axes]:
    """Read a model in the unit of a spectrum. One that is binned comes with its bins.

    A table must cover the spectrum's bins. Beyond its own ends, a model keeps its last value.
    """
    units = like["power"].attrs["units"]
    if callable(model):
        return functools.partial(_called, model, units, h_of(like)), ()
    power = model.get("power") if isinstance(model, xr.Dataset) else model
    if not isinstance(power, xr.DataArray):
        return _in_steps(model, like, units, has_gaps=False)
    power = in_inverse_mpc(power, like)
    if has_edges(power):
        own_bins = power.to_dataset(name="power").assign_attrs(like.attrs)
        return _in_steps(model, own_bins, units, has_gaps=True)
    steps = _in_steps(model, like, units, has_gaps=False)
    if power.dims != ("k",) or "k" not in power.coords:
        return steps
    factor = conversion(str(power.attrs.get("units", units)), units, "model", h=h_of(like))
    return functools.partial(interpolated, power["k"].values, factor * power.values), ()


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


def opened(axes: Axes) -> Axes:
    """Stretch the outer bins over all wavenumbers."""
    return tuple(BinAxis(name, (0.0, *edges[1:-1], np.inf)) for name, edges in axes)


def _in_steps(
    model: PowerLike, like: xr.Dataset, units: str, *, has_gaps: bool
) -> tuple[ModeFunction, Axes]:
    """Give a model one value in each bin of ``like``. Any gaps take those of their neighbours."""
    values, bins = per_bin(model, like, units, "model"), bin_dims(like)
    if extra := [dim for dim in values.dims if dim not in bins]:
        raise ValueError(
            f"The model must be one for all fields. Select or average it over {extra}."
        )
    table = values.transpose(*bins).values
    known = np.isfinite(table)
    if not (known.any() if has_gaps else known[like["n_modes"].values > 0].all()):
        raise ValueError(
            f"The model must be finite in every bin, {span_of(like)}. Extend it, or use fewer bins."
        )
    axes = opened(stored_axes(like))
    return functools.partial(_looked_up, axes, filled(table.ravel(), known)), axes


def _called(
    function: Callable[..., Any], units: str, h: float, k_perp: Numbers, k_par: Numbers
) -> Numbers:
    try:
        values, given = evaluated(function, k_perp, k_par, "model")
    except ValueError as error:  # as from an interpolator
        raise _needed(np.hypot(k_perp, k_par), f"failed ({error})") from error
    if not np.isfinite(values).all():
        raise _needed(np.hypot(k_perp, k_par)[~np.isfinite(values)], "is not finite")
    return values if given is None else values * conversion(str(given), units, "model", h=h)


def _needed(k: Numbers, fault: str) -> ValueError:
    return ValueError(
        f"The model {fault} from k = {k.min():.3g} to {k.max():.3g} 1/Mpc. It is needed beyond "
        "the bins too, since a mask moves power into them."
    )


def _looked_up(axes: Axes, table: Numbers, k_perp: Numbers, k_par: Numbers) -> Numbers:
    return table[bin_numbers(axes, k_perp, k_par)]


def _kept(transfers: list[ModeFunction], k_perp: Numbers, k_par: Numbers) -> Numbers:
    share = np.ones(np.broadcast_shapes(k_perp.shape, k_par.shape))
    for transfer in transfers:
        share *= root_of(transfer, k_perp, k_par)
    return share
