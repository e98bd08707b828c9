"""A model of the power spectrum, as a function of the wavevector."""

from __future__ import annotations

import functools
import inspect
import numbers
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xlim._types import Numbers, QuantityLike, UnitLike
from xlim.cube.bins import bin_dims, magnitude
from xlim.cube.quantities import conversion, parse_unit, product_text, split_quantity, unit_text
from xlim.fourier.grid import ModeFunction
from xlim.models.averaging import mode_means


class Term(NamedTuple):
    """``factor * function(k_perp, k_par)``, in ``units`` unless the function gives its own."""

    function: ModeFunction | None  # None for a constant
    units: str | None = None
    factor: float = 1.0
    is_isotropic: bool = True


class PowerModel:
    """A model of the power spectrum, which says what its function's arguments are.

    Make one with `of_k`, `of_k_mu` or `of_k_perp_k_par`. Every argument that takes a model of power
    takes it. Models can be added and subtracted, multiplied and divided by numbers, and given a
    constant, such as shot noise. ``model(k_perp, k_par)`` returns its values, in its ``units``.

    Wavenumbers are in 1/Mpc, with no h. A model with no ``units`` is in those of the spectrum that
    it is compared with, or of a model that it is added to.

    Examples
    --------
    >>> kaiser = xlim.PowerModel.of_k_mu(lambda k, mu: 100 / k * (1 + 0.5 * mu**2) ** 2)
    >>> float((2 * kaiser + 50)(0.0, 0.1))
    4550.0
    """

    __array_ufunc__ = None  # so that NumPy's numbers and astropy's quantities defer to __rmul__

    def __init__(
        self,
        _terms: tuple[Term, ...],
        _units: str | None = None,
        _h: float | None = None,
        _name: str = "The model",
    ) -> None:
        self._terms, self._units, self._h, self._name = _terms, _units, _h, _name

    @classmethod
    def of_k(cls, function: Callable[..., Any], *, units: UnitLike | None = None) -> PowerModel:
        """Make an isotropic model.

        Parameters
        ----------
        function : callable
            ``function(k)``, of an array. It returns an array or a quantity.
        units : str or astropy unit, optional
            Of the function's bare numbers, such as ``"uK2 Mpc3"``.
        """
        return _of(functools.partial(_at_k, _checked(function)), units, is_isotropic=True)

    @classmethod
    def of_k_mu(cls, function: Callable[..., Any], *, units: UnitLike | None = None) -> PowerModel:
        """Make a model of k and of mu, the cosine of its angle to the line of sight.

        Parameters
        ----------
        function : callable
            ``function(k, mu)``, of arrays, with mu from 0 to 1.
        units : str or astropy unit, optional
            As for `of_k`.
        """
        return _of(functools.partial(_at_k_mu, _checked(function)), units, is_isotropic=False)

    @classmethod
    def of_k_perp_k_par(
        cls, function: Callable[..., Any], *, units: UnitLike | None = None
    ) -> PowerModel:
        """Make a model of the wavenumbers across the line of sight and along it.

        Parameters
        ----------
        function : callable
            ``function(k_perp, k_par)``, of arrays that are 0 or more.
        units : str or astropy unit, optional
            As for `of_k`.
        """
        return _of(_checked(function), units, is_isotropic=False)

    @property
    def units(self) -> str | None:
        """The unit of its values, if it states one."""
        return self._units

    @property
    def is_isotropic(self) -> bool:
        """Whether it depends on k alone."""
        return all(term.is_isotropic for term in self._terms)

    def __call__(self, k_perp: Any, k_par: Any) -> Numbers:
        k_perp, k_par = np.asarray(k_perp, float), np.asarray(k_par, float)
        shape, units, total = np.broadcast(k_perp, k_par).shape, self._units, None
        for function, own, factor, _ in self._terms:
            values, given = split_quantity(function(k_perp, k_par) if function else 1.0, self._name)
            if values.shape != shape and not _spreads_over(values.shape, shape):
                raise ValueError(
                    f"{self._name} has shape {values.shape}, but must give one value for each k."
                )
            if (given := own if given is None else str(given)) is not None:
                units = units or given
                factor = factor * conversion(given, units, self._name, h=self._h)
            values = values if factor == 1 else factor * values
            total = values if total is None else total + values
        assert total is not None
        return total if total.shape == shape else np.broadcast_to(total, shape)

    def bin_means(self, spectrum: xr.Dataset) -> xr.Variable:
        """Return the model's mean over the modes of each of a spectrum's bins, with no window."""
        dims = bin_dims(spectrum)
        centres = np.meshgrid(*(spectrum[dim].values for dim in dims), indexing="ij")
        central = self(*centres) if len(dims) == 2 else self(centres[0], 0 * centres[0])
        if not any(term.function for term in self._terms):
            return xr.Variable(dims, central.copy())
        # An interpolator may stop short of the outer bins' edges, and give NaN or refuse beyond.
        try:
            means = mode_means(self, spectrum)
        except ValueError:
            held = functools.partial(_held_within, magnitude(spectrum).values, self)
            means = mode_means(held, spectrum)
        return xr.Variable(dims, np.where(np.isfinite(means), means, central))

    def __add__(self, other: PowerModel | QuantityLike) -> PowerModel:
        if not isinstance(other, PowerModel):
            other = constant(other, "What is added to a PowerModel")
        units = self._units or other._units
        terms = (term._replace(units=term.units or units) for term in self._terms + other._terms)
        return PowerModel(tuple(terms), units)

    def __mul__(self, factor: QuantityLike) -> PowerModel:
        value, unit = _one_number(factor, "A PowerModel's factor")
        if unit is None:
            terms = (term._replace(factor=term.factor * value) for term in self._terms)
            return PowerModel(tuple(terms), self._units)
        if self._units is None:
            raise TypeError(f"Give the model its own units= before you multiply it by {unit}.")
        units = product_text(self._units, unit)
        return PowerModel((Term(self, units, value, self.is_isotropic),), units)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> PowerModel:
        return self * -1

    def __sub__(self, other: PowerModel | QuantityLike) -> PowerModel:
        return -(-self + other)

    def __rsub__(self, other: QuantityLike) -> PowerModel:
        return -self + other

    def __truediv__(self, divisor: float) -> PowerModel:
        return self * (1 / divisor)

    def __repr__(self) -> str:
        arguments = "k" if self.is_isotropic else "k_perp and k_par"
        return f"<PowerModel of {arguments}{f', in {self._units}' if self._units else ''}>"


def constant(value: Any, name: str) -> PowerModel:
    """Return the model of white power."""
    factor, unit = _one_number(value, name)
    return PowerModel((Term(None, unit, factor),), unit)


def in_units(model: PowerModel, units: str | None, h: float, name: str) -> PowerModel:
    """Return a model whose values are in these units, and which messages call by this name."""
    return PowerModel(model._terms, units, h, name)


# The usual names of a function's arguments, with no underscores.
_ARGUMENTS = {
    "k": "k|kk|ks|kmag|kabs",
    "mu": "mus?|\N{GREEK SMALL LETTER MU}|muk|cos.*",
    "k_perp": "k(perp.*|per|trans.*|t|xy)",
    "k_par": "k(par.*|pa|los|z|rad.*|l|ll)",
}


def of_bare_function(function: Callable[..., Any], name: str) -> PowerModel:
    """Read a function of k, or one of two arguments as `of_wavevector` does."""
    names, needs_two = _arguments_of(function)
    if needs_two or {*map(_meaning, names)} in ({"k", "mu"}, {"k_perp", "k_par"}):
        return PowerModel.of_k_perp_k_par(_of_wavevector(function, names, name))
    return PowerModel.of_k(function)


def of_wavevector(function: Callable[..., Any], name: str) -> ModeFunction:
    """Read a function of (k_perp, k_par), unless its arguments' names say that they are not."""
    return _of_wavevector(function, _arguments_of(function)[0], name)


def _of_wavevector(function: Callable[..., Any], names: list[str], name: str) -> ModeFunction:
    meanings = tuple(map(_meaning, names))
    if meanings in (("mu", "k"), ("k_par", "k_perp")):
        function, meanings = functools.partial(_swapped, function), meanings[::-1]
    if meanings == ("k", "mu"):
        return functools.partial(_at_k_mu, function)
    if "mu" in meanings or meanings == ("k", None):
        raise TypeError(
            f"{name} is a function of ({', '.join(names)}), where two arguments mean (k_perp, "
            "k_par). Name them so, or use xlim.PowerModel.of_k, .of_k_mu or .of_k_perp_k_par."
        )
    return function


def _arguments_of(function: Callable[..., Any]) -> tuple[list[str], bool]:
    """Return the names of the first two positional arguments, and whether one is not enough."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in with no signature
        return [], False
    ordered = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return [p.name for p in ordered[:2]], sum(p.default is p.empty for p in ordered) > 1


@functools.lru_cache(maxsize=256)
def _meaning(argument: str) -> str | None:
    plain = argument.replace("_", "").lower()
    return next((key for key, names in _ARGUMENTS.items() if re.fullmatch(names, plain)), None)


def _of(function: ModeFunction, units: UnitLike | None, *, is_isotropic: bool) -> PowerModel:
    text = None if units is None else unit_text(parse_unit(units, "the model"))
    return PowerModel((Term(function, text, 1.0, is_isotropic),), text)


def _checked(function: Callable[..., Any]) -> Callable[..., Any]:
    if not callable(function):
        raise TypeError(f"A PowerModel is made from a function, not {type(function).__name__}.")
    return function


def _one_number(value: Any, name: str) -> tuple[float, str | None]:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value), None
    values, unit = split_quantity(value, name)
    if values.ndim:
        raise TypeError(f"{name} must be one number or quantity, not an array.")
    return float(values), None if unit is None else str(unit)


def _spreads_over(shape: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    pairs = zip(shape, whole, strict=False)
    return not shape or (len(shape) == len(whole) > 1 and all(n in (1, m) for n, m in pairs))


def _at_k(function: Callable[..., Any], k_perp: Numbers, k_par: Numbers) -> Any:
    return function(np.sqrt(k_perp * k_perp + k_par * k_par))  # several times faster than hypot


def _at_k_mu(function: Callable[..., Any], k_perp: Numbers, k_par: Numbers) -> Any:
    k = np.sqrt(k_perp * k_perp + k_par * k_par)
    return function(k, k_par / np.maximum(k, 1e-300))


def _swapped(function: Callable[..., Any], first: Numbers, second: Numbers) -> Any:
    return function(second, first)


def _held_within(k: Numbers, function: ModeFunction, k_perp: Numbers, k_par: Numbers) -> Numbers:
    asked = np.hypot(k_perp, k_par)
    scale = asked.clip(k.min() * (1 + 1e-12), k.max() * (1 - 1e-12)) / asked
    return function(k_perp * scale, k_par * scale)
