"""Piecewise-constant temperature histories, and the moments at which they are observed."""

import math
from bisect import bisect_left
from collections.abc import Iterable
from fractions import Fraction
from itertools import accumulate
from typing import Annotated, ClassVar, Self, TypeAlias

import numpy as np
from pydantic import Field, model_validator

from kmc.arrays import Array
from kmc.errors import InputError
from kmc.settings import NonNegative, Settings, Temperature

MAX_STAGES = 1000

# For each stage, the ascending times since its own start at which the ensemble is recorded.
Marks: TypeAlias = tuple[Array, ...]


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
