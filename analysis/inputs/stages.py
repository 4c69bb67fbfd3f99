"""The stages of a run file, which may move the temperature and a key of the model."""

from collections.abc import Sequence

from kmc.control import TEMPERATURE, KeyValue, PathControl, Temperature
from kmc.errors import InputError
from kmc.protocol import History, Stage


class GivenStage(Stage):
    """It keeps whichever of T and X it does not name."""

    T: Temperature | None = None  # type: ignore[assignment]
    X: KeyValue | None = None


def _timed(stage: GivenStage, number: int, T: float | None, X: float | None) -> Stage:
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


def path_through(
    key: str, stages: Sequence[GivenStage], T: float | None, X: float | None, start: str | None
) -> tuple[PathControl, History]:
    """The path of the stages from T and X, and their history along it. With a named `start`, the
    first stage may give the first values."""
    if T is None and all(stage.T is None for stage in stages):
        T = TEMPERATURE.unset  # a study refuses that if its model reads one
    corners, timings = [(T, X)], []
    for number, stage in enumerate(stages, start=1):
        timed = _timed(stage, number, *((None, None) if start and number == 1 else (T, X)))
        T, X = T if stage.T is None else stage.T, X if stage.X is None else stage.X
        corners.append((T, X))
        timings.append((timed.duration, timed.rate))
    if start is not None:  # `initial` sees the values that are given for the beginning
        (T, X), (first_T, first_X) = corners[:2]
        corners[0] = first_T if T is None else T, first_X if X is None else X
    for name, value in zip(("T" if start else "T0", "X0"), corners[0], strict=True):
        if value is None:
            raise without_beginning(name)
    temperatures, settings = zip(*corners, strict=True)
    return PathControl(key, temperatures, settings), History.along_a_path(timings, start)
