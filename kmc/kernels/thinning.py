"""Rates that change in time, by thinning (Lewis and Shedler).

Jumps are proposed at a rate that they never exceed, and each is kept with the
chance (its rate at that moment)/(that bound). This is the time-dependent process exactly.
"""

from kmc.control import ZERO
from kmc.kernels.jit import inline
from kmc.kernels.rates import flip_chance
from kmc.protocol import Schedule


@inline
def beta_at(schedule: Schedule, time: float) -> float:
    return 1 / max(
        schedule.start + (schedule.end - schedule.start) * (time / schedule.duration), ZERO
    )


@inline
def fastest_beta(schedule: Schedule, rise: float) -> float:
    """A jump uphill is fastest at the hot end, and one downhill at the cold end."""
    return 1 / (
        max(schedule.start, schedule.end) if rise > 0 else min(schedule.start, schedule.end)
    )


@inline
def flip_is_kept(
    schedule: Schedule, metropolis: bool, rise: float, time: float, variate: float
) -> bool:
    bound = flip_chance(metropolis, rise * fastest_beta(schedule, rise))
    return variate * bound < flip_chance(metropolis, rise * beta_at(schedule, time))  # type: ignore[no-any-return]
