"""The stages of a run file, which may move the temperature and a key of the model."""

import math
from collections.abc import Sequence

import numpy as np

from kmc.errors import InputError
from kmc.history import GivenStage, KeyValue, Temperature, as_given
from kmc.protocol import Timeline


class RunFileStage(GivenStage):
    """It keeps whichever of T and X it does not name."""

    T: Temperature | None = None  # type: ignore[assignment]
    X: KeyValue | None = None


def _timed(stage: RunFileStage, number: int, T: float | None, X: float | None) -> GivenStage:
    """With its duration, where it follows those values."""
    if stage.rate is None:
        return stage
    moves_T, moves_X = stage.T not in (None, T), stage.X not in (None, X)
    if moves_T and moves_X:
        raise InputError(
            f"protocol.stages[{number}] is a ramp of both T and X, and its rate is that of one; "
            "give each a stage of its own"
        )
    if moves_T:
        return stage.after(T, number)
    if stage.X is not None and X is None:
        raise InputError(
            f"protocol.stages[{number}] is a ramp from no value of X. Begin at T0 and X0, or first "
            "jump with a stage such as { X = 1, duration = 0 }"
        )
    return stage.over(0.0 if stage.X is None or X is None else abs(stage.X - X), number)


def without_beginning(key: str) -> InputError:
    return InputError(f"protocol.{key} is missing; add the value that the stages begin at")


def timeline_of(
    stages: Sequence[RunFileStage], T: float | None, X: float | None, key: str, start: str | None
) -> Timeline:
    """That of the stages from T and X. With a named `start`, the first stage may give the first
    values. There may be no T at all, which a study refuses if its model reads one."""
    corners, timed = [(T, X)], []
    for number, stage in enumerate(stages, start=1):
        timed.append(_timed(stage, number, *((None, None) if start and number == 1 else (T, X))))
        T, X = T if stage.T is None else stage.T, X if stage.X is None else stage.X
        corners.append((T, X))
    (T0, X0), (first_T, first_X) = corners[:2]
    if start is not None:  # `initial` sees the values that are given for the beginning
        corners[0] = T0, X0 = first_T if T0 is None else T0, first_X if X0 is None else X0
    if T0 is None and T is not None:
        raise without_beginning("T" if start else "T0")
    if X0 is None and key:
        raise without_beginning("X0")
    temperatures = np.array([math.nan if T is None else as_given(T) for T, _ in corners])
    settings = np.array([X for _, X in corners], float)
    durations, rates = np.array([(each.duration, each.rate) for each in timed], float).T
    return Timeline(
        float(temperatures[0]),
        float(settings[0]),
        temperatures[1:],
        settings[1:],
        durations,
        rates,
        key,
        start,
    )
