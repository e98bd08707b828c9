"""A model, as a survey would measure it."""

from __future__ import annotations

import xarray as xr

from xlim._provenance import recorded
from xlim._types import (
    Bins,
    Multipoles,
    Names,
    PerVoxel,
    PowerLike,
    QuantityLike,
    SkyKind,
    WeightsLike,
)
from xlim.inference.estimator import estimator
from xlim.models.transfer import TransferLike


@recorded
def expected_spectrum(
    cube: xr.DataArray,
    model: PowerLike,
    *,
    other: xr.DataArray | None = None,
    splits: Names = None,
    bins: Bins = None,
    weights: WeightsLike = None,
    average_over: Names = None,
    transfer: TransferLike = None,
    noise: PerVoxel | None = None,
    periodic: bool | None = None,
    padding: QuantityLike = "150 Mpc",
    sky: SkyKind = "flat",
    multipoles: Multipoles = None,
    pixel_window: bool = False,
) -> xr.Dataset:
    r"""Return what a spectrum would measure on average, if the sky had this power.

    The model is convolved with the window function of the mask and the weights. It also loses the
    integral constraint, and what each cube records: its beam, any smoothing or cut in k, and the
    removal of its channels' means. Of the cubes' values, only where they are NaN is used.

    Parameters
    ----------
    cube : DataArray
    model : PowerModel, number, array, function of k or of (k_perp, k_par), or spectrum
        The sky's power before any beam. Bare numbers are in the unit of the measured spectrum.
    other : DataArray, optional
        To expect a `cross_spectrum` with this cube.
    splits : str or list of str, optional
        To expect a `split_spectrum` along these dimensions.
    bins, weights, average_over, sky, multipoles
        Those of the measurement.
    transfer : callable or Dataset, optional
        The share of the sky's power that the cube's pipeline keeps, as for `apply_transfer`. A
        cross spectrum keeps its root; give a pair if ``other`` is filtered too. Or a result of
        `measure_transfer`, which also applies to ``noise``.
    noise : quantity or DataArray, optional
        Each voxel's standard deviation, to add white noise to an auto spectrum.
    periodic, padding
        As for `posterior`. Set ``periodic=True`` for a mock that was drawn on the cube's own grid.
    pixel_window : bool
        Include the average over each voxel, and a catalogue's assignment, as `estimator` does by
        default. Real maps and painted halos have that. A field that was drawn on the grid does not.

    Returns
    -------
    Dataset
        A spectrum with no ``error``, which `fit_amplitude` takes as its template.

    Notes
    -----
    With Q the autocorrelation of the weights, and xi the correlation function of the beamed model,

    .. math:: \langle P(k) \rangle = V \sum_d Q(d) \, \xi(d) \, e^{-i k \cdot d} / Q(0)

    less the power of the removed mean.

    References
    ----------
    J. A. Peacock and D. Nicholson (1991), MNRAS 253, 307.

    Examples
    --------
    >>> beamed = cube.lim.assign(beam="4.5 arcmin")
    >>> beamed.lim.expected_spectrum(1000, bins=[0.05, 0.1, 0.3]).power.values.round(-1)
    array([920., 640.])
    """
    return estimator(
        cube,
        other=other,
        splits=splits,
        weights=weights,
        bins=bins,
        average_over=average_over,
        sky=sky,
        multipoles=multipoles,
        transfer=transfer,
        pixel_window=pixel_window,
        periodic=periodic,
        padding=padding,
    ).expected(model, noise=noise)
