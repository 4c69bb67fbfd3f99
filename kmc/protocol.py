"""Piecewise-constant temperature histories, and the moments at which they are observed."""

import math
from bisect import bisect_left
from collections.abc import Iterable
from fractions import Fraction
from itertools import accumulate
from typing import Annotated, ClassVar, Self, TypeAlias

import numpy as np
from pydantic import Field, model_validator

from kmc.arrays import Array, Indices
from kmc.errors import InputError
from kmc.settings import INFINITE, NonNegative, Settings, Temperature, as_given

MAX_STAGES = 1000
LONGEST = 1e250  # a logarithmic axis needs room above its last time

Time = Annotated[NonNegative, Field(le=LONGEST)]

# For each stage, the ascending times since its own start at which the ensemble is recorded.
Marks: TypeAlias = tuple[Array, ...]


def stage_of(marks: Marks) -> Indices:
    return np.repeat(np.arange(len(marks)), list(map(len, marks)))


class Stage(Settings):
    """A time spent at one temperature."""

    table: ClassVar[str] = "protocol.stages"
    T: Temperature
    duration: Annotated[NonNegative, Field(le=1e300)]


class History(Settings):
    """Stages in order, begun in equilibrium at `T0` or in the state named `start`."""

    table: ClassVar[str] = "protocol"
    stages: Annotated[tuple[Stage, ...], Field(min_length=1, max_length=MAX_STAGES)]
    T0: Temperature | None = None
    start: Annotated[str, Field(coerce_numbers_to_str=True)] | None = None

    @model_validator(mode="after")
    def _one_beginning(self) -> Self:
        if (self.T0 is None) == (self.start is None):
            raise InputError("protocol.stages needs either protocol.T0 or protocol.start; give one")
        return self

    def clock(self, marks: Marks) -> Array:
        """Times since the very beginning."""
        starts = np.cumsum([0, *(stage.duration for stage in self.stages)])
        return np.asarray(starts[stage_of(marks)] + np.concatenate(marks))


class Jumps(Settings):
    """The Kovacs protocol. Without a `waiting_time`, the wait ends at the energy of T."""

    table: ClassVar[str] = "protocol"
    T0: Temperature
    T1: Temperature
    T: Temperature
    waiting_time: Time | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if not min(self.T0, self.T1) < self.T < max(self.T0, self.T1):
            raise InputError(
                f"protocol.T = {as_given(self.T):.12g} is not allowed: it should lie strictly "
                f"between T0 = {as_given(self.T0):.12g} and T1 = {as_given(self.T1):.12g}; for any "
                "other history, use protocol.stages"
            )
        return self

    @property
    def x(self) -> float:
        """The value of φ at which linear response ends the wait."""
        return (self.T - self.T1) / (self.T0 - self.T1)

    @property
    def finite(self) -> bool:
        """Linear response needs finite jumps."""
        return INFINITE not in (self.T0, self.T1)

    def history(self, t_w: float, s_max: float) -> History:
        stages = Stage(T=self.T1, duration=t_w), Stage(T=self.T, duration=s_max)
        return History(T0=self.T0, stages=stages)


def checked_temperature(T: float) -> float:
    return Stage(T=T, duration=0).T


def marks_at(history: History, times: Iterable[float]) -> Marks:
    """Sort times since the very beginning into stages. One on a boundary ends the earlier stage."""
    ends = list(accumulate(Fraction(stage.duration) for stage in history.stages))
    total = float(ends[-1])
    marks: list[list[float]] = [[] for _ in ends]
    for time in sorted(times):
        if not 0 <= time <= total + 4 * math.ulp(total):  # 0.1 + 0.7 falls just short of 0.8
            raise InputError(
                f"output.times holds {time:g}, but the stages run from 0 to {total:g}; "
                "remove it or lengthen the last stage"
            )
        exact = min(Fraction(time), ends[-1])
        stage = bisect_left(ends, exact)
        marks[stage].append(float(exact - (ends[stage - 1] if stage else 0)))
    return tuple(np.array(times_in_stage, float) for times_in_stage in marks)
