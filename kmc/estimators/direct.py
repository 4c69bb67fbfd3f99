"""The plain average over trajectories."""

import numpy as np

from kmc.arrays import Array
from kmc.estimators.walkers import Walker, WalkerEstimator


class Direct(WalkerEstimator):
    name = "direct"

    def plan(self) -> tuple[list[Walker], Array]:
        task = self.task
        nothing = np.zeros((task.quantities, task.points))
        return [Walker(0, task.model.starts_of(task.opening), 1.0)], nothing
