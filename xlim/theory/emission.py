"""How star formation turns into line emission. The models are those of Chung (2023)."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from xlim._deferred import constants, u
from xlim._types import Numbers, UnitLike
from xlim.cube.cosmology import load_cosmology
from xlim.cube.lines import LINES, find_line
from xlim.cube.quantities import parse_unit
from xlim.theory.halo_model import HaloModel, centres_of, mass_edges, tabulated
from xlim.theory.star_formation import StarFormation, star_formation_rate

# Brightness temperature relative to CO(1-0).
_LADDER = {
    "CO(3-2)": 0.73,
    "CO(4-3)": 0.57,
    "CO(5-4)": 0.32,
    "CO(6-5)": 0.19,
    "CO(7-6)": 0.1,
    "[CI](1-0)": 0.18,
}
INTERLOPERS = tuple(_LADDER)
# log L_IR = alpha log L' + beta (Kamenetzky et al. 2016).
# Chung (2023) misprints CO(2-1)'s beta as -0.6.
_INFRARED_FITS = {"CO(1-0)": (1.27, -1.0), "CO(2-1)": (1.11, 0.6)}


@dataclass(frozen=True)
class LineModel:
    """A line's luminosity, as a function of a halo's star-formation rate.

    Parameters
    ----------
    line : str
        A name in `xlim.LINES`.
    luminosity : callable
        From Msun/yr to the mean luminosity in Lsun.
    scatter : float
        Lognormal scatter in dex, which preserves that mean.
    family : str, optional
        Lines of one family scatter together, halo by halo. By default a line is alone.

    Examples
    --------
    >>> oxygen = xlim.mock.LineModel("[OIII]", lambda sfr: 1e7 * sfr, scatter=0.3)
    >>> oxygen.line
    '[OIII]88um'
    """

    line: str
    luminosity: Callable[[Numbers], Numbers]
    _: KW_ONLY
    scatter: float = 0.0
    family: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "line", find_line(self.line))
        if not callable(self.luminosity) or not 0 <= self.scatter < np.inf:
            raise ValueError(
                "A LineModel takes a function of the star-formation rate, and a scatter of 0 dex "
                "or more."
            )


def cii_model(*, amplitude: float = 1.0) -> LineModel:
    """Return [CII]: ``log L = log SFR + 7.34``, with 0.4 dex of scatter.

    Parameters
    ----------
    amplitude : float
        A factor on every luminosity.

    Returns
    -------
    LineModel

    Examples
    --------
    >>> round(xlim.mock.cii_model().luminosity(1.0) / 1e7, 2)
    2.19
    """
    return LineModel("[CII]", functools.partial(_power_law, amplitude * 10**7.34, 1.0), scatter=0.4)


def co_model(line: str = "CO(1-0)", *, amplitude: float = 1.0) -> LineModel:
    """Return the CO(1-0) or CO(2-1) of Li et al. (2016), as revised by Keating et al. (2020).

    It has 0.3 dex of scatter; the lightcone adds that of the star-formation rate.

    Parameters
    ----------
    line : {"CO(1-0)", "CO(2-1)"}
    amplitude : float
        A factor on every luminosity.

    Returns
    -------
    LineModel

    Examples
    --------
    >>> round(xlim.mock.co_model("CO(2-1)").luminosity(1.0) / 1e5, 2)
    1.15
    """
    line = _one_of(line, _INFRARED_FITS)
    return LineModel(
        line, _from_infrared(line, *_INFRARED_FITS[line], 10.0, amplitude), scatter=0.3
    )


def interloper_model(line: str) -> LineModel:
    """Return CO(3-2) to CO(7-6) or [CI](1-0), as a fixed multiple of a scattered CO(1-0).

    Parameters
    ----------
    line : str

    Returns
    -------
    LineModel

    Examples
    --------
    >>> xlim.mock.interloper_model("co43").scatter
    0.4
    """
    line = _one_of(line, _LADDER)
    luminosity = _from_infrared(line, *_INFRARED_FITS["CO(1-0)"], 9.76, _LADDER[line])
    return LineModel(line, luminosity, scatter=0.4, family="CO ladder")


def lyman_alpha_model(*, extinction: float = 0.0) -> LineModel:
    """Return Lyman-alpha from recombinations, as in Sun et al. (2021).

    Parameters
    ----------
    extinction : float
        Of the ultraviolet, in magnitudes, the same for every halo.

    Returns
    -------
    LineModel

    Examples
    --------
    >>> round(xlim.mock.lyman_alpha_model().luminosity(1.0) / 1e8, 1)
    1.8
    """
    photons_per_baryon, escaping, from_recombination, reaching_us, helium = (
        4000,
        0.1,
        0.67,
        0.6,
        0.24,
    )
    atoms = (1 - helium) * u.Msun / u.yr / constants.m_p
    photons = photons_per_baryon * atoms * (1 - escaping) * from_recombination * reaching_us
    luminosity = (photons * constants.h * LINES["Lyman-alpha"] * u.Hz).to_value("Lsun")
    return LineModel(
        "Lyman-alpha",
        functools.partial(_power_law, float(luminosity) / 10 ** (extinction / 2.5), 1.0),
    )


def mean_brightness(
    model: LineModel,
    redshift: float,
    *,
    halo_model: HaloModel | None = None,
    times_bias: bool = False,
    units: UnitLike = "uK",
    min_mass: float = 1e10,
    star_formation: StarFormation = star_formation_rate,
    sfr_scatter: float = 0.3,
) -> float:
    """Integrate a line over the mass function, for its mean T or its mean Tb.

    Parameters
    ----------
    model : LineModel
    redshift : float
    halo_model : HaloModel, optional
        By default that of Planck18.
    times_bias : bool
        Weight each halo by its bias.
    units : str or astropy unit
        A multiple of K or of Jy/sr.
    min_mass, star_formation, sfr_scatter
        As for `halo_lightcone`.

    Returns
    -------
    float

    Examples
    --------
    >>> round(xlim.mock.mean_brightness(xlim.mock.co_model(), 2.8), 1)
    1.2
    """
    halo_model = halo_model or HaloModel()
    density, bias = (each[0] for each in tabulated(halo_model, min_mass, (redshift,)))
    rates = star_formation(centres_of(mass_edges(min_mass)), np.asarray(redshift))
    emissivity = (
        density * moments(model, rates, sfr_scatter)[0] * (bias if times_bias else 1)
    ).sum()
    return float(
        emissivity
        * brightness_factor(model.line, np.asarray(redshift), halo_model.cosmology, units)
    )


def brightness_factor(line: str, redshift: Numbers, cosmology: str, units: UnitLike) -> Numbers:
    """Return the brightness of 1 Lsun per comoving Mpc^3."""
    rest, unit = LINES[line] * u.Hz, parse_unit(units, "the result")
    if not (unit.is_equivalent("K") or unit.is_equivalent("Jy/sr")):
        raise ValueError(f"units must be a multiple of K or of Jy/sr, not '{units}'.")
    intensity = (
        constants.c
        / (4 * np.pi * u.sr * rest * load_cosmology(cosmology).H(redshift))
        * u.Lsun
        / u.Mpc**3
    )
    return np.asarray(intensity.to_value(unit, u.brightness_temperature(rest / (1 + redshift))))


def moments(model: LineModel, rates: Numbers, sfr_scatter: float) -> tuple[Numbers, Numbers]:
    """Return the mean luminosity and the mean of its square, over both scatters."""
    deviates, weights = np.polynomial.hermite_e.hermegauss(11)
    luminosities = model.luminosity(rates[..., None] * scatter_factor(sfr_scatter, deviates))
    mean, square = (np.average(luminosities**power, -1, weights) for power in (1, 2))
    return mean, square * np.exp((model.scatter * np.log(10)) ** 2)


def scatter_factor(dex: float, deviates: Numbers) -> Numbers:
    """Turn standard normal deviates into lognormal factors with a mean of 1."""
    sigma = float(dex * np.log(10))
    return np.exp(sigma * deviates - sigma**2 / 2)


def _from_infrared(
    line: str, alpha: float, beta: float, log_infrared: float, factor: float
) -> Callable[[Numbers], Numbers]:
    # The fits are to L' in K km/s pc^2, and L = 4.9e-5 J^3 L'. The paper misprints it without J^3.
    scale = (
        factor
        * 10 ** ((log_infrared - beta) / alpha - 4.31)
        * (LINES[line] / LINES["CO(1-0)"]) ** 3
    )
    return functools.partial(_power_law, scale, 1 / alpha)


def _power_law(scale: float, slope: float, rate: Numbers) -> Numbers:
    return scale * rate**slope


def _one_of(line: str, known: dict[str, Any]) -> str:
    if find_line(line) not in known:
        raise ValueError(f"This model has {', '.join(known)}, not {line}. Make your own LineModel.")
    return find_line(line)
