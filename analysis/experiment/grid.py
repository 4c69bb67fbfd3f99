"""The times at which a run records."""

import math
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from analysis.experiment.experiment import Experiment
from analysis.experiment.statistics.peak import MAX_STEP
from analysis.experiment.statistics.samples import ENOUGH_GROUPS
from analysis.theory.solution import Hump
from kmc.arrays import Array, Indices
from kmc.core.conditions import Condition
from kmc.core.history import LONGEST, Marks, marks_at
from kmc.core.model import Model
from kmc.core.protocol import Protocol, Stage
from kmc.kernels.sums import GROUPS
from kmc.sampling.settings import Output
from kmc.sampling.tally import MIN_SAMPLES, MIN_TERMS

_WAIT_MARKS = 12
ONSET = 0.05  # of K_max
_LONG_TAIL = 2  # times the core of a hump; a shorter one is not subsampled


class Range(NamedTuple):
    """The times s that a hump needs, as pilots find them."""

    first: float
    last: float
    upper_bound: float  # the most that |K*| can reach later
    peak_ends: float = math.inf  # by then the hump is falling, and its tail may be subsampled
    tail_samples: float = 0.0  # so many can show that a point of the tail is lower than the peak
    height: float | None = None  # of the hump, roughly, if it was seen
    cut_short: bool = False  # by the time limit


def least_range(experiment: Experiment) -> Range:
    """It reaches the quickest relaxation."""
    soonest, quickest = experiment.quickest_times(experiment.jumps.end)
    return Range(min(ONSET * soonest, experiment.output.s_min or math.inf), quickest, 0.0)


@dataclass(frozen=True)
class HumpTimes:
    """The times of an exact hump."""

    t_w: float
    s_k: float  # where K_max is read
    typical: float  # s_k, unless that is 0
    onset: float  # when the hump has hardly begun
    halved: float  # when it first falls to half its height
    faded: float  # when it is over

    @classmethod
    def of(cls, hump: Hump) -> "HumpTimes":
        s = hump.scan
        if hump.s_k is None:
            typical = hump.t_w or float(s[1]) * 64
            return cls(hump.t_w, typical, typical, typical / 100, typical, 20 * typical)
        share = hump(s) / hump.K_max
        faded = float(s[min(np.flatnonzero(np.abs(share) > 1e-3)[-1] + 1, len(s) - 1)])
        halved = float(s[(s > hump.s_k) & (share < 0.5)].min(initial=faded))
        typical, risen = hump.s_k or halved, np.abs(share - share[0]) > ONSET
        onset = min(typical / 100, float(s[max(int(risen.argmax()) - 1, 1)]))
        return cls(hump.t_w, hump.s_k, typical, onset, halved, faded)

    def worth_simulating(self, cheap: float) -> float:
        """The s up to which a default run simulates, if up to `cheap` it costs little."""
        return max(min(20 * self.halved, 30 * max(self.typical, cheap)), cheap)


def cheap_events(sites: int, in_the_wait: float) -> float:
    """A number of events after the second jump that adds little to a trajectory's cost."""
    return max(in_the_wait, 100, 5 * sites)


def groups_in_the_tail(
    after: Array, core: float, output: Output, model: Model, wanted: float = 0.0
) -> Indices | None:
    """How many groups of samples go on to each of the times s after the second jump. Beyond the
    core they fall as 1/s², in steps, towards the `wanted` number. None if that saves little, or
    those times were asked for."""
    # A large lattice's energy is a sum of many small terms, so a few samples give its error.
    is_large = model.sites >= MIN_TERMS
    if output.times or (output.s_max and not is_large) or after[-1] <= _LONG_TAIL * core:
        return None
    doublings = np.ceil(np.log2(np.maximum(after, core)) - math.log2(core))
    least = math.ceil(np.clip(wanted, MIN_SAMPLES, ENOUGH_GROUPS)) if is_large else ENOUGH_GROUPS
    return np.asarray(np.maximum(GROUPS * 0.25**doublings, least), np.int64)


def _round(value: float) -> float:
    return float(f"{value:.0e}")


def output_times(output: Output, first: float, last: float) -> Array:
    """The user's times s. The ends that they leave open are near `first` and `last`."""
    if output.times:
        return np.unique(output.times)
    first = output.s_min or _round(first)
    last = output.s_max or min(max(_round(last), 10 * first), LONGEST)
    first = first if first < last else last / 1000
    zero = [0.0] if output.s_min == 0 or (output.resolve and not output.s_min) else []
    return np.append(zero, np.geomspace(last, first, output.points - len(zero))[::-1])


def log_times(first: float, last: float) -> Array:
    """Close enough to interpolate between."""
    return np.geomspace(first, last, max(math.ceil(math.log(last / first) / MAX_STEP), 8) + 1)


def waiting_marks(t_w: float) -> Array:
    return np.unique(t_w * np.linspace(0, 1, _WAIT_MARKS + 1)[1:] ** 2)


def mixed(s: Array, extra: Array) -> tuple[Array, Indices, Indices]:
    """Both sets of times as one, and the places of each in it."""
    after, places = np.unique(np.append(s, extra), return_inverse=True)
    return after, places[: len(s)], places[len(s) :]


def search_times(s: Array, first: float, last: float) -> Array:
    """Where a peak is sought: at least from `first` to `last`, and on the times s themselves if
    those will do."""
    positive = s[s > 0]
    if len(positive) > 8 and positive[0] <= 1.5 * first and positive[-1] >= last / 1.5:
        steps = np.diff(np.log(positive))
        if np.ptp(steps) < 1e-9 and MAX_STEP / 6 < steps[0] <= MAX_STEP:
            return positive
    return log_times(positive.min(initial=first), positive.max(initial=last))


def _onset(protocol: Protocol, before: Condition, now: Condition) -> float:
    """A time by which next to nothing has followed a jump."""
    jump = Protocol.of(before, (now, 0), named=protocol.named)
    return ONSET / max(jump.fastest_rates(now)[1], 1 / LONGEST)


def stage_marks(protocol: Protocol, output: Output) -> Marks:
    """The user's times, or time 0 and a share of the points in each stage: evenly spaced in a ramp,
    and logarithmically after a jump."""
    if output.times:
        return marks_at(protocol.durations, set(output.times))
    onset = cache(partial(_onset, protocol))
    each = math.ceil((output.points - 1) / max(sum(map(bool, protocol.durations)), 1))

    def times(stage: Stage, before: Condition) -> Array:
        end = stage.duration
        if stage.ramps or not end or each == 1:
            return np.linspace(0, end, each + 1 if end else 1)[1:]
        first = output.s_min or min(end / 1000, onset(before, stage.last))
        return np.geomspace(end, first, each)[::-1] if first < end else np.array([end])

    marks = list(map(times, protocol.stages, protocol.conditions))
    marks[0] = np.append(0.0, marks[0])
    return tuple(marks)
