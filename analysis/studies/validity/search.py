"""The search for the largest safe jump: which humps to simulate next, and for how long.

Humps are simulated on a ladder of equal jumps. Each round guesses the limit, taking the error of
linear response to grow in proportion to the jump, and gives more samples to the rungs near that
guess and to the two that bracket the limit. Once those have all the samples that they may, the
other undecided rungs get theirs. It ends when the bracket is narrow.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from analysis.experiment.grid import Range, log_times
from analysis.experiment.pilots import OutOfTime
from analysis.experiment.planning.alone import forked_plan
from analysis.experiment.planning.outline import task_of
from analysis.experiment.search import CLEAR
from analysis.experiment.search.fall import estimate_hump, find_range
from analysis.experiment.search.pilot import Pilot
from analysis.experiment.search.settling import Precision
from analysis.experiment.search.wait import find_wait
from analysis.experiment.statistics.alone import BracketedReading, linear_curve
from analysis.experiment.statistics.crossing import Crossing
from analysis.experiment.statistics.samples import Samples
from analysis.inputs.study import Study
from analysis.store.plan import Autocorrelation, Sampler
from analysis.studies import experiment_of
from analysis.studies.validity.departure import (
    Band,
    bumps,
    departure,
    distance_from_one,
    is_steep,
    ratio_band,
    safe_jump,
)
from analysis.studies.validity.growing import Budget, Growing, Response
from analysis.studies.validity.result import LARGEST_JUMP
from kmc.arrays import Array
from kmc.core.history import as_given
from kmc.errors import InputError

_ONLY_THE_HUMP: dict[str, Any] = {
    "output.observables": [],
    "output.resolve": None,
    "output.bins": None,
}
_RATIO = math.sqrt(2)  # of neighbouring jumps
_RUNGS = 40  # down to a jump of 1e-6
_FINEST = 0.25  # of a step: where the error leaps, rungs are added between the others
# The first jump is so many times the tolerance, since most models' error is about their jump.
_FIRST_JUMP, _LARGEST_FIRST_JUMP = 1.5, 0.2
_NEAR = 1.45  # the factor around the guess within which rungs get samples: one to either side
_FARTHEST = 4  # rungs, by which a guess may lie below the last error that was clear
CLOSE = 1.15  # a bracket whose ends are within this factor is narrow
TOO_CLOSE = 0.1  # of the tolerance: a narrower interval that still holds it gets no more samples
_FIRST_EFFORT, _GROWTH = 0.05, 1.5  # a rung's seconds of one core, and their growth in a round
_USUAL_PHI, _PHI_RANGE = 2.0, (0.5, 20)  # φ's effort over a rung's: at first, and later
_MOST_BIAS = 1 / 8  # of the tolerance: if φ's bias is larger, its own jumps are halved
_TAIL = 0.2  # of its height: a hump is followed until it stays below that


class _Linear(NamedTuple):
    crossing: Crossing
    systematic_error: Array  # [s], for its bias
    start: Samples | None  # K*(0), where a given wait leaves it away from zero
    t_w_bias: float  # what φ's bias may do to ln t_w


def _core_of(pilot: Pilot, forks: Array, span: Range) -> Range:
    """The part of the range after which the hump stays low. Among many late times noise raises
    some, so once it has been low it must clearly rise again."""
    s, curve, *_ = estimate_hump(pilot, forks, span.last, _TAIL / CLEAR)
    size = np.abs(curve.mean) / np.abs(curve.mean).max()
    error = curve.error / np.abs(curve.mean).max()
    high = s[size - 2 * error >= _TAIL].max(initial=s[size.argmax()])
    return span._replace(last=float(s[(s > high) & (size + error < _TAIL)].min(initial=s[-1])))


class Point:
    """The hump at one pair of jumps."""

    def __init__(self, study: Study, budget: Budget, stream: int, first: "Point | None") -> None:
        """The `first` point finds the range of s for all."""
        experiment = experiment_of(study)
        pilot = Pilot(experiment, budget.runner(experiment, needed=first is None), Precision())
        wait = find_wait(pilot, first.t_w if first else 0.0)
        forks = wait.forks
        self.t_w: float = float(np.median(forks))
        self.whole: Range = first.whole if first else find_range(pilot, wait)
        self.span: Range = first.span if first else _core_of(pilot, forks, self.whole)
        self.s = log_times(self.span.first, self.span.last)
        experiment = experiment_of(
            study.replace({"output.times": self.s.tolist(), **_ONLY_THE_HUMP})
        )
        plan = forked_plan(experiment, pilot.scale, forks, self.span)
        task = task_of(plan, experiment)
        trial = budget.trial(task)
        sampler = Sampler("", 0, study.followed.event_size, rare=trial.estimator.rare_events())
        self._plan, self.stationary_until = replace(plan, sampler=sampler), plan.stationary_until
        self.growing = Growing(budget, trial, stream, study.ensemble.trajectories)

    def reading(self) -> BracketedReading | None:
        if not self.growing.readable:
            return None
        reading = BracketedReading(self._plan, self.growing.ensemble.tally)
        return None if reading.crossing.obstacle else reading

    def curve(self, reading: BracketedReading) -> Samples:
        return reading.samples[self._plan.shown]

    def start(self, reading: BracketedReading) -> Samples:
        """K*(0), after a given wait."""
        return reading.samples[len(self._plan.marks[0]) - 1]

    def band(self, linear: _Linear | None, rungs: int = 1) -> Band:
        if linear is None or (reading := self.reading()) is None:
            return Band()
        curve = self.curve(reading)
        systematic_error = (
            linear.systematic_error + reading.crossing.bias * np.abs(curve.mean) + reading.offset
        )
        starts = None if linear.start is None else (self.start(reading), linear.start)
        return departure(curve, linear.crossing.curve, systematic_error, rungs, starts)

    def t_w_ratio(self, linear: _Linear | None) -> Band:
        """The linear waiting time over the simulated one."""
        if linear is None or (reading := self.reading()) is None:
            return Band()
        both = linear.crossing, reading.crossing
        error = math.hypot(*((each.t_w_error or 0) / each.t_w for each in both))
        return ratio_band(linear.crossing.t_w / reading.crossing.t_w, error, linear.t_w_bias)


def jump_at(rung: float) -> float:
    return LARGEST_JUMP / math.pow(_RATIO, rung)


def _nearest_rung(jump: float) -> int:
    return min(max(round(math.log(LARGEST_JUMP / jump, _RATIO)), 0), _RUNGS - 1)


class Ladder:
    """Equal jumps that cool first, or with `sign` = −1 heat first. Rung 0 is the largest."""

    def __init__(self, search: "Search", sign: int) -> None:
        self._search, self.sign = search, sign
        self.points: dict[float, Point] = {}
        self.bands: dict[float, Band] = {}
        self.failures: dict[float, InputError] = {}

    def point(self, rung: float, first: Point | None) -> Point | None:
        if rung not in self.points and rung not in self.failures:
            search, jump = self._search, self.sign * jump_at(rung)
            axis, last = search.study.jumps.axis, search.study.protocol.jumps().values[-1]
            keys = (f"protocol.{axis.family.letter}{number}" for number in (0, 1))
            values = (as_given(axis.stepped(last, share)) for share in (jump, -jump))
            study = search.study.replace(
                dict(zip(keys, values, strict=True)) | {"protocol.waiting_time": None}
            )
            try:
                stream = 200 + 2 * round(rung / _FINEST) + (self.sign < 0)
                self.points[rung] = Point(study, search.budget, stream, first)
            except InputError as error:
                self.failures[rung] = error.with_traceback(None)
        return self.points.get(rung)

    def read(self, linear: _Linear | None) -> None:
        """Any one rung can end the safe range, so the lower ends must hold all together."""
        self.bands = {
            rung: point.band(linear, len(self.points)) for rung, point in self.points.items()
        }

    @property
    def _by_jump(self) -> dict[float, Band]:
        return {jump_at(rung): band for rung, band in self.bands.items()}

    @property
    def limit(self) -> Band:
        return safe_jump(self._by_jump, self._search.tolerance, LARGEST_JUMP)

    def wanted(self) -> set[float]:
        """The rungs that the next round is to give samples; none if the search is over."""
        if not self.bands:
            return {self._search.first_rung}
        doubtful = bumps(self._by_jump, self._search.tolerance)
        rungs = {rung for rung in self.bands if jump_at(rung) in doubtful}
        if self.limit.high >= CLOSE * self.limit.low:
            rungs |= {*self._bracket(), *(self._inside_a_leap() or self._near_the_limit())}
            return rungs if any(map(self._can_grow, rungs)) else rungs | self._undecided()
        # The limit is known, unless it rests on a rung that has had few samples.
        most = max(point.growing.effort for point in self.points.values())
        return rungs | {rung for rung in self._bracket() if self.points[rung].growing.is_thin(most)}

    def _can_grow(self, rung: float) -> bool:
        if rung in self.points:
            return self.points[rung].growing.can_grow
        return rung not in self.failures

    def _undecided(self) -> set[float]:
        tolerance = self._search.tolerance
        return {rung for rung, band in self.bands.items() if band.holds(tolerance)}

    def _bracket(self) -> list[float]:
        """The smallest jump that is not safe, and the largest one below it that is."""
        tolerance, bands = self._search.tolerance, self.bands.items()
        unsafe = max((rung for rung, band in bands if band.low > tolerance), default=-math.inf)
        below = (rung for rung, band in bands if rung > unsafe and band.high < tolerance)
        return [rung for rung in (unsafe, min(below, default=math.inf)) if math.isfinite(rung)]

    def _inside_a_leap(self) -> list[float]:
        """A new rung, where the error passes the tolerance too steeply to be interpolated."""
        for larger, smaller in pairwise(sorted(self.bands)):
            passes = self.bands[smaller].high < self._search.tolerance < self.bands[larger].low
            leaps = passes and is_steep(self._by_jump, jump_at(smaller), jump_at(larger))
            if leaps and smaller - larger > _FINEST:
                return [(larger + smaller) / 2]
        return []

    def guess(self) -> float | None:
        """The best guess of the limit so far. Noise looks like an error, so it takes one that is
        clearly too large."""
        tolerance, (low, value, high) = self._search.tolerance, self.limit
        clear = [r for r, band in self.bands.items() if band.is_clear and band.value > tolerance]
        if not clear:
            return None
        if math.isfinite(value):
            return value
        in_proportion = jump_at(max(clear)) * tolerance / self.bands[max(clear)].value
        return min(max(in_proportion, low, jump_at(max(clear) + _FARTHEST)), high)

    def _near_the_limit(self) -> list[float]:
        """The rungs near the limit, with the next beyond either end of the ladder while it may lie
        there."""
        top, bottom, limit = min(self.bands), max(self.bands), self.limit
        can_climb = limit.high == LARGEST_JUMP and top >= 1 and top - 1 not in self.failures
        if (guess := self.guess()) is None:
            return [top, top - 1 if can_climb else top + 1]
        every = {*range(_RUNGS), *self.bands}
        rungs = [rung for rung in every if 1 / _NEAR < jump_at(rung) / guess < _NEAR]
        if can_climb:
            rungs.append(top - 1)
        if not limit.low and self.bands[bottom].is_clear and bottom + 1 < _RUNGS:
            rungs.append(bottom + 1)
        return rungs


class Search:
    def __init__(self, study: Study, tolerance: float, budget: Budget) -> None:
        self.study, self.tolerance, self.budget = study, tolerance, budget
        own_sign = -1 if study.jumps.rises_first else 1
        self.ladders = {sign: Ladder(self, sign) for sign in (own_sign, 1)}
        ladder = self.ladders[own_sign]
        self.first_rung = _nearest_rung(min(_FIRST_JUMP * tolerance, _LARGEST_FIRST_JUMP))
        while not (first := ladder.point(self.first_rung, None)):
            if self.first_rung + 3 >= _RUNGS or len(ladder.failures) > 2 or not budget.left:
                raise next(iter(ladder.failures.values()))
            self.first_rung += 3
        self.first, self.s = first, first.s
        self.own: Point | None = None
        self.own_failure: InputError | None = None
        self.own_band = Band()
        self.own_t_w_ratio: Band | None = None  # None if the wait is given
        self.own_linear: _Linear | None = None
        self.equal: _Linear | None = None
        try:
            self.own = Point(study, budget, 100, first)
        except InputError as error:
            self.own_failure = error
        wait = max(first.t_w, self.own.t_w if self.own else 0)
        earliest = first.span.first * min(max(1 - study.jumps.x, 1e-3), 0.5)
        times = log_times(earliest, first.span.last + min(2 * wait, first.whole.last))
        self.response = Response(experiment_of(study), budget, times, tolerance)

    def _linear(self, phis: tuple[Samples, ...], x: float, wait: float | None) -> _Linear | None:
        phi = Autocorrelation(self.response.times, 1.0, x)
        found = [linear_curve(phi, samples, self.s, wait) for samples in phis]
        if len(usable := [each for each in found if each and not each.obstacle]) < 2:
            return None
        crossing, (ours, twin) = usable[0], (each.curve.mean for each in usable)
        unseen = (self.s + crossing.t_w > phi.times[-1]) * abs(phis[0].mean[-1]) / (1 - x)
        start = None if wait is None else linear_curve(phi, phis[0], np.zeros(1), wait)
        systematic_error = np.abs(twin - ours) + crossing.bias * np.abs(ours) + unseen
        t_w_bias = 0.0 if wait is not None else abs(math.log(usable[1].t_w / crossing.t_w))
        return _Linear(crossing, systematic_error, start and start.curve, t_w_bias)

    def read(self) -> None:
        phis, jumps = self.response.read() or (), self.study.jumps
        self.equal = self._linear(phis, 0.5, None)
        self.own_linear = self._linear(phis, jumps.x, jumps.waiting_time)
        for ladder in self.ladders.values():
            ladder.read(self.equal)
        self.own_band = self.own.band(self.own_linear) if self.own else Band()
        if jumps.waiting_time is None:
            self.own_t_w_ratio = self.own.t_w_ratio(self.own_linear) if self.own else Band()

    @property
    def own_t_w_band(self) -> Band | None:
        """The error of the linear waiting time."""
        return self.own_t_w_ratio and distance_from_one(self.own_t_w_ratio)

    def can_be_decided(self, band: Band | None) -> bool:
        """Whether the band holds the tolerance, and is wide enough for more samples to help."""
        if band is None or not band.holds(self.tolerance):
            return False
        return band.high - band.low > TOO_CLOSE * self.tolerance

    @property
    def is_out_of_trajectories(self) -> bool:
        """Whether ensemble.trajectories ended the search, and not the time."""
        failures = [
            self.own_failure,
            *(f for each in self.ladders.values() for f in each.failures.values()),
        ]
        is_out_of_time = not self.budget.left or any(isinstance(f, OutOfTime) for f in failures)
        return self.study.ensemble.trajectories is not None and not is_out_of_time

    def _wanted(self) -> Iterator[Point | None]:
        """The noisiest comes last."""
        low, _, high = self.own_band
        is_rough = high - low > max(low / 2, self.tolerance / 4)
        if is_rough or any(map(self.can_be_decided, (self.own_band, self.own_t_w_band))):
            yield self.own
        for ladder in self.ladders.values():
            yield from (ladder.point(rung, self.first) for rung in sorted(ladder.wanted()))

    def _too_biased(self) -> bool:
        """Whether φ's jumps are so large that its bias, and not its noise, blurs the limit."""
        if self.equal is None or self.response.is_infinitesimal:
            return False
        curve = self.equal.crossing.curve
        excess = (self.equal.systematic_error - curve.error / 2).max()
        return bool(excess > _MOST_BIAS * self.tolerance * np.abs(curve.mean).max())

    def _share_of_phi(self, points: list[Point]) -> float:
        """Its effort over that of one hump, such that their variances have the least sum."""
        if not (self.equal and (reading := points[-1].reading())):
            return _USUAL_PHI
        linear, hump = self.equal.crossing.curve, points[-1].curve(reading)
        top = int(np.abs(linear.mean).argmax())
        efforts = len(points) * self.response.effort / points[-1].growing.effort
        noises = linear.error[top] / (hump.error[top] or 1)
        return float(np.clip(noises * math.sqrt(efforts), *_PHI_RANGE))

    def run(self) -> None:
        effort = _FIRST_EFFORT
        while self.budget.left and (points := [point for point in self._wanted() if point]):
            known = sum(len(ladder.bands) for ladder in self.ladders.values())
            self.response.grow(
                min(effort, max(p.growing.most for p in points)) * self._share_of_phi(points)
            )
            for point in points:
                point.growing.grow(effort)
            self.read()
            if self._too_biased() and self.budget.left > self.budget.seconds / 2:
                self.response.shorten()
            elif known == sum(len(ladder.bands) for ladder in self.ladders.values()):
                if not any(point.growing.can_grow for point in self._wanted() if point):
                    return
                effort *= _GROWTH
