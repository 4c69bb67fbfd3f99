"""Simulation alone: pilot ensembles bracket t_w and the range of s, and decide nothing else."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from analysis.experiment.aging import range_of_aging
from analysis.experiment.footing import footing_of, on_footing
from analysis.experiment.grid import Range, cheap_events, log_times
from analysis.experiment.probe import PILOT_WORK, Probe, Rule
from analysis.inputs.study import Study
from analysis.statistics.alone import find_peak
from analysis.statistics.crossing import Crossing, cross
from analysis.statistics.reading import Top
from analysis.statistics.samples import Samples
from kmc.arrays import Array
from kmc.ensemble.tally import Tally
from kmc.errors import InputError, NeverCrosses
from kmc.estimators.base import Task
from kmc.estimators.reweighted import Reweighted
from kmc.protocol import LONGEST, History, Stage

_CLEAR = 4.0  # errors
_GROWTH, _LEAP = 3.0, 1e4  # the least and the most by which a search lengthens its time
_NODES = np.array([-1, -1 / 3, 1 / 3, 1])  # the forks, in half-widths of the bracket
_HALF_WIDTH = 0.35  # in ln t, and in K*(0) as a share of its room
_FAINT = 0.004  # the error with which a relaxation is seen to be over
_FALLING = 0.85  # of its height: a hump that stays below this has left its peak
_PAST = 0.5  # and it is well past when it can no longer reach this
_TAIL_ERROR = 1 / 6  # of the height: the most that leaves a tail clearly lower
_COSTLY = 16  # times the events that are cheap: beyond that, a hump need only be past
_STUCK = 1e4  # a wait so many times as long as equilibration at T is taken to be endless
# A wait that need not end is judged by its trend, after so many events of each site and in all.
_JUDGED_EVENTS, _JUDGED_EVENTS_IN_ALL = 100, 3e4
_PATIENCE = 100  # times as many, after which it is given up whatever its trend
_CLEAR_TREND = 40  # errors, that what is left of its way should measure
_HOPELESS = 3  # decades of time
_SETTLING = 100  # attempts of each site, the least that equilibration is taken to need
_DEAR = 300  # times the events that are cheap


def settling(
    T0: float, T: float, times: Array, then: float | None = None
) -> tuple[History, tuple[Array, Array]]:
    """A single jump. An empty second stage, at `then`, names the energy that counts as zero."""
    stages = Stage(T=T, duration=times[-1]), Stage(T=then or T, duration=0)
    return History(T0=T0, stages=stages), (times, np.empty(0))


class _Seen(NamedTuple):
    """A relaxation on the scale of K*, with errors that hold even where events are rare."""

    mean: Array
    error: Array
    floor: float  # the error of the equilibrium that it is measured from

    def progress(self, index: int, wanted: float) -> float:
        """How far the samples have got towards this error."""
        return float(wanted / self.error[index]) ** 2

    def growth(self) -> float:
        """By what factor the time must grow for the relaxation to get anywhere. Relaxation slows
        down, so what has gone a share δ of its way needs at least 1/δ times as long."""
        gone = abs(1 - self.mean[-1]) + _CLEAR * self.error[-1]
        return float(np.clip(1 / gone, _GROWTH, _LEAP))

    def is_stalled(self, times: Array) -> bool:
        """Whether, at its pace of the last decade, it would need _HOPELESS more to reach zero."""
        before = min(int(times.searchsorted(times[-1] / 10)), len(times) - 2)
        fall = self.mean[before] - self.mean[-1] + 2 * math.hypot(*self.error[[before, -1]])
        return bool(self.mean[-1] > _HOPELESS * fall / math.log10(times[-1] / times[before]))

    def bracket(self, times: Array, early: float, late: float = math.inf) -> tuple[float, float]:
        """Closes in on the first crossing: the first time that is clearly past it, and the last
        one before that which is clearly not."""
        margin = _CLEAR * np.hypot(self.error, self.floor)
        past = times[self.mean < -margin]
        late = float(past.min(initial=late))
        before = times[(self.mean > margin) & (times < late)]
        return float(before.max(initial=early)), late


class _Glimpse(NamedTuple):
    """A first look at the hump."""

    s: Array
    curve: Samples
    height: float  # 0 if it is not yet seen
    least_height: float

    @property
    def tail_samples(self) -> float:
        variance = self.curve.count * self.curve.error[-1] ** 2
        return float(variance / (_TAIL_ERROR * self.height) ** 2) if self.height else math.inf

    def falls_below(self, share: float) -> float:
        """The s from which on it is below that share of its height, if it has been seen to be."""
        size = np.abs(self.curve.mean)
        after = np.flatnonzero(size >= share * size.max())[-1] + 1
        return float(self.s[after]) if self.height and after < len(self.s) else math.inf


class Pilot:
    def __init__(self, study: Study, probe: Probe) -> None:
        self._study, self._probe, self._model = study, probe, study.model
        self._jumps, self.footing = study.jumps, footing_of(study, probe)
        self._followed, self._aging = study.followed, study.protocol.baseline is not None
        self._height, self._room = self.footing.height, self.footing.room
        self._wait_events = 0.0
        self._glimpse: _Glimpse | None = None

    def _measure(self, aim: str, task: Task, rule: Rule, mark: int, error: float) -> Tally:
        task = on_footing(task, self._study, self.footing)
        return self._probe.measure(aim, task, rule, [mark], error * abs(self._height))

    def _samples(self, tally: Tally) -> Samples:
        return Samples.of(tally, self._height, self._followed.grain / abs(self._height))

    def _relax(
        self, aim: str, T: float, times: Array, rule: Callable[[_Seen, float], float], error: float
    ) -> tuple[_Seen, float]:
        """The energy after a jump from T0 to T, and a sample's events."""
        # What one event adds to a sample that carries only what the jump displaces.
        model, T0, leap = self._model, self._jumps.T0, self._followed.grain / abs(self._height)
        task = Task(model, *settling(T0, T, times, self._jumps.T), chosen=self._followed)
        if listed := self._followed.listed:
            leap = min(np.ptp(listed.values) / abs(self._height), leap)
            if Reweighted.objection(task) is None:
                leap *= np.abs(listed.levels.equilibrium_shift(T0, T)).sum() / 2
        floor = self.footing.simulated.error / abs(self._height) if self.footing.simulated else 0.0

        def seen(tally: Tally) -> _Seen:
            samples = self._samples(tally)
            cautious = np.hypot(2 * samples.error, 3 * leap / tally.count)
            return _Seen(samples.mean, np.where(samples.trusted, samples.error, cautious), floor)

        tally = self._measure(
            aim, task, lambda tally, work: rule(seen(tally), work), len(times) - 1, error
        )
        return seen(tally), tally.events / tally.count

    def _quickest(self, T: float) -> tuple[float, float]:
        """The times before which nothing happens, and nothing to the energy."""
        any_jump, energetic = self._model.fastest_rates(T, self._jumps.history(0, 0))
        return 1 / max(any_jump, energetic, 1 / LONGEST), 1 / max(energetic, 1 / LONGEST)

    def _must_cross(self) -> bool:
        """Whether the equilibrium at T1 lies beyond the target. The energy's always does, unless
        there is another baseline."""
        if self._followed.follows_energy and not self._aging:
            return True
        try:
            final = self._followed.known(self._jumps.T1)
            zero = self.footing.reference if self._aging else self._followed.known(self._jumps.T)
        except InputError:
            return False
        return final is not None and zero is not None and (final - zero) / self._height < 0

    def _never_reached(self, left: float, hindrance: str | None) -> NeverCrosses:
        """`left` is the last K* that was seen."""
        name, cause = self._followed.names[0], f". {hindrance}" * bool(hindrance)
        if not self._aging:
            return NeverCrosses(
                f"at protocol.T1 the simulated {name} does not reach its target; raise T1, give "
                f"protocol.waiting_time, or measure from a protocol.baseline{cause}"
            )
        return NeverCrosses(
            f"at protocol.T1 the simulated {name} does not reach protocol.baseline: it stalls near "
            f"{(self.footing.reference or 0) + left * self._height:.4g}. Give a baseline that it "
            f'passes, or use baseline = "wait" with a protocol.waiting_time{cause}'
        )

    def _overshoot(self, guess: float) -> tuple[float, float]:
        """A time before the energy reaches its target, and one after."""

        hindrance = self._model.hindrance(min(self._jumps.T0, self._jumps.T))
        may_stall = bool(hindrance) or not self._must_cross()
        judged = max(_JUDGED_EVENTS * self._model.sites, _JUDGED_EVENTS_IN_ALL)

        def rule(seen: _Seen, work: float) -> float:
            is_judged = may_stall and _GROWTH * before > judged  # then its trend must be seen too
            wanted = abs(seen.mean[-1]) / (_CLEAR_TREND if is_judged else _CLEAR)
            found = seen.progress(-1, max(wanted, 0.03 * self._room))
            return max(found, work / PILOT_WORK) if is_judged else found

        _, end = self._quickest(self._jumps.T1)
        endless = LONGEST
        if not self._followed.listed:
            settled = self.footing.simulated.time if self.footing.simulated else 0.0
            endless = _STUCK * max(settled, _SETTLING * end)
        early, end, leap, before = 1e-12 * end, max(end, 2 * guess), _GROWTH, 0.0
        reached = 1.0
        while end < endless:
            times = np.geomspace(max(early, end / _LEAP), end, 25)
            seen, events = self._relax(
                "looking for t_w", self._jumps.T1, times, rule, 0.1 * self._room
            )
            if (bracket := seen.bracket(times, early))[1] < math.inf:
                return bracket
            reached = seen.mean[-1]
            if may_stall and events > judged * (1 if seen.is_stalled(times) else _PATIENCE):
                break
            idle = events - before < 0.1 * self._model.sites  # then time costs nothing
            leap, before = min(leap * _GROWTH**2, _LEAP) if idle else _GROWTH, events
            growth = max(seen.growth(), leap)
            if may_stall:  # a leap must not carry it far past where it would be judged
                growth = min(growth, max(judged / (events or 1), _GROWTH))
            early, end = bracket[0], end * growth
        raise self._never_reached(reached, hindrance)

    def forks(self, guess: float = 0.0) -> Array:
        """Waiting times that hold t_w between them, by four errors. A `guess` saves some steps."""
        if self._jumps.waiting_time is not None:
            return np.array([self._jumps.waiting_time])
        early, late = self._overshoot(guess)
        for _ in range(12):
            times = np.geomspace(early, late, 33)
            seen, self._wait_events = self._relax(
                "bracketing t_w", self._jumps.T1, times, self._narrowing(times), 0.01 * self._room
            )
            span = math.log(late / early)
            early, late = seen.bracket(times, early, late)
            ends = seen.mean[times.searchsorted([early, late])]
            if math.log(late / early) > span / 5 or self._narrow(early, late, ends):
                break
        slope = max(ends[0] - ends[1], 1e-300) / math.log(late / early)
        usual = _HALF_WIDTH * min(self._room / slope, 1)
        width = max(math.log(late / early) / 2, usual)
        return np.asarray(math.sqrt(early) * math.sqrt(late) * np.exp(width * _NODES))

    def _narrow(self, early: float, late: float, ends: Array) -> bool:
        return bool(
            max(math.log(late / early), (ends[0] - ends[1]) / self._room) <= 2 * _HALF_WIDTH
        )

    def _narrowing(self, times: Array) -> Callable[[_Seen, float], float]:
        def rule(seen: _Seen, work: float) -> float:
            early, late = seen.bracket(times, times[0], times[-1])
            first, last = times.searchsorted([early, late])
            if last - first <= 4 or self._narrow(early, late, seen.mean[[first, last]]):
                return 1
            # On a plateau of the energy, no number of samples would do.
            return max(seen.progress((first + last) // 2, 0.002 * self._room), work / PILOT_WORK)

        return rule

    def _look_at_the_hump(self, forks: Array, span: Range, most: float = PILOT_WORK) -> _Glimpse:
        """Until its height is roughly known, or is seen to be far from the ceiling."""
        s = log_times(span.first, span.last)
        history = self._jumps.history(forks[-1], s[-1])
        task = Task(self._model, history, (forks, s), len(forks) > 1, forks=tuple(forks))

        def look(tally: Tally) -> tuple[Crossing, Top]:
            samples = self._samples(tally)
            starts = samples[: len(forks)]
            crossing = cross(forks, starts, samples[len(forks) :])
            given_start = starts if len(forks) == 1 else None
            return crossing, find_peak(s, crossing.curve, crossing, given_start).top

        def rule(tally: Tally, work: float) -> float:
            _, top = look(tally)
            wanted = max(abs(abs(top.value) - span.ceiling), abs(top.value) / 2, 4 * _FAINT) / 8
            return max((wanted / top.error) ** 2 if top.samples.trusted[0] else 0, work / most)

        tally = self._measure("looking at the hump", task, rule, len(forks) + len(s) // 2, _FAINT)
        crossing, top = look(tally)
        # While t_w is not located, the curve starts away from zero, and may be off by as much.
        offset = abs(crossing.curve.mean[0]) if crossing.obstacle else 0.0
        least = abs(top.value) - offset - _CLEAR * top.error if top.samples.trusted[0] else 0.0
        self._glimpse = _Glimpse(s, crossing.curve, abs(top.value) * (least > 0), least)
        return self._glimpse

    def core(self, forks: Array, span: Range, share: float) -> Range:
        """The part of the range after which the hump stays below that share of its height."""
        seen = self._glimpse
        if seen is None or seen.s[-1] < span.last:
            seen = self._look_at_the_hump(forks, span, PILOT_WORK / 8)
        size = np.abs(seen.curve.mean)
        high = np.flatnonzero(size + seen.curve.error >= share * size.max())
        return span._replace(last=float(seen.s[min(high[-1] + 1, len(seen.s) - 1)]))

    def _left_at(self, s: float, least_height: float) -> tuple[_Seen, float]:
        """What the relaxation from T0 straight to T has left by then, and its events. Beside a hump
        that is known to be high, it need not be known closely."""

        def rule(seen: _Seen, work: float) -> float:
            left = abs(seen.mean[-1])
            enough = min(work / PILOT_WORK, seen.progress(-1, max(left / _CLEAR, 10 * _FAINT)))
            wanted = max(max(left, least_height) / (2 * _CLEAR), _FAINT)
            return max(seen.progress(-1, wanted), enough)

        # An observable may pass through its final value on its way, so it is read over a decade.
        times = np.array([s]) if self._followed.follows_energy else s * np.array([0.1, 0.3, 1])
        return self._relax("finding the range of s", self._jumps.T, times, rule, _FAINT)

    def range(self, forks: Array) -> Range:
        """A mode that has not relaxed by s adds no more to K* than to the relaxation from T0
        straight to T. So the hump is over when that is, and cannot later rise above it."""
        output, (soonest, end) = self._study.output, self._quickest(self._jumps.T)
        first = min(soonest / 20, output.s_min or math.inf)
        asked = output.s_max or max(output.times or [0]) or math.inf
        if self._aging:
            span = Range(first, end, 0.0)
            return range_of_aging(self._study, self._probe, self.footing, forks, span, asked)
        cheap = cheap_events(self._model.sites, self._wait_events / len(forks))
        span, growth, height, least_height = Range(first, end, math.inf), _GROWTH, 0.0, 0.0
        while True:
            end = min(end * growth, LONGEST)
            left, events = self._left_at(end, least_height)
            size, error = np.abs(left.mean).max(), math.hypot(left.error.max(), left.floor)
            span, growth = span._replace(last=end, ceiling=size + 2 * error), left.growth()
            if size <= _FAINT or (size <= 2 * error and not height):
                # See a little of the tail, or more if it is cheap.
                longer = min(max(cheap / (events or 1), 1.5), 10)
                return span._replace(last=min(end * longer, LONGEST), ceiling=0.0)
            is_dear = events > _DEAR * cheap
            if end == LONGEST:
                return span
            if not self._probe.affords(growth):
                return span._replace(cut_short=end < asked and span.ceiling >= least_height)
            if events <= cheap or (size >= 0.6 and not is_dear and end < asked):
                continue

            if span.peak_ends == math.inf:
                glimpse = self._look_at_the_hump(forks, span)
                height, least_height = glimpse.height, glimpse.least_height
                span = span._replace(
                    peak_ends=glimpse.falls_below(_FALLING), tail_samples=glimpse.tail_samples
                )
            well_past = span.ceiling < _PAST * height or events > _COSTLY * cheap
            if is_dear or end >= asked or (span.ceiling < least_height and well_past):
                return span
