"""One call that draws whatever it is given."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

from xlim._advice import Fix
from xlim._deferred import plt
from xlim._provenance import MADE_BY
from xlim._types import CatalogLike, PowerLike
from xlim.cube.axes import is_cube, kind_of
from xlim.cube.bins import OTHER, has_bins
from xlim.cube.dataset import main_cube
from xlim.inference.simulations import ALONG, STAGE
from xlim.observe.stacking import OFFSETS
from xlim.plotting.cleaning import plot_eigenvalues, plot_modes, plot_transfer
from xlim.plotting.inferred import (
    plot_bands,
    plot_correlations,
    plot_fit,
    plot_model,
    plot_simulations,
    plot_window_functions,
)
from xlim.plotting.labels import AS_TEXT
from xlim.plotting.maps import plot_slice
from xlim.plotting.spectra import plot_binned
from xlim.plotting.stacks import plot_stacked_image, plot_stacked_spectrum
from xlim.plotting.summaries import plot_peaks, plot_test, plot_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BY_VARIABLES: dict[tuple[str, ...], Callable[[Any, Any, dict[str, Any]], None]] = {
    ("amplitude", "upper_limit"): plot_fit,
    ("cross", "auto", "unstable"): plot_transfer,
    ("chi_squared", "p_value"): plot_test,
    ("window", "n_modes"): plot_window_functions,
    ("radius", "flux"): plot_peaks,
    ("matched", "distance"): lambda pairs, ax, style: plot_values(pairs["distance"], ax, style),
}


def plot(
    obj: xr.DataArray | xr.Dataset,
    *,
    at: Mapping[str, Any] | None = None,
    catalog: CatalogLike | None = None,
    model: PowerLike | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a slice of a cube, a spectrum with its errors, or any other result.

    Cylindrical bins are drawn as an image, and a ``bin_covariance`` as a correlation matrix. Band
    powers under 2 sigma are drawn as upper limits. Of `foreground_modes` it draws the eigenvalues,
    and of their ``modes`` the shapes. A window matrix is drawn as each bin's window function. Of a
    lazy cube only the slice is computed.

    Parameters
    ----------
    obj : DataArray or Dataset
    at : mapping, optional
        Where to cut: ``{"frequency": "30 GHz"}`` or ``{"redshift": 2.8}`` for a channel map,
        ``{"dec": 52.5}`` for RA against frequency, None for an axis's middle. By default, the
        middle channel. It also picks labels of extra dimensions, as in ``{"field": 0}``.
    catalog : path, Table, DataFrame or mapping, optional
        Objects to overlay on a slice: filled if they lie in it, and open if in the next.
    model : spectrum, or any model, optional
        To draw with a spectrum, as its mean over each bin.
    ax : matplotlib Axes, optional
        By default those of a new figure.
    **style
        For matplotlib's ``pcolormesh`` or ``errorbar``, such as ``label``, ``color`` or ``vmax``.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> cube.lim.plot(at={"dec": None}, catalog=catalog).get_xlabel()
    'frequency (GHz)'
    >>> cube.lim.power_spectrum().lim.plot(label="CO").get_xscale()
    'log'
    """
    if not isinstance(obj, xr.DataArray | xr.Dataset):
        raise TypeError(f"plot takes a cube, a spectrum or a filter, not {type(obj).__name__}.")
    if isinstance(obj, xr.Dataset) and any(map(is_cube, obj.data_vars.values())):
        obj = obj[main_cube(obj, "The Dataset", Fix.PLOT_ONE)]
    extras = {
        dim: value for dim, value in (at or {}).items() if dim in obj.dims and not kind_of(dim)
    }
    obj, cut = (
        obj.sel(extras),
        {dim: value for dim, value in (at or {}).items() if dim not in extras},
    )
    if has_bins(obj) and (cut or catalog is not None):
        raise ValueError(
            f"A spectrum takes no catalog, and at names only its dimensions, {list(obj.dims)}."
        )
    ax = ax or plt.figure(layout="compressed").add_subplot()
    if model is not None:
        if not (has_bins(obj) and isinstance(obj, xr.Dataset) and "power" in obj):
            raise ValueError("A model is drawn with a spectrum: a Dataset with 'power'.")
        plot_model(model, obj, ax)
    if draw := _drawer(obj):
        draw(obj, ax, style)
    else:
        plot_slice(_as_cube(obj), dict(cut), catalog, ax, style)
        picked = [f"{dim} {value}" for dim, value in extras.items()]
        ax.set_title(", ".join([ax.get_title(), *picked]), **AS_TEXT)
    return ax


def _drawer(obj: xr.DataArray | xr.Dataset) -> Callable[[Any, Any, dict[str, Any]], None] | None:
    """Return what draws a result that is not a map."""
    if isinstance(obj, xr.DataArray) and not set(OTHER.values()).isdisjoint(obj.dims):
        return plot_correlations
    for names, draw in _BY_VARIABLES.items():
        if isinstance(obj, xr.Dataset) and set(names) <= set(obj):
            return draw
    if OFFSETS[2] in obj.dims:
        return plot_stacked_spectrum if isinstance(obj, xr.Dataset) else plot_stacked_image
    if "mode" in obj.dims:
        return plot_eigenvalues if isinstance(obj, xr.Dataset) else plot_modes
    if isinstance(obj, xr.Dataset) and obj.attrs.get("stage") == STAGE and ALONG in obj.dims:
        return plot_simulations
    if obj.attrs.get("stage") == "band powers" and obj["power"].size == obj.sizes.get("k"):
        return plot_bands
    if has_bins(obj):
        return plot_binned
    return (
        None
        if any(map(kind_of, obj.dims)) or isinstance(obj, xr.Dataset) or MADE_BY not in obj.attrs
        else plot_values
    )


def _as_cube(obj: Any) -> xr.DataArray:
    """Give a plane that was selected from a cube its third axis back."""
    scalars = [
        name
        for name, each in obj.coords.items()
        if each.ndim == 0 and kind_of(name) not in (None, "ra", "dec", "x", "y")
    ]
    return (
        obj.expand_dims(scalars[:1]) if isinstance(obj, xr.DataArray) and not is_cube(obj) else obj
    )
