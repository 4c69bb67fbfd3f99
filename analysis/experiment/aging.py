"""The range of a hump that is measured from a baseline.

No equilibrium bounds such a hump, so pilots follow it, three times as far each, until it has fallen
to half its height.
"""

import numpy as np

from analysis.experiment.footing import Footing, on_footing
from analysis.experiment.grid import Range, cheap_events, log_times
from analysis.experiment.probe import PILOT_WORK, Probe
from analysis.inputs.study import Study
from analysis.statistics.crossing import cross
from analysis.statistics.samples import Samples
from kmc.arrays import Array
from kmc.ensemble.tally import Tally
from kmc.estimators.base import Task
from kmc.protocol import LONGEST

_GROWTH = 3.0
_CLEAR = 4  # errors
_SHORTEST = 100  # times the first s
_HUMP_ERROR, _DRIFT_ERROR = 1 / 10, 1 / 100  # a pilot's: of the hump, or of a fall below zero
# A curve that has not turned is given up after so many waits, or so many times the cheap events.
_MOST_WAITS, _MOST_CHEAP = 30, 100


def _curve(study: Study, probe: Probe, footing: Footing, forks: Array, s: Array) -> Samples:
    """Roughly K*, less its value at s = 0."""
    task = Task(study.model, study.jumps.history(forks[-1], s[-1]), (forks, s), forks=tuple(forks))

    def read(tally: Tally) -> Samples:
        samples = Samples.of(tally, footing.height, study.followed.grain / abs(footing.height))
        starts = samples[: len(forks)]
        crossing = cross(forks, starts, samples[len(forks) :])
        start = starts @ crossing.weights if crossing.t_w_error is None else None
        return crossing.curve.holding(crossing.curve.sums - (start.sums if start else 0))

    def rule(tally: Tally, work: float) -> float:
        curve = read(tally)
        wanted = max(_HUMP_ERROR * curve.mean.max(), -_DRIFT_ERROR * curve.mean.min())
        seen = (wanted / curve.error.max()) ** 2 if curve.trusted[-1] else 0
        return float(max(seen, _GROWTH * work / PILOT_WORK))

    task, error = (
        on_footing(task, study, footing),
        _DRIFT_ERROR * footing.room * abs(footing.height),
    )
    return read(probe.measure("looking at the hump", task, rule, [task.points - 1], error))


def range_of_aging(
    study: Study, probe: Probe, footing: Footing, forks: Array, least: Range, asked: float
) -> Range:
    """`least` reaches the quickest relaxation. The user has `asked` for a last s, or inf."""
    model, jumps, wait = study.model, study.jumps, max(float(forks[-1]), least.last)
    rate = model.expected_rate(jumps.T, jumps.history(wait, wait))
    cheap_time = cheap_events(model.sites, 0) / max(rate, 1 / LONGEST)
    longest = min(max(_MOST_WAITS * wait, _MOST_CHEAP * cheap_time), LONGEST)
    longest, shortest = longest if asked == np.inf else asked, _SHORTEST * least.first
    span = least._replace(last=max(min(wait / _GROWTH, longest), shortest))
    while True:
        s = log_times(span.first, span.last)
        curve = _curve(study, probe, footing, forks, s)
        peak, top = curve.mean.argmax(), max(curve.mean.max(), 0)
        fall = curve.holding(curve.sums[:, [peak]] - curve.sums)
        has_fallen = (fall.mean > np.maximum(_CLEAR * fall.error, top / 2)) & (s > s[peak])
        if has_fallen[-1]:  # go on to show it pass through zero, if that is near
            beyond = np.append(s[has_fallen & (curve.mean < -top / 2)], _GROWTH * s[-1])
            return span._replace(last=float(np.clip(beyond[0], shortest, LONGEST)))
        if span.last >= longest:
            return span
        if not probe.affords(_GROWTH):
            return span._replace(cut_short=True)
        span = span._replace(last=min(span.last * _GROWTH, longest))
