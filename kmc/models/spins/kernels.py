"""What the kernels of all systems of spins share."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmc.activity import pulse
from kmc.arrays import Indices
from kmc.kernels.call import KernelCall
from kmc.kernels.schedule import Schedule
from kmc.kernels.streams import new_stream
from kmc.models.parts.kernels import Dynamics, Kernels
from kmc.models.windows import in_windows

_ATTEMPTS_IN_A_CALL = 2**21  # a fraction of a second, since compiled code ignores Ctrl-C

Spins = NDArray[Any]  # 0, 1, ... for each site, along the last axis


class SpinKernels(Kernels):
    """Single trajectories are rejection-free, and thinned in a ramp."""

    def __init__(self, sites: int) -> None:
        self.sites = sites

    @abstractmethod
    def attempts_at(self, T: float) -> float:
        """The jumps per unit time that one site does not exceed, at T or below."""

    @abstractmethod
    def thinned(self, schedule: Schedule) -> Dynamics:
        """The kernel at the highest rates in the schedule. It also takes a `log` of its events."""

    def dynamics(self, schedule: Schedule) -> Dynamics:
        if not schedule.ramps:
            return self.thinned(Schedule.held(schedule.end))
        return in_windows(
            schedule, self.attempts_at(max(schedule.start, schedule.end)), self.thinned
        )

    def changes_in(self, logged: Indices) -> Indices | None:
        """Rows of (event, site, its new value), from what the kernel logs for some events. None if
        it logs the site that flips."""
        return None

    def relax(self, states: Spins, T: float, source: np.random.Generator, attempts: float) -> int:
        """Advances the states in place by so many attempts at each site, and returns the jumps."""
        nothing = np.array([np.inf]), np.empty((len(states), 0))
        carry = self.thinned(Schedule.held(T))
        parts = math.ceil(min(attempts, attempts * len(states) * self.sites / _ATTEMPTS_IN_A_CALL))
        duration, events = attempts / parts / (self.attempts_at(T) or 1), 0
        for _ in range(parts):
            pulse()
            events += carry(
                states, KernelCall(duration, *nothing, 0, new_stream(source), np.array([2**62]))
            )
        return events
