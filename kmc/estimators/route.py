"""The way of one walker through a task."""

from collections.abc import Iterator
from itertools import pairwise
from statistics import fmean
from typing import Any, NamedTuple, Self

import numpy as np

from kmc.arrays import Array, Indices
from kmc.estimators.base import Task
from kmc.kernels.sums import GROUPS
from kmc.models.base import Model
from kmc.protocol import Course


class Span(NamedTuple):
    course: Course  # the same for all spans that hold one temperature
    duration: float
    marks: Array  # closed by +inf
    column: int
    fork: int | None = None  # if a copy of the walker takes it, while the walker stays behind
    groups: int = GROUPS  # only the samples of so many take it
    seeks_equilibrium: bool = False  # then any dynamics will do that gets there
    begins_last_stage: bool = False

    @classmethod
    def of(
        cls, T: float, duration: float, marks: Array, column: int, fork: int | None = None
    ) -> Self:
        return cls(Course.held(T), float(duration), np.append(marks, np.inf), int(column), fork)

    @classmethod
    def through(cls, course: Course, marks: Array, column: int) -> Self:
        span = cls.of(course.end, course.duration, marks, column)
        return span._replace(course=course) if course.ramps and course.duration else span

    @property
    def motion(self) -> tuple[Course, bool]:
        """Equal for spans that have the same dynamics."""
        return self.course, self.seeks_equilibrium

    def model_of(self, task: Task) -> Model:
        quicker = self.seeks_equilibrium and task.model.equilibrium_part.quicker_model(
            self.course.end
        )
        return quicker or task.model

    @property
    def mean_duration(self) -> float:
        """The duration, averaged over all samples, of which some may skip it."""
        return self.duration * self.groups / GROUPS


def _thinned(span: Span, reach: Indices | None) -> Iterator[Span]:
    """The last stage, cut wherever fewer groups go on."""
    if reach is None:
        yield span._replace(begins_last_stage=True)
        return
    begun, done = 0.0, 0
    for due in [*np.flatnonzero(np.diff(reach)) + 1, len(reach)]:
        end, marks = span.marks[due - 1], span.marks[done:due] - begun
        part = Span.of(span.course.end, end - begun, marks, span.column + done, span.fork)
        yield part._replace(groups=int(reach[done]), begins_last_stage=not done)
        begun, done = end, due


def _forked(task: Task, first: int) -> list[Span]:
    (wait, last), (waiting, after) = task.history.stages, task.marks
    spans, begun, done = [], 0.0, 0
    for copy, fork in enumerate(task.forks):
        if first == 0:
            due = int(waiting.searchsorted(fork, "right"))
            spans.append(Span.of(wait.T, fork - begun, waiting[done:due] - begun, done))
            begun, done = fork, due
        final = copy == len(task.forks) - 1
        column = len(waiting) + copy * len(after)
        span = Span.of(last.T, after[-1], after, column, None if final else copy)
        spans += _thinned(span, task.reach)
    if task.tail:
        marks = np.array(task.tail) - after[-1]
        tail = Span.of(last.T, marks[-1], marks, task.points - len(marks))
        spans.append(tail._replace(seeks_equilibrium=True))
    return spans


def _unforked(task: Task, first: int) -> list[Span]:
    columns = np.cumsum([0, *map(len, task.marks)])
    stages = zip(task.history.courses, task.marks, columns, strict=False)
    *earlier, last = [Span.through(*stage) for stage in stages][first:]
    return [*earlier, *_thinned(last, task.reach)]


def cut_at_marks(span: Span) -> Iterator[Span]:
    """Parts that each end at a mark, and the rest."""
    times = np.minimum(span.marks[:-1], span.duration).tolist()
    ends = times if times and times[-1] >= span.duration else [*times, span.duration]
    for number, (begun, end) in enumerate(pairwise([0.0, *ends])):
        course = span.course.part(begun, end) if span.course.ramps else span.course
        yield span._replace(
            course=course if end > begun else Course.held(course.end),
            duration=end - begun,
            marks=np.array([end - begun, np.inf] if number < len(times) else [np.inf]),
            column=span.column + number,
            begins_last_stage=span.begins_last_stage and not number,
        )


def _recounted(span: Span) -> Iterator[Span]:
    """Kernels keep a running sum of the energy, in which a huge term leaves its rounding behind.
    They add it up afresh when they are called, so each mark gets a call that takes no time."""
    for part in cut_at_marks(span):
        yield part._replace(marks=np.array([np.inf]))
        if len(part.marks) > 1:
            still = Span.of(part.course.end, 0.0, np.zeros(1), part.column, part.fork)
            yield still._replace(groups=part.groups, seeks_equilibrium=part.seeks_equilibrium)


def route(task: Task, first: int = 0) -> list[Span]:
    """For a walker that is launched at the start of a stage. Measures fall between spans."""
    spans = (_forked if task.forks else _unforked)(task, first)
    if task.model.kernel_part.scales_of_terms.are_far_apart:
        spans = [part for span in spans for part in _recounted(span)]
    elif task.recorded.measures:
        spans = [part for span in spans for part in cut_at_marks(span)]
    if task.burn_in and task.history.T0 is not None:
        burn_in = Span.of(task.history.T0, task.burn_in, np.empty(0), 0)
        return [burn_in._replace(seeks_equilibrium=True), *spans]
    return spans


def along(spans: list[Span], state: Any) -> Iterator[tuple[Span, Any]]:
    """Each span with the state that takes it: the walker's own, or that fork's copy."""
    fork, copy = None, state
    for span in spans:
        if span.fork != fork:
            fork, copy = span.fork, state if span.fork is None else state.copy()
        yield span, copy


def expected_events(task: Task, spans: list[Span]) -> float:
    """An estimate of the jumps that one sample makes in those substages."""

    def rate(span: Span) -> float:
        course, model = span.course, span.model_of(task)
        shares = np.array([1, 3, 5]) / 6 if course.ramps else np.ones(1)
        temperatures = course.T(course.duration * shares).tolist()
        return fmean(model.equilibrium_part.expected_rate(T, task.opening) for T in temperatures)

    rates = {motion: rate(span) for motion, span in {span.motion: span for span in spans}.items()}
    return float(sum(rates[span.motion] * span.mean_duration for span in spans))
