"""Rates that change in time, by thinning (Lewis and Shedler).

Jumps are proposed at a rate that they never exceed, and each is kept with the
chance (its rate at that moment)/(that bound). This is the time-dependent process exactly.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.jit import inline
from kmc.kernels.rates import Kinetics, flip_chance, rate_at
from kmc.kernels.schedule import ZERO, Schedule


@inline
def beta_at(schedule: Schedule, time: float) -> float:
    return 1 / max(
        schedule.start + (schedule.end - schedule.start) * (time / schedule.duration), ZERO
    )


@inline
def polynomial(powers: NDArray[np.float64], x: float) -> float:
    value = 0.0
    for power in range(len(powers) - 1, -1, -1):
        value = value * x + powers[np.uint64(power)]
    return value


@inline
def rate_in(schedule: Schedule, kinetics: Kinetics, move: Any, time: float) -> float:
    """The move's rate at that time of a ramp."""
    beta = beta_at(schedule, time)
    if not kinetics.drift.size:
        return rate_at(kinetics, move, beta)  # type: ignore[no-any-return]
    x = 2 * time / schedule.duration - 1
    rate, rise = polynomial(kinetics.drift[move, 0], x), polynomial(kinetics.drift[move, 1], x)
    return max(rate, 0.0) * flip_chance(kinetics.metropolis, rise * beta)  # type: ignore[no-any-return]
