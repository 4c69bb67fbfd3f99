"""Events that an ensemble may have missed, such as the ticks of a shared clock."""

from typing import NamedTuple

import numpy as np

from kmc.arrays import Array

# An error bar is at least as wide as this many rare events. If it consists of them, they then
# number 16 or more; and if it does not, those that it has missed are too few to matter.
RARE_EVENTS = 4
COMMON_EVENTS = 2 * RARE_EVENTS**2  # where so many are expected, they are rare no more


class RareEvents(NamedTuple):
    """For one independent sample: a trajectory, or a bundle of them however full."""

    steps: Array  # [quantity, mark]: how much one may change its value
    rates: Array  # [mark]: how many it has, at least
    bundle: int = 1  # the most trajectories that it holds

    def effects(self, samples: Array | float) -> Array:
        """[quantity, mark]: of one on the mean of so many samples; 0 where they are common."""
        return np.asarray(self.steps * (self.rates * samples < COMMON_EVENTS) / samples)

    def samples_in(self, trajectories: int, groups: int) -> float:
        """The independent ones, from the groups that are in use."""
        return max(trajectories / self.bundle, groups)
