"""Histories of jumps and ramps, and the moments at which they are observed.

Their T is the value of the control, which is a temperature unless the model's `control_part` says
otherwise. The constructors check it as one. `of` takes the values of any control, as they are.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterable
from fractions import Fraction
from itertools import accumulate
from typing import Annotated, Any, ClassVar, Self, TypeAlias

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_serializer, model_validator

from kmc.arrays import Array, Indices
from kmc.control import TEMPERATURE, Control, KeyValue, Temperature, as_given
from kmc.errors import InputError
from kmc.kernels.schedule import Schedule
from kmc.settings import NonNegative, Number, Settings

MAX_STAGES = 1000
ONE_BEGINNING = "protocol.stages needs either protocol.T0 or protocol.start; give one"
INITIAL = "initial"  # the name of a model's own start
INSIDE_A_RAMP = (
    0.381966  # a share of it that is not round, since models change form at round values
)
LONGEST = 1e250  # a logarithmic axis needs room above its last time

Time = Annotated[NonNegative, Field(le=LONGEST)]

# For each stage, the ascending times since its own start at which the ensemble is recorded.
Marks: TypeAlias = tuple[Array, ...]


def stage_of(marks: Marks) -> Indices:
    return np.repeat(np.arange(len(marks)), list(map(len, marks)))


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
        return self.over(abs(as_given(self.T) - as_given(before)), number)

    def over(self, change: float, number: int) -> Self:
        """With the duration of a ramp that has so far to go."""
        assert self.rate
        if not (duration := change / self.rate) <= LONGEST:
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
            raise InputError(ONE_BEGINNING)
        return self

    @classmethod
    def along_a_path(cls, timings: list[tuple[float, float | None]], start: str | None) -> Self:
        """The history of a `PathControl`, from each stage's duration and its rate or None."""
        stages = (
            Stage.model_construct(T=float(corner), duration=duration, rate=rate)
            for corner, (duration, rate) in enumerate(timings, start=2)
        )
        return cls.model_construct(T0=None if start else 1.0, start=start, stages=tuple(stages))

    @classmethod
    def of(cls, T0: float | None, *holds: tuple[float, float], start: str | None = None) -> Self:
        """The history that holds each value for its duration."""
        stages = (Stage.model_construct(T=float(T), duration=float(time)) for T, time in holds)
        return cls.model_construct(T0=T0, start=start, stages=tuple(stages))

    @property
    def values(self) -> list[float]:
        """That of the start, unless it is a named state, and the last one of each stage."""
        return [*([] if self.T0 is None else [self.T0]), *(stage.T for stage in self.stages)]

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

    def mapped(self, function: Callable[[float], float]) -> Self:
        """The history of a function of its values, with the same durations to the last bit."""
        stages = tuple(stage.model_copy(update={"T": function(stage.T)}) for stage in self.stages)
        T0 = None if self.T0 is None else function(self.T0)
        return self.model_copy(update={"T0": T0, "stages": stages})

    def stretched(self, factors: Iterable[float]) -> Self:
        """The history with each stage's duration multiplied by its factor."""
        pairs = zip(self.stages, factors, strict=False)
        stages = (s.model_copy(update={"duration": s.duration * factor}) for s, factor in pairs)
        return self.model_copy(update={"stages": tuple(stages)})

    def for_the_model(self, control: Control) -> Self:
        """The history in the model's unit."""
        return self.mapped(control.for_the_model)

    def values_at(self, marks: Marks) -> Array:
        return np.concatenate([c.T(times) for c, times in zip(self.schedules, marks, strict=True)])

    def clock(self, marks: Marks) -> Array:
        """Times since the very beginning."""
        starts = np.cumsum([0, *(stage.duration for stage in self.stages)])
        return np.asarray(starts[stage_of(marks)] + np.concatenate(marks))

    def recent_values(self, marks: Marks, span: float) -> tuple[Array, Array]:
        """The lowest and the highest in the `span` of time before each mark."""
        now, begun = self.clock(marks), 0.0
        at_first = self.stages[0].T if self.T0 is None else self.T0
        lowest = highest = np.where(now <= span, at_first, self.values_at(marks))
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
        require_in_order("T", *map(as_given, self.values))
        return self

    @classmethod
    def of(cls, values: Iterable[float], waiting_time: float | None) -> Self:
        T0, T1, T = values
        return cls.model_construct(T0=T0, T1=T1, T=T, waiting_time=waiting_time)

    @property
    def x(self) -> float:
        """The value of φ at which linear response ends the wait."""
        return (self.T - self.T1) / (self.T0 - self.T1)

    @property
    def finite(self) -> bool:
        """Linear response needs finite jumps."""
        return all(map(TEMPERATURE.is_finite, (self.T0, self.T1)))

    @property
    def values(self) -> list[float]:
        return [self.T0, self.T1, self.T]

    def for_the_model(self, control: Control) -> Self:
        """The jumps in the model's unit."""
        changes = {key: control.for_the_model(getattr(self, key)) for key in ("T0", "T1", "T")}
        return self.model_copy(update=changes)

    def history(self, t_w: float, s_max: float) -> History:
        return History.of(self.T0, (self.T1, t_w), (self.T, s_max))


class JumpsOfAKey(Settings):
    """The Kovacs protocol in a key of the model, at one temperature."""

    table: ClassVar[str] = "protocol"

    T: Temperature
    X0: KeyValue
    X1: KeyValue
    X: KeyValue
    waiting_time: Time | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        require_in_order("X", self.X0, self.X1, self.X)
        return self

    @property
    def jumps(self) -> Jumps:
        return Jumps.of((self.X0, self.X1, self.X), self.waiting_time)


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


def require_in_order(letter: str, first: float, second: float, last: float) -> None:
    if not min(first, second) < last < max(first, second):
        raise InputError(
            f"protocol.{letter} = {last:.12g} is not allowed: it should lie strictly between "
            f"{letter}0 = {first:.12g} and {letter}1 = {second:.12g}; for any other history, use "
            "protocol.stages"
        )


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
