"""The Kovacs protocol as a user gives it, and its baseline: where K* is 0."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from kmc.core.control import KeyAxis, TemperatureAxis
from kmc.core.history import LONGEST, KeyValue, Temperature, Time, as_given
from kmc.core.protocol import Jumps, Protocol, Timeline
from kmc.core.settings import Settings
from kmc.errors import InputError, NeverCrosses

_USE_THE_WAIT = 'use baseline = "wait" with a protocol.waiting_time'


@dataclass(frozen=True)
class Baseline:
    """The equilibrium at T, which is the default. Refusals take the followed quantity's name,
    and the letter T or X of the control."""

    # Whether the system may go on aging, so that K* passes through zero and away. The hump is then
    # the highest point before that, and nothing may assume that it returns to zero.
    ages: ClassVar[bool] = False
    is_end_of_wait: ClassVar[bool] = False
    why_no_linear_response: ClassVar[str | None] = None

    @property
    def value(self) -> float | None:
        """The number, if the user gave one."""
        return None

    @property
    def setting(self) -> float | Literal["wait"] | None:
        """The value of protocol.baseline that gives this baseline."""
        return self.value

    def description(self, T: str) -> str:
        return f"equilibrium at {T}"

    def require_fit(self, waiting_time: float | None) -> None:
        """Refuses a wait that does not go with it."""

    def without_scale(self, name: str, T: str) -> NeverCrosses:
        """The refusal where simulation cannot tell the start from it."""
        return NeverCrosses(
            f"simulation cannot tell the equilibrium {name} at protocol.{T}0 from that at {T}; "
            "move them apart, test them to a lower ensemble.equilibrium_error, or use "
            "protocol.stages"
        )

    def never_reached(self, name: str, T: str) -> NeverCrosses:
        """The refusal where the exact mean does not get there in the wait."""
        return NeverCrosses(
            f"at protocol.{T}1 the mean {name} never reaches its equilibrium value at "
            f"protocol.{T}, or not within a time that float64 can hold; change {T}1, or give "
            "protocol.waiting_time"
        )


@dataclass(frozen=True)
class _OutOfEquilibrium(Baseline):
    ages = True
    why_no_linear_response = "linear response is about equilibrium, and protocol.baseline is not"
    _remedy: ClassVar[str]

    def without_scale(self, name: str, T: str) -> NeverCrosses:
        return NeverCrosses(
            f"the {name} starts where protocol.baseline is, as far as simulation can tell, so K* "
            f"has no scale; {self._remedy}"
        )


@dataclass(frozen=True)
class _AtANumber(_OutOfEquilibrium):
    number: float
    _remedy = "move the baseline"

    @property
    def value(self) -> float:
        return self.number

    def description(self, T: str) -> str:
        return f"the baseline of {self.number:g}"

    def require_fit(self, waiting_time: float | None) -> None:
        if waiting_time is not None:
            raise InputError(
                "protocol.baseline and protocol.waiting_time would both end the wait; remove one, "
                'or use baseline = "wait"'
            )

    def never_reached(self, name: str, T: str) -> NeverCrosses:
        return NeverCrosses(
            f"at protocol.{T}1 the mean {name} never reaches protocol.baseline; give one nearer "
            f"to its start, or {_USE_THE_WAIT}"
        )


@dataclass(frozen=True)
class _EndOfWait(_OutOfEquilibrium):
    is_end_of_wait = True
    _remedy = "lengthen protocol.waiting_time"

    @property
    def setting(self) -> Literal["wait"]:
        return "wait"

    def description(self, T: str) -> str:
        return "its value at the end of the wait"

    def require_fit(self, waiting_time: float | None) -> None:
        if not waiting_time:
            raise InputError(
                'protocol.baseline = "wait" measures from the end of a given wait; add a '
                "protocol.waiting_time above 0"
            )


EQUILIBRIUM = Baseline()


def baseline_of(given: Any) -> Baseline:
    """The one that protocol.baseline names."""
    word = given.strip().lower() if isinstance(given, str) else None
    if given is None or word == "equilibrium":
        return EQUILIBRIUM
    if word == "wait":
        return _EndOfWait()
    if isinstance(given, Real) and not isinstance(given, bool) and abs(float(given)) <= LONGEST:
        return _AtANumber(float(given))
    raise InputError(
        f'protocol.baseline = {given!r} is not allowed: it should be a number, "wait" or '
        '"equilibrium"'
    )


def same_in_both(name: str, T: str) -> NeverCrosses:
    return NeverCrosses(
        f"the equilibrium {name} is the same at protocol.{T}0 and protocol.{T} as far as float64 "
        "can tell, so K* has no scale; move them apart, or use protocol.stages"
    )


class GivenJumps(Settings):
    """Jumps of the temperature, or of the key that is the `control` while T is held."""

    table: ClassVar[str] = "protocol"

    T0: Temperature | None = None
    T1: Temperature | None = None
    T: Temperature | None = None
    control: str | None = None
    X0: KeyValue | None = None
    X1: KeyValue | None = None
    X: KeyValue | None = None
    waiting_time: Time | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        require_one_control(self.control, [key for key, value in self if value is not None])
        letter = "T" if self.control is None else "X"
        for key in (f"{letter}0", f"{letter}1", letter):
            if getattr(self, key) is None:
                raise InputError(f"protocol.{key} is missing; add it")
        first, second, last = self.values
        if not min(first, second) < last < max(first, second):
            raise InputError(
                f"protocol.{letter} = {last:.12g} is not allowed: it should lie strictly between "
                f"{letter}0 = {first:.12g} and {letter}1 = {second:.12g}; for any other history, "
                "use protocol.stages"
            )
        return self

    @property
    def values(self) -> list[float]:
        """The three of the control."""
        if self.control is None:
            return [as_given(T) for T in (self.T0, self.T1, self.T) if T is not None]
        return [X for X in (self.X0, self.X1, self.X) if X is not None]

    @property
    def timeline(self) -> Timeline:
        """Its two stages take no time yet."""
        values, nothing = np.array(self.values), np.full(3, np.nan)
        held = np.full(3, math.nan if self.T is None else as_given(self.T))
        T, X = (held, values) if self.control else (values, nothing)
        return Timeline(
            float(T[0]), float(X[0]), T[1:], X[1:], np.zeros(2), nothing[1:], self.control or ""
        )


def jumps_of(protocol: Protocol, waiting_time: float | None) -> Jumps:
    """The Kovacs protocol that has those three conditions."""
    start, wait, end = protocol.conditions
    if not protocol.family.key:
        return Jumps(TemperatureAxis(protocol.family), (start.T, wait.T, end.T), waiting_time)
    values = start.X, wait.X, end.X
    return Jumps(KeyAxis(protocol.family, end.T).scaled_for(*values), values, waiting_time)


def require_one_control(control: str | None, keys: Collection[str]) -> None:
    """Refuses a Kovacs protocol whose keys mix jumps of the temperature and of a model's key."""
    of_X = [key for key in ("X0", "X1", "X") if key in keys]
    of_T = [key for key in ("T0", "T1", "T0_ratio", "T1_ratio") if key in keys]
    if of_T and (of_X or control is not None):
        raise InputError(
            f"protocol.{' and '.join(of_T)} cannot go with {' and '.join(of_X) or 'control'}: the "
            "Kovacs protocol jumps one thing. Give T0, T1 and T; or control, X0, X1 and X, with "
            "the T that is held. To move both, use protocol.stages"
        )
    if of_X and control is None:
        raise without_control(of_X[0])


def without_control(key: str) -> InputError:
    return InputError(
        f"protocol.{key} needs protocol.control, which names a key of [model], as in "
        'control = "field"'
    )
