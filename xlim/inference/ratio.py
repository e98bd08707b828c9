"""The ratio of two lines' fluctuations."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import xarray as xr

from xlim._arithmetic import ratio_or_zero
from xlim._provenance import recorded
from xlim._types import KRange, Names, Numbers
from xlim._warning import warn
from xlim.compute import blocks
from xlim.compute.steps import Output, Step
from xlim.cube.aligned import AlignedCubes
from xlim.cube.attributes import h_of
from xlim.cube.axes import find_axes
from xlim.cube.beam import FWHM_SQUARED, recorded_beam
from xlim.cube.bins import (
    bin_dims,
    bins_within,
    has_bins,
    magnitude,
    parse_k_range,
    stored_axes,
    without_bins,
)
from xlim.cube.dataset import as_names
from xlim.cube.matching import common_cosmology, require_same_extras
from xlim.cube.quantities import known_unit, unit_text
from xlim.inference.power import cross_spectrum
from xlim.models.averaging import mode_means
from xlim.models.beams import gaussian
from xlim.models.setup import Setup, compare_setups

_LEAST_KEPT = 0.05


@recorded
def line_ratio(
    line: xr.DataArray | xr.Dataset,
    reference: xr.DataArray | xr.Dataset,
    *,
    k_range: KRange = None,
    average_over: Names = None,
) -> xr.DataArray:
    r"""Return the ratio of one line's fluctuations to another's, from spectra or from maps.

    Both forms divide the cross power by the reference's own, summed over modes. For maps that is
    the slope of a straight-line fit over the voxels that both observe. Noise that is left in the
    reference's power biases the ratio low. Spectra are corrected for their cubes' recorded beams.
    Two cubes need one beam, from `match_beam`.

    Parameters
    ----------
    line, reference : Dataset or DataArray
        The two lines' `cross_spectrum` and the reference's noise-free spectrum (as from
        `split_spectrum`), in the same bins. Or two cubes.
    k_range : pair, optional
        Use only these modes, or the bins whose mean wavenumber lies here, in 1/Mpc.
    average_over : str or list of str, optional
        Extra dimensions to pool.

    Returns
    -------
    DataArray
        Dimensionless if the lines' units are multiples of each other.

    Notes
    -----
    With M modes in each bin, for a line l and its reference r with beams B,

    .. math:: R = \sum M P_{lr} \Big/ \sum M P_{rr} \langle B_l B_r \rangle / \langle B_r^2 \rangle

    References
    ----------
    D. T. Chung (2023), Phys. Rev. D 107, 023509.

    Examples
    --------
    >>> round(float(xlim.line_ratio(0.7 * cube, cube)), 3)
    0.7
    """
    if (
        isinstance(line, xr.DataArray)
        and isinstance(reference, xr.DataArray)
        and not has_bins(line)
    ):
        line, reference = _band_powers(line, reference, k_range)
        k_range = None
    if not all(
        isinstance(each, xr.Dataset) and {"power", "n_modes"} <= set(each)
        for each in (line, reference)
    ):
        raise TypeError(
            "line_ratio takes two cubes, or a cross spectrum and the reference's spectrum."
        )
    assert isinstance(line, xr.Dataset)
    assert isinstance(reference, xr.Dataset)
    if stored_axes(line) != stored_axes(reference):
        raise ValueError("The spectra are in different bins. Measure one with bins=the_other.")
    common_cosmology([line, reference])
    if (ours := Setup.stored(line)) and (theirs := Setup.stored(reference)):
        compare_setups(ours, theirs, "The reference's spectrum", (), warned=["redshift"])
    dims = bin_dims(line)
    require_same_extras([without_bins(line), without_bins(reference)])
    modes = line["n_modes"].variable * bins_within(line, k_range)
    summed = [*dims, *as_names(average_over)]
    top = _total(line["power"], modes, summed)
    bottom = _total(_in_beams_of(line, reference), modes, summed)
    factor, unit = _unit_ratio(
        *(each["power"].attrs.get("units", "1") for each in (line, reference))
    )
    ratio = (factor * top / bottom).rename("line_ratio")
    ratio.attrs = {"units": unit}
    return ratio


def _band_powers(
    line: xr.DataArray, reference: xr.DataArray, k_range: KRange
) -> tuple[xr.Dataset, xr.Dataset]:
    aligned = AlignedCubes([line, reference])
    line, reference = aligned.cubes
    # The reference now has the line's labels, which must stand for the same redshifts.
    frame = {key: line.attrs[key] for key in ("line", "rest_frequency") if key in line.attrs}
    reference = reference.assign_attrs(frame)
    lower, upper = parse_k_range(k_range, h_of(line))
    edges = [lower, min(upper, lower + 2 * aligned.geometry.k_range[1])]
    if not _same_beam(line, reference):
        warn(
            "The cubes' beams differ, which biases their ratio. Bring both to one with match_beam."
        )
    # Pooled fields count by their voxels.
    pair = AlignedCubes([reference, line])
    gives = Output("z y x", dtype=pair.arrays[0].dtype), Output("", dtype=int, summed_over="z")
    masked, count = Step(_where_both, ["z y x"], gives)(blocks.slabs(pair.arrays))
    shared = xr.Variable(tuple(pair.extra), count)
    cross, own = (
        cross_spectrum(each, reference, bins=edges)
        for each in (line, pair.cube(masked, reference.attrs))
    )
    cross.attrs.pop("beam_widths", None)  # one wide bin cannot allow for them
    return cross.assign(power=cross["power"] * shared), own.assign(power=own["power"] * shared)


def _where_both(cubes: list[Numbers]) -> tuple[Numbers, Numbers]:
    """Return the first cube where both are observed, and the number of those voxels."""
    seen = ~(np.isnan(cubes[0]) | np.isnan(cubes[1]))
    return np.where(seen, cubes[0], np.nan), seen.sum(axis=(-3, -2, -1))


def _in_beams_of(line: xr.Dataset, reference: xr.Dataset) -> xr.DataArray:
    """Return the power that the reference would have through the beams of the line's spectrum."""
    new, own = (
        np.array(s.attrs.get("beam_widths", "0 0").split(), float) for s in (line, reference)
    )
    if not np.all([new, own]) or np.allclose(new, own):
        return reference["power"]
    dims = bin_dims(line)
    return xr.apply_ufunc(
        functools.partial(_rebeamed, reference[["n_modes"]], new, own),
        reference["power"],
        input_core_dims=[dims],
        output_core_dims=[dims],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float],
    )


def _rebeamed(bins: xr.Dataset, new: Numbers, own: Numbers, power: Numbers) -> Numbers:
    """Change a spectrum's beams. Within a bin, the sky follows the spectrum's overall slope."""

    def means(widths: Numbers, slope: float) -> Numbers:
        variance = np.square(widths).sum() / FWHM_SQUARED
        return mode_means(lambda a, b: gaussian(variance, a) * np.hypot(a, b) ** slope, bins)

    kept = means(own, 0)
    used, slope = (power > 0) & (kept > _LEAST_KEPT), 0.0
    if used.sum() > 1:
        k, sky = magnitude(bins).values[used], power[used] / kept[used]
        slope = np.polyfit(np.log(k), np.log(sky), 1, w=kept[used])[0].clip(-3, 0)
    return power * ratio_or_zero(means(new, slope), means(own, slope))


def _same_beam(line: xr.DataArray, reference: xr.DataArray) -> bool:
    first, second = (recorded_beam(each, find_axes(each)) for each in (line, reference))
    return first is None or second is None or np.allclose(first, second, atol=0.01 * first.max())


def _total(power: xr.DataArray, modes: xr.Variable, dims: list[Any]) -> xr.DataArray:
    return (power.where(modes > 0, 0) * modes).sum(dims, skipna=False)


def _unit_ratio(top: str, bottom: str) -> tuple[float, str]:
    first, second = known_unit(top), known_unit(bottom)
    if first is None or second is None:
        return 1.0, "1" if top == bottom else f"({top}) / ({bottom})"
    return (
        (float(first.to(second)), "1")
        if first.is_equivalent(second)
        else (1.0, unit_text(first / second))
    )
