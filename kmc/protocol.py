"""Temperature histories of jumps and ramps, and the moments at which they are observed."""

import math
from bisect import bisect_left
from collections.abc import Iterable
from fractions import Fraction
from itertools import accumulate
from typing import Annotated, Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_serializer, model_validator

from kmc.arrays import Array, Indices
from kmc.control import TEMPERATURE, Control, Temperature, as_given
from kmc.errors import InputError
from kmc.settings import NonNegative, Number, Settings

MAX_STAGES = 1000
LONGEST = 1e250  # a logarithmic axis needs room above its last time

Time = Annotated[NonNegative, Field(le=LONGEST)]

# For each stage, the ascending times since its own start at which the ensemble is recorded.
Marks: TypeAlias = tuple[Array, ...]


def stage_of(marks: Marks) -> Indices:
    return np.repeat(np.arange(len(marks)), list(map(len, marks)))


class Schedule(NamedTuple):
    """The temperature through one stage: linear in time, and constant if its ends are equal."""

    start: float
    end: float
    duration: float

    @classmethod
    def held(cls, T: float) -> Self:
        """The schedule that holds T, for any length of time."""
        return cls(float(T), float(T), 1.0)

    @property
    def ramps(self) -> bool:
        return self.start != self.end

    def T(self, times: Any) -> Any:
        share = np.divide(times, self.duration or 1)
        moved = self.start + (self.end - self.start) * share
        return TEMPERATURE.within_range(np.where(share < 1, moved, self.end))[()]

    def part(self, first: float, last: float) -> "Schedule":
        return Schedule(float(self.T(first)), float(self.T(last)), float(last - first))


class Stage(Settings):
    """A jump to T and a time spent there, or with a `rate` a ramp to T."""

    table: ClassVar[str] = "protocol.stages"
    T: Temperature
    duration: Annotated[NonNegative, Field(le=1e300)] = 0.0  # a history works out a ramp's
    rate: Number | None = None

    @model_validator(mode="before")
    @classmethod
    def _holds_or_ramps(cls, given: Any) -> Any:
        if ("duration" in given) == (given.get("rate") is not None):
            raise InputError("each of protocol.stages needs either a duration or a rate; give one")
        return given

    @field_validator("rate")
    @classmethod
    def _moves(cls, rate: float | None) -> float | None:
        if rate is not None and rate <= 0:
            raise InputError(
                f"protocol.stages: rate = {rate:g} is not allowed. Give a positive rate, for "
                "cooling too; to stay at a temperature, give a duration in its place"
            )
        return rate

    @model_serializer(mode="wrap")
    def _as_given(self, usual: Any) -> Any:
        derived = "duration" if self.rate else "rate"
        return {key: value for key, value in usual(self).items() if key != derived}

    def after(self, before: float | None, number: int) -> Self:
        """With the duration of a ramp from the temperature before it."""
        if self.rate is None:
            return self
        if before is None or not all(map(TEMPERATURE.is_finite, (before, self.T))):
            where = "from no temperature" if before is None else "from or to T = inf"
            raise InputError(
                f"protocol.stages[{number}] is a ramp {where}, and a rate needs two finite ends. "
                "Give it those, or first jump with a stage such as { T = 5, duration = 10 }"
            )
        if not (duration := abs(as_given(self.T) - as_given(before)) / self.rate) <= LONGEST:
            raise InputError(f"protocol.stages[{number}] would last for ever; raise its rate")
        return self.model_copy(update={"duration": duration})


class History(Settings):
    """Stages in order, begun in equilibrium at `T0` or in the state named `start`."""

    table: ClassVar[str] = "protocol"
    T0: Temperature | None = None
    start: Annotated[str, Field(coerce_numbers_to_str=True)] | None = None
    stages: Annotated[tuple[Stage, ...], Field(min_length=1, max_length=MAX_STAGES)]

    @field_validator("stages")
    @classmethod
    def _timed(cls, stages: tuple[Stage, ...], known: ValidationInfo) -> tuple[Stage, ...]:
        before = [known.data.get("T0"), *(stage.T for stage in stages)]
        return tuple(stage.after(before[i], i + 1) for i, stage in enumerate(stages))

    @model_validator(mode="after")
    def _one_beginning(self) -> Self:
        if (self.T0 is None) == (self.start is None):
            raise InputError("protocol.stages needs either protocol.T0 or protocol.start; give one")
        return self

    @property
    def schedules(self) -> list[Schedule]:
        """One for each stage."""
        first = self.stages[0].T if self.T0 is None else self.T0
        before = [first, *(stage.T for stage in self.stages)]
        return [
            Schedule(T if stage.rate else stage.T, stage.T, stage.duration)
            for T, stage in zip(before, self.stages, strict=False)
        ]

    @property
    def has_ramps(self) -> bool:
        return any(schedule.ramps for schedule in self.schedules)

    def for_the_model(self, control: Control) -> Self:
        """The history in the model's unit, with the same durations to the last bit."""

        def converted(stage: Stage) -> Stage:
            rate = None if stage.rate is None else control.unit * stage.rate
            return stage.model_copy(update={"T": control.for_the_model(stage.T), "rate": rate})

        T0 = None if self.T0 is None else control.for_the_model(self.T0)
        return self.model_copy(update={"T0": T0, "stages": tuple(map(converted, self.stages))})

    def temperatures_at(self, marks: Marks) -> Array:
        return np.concatenate([c.T(times) for c, times in zip(self.schedules, marks, strict=True)])

    def clock(self, marks: Marks) -> Array:
        """Times since the very beginning."""
        starts = np.cumsum([0, *(stage.duration for stage in self.stages)])
        return np.asarray(starts[stage_of(marks)] + np.concatenate(marks))

    def recent_temperatures(self, marks: Marks, span: float) -> tuple[Array, Array]:
        """The lowest and the highest in the `span` of time before each mark."""
        now, begun = self.clock(marks), 0.0
        at_first = self.stages[0].T if self.T0 is None else self.T0
        lowest = highest = np.where(now <= span, at_first, self.temperatures_at(marks))
        for schedule in self.schedules:
            first, last = (
                np.clip(time - begun, 0, schedule.duration) for time in (now - span, now)
            )
            for T in schedule.T(first), schedule.T(last):
                felt = np.where(first < last, T, np.nan)
                lowest, highest = np.fmin(lowest, felt), np.fmax(highest, felt)
            begun += schedule.duration
        return lowest, highest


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
        return all(map(TEMPERATURE.is_finite, (self.T0, self.T1)))

    @property
    def temperatures(self) -> list[float]:
        return [self.T0, self.T1, self.T]

    def for_the_model(self, control: Control) -> Self:
        """The jumps in the model's unit."""
        changes = {key: control.for_the_model(getattr(self, key)) for key in ("T0", "T1", "T")}
        return self.model_copy(update=changes)

    def history(self, t_w: float, s_max: float) -> History:
        stages = Stage(T=self.T1, duration=t_w), Stage(T=self.T, duration=s_max)
        return History(T0=self.T0, stages=stages)


def checked_temperature(T: float) -> float:
    return Stage(T=T, duration=0).T


def marks_at(history: History, times: Iterable[float], key: str = "output.times") -> Marks:
    """Sort times since the very beginning into stages. One on a boundary ends the earlier stage."""
    ends = list(accumulate(Fraction(stage.duration) for stage in history.stages))
    total = float(ends[-1])
    marks: list[list[float]] = [[] for _ in ends]
    for time in sorted(times):
        if not 0 <= time <= total + 4 * math.ulp(total):  # 0.1 + 0.7 falls just short of 0.8
            raise InputError(
                f"{key} holds {time:g}, but the stages run from 0 to {total:g}; "
                "remove it or lengthen the last stage"
            )
        exact = min(Fraction(time), ends[-1])
        stage = bisect_left(ends, exact)
        marks[stage].append(float(exact - (ends[stage - 1] if stage else 0)))
    return tuple(np.array(times_in_stage, float) for times_in_stage in marks)
