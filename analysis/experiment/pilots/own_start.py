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

from analysis.experiment.experiment import Experiment
from analysis.experiment.pilots.bracket import TRAJECTORIES, Bracket, Look, Precision
from analysis.experiment.pilots.constants import CLEAR
from analysis.experiment.pilots.runner import PilotRunner
from analysis.experiment.statistics.samples import DRIFT, LATE, Samples, first_to_change, windows
from kmc.arrays import Array
from kmc.core.conditions import Condition
from kmc.core.history import INITIAL, LONGEST
from kmc.core.protocol import Protocol
from kmc.sampling.estimator import Task
from kmc.sampling.route import expected_events, route
from kmc.sampling.tally import Tally

# A full look ends when its trajectories hold so many numbers, or after so much work. A state of a
# few numbers goes on beyond the usual count of trajectories only for that share of the work.
_NUMBERS, _WORK, _SHARE_OF_SMALL = 2**22, 2**30, 1 / 4
_MOST_STRETCH = 1e3  # of a side's preparation, where that is slower than the value that is tested
# Each further pilot settles so many times longer, for so much work and in so many trajectories.
FURTHER, _FURTHER_WORK, _FURTHER_TRAJECTORIES = 8, 2**26, 32
_MOST_FURTHER = 5
_RESPONSE_TIMES, _RESPONSE_PARTS = 16, 2  # in which the response to the next jump is compared


def _sides_of(
    protocol: Protocol, held: Condition, as_start: bool
) -> tuple[Condition | None, Condition]:
    """The conditions in which the two sides are prepared; None for `initial` itself."""
    start, *later = protocol.conditions
    if not as_start:
        return start, later[0]
    return None, next((each for each in later if each != held), held)


def _from_initial(*holds: tuple[Condition, float]) -> Protocol:
    return Protocol.of(holds[0][0], *holds, named=INITIAL)


def _attempt_rate(held: Condition) -> float:
    return _from_initial((held, 0)).fastest_rates(held)[0]


class OwnBracket(Bracket):
    def __init__(
        self, experiment: Experiment, runner: PilotRunner, held: Condition, as_start: bool
    ) -> None:
        super().__init__(experiment, runner, held, experiment.quantities.of_one_state, None)
        self._as_start, self._sides = as_start, _sides_of(experiment.protocol, held, as_start)
        self._origin = float(self._followed.origin_of(_from_initial((held, 0)))[0])

    @property
    def attempt(self) -> float:
        return 1 / max(_attempt_rate(self.held), 1 / LONGEST)

    @property
    def slow_attempt(self) -> float:
        rate = _from_initial((self.held, 0)).expected_rate(self.held)
        return max(self.attempt, self.held.model.sites / (rate or math.inf))

    def _as_many_attempts(self, time: float, other: Condition) -> float:
        """The time in that condition which holds as many as this time does here."""
        here, there = _attempt_rate(self.held), _attempt_rate(other)
        return time * min(here / there, _MOST_STRETCH) if there else time

    def _sampled(self, tally: Tally, work: float) -> float:
        enough = max(tally.count * self.held.model.sites / _NUMBERS, work / _WORK / _SHARE_OF_SMALL)
        return max(min(super()._sampled(tally, work), enough), work / _WORK)

    def _task(self, protocol: Protocol, *marks: Array) -> Task:
        return Task(protocol, marks, reference=self._origin, chosen=self._followed)

    def look(self, time: float, precision: Precision) -> Look:
        """Each trajectory comes from both sides in turn, so that what `initial` froze cancels."""
        holds, marks = list[tuple[Condition, float]](), list[Array]()
        for side in self._sides:
            before = [] if side is None else [(side, self._as_many_attempts(time, side))]
            holds += [*before, (self.held, time)]
            marks += [*(np.empty(0) for _ in before), windows(time)]
        found = self._between(self._measure(self._task(_from_initial(*holds), *marks), precision))
        return found._replace(energy=self._origin + found.energy)

    def _restless(self) -> str | None:
        """One that drifts on either side, or differs between them."""
        weightings = DRIFT, np.append(0 * DRIFT, DRIFT), np.append(LATE, -LATE)
        tests = (self._others(self._tallies[0], weights) for weights in weightings)
        return next(filter(None, (first_to_change(self._followed.names, *t) for t in tests)), None)

    def _differs(self, time: float, later: float, is_needed: bool) -> bool | None:
        """Whether what follows depends on which of the two times it settled for; None if that is
        too dear to ask, and not `is_needed`. After a start comes the next jump, whose response also
        shows slow variables that the quantity itself does not."""
        then = self._sides[1] if self._as_start else self.held
        after = (
            self._as_many_attempts(later / FURTHER if is_needed else time, then)
            * np.linspace(0, 1, _RESPONSE_TIMES) ** 2
        )
        protocol, forks = _from_initial((self.held, later), (then, after[-1])), (time, later)
        task = replace(self._task(protocol, np.array(forks), after), forks=forks)
        work = expected_events(task, route(task)) * self.held.model.kernel_part.event_cost
        if work * _FURTHER_TRAJECTORIES > _FURTHER_WORK and not is_needed:
            return None
        parts = np.repeat(np.eye(_RESPONSE_PARTS), _RESPONSE_TIMES // _RESPONSE_PARTS, axis=0)
        weights = np.vstack([np.zeros((len(forks), _RESPONSE_PARTS)), -parts, parts]) / parts.sum(0)
        usual = math.sqrt(self._followed.expected_variance(protocol) / TRAJECTORIES)
        tally = self._runner.measure(
            f"looking for slower changes at {self.where}",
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

    def further(self, time: float, least: float = 0.0) -> tuple[float, bool]:
        if self.attempt >= LONGEST:  # no jump is ever made
            return math.inf, False
        watched = time
        for later in (max(time, least) * FURTHER ** np.arange(1, _MOST_FURTHER + 1)).tolist():
            if (differs := self._differs(time, later, bool(least) and watched == time)) is None:
                break
            if differs:
                return later, True
            watched = later
        return watched, False
