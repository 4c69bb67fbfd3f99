"""The plain average over trajectories."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array
from kmc.estimators.walkers import Walker, WalkerEstimator


def _copies(configuration: NDArray[Any], source: np.random.Generator, count: int) -> NDArray[Any]:
    return np.repeat(configuration[None], count, axis=0)


class Direct(WalkerEstimator):
    name = "direct"

    def plan(self) -> tuple[list[Walker], Array]:
        task = self.task
        nothing = np.zeros((task.quantities, task.points))
        starts = task.opening.starts if task.first is None else partial(_copies, task.first)
        return [Walker(0, starts, 1.0)], nothing
