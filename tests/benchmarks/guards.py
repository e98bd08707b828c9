"""Three guards against chance correlations, on a Pathfinder field with unrelated catalogues."""

import numpy as np
import xarray as xr

import xlim
from tests.benchmarks.measure import report

SURVEYS = 12


def plain(tracers, power):
    return tracers.lim.lcb("observed", signal_power=power)


def shrinkage(tracers, power):
    return tracers.lim.lcb("observed", signal_power=power, guard=True)


def held_out(tracers, power):
    """Filter the even line-of-sight modes with the odd ones' covariance, and the reverse."""
    step = 2 * np.pi / tracers.lim.geometry.box_size[0]
    halves = [
        tracers.lim.apply_transfer(lambda _, k_par, n=n: np.rint(k_par / step) % 2 == n)
        for n in (0, 1)
    ]
    filters = [
        xlim.design_filter(half.lim.covariance(), "observed", signal_power=power.power / 2)
        for half in halves
    ]
    return halves[0].lim.apply_filter(filters[1]) + halves[1].lim.apply_filter(filters[0])


def smooth_model(tracers, power):
    """Replace each correlation coefficient by a cubic in log k."""
    covariance = tracers.lim.covariance()
    autos = np.sqrt(np.diagonal(covariance.power.values, axis1=1, axis2=2))
    scale, log_k = autos[:, :, None] * autos[:, None, :], np.log(covariance.k.values)
    r = (covariance.power.values / scale).reshape(len(log_k), -1)
    fit = np.vander(log_k, 4) @ np.polyfit(log_k, r, 3, w=np.sqrt(covariance.n_modes.values))
    covariance["power"] = covariance.power.copy(data=fit.reshape(scale.shape) * scale)
    return tracers.lim.lcb("observed", signal_power=power, covariance=covariance)


def run():
    fields = [
        xlim.mock.comap_pathfinder(seed=seed, n_fields=1).isel(field=0, drop=True)
        for seed in range(SURVEYS)
    ]
    power = xr.concat([each.signal for each in fields], "field").lim.power_spectrum(
        average_over="field"
    )

    def mean_r(method, real, unrelated):
        """Return r, averaged over the fields and the bins below k = 0.3."""
        values = []
        for number, field in enumerate(fields):
            others = {
                f"other{n}": fields[number - n - 1].galaxies.lim.subtract_mean(per_channel=True)
                for n in range(unrelated)
            }
            tracers = xlim.stack_tracers(
                {"observed": field.observed}
                | ({"galaxies": field.galaxies} if real else {})
                | others
            )
            values.append(
                method(tracers, power).lim.correlation(field.signal).sel(k=slice(0.3)).mean()
            )
        return float(np.mean(values))

    wiener, unguarded = mean_r(plain, False, 0), mean_r(plain, True, 0)
    for method in plain, held_out, smooth_model, shrinkage:
        alone, ours = mean_r(method, True, 0), method is shrinkage
        report(
            f"{method.__name__}: r lost to three unrelated tracers",
            alone - mean_r(method, True, 3),
            0.02 if ours else None,
        )
        report(
            "  share of a real tracer's gain that is lost",
            (unguarded - alone) / (unguarded - wiener),
            0.05 if ours else None,
        )
