"""The search for the largest safe jump: which humps to simulate next, and for how long."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from analysis.experiment.grid import Range, log_times
from analysis.experiment.growing import Budget, Growing
from analysis.experiment.pilot import Pilot
from analysis.experiment.planning.alone import forked_plan
from analysis.experiment.planning.outline import task_of
from analysis.experiment.response import Response
from analysis.inputs.study import Study
from analysis.records.plan import Autocorrelation, Sampler
from analysis.statistics.alone import BracketedReading, linear_curve
from analysis.statistics.crossing import Crossing
from analysis.statistics.departure import Band, bumps, departure, is_steep, safe_jump
from analysis.statistics.samples import Samples
from analysis.studies.validity.result import (
    LARGEST_JUMP,
)
from kmc.arrays import Array
from kmc.errors import InputError

_RATIO = math.sqrt(2)  # of neighbouring jumps
_RUNGS, _FINEST = 40, 0.25  # where the error leaps, rungs are added between the others
_NEAR = 1.45  # the factor around the limit within which jumps are simulated further
_FIRST_EFFORT, _GROWTH = 0.05, 1.5  # in seconds of one core
_TAIL = 0.2  # of its height: a hump is followed until it stays below that
CLOSE = 1.15  # an interval whose ends are within this factor is good enough


class _Linear(NamedTuple):
    crossing: Crossing
    allowance: Array  # [s], for its bias
    start: Samples | None  # K*(0), where a given wait leaves it away from zero


class _Point:
    """The hump at one pair of jumps."""

    def __init__(self, study: Study, budget: Budget, stream: int, first: "_Point | None") -> None:
        """The `first` point finds the range of s for all."""
        pilot = Pilot(study, budget.probe(study, needed=first is None))
        forks = pilot.forks(first.t_w if first else 0.0)
        self.t_w: float = float(np.median(forks))
        self.whole: Range = first.whole if first else pilot.range(forks)
        self.span: Range = first.span if first else pilot.core(forks, self.whole, _TAIL)
        self.s = log_times(self.span.first, self.span.last)
        study = study.replace({"output.times": self.s.tolist(), "output.observables": []})
        plan = forked_plan(study, pilot.footing, forks, self.span)
        task = task_of(plan, study)
        trial = budget.trial(task)
        sampler = Sampler("", 0, study.followed.grain, rare=trial.estimator.rare_events())
        self._plan = replace(plan, sampler=sampler)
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
        allowance = linear.allowance + reading.crossing.bias * np.abs(curve.mean) + reading.offset
        starts = None if linear.start is None else (self.start(reading), linear.start)
        return departure(curve, linear.crossing.curve, allowance, rungs, starts)


def jump_at(rung: float) -> float:
    return LARGEST_JUMP / math.pow(_RATIO, rung)


def _nearest_rung(jump: float) -> int:
    return min(max(round(math.log(LARGEST_JUMP / jump, _RATIO)), 0), _RUNGS - 1)


class _Ladder:
    """Equal jumps that cool first, or with `sign` = −1 heat first. Rung 0 is the largest."""

    def __init__(self, search: "Search", sign: int) -> None:
        self._search, self.sign = search, sign
        self.points: dict[float, _Point] = {}
        self.bands: dict[float, Band] = {}
        self.failures: dict[float, str] = {}

    def point(self, rung: float, first: _Point | None) -> _Point | None:
        if rung not in self.points and rung not in self.failures:
            search, jump = self._search, self.sign * jump_at(rung)
            changes = {"T0_ratio": 1 + jump, "T1_ratio": 1 - jump, "waiting_time": None}
            study = search.study.replace({f"protocol.{k}": v for k, v in changes.items()})
            try:
                stream = 200 + 2 * round(rung / _FINEST) + (self.sign < 0)
                self.points[rung] = _Point(study, search.budget, stream, first)
            except InputError as error:
                self.failures[rung] = str(error)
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
        doubtful = bumps(self._by_jump, self._search.tolerance)
        near, deciding = self._near_the_limit(), self._deciding()
        if not near:  # the limit is known, unless it rests on a thin rung
            most = max(point.growing.effort for point in self.points.values())
            deciding = [rung for rung in deciding if self.points[rung].growing.is_thin(most)]
        return {*near, *deciding, *(r for r in self.bands if jump_at(r) in doubtful)}

    def _deciding(self) -> list[float]:
        """The smallest jump that is not safe, and the largest one below it that is."""
        tolerance = self._search.tolerance
        unsafe = sorted(rung for rung, band in self.bands.items() if band.low > tolerance)[-1:]
        safe = sorted(rung for rung, band in self.bands.items() if band.high < tolerance)
        return unsafe + [rung for rung in safe if [rung] > unsafe][:1]

    def _near_the_limit(self) -> list[float]:
        """Noise looks like an error, and is larger at small jumps. So the search climbs until an
        error is clear, and goes by the clear ones."""
        tolerance, limit = self._search.tolerance, self.limit
        if not self.bands:
            return [self._search.first_rung]
        if limit.high < CLOSE * limit.low:
            return []
        for larger, smaller in pairwise(sorted(self.bands)):
            around = self.bands[smaller].high < tolerance < self.bands[larger].low
            leaps = around and is_steep(self._by_jump, jump_at(smaller), jump_at(larger))
            if leaps and smaller - larger > _FINEST:
                return [(larger + smaller) / 2]
        clear = {r: band.value for r, band in self.bands.items() if band.is_clear}
        top, bottom = min(self.bands), max(self.bands)
        climb = [top - 1] * (
            limit.high == LARGEST_JUMP and top >= 1 and top - 1 not in self.failures
        )
        if not (above := [rung for rung, value in clear.items() if value > tolerance]):
            return [top, *(climb or [top + 1])]
        guess = jump_at(rung := max(above)) * tolerance / clear[rung]
        guess = min(max(guess, limit.low, jump_at(rung + 4)), limit.high)
        guess = limit.value if math.isfinite(limit.value) else guess
        near = [r for r in {*range(_RUNGS), *self.bands} if 1 / _NEAR < jump_at(r) / guess < _NEAR]
        descend = not limit.low and bottom in clear and bottom + 1 < _RUNGS
        return sorted({*near, *climb, *[bottom + 1] * descend})


class Search:
    def __init__(self, study: Study, tolerance: float, budget: Budget) -> None:
        self.study, self.tolerance, self.budget = study, tolerance, budget
        own_sign = 1 if study.jumps.T0 > study.jumps.T else -1
        self.ladders = {sign: _Ladder(self, sign) for sign in (own_sign, 1)}
        ladder, self.first_rung = self.ladders[own_sign], _nearest_rung(min(1.5 * tolerance, 0.2))
        while not (first := ladder.point(self.first_rung, None)):
            if self.first_rung + 3 >= _RUNGS or len(ladder.failures) > 2 or not budget.left:
                raise InputError(next(iter(ladder.failures.values())))
            self.first_rung += 3
        self.first, self.s = first, first.s
        self.own: _Point | None = None
        self.own_failure, self.own_band = "", Band()
        self.own_linear: _Linear | None = None
        self.equal: _Linear | None = None
        try:
            self.own = _Point(study, budget, 100, first)
        except InputError as error:
            self.own_failure = str(error)
        wait = max(first.t_w, self.own.t_w if self.own else 0)
        earliest = first.span.first * min(max(1 - study.jumps.x, 1e-3), 0.5)
        times = log_times(earliest, first.span.last + min(2 * wait, first.whole.last))
        self.response = Response(study, budget, times, tolerance)

    def _linear(self, phis: tuple[Samples, ...], x: float, wait: float | None) -> _Linear | None:
        phi = Autocorrelation(self.response.times, 1.0, x)
        found = [linear_curve(phi, samples, self.s, wait) for samples in phis]
        if len(usable := [each for each in found if each and not each.obstacle]) < 2:
            return None
        crossing, (ours, twin) = usable[0], (each.curve.mean for each in usable)
        unseen = (self.s + crossing.t_w > phi.times[-1]) * abs(phis[0].mean[-1]) / (1 - x)
        start = None if wait is None else linear_curve(phi, phis[0], np.zeros(1), wait)
        allowance = np.abs(twin - ours) + crossing.bias * np.abs(ours) + unseen
        return _Linear(crossing, allowance, start and start.curve)

    def read(self) -> None:
        phis, jumps = self.response.read() or (), self.study.jumps
        self.equal = self._linear(phis, 0.5, None)
        self.own_linear = self._linear(phis, jumps.x, jumps.waiting_time)
        for ladder in self.ladders.values():
            ladder.read(self.equal)
        self.own_band = self.own.band(self.own_linear) if self.own else Band()

    def _wanted(self) -> Iterator[_Point | None]:
        """The noisiest comes last."""
        low, _, high = self.own_band
        if high - low > max(low / 2, self.tolerance / 4):
            yield self.own
        for ladder in self.ladders.values():
            yield from (ladder.point(rung, self.first) for rung in sorted(ladder.wanted()))

    def _too_biased(self) -> bool:
        """Whether φ's jumps are so large that its bias, and not its noise, blurs the limit."""
        if self.equal is None or self.response.is_nudged:
            return False
        curve = self.equal.crossing.curve
        excess = (self.equal.allowance - curve.error / 2).max()
        return bool(excess > self.tolerance / 8 * np.abs(curve.mean).max())

    def _share_of_phi(self, points: list[_Point]) -> float:
        """Its effort over that of one hump, such that their variances have the least sum."""
        if not (self.equal and (reading := points[-1].reading())):
            return 2.0
        linear, hump = self.equal.crossing.curve, points[-1].curve(reading)
        top = int(np.abs(linear.mean).argmax())
        efforts = len(points) * self.response.effort / points[-1].growing.effort
        noises = linear.error[top] / (hump.error[top] or 1)
        return float(np.clip(noises * math.sqrt(efforts), 0.5, 20))

    def run(self) -> None:
        effort = _FIRST_EFFORT
        while self.budget.left and (points := [point for point in self._wanted() if point]):
            known = sum(len(ladder.bands) for ladder in self.ladders.values())
            self.response.grow(
                min(effort, max(p.growing.most for p in points)) * self._share_of_phi(points)
            )
            room = [point.growing.grow(effort) for point in points]
            self.read()
            if self._too_biased() and self.budget.left > self.budget.seconds / 2:
                self.response.shorten()
            elif known == sum(len(ladder.bands) for ladder in self.ladders.values()):
                if not any(room):
                    return
                effort *= _GROWTH
