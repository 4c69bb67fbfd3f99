"""Until the mean has crossed its target: a bracket of t_w, which is then narrowed."""

import math
from typing import NamedTuple

import numpy as np

from analysis.experiment.search import (
    CLEAR,
    FURTHER,
    GROWTH,
    HALF_WIDTH,
    HUMP_ERROR,
    LEAP,
    LONG,
    POINTS,
    ROUGH_ERROR,
    Grid,
    patient_events,
)
from analysis.experiment.search.pilot import Decay, Pilot
from kmc.arrays import Array
from kmc.core.history import LONGEST
from kmc.errors import NeverCrosses

_FORKS = np.linspace(-1, 1, 4)  # in half-widths of the bracket


class Wait(NamedTuple):
    forks: Array  # waiting times that hold t_w between them, or only the one that was given
    events: float = 0.0  # that a trajectory makes in the wait


def _bracket(pilot: Pilot, decay: Decay, early: float, late: float) -> tuple[float, float]:
    """Closes in on the first crossing of zero: the first time that is clearly past it, and the last
    one before that which is clearly not."""
    margin = CLEAR * np.hypot(decay.error, pilot.scale.zero_error)
    late = float(decay.times[decay.mean < -margin].min(initial=late))
    return float(decay.times[(decay.mean > margin) & (decay.times < late)].max(initial=early)), late


def _is_hopeless(decay: Decay) -> bool:
    """Whether, at its pace of the last decade, it would not reach zero within the longest leap."""
    times, mean = decay.times, decay.mean
    before = min(int(times.searchsorted(times[-1] / 10)), len(times) - 2)
    fall = mean[before] - mean[-1] + 2 * math.hypot(*decay.error[[before, -1]])
    return bool(mean[-1] > fall * math.log(LEAP, times[-1] / times[before]))


def _never_reached(pilot: Pilot, left: float, broken_ergodicity: str | None) -> NeverCrosses:
    """`left` is the last K* that was seen."""
    experiment, scale, T = pilot.experiment, pilot.scale, pilot.experiment.family.letter
    name = experiment.followed.names[0]
    cause = f". {broken_ergodicity}" if broken_ergodicity else ""
    if experiment.baseline.ages:
        refusal, last = experiment.baseline.never_reached(name, T), left * scale.height
        return NeverCrosses(f"{refusal}; it stalls near {(scale.reference or 0) + last:.4g}{cause}")
    least = CLEAR * (2 * ROUGH_ERROR * scale.K_range + scale.zero_error)
    is_sure = experiment.must_cross(scale.height) and not scale.zero_error
    unseen = "" if is_sure else f", or passes it by under {least:.1g} in K*"
    return NeverCrosses(
        f"at protocol.{T}1 the simulated {name} does not reach its target{unseen}; "
        f"{'change X1' if T == 'X' else 'raise T1'}, give protocol.waiting_time, or measure from a "
        f"protocol.baseline{cause}"
    )


def _overshoot(pilot: Pilot, guess: float) -> tuple[float, float]:
    """A time before the mean reaches its target, and one after."""
    experiment, jumps = pilot.experiment, pilot.experiment.jumps
    broken_ergodicity = jumps.axis.family.broken_ergodicity(min(jumps.start.T, jumps.end.T))
    must_cross = experiment.must_cross(pilot.scale.height)
    may_stall = broken_ergodicity or not must_cross
    may_dip = not (must_cross or experiment.baseline.ages)
    rough = ROUGH_ERROR * pilot.scale.K_range
    # A process may be frozen at T1 in its `initial`, and yet move in the states that T0 leaves.
    attempt = min(experiment.quickest_times(held)[1] for held in (jumps.start, jumps.wait))
    sites = jumps.wait.model.sites
    most = patient_events(sites) if may_stall or not experiment.followed.listed else math.inf

    def is_judged(decay: Decay) -> bool:
        return bool(may_stall) and LONG * decay.events > most

    def sign_is_seen(decay: Decay, spent: float) -> float:
        """On which side of its target the mean ends, and its lowest point lies if it may dip. A
        trend is a small share of the mean, and takes more precision."""
        wanted = np.abs(decay.mean) / CLEAR * (HUMP_ERROR if is_judged(decay) else 1)
        points = (-1, int(decay.mean.argmin())) if may_dip else (-1,)
        seen = min(decay.progress(i, max(wanted[i], rough)) for i in points)
        return max(seen, spent * is_judged(decay))

    early, passed = attempt / LEAP**3, math.inf  # the first is as good as 0
    for end in (grid := Grid(max(attempt, GROWTH * guess), LONGEST, sites)):
        times = np.geomspace(max(early, end / LEAP), end, POINTS)
        decay = pilot.follow_jump("looking for t_w", jumps.wait, times, sign_is_seen, 2 * rough)
        early, late = _bracket(pilot, decay, early, math.inf)
        if late < math.inf:
            return early, late
        # It may level off within the error of a simulated target, which the run will know better.
        passed = float(times[decay.mean < -CLEAR * decay.error].min(initial=passed))
        if end > LONG * passed or decay.events > most or (is_judged(decay) and _is_hopeless(decay)):
            break
        grid.took(decay.events)
    if early < passed < math.inf:
        return early, passed
    raise _never_reached(pilot, decay.mean[-1], broken_ergodicity)


def find_wait(pilot: Pilot, guess: float = 0.0) -> Wait:
    """A `guess` of t_w saves some steps."""
    jumps, K_range = pilot.experiment.jumps, pilot.scale.K_range
    if jumps.waiting_time is not None:
        return Wait(np.array([jumps.waiting_time]))

    def narrowed(decay: Decay) -> tuple[int, int, float, bool]:
        """The bracket's ends among the times, the fall between them, and whether it is narrow."""
        ends = _bracket(pilot, decay, decay.times[0], decay.times[-1])
        first, last = decay.times.searchsorted(ends)
        fall = float(decay.mean[first] - decay.mean[last])
        return first, last, fall, max(math.log(ends[1] / ends[0]), fall / K_range) <= 2 * HALF_WIDTH

    def is_seen(decay: Decay, spent: float) -> float:
        """Progress towards a narrow bracket, or one of few times. On a plateau of the mean no
        number of samples would give that, so work ends it too."""
        first, last, _, is_narrow = narrowed(decay)
        return 1 if is_narrow or last - first <= POINTS / FURTHER else spent

    early, late = _overshoot(pilot, guess)
    while True:
        times, error = np.geomspace(early, late, POINTS), ROUGH_ERROR * K_range / CLEAR
        decay = pilot.follow_jump("bracketing t_w", jumps.wait, times, is_seen, error)
        first, last, fall, is_narrow = narrowed(decay)
        early, late = times[first], times[last]
        if is_narrow or last - first > POINTS / FURTHER or math.isclose(early, late):
            break
    # Forks that lie too close would differ by less than their noise, so the bracket may be widened.
    width = math.log(late / early)
    half_width = max(width / 2, HALF_WIDTH * K_range / max(width and fall / width, K_range))
    return Wait(math.sqrt(early) * math.sqrt(late) * np.exp(half_width * _FORKS), decay.events)
