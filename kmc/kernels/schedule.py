"""The temperature through one stage, as the kernels take it."""

from typing import Any, NamedTuple, Self

import numpy as np

# These stand in for T = 0 and T = ∞, so that every formula takes its limit without dividing by 0.
ZERO, INFINITE = 1e-150, 1e150


class Schedule(NamedTuple):
    """A value through one stage: linear in time, and constant if its ends are equal."""

    start: float
    end: float
    duration: float

    @classmethod
    def held(cls, value: float, duration: float = 1.0) -> Self:
        """A kernel that holds a value can take it for any length of time."""
        return cls(float(value), float(value), float(duration))

    @property
    def ramps(self) -> bool:
        return abs(self.end - self.start) > 0

    @property
    def rate(self) -> float | None:
        return abs(self.end - self.start) / self.duration if self.ramps and self.duration else None

    def at(self, times: Any) -> Any:
        if not self.ramps:  # it may be infinite
            return np.full(np.shape(times), self.end)[()]
        share = np.divide(times, self.duration or 1)
        moved = self.start + (self.end - self.start) * share
        return np.maximum(np.where(share < 1, moved, self.end), min(self.start, self.end))[()]

    def part(self, first: float, last: float) -> "Schedule":
        return Schedule(float(self.at(first)), float(self.at(last)), float(last - first))
