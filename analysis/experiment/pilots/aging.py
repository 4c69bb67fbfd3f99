"""The range of a hump that is measured from a baseline.

No equilibrium bounds such a hump, so pilots follow it, three times as far each, until it has fallen
to half its height.
"""

import numpy as np

from analysis.experiment.grid import Range, cheap_events, log_times
from analysis.experiment.pilots.constants import (
    CLEAR,
    DRIFT_ERROR,
    GROWTH,
    HUMP_ERROR,
    MOST_CHEAP,
    MOST_WAITS,
    PAST,
    PILOT_WORK,
)
from analysis.experiment.pilots.pilot import Pilot
from analysis.experiment.statistics.crossing import cross
from analysis.experiment.statistics.samples import Samples
from kmc.arrays import Array
from kmc.core.history import LONGEST
from kmc.sampling.estimator import Task
from kmc.sampling.tally import Tally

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
