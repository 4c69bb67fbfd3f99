"""The way of one walker through a task."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import pairwise, zip_longest
from statistics import fmean
from typing import Any, NamedTuple, Self

import numpy as np

from kmc.arrays import Array, Indices
from kmc.core.conditions import Condition
from kmc.core.lattices import Batch
from kmc.core.observables import Look
from kmc.core.protocol import Protocol, Stage
from kmc.kernels.call import INFINITE
from kmc.kernels.sums import GROUPS
from kmc.sampling.estimator import Task


class Substage(NamedTuple):
    stage: Stage  # equal for all substages that have the same dynamics
    duration: float
    marks: Array  # closed by +inf
    column: int
    fork: int | None = None  # if a copy of the walker takes it, while the walker stays behind
    groups: int = GROUPS  # only the samples of so many take it
    begins_last_stage: bool = False
    age: float = 0.0  # the time that its stage has lasted when it begins

    @classmethod
    def of(
        cls, held: Condition, duration: float, marks: Array, column: int, fork: int | None = None
    ) -> Self:
        return cls(Stage.hold(held), float(duration), np.append(marks, np.inf), int(column), fork)

    @classmethod
    def through(cls, stage: Stage, marks: Array, column: int) -> Self:
        substage = cls.of(stage.last, stage.duration, marks, column)
        return substage._replace(stage=stage) if stage.ramps else substage

    @property
    def mean_duration(self) -> float:
        """The duration, averaged over all samples, of which some may skip it."""
        return self.duration * self.groups / GROUPS


def _subsampled(substage: Substage, mark_groups: Indices | None) -> Iterator[Substage]:
    """The last stage, cut wherever fewer groups go on."""
    if mark_groups is None:
        yield substage._replace(begins_last_stage=True)
        return
    begun, done = 0.0, 0
    for due in [*np.flatnonzero(np.diff(mark_groups)) + 1, len(mark_groups)]:
        end, marks = substage.marks[due - 1], substage.marks[done:due] - begun
        part = Substage.of(
            substage.stage.last, end - begun, marks, substage.column + done, substage.fork
        )
        yield part._replace(groups=int(mark_groups[done]), begins_last_stage=not done, age=begun)
        begun, done = end, due


def _forked(task: Task, first: int) -> list[Substage]:
    (wait, last), (waiting, after) = task.protocol.stages, task.marks
    substages, begun, done = [], 0.0, 0
    for copy, fork in enumerate(task.forks):
        if first == 0:
            due = int(waiting.searchsorted(fork, "right"))
            part = Substage.of(wait.last, fork - begun, waiting[done:due] - begun, done)
            substages.append(part._replace(age=begun))
            begun, done = fork, due
        final = copy == len(task.forks) - 1
        column = len(waiting) + copy * len(after)
        substage = Substage.of(last.last, after[-1], after, column, None if final else copy)
        substages += _subsampled(substage, task.mark_groups)
    if task.tail:
        marks = np.array(task.tail) - after[-1]
        tail = Substage.of(last.last.quickest, marks[-1], marks, task.points - len(marks))
        substages.append(tail._replace(age=after[-1], groups=substages[-1].groups))
    return substages


def _unforked(task: Task, first: int) -> list[Substage]:
    columns = np.cumsum([0, *map(len, task.marks)])
    stages = zip(task.protocol.stages, task.marks, columns, strict=False)
    *earlier, last = [Substage.through(*stage) for stage in stages][first:]
    return [*earlier, *_subsampled(last, task.mark_groups)]


def cut_at_marks(substage: Substage) -> Iterator[Substage]:
    """Parts that each end at a mark, and the rest."""
    times = np.minimum(substage.marks[:-1], substage.duration).tolist()
    ends = times if times and times[-1] >= substage.duration else [*times, substage.duration]
    for number, (begun, end) in enumerate(pairwise([0.0, *ends])):
        yield substage._replace(
            stage=substage.stage.part(begun, end),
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
            still = Substage.of(part.stage.last, 0.0, np.zeros(1), part.column, part.fork)
            yield still._replace(groups=part.groups)


def _as_recorded(task: Task, substage: Substage) -> Iterable[Substage]:
    if substage.stage.loses_the_energy:
        return _recounted(substage)
    return cut_at_marks(substage) if task.recorded.measures else [substage]


def route(task: Task, first: int = 0) -> list[Substage]:
    """For a walker that is launched at the start of a stage. Measures fall between substages."""
    substages = (_forked if task.forks else _unforked)(task, first)
    substages = [part for substage in substages for part in _as_recorded(task, substage)]
    if task.burn_in:
        return [Substage.of(task.protocol.start.quickest, task.burn_in, np.empty(0), 0), *substages]
    return substages


def along(substages: list[Substage], state: Any) -> Iterator[tuple[Substage, Any]]:
    """Each substage with the state that takes it: the walker's own, or that fork's copy."""
    fork, copy = None, state
    for substage in substages:
        if substage.fork != fork:
            fork, copy = substage.fork, state if substage.fork is None else state.copy()
        yield substage, copy


def expected_events(task: Task, substages: list[Substage]) -> float:
    """An estimate of the jumps that one sample makes in those substages."""

    @cache
    def rate(stage: Stage) -> float:
        shares = (1 / 6, 3 / 6, 5 / 6) if stage.ramps else (1.0,)
        opening = task.opening
        if stage.axis.family is not task.family:  # a quicker dynamics
            opening = Protocol.of(Condition(stage.axis.family, INFINITE), (stage.last, 0))
        return fmean(opening.expected_rate(stage.at_share(share)) for share in shares)

    return float(sum(rate(substage.stage) * substage.mean_duration for substage in substages))


class Replicas(NamedTuple):
    """The state that is recorded, and the second replica that an overlap needs. That has its own
    clock."""

    own: Any
    second_replica: Any = None

    def copy(self) -> "Replicas":
        return Replicas(
            self.own.copy(), None if self.second_replica is None else self.second_replica.copy()
        )


def needs_second_replica(task: Task) -> bool:
    return any(measure.needs == "second replica" for measure in task.recorded.measures)


def passes(task: Task) -> float:
    """How often each lattice is passed over, for all the marks together."""
    return task.points * sum(measure.passes for measure in task.recorded.measures)


def observed(
    task: Task,
    substages: list[Substage],
    replicas: Replicas,
    carry: Callable[[Substage, Any], None],
    batch_of: Callable[[Any], Batch],
) -> Iterator[tuple[int, Array]]:
    """Carries the replicas through substages that each have at most one mark, at their end. Yields
    the column of each mark, and what the measures give there as [name, lattice]."""
    earlier = batch_of(replicas.own) if substages[0].begins_last_stage else None
    for (substage, (own, second_replica)), following in zip_longest(
        along(substages, replicas), substages[1:]
    ):
        # The last is the one that is recorded.
        for state in (own,) if second_replica is None else (second_replica, own):
            carry(substage, state)
        if following and following.begins_last_stage:
            earlier = batch_of(own)
        if len(substage.marks) > 1:
            look = Look(
                batch_of(own), earlier, None if second_replica is None else batch_of(second_replica)
            )
            rows = (np.atleast_2d(measure.function(look)) for measure in task.recorded.measures)
            yield (
                substage.column,
                np.array(np.broadcast_arrays(*(row for each in rows for row in each))),
            )
