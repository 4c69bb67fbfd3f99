"""Simulation alone: pilot ensembles bracket t_w and the range of s, and decide nothing else."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from analysis.experiment.equilibrium import Equilibrium, equilibrate
from analysis.experiment.grid import cheap_events, log_times
from analysis.experiment.probe import Probe, Rule
from analysis.inputs.study import Study
from analysis.statistics.alone import find_peak
from analysis.statistics.crossing import Crossing, cross
from analysis.statistics.reading import Top
from analysis.statistics.samples import Samples
from kmc.arrays import Array
from kmc.ensemble.tally import Tally
from kmc.errors import InputError, NeverCrosses
from kmc.estimators.base import Task
from kmc.models.levels import Levelled, levelled
from kmc.protocol import LONGEST, History, Stage

_CLEAR = 4.0  # errors
_GROWTH, _LEAP = 3.0, 1e4  # the least and the most by which a search lengthens its time
_WORK = 2**29  # after which a pilot makes do with what it has, if that is enough to go on
_NODES = np.array([-1, -1 / 3, 1 / 3, 1])  # the forks, in half-widths of the bracket
_HALF_WIDTH = 0.35  # in ln t, and in K*(0) as a share of its room
_FAINT = 0.004  # the error with which a relaxation is seen to be over
_FALLING = 0.85  # of its height: a hump that stays below this has left its peak
_PAST = 0.5  # and it is well past when it can no longer reach this
_TAIL_ERROR = 1 / 6  # of the height: the most that leaves a tail clearly lower
_COSTLY = 16  # times the events that are cheap: beyond that, a hump need only be past
_STUCK = 1e4  # a wait so many times as long as equilibration at T is taken to be endless
_SETTLING = 100  # attempts of each site, the least that equilibration is taken to need
_DEAR = 300  # times the events that are cheap


class Range(NamedTuple):
    first: float
    last: float
    ceiling: float  # the most that |K*| can reach later
    peak_ends: float = math.inf  # by then the hump is falling, and its tail may be thinned
    tail_samples: float = 0.0  # so many can show that a point of the tail is lower than the peak
    cut_short: bool = False  # by the time limit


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

    def bracket(self, times: Array, early: float, late: float = math.inf) -> tuple[float, float]:
        """Closes in on the first crossing: the first time that is clearly past it, and the last
        one before that which is clearly not."""
        margin = _CLEAR * np.hypot(self.error, self.floor)
        past = times[self.mean < -margin]
        late = float(past.min(initial=late))
        before = times[(self.mean > margin) & (times < late)]
        return float(before.max(initial=early)), late


class Footing(NamedTuple):
    """The equilibria that K* is measured against."""

    height: float  # the energy at K* = 1
    room: float  # how far K*(0) can go to either side of zero
    burn_in: float = 0.0
    simulated: Equilibrium | None = None  # at T, where no formula gives it
    reference: float | None = None  # the energy at T, unless the model counts from there itself
    allowance: float = 0.0  # for the equilibria that are simulated


def prepared_start(T0: float | None, study: Study, probe: Probe) -> Equilibrium:
    """Its time is 0 if the start can be drawn directly."""
    if T0 is None:
        return Equilibrium(0.0, math.nan, 0.0, 0.0)
    if study.model.draws_equilibrium(T0):
        energy = study.model.known_energy(T0)
        return Equilibrium(0.0, math.nan if energy is None else energy, 0.0, 0.0)
    return equilibrate(study, probe, T0, "T0", as_start=True)


def _footing(study: Study, probe: Probe) -> Footing:
    jumps = study.jumps
    for T in jumps.temperatures:
        study.model.require_equilibrium(T)
    if model := levelled(study.model):
        height = model.kovacs_scale(jumps.T0, jumps.T)
        return Footing(height, min(abs(model.energy_shift(jumps.T1, jumps.T) / height), 1.0))
    if not isinstance(study.model, Levelled):
        raise InputError(
            f"the equilibrium of a {study.model.kind} model is not known, so neither is the Kovacs "
            "condition; give protocol.stages"
        )
    if (formula := study.model.known_energy(jumps.T)) is None:
        end = equilibrate(study, probe, jumps.T, "T", as_start=False)
    else:
        end = Equilibrium(0.0, formula, 0.0, 0.0)
    start = prepared_start(jumps.T0, study, probe)
    height, allowance = start.energy - end.energy, math.hypot(start.allowance, end.allowance)
    if not abs(height) > 10 * math.hypot(start.error, end.error):
        raise NeverCrosses(
            "simulation cannot tell the equilibrium energies at protocol.T0 and T apart; move them "
            "apart, or use protocol.stages"
        )
    # The equilibrium at T1 is often out of reach. The energy is roughly linear in 1/T, or flatter.
    room = abs((1 / jumps.T1 - 1 / jumps.T) / (1 / jumps.T0 - 1 / jumps.T))
    simulated = end if formula is None else None
    return Footing(height, min(room, 1.0) / 2, start.time, simulated, end.energy, allowance)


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
        self._jumps, self.footing = study.jumps, _footing(study, probe)
        self._height, self._room = self.footing.height, self.footing.room
        self._wait_events = 0.0
        self._glimpse: _Glimpse | None = None

    def _measure(self, aim: str, task: Task, rule: Rule, mark: int, error: float) -> Tally:
        task = replace(task, burn_in=self.footing.burn_in, reference=self.footing.reference)
        return self._probe.measure(aim, task, rule, [mark], error * abs(self._height))

    def _samples(self, tally: Tally) -> Samples:
        return Samples.of(tally, self._height, self._model.event_size / abs(self._height))

    def _relax(
        self, aim: str, T: float, times: Array, rule: Callable[[_Seen, float], float], error: float
    ) -> tuple[_Seen, float]:
        """The energy after a jump from T0 to T, and a sample's events."""
        # What one event adds to a sample that carries only what the jump displaces.
        model, T0, leap = self._model, self._jumps.T0, self._model.event_size / abs(self._height)
        if known := levelled(model):
            displaced = np.abs(known.equilibrium_shift(T0, T)).sum() / 2
            leap = displaced * min(np.ptp(known.level_energies) / abs(self._height), leap)
        floor = self.footing.simulated.error / abs(self._height) if self.footing.simulated else 0.0

        def seen(tally: Tally) -> _Seen:
            samples = self._samples(tally)
            cautious = np.hypot(2 * samples.error, 3 * leap / tally.count)
            return _Seen(samples.mean, np.where(samples.trusted, samples.error, cautious), floor)

        task = Task(model, *settling(T0, T, times, self._jumps.T))
        tally = self._measure(
            aim, task, lambda tally, work: rule(seen(tally), work), len(times) - 1, error
        )
        return seen(tally), tally.events / tally.count

    def _quickest(self, T: float) -> tuple[float, float]:
        """The times before which nothing happens, and nothing to the energy."""
        any_jump, energetic = self._model.fastest_rates(T, self._jumps.history(0, 0))
        return 1 / max(any_jump, energetic, 1 / LONGEST), 1 / max(energetic, 1 / LONGEST)

    def _overshoot(self, guess: float) -> tuple[float, float]:
        """A time before the energy reaches its target, and one after."""

        def rule(seen: _Seen, work: float) -> float:
            return seen.progress(-1, max(abs(seen.mean[-1]) / _CLEAR, 0.03 * self._room))

        _, end = self._quickest(self._jumps.T1)
        endless = LONGEST
        if not levelled(self._model):
            settled = self.footing.simulated.time if self.footing.simulated else 0.0
            endless = _STUCK * max(settled, _SETTLING * end)
        hindrance = self._model.hindrance(min(self._jumps.T0, self._jumps.T))
        early, end, leap, before = 1e-12 * end, max(end, 2 * guess), _GROWTH, 0.0
        while end < endless:
            times = np.geomspace(max(early, end / _LEAP), end, 25)
            seen, events = self._relax(
                "looking for t_w", self._jumps.T1, times, rule, 0.1 * self._room
            )
            if (bracket := seen.bracket(times, early))[1] < math.inf:
                return bracket
            if hindrance and events > _STUCK * self._model.sites:
                break
            idle = events - before < 0.1 * self._model.sites  # then time costs nothing
            leap, before = min(leap * _GROWTH**2, _LEAP) if idle else _GROWTH, events
            early, end = bracket[0], end * max(seen.growth(), leap)
        raise NeverCrosses(
            "at protocol.T1 the simulated energy does not reach its target; raise T1, or give "
            f"protocol.waiting_time{f'. {hindrance}' * bool(hindrance)}"
        )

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
            return max(seen.progress((first + last) // 2, 0.002 * self._room), work / _WORK)

        return rule

    def _look_at_the_hump(self, forks: Array, span: Range, most: float = _WORK) -> _Glimpse:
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
            seen = self._look_at_the_hump(forks, span, _WORK / 8)
        size = np.abs(seen.curve.mean)
        high = np.flatnonzero(size + seen.curve.error >= share * size.max())
        return span._replace(last=float(seen.s[min(high[-1] + 1, len(seen.s) - 1)]))

    def _left_at(self, s: float, least_height: float) -> tuple[_Seen, float]:
        """What the relaxation from T0 straight to T has left by then, and its events. Beside a hump
        that is known to be high, it need not be known closely."""

        def rule(seen: _Seen, work: float) -> float:
            left = abs(seen.mean[-1])
            enough = min(work / _WORK, seen.progress(-1, max(left / _CLEAR, 10 * _FAINT)))
            wanted = max(max(left, least_height) / (2 * _CLEAR), _FAINT)
            return max(seen.progress(-1, wanted), enough)

        return self._relax("finding the range of s", self._jumps.T, np.array([s]), rule, _FAINT)

    def range(self, forks: Array) -> Range:
        """A mode that has not relaxed by s adds no more to K* than to the relaxation from T0
        straight to T. So the hump is over when that is, and cannot later rise above it."""
        output, (soonest, end) = self._study.output, self._quickest(self._jumps.T)
        first = min(soonest / 20, output.s_min or math.inf)
        asked = output.s_max or max(output.times or [0]) or math.inf
        cheap = cheap_events(self._model.sites, self._wait_events / len(forks))
        span, growth, height, least_height = Range(first, end, math.inf), _GROWTH, 0.0, 0.0
        while True:
            end = min(end * growth, LONGEST)
            left, events = self._left_at(end, least_height)
            size, error = abs(left.mean[0]), math.hypot(left.error[0], left.floor)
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
