"""Estimators whose sample is a weighted sum of ordinary trajectories."""

from abc import abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array
from kmc.estimators.base import Chance, Estimator, Task, completed
from kmc.estimators.readout import readout
from kmc.kernels.lanes import LANES
from kmc.kernels.leg import Leg
from kmc.kernels.sums import Sums, add_walkers, rows
from kmc.models.base import Starts

_BATCH_MARKS = 2**18  # recorded for one walker at a time, so that they stay in the CPU's cache
_BATCH_SITES = 2**24


class Walker(NamedTuple):
    stage: int  # at whose start it is launched
    starts: Starts
    weight: float


class _Span(NamedTuple):
    T: float
    duration: float
    marks: Array  # closed by +inf
    column: int
    aside: bool  # whether a copy of the walker takes it, while the walker stays behind

    @classmethod
    def of(cls, T: float, duration: float, marks: Array, column: int, aside: bool = False) -> Self:
        return cls(T, float(duration), np.append(marks, np.inf), int(column), aside)


class WalkerEstimator(Estimator):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._walkers, known = self.plan()
        self._readout = readout(task, np.array([walker.weight for walker in self._walkers]))
        temperatures = {stage.T for stage in task.history.stages}
        self._dynamics = {T: task.model.dynamics(T) for T in temperatures}
        self._known = rows(*known.shape)
        self._known[:, : task.points] = known
        self._columns = np.cumsum([0, *map(len, task.marks)])
        self._routes = [self._route(walker.stage) for walker in self._walkers]

    def _route(self, first: int) -> list[_Span]:
        """The way of a walker that is launched at the start of a stage."""
        stages, marks, columns = self.task.history.stages, self.task.marks, self._columns
        if not self.task.forks:
            whole = zip(stages, marks, columns, strict=False)
            return [_Span.of(s.T, s.duration, times, column) for s, times, column in whole][first:]
        (wait, last), route, begun, done = stages, [], 0.0, 0
        for copy, fork in enumerate(self.task.forks):
            if first == 0:
                due = int(marks[0].searchsorted(fork, "right"))
                route.append(_Span.of(wait.T, fork - begun, marks[0][done:due] - begun, done))
                begun, done = fork, due
            column = columns[1] + copy * len(marks[1])
            route.append(_Span.of(last.T, last.duration, marks[1], column, aside=True))
        return route

    @abstractmethod
    def plan(self) -> tuple[list[Walker], Array]:
        """The walkers of one sample, and the part of it that is known: [quantity, mark]."""

    def add(self, count: int, chance: Chance, sums: Sums) -> int:
        model, points = self.task.model, self.task.points
        batch = max(_BATCH_MARKS // points // LANES, 1) * LANES
        batch = min(batch, _BATCH_SITES // model.sites)
        first_marks = self._columns[[walker.stage for walker in self._walkers]]
        events, records = 0, np.empty((0, 0, 0))
        for done in range(0, count, batch):
            if (size := min(batch, count - done)) != records.shape[1]:
                records = np.empty((len(self._walkers), size, points), self._readout.record_type)
            for walker, route, record in zip(self._walkers, self._routes, records, strict=True):
                events += self._walk(walker, route, record, chance)
            entries, values = self._readout(records)
            add_walkers(sums, entries, first_marks, values, self._known)
        return events

    def _walk(
        self, walker: Walker, route: list[_Span], record: NDArray[Any], chance: Chance
    ) -> int:
        states, events = walker.starts(chance.source, len(record)), 0
        for span in route:
            leg = Leg(span.duration, span.marks, record, span.column, chance.stream, chance.limit)
            events += completed(
                self._dynamics[span.T](states.copy() if span.aside else states, leg)
            )
        return events

    def expected_events(self) -> float:
        events = self.task.expected_events()
        return float(sum(events[walker.stage :].sum() for walker in self._walkers))

    def work(self, events: float) -> float:
        task = self.task
        legs = sum(map(len, self._routes))
        recording = max(len(self._walkers), 1) * task.points * task.quantities
        return events * task.model.event_cost + legs * (20 + 4 * task.model.sites) + recording

    def variance_guess(self) -> float:
        spread = self.task.model.expected_variance(self.task.history)
        return spread * sum(walker.weight**2 for walker in self._walkers)
