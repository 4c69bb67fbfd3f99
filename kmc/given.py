"""The Kovacs protocol as a user gives it."""

import math
from collections.abc import Collection
from typing import ClassVar, Self

import numpy as np
from pydantic import model_validator

from kmc.control import KeyAxis, TemperatureAxis
from kmc.errors import InputError
from kmc.history import KeyValue, Temperature, Time, as_given
from kmc.protocol import Jumps, Protocol, Timeline
from kmc.settings import Settings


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
