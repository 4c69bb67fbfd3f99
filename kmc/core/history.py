"""Temperatures, a history of them, and the times at which one is observed."""

import math
from bisect import bisect_left
from collections.abc import Iterable
from fractions import Fraction
from itertools import accumulate
from typing import Annotated, Any, ClassVar, Self, TypeAlias

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    ValidationInfo,
    field_validator,
    model_serializer,
    model_validator,
)

from kmc.arrays import Array, Indices
from kmc.core.settings import NonNegative, Number, Settings, not_boolean
from kmc.errors import InputError
from kmc.kernels.call import INFINITE, ZERO, Schedule

MAX_STAGES = 1000
ONE_BEGINNING = "protocol.stages needs either protocol.T0 or protocol.start; give one"
INITIAL = "initial"  # the name of a model's own start
ANY_TEMPERATURE = 1.0  # for a model that reads none
INSIDE_A_RAMP = 0.381966  # a share of it that is not round: models change form at round values
LONGEST = 1e250  # a logarithmic axis needs room above its last time
Time = Annotated[NonNegative, Field(le=LONGEST)]
COLDEST, HOTTEST = 1e-100, 1e100  # of the temperatures that are neither


def stand_in(T: float) -> float:
    """The temperature as the models take it."""
    return ZERO if T == 0 else INFINITE if math.inf == T else T


def as_given(T: float) -> float:
    """The temperature as a user writes it."""
    return {ZERO: 0.0, INFINITE: math.inf}.get(T, T)


def _checked(T: float) -> float:
    if stand_in(T) not in (ZERO, INFINITE) and not COLDEST <= T <= HOTTEST:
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
KeyValue = Annotated[Number, Field(ge=-HOTTEST, le=HOTTEST)]


def checked_temperature(T: float) -> float:
    return GivenStage(T=T, duration=0).T


class GivenStage(Settings):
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
        if before is None or INFINITE in (before, self.T):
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
    stages: Annotated[tuple[GivenStage, ...], Field(min_length=1, max_length=MAX_STAGES)]

    @field_validator("stages")
    @classmethod
    def _timed(
        cls, stages: tuple[GivenStage, ...], known: ValidationInfo
    ) -> tuple[GivenStage, ...]:
        before = [known.data.get("T0"), *(stage.T for stage in stages)]
        return tuple(stage.after(before[i], i + 1) for i, stage in enumerate(stages))

    @model_validator(mode="after")
    def _one_beginning(self) -> Self:
        if (self.T0 is None) == (self.start is None):
            raise InputError(ONE_BEGINNING)
        return self

    @classmethod
    def of(cls, T0: float | None, schedules: Iterable[Schedule], start: str | None = None) -> Self:
        """The history of those schedules, which are not checked."""
        stages = (
            GivenStage.model_construct(T=each.end, duration=each.duration, rate=each.rate)
            for each in schedules
        )
        return cls.model_construct(T0=T0, start=start, stages=tuple(stages))

    @property
    def temperatures(self) -> list[float]:
        """That of the start, unless it is a named state, and the last one of each stage."""
        return [*([] if self.T0 is None else [self.T0]), *(stage.T for stage in self.stages)]

    @property
    def schedules(self) -> list[Schedule]:
        """One for each stage."""
        before = [self.temperatures[0], *(stage.T for stage in self.stages)]
        return [
            Schedule(T if stage.rate else stage.T, stage.T, stage.duration)
            for T, stage in zip(before, self.stages, strict=False)
        ]


# For each stage, the ascending times since its own start at which the ensemble is recorded.
Marks: TypeAlias = tuple[Array, ...]


def stage_of(marks: Marks) -> Indices:
    return np.repeat(np.arange(len(marks)), list(map(len, marks)))


def clock(durations: Iterable[float], marks: Marks) -> Array:
    """The times of the marks since the very beginning."""
    return np.asarray(np.cumsum([0, *durations])[stage_of(marks)] + np.concatenate(marks))


def values_at(schedules: Iterable[Schedule], marks: Marks) -> Array:
    return np.concatenate([each.at(times) for each, times in zip(schedules, marks, strict=True)])


def marks_at(
    durations: Iterable[float], times: Iterable[float], key: str = "output.times"
) -> Marks:
    """Sort times since the very beginning into stages. One on a boundary ends the earlier stage."""
    ends = list(accumulate(map(Fraction, durations)))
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
