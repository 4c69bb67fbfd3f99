"""Events that an ensemble may have missed, such as the ticks of a shared clock."""

from typing import NamedTuple, Self

import numpy as np

from kmc.arrays import Array

# An error bar is at least as wide as this many rare events. If it consists of them, they then
# number 16 or more; and if it does not, those that it has missed are too few to matter.
RARE_EVENTS = 4
COMMON_EVENTS = 2 * RARE_EVENTS**2  # where so many are expected, they are rare no more


class RareEvents(NamedTuple):
    """The rare events of one independent sample: a trajectory, or a bundle of them however full."""

    steps: Array  # [quantity, mark]: how much one may change its value
    rates: Array  # [mark]: how many it has at least, of the events that the mean is made of
    stray_rates: Array  # [kind, mark]: how many it has of some that only disturb the mean
    bundle: int = 1  # the most trajectories that it holds

    def effects(self, samples: Array | float) -> Array:
        """[quantity, mark]: of one on the mean of so many samples; 0 where they are common.

        The number of strays is known, and so is their scatter: they count only as much as that.
        """
        strays = self.stray_rates * samples
        scatter = np.sqrt(np.where(strays < COMMON_EVENTS, strays, 0).sum(axis=0))
        share = np.maximum(
            self.rates * samples < COMMON_EVENTS, np.minimum(scatter / RARE_EVENTS, 1)
        )
        return np.asarray(self.steps * share / samples)

    @classmethod
    def at_unknown_rates(cls, steps: Array) -> Self:
        return cls(steps, np.zeros(steps.shape[1]), np.zeros((1, steps.shape[1])))

    def samples_in(self, trajectories: int, groups: int) -> float:
        """The independent ones, from the groups that are in use."""
        return max(trajectories / self.bundle, groups)
