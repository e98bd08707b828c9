"""Smooth functions of (k_perp, k_par), whose freedom the data choose.

A function is a sum of groups of features. Each group has a Gaussian prior whose variance maximises
the evidence (MacKay 1992, Neural Computation 4, 415), so a group that is not needed drops out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from xlim._types import Numbers

_UPDATES, _REWEIGHTINGS = 12, 6
_PRIOR_LIMITS = 1e-10, 1e4


class Features(NamedTuple):
    """Functions' ``values`` (bin, feature), and the group of each."""

    values: Numbers
    groups: Numbers


class Ridge(NamedTuple):
    """The most probable coefficients, each group's prior variance, and the log of the evidence."""

    coefficients: Numbers
    priors: Numbers
    evidence: float


def grouped(*parts: Numbers) -> Features:
    """Join groups of features."""
    sizes = [each.shape[1] for each in parts]
    return Features(np.hstack(parts), np.repeat(np.arange(len(parts)), sizes))


def bumps(k: Numbers, width: float) -> Numbers:
    """Return Gaussians in log k, one ``width`` apart, that span these wavenumbers."""
    x = np.log(k + k[k > 0].min())
    centres = np.arange(x.min() - width, x.max() + 1.5 * width, width)
    return np.exp(-(((x[:, None] - centres) / width) ** 2) / 2)


def slope_features(k_perp: Numbers, k_par: Numbers, clustered: Numbers, *, free: bool) -> Features:
    """Return the shapes of a slope on a tracer, of whose power this share is ``clustered``.

    Shot noise gives a constant, and clustering a smooth function times that share. Shapes that are
    ``free`` of it take up whatever else there is, such as a beam that is not recorded.
    """
    level, radial, tilted = _slow_shapes(k_perp, k_par)
    expected = [level, *(clustered[:, None] * each for each in (level, radial, tilted))]
    return grouped(*expected, *([radial, tilted] if free else []))


def _slow_shapes(k_perp: Numbers, k_par: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    k = np.hypot(k_perp, k_par)
    tilt = (k_par / k.clip(k[k > 0].min()))[:, None] ** 2 - 1 / 3
    return np.ones_like(tilt), bumps(k, 0.8), np.hstack([tilt**n * bumps(k, 1.2) for n in (1, 2)])


def power_features(k_perp: Numbers, k_par: Numbers) -> Features:
    """Return the shapes of a power's logarithm, with room for a beam's or a filter's edge."""
    across, along = (bumps(k, 0.9) for k in (k_perp, k_par))
    return grouped(
        *_slow_shapes(k_perp, k_par),
        bumps(k_perp, 0.35),
        bumps(k_par, 0.35),
        (across[:, :, None] * along[:, None, :]).reshape(len(across), -1),
    )


def ridge(normal: Numbers, right: Numbers, groups: Numbers, priors: Numbers | None = None) -> Ridge:
    """Solve the normal equations, with the prior variances that the data prefer."""
    priors = np.ones(groups.max() + 1) if priors is None else priors
    for _ in range(_UPDATES):
        scale = np.sqrt(priors)[groups]
        factor = np.linalg.cholesky(normal * np.outer(scale, scale) + np.eye(len(groups)))
        inverse = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
        coefficients = scale * (inverse.T @ (inverse @ (scale * right)))
        determined = np.bincount(groups, 1 - (inverse**2).sum(axis=0)).clip(1e-12)
        priors = (np.bincount(groups, coefficients**2) / determined).clip(*_PRIOR_LIMITS)
    return Ridge(coefficients, priors, right @ coefficients / 2 - np.log(np.diag(factor)).sum())


def smooth_power(power: Numbers, modes: Numbers, features: Features) -> Numbers:
    """Fit the logarithm of a power that is measured from ``modes`` in each bin.

    The likelihood is Whittle's, which stays unbiased in bins of one mode.
    """
    used = (modes > 0) & (power > 0)
    if not used.any():
        return np.zeros(power.shape)
    values, modes = features.values[used], modes[used]
    logs = np.log(power[used])
    level, normal = np.average(logs, weights=modes), values.T @ (modes[:, None] * values)
    wanted, priors = logs - level, None
    for _ in range(_REWEIGHTINGS):
        coefficients, priors, _evidence = ridge(
            normal, values.T @ (modes * wanted), features.groups, priors
        )
        fitted = values @ coefficients
        wanted = fitted + np.expm1((logs - level - fitted).clip(max=2))
    return np.exp((level + features.values @ coefficients).clip(logs.min(), logs.max()))
