"""Until the hump has fallen: the range of s.

A mode that has not relaxed by s adds no more to K* than to the direct quench from T0 to T. So what
that quench has left is an upper bound on the hump from then on, even on one that is too low for a
pilot to see. Nothing bounds a hump that is measured from a baseline, so that is followed itself.
"""

import math
from typing import NamedTuple

import numpy as np

from analysis.experiment.grid import ONSET, Range, cheap_events, least_range, log_times
from analysis.experiment.search import (
    CLEAR,
    FAINT,
    FURTHER,
    GROWTH,
    HUMP_ERROR,
    LEAP,
    LONG,
    PAST,
    ROUGH_ERROR,
    Grid,
    patient_events,
)
from analysis.experiment.search.pilot import Decay, Pilot
from analysis.experiment.search.wait import Wait
from analysis.experiment.statistics.alone import find_peak
from analysis.experiment.statistics.crossing import cross
from analysis.experiment.statistics.samples import DIFFERENT, Samples
from kmc.arrays import Array
from kmc.core.history import LONGEST
from kmc.sampling.estimator import Task
from kmc.sampling.tally import Tally


class PilotEstimate(NamedTuple):
    """A first look at the hump."""

    s: Array
    curve: Samples
    height: float
    error: float

    @property
    def low(self) -> float:
        """A hump that stays below this has surely fallen; 0 if it is not yet seen."""
        return max(min(self.height - CLEAR * self.error, PAST * self.height), 0.0)

    @property
    def end_of_aging(self) -> float:
        """Once it has clearly fallen to half: an s that shows it pass zero, if that is near."""
        s, curve = self.s, self.curve
        peak, top = curve.mean.argmax(), max(curve.mean.max(), 0)
        fall = curve.holding(curve.sums[:, [peak]] - curve.sums)
        has_fallen = (fall.mean > np.maximum(CLEAR * fall.error, (1 - PAST) * top)) & (s > s[peak])
        beyond = s[has_fallen & (curve.mean < -PAST * top)].min(initial=GROWTH**2 * s[-1])
        return float(beyond) if has_fallen[-1] else math.inf

    def noted_in(self, span: Range) -> Range:
        """The range, with where the hump leaves its peak and how many samples its tail needs."""
        size = np.abs(self.curve.mean)
        after = np.flatnonzero(size >= (1 - HUMP_ERROR) * size.max())[-1] + 1
        if not self.low or after == len(self.s):
            return span
        wanted = (1 - PAST) * self.height / DIFFERENT  # so a fall to half stands out
        samples = self.curve.count * float(self.curve.error[-1] / wanted) ** 2
        return span._replace(peak_ends=self.s[after], tail_samples=samples, height=self.height)


def estimate_hump(
    pilot: Pilot, forks: Array, last: float, error: float = HUMP_ERROR
) -> PilotEstimate:
    """Up to that s, until its height has that relative error or it has had its work."""
    s, ages = log_times(least_range(pilot.experiment).first, last), pilot.experiment.baseline.ages
    protocol = pilot.experiment.jumps.protocol(forks[-1], last)
    task = Task(protocol, (forks, s), len(forks) > 1 and not ages, forks=tuple(forks))

    def read(tally: Tally) -> PilotEstimate:
        samples = pilot.samples(tally)
        starts = samples[: len(forks)]
        crossing = cross(forks, starts, samples[len(forks) :])
        curve, start = crossing.curve, starts if len(forks) == 1 and not ages else None
        if ages and crossing.t_w_error is None:  # it sets out from zero all the same
            curve = curve.holding(curve.sums - (starts @ crossing.weights).sums)
        top = find_peak(s, curve, crossing, start, aging=ages).top
        noise = top.error if top.samples.trusted[0] or (ages and curve.trusted[-1]) else math.inf
        # While t_w is not located, the curve starts away from zero, and may be off by as much.
        offset = abs(curve.mean[0]) * bool(crossing.obstacle)
        return PilotEstimate(s, curve, top.expected, noise + offset / CLEAR)

    def progress(tally: Tally, spent: float) -> float:
        """A curve that only falls is done once a hump would be slight beside that fall."""
        found = read(tally)
        size = max(found.height, -HUMP_ERROR * found.curve.mean.min() * ages)
        noise = max(found.error, found.curve.error.max() * ages)
        return float(max((error * size / noise) ** 2 if noise else 0, GROWTH * spent))

    aim = "looking at the hump"
    return read(pilot.runner.sample(aim, pilot.trial_of(aim, task, FAINT), progress))


def _settled_by(pilot: Pilot) -> float:
    """The time from which on the test of the equilibrium at T saw it settled; inf if there was no
    such test, or if it took quicker moves than the model's own."""
    end, time = pilot.experiment.jumps.end, pilot.scale.end.time
    return time / 2 if time and end.quickest == end else math.inf


def follow_hump(pilot: Pilot, forks: Array, asked: float = math.inf) -> tuple[PilotEstimate, Range]:
    """Until it has fallen, and the range that it was followed for. One from a baseline must fall
    to half, unless the user has `asked` for a last s; any other need only leave its peak."""
    jumps, ages = pilot.experiment.jumps, pilot.experiment.baseline.ages
    span = least_range(pilot.experiment)
    wait = max(float(forks[-1]), span.last)
    rate = max(jumps.protocol(wait, wait).expected_rate(jumps.end), 1 / LEAP**2 / wait)
    patience = max(LONG * wait, patient_events(jumps.end.model.sites) / LONG / rate)
    longest = min(patience, _settled_by(pilot)) if asked == math.inf else asked
    # Times that are short beside the start's cost little.
    first = wait / GROWTH if ages else max(GROWTH**2 * wait, pilot.scale.start.time / len(forks))
    shortest = FURTHER * span.first / ONSET
    for last in Grid(max(first, shortest), max(min(longest, LONGEST), shortest)):
        estimate, span = estimate_hump(pilot, forks, last), span._replace(last=last)
        if not ages and estimate.noted_in(span).peak_ends < math.inf:
            break
        if ages and (end := estimate.end_of_aging) < math.inf:
            return estimate, span._replace(last=float(np.clip(end, shortest, LONGEST)))
        if last < longest and not pilot.runner.affords(GROWTH):
            return estimate, span._replace(cut_short=True)
    return estimate, span


def _direct_quench(pilot: Pilot, s: float, low: float) -> Decay:
    def bound_is_seen(quench: Decay, spent: float) -> float:
        """Far from what is `low` a rough value will do, and so it will once the pilot has had
        its work."""
        left = abs(quench.mean[-1])
        wanted = max((left - low) / CLEAR, (low - left) / 2, HUMP_ERROR * low, FAINT)
        closely = quench.progress(-1, wanted)
        return max(closely, min(quench.progress(-1, max(left / CLEAR, ROUGH_ERROR)), spent))

    # An observable may pass through its final value on its way, so it is read over a decade.
    times = np.geomspace(s, s / 10, 1 if pilot.experiment.followed.is_monotonic else 3)[::-1]
    end = pilot.experiment.jumps.end
    return pilot.follow_jump("finding the range of s", end, times, bound_is_seen, FAINT)


def find_range(pilot: Pilot, wait: Wait, estimate: PilotEstimate | None = None) -> Range:
    """An `estimate` of the hump saves making one."""
    experiment, span = pilot.experiment, least_range(pilot.experiment)
    asked = experiment.output.s_max or max(experiment.output.times or [0]) or math.inf
    if experiment.baseline.ages:
        return follow_hump(pilot, wait.forks, asked)[1]
    span, low = (estimate.noted_in(span), estimate.low) if estimate else (span, 0.0)
    if (settled := _settled_by(pilot)) < math.inf:  # the gap between two starts is a bound too
        span = span._replace(last=settled)
        for time, left in reversed(pilot.scale.end.left):
            if (bound := left / abs(pilot.scale.height)) >= low or time < GROWTH * span.peak_ends:
                break
            span = span._replace(last=min(time, settled), upper_bound=bound)
        return span
    sites = experiment.family.model.sites
    cheap = cheap_events(sites, wait.events / len(wait.forks))
    for last in (grid := Grid(GROWTH**2 * span.last, LONGEST, sites)):
        quench = _direct_quench(pilot, last, low)
        left = np.abs(quench.mean).max()
        error = math.hypot(quench.error.max(), pilot.scale.zero_error)
        # Pilots look no closer than FAINT, and the highest of several points is raised by noise.
        if left <= FAINT or (left <= 2 * error and (not low or error <= FAINT)):
            if grid.retreats():  # the run would pay for all that the leap overshot
                continue
            longer = float(np.clip(cheap / (quench.events or 1), GROWTH, FURTHER))
            return span._replace(last=min(last * longer, LONGEST), upper_bound=0.0)
        span = span._replace(last=last, upper_bound=left + 2 * error)
        grid.took(quench.events)
        if not pilot.runner.affords(GROWTH):
            return span._replace(cut_short=last < asked and span.upper_bound >= low)
        if quench.events <= cheap:
            continue
        if span.peak_ends == math.inf:
            estimate = estimate_hump(pilot, wait.forks, last)
            span, low = estimate.noted_in(span), estimate.low
        is_too_long = quench.events > max(LONG * wait.events, patient_events(sites) / LONG)
        if span.upper_bound < low or last >= asked or is_too_long:
            break
    return span
