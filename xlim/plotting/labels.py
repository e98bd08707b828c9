"""Axis labels with units. A user's text is never read as mathematics or TeX."""

from __future__ import annotations

from typing import Any

import xarray as xr

from xlim.cube.quantities import known_unit

AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_AXIS_NAMES = {
    "ra": "RA", "dec": "Dec", "glon": "Galactic longitude", "glat": "Galactic latitude",
    "k_perp": "k\N{UP TACK}", "k_par": "k\N{PARALLEL TO}",
}  # fmt: skip


def label(name: Any, units: Any = None) -> str:
    """Return a name with its unit, if it has one."""
    unit = known_unit(units or "")
    text = str(units) if unit is None else unit.to_string("unicode")
    name = _AXIS_NAMES.get(name, str(name))
    return f"{name} ({text})" if text else name


def label_axes(ax: Any, x: str, y: str) -> None:
    """Label both axes."""
    ax.set_xlabel(x, **AS_TEXT)
    ax.set_ylabel(y, **AS_TEXT)


def use_plain_log_ticks(axis: Any) -> None:
    """Label a logarithmic axis 0.05, 0.1, 0.2. Powers of ten collide on a short one."""
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    if 5 < high / low < 100:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("{x:g}" if high / low <= 5 else ticker.NullFormatter())


def add_colour_bar(ax: Any, mesh: Any, text: str) -> None:
    """Put a labelled colour bar beside the axes, with a point at each end that is exceeded."""
    values = mesh.get_array()
    beyond = bool(values.min() < mesh.norm.vmin), bool(values.max() > mesh.norm.vmax)
    extend = ("neither", "min", "max", "both")[beyond[0] + 2 * beyond[1]]
    ax.figure.colorbar(mesh, ax=ax, extend=extend).set_label(text, **AS_TEXT)


def add_legend(ax: Any, *, headroom: bool = True) -> None:
    """Show the labelled curves, if there are any, in room that is made for them above the data."""
    if not (count := len(ax.get_legend_handles_labels()[0])):
        return
    headroom = headroom and ax.get_autoscaley_on()
    place = {"loc": "upper right", "frameon": False} if headroom else {}
    legend = ax.legend(ncols=1 + (count > 2), fontsize="small", **place)
    for text in legend.get_texts():
        text.set(**AS_TEXT)
    if headroom:
        ax.autoscale_view(scalex=False)
        share = min(0.5, legend.get_window_extent().height / ax.bbox.height + 0.02)
        scale = ax.yaxis.get_transform()
        low, high = scale.transform(ax.get_ylim())
        ax.set_ylim(scale.inverted().transform([low, low + (high - low) / (1 - share)]), auto=True)


def mark_bins(ax: Any, k: Any, text: str) -> None:
    """Put a cross on the lower axis for each of these bins."""
    if len(k):
        where = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.scatter(k, [0.03] * len(k), s=25, color="0.3", marker="x", label=text, **where)


def mark_zero(ax: Any) -> None:
    """Draw a line at zero, which does not count among the axes' curves."""
    ax.hlines(0, 0, 1, "0.7", linewidth=0.8, zorder=0, transform=ax.get_yaxis_transform())


def limit_ticks(ax: Any) -> None:
    """Keep long labels, as of RA, from running together or hiding behind an offset."""
    ax.locator_params(axis="x", nbins=4, steps=[1, 2, 5, 10])
    ax.ticklabel_format(useOffset=False)


def require_no_extras(array: xr.DataArray, drawn: Any) -> xr.DataArray:
    """Drop dimensions of length 1, and refuse any other that cannot be drawn."""
    array = array.squeeze(
        [dim for dim, size in array.sizes.items() if size == 1 and dim not in drawn]
    )
    if extra := [dim for dim in array.dims if dim not in drawn]:
        raise ValueError(f"Choose one entry of {extra} to plot, as with at={{{extra[0]!r}: 0}}.")
    return array
