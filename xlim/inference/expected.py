"""A model, as a survey would measure it."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xlim._provenance import recorded
from xlim._types import Bins, Names, PerVoxel, PowerLike, QuantityLike, SkyKind, WeightsLike
from xlim.inference.sky_model import TransferLike, check_transfer, model_function, transfer_function
from xlim.inference.window import Sky, responses, sky_grid_of
from xlim.spectra.layout import SpectrumLayout
from xlim.spectra.measurement import crossing_of
from xlim.spectra.mode_counting import Spectrum
from xlim.spectra.multipoles import Multipoles, orders_of, whole_shells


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
) -> xr.Dataset:
    r"""Return what a spectrum would measure on average, if the sky had this power.

    It allows for the mask, the weights, the removed mean and each cube's recorded beam. Of the
    cubes' values it uses only where they are NaN.

    Parameters
    ----------
    cube : DataArray
    model : number, array, function of k or of (k_perp, k_par), or spectrum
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
    crossing = crossing_of(cube, other, splits, weights, sky)
    bins = whole_shells(bins, multipoles, crossing.aligned.grid)
    layout = SpectrumLayout(crossing.aligned, bins, average_over)
    blank = np.zeros((*(layout.aligned.extra[dim] for dim in layout.kept), layout.binning.size))
    like = layout.dataset(Spectrum(blank, blank), crossing.units)
    function, cuts = model_function(model, like)
    kept = transfer_function(transfer, other is not None)
    grid, orders = sky_grid_of(crossing, periodic, padding), orders_of(multipoles, layout.binning)
    check_transfer(transfer, cube, layout.binning.axes, by_angle=any(orders))
    found = [
        responses(crossing, layout, Sky(grid, [function], kept, cuts, n), noise)
        for n in orders or [0]
    ]
    power = np.stack([each.power[..., 0, :] + each.noise for each in found], axis=-1)
    result = layout.dataset(Spectrum(power, power), crossing.units, ["multipole"]).drop_vars(
        "error"
    )
    result = (
        result.assign_coords(multipole=orders).transpose(..., "multipole", "k")
        if orders
        else result.squeeze("multipole")
    )
    result["effective_volume"] = (layout.kept, found[0].volume, {"units": "Mpc3"})
    return result.assign_attrs(crossing.attrs(), stage="expected")
