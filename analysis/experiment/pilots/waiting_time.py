"""The search for t_w: lengthen the wait until the mean is clearly past its target, and then narrow
the bracket around the crossing."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from analysis.experiment.pilots import (
    BRACKET_ERROR,
    CLEAR,
    ENDLESS,
    GROWTH,
    HALF_WIDTH,
    HOPELESS,
    IDLE,
    JUDGED_EVENTS,
    JUDGED_EVENTS_IN_ALL,
    LEAP,
    LEAST_EQUILIBRATION,
    PATIENCE,
    PILOT_WORK,
    SEARCH_ERROR,
)
from analysis.experiment.pilots.pilot import Decay, Pilot
from kmc.arrays import Array
from kmc.core.history import LONGEST
from kmc.errors import InputError, NeverCrosses

_FORKS = np.array([-1, -1 / 3, 1 / 3, 1])  # in half-widths of the bracket
_SEARCH_TIMES, _BRACKET_TIMES = 25, 33  # at which a pilot records


class Wait(NamedTuple):
    forks: Array  # waiting times that hold t_w between them, or only the one that was given
    events: float = 0.0  # that a trajectory makes in the wait


def _must_cross(pilot: Pilot) -> bool:
    """Whether the equilibrium at T1 lies beyond the target. The energy's does with detailed
    balance, unless there is another baseline."""
    experiment, has_baseline = pilot.experiment, pilot.experiment.baseline.ages
    levels = experiment.family.levels
    is_driven = levels is not None and levels.is_driven()
    if experiment.followed.is_monotonic and not (has_baseline or is_driven):
        return True
    try:
        final = experiment.followed.known(experiment.jumps.wait)
        zero = (
            pilot.scale.reference
            if has_baseline
            else experiment.followed.known(experiment.jumps.end)
        )
    except InputError:
        return False
    return final is not None and zero is not None and (final - zero) / pilot.scale.height < 0


def _is_hopeless(decay: Decay) -> bool:
    """Whether, at its pace of the last decade, it would need too many more to reach zero."""
    times, mean = decay.times, decay.mean
    before = min(int(times.searchsorted(times[-1] / 10)), len(times) - 2)
    fall = mean[before] - mean[-1] + 2 * math.hypot(*decay.error[[before, -1]])
    return bool(mean[-1] > HOPELESS * fall / math.log10(times[-1] / times[before]))


def _never_reached(
    pilot: Pilot, left: float, broken_ergodicity: str | None, must_cross: bool
) -> NeverCrosses:
    """`left` is the last K* that was seen."""
    name, cause = (
        pilot.experiment.followed.names[0],
        f". {broken_ergodicity}" if broken_ergodicity else "",
    )
    simulated, T = pilot.scale.simulated, pilot.experiment.family.letter
    zero_error = simulated.error / abs(pilot.scale.height) if simulated else 0.0
    if not broken_ergodicity and must_cross and left < 0 < zero_error:
        return NeverCrosses(
            f"at protocol.{T}1 the simulated {name} passes its target by only {-left:.1g} in K*, "
            f"and the target is known to ±{zero_error:.1g}; lower ensemble.equilibrium_error, or "
            f"move {T}1 further from {T}"
        )
    if not pilot.experiment.baseline.ages:
        unseen = (
            f", or passes it by under {2 * CLEAR * SEARCH_ERROR * pilot.scale.K_range:.1g} in K*"
        )
        return NeverCrosses(
            f"at protocol.{T}1 the simulated {name} does not reach its target"
            f"{'' if must_cross else unseen}; {'change X1' if T == 'X' else 'raise T1'}, give "
            f"protocol.waiting_time, or measure from a protocol.baseline{cause}"
        )
    reached = (pilot.scale.reference or 0) + left * pilot.scale.height
    return NeverCrosses(
        f"at protocol.{T}1 the simulated {name} does not reach protocol.baseline: it stalls near "
        f'{reached:.4g}. Give a baseline that it passes, or use baseline = "wait" with a '
        f"protocol.waiting_time{cause}"
    )


def _longest_wait(pilot: Pilot, attempt: float) -> float:
    if pilot.experiment.followed.listed:
        return LONGEST
    equilibration = pilot.scale.simulated.time if pilot.scale.simulated else 0.0
    return ENDLESS * max(equilibration, LEAST_EQUILIBRATION * attempt)


def _sign_is_seen(
    K_range: float, may_dip: bool, needs_trend: bool, decay: Decay, work: float
) -> float:
    """Progress towards knowing on which side of its target the mean ends, and its lowest point
    lies if it may dip. A trend over a decade takes ten times the precision."""
    wanted = np.abs(decay.mean) / (10 * CLEAR if needs_trend else CLEAR)
    points = (-1, int(decay.mean.argmin())) if may_dip else (-1,)
    progress = min(decay.progress(i, max(wanted[i], SEARCH_ERROR * K_range)) for i in points)
    return max(progress, work / PILOT_WORK) if needs_trend else progress


def _overshoot(pilot: Pilot, guess: float) -> tuple[float, float]:
    """A time before the mean reaches its target, and one after."""
    jumps, K_range = pilot.experiment.jumps, pilot.scale.K_range
    model, broken_ergodicity = (
        jumps.wait.model,
        jumps.axis.family.broken_ergodicity(min(jumps.start.T, jumps.end.T)),
    )
    _, attempt = pilot.quickest(jumps.wait)
    must_cross = _must_cross(pilot)
    may_dip = not must_cross and not pilot.experiment.baseline.ages
    may_stall = broken_ergodicity or not must_cross
    judged = max(JUDGED_EVENTS * model.sites, JUDGED_EVENTS_IN_ALL) if may_stall else math.inf
    early, end = 1e-12 * attempt, max(attempt, 2 * guess)
    leap, events, left = GROWTH, 0.0, 1.0
    while end < _longest_wait(pilot, attempt):
        times = np.geomspace(max(early, end / LEAP), end, _SEARCH_TIMES)
        progress = partial(_sign_is_seen, K_range, may_dip, GROWTH * events > judged)
        decay = pilot.follow_jump("looking for t_w", jumps.wait, times, progress, K_range / 10)
        (early, late), left = decay.bracket(early), decay.mean[-1]
        if late < math.inf:
            return early, late
        if decay.events > judged * (1 if _is_hopeless(decay) else PATIENCE):
            break
        was_free = decay.events - events < IDLE * model.sites
        leap, events = min(leap * GROWTH**2, LEAP) if was_free else GROWTH, decay.events
        until_judged = math.inf if decay.is_coarse else max(judged / (events or 1), GROWTH)
        end *= min(max(decay.growth(), leap), until_judged)
    raise _never_reached(pilot, left, broken_ergodicity, must_cross)


def _fall_across(decay: Decay, early: float, late: float) -> float:
    first, last = decay.mean[decay.times.searchsorted([early, late])]
    return float(first - last)


def _is_narrow(K_range: float, decay: Decay, early: float, late: float) -> bool:
    return max(math.log(late / early), _fall_across(decay, early, late) / K_range) <= 2 * HALF_WIDTH


def _bracket_is_seen(K_range: float, decay: Decay, work: float) -> float:
    """Progress towards a narrow bracket, or one of an eighth of the recorded times. On a plateau
    of the mean no number of samples would give that, so work ends it too."""
    early, late = decay.bracket(decay.times[0], decay.times[-1])
    first, last = decay.times.searchsorted([early, late])
    if last - first <= _BRACKET_TIMES // 8 or _is_narrow(K_range, decay, early, late):
        return 1
    return max(decay.progress((first + last) // 2, BRACKET_ERROR * K_range), work / PILOT_WORK)


def find_wait(pilot: Pilot, guess: float = 0.0) -> Wait:
    """A `guess` of t_w saves some steps."""
    jumps, K_range = pilot.experiment.jumps, pilot.scale.K_range
    if jumps.waiting_time is not None:
        return Wait(np.array([jumps.waiting_time]))
    early, late = _overshoot(pilot, guess)
    while True:
        times, width = np.geomspace(early, late, _BRACKET_TIMES), math.log(late / early)
        progress = partial(_bracket_is_seen, K_range)
        decay = pilot.follow_jump("bracketing t_w", jumps.wait, times, progress, K_range / 100)
        early, late = decay.bracket(early, late)
        noise_prevails = math.log(late / early) > width / 5
        if noise_prevails or _is_narrow(K_range, decay, early, late) or late < (1 + 1e-9) * early:
            break
    # Forks that lie too close would differ by less than their noise, so the bracket may be widened.
    slope = max(_fall_across(decay, early, late), 1e-300) / math.log(late / early)
    half_width = max(math.log(late / early) / 2, HALF_WIDTH * min(K_range / slope, 1))
    return Wait(math.sqrt(early) * math.sqrt(late) * np.exp(half_width * _FORKS), decay.events)
