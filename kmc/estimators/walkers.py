"""Estimators whose sample is a weighted sum of ordinary trajectories."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array
from kmc.errors import InputError
from kmc.estimators.base import Chance, Estimator, Picker, Task, completed
from kmc.kernels.lanes import LANES
from kmc.kernels.leg import Leg
from kmc.kernels.sums import Sums, add_walkers, rows

_MAX_TABLE_ROWS = 20_000_000
_BATCH_MARKS = 2**18  # recorded for one walker at a time, so that they stay in the CPU's cache
_BATCH_SITES = 2**24


class Walker(NamedTuple):
    stage: int  # at whose start it is launched
    start: Picker
    weight: float


class WalkerEstimator(Estimator):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        temperatures = {stage.T for stage in task.history.stages}
        if len(temperatures) * task.quantities.size > _MAX_TABLE_ROWS:
            raise InputError(
                f"protocol.stages has {len(temperatures)} temperatures, too many for a model this "
                f"large: temperatures × states × quantities may be at most {_MAX_TABLE_ROWS:,}"
            )
        self._dynamics = {T: task.model.dynamics(T) for T in temperatures}
        self._walkers, known = self.plan()
        self._known = rows(*known.shape)
        self._known[:, : task.points] = known
        deviations = task.quantities - task.origin[:, None]
        self._values = np.multiply.outer([walker.weight for walker in self._walkers], deviations)
        self._marks = [np.append(marks, np.inf) for marks in task.marks]
        self._columns = np.cumsum([0, *map(len, task.marks)])

    @abstractmethod
    def plan(self) -> tuple[list[Walker], Array]:
        """The walkers of one sample, and the part of it that is known: [quantity, mark]."""

    def add(self, count: int, chance: Chance, sums: Sums) -> int:
        model, points = self.task.model, self.task.points
        batch = max(_BATCH_MARKS // points // LANES, 1) * LANES
        batch = min(batch, _BATCH_SITES // model.sites)
        first_marks = self._columns[[walker.stage for walker in self._walkers]]
        events, levels = 0, np.empty((0, 0, 0), np.uint32)
        for done in range(0, count, batch):
            if (size := min(batch, count - done)) != levels.shape[1]:
                levels = np.empty((len(self._walkers), size, points), np.uint32)
            for walker, record in zip(self._walkers, levels, strict=True):
                events += self._walk(walker, record, chance)
            add_walkers(sums, levels, first_marks, self._values, self._known)
        return events

    def _walk(self, walker: Walker, record: NDArray[np.uint32], chance: Chance) -> int:
        model, source, events = self.task.model, chance.source, 0
        states = model.configurations(walker.start(source, len(record)), source)
        for index, stage in list(enumerate(self.task.history.stages))[walker.stage :]:
            column = int(self._columns[index])
            leg = Leg(
                stage.duration, self._marks[index], record, column, chance.stream, chance.limit
            )
            events += completed(self._dynamics[stage.T](states, leg))
        return events

    def expected_events(self) -> float:
        events = self.task.expected_events()
        return float(sum(events[walker.stage :].sum() for walker in self._walkers))

    def work(self, events: float) -> float:
        task = self.task
        legs = sum(len(task.history.stages) - walker.stage for walker in self._walkers)
        recording = max(len(self._walkers), 1) * task.points * len(task.quantities)
        return events * task.model.event_cost + legs * (20 + 4 * task.model.sites) + recording

    def variance_guess(self) -> float:
        energies, p = self.task.quantities[0], self.task.beginning
        spread = float(p @ (energies - self.task.origin[0]) ** 2)
        return spread * sum(walker.weight**2 for walker in self._walkers)
