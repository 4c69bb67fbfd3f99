"""What a protocol can move: the temperature, or one key of the model.

An `Axis` gives the condition at each real value of its control, and says how large a small step is.
The Kovacs protocol, linear response and ramps all go along one. A new kind of control is a new one.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np

from kmc.arrays import Array
from kmc.core.conditions import Condition, Family, States
from kmc.core.equations import central_slope
from kmc.core.fields import field_named
from kmc.core.kernel import Drift
from kmc.core.settings import suggest
from kmc.errors import InputError
from kmc.kernels.call import ZERO, Schedule

_WITHIN = 0.9  # of the scale: the largest step that is ever taken
_MOST_TRIES = 12
_MOST_GROWTH = 2.0**10  # in one try
_MOST_HALVINGS = 80


@dataclass(frozen=True)
class Axis(ABC):
    family: Family = field(repr=False)

    @property
    def key(self) -> str:
        """The key of the model that it moves, if any."""
        return ""

    @abstractmethod
    def at(self, value: float) -> Condition: ...

    @abstractmethod
    def course(self, part: Schedule, whole: Schedule) -> Schedule | Drift:
        """That part of a whole ramp, as the kernels take it."""

    @abstractmethod
    def scale(self, value: float) -> float:
        """A positive change beside which a step from that value is small."""

    def stepped(self, value: float, share: float) -> float:
        """The value, moved by that share of its scale."""
        return value + share * self.scale(value)

    def share_of_step(self, value: float, origin: float) -> float:
        """The share by which the origin is `stepped` to the value."""
        return (value - origin) / self.scale(origin)

    def coupling(self, value: float) -> float:
        """The coordinate in which the logarithms of equilibrium's weights are nearest to linear."""
        return value

    def stepped_in_coupling(self, value: float, share: float) -> float:
        """The value at which that coordinate has moved by the share of its own scale."""
        return self.stepped(value, share)

    def slope(self, states: States[Any], value: float) -> Array:
        """The derivative of the equilibrium along it."""
        return central_slope(
            lambda a, b: states.shift(self.at(a), self.at(b)), value, self.scale(value)
        )


@dataclass(frozen=True)
class TemperatureAxis(Axis):
    X: float = 0.0  # the value of the family's key, which is held

    def at(self, value: float) -> Condition:
        return Condition(self.family, float(value), self.X)

    def course(self, part: Schedule, whole: Schedule) -> Schedule:
        return part

    def scale(self, value: float) -> float:
        return value

    def stepped(self, value: float, share: float) -> float:
        return max(value * (1 + share), ZERO)

    def share_of_step(self, value: float, origin: float) -> float:
        return value / origin - 1

    def coupling(self, value: float) -> float:
        return 1 / value

    def stepped_in_coupling(self, value: float, share: float) -> float:
        return value / (1 + share)

    def slope(self, states: States[Any], value: float) -> Array:
        return np.asarray(states.at(self.X).equilibrium_slope(value))


@dataclass(frozen=True)
class KeyAxis(Axis):
    T: float  # which is held
    size: float = 1.0  # the scale of its steps, which cannot be relative: a key may be 0

    @property
    def key(self) -> str:
        return self.family.key

    def at(self, value: float) -> Condition:
        return Condition(self.family, self.T, float(value))

    def course(self, part: Schedule, whole: Schedule) -> Drift:
        family, value_at = self.family, whole._replace(duration=1.0).at
        first, last = ((end - whole.start) / (whole.end - whole.start) for end in part[:2])
        return Drift(
            self.key,
            lambda share: family.at(value_at(share)),
            lambda share: family.unprepared(float(value_at(share))),
            self.T,
            part.duration,
            (first, last),
            family.prepared.setdefault((self.T, whole), {}),
        )

    def scale(self, value: float) -> float:
        return self.size

    def scaled_for(self, X0: float, X1: float, X: float) -> "KeyAxis":
        """With its scale at X. Where the equilibrium is known, that is about the change that alters
        its probabilities by their own size. Elsewhere it is taken from the jumps. It is a power of
        two, and steps of nearly its size to either side stay within the key's range."""
        family, size = self.family, _power_of_two(2 * max(abs(X0 - X), abs(X1 - X)))
        with suppress(InputError):  # there is no one stationary state, or a step left the range
            if states := family.levels or family.chain:
                size = (
                    _of_the_equilibrium(family, lambda X: states.equilibrium(self.at(X)), X, size)
                    or size
                )
        return replace(self, size=_within_range(family, X, size))


def _power_of_two(size: float) -> float:
    return 2.0 ** math.ceil(math.log2(size))


def _relative_change(p: Array, q: Array) -> float:
    """For small ones, the root mean square of ln(q/p). The likeliest state is left out, since in
    the cold it has all the weight, and hardly changes."""
    others = np.arange(len(p)) != p.argmax()
    weight = p[others].sum()
    return 2 * math.sqrt(((np.sqrt(q) - np.sqrt(p))[others] ** 2).sum() / weight) if weight else 0.0


def _within_range(family: Family, X: float, size: float) -> float:
    for _ in range(_MOST_HALVINGS):
        if all(family.allows(X + side * _WITHIN * size) for side in (1, -1)):
            break
        size /= 2
    return size


def _of_the_equilibrium(
    family: Family, equilibrium: Callable[[float], Array], X: float, size: float
) -> float | None:
    """The step is brought to where the change is small and not yet rounding, and so in proportion
    to it. None if the equilibrium does not move."""
    p, step = equilibrium(X), _within_range(family, X, size) / 2
    for _ in range(_MOST_TRIES):
        change = max(_relative_change(p, equilibrium(X + side * step)) for side in (1, -1))
        if not change:
            return None
        if 1e-9 < change < 1e-2:
            return _power_of_two(step / change)
        step *= min(max(1e-3 / change, 1 / _MOST_GROWTH), _MOST_GROWTH)
    return None


def _types_in(annotation: Any) -> set[type]:
    """Those of a union, but not those inside a list or a table."""
    if isinstance(annotation, type) and not get_args(annotation):
        return {annotation}
    if isinstance(getattr(annotation, "__origin__", None), type) and not hasattr(
        annotation, "__metadata__"
    ):
        return set()
    return set().union(*map(_types_in, get_args(annotation)))


def _sort_of(model: Any, key: str) -> type | None:
    """Real or Integral, if the field holds such a number."""
    types = _types_in(type(model).model_fields[key].annotation)
    if types <= {Any}:
        types = {type(getattr(model, key))}
    numbers = [each for each in types - {bool} if issubclass(each, Real)]
    if not numbers:
        return None
    return Integral if all(issubclass(each, Integral) for each in numbers) else Real


def movable_keys(model: Any) -> list[str]:
    fields, quenched = getattr(type(model), "model_fields", {}), getattr(model, "_quenched", ())
    return [key for key in fields if _sort_of(model, key) is Real and key not in quenched]


def checked_key(model: Any, given: str) -> str:
    """The key in its proper spelling. Refuses one that a protocol cannot move."""
    key = field_named(type(model), given) if hasattr(type(model), "model_fields") else None
    movable, refused = movable_keys(model), f"protocol.control = {given!r}"
    if key is not None and key in movable:
        return key
    choices = "write the model as a class whose field it is, as in kovacs examples"
    if movable:
        choices = f"use one of {', '.join(movable)}"
    if key is None and given.lower() in ("t", "temperature"):
        raise InputError(f"{refused} is no key of [model]; to jump it, give only T0, T1 and T")
    if key is None:
        remedy = suggest(given, movable) if movable else choices
        raise InputError(f"{refused} is no key of this model; {remedy}")
    if key in getattr(model, "_quenched", ()):
        raise InputError(f"{refused} changes the set of states, or their disorder; {choices}")
    cause = "a whole number" if _sort_of(model, key) is Integral else "not one number"
    raise InputError(f"{refused} is {cause}, and a control takes real values; {choices}")
