"""The abundance, bias and clustering of halos, from colossus."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from xlim._deferred import cosmologies
from xlim._types import CosmologyLike, Numbers
from xlim.cube.cosmology import DEFAULT_COSMOLOGY, cosmology_text, little_h, load_cosmology
from xlim.cube.quantities import to_positive, to_values

MASS_STEP = 0.02  # dex
_REDSHIFT_NODES = 33
_HEAVIEST = 1e16
_CMB_TEMPERATURE = 2.7255  # K; the transfer function needs one even where distances ignore it
_COLOSSUS = threading.RLock()


@dataclass(frozen=True)
class HaloModel:
    """Halos of Tinker et al. (2008) with the bias of Tinker et al. (2010).

    Masses are in Msun, with no h, at 200 times the mean density. The linear power is that of
    Eisenstein & Hu (1998), which ignores massive neutrinos.

    Parameters
    ----------
    cosmology : astropy FLRW or str
        It needs ``Ob0``.
    sigma8, n_s : float, optional
        By default those that astropy lists for a named cosmology.
    high_z_correction : bool
        Raise the abundance at high redshift, as in appendix G of Behroozi et al. (2013).

    Examples
    --------
    >>> halos = xlim.mock.HaloModel("Planck18")
    >>> float(halos.bias(1e12, 3.0).round(1))
    3.3
    """

    cosmology: CosmologyLike = DEFAULT_COSMOLOGY
    _: KW_ONLY
    sigma8: float | None = None
    n_s: float | None = None
    high_z_correction: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "cosmology", cosmology_text(self.cosmology))
        listed = load_cosmology(self.cosmology).meta
        for name, key in ("sigma8", "sigma8"), ("n_s", "n"):
            value = listed.get(key) if getattr(self, name) is None else getattr(self, name)
            if value is None:
                raise ValueError(f"This cosmology lists no {name}. Give it to xlim.mock.HaloModel.")
            object.__setattr__(self, name, to_positive(value, "1", name, bare=True))

    def matter_power(self, k: ArrayLike, redshift: float) -> Numbers:
        """Return the linear matter power in Mpc^3, at k in 1/Mpc."""
        h = little_h(self.cosmology)
        k = to_values(k, "1/Mpc", "k", bare=True, h=h)
        with _as_current(self) as cosmology:
            return (
                np.reshape(cosmology.matterPowerSpectrum(k.ravel() / h, redshift), k.shape) / h**3
            )

    def mass_function(self, mass: ArrayLike, redshift: float) -> Numbers:
        """Return the halos per Mpc^3 and per natural logarithm of mass."""
        mass = self._masses(mass)
        if not self.high_z_correction:
            return self._tinker(mass, redshift)
        # The correction multiplies the number above each mass.
        a, edges = 1 / (1 + redshift), mass_edges(mass.min() / 2)
        slope = 0.5 / (1 + np.exp(6.5 * a))
        boost = np.log(10) * 0.144 / (1 + np.exp(14.79 * (a - 0.213))) * (mass / 10**11.5) ** slope
        counts = self._tinker(centres_of(edges), redshift) * MASS_STEP * np.log(10)
        above = np.log(np.cumsum(counts[::-1])[::-1].clip(1e-300))
        heavier = np.exp(np.interp(np.log(mass), np.log(edges[:-1]), above))
        return np.exp(boost) * (self._tinker(mass, redshift) - slope * boost * heavier).clip(0)

    def bias(self, mass: ArrayLike, redshift: float) -> Numbers:
        """Return the linear bias."""
        from colossus.lss.bias import haloBias

        with _as_current(self) as cosmology:
            return np.asarray(
                haloBias(self._masses(mass) * cosmology.h, redshift, "200m", model="tinker10")
            )

    def growth(self, redshift: ArrayLike) -> Numbers:
        """Return the linear growth factor, which is 1 today."""
        with _as_current(self) as cosmology:
            return np.asarray(cosmology.growthFactor(np.asarray(redshift, float)))

    def _masses(self, mass: ArrayLike) -> Numbers:
        return to_values(mass, "Msun", "mass", bare=True, h=little_h(self.cosmology))

    def _tinker(self, mass: Numbers, redshift: float) -> Numbers:
        from colossus.lss.mass_function import massFunction

        with _as_current(self) as cosmology:
            options = {"mdef": "200m", "model": "tinker08", "q_out": "dndlnM"}
            return (
                np.asarray(massFunction(mass * cosmology.h, redshift, **options)) * cosmology.h**3
            )


def mass_edges(lightest: float) -> Numbers:
    """Return the edges of thin bins, from a mass up to beyond the heaviest halo."""
    return 10 ** np.arange(np.log10(lightest), np.log10(_HEAVIEST), MASS_STEP)


def centres_of(edges: Numbers) -> Numbers:
    """Return the middles of logarithmic bins."""
    return np.sqrt(edges[:-1] * edges[1:])


@functools.lru_cache(maxsize=32)
def tabulated(
    model: HaloModel, lightest: float, redshifts: tuple[float, ...]
) -> tuple[Numbers, Numbers]:
    """Return the halos per Mpc^3 and their bias, by redshift and bin of `mass_edges`."""
    masses = centres_of(mass_edges(lightest))
    nodes = np.unique(np.linspace(min(redshifts), max(redshifts), _REDSHIFT_NODES))
    place = np.interp(redshifts, nodes, np.arange(nodes.size))
    shares = (1 - np.abs(place[:, None] - np.arange(nodes.size))).clip(0)
    density, bias = (
        np.exp(shares @ np.log(np.clip([function(masses, z) for z in nodes], 1e-200, None)))
        for function in (model.mass_function, model.bias)
    )
    return density * MASS_STEP * np.log(10), bias


def tabulated_power(model: HaloModel, k_range: tuple[float, float]) -> Callable[[Numbers], Numbers]:
    """Return today's linear power, as a function that is quick on millions of modes."""
    known = np.log(np.geomspace(*k_range, 2000))
    power = np.log(model.matter_power(np.exp(known), 0.0))
    return lambda k: np.exp(np.interp(np.log(k), known, power))


def peak_scales(model: HaloModel, masses: Numbers) -> tuple[list[float], list[float]]:
    """Return the halos' Lagrangian radii in Mpc, and today's linear rms in such spheres."""
    from colossus.lss.peaks import lagrangianR

    with _as_current(model) as cosmology:
        radii = lagrangianR(masses * cosmology.h)
        return (radii / cosmology.h).tolist(), cosmology.sigma(radii, 0.0).tolist()


@contextlib.contextmanager
def _as_current(model: HaloModel) -> Iterator[Any]:
    """Lend colossus our cosmology, and give it back the user's."""
    from colossus.cosmology import cosmology as colossus

    with _COLOSSUS:
        previous = colossus.current_cosmo
        colossus.setCurrent(_converted(model.cosmology, model.sigma8, model.n_s))
        try:
            yield colossus.getCurrent()
        finally:
            colossus.setCurrent(previous)


@functools.lru_cache(maxsize=8)
def _converted(text: str, sigma8: float, n_s: float) -> Any:
    from colossus.cosmology.cosmology import Cosmology

    given = load_cosmology(text)
    if not given.Ob0:
        raise ValueError("The halo model needs a cosmology with baryons: give it Ob0.")
    lambda_like = isinstance(given, cosmologies.LambdaCDM)
    converted = Cosmology(
        name="xlim",
        flat=abs(given.Ok0) < 1e-8,
        H0=given.H0.value,
        Om0=given.Om0,
        Ode0=given.Ode0,
        Ob0=given.Ob0,
        sigma8=sigma8,
        ns=n_s,
        Tcmb0=given.Tcmb0.value or _CMB_TEMPERATURE,
        Neff=given.Neff,
        de_model="lambda" if lambda_like else "user",
        wz_function=None if lambda_like else given.w,
        persistence="",
    )
    if not lambda_like and not converted.flat:  # colossus would solve its growth as if it were flat
        converted.z_min, converted.z_min_compute = -0.2, -0.3  # a closed universe may turn round
        converted.growthFactorUnnormalized = _growth_in(converted)
    return converted


def _growth_in(cosmology: Any) -> Callable[[Numbers], Numbers]:
    """Solve ``(a^2 E D')' = 3/2 Om D / (a E)`` in ln a, from the matter era, where D = a."""

    def slopes(log_a: float, state: Numbers) -> list[float]:
        a, rate = np.exp(log_a), cosmology.Ez(np.expm1(-log_a))
        return [state[1] / (a**2 * rate), 1.5 * cosmology.Om0 * state[0] / (a * rate)]

    # With radiation, the growing mode starts as a + 2/3 a_eq (Meszaros 1974, A&A 37, 225).
    a = 1e-4
    start = [a + 2 / 3 * cosmology.a_eq, a**3 * cosmology.Ez(1 / a - 1)]
    span = np.log([a, 1 / (1 + cosmology.z_min_compute)])
    solved = scipy.integrate.solve_ivp(
        slopes, span, start, rtol=1e-8, atol=1e-14, dense_output=True
    )
    return lambda z: solved.sol(-np.log1p(z))[0]
