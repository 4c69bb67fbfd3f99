"""The plain average over trajectories."""

import numpy as np

from kmc.arrays import Array
from kmc.estimators.base import Picker
from kmc.estimators.walkers import Walker, WalkerEstimator


class Direct(WalkerEstimator):
    name = "direct"

    def plan(self) -> tuple[list[Walker], Array]:
        nothing = np.zeros((len(self.task.quantities), self.task.points))
        return [Walker(0, Picker(self.task.beginning), 1.0)], nothing
