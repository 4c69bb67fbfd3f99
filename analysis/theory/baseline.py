"""Humps that are measured from a baseline other than equilibrium.

The system may go on aging, so K* can pass through zero and away. The hump is then the highest point
before that, and not the largest |K*|.
"""

from collections.abc import Iterator

import numpy as np

from analysis.solvers.base import Relaxation, Vector
from analysis.theory.search import at, scan_times
from kmc.arrays import Array
from kmc.protocol import Jumps, Protocol

# Where the traps are endless, a quadrature can hold only those that matter up to some time.
_LONGEST_WAIT = 1e12  # attempts
_AFTER_THE_WAIT = 1e6  # times as long


class SinceStart(Relaxation):
    """The change of another one since its time 0."""

    def __init__(self, relaxation: Relaxation) -> None:
        self._whole = relaxation

    @property
    def span(self) -> tuple[float, float]:
        return self._whole.span

    @property
    def onset(self) -> float:
        return self._whole.onset

    def horizons(self) -> Iterator[float]:
        return self._whole.horizons()

    def energy(self, times: Array) -> Array:
        return self._whole.energy_change(times)

    def log_slope(self, times: Array) -> Array:
        return self._whole.log_slope(times)

    def vector(self, time: float) -> Vector:
        return self._whole.vector(time)

    def noise(self, time: float) -> float:
        return self._whole.noise(time) + self._whole.rounding(time, "energy_change")

    def rounding(self, time: float, of: str) -> float:
        return self._whole.rounding(time, of) if of == "log_slope" else 0.0


def longest_protocol(jumps: Jumps, attempt_rate: float) -> Protocol:
    wait = _LONGEST_WAIT / attempt_rate if jumps.waiting_time is None else jumps.waiting_time
    return jumps.protocol(wait, min(_AFTER_THE_WAIT * max(wait, 1 / attempt_rate), 1e300))


def first_lobe(after: Relaxation, sign: float, floor: float, longest: float) -> tuple[Array, int]:
    """Times that go on until sign × the curve is as far below zero as it was above, and how many of
    them come before it passes through zero. Below the `floor` it is rounding."""
    end = next((t for t in after.horizons() if sign * at(after.energy, t) < -floor), None)
    times = scan_times(after.onset / 64, min(end or after.span[1], longest))
    values = sign * after.energy(times)
    highest = np.maximum.accumulate(values)
    lobe, shown = (
        np.append(np.flatnonzero(values < -floor - share * highest), len(times))[0]
        for share in (0, 1)
    )
    return times[: max(shown + 1, 8)], max(int(lobe), 1)
