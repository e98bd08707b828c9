"""Measuring, designing and applying a filter in one call."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xlim._advice import Advice, Fix
from xlim._provenance import recorded
from xlim._types import Bins, KRange, Names, PowerLike
from xlim._warning import warn
from xlim.cube.aligned import AlignedCubes
from xlim.cube.axes import find_axes
from xlim.cube.beam import BEAM_ATTRS
from xlim.cube.bins import OTHER
from xlim.cube.dataset import tracers_of
from xlim.fourier.binning import CYLINDRICAL
from xlim.fourier.grid import ModeFunction
from xlim.fourier.modes import Modes
from xlim.reconstruct.linear.design import Assumptions, design, with_target_first
from xlim.reconstruct.linear.filtering import (
    apply_filter,
    modes_without_offsets,
    reconstruction,
    spanning,
    tracers_for,
    unit_factors,
)
from xlim.reconstruct.linear.unweighted import (
    checked_for_evenness,
    is_measured_with_weights,
    lacks_excess,
    with_excess,
)
from xlim.spectra.covariance import (
    PAIR_DIMS,
    measured_covariance,
    select_tracers,
    tracer_names,
    with_coverage,
)
from xlim.spectra.layout import SpectrumLayout
from xlim.spectra.mode_counting import Spectrum, pair_spectra


@recorded
def lcb(
    dataset: xr.Dataset,
    target: str,
    *,
    tracers: Names = None,
    signal_power: PowerLike | None = None,
    noise_power: PowerLike | None = None,
    covariance: xr.Dataset | None = None,
    bins: Bins = None,
    average_over: Names = None,
    k_range: KRange = None,
    guard: bool = False,
    transfer: ModeFunction | xr.Dataset | None = None,
) -> xr.DataArray:
    r"""Reconstruct a line's map with the linear covariance-based filter of Chung (2023).

    Masked voxels count as each tracer's mean, and the result is NaN where the target was. It has
    no mean. There is a warning if the target's gain is clipped, or no cross spectrum is detected.
    A tracer that covers only part of the map counts for less; `posterior` makes full use of it.

    Parameters
    ----------
    dataset : Dataset
        Tracers of one volume, as from `stack_tracers`.
    target : str
        The tracer whose signal to recover.
    tracers : list of str, optional
        The others to use. By default every cube, but for noise maps and a simulated survey's true
        signals.
    signal_power : number, array, function of k, spectrum or "cross", optional
        The power of the target's signal as observed, beam included. Bare numbers are in its unit
        squared times Mpc^3. ``"cross"`` estimates it from the cross spectra of two or more other
        tracers.
    noise_power : number, array, function of k or spectrum, optional
        The power of everything else in the target, interlopers included. Alone, it is subtracted
        from the measured total. With ``signal_power``, their sum replaces the measured total.
    covariance : Dataset, optional
        To use in place of the covariance measured from ``dataset``. If it was measured with
        weights, the noise that those hid is added back, since the filter cannot weight the maps.
    bins, average_over
        As for `power_spectrum`. Pooled fields share one filter.
    k_range : pair, optional
        Keep only the modes with ``lower <= k < upper``, in 1/Mpc.
    guard : bool
        Shrink each tracer's weight by as much as its correlation with the target could be chance.
    transfer : callable or Dataset, optional
        The share of the power that the target's pipeline keeps, as for `apply_transfer`. It acts on
        a ``signal_power`` that is a model: a spectrum, measured or expected, holds it already. The
        result is of what was kept.

    Returns
    -------
    DataArray
        The reconstruction, with the target's name and metadata.

    Notes
    -----
    Let C be the tracers' covariance in a bin, and c its column for the target, with the signal's
    power in place of the target's own. Each mode of the tracers d gives

    .. math:: \hat s = c^T C^{-1} d

    References
    ----------
    D. T. Chung (2023), Phys. Rev. D 107, 023509.

    Examples
    --------
    >>> recovered = tracers.lim.lcb("co", signal_power=model)
    >>> recovered.dims == tracers.co.dims
    True
    """
    assumptions = Assumptions(
        signal_power, noise_power, k_range, guard, warns=True, transfer=transfer
    )
    if covariance is None:
        return _fitted(aligned_tracers(dataset, target, tracers), assumptions, bins, average_over)
    refuse_estimation_options(bins, average_over)
    names = with_target_first(target, tracers, tracer_names(covariance))
    if lacks_excess(covariance := select_tracers(covariance, names)):
        aligned = tracers_for(dataset, tracer_names(covariance), covariance)
        factors = unit_factors(aligned, covariance)
        covariance = with_excess(covariance, aligned, modes_without_offsets(aligned), factors)
    return apply_filter(dataset, design(covariance, target, None, assumptions))


@recorded
def wiener(
    cube: xr.DataArray,
    *,
    signal_power: PowerLike | None = None,
    noise_power: PowerLike | None = None,
    bins: Bins = None,
    average_over: Names = None,
    k_range: KRange = None,
    transfer: ModeFunction | xr.Dataset | None = None,
) -> xr.DataArray:
    r"""Multiply each mode by the signal's share of the total power. This is `lcb` with one tracer.

    Parameters
    ----------
    cube : DataArray
    signal_power, noise_power, bins, average_over, k_range, transfer
        As for `lcb`.

    Returns
    -------
    DataArray

    Notes
    -----
    For signal power S and noise power N, each mode d gives

    .. math:: \hat s = d \, S / (S + N)

    References
    ----------
    D. T. Chung (2023), Phys. Rev. D 107, 023509.

    Examples
    --------
    >>> bool(cube.lim.wiener(signal_power=model).std() < cube.std())
    True
    """
    find_axes(cube)
    assumptions = Assumptions(
        signal_power, noise_power, k_range, guard=False, warns=True, transfer=transfer
    )
    aligned = AlignedCubes([cube.rename("cube") if cube.name is None else cube])
    return _fitted(aligned, assumptions, bins, average_over).rename(cube.name)


@recorded
def subtract_correlated(
    dataset: xr.Dataset,
    target: str,
    *,
    tracers: Names = None,
    bins: Bins = None,
    average_over: Names = None,
    k_range: KRange = None,
    guard: bool = False,
) -> xr.DataArray:
    r"""Subtract the part of a map that other tracers predict, such as an interloper.

    The tracers must be on the target's grid: for an interloper, galaxies gridded at that line's
    redshifts. The mean, and modes outside the bins or ``k_range``, are left as they were.

    Parameters
    ----------
    dataset, target, tracers, bins, average_over, k_range, guard
        As for `lcb`.

    Returns
    -------
    DataArray

    Notes
    -----
    For the target t and the other tracers o, with covariance C, each mode becomes

    .. math:: d_t - C_{to} C_{oo}^{-1} d_o

    References
    ----------
    D. T. Chung (2023), Phys. Rev. D 107, 023509.

    Examples
    --------
    >>> bool(tracers.lim.subtract_correlated("co").std() < tracers.co.std())
    True
    """
    aligned = aligned_tracers(dataset, target, tracers)
    if len(aligned.cubes) < 2:
        raise ValueError(f"There is no tracer besides {target!r} to predict it from.")
    # With no signal of its own the target gets no weight, which leaves the others' prediction.
    assumptions = Assumptions(0.0, None, k_range, guard)
    return _fitted(aligned, assumptions, bins, average_over, subtract=True)


def aligned_tracers(dataset: xr.Dataset, target: str, tracers: Names) -> AlignedCubes:
    """Return the target and then the other tracers, on one grid."""
    names = with_target_first(target, tracers, list(tracers_of(dataset)))
    return AlignedCubes(list(tracers_of(dataset, names).values()))


def refuse_estimation_options(bins: Bins, average_over: Names) -> None:
    """Refuse options that a given covariance would leave without effect."""
    if bins is not None or average_over is not None:
        raise ValueError("With a covariance, leave out bins and average_over: it has its own.")


def with_extras_of(aligned: AlignedCubes, *powers: PowerLike | None) -> AlignedCubes:
    """Broadcast the cubes over extra dimensions that only a given power has."""
    for power in powers:
        if isinstance(power, xr.Dataset | xr.DataArray):
            if not set(power.dims).isdisjoint(aligned.axes.dims):
                raise TypeError(
                    "A power is a spectrum, not a cube. Pass cube.lim.power_spectrum()."
                )
            aligned = spanning(aligned, power, (*OTHER, *OTHER.values(), *PAIR_DIMS))
    return aligned


def fitted_filter(layout: SpectrumLayout, modes: Modes, assumptions: Assumptions) -> xr.Dataset:
    """Design a filter from the `modes_without_offsets` of cubes whose first is the target."""
    aligned = layout.aligned
    _warn_if_averaged_over_beam(assumptions.signal_power, layout)
    is_weighted = is_measured_with_weights(assumptions.noise_power)
    has_total = assumptions.signal_power is not None and assumptions.noise_power is not None
    if len(aligned.cubes) > 1 or is_weighted or not has_total:
        spectra = pair_spectra(layout, modes, keep=True)
        spectra = checked_for_evenness(spectra, layout, modes) if is_weighted else spectra
        covariance = measured_covariance(layout, spectra, weighted=False)
        covariance = with_coverage(covariance, layout, modes)
    else:
        fields = [aligned.extra[dim] for dim in layout.kept]
        unused = Spectrum(*np.zeros((2, *fields, layout.binning.size, 1, 1)))
        covariance = measured_covariance(layout, unused, weighted=False)
    return design(covariance, str(aligned.first.name), None, assumptions)


def _fitted(
    aligned: AlignedCubes,
    assumptions: Assumptions,
    bins: Bins,
    average_over: Names,
    *,
    subtract: bool = False,
) -> xr.DataArray:
    aligned = with_extras_of(aligned, assumptions.signal_power, assumptions.noise_power)
    layout, modes = SpectrumLayout(aligned, bins, average_over), modes_without_offsets(aligned)
    filter = fitted_filter(layout, modes, assumptions)
    return reconstruction(aligned, modes, filter, subtract=subtract)


def _warn_if_averaged_over_beam(signal_power: PowerLike | None, layout: SpectrumLayout) -> None:
    spherical = isinstance(signal_power, xr.Dataset | xr.DataArray) and "k" in signal_power.dims
    beamed = not layout.aligned.first.attrs.keys().isdisjoint(BEAM_ATTRS)
    if spherical and beamed and layout.binning.dims == CYLINDRICAL:
        warn(
            Advice(
                Fix.SET_SIGNAL_POWER,
                " is a spherical average, but the beam makes the signal differ along and across "
                "the line of sight. Give it in the filter's cylindrical bins.",
            )
        )
