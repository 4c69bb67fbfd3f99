"""What a protocol moves: the temperature, one key of the model, or both in turn.

General code knows a control's value only as a real number, which may be 0 or negative. It asks the
control for whatever else it needs: how large a small step is, and which way is fast.
"""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer

from kmc.arrays import Array
from kmc.kernels.schedule import INFINITE, ZERO
from kmc.settings import Number, not_boolean

_COLDEST, _HOTTEST = 1e-100, 1e100  # of the temperatures that are neither
UNSET = 1e-125  # stands in for the temperature of a protocol that gives none


def stand_in(T: float) -> float:
    """The temperature as the models take it."""
    return ZERO if T == 0 else INFINITE if math.inf == T else T


def as_given(T: float) -> float:
    """The temperature as a user writes it; NaN if there is none."""
    return {ZERO: 0.0, INFINITE: math.inf, UNSET: math.nan}.get(T, T)


def _checked(T: float) -> float:
    if stand_in(T) not in (ZERO, INFINITE) and not _COLDEST <= T <= _HOTTEST:
        raise ValueError("it should be 0, inf, or positive (from 1e-100 to 1e100)")
    return stand_in(T)


def _written(T: float) -> float | str:
    """Strict JSON has no infinity."""
    return "inf" if T == INFINITE else as_given(T)


# The type of a setting that holds a temperature.
Temperature = Annotated[
    float, BeforeValidator(not_boolean), AfterValidator(_checked), PlainSerializer(_written)
]


# The type of a setting that holds a value of a model's key.
KeyValue = Annotated[Number, Field(ge=-_HOTTEST, le=_HOTTEST)]


class Control(ABC):
    """Its values are in the model's unit, unless a method says otherwise."""

    key: str  # of the model; empty for the temperature alone

    # What a value stands for.

    @abstractmethod
    def temperature(self, value: float) -> float: ...

    @abstractmethod
    def setting(self, value: float) -> float:
        """The value of the model's `key`."""

    def corners_between(self, first: float, last: float) -> list[float]:
        """Those two, and the values between them at which it turns to move something else."""
        return [first, last]

    def is_finite(self, value: float) -> bool:
        """Whether a jump from or to it has a size."""
        return True

    # Its unit.

    def for_the_model(self, given: float) -> float:
        """The value that the model takes, for one given in the user's unit."""
        return given

    # Which end is fast. Of a key, nothing is known, and any value will do.

    def fastest(self, values: Iterable[float]) -> float:
        return max(values, key=self.temperature)

    def slowest(self, values: Iterable[float]) -> float:
        return min(values, key=self.temperature)

    def reworded(self, message: str) -> str:
        """A message about the Kovacs protocol's T0, T1 and T, in the control's own keys."""
        return message


class Steppable(Control):
    """A control with one real value, as the Kovacs protocol and linear response need."""

    @abstractmethod
    def scale(self, value: float) -> float:
        """A positive change beside which a step from that value is small."""

    def stepped(self, value: float, share: Any) -> Any:
        """The value, moved by that share of its scale."""
        return value + share * self.scale(value)

    def share_of_step(self, value: float, origin: float) -> float:
        """The share by which the origin is `stepped` to the value."""
        return (value - origin) / self.scale(origin)

    def coupling(self, value: float) -> float:
        """The coordinate in which the logarithms of equilibrium's weights are nearest to linear."""
        return value

    def stepped_in_coupling(self, value: float, share: Any) -> Any:
        """The value at which that coordinate has moved by the share of its own scale."""
        return self.stepped(value, share)


def steppable(control: Control) -> Steppable:
    """The control of a Kovacs protocol, which is never a path."""
    assert isinstance(control, Steppable)
    return control


_UNDERCOOLED = 0.7  # of a temperature: where annealing for it ends
_COLDEST_SCANNED = 1e-7  # of a scan's hot end: where it begins in place of T = 0


@dataclass(frozen=True)
class TemperatureControl(Steppable):
    """Models see k_B·T, in the unit of their energies."""

    k_B: float = 1.0
    key: str = ""

    # At the first, every configuration is equally likely; at the second, equilibrium is the ground
    # state.
    disordered: ClassVar[float] = INFINITE
    frozen: ClassVar[float] = ZERO
    unset: ClassVar[float] = UNSET

    def temperature(self, value: float) -> float:
        return value

    def setting(self, value: float) -> float:
        return math.nan

    def is_finite(self, value: float) -> bool:
        return value != INFINITE

    def for_the_model(self, given: float) -> float:
        return given if given in (ZERO, INFINITE, UNSET) else self.k_B * given

    def shown(self, value: float) -> float:
        """The number that the user would write for it."""
        return as_given(value) / self.k_B

    def scale(self, value: float) -> float:
        return value

    def stepped(self, value: float, share: float) -> float:
        return max(value * (1 + share), ZERO)

    def share_of_step(self, value: float, origin: float) -> float:
        return value / origin - 1

    def coupling(self, value: float) -> float:
        return 1 / value

    def stepped_in_coupling(self, value: float, share: Any) -> Any:
        return value / (1 + share)

    def annealing(self, value: float, melted: float, stages: int) -> Array:
        """Values that lead slowly from where nothing is slow, which is at `melted` or beyond, to a
        little past the value."""
        ladder = np.geomspace(max(melted, value), _UNDERCOOLED * value, stages)
        return ladder.clip(_COLDEST, _HOTTEST)

    def scan(self, first: float, last: float, points: int) -> Array:
        """Rising values between those two, which are dense where a model changes fast."""
        return np.geomspace(max(first, _COLDEST_SCANNED * last), last, points)


TEMPERATURE = TemperatureControl()


@dataclass(frozen=True)
class KeyControl(Steppable):
    """A key of the model moves, and the temperature is held."""

    key: str
    T: float
    size: float = 1.0  # the scale of its steps, which cannot be relative

    def temperature(self, value: float) -> float:
        return self.T

    def setting(self, value: float) -> float:
        return value

    def scale(self, value: float) -> float:
        return self.size

    def converted(self, thermal: TemperatureControl) -> Self:
        """With k_B·T for the user's temperature."""
        return replace(self, T=thermal.for_the_model(self.T))

    def reworded(self, message: str) -> str:
        return re.sub(r"\bT([01]?)\b", r"X\1", message.replace("raise T1", "change T1"))


@dataclass(frozen=True)
class PathControl(Control):
    """A history in both. It is a path in the plane of the temperature and the key, whose corners
    are the start and the end of each stage. A value is a place along it: 1 at the first corner, 2
    at the next, and between two corners on the straight line that a ramp follows."""

    key: str
    temperatures: tuple[float, ...]  # [corner]
    settings: tuple[float, ...]

    @staticmethod
    def _between(corners: tuple[float, ...], value: float) -> float:
        corner, share = divmod(float(value) - 1, 1)
        first = corners[int(corner)]
        if not share:
            return first
        last = corners[int(corner) + 1]
        return min(max(first + (last - first) * share, min(first, last)), max(first, last))

    def temperature(self, value: float) -> float:
        return self._between(self.temperatures, value)

    def setting(self, value: float) -> float:
        return self._between(self.settings, value)

    def corners_between(self, first: float, last: float) -> list[float]:
        return [first, *map(float, range(math.floor(first) + 1, math.ceil(last))), last]

    def converted(self, thermal: TemperatureControl) -> Self:
        """With k_B·T for the user's temperatures."""
        return replace(self, temperatures=tuple(map(thermal.for_the_model, self.temperatures)))
