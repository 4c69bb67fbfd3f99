"""The way of one walker through a task."""

from typing import NamedTuple, Self

import numpy as np

from kmc.arrays import Array
from kmc.estimators.base import Task


class Span(NamedTuple):
    T: float
    duration: float
    marks: Array  # closed by +inf
    column: int
    aside: bool  # whether a copy of the walker takes it, while the walker stays behind

    @classmethod
    def of(cls, T: float, duration: float, marks: Array, column: int, aside: bool = False) -> Self:
        return cls(T, float(duration), np.append(marks, np.inf), int(column), aside)


def _forked(task: Task, first: int) -> list[Span]:
    (wait, last), (waiting, after) = task.history.stages, task.marks
    spans, begun, done = [], 0.0, 0
    for copy, fork in enumerate(task.forks):
        if first == 0:
            due = int(waiting.searchsorted(fork, "right"))
            spans.append(Span.of(wait.T, fork - begun, waiting[done:due] - begun, done))
            begun, done = fork, due
        final = copy == len(task.forks) - 1
        marks = np.append(after, task.tail) if final else after
        column = len(waiting) + copy * len(after)
        spans.append(Span.of(last.T, marks[-1], marks, column, aside=not final))
    return spans


def route(task: Task, first: int = 0) -> list[Span]:
    """For a walker that is launched at the start of a stage."""
    columns = np.cumsum([0, *map(len, task.marks)])
    stages = zip(task.history.stages, task.marks, columns, strict=False)
    spans = (
        _forked(task, first)
        if task.forks
        else [Span.of(s.T, s.duration, marks, column) for s, marks, column in stages][first:]
    )
    if task.burn_in and task.history.T0 is not None:
        return [Span.of(task.history.T0, task.burn_in, np.empty(0), 0), *spans]
    return spans
