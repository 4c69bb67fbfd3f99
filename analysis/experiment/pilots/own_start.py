"""The stationary state of a model that has its own start.

Such a model has no extremes of temperature to come from. The final value of the control lies
between the two before it, so states that were prepared at those bracket the stationary one. A start
is bracketed by the model's `initial`, and by a state that was prepared at the next value.

Both sides set out from `initial`, so they share whatever is too slow to have moved in either.
Further pilots therefore go on far longer, with fewer trajectories, and must find nothing new.
"""

import math
from dataclasses import replace

import numpy as np

from analysis.experiment.pilots.bracket import TRAJECTORIES, Bracket, Held, Look, side_by_side
from analysis.experiment.pilots.constants import CLEAR
from analysis.experiment.pilots.runner import PilotRunner
from analysis.inputs.study import Study
from analysis.statistics.samples import Samples
from analysis.statistics.settling import DRIFT, LATE, first_to_change, windows
from kmc.arrays import Array
from kmc.ensemble.tally import Tally
from kmc.estimators.base import Task
from kmc.estimators.route import expected_events, route
from kmc.protocol import INITIAL, LONGEST, History

# A full look ends when its trajectories hold so many numbers, or after so much work. A state of a
# few numbers goes on beyond the usual count of trajectories only for that share of the work.
_NUMBERS, _WORK, _SHARE_OF_SMALL = 2**22, 2**29, 1 / 4
_MOST_STRETCH = 1e3  # of a side's preparation, where that is slower than the value that is tested
# Each further pilot settles so many times longer, for so much work and in so many trajectories.
FURTHER, _FURTHER_WORK, _FURTHER_TRAJECTORIES = 8, 2**26, 32
_MOST_FURTHER = 5
_RESPONSE_TIMES, _RESPONSE_PARTS = 16, 2  # in which the response to the next jump is compared


def _sides_of(study: Study, value: float, as_start: bool) -> tuple[float | None, float]:
    """The values of the control at which the two sides are prepared; None for `initial` itself."""
    if not as_start:
        return study.jumps.T0, study.jumps.T1
    control = study.system.control_part
    history = study.protocol.history().for_the_model(study.control)
    here = control.temperature(value), control.key and control.setting(value)
    others = (
        stage.T
        for stage in history.stages
        if (control.temperature(stage.T), control.key and control.setting(stage.T)) != here
    )
    return None, next(others, value)


class OwnBracket(Bracket):
    def __init__(self, study: Study, runner: PilotRunner, value: float, as_start: bool) -> None:
        super().__init__(study, runner, Held.at(study, value), study.quantities.of_one_state, None)
        self._system, self._value, self._as_start = study.system, value, as_start
        self._sides = _sides_of(study, value, as_start)
        self._origin = float(self._followed.origin_of(self._from_initial((value, 0)))[0])

    def _from_initial(self, *holds: tuple[float, float]) -> History:
        return History.of(None, *holds, start=INITIAL)

    def _attempt_rate(self, value: float) -> float:
        history = self._from_initial((value, 0))
        return self._system.equilibrium_part.fastest_rates(value, history)[0]

    @property
    def attempt(self) -> float:
        return 1 / max(self._attempt_rate(self._value), 1 / LONGEST)

    @property
    def slow_attempt(self) -> float:
        history = self._from_initial((self._value, 0))
        rate = self._system.equilibrium_part.expected_rate(self._value, history)
        return max(self.attempt, self._system.sites / (rate or math.inf))

    def _as_many_attempts(self, time: float, value: float) -> float:
        """The time at that value which holds as many as this time does here."""
        here, there = self._attempt_rate(self._value), self._attempt_rate(value)
        return time * min(here / there, _MOST_STRETCH) if there else time

    def _sampled(self, tally: Tally, work: float) -> float:
        enough = max(tally.count * self._system.sites / _NUMBERS, work / _WORK / _SHARE_OF_SMALL)
        return max(min(super()._sampled(tally, work), enough), work / _WORK)

    def _task(self, history: History, *marks: Array) -> Task:
        return Task(self._system, history, marks, reference=self._origin, chosen=self._followed)

    def _coming_from(self, side: float | None, time: float) -> Task:
        before = [] if side is None else [(side, self._as_many_attempts(time, side))]
        history = self._from_initial(*before, (self._value, time))
        return self._task(history, *(np.empty(0) for _ in before), windows(time))

    def look(self, time: float, effort: float) -> Look:
        sides = (self._measure(self._coming_from(side, time), effort) for side in self._sides)
        found = self._between(side_by_side(*sides))
        return found._replace(energy=self._origin + found.energy)

    def _restless(self) -> str | None:
        """One that drifts on either side, or differs between them."""
        (first, first_error), (last, last_error) = (self._others(t, LATE) for t in self._tallies)
        tests = [self._others(tally, DRIFT) for tally in self._tallies]
        tests.append((first - last, np.hypot(first_error, last_error)))
        return next(filter(None, (first_to_change(self._followed.names, *t) for t in tests)), None)

    def _differs(self, time: float, later: float) -> bool | None:
        """Whether what follows depends on which of the two times it settled for; None if that is
        too dear to ask. After a start comes the next jump, whose response also shows slow variables
        that the quantity itself does not."""
        then = self._sides[1] if self._as_start else self._value
        after = self._as_many_attempts(time, then) * np.linspace(0, 1, _RESPONSE_TIMES) ** 2
        history, forks = self._from_initial((self._value, later), (then, after[-1])), (time, later)
        task = replace(self._task(history, np.array(forks), after), forks=forks)
        work = expected_events(task, route(task)) * self._system.kernel_part.event_cost
        if work * _FURTHER_TRAJECTORIES > _FURTHER_WORK:
            return None
        parts = np.repeat(np.eye(_RESPONSE_PARTS), _RESPONSE_TIMES // _RESPONSE_PARTS, axis=0)
        weights = np.vstack([np.zeros((len(forks), _RESPONSE_PARTS)), -parts, parts]) / parts.sum(0)
        usual = math.sqrt(self._followed.expected_variance(history) / TRAJECTORIES)
        tally = self._runner.measure(
            f"looking for slower changes at {self.held.words}",
            task,
            lambda tally, work: work / _FURTHER_WORK,
            [task.points - 1],
            usual,
            _FURTHER_WORK,
        )
        change = Samples.of(tally, 1.0, self._followed.event_size) @ weights
        errors = np.hypot(change.error, self._followed.event_size / tally.count)
        other = first_to_change(self._followed.names, *self._others(tally, np.array([-1.0, 1.0])))
        return bool(other or (np.abs(change.mean) > CLEAR * errors).any())

    def further(self, time: float) -> tuple[float, bool]:
        watched = time
        for later in (time * FURTHER ** np.arange(1, _MOST_FURTHER + 1)).tolist():
            if (differs := self._differs(time, later)) is None:
                break
            if differs:
                return later, True
            watched = later
        return watched, False
