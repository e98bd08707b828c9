"""Messages that carry their fixes as parts, so that the command can word them as flags."""

from __future__ import annotations

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias


class Fix(enum.Enum):
    """What a user can do, as it is done from Python."""

    SET_LINE = "cube.lim.assign(line='CO(1-0)')"
    SET_REST_FREQUENCY = "rest_frequency"
    SET_BEAM = "cube.lim.assign(beam='4.5 arcmin')"
    SET_TEMPERATURE_UNIT = "cube.lim.assign(units='K')"
    SET_INTENSITY_UNIT = "lim.assign(units='Jy/sr')"
    SET_COSMOLOGY = "lim.assign(cosmology=...)"
    SET_SCRATCH = "xlim.set_options(scratch_dir=...)"
    SET_GUARD = "guard=True"
    SET_K_RANGE = "k_range"
    SUBTRACT_CHANNEL_MEANS = "lim.subtract_mean(per_channel=True)"
    SET_CARDS = "cards={'KEY': value}"
    SET_PATCHES = "patches="
    SET_SIGNAL_POWER = "signal_power"
    SET_NOISE_POWER = "noise_power"
    SET_TRANSFER = "transfer=, from measure_transfer"
    DROP_EMPTY = "drop them with cube.dropna(dim, how='all')"
    USE_CURVED_SKY = 'sky="curved"'
    USE_WINDOW = "errors='window'"
    USE_JACKKNIFE = "errors='jackknife'"
    USE_SIMULATIONS = "estimator.simulate"
    USE_BAND_POWERS = "lim.band_powers"
    READ_CATALOG = "use read_catalog"
    NAME_CUBE = "Name one, or use open_dataset"
    PLOT_ONE = "Plot one with dataset['name'].lim.plot()"


class Option(NamedTuple):
    """An argument with its value, as Python takes it and as the command does."""

    python: str
    shell: str


Part: TypeAlias = "str | Fix | Option"


class Advice(str):
    """A message made of text and fixes. As a string, it speaks of Python."""

    parts: tuple[Part, ...]

    def __new__(cls, *parts: Part) -> Advice:
        self = super().__new__(cls, "".join(_worded(part, {}) for part in parts))
        self.parts = parts
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Advice, self.parts


def message_of(problem: BaseException | str) -> str:
    """Return an error's or a warning's message, which is still `Advice` if it was given some."""
    given = getattr(problem, "args", (problem,))
    return next((each for each in given if isinstance(each, Advice)), str(problem))


def reworded(problem: BaseException | str, wording: Mapping[Fix, str]) -> str:
    """Return a message with its fixes in other words."""
    return _worded(message_of(problem), wording)


def _worded(part: Part, wording: Mapping[Fix, str]) -> str:
    if isinstance(part, Advice):
        return "".join(_worded(each, wording) for each in part.parts)
    if isinstance(part, Option):
        return part.shell if wording else part.python
    return wording.get(part, part.value) if isinstance(part, Fix) else part
