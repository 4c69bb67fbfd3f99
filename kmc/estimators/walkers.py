"""Estimators whose sample is a weighted sum of ordinary trajectories."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from kmc.arrays import Array
from kmc.errors import InputError
from kmc.estimators.base import Chance, Estimator, Picker, Task, completed
from kmc.kernels.sums import add_levels

_MAX_TABLE_ROWS = 20_000_000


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
        self._walkers, self._known = self.plan()
        deviations = task.quantities - task.origin[:, None]
        self._tables = [walker.weight * deviations for walker in self._walkers]

    @abstractmethod
    def plan(self) -> tuple[list[Walker], Array]:
        """The walkers of one sample, and the part of it that is known: [quantity, mark]."""

    def sample(self, chance: Chance, count: int) -> tuple[Array, int]:
        model, stages = self.task.model, self.task.history.stages
        samples = np.tile(self._known, (count, 1, 1))
        levels = np.empty((count, self.task.points), np.uint32)
        events = 0
        for walker, table in zip(self._walkers, self._tables, strict=True):
            states = model.configurations(walker.start(chance.source, count), chance.source)
            for stage in range(walker.stage, len(stages)):
                advance = self._dynamics[stages[stage].T]
                events += completed(advance(states, self.leg(stage, levels, chance)))
            add_levels(samples, levels, table, self.columns[walker.stage])
        return samples, events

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
