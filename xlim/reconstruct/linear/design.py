"""From a covariance to a filter that can be inspected, saved and applied."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xlim import diagnostics
from xlim._advice import Advice, Fix
from xlim._arithmetic import ratio_or_zero
from xlim._provenance import recorded
from xlim._types import KRange, Names, Numbers, PowerLike
from xlim._warning import warn
from xlim.compute.labelled import on_each_field
from xlim.cube.attributes import h_of
from xlim.cube.bins import OTHER, bin_dims, is_spectrum, magnitude, parse_k_range, stored_axes
from xlim.cube.dataset import as_names
from xlim.fourier.grid import ModeFunction
from xlim.models.averaging import mode_means
from xlim.models.transfer import kept_power
from xlim.reconstruct.linear import guards
from xlim.reconstruct.linear.unweighted import ASSUMED, EXCESS, lacks_excess
from xlim.reconstruct.linear.weights import (
    correlation_error,
    coverage_of_target,
    lcb_weights,
    regression,
    signal_from_crosses,
)
from xlim.spectra.covariance import PAIR_DIMS, select_tracers, tracer_names, tracer_units
from xlim.spectra.layout import power_units
from xlim.spectra.per_bin import filter_power

# Name: what it spans besides the extra dimensions, whether it is a power, and its long name.
_VARIABLES = {
    "weights": (("bins", "tracer"), False, "weight of each tracer's modes"),
    "expected_power": (("bins",), True, "expected power of the reconstruction"),
    "expected_correlation": (("bins",), False, "expected correlation with the signal"),
    "expected_correlation_error": (("bins",), False, "its error, from that of the covariance"),
    "residual_power": (("bins",), True, "expected power of the signal less the reconstruction"),
    "clipped": (("bins",), False, "the target's gain was clipped to between 0 and 1"),
    "chance_power": (("bins",), True, "power that unrelated tracers would explain by chance"),
    "significance": (("tracer",), False, "detection of the cross spectrum, in sigma"),
    "coverage": (("tracer",), False, "share of the target's voxels that the tracer observes"),
}


@recorded
def design_filter(
    covariance: xr.Dataset,
    target: str,
    *,
    tracers: Names = None,
    signal_power: PowerLike | None = None,
    noise_power: PowerLike | None = None,
    k_range: KRange = None,
    guard: bool = False,
    transfer: ModeFunction | xr.Dataset | None = None,
) -> xr.Dataset:
    r"""Design the linear covariance-based filter that recovers the target's signal.

    Parameters
    ----------
    covariance : Dataset
        From `covariance`, `model_covariance` or `fit_covariance`. A filter acts on unweighted maps,
        so give one that was measured with ``weights`` to `lcb`, which sees their noise.
    target : str
    tracers : list of str, optional
        The other tracers to use; by default all. With none the filter is Wiener's.
    signal_power, noise_power, k_range, guard, transfer
        As for `lcb`.

    Returns
    -------
    Dataset
        ``weights`` (k, tracer), in the target's unit over each tracer's. In each bin, the
        reconstruction's ``expected_power``, its ``expected_correlation`` with the signal and the
        ``residual_power`` of their difference. ``clipped`` marks where the signal power was
        impossible: there the last two are NaN. ``significance`` is each cross spectrum's detection
        in sigma, and ``chance_power`` what as many unrelated tracers would add to the map.
        ``expected_correlation_error`` comes from the covariance's own error: it is not the scatter
        of one map's r. ``coverage`` is the share of the target's voxels that each tracer observes.

    Notes
    -----
    With C and c as for `lcb`, and signal power S, the weights and the expected correlation are

    .. math:: w = C^{-1} c, \qquad r = \sqrt{w \cdot c / S}

    References
    ----------
    D. T. Chung (2023), Phys. Rev. D 107, 023509.

    Examples
    --------
    >>> filter = xlim.design_filter(tracers.lim.covariance(), "co", signal_power=model)
    >>> filter.weights.dims
    ('k', 'tracer')
    """
    return design(
        covariance,
        target,
        tracers,
        Assumptions(signal_power, noise_power, k_range, guard, transfer=transfer),
    )


@dataclass(frozen=True)
class Assumptions:
    """What the user assumes about the target, and whether to warn them of the outcome."""

    signal_power: PowerLike | None
    noise_power: PowerLike | None
    k_range: KRange
    guard: bool
    warns: bool = False
    transfer: ModeFunction | xr.Dataset | None = None

    def __post_init__(self) -> None:
        if self.transfer is not None and (self.signal_power is None or self.from_crosses):
            raise ValueError(
                Advice(
                    "A transfer acts on a model of the signal. Give one as ",
                    Fix.SET_SIGNAL_POWER,
                    ".",
                )
            )
        if self.transfer is not None and is_spectrum(self.signal_power):
            problem = (
                " is a spectrum, which is as observed. Leave out the transfer, or give a model."
            )
            raise ValueError(Advice(Fix.SET_SIGNAL_POWER, problem))
        if self.signal_power is None and self.noise_power is None:
            raise ValueError(
                Advice(
                    "A filter needs ",
                    Fix.SET_SIGNAL_POWER,
                    " (the line's own power) or ",
                    Fix.SET_NOISE_POWER,
                    " (that of everything else in its cube, interlopers included).",
                )
            )

    @property
    def from_crosses(self) -> bool:
        return isinstance(self.signal_power, str) and self.signal_power == "cross"


def signal_kind(signal_power: PowerLike | None, count: int) -> str:
    """Say whether the signal's power is given, is from the crosses, or is all the target's."""
    if not (isinstance(signal_power, str) and signal_power == "cross"):
        return "all" if signal_power is None else "given"
    if count < 3:
        raise ValueError(
            Advice(Fix.SET_SIGNAL_POWER, "='cross' needs two or more tracers besides the target.")
        )
    return "cross"


def with_target_first(target: Hashable, tracers: Names, default: list[Any]) -> list[Hashable]:
    """Return the target, then the other tracers."""
    others = default if tracers is None else as_names(tracers)
    return [target, *(name for name in others if name != target)]


def design(
    covariance: xr.Dataset, target: Hashable, tracers: Names, assumptions: Assumptions
) -> xr.Dataset:
    """Do the work of `design_filter`."""
    covariance = select_tracers(
        covariance, with_target_first(target, tracers, tracer_names(covariance))
    )
    names, units, bins = tracer_names(covariance), tracer_units(covariance), bin_dims(covariance)
    signal_kind(assumptions.signal_power, len(names))
    unit = power_units(units[0], units[0]) if units else None
    k_range = parse_k_range(assumptions.k_range, h_of(covariance))
    used = _bins_in_use(covariance, k_range)
    given = {
        name: filter_power(value, covariance, unit, name, used)
        for name, value in (
            ("signal_power", assumptions.signal_power),
            ("noise_power", assumptions.noise_power),
        )
        if value is not None and not (name == "signal_power" and assumptions.from_crosses)
    }
    if assumptions.transfer is not None:
        kept = mode_means(kept_power(assumptions.transfer, covariance), covariance)
        given["signal_power"] = given["signal_power"] * xr.Variable(bins, kept)
    matrices = [
        covariance["power"].variable,
        covariance.get("error", covariance["power"] * np.nan).variable,
    ]
    everywhere = xr.DataArray(np.ones((len(names), len(names))), dims=PAIR_DIMS)
    inputs = [*matrices, covariance.get("coverage", everywhere).variable]
    inputs += [_fitted_significance(covariance, names[0]), _excess(covariance), *given.values()]
    cores = [[*bins, *PAIR_DIMS]] * 2 + [list(PAIR_DIMS), [PAIR_DIMS[0]], [*bins, PAIR_DIMS[0]]]
    cores += [list(bins)] * len(given)
    solver = _Solver(
        names, tuple(given), assumptions.from_crosses, assumptions.guard, assumptions.warns,
        magnitude(covariance).values, used,
    )  # fmt: skip
    sizes = {"bins": {dim: covariance.sizes[dim] for dim in bins}, "tracer": {"tracer": len(names)}}
    results = on_each_field(
        solver,
        list(zip(inputs, cores, strict=True)),
        [{d: n for p in span for d, n in sizes[p].items()} for span, _, _ in _VARIABLES.values()],
        [bool if name == "clipped" else float for name in _VARIABLES],
        one_at_a_time=False,
    )
    for (_, is_power, long_name), variable in zip(_VARIABLES.values(), results, strict=True):
        variable.attrs = {"long_name": long_name} | ({"units": unit} if is_power and unit else {})
    coords: dict[Hashable, Any] = {
        name: v
        for name, v in covariance.coords.variables.items()
        if not {*PAIR_DIMS, *OTHER.values()} & set(v.dims)
    }
    for power in assumptions.signal_power, assumptions.noise_power:
        labels = getattr(power, "indexes", {})
        coords |= {dim: labels[dim] for dim in labels if dim in results[0].dims and dim not in bins}
    coords |= {"tracer": names} | ({"tracer_units": ("tracer", units)} if units else {})
    if "tracer_areas" in covariance.coords:
        coords["tracer_areas"] = "tracer", covariance["tracer_areas"].values
    attrs = covariance.attrs | {
        "target": names[0],
        "k_range": np.array(k_range),
        "guard": int(assumptions.guard),
    }
    variables = dict(zip(_VARIABLES, results, strict=True))
    if lacks_excess(covariance):
        variables[ASSUMED] = _autos(covariance)
    return xr.Dataset(variables, coords, attrs)


def _excess(covariance: xr.Dataset) -> xr.Variable:
    """Return the power that each tracer's noise gains without its weights, in each bin."""
    zeros = xr.Variable((), 0).set_dims(
        {dim: covariance.sizes[dim] for dim in (*bin_dims(covariance), PAIR_DIMS[0])}
    )
    return zeros + covariance[EXCESS].variable if EXCESS in covariance else zeros


def _autos(covariance: xr.Dataset) -> xr.Variable:
    own = xr.Variable("tracer", np.arange(covariance.sizes[PAIR_DIMS[0]]))
    autos = covariance["power"].variable.isel(dict.fromkeys(PAIR_DIMS, own))
    autos.attrs = {"long_name": "each tracer's power, as measured with weights"}
    return autos


def _fitted_significance(covariance: xr.Dataset, target: str) -> xr.Variable:
    """Return the detections that a fitted covariance records, since its bins hold no noise."""
    if "significance" not in covariance:
        return xr.Variable(PAIR_DIMS[0], np.full(covariance.sizes[PAIR_DIMS[0]], np.nan))
    if covariance.attrs["target"] != target:
        raise ValueError(
            f"The covariance was fitted for {covariance.attrs['target']!r}. Fit one for {target!r}."
        )
    return covariance["significance"].variable


def _bins_in_use(covariance: xr.Dataset, k_range: tuple[float, float]) -> Numbers:
    """Return which bins have modes, and reach into ``k_range``."""
    edges = [axis.edges for axis in stored_axes(covariance)]
    lower, upper = (
        np.sqrt(sum(np.square(np.meshgrid(*(each[side] for each in edges), indexing="ij"))))
        for side in (slice(None, -1), slice(1, None))
    )
    used = (upper > k_range[0]) & (lower < k_range[1])
    if "n_modes" in covariance:
        used &= covariance["n_modes"].transpose(*bin_dims(covariance)).values > 0
    if not used.any():
        raise ValueError(
            Advice(
                "No bin with modes lies in ",
                Fix.SET_K_RANGE,
                f", {k_range[0]:g} to {k_range[1]:g} 1/Mpc.",
            )
        )
    return used


@dataclass(frozen=True)
class _Solver:
    """Maps power, error and the given powers to the filter's variables, as plain arrays."""

    names: list[str]
    given: tuple[str, ...]
    from_crosses: bool
    guard: bool
    warns: bool
    k: Numbers
    used: Numbers

    def __call__(
        self,
        power: Numbers,
        error: Numbers,
        shared: Numbers,
        fitted: Numbers,
        excess: Numbers,
        *values: Numbers,
    ) -> tuple[Numbers, ...]:
        shape, used = self.used.shape, self.used.ravel()
        batch = np.broadcast_shapes(
            power.shape[: -2 - len(shape)],
            excess.shape[: -1 - len(shape)],
            *(v.shape[: -len(shape)] for v in values),
        )
        power, error = (self._flat(each, batch, power.shape[-2:]) for each in (power, error))
        given = {name: self._flat(v, batch, ()) for name, v in zip(self.given, values, strict=True)}
        self._check(power, given)
        signal, total = self._signal_and_total(power, given)
        modes = guards.effective_modes(power, np.nan_to_num(error))
        chi2 = guards.chi_squared(power, modes)[..., 1:]
        sigmas = guards.significance(chi2, modes[..., 1:])
        sigmas = np.where(np.isnan(fitted[..., 1:]), sigmas, fitted[..., 1:])
        shrinkage = np.ones(chi2.shape)
        if self.guard and np.isnan(fitted).all():  # a fit has been shrunk already
            shrinkage = guards.shrinkage(chi2, modes[..., 1:], shape)
        coverage = np.broadcast_to(coverage_of_target(shared), (*batch, *shared.shape[-2:]))
        excess = self._flat(excess, batch, excess.shape[-1:])
        power = (power + excess[..., None] * np.eye(len(self.names))) * coverage[..., None, :, :]
        # A total that the user gave may hold some of the excess already.
        total = np.clip(power[..., 0, 0], total, total + excess[..., 0])
        weights, expected, r, residual, clipped = lcb_weights(power, signal, total, shrinkage)
        each_by_chance = ratio_or_zero(total[..., None], 2 * modes)
        by_chance = (each_by_chance * coverage[..., None, 0, :])[..., 1:].sum(axis=-1)
        total_error = np.nan_to_num(error[..., 0, 0]) * (len(given) < 2)
        r_error = correlation_error(
            r, weights[..., 0], signal, regression(power, shrinkage)[1],
            by_chance / max(1, len(self.names) - 1), total_error,
        )  # fmt: skip
        if self.warns:
            self._warn(clipped, sigmas)
            if self.given == ("noise_power",) and not self.from_crosses:
                diagnostics.check_noise_power(given["noise_power"], total)
        per_bin = [np.where(used, each, np.nan) for each in (expected, r, r_error, residual)]
        per_bin += [clipped, np.where(used, by_chance, np.nan)]
        return (
            weights.reshape(*batch, *shape, -1),
            *(each.reshape(*batch, *shape) for each in per_bin),
            np.concatenate([np.full((*batch, 1), np.nan), sigmas], axis=-1),
            coverage[..., 0, :].copy(),
        )

    def _flat(self, values: Numbers, batch: tuple[int, ...], tail: tuple[int, ...]) -> Numbers:
        """Flatten the bins, and zero those that are not used."""
        values = np.broadcast_to(values, (*batch, *self.used.shape, *tail)).reshape(
            *batch, -1, *tail
        )
        return np.where(self.used.reshape(-1, *(1,) * len(tail)), values, 0.0)

    def _check(self, power: Numbers, given: dict[str, Numbers]) -> None:
        for name, values in (given | {"The covariance": power.sum(axis=(-2, -1))}).items():
            if not np.isfinite(values).all():
                raise ValueError(
                    Advice(
                        f"{name} has no finite value at k = {self._list(~np.isfinite(values))} "
                        "1/Mpc. Make it cover those bins, or leave them out with ",
                        Fix.SET_K_RANGE,
                        ".",
                    )
                )
        if "noise_power" in given and (given["noise_power"] < 0).any():
            raise ValueError(Advice(Fix.SET_NOISE_POWER, " must not be negative."))

    def _signal_and_total(
        self, power: Numbers, given: dict[str, Numbers]
    ) -> tuple[Numbers, Numbers]:
        signal = signal_from_crosses(power) if self.from_crosses else given.get("signal_power")
        if signal is None:
            return power[..., 0, 0] - given["noise_power"], power[..., 0, 0]
        if "noise_power" in given:
            return signal, signal.clip(0) + given["noise_power"]
        return signal, power[..., 0, 0]

    def _warn(self, clipped: Numbers, sigmas: Numbers) -> None:
        if clipped.any():
            warn(
                f"The gain of {self.names[0]!r} was clipped to between 0 and 1 at k = "
                f"{self._list(clipped)} 1/Mpc, where the signal power is above the total or below "
                "what the other tracers explain."
            )
        if not self.guard:
            diagnostics.check_cross_detection(sigmas, self.names)

    def _list(self, flags: Numbers) -> str:
        k = np.sort(self.k.ravel()[flags.reshape(-1, self.k.size).any(axis=0)])
        text = [f"{each:.3g}" for each in k]
        return ", ".join(
            text if len(text) <= 8 else [*text[:4], f"... ({len(text)} bins)", text[-1]]
        )
