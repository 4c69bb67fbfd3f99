"""The search for the range of s, and the direct quench.

A mode that has not relaxed by s adds no more to K* than to the direct quench from T0 to T. So what
that quench has left is an upper bound on the hump from then on. Pilots lengthen s until the quench
is over, or its bound is well below the hump.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from analysis.experiment.grid import Range, cheap_events, log_times
from analysis.experiment.pilots import (
    CLEAR,
    COSTLY,
    DRIFT_ERROR,
    FAINT,
    FALLING,
    GROWTH,
    HUMP_ERROR,
    MAX_EVENT_RATIO,
    MOST_CHEAP,
    MOST_WAITS,
    PAST,
    PILOT_WORK,
    QUENCH_ERROR,
    QUENCH_SHARE,
    QUENCH_WORK,
    TAIL_ERROR,
)
from analysis.experiment.pilots.equilibrium import as_pilot
from analysis.experiment.pilots.pilot import Decay, Pilot, single_jump
from analysis.experiment.pilots.runner import against_a_coarser
from analysis.experiment.pilots.waiting_time import Wait
from analysis.experiment.statistics.alone import find_peak
from analysis.experiment.statistics.crossing import Crossing, cross
from analysis.experiment.statistics.reading import Top
from analysis.experiment.statistics.samples import Samples
from analysis.store.plan import Plan, SimulatedQuench
from kmc.arrays import Array
from kmc.core.history import LONGEST
from kmc.sampling.estimator import RARE_EVENTS, Task
from kmc.sampling.tally import Tally

# The range of a hump that is measured from a baseline.
#
# No equilibrium bounds such a hump, so pilots follow it, three times as far each, until it has
# fallen to half its height.
_SHORTEST = 100  # times the first s: the range has two decades at least


def _curve(pilot: Pilot, forks: Array, s: Array) -> Samples:
    """A rough estimate of K*, less its value at s = 0."""
    protocol = pilot.experiment.jumps.protocol(forks[-1], s[-1])
    task = Task(protocol, (forks, s), forks=tuple(forks))

    def read(tally: Tally) -> Samples:
        samples = pilot.samples(tally)
        starts = samples[: len(forks)]
        crossing = cross(forks, starts, samples[len(forks) :])
        start = starts @ crossing.weights if crossing.t_w_error is None else None
        return crossing.curve.holding(crossing.curve.sums - (start.sums if start else 0))

    def progress(tally: Tally, work: float) -> float:
        curve = read(tally)
        wanted = max(HUMP_ERROR * curve.mean.max(), -DRIFT_ERROR * curve.mean.min())
        seen = (wanted / curve.error.max()) ** 2 if curve.trusted[-1] else 0
        return float(max(seen, GROWTH * work / PILOT_WORK))

    error = DRIFT_ERROR * pilot.scale.K_range
    return read(pilot.measure("looking at the hump", task, progress, task.points - 1, error))


def _longest(pilot: Pilot, wait: float) -> float:
    """The s at which a curve that has not turned is given up."""
    model, jumps = pilot.experiment.family.model, pilot.experiment.jumps
    rate = jumps.protocol(wait, wait).expected_rate(jumps.end)
    cheap_time = cheap_events(model.sites, 0) / max(rate, 1 / LONGEST)
    return min(max(MOST_WAITS * wait, MOST_CHEAP * cheap_time), LONGEST)


def range_of_aging(pilot: Pilot, forks: Array, least: Range, asked: float) -> Range:
    """`least` reaches the quickest relaxation. The user has `asked` for a last s, or inf."""
    wait, shortest = max(float(forks[-1]), least.last), _SHORTEST * least.first
    longest = _longest(pilot, wait) if asked == np.inf else asked
    span = least._replace(last=max(min(wait / GROWTH, longest), shortest))
    while True:
        s = log_times(span.first, span.last)
        curve = _curve(pilot, forks, s)
        peak, top = curve.mean.argmax(), max(curve.mean.max(), 0)
        fall = curve.holding(curve.sums[:, [peak]] - curve.sums)
        has_fallen = (fall.mean > np.maximum(CLEAR * fall.error, (1 - PAST) * top)) & (s > s[peak])
        if has_fallen[-1]:  # go on to show it pass through zero, if that is near
            beyond = np.append(s[has_fallen & (curve.mean < -PAST * top)], GROWTH * s[-1])
            return span._replace(last=float(np.clip(beyond[0], shortest, LONGEST)))
        if span.last >= longest:
            return span
        if not pilot.runner.affords(GROWTH):
            return span._replace(cut_short=True)
        span = span._replace(last=min(span.last * GROWTH, longest))


_FIRST = 1 / 20  # of the time of the fastest jump: where the range begins
_HEIGHT_ERROR = 1 / 6  # relative, so that an estimate of the height is clear
_MORE_TAIL = 1.5, 10  # the least and the most by which it goes on once the quench is over


class PilotEstimate(NamedTuple):
    """A first look at the hump."""

    s: Array
    curve: Samples
    least_height: float  # that it surely has; 0 if it is not yet seen
    leverage: float  # the share of an error in the equilibrium that reaches the height
    height: float

    def noted_in(self, span: Range) -> Range:
        """The range, with where the hump leaves its peak and how many samples its tail needs."""
        size = np.abs(self.curve.mean)
        after = np.flatnonzero(size >= FALLING * size.max())[-1] + 1
        if not self.least_height or after == len(self.s):
            return span
        variance = self.curve.count * self.curve.error[-1] ** 2
        tail_samples = float(variance / (TAIL_ERROR * size.max()) ** 2)
        return span._replace(peak_ends=float(self.s[after]), tail_samples=tail_samples)


def _pilot_estimate(
    pilot: Pilot, forks: Array, span: Range, most_work: float, relative_error: float = 0.0
) -> PilotEstimate:
    """Sample the hump until its height is known to that error, or by default until it is roughly
    known or is seen to be far from the bound."""
    s, experiment = log_times(span.first, span.last), pilot.experiment
    protocol = experiment.jumps.protocol(forks[-1], s[-1])
    task = Task(protocol, (forks, s), len(forks) > 1, forks=tuple(forks))

    def read(tally: Tally) -> tuple[Crossing, Top]:
        samples = pilot.samples(tally)
        starts = samples[: len(forks)]
        crossing = cross(forks, starts, samples[len(forks) :])
        given_start = starts if len(forks) == 1 else None
        return crossing, find_peak(s, crossing.curve, crossing, given_start).top

    def progress(tally: Tally, work: float) -> float:
        _, top = read(tally)
        difference = max(abs(abs(top.value) - span.upper_bound), abs(top.value) / 2, CLEAR * FAINT)
        wanted = relative_error * abs(top.value) or difference / (2 * CLEAR)
        seen = (wanted / top.error) ** 2 if top.samples.trusted[0] else 0
        return max(seen, work / most_work)

    middle = len(forks) + len(s) // 2
    crossing, top = read(pilot.measure("looking at the hump", task, progress, middle, FAINT))
    # While t_w is not located, the curve starts away from zero, and may be off by as much.
    offset = abs(crossing.curve.mean[0]) if crossing.obstacle else 0.0
    least = abs(top.value) - offset - CLEAR * top.error if top.samples.trusted[0] else 0.0
    leverage = crossing.leverage[np.abs(crossing.curve.mean).argmax()]
    return PilotEstimate(s, crossing.curve, max(least, 0.0), float(leverage), abs(top.value))


def _least_range(pilot: Pilot) -> Range:
    soonest, quickest = pilot.quickest(pilot.experiment.jumps.end)
    return Range(min(_FIRST * soonest, pilot.experiment.output.s_min or math.inf), quickest, 0.0)


def _settled_by(pilot: Pilot) -> float | None:
    """The time for which the test of the equilibrium at T followed the direct quench, and saw it
    settle. None if there was no such test, or if it took quicker moves than the model's own."""
    end, tested = pilot.experiment.jumps.end, pilot.scale.simulated
    return tested.time if tested and end.quickest == end else None


def first_peak(pilot: Pilot, forks: Array) -> PilotEstimate:
    """Lengthens s until the hump is seen to fall, or the system has settled. Short times cost
    little beside that."""
    span, scale = _least_range(pilot), pilot.scale
    longest = _settled_by(pilot) or MOST_WAITS * max(forks[-1], span.last)
    span = span._replace(
        last=max(GROWTH * forks[-1], GROWTH * span.last, scale.burn_in / len(forks))
    )
    while True:
        estimate = _pilot_estimate(pilot, forks, span, PILOT_WORK / 2, _HEIGHT_ERROR)
        if GROWTH * span.last > longest or estimate.noted_in(span).peak_ends < math.inf:
            return estimate
        span = span._replace(last=GROWTH * span.last)


def core_of(pilot: Pilot, forks: Array, span: Range, share: float) -> Range:
    """The part of the range after which the hump stays below that share of its height."""
    s, curve, *_ = _pilot_estimate(pilot, forks, span, PILOT_WORK / 8)
    size = np.abs(curve.mean)
    high = np.flatnonzero(size + curve.error >= share * size.max())
    return span._replace(last=float(s[min(high[-1] + 1, len(s) - 1)]))


def _bound_is_seen(least_height: float, quench: Decay, work: float) -> float:
    """Progress towards knowing what the quench has left. Beside a high hump a rough value will do,
    and so it will once the pilot has had its work."""
    left = abs(quench.mean[-1])
    closely = quench.progress(-1, max(max(left, least_height) / (2 * CLEAR), FAINT))
    roughly = quench.progress(-1, max(left / CLEAR, 10 * FAINT))
    return max(closely, min(roughly, work / PILOT_WORK))


def _direct_quench(pilot: Pilot, s: float, least_height: float) -> Decay:
    # An observable may pass through its final value on its way, so it is read over a decade. The
    # energy of a model with its own start seldom does, and its samples go on far beyond the range.
    followed, has_own_start = (
        pilot.experiment.followed,
        pilot.experiment.family.has_own_start,
    )
    shares = [0.5, 1] if has_own_start and followed.follows_energy else [0.1, 0.3, 1]
    times = s * np.array([1.0] if followed.is_monotonic else shares)
    progress = partial(_bound_is_seen, least_height)
    return pilot.follow_jump(
        "finding the range of s", pilot.experiment.jumps.end, times, progress, FAINT
    )


def find_range(pilot: Pilot, wait: Wait, estimate: PilotEstimate | None = None) -> Range:
    """An `estimate` of the hump saves making one."""
    experiment, span = pilot.experiment, _least_range(pilot)
    end, settled = span.last, time / 2 if (time := _settled_by(pilot)) else LONGEST
    asked = experiment.output.s_max or max(experiment.output.times or [0]) or math.inf
    if experiment.baseline.ages:
        return range_of_aging(pilot, wait.forks, span, asked)
    cheap = cheap_events(experiment.family.model.sites, wait.events / len(wait.forks))
    growth, least_height = GROWTH, estimate.least_height if estimate else 0.0
    span = estimate.noted_in(span) if estimate else span
    while True:
        end = min(end * growth, settled)
        quench = _direct_quench(pilot, end, least_height)
        left, error = np.abs(quench.mean).max(), math.hypot(quench.error.max(), quench.zero_error)
        span, growth = span._replace(last=end, upper_bound=left + 2 * error), quench.growth()
        # Pilots look no closer than FAINT, and the highest of several points is raised by noise.
        is_blind = not least_height or (experiment.family.has_own_start and error < 2 * FAINT)
        if left <= FAINT or (left <= 2 * error and is_blind) or end == settled < LONGEST:
            longer = float(np.clip(cheap / (quench.events or 1), *_MORE_TAIL))
            return span._replace(last=min(end * longer, settled), upper_bound=0.0)
        if end == LONGEST:
            return span
        if not pilot.runner.affords(1 if quench.is_coarse else growth):
            return span._replace(cut_short=end < asked and span.upper_bound >= least_height)
        if quench.events <= cheap:
            continue
        if span.peak_ends == math.inf:
            estimate = _pilot_estimate(pilot, wait.forks, span, PILOT_WORK)
            span, least_height = estimate.noted_in(span), estimate.least_height
        low_enough = least_height * (1 if quench.events > COSTLY else PAST)
        if span.upper_bound < low_enough or end >= asked or quench.events > MAX_EVENT_RATIO * cheap:
            return span


_QUENCH_AIM, _QUENCH_POINTS = "following the direct quench", 48
_NOT_EXACT = (
    "The direct quench was simulated on the coarse_grained kernel, which is not exact. Its error "
    "bars allow for the bias."
)


def with_quench(plan: Plan, pilot: Pilot, first: float, last: float) -> Plan:
    """It is a pilot, so it does not grow with the run. The time limit may leave no room for it."""
    experiment, runner, scale = pilot.experiment, pilot.runner, pilot.scale
    if not runner.affords(1):
        return plan
    times, most = (
        np.geomspace(first, last, _QUENCH_POINTS),
        max(QUENCH_SHARE * runner.work, QUENCH_WORK),
    )
    task = Task(*single_jump(experiment.jumps.start, experiment.jumps.end, times))
    task, wanted = as_pilot(task, experiment, scale), QUENCH_ERROR * abs(scale.height)

    def progress(tally: Tally, work: float) -> float:
        error = float(tally.error[0].max())
        return max((wanted / error) ** 2 if error else 0, work / most)

    def read(tally: Tally) -> tuple[Array, Array]:
        return tally.mean[:1], Samples.of(tally, 1.0, experiment.followed.event_size).error[None]

    trial = runner.trial_of(_QUENCH_AIM, task, [_QUENCH_POINTS - 1], wanted, most)
    tally = runner.sample(_QUENCH_AIM, trial, progress)
    (mean,), (error,) = read(tally)
    if not trial.estimator.is_exact:
        unseen = RARE_EVENTS * trial.estimator.rare_events().effects(tally.count)[0]
        bias = against_a_coarser(trial, tally, read, runner).systematic_error[0]
        error = np.hypot(np.maximum(error, unseen), bias)
        plan = replace(plan, notes=(*plan.notes, _NOT_EXACT))
    return replace(plan, simulated_quench=SimulatedQuench(times, task.origin[0] + mean, error))
