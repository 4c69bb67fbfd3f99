"""Rates that change in time, by thinning (Lewis and Shedler).

Jumps are proposed at a rate that they never exceed, and each is kept with the
chance (its rate at that moment)/(that bound). This is the time-dependent process exactly.
"""

from kmc.control import ZERO
from kmc.kernels.jit import inline
from kmc.kernels.rates import flip_chance
from kmc.protocol import Course


@inline
def beta_at(course: Course, time: float) -> float:
    return 1 / max(course.start + (course.end - course.start) * (time / course.duration), ZERO)


@inline
def fastest_beta(course: Course, rise: float) -> float:
    """A jump uphill is fastest at the hot end, and one downhill at the cold end."""
    return 1 / (max(course.start, course.end) if rise > 0 else min(course.start, course.end))


@inline
def flip_is_kept(course: Course, metropolis: bool, rise: float, time: float, luck: float) -> bool:
    bound = flip_chance(metropolis, rise * fastest_beta(course, rise))
    return luck * bound < flip_chance(metropolis, rise * beta_at(course, time))  # type: ignore[no-any-return]
