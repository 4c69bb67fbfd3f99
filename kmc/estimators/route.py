"""The way of one walker through a task."""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from statistics import fmean
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from kmc.arrays import Array, Indices
from kmc.estimators.base import Task
from kmc.kernels.schedule import Schedule
from kmc.kernels.sums import GROUPS
from kmc.models.base import Model, held_at
from kmc.models.parts.kernels import Dynamics

Found = TypeVar("Found")


class Substage(NamedTuple):
    schedule: Schedule  # the same for all substages that hold one temperature
    duration: float
    marks: Array  # closed by +inf
    column: int
    fork: int | None = None  # if a copy of the walker takes it, while the walker stays behind
    groups: int = GROUPS  # only the samples of so many take it
    seeks_equilibrium: bool = False  # then any dynamics will do that gets there
    begins_last_stage: bool = False
    age: float = 0.0  # the time that its stage has lasted when it begins

    @classmethod
    def of(
        cls, T: float, duration: float, marks: Array, column: int, fork: int | None = None
    ) -> Self:
        return cls(Schedule.held(T), float(duration), np.append(marks, np.inf), int(column), fork)

    @classmethod
    def through(cls, schedule: Schedule, marks: Array, column: int) -> Self:
        substage = cls.of(schedule.end, schedule.duration, marks, column)
        return (
            substage._replace(schedule=schedule)
            if schedule.ramps and schedule.duration
            else substage
        )

    @property
    def motion(self) -> tuple[Schedule, bool]:
        """Equal for substages that have the same dynamics."""
        return self.schedule, self.seeks_equilibrium

    def schedule_between(self, begun: float, end: float) -> Schedule:
        """A held one stays as it is, so that the parts share their `motion`."""
        return self.schedule.part(begun, end) if self.schedule.ramps else self.schedule

    def moved_by(self, task: Task) -> tuple[Model, Schedule]:
        """The model whose kernels take it, and the schedule as that one sees it."""
        if self.seeks_equilibrium:
            model, T = held_at(task.model, self.schedule.end)
            if quicker := model.equilibrium_part.quicker_model(T):
                return quicker, Schedule.held(T)
        return task.model, self.schedule

    def dynamics_in(self, task: Task) -> Dynamics:
        model, schedule = self.moved_by(task)
        return model.kernel_part.dynamics(schedule)

    @property
    def mean_duration(self) -> float:
        """The duration, averaged over all samples, of which some may skip it."""
        return self.duration * self.groups / GROUPS


def _thinned(substage: Substage, reach: Indices | None) -> Iterator[Substage]:
    """The last stage, cut wherever fewer groups go on."""
    if reach is None:
        yield substage._replace(begins_last_stage=True)
        return
    begun, done = 0.0, 0
    for due in [*np.flatnonzero(np.diff(reach)) + 1, len(reach)]:
        end, marks = substage.marks[due - 1], substage.marks[done:due] - begun
        part = Substage.of(
            substage.schedule.end, end - begun, marks, substage.column + done, substage.fork
        )
        yield part._replace(groups=int(reach[done]), begins_last_stage=not done, age=begun)
        begun, done = end, due


def _forked(task: Task, first: int) -> list[Substage]:
    (wait, last), (waiting, after) = task.history.stages, task.marks
    substages, begun, done = [], 0.0, 0
    for copy, fork in enumerate(task.forks):
        if first == 0:
            due = int(waiting.searchsorted(fork, "right"))
            part = Substage.of(wait.T, fork - begun, waiting[done:due] - begun, done)
            substages.append(part._replace(age=begun))
            begun, done = fork, due
        final = copy == len(task.forks) - 1
        column = len(waiting) + copy * len(after)
        substage = Substage.of(last.T, after[-1], after, column, None if final else copy)
        substages += _thinned(substage, task.reach)
    if task.tail:
        marks = np.array(task.tail) - after[-1]
        tail = Substage.of(last.T, marks[-1], marks, task.points - len(marks))
        substages.append(tail._replace(seeks_equilibrium=True, age=after[-1]))
    return substages


def _unforked(task: Task, first: int) -> list[Substage]:
    columns = np.cumsum([0, *map(len, task.marks)])
    stages = zip(task.history.schedules, task.marks, columns, strict=False)
    *earlier, last = [Substage.through(*stage) for stage in stages][first:]
    return [*earlier, *_thinned(last, task.reach)]


def cut_at_marks(substage: Substage) -> Iterator[Substage]:
    """Parts that each end at a mark, and the rest."""
    times = np.minimum(substage.marks[:-1], substage.duration).tolist()
    ends = times if times and times[-1] >= substage.duration else [*times, substage.duration]
    for number, (begun, end) in enumerate(pairwise([0.0, *ends])):
        schedule = substage.schedule_between(begun, end)
        yield substage._replace(
            schedule=schedule if end > begun else Schedule.held(schedule.end),
            duration=end - begun,
            marks=np.array([end - begun, np.inf] if number < len(times) else [np.inf]),
            column=substage.column + number,
            begins_last_stage=substage.begins_last_stage and not number,
            age=substage.age + begun,
        )


def _recounted(substage: Substage) -> Iterator[Substage]:
    """Kernels add up the energy afresh when they are called, so each mark gets a call that takes
    no time."""
    for part in cut_at_marks(substage):
        yield part._replace(marks=np.array([np.inf]))
        if len(part.marks) > 1:
            still = Substage.of(part.schedule.end, 0.0, np.zeros(1), part.column, part.fork)
            yield still._replace(groups=part.groups, seeks_equilibrium=part.seeks_equilibrium)


def _as_recorded(task: Task, substage: Substage) -> Iterable[Substage]:
    if task.model.kernel_part.loses_the_energy(substage.schedule):
        return _recounted(substage)
    return cut_at_marks(substage) if task.recorded.measures else [substage]


def route(task: Task, first: int = 0) -> list[Substage]:
    """For a walker that is launched at the start of a stage. Measures fall between substages."""
    substages = (_forked if task.forks else _unforked)(task, first)
    substages = [part for substage in substages for part in _as_recorded(task, substage)]
    if task.burn_in and task.history.T0 is not None:
        burn_in = Substage.of(task.history.T0, task.burn_in, np.empty(0), 0)
        return [burn_in._replace(seeks_equilibrium=True), *substages]
    return substages


def along(substages: list[Substage], state: Any) -> Iterator[tuple[Substage, Any]]:
    """Each substage with the state that takes it: the walker's own, or that fork's copy."""
    fork, copy = None, state
    for substage in substages:
        if substage.fork != fork:
            fork, copy = substage.fork, state if substage.fork is None else state.copy()
        yield substage, copy


def for_each_motion(
    function: Callable[[Substage], Found], substages: Iterable[Substage]
) -> dict[tuple[Schedule, bool], Found]:
    """The function's value by `motion`, computed once for all substages that share one."""
    distinct = {substage.motion: substage for substage in substages}
    return {motion: function(substage) for motion, substage in distinct.items()}


def expected_events(task: Task, substages: list[Substage]) -> float:
    """An estimate of the jumps that one sample makes in those substages."""

    def rate(substage: Substage) -> float:
        model, schedule = substage.moved_by(task)
        shares = np.array([1, 3, 5]) / 6 if schedule.ramps else np.ones(1)
        values, history = schedule.T(schedule.duration * shares).tolist(), task.opening_for(model)
        return fmean(model.equilibrium_part.expected_rate(value, history) for value in values)

    rates = for_each_motion(rate, substages)
    return float(sum(rates[substage.motion] * substage.mean_duration for substage in substages))
