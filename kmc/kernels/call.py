"""What every kernel is told about the stage that it is to simulate."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from kmc.errors import InputError
from kmc.kernels.streams import Stream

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


STOPPED = -1


def require_rows(indices: NDArray[Any], rows: int) -> None:
    """Compiled code checks no bounds, so whatever a model lets it look up is checked before."""
    if indices.size and not 0 <= indices.min() <= indices.max() < rows:
        raise InputError(
            f"the model points beyond the {rows:,} rows of one of its tables; make its states, "
            "rates and observables agree in number"
        )


class KernelCall(NamedTuple):
    """One stage, for one batch of walkers.

    The clock restarts at 0 in each call. Exponential waits have no memory, so that is exact, and
    it keeps a short stage precise after a very long one.
    """

    duration: float
    marks: NDArray[np.float64]  # times to record, ascending and closed by +inf
    record: NDArray[Any]  # [walker, column + mark]
    column: int
    stream: Stream
    limit: NDArray[np.int64]  # the kernel returns STOPPED once its events exceed limit[0]
    has_bins: bool = False  # then a jump that changes no quantity may yet change what is recorded
