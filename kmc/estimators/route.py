"""The way of one walker through a task."""

from functools import cache
from statistics import fmean
from typing import NamedTuple, Self

import numpy as np

from kmc.arrays import Array
from kmc.estimators.base import Task
from kmc.protocol import Course


class Span(NamedTuple):
    course: Course  # the same for all spans that hold one temperature
    duration: float
    marks: Array  # closed by +inf
    column: int
    aside: bool  # whether a copy of the walker takes it, while the walker stays behind

    @classmethod
    def of(cls, T: float, duration: float, marks: Array, column: int, aside: bool = False) -> Self:
        return cls(Course.held(T), float(duration), np.append(marks, np.inf), int(column), aside)

    @classmethod
    def through(cls, course: Course, marks: Array, column: int) -> Self:
        span = cls.of(course.end, course.duration, marks, column)
        return span._replace(course=course) if course.ramps and course.duration else span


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
    stages = zip(task.history.courses, task.marks, columns, strict=False)
    spans = (
        _forked(task, first) if task.forks else [Span.through(*stage) for stage in stages][first:]
    )
    if task.burn_in and task.history.T0 is not None:
        return [Span.of(task.history.T0, task.burn_in, np.empty(0), 0), *spans]
    return spans


def expected_events(task: Task, spans: list[Span]) -> float:
    """Roughly how many jumps those hold."""

    @cache
    def rate(course: Course) -> float:
        shares = np.array([1, 3, 5]) / 6 if course.ramps else np.ones(1)
        temperatures = course.T(course.duration * shares).tolist()
        return fmean(task.model.expected_rate(T, task.opening) for T in temperatures)

    return float(sum(rate(span.course) * span.duration for span in spans))
