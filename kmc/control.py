"""The parameter that a protocol moves. So far that is always the temperature.

General code knows a control's value only as a real number, which may be 0 or negative. It asks the
control for whatever else it needs: how large a small step is, and which way is fast.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, PlainSerializer

from kmc.arrays import Array
from kmc.settings import not_boolean

# These stand in for T = 0 and T = ∞, so that every formula takes its limit without dividing by 0.
ZERO, INFINITE = 1e-150, 1e150
_COLDEST, _HOTTEST = 1e-100, 1e100  # of the temperatures that are neither


def stand_in(T: float) -> float:
    """The temperature as the models take it."""
    return ZERO if T == 0 else INFINITE if math.inf == T else T


def as_given(T: float) -> float:
    """The temperature as a user writes it."""
    return 0.0 if T == ZERO else math.inf if T == INFINITE else T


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


class Control(ABC):
    """Its values are in the model's unit, unless a method says otherwise."""

    # Its range.

    @property
    @abstractmethod
    def disordered(self) -> float:
        """The value at which every configuration is equally likely, so that one can be drawn."""

    @property
    @abstractmethod
    def frozen(self) -> float:
        """The value at which equilibrium is the ground state."""

    @abstractmethod
    def is_finite(self, value: float) -> bool: ...

    @abstractmethod
    def within_range(self, values: Any) -> Any:
        """The nearest values that it can take."""

    # Its unit.

    @property
    @abstractmethod
    def unit(self) -> float:
        """One of the user's units, in the model's."""

    @abstractmethod
    def for_the_model(self, given: float) -> float:
        """The value that the model takes, for one given in the user's unit."""

    @abstractmethod
    def as_given(self, value: float) -> float:
        """The number that the value stands for, in the same unit."""

    def shown(self, value: float) -> float:
        """The number that the user would write for it."""
        return self.as_given(value) / self.unit

    # Which end is fast.

    @abstractmethod
    def fastest(self, values: Iterable[float]) -> float: ...

    @abstractmethod
    def slowest(self, values: Iterable[float]) -> float: ...

    # Steps.

    @abstractmethod
    def scale(self, value: float) -> float:
        """A positive change beside which a step from that value is small."""

    @abstractmethod
    def stepped(self, value: float, share: float) -> float:
        """The value, moved by that share of its scale."""

    @abstractmethod
    def share_of_step(self, value: float, origin: float) -> float:
        """The share by which the origin is `stepped` to the value."""

    @abstractmethod
    def coupling(self, value: float) -> float:
        """The coordinate in which the logarithms of equilibrium's weights are linear."""

    @abstractmethod
    def stepped_in_coupling(self, value: float, share: Any) -> Any:
        """The value at which that coordinate has moved by the share of its own scale."""

    @abstractmethod
    def annealing(self, value: float, melted: float, stages: int) -> Array:
        """Values that lead slowly from where nothing is slow, which is at `melted` or beyond, to a
        little past the value."""

    @abstractmethod
    def scan(self, first: float, last: float, points: int) -> Array:
        """Rising values between those two, which are dense where a model changes fast."""


_UNDERCOOLED = 0.7  # of a temperature: where annealing for it ends
_COLDEST_SCANNED = 1e-7  # of a scan's hot end: where it begins in place of T = 0


@dataclass(frozen=True)
class TemperatureControl(Control):
    """Models see k_B·T, in the unit of their energies."""

    k_B: float = 1.0

    @property
    def disordered(self) -> float:
        return INFINITE

    @property
    def frozen(self) -> float:
        return ZERO

    def is_finite(self, value: float) -> bool:
        return value != INFINITE

    def within_range(self, values: Any) -> Any:
        return np.maximum(values, ZERO)

    @property
    def unit(self) -> float:
        return self.k_B

    def for_the_model(self, given: float) -> float:
        return given if given in (ZERO, INFINITE) else self.k_B * given

    def as_given(self, value: float) -> float:
        return as_given(value)

    def fastest(self, values: Iterable[float]) -> float:
        return max(values)

    def slowest(self, values: Iterable[float]) -> float:
        return min(values)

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
        ladder = np.geomspace(max(melted, value), _UNDERCOOLED * value, stages)
        return ladder.clip(_COLDEST, _HOTTEST)

    def scan(self, first: float, last: float, points: int) -> Array:
        return np.geomspace(max(first, _COLDEST_SCANNED * last), last, points)


TEMPERATURE = TemperatureControl()
