"""Estimators whose sample is a weighted sum of ordinary trajectories."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array, Indices
from kmc.estimators.base import Estimator, Task, completed
from kmc.estimators.rare import RareEvents
from kmc.estimators.readout import readout
from kmc.estimators.route import Span, along, expected_events, route
from kmc.kernels.lanes import LANES
from kmc.kernels.leg import Leg
from kmc.kernels.sums import GROUPS, Sums, add_walkers, rows
from kmc.models.base import Chance, Dynamics, Model, Starts
from kmc.protocol import Course

_BATCH_MARKS = 2**18  # recorded for one walker at a time, so that they stay in the CPU's cache
_BATCH_SITES = 2**20
_RAMP_LEGS, _THINNING_WORK = 12, 10.0


class Walker(NamedTuple):
    stage: int  # at whose start it is launched
    starts: Starts
    weight: float


def _dynamics_of(model: Model, course: Course) -> Dynamics:
    return model.ramp(course) if course.ramps else model.dynamics(course.end)


class WalkerEstimator(Estimator):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._walkers, known = self.plan()
        self._readout = readout(task, np.array([walker.weight for walker in self._walkers]))
        self._known = rows(*known.shape)
        self._known[:, : task.points] = known
        self._columns = np.cumsum([0, *map(len, task.marks)])
        self._routes = [route(task, walker.stage) for walker in self._walkers]
        self._dynamics = {
            motion: _dynamics_of(span.model_of(task), span.course)
            for motion, span in {s.motion: s for spans in self._routes for s in spans}.items()
        }

    @abstractmethod
    def plan(self) -> tuple[list[Walker], Array]:
        """The walkers of one sample, and the part of it that is known: [quantity, mark]."""

    def add(self, sizes: Indices, chance: Chance, sums: Sums) -> int:
        model, points, count = self.task.model, self.task.points, len(sizes)
        batch = max(_BATCH_MARKS // points // LANES, 1) * LANES
        batch = max(min(batch, _BATCH_SITES // model.sites), 1)
        first_marks = self._columns[[walker.stage for walker in self._walkers]]
        events, records = 0, np.empty((0, 0, 0))
        for done in range(0, count, batch):
            if (size := min(batch, count - done)) != records.shape[1]:
                records = np.zeros((len(self._walkers), size, points), self._readout.record_type)
            groups = (sums.next_group[0] + np.arange(size)) % GROUPS
            for walker, spans, record in zip(self._walkers, self._routes, records, strict=True):
                events += self._walk(walker, spans, record, groups, chance)
            if self.task.reach is not None:  # they were walked in the order of their groups
                records = records.take(groups.argsort(kind="stable").argsort(), axis=1)
            entries, values = self._readout(records)
            add_walkers(sums, entries, first_marks, values, self._known)
        return events

    def _walk(
        self,
        walker: Walker,
        spans: list[Span],
        record: NDArray[Any],
        groups: Indices,
        chance: Chance,
    ) -> int:
        events = 0
        for span, states in along(spans, walker.starts(chance.source, len(record))):
            if going := np.count_nonzero(groups < span.groups):
                leg = Leg(
                    span.duration,
                    span.marks,
                    record[:going],
                    span.column,
                    chance.stream,
                    chance.limit,
                )
                events += completed(self._dynamics[span.motion](states[:going], leg))
        return events

    def rare_events(self) -> RareEvents:
        steps, heaviest = self.task.model.rare_steps(self.task.opening), np.zeros(self.task.points)
        for walker in self._walkers:
            recorded = heaviest[self._columns[walker.stage] :]
            np.maximum(recorded, abs(walker.weight), out=recorded)
        return RareEvents.at_unknown_rates(np.outer(steps, heaviest))

    def expected_events(self) -> float:
        return expected_events(self.task, [span for spans in self._routes for span in spans])

    def work(self, events: float) -> float:
        task = self.task
        ramps = [s.course.ramps for spans in self._routes for s in spans if s.groups == GROUPS]
        legs, thinning = len(ramps) + _RAMP_LEGS * sum(ramps), _THINNING_WORK * any(ramps)
        recording = max(len(self._walkers), 1) * task.points * task.quantities
        return (
            events * (task.model.event_cost + thinning)
            + legs * (20 + task.model.event_cost / 3 * task.model.sites)
            + recording
        )

    def variance_guess(self) -> float:
        spread = self.task.model.expected_variance(self.task.opening)
        return spread * sum(walker.weight**2 for walker in self._walkers)
