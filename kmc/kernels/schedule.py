"""The temperature through one stage, as the kernels take it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

# These stand in for T = 0 and T = ∞, so that every formula takes its limit without dividing by 0.
ZERO, INFINITE = 1e-150, 1e150


class Schedule(NamedTuple):
    """The control through one stage: linear in time, and constant if its ends are equal."""

    start: float
    end: float
    duration: float

    @classmethod
    def held(cls, T: float) -> Self:
        """The schedule that holds T, for any length of time."""
        return cls(float(T), float(T), 1.0)

    @property
    def ramps(self) -> bool:
        return self.start != self.end

    def T(self, times: Any) -> Any:
        share = np.divide(times, self.duration or 1)
        moved = self.start + (self.end - self.start) * share
        return np.maximum(np.where(share < 1, moved, self.end), min(self.start, self.end))[()]

    def part(self, first: float, last: float) -> "Schedule":
        return Schedule(float(self.T(first)), float(self.T(last)), float(last - first))

    def mapped(self, function: Callable[[float], float]) -> "Schedule":
        """The schedule of something that is linear in the control, such as its temperature."""
        return Schedule(function(self.start), function(self.end), self.duration)
