"""Two ensembles that come to equilibrium from either side.

Both must have stopped drifting, and must agree. Whatever is frozen stays on its own side, so it
keeps them apart. For a model without a start of its own, one comes from infinite temperature, and
the other from a state of low energy.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from analysis.experiment.experiment import Experiment
from analysis.experiment.pilots import CLEAR
from analysis.experiment.pilots.runner import PilotRunner
from analysis.experiment.statistics.samples import (
    DRIFT,
    LATE,
    Samples,
    changes_in_the_others,
    first_to_change,
    late_and_drift,
    windows,
)
from kmc.arrays import Array
from kmc.core.conditions import Condition
from kmc.core.history import COLDEST, HOTTEST, INITIAL, LONGEST
from kmc.core.model import Model
from kmc.core.protocol import Protocol
from kmc.core.quantities import Quantities
from kmc.kernels.call import INFINITE, ZERO
from kmc.sampling.estimator import Task
from kmc.sampling.route import expected_events, route
from kmc.sampling.tally import Tally

DIFFERENT = 3  # standard errors, by which a difference must stand out
# A full look ends at so many trajectories in so many independent samples, or after so much work.
TRAJECTORIES, _SAMPLES, _WORK = 2**14, 64, 2**31
# A trajectory with its own couplings is melted at so many times the typical field on a spin, and
# then cooled in so many stages.
_MELTED, _COOLING_STAGES = 1.5, 8
_UNDERCOOLED = 0.7  # of the temperature: where that cooling ends


class Precision(NamedTuple):
    """How closely an equilibrium is tested: to that systematic error, in the quantity's own unit,
    or else with that share of a full test's samples."""

    error: float = 0.0
    effort: float = 1.0
    is_preliminary: bool = False


class Look(NamedTuple):
    """What a pilot found after it had let the system settle for one length of time. The differences
    are all 0 in equilibrium."""

    energy: float
    error: float
    differences: Samples  # the last of them bounds the distance from equilibrium
    unseen: float  # the effect of an event too rare to have occurred
    restless: str | None  # another recorded quantity, which clearly depends on the past

    @property
    def _errors(self) -> list[float]:
        return [math.hypot(error, self.unseen) for error in self.differences.error]

    @property
    def clear_difference(self) -> float:
        """The largest one that is no matter of noise, or 0."""
        sizes = np.abs(self.differences.mean)
        return float(sizes[sizes > DIFFERENT * np.array(self._errors)].max(initial=0))

    @property
    def systematic_error(self) -> float:
        """As a standard error. The gap is a bound, so it counts as two of those."""
        gap, noise = self.differences.mean[-1], self.differences.error[-1]
        return math.hypot(gap / 2, noise / 2, self.unseen)

    @property
    def resolution(self) -> float:
        return self._errors[-1]


class Bracket(ABC):
    def __init__(
        self,
        experiment: Experiment,
        runner: PilotRunner,
        held: Condition,
        followed: Quantities,
        member: Model | None,
    ) -> None:
        """Its pilots record what is `followed`, and are shared by all studies of a `member`."""
        self.held, self._runner, self._followed, self._member = held, runner, followed, member
        self.quantity, self.where = followed.names[0], experiment.words_for(held)
        self._tallies: list[Tally] = []  # of the look that is being taken

    @property
    @abstractmethod
    def attempt(self) -> float:
        """The time in which each site tries one move."""

    @property
    def slow_attempt(self) -> float:
        """The same, or longer if attempts are cheap: the unit of the search's patience."""
        return self.attempt

    @abstractmethod
    def look(self, time: float, precision: Precision) -> Look:
        """After settling for that time."""

    def further(self, time: float, least: float = 0.0) -> tuple[float, bool]:
        """The longest time that a system which seemed settled was watched for, and whether it was
        then seen to differ after all. It is watched beyond `least`, whatever that costs."""
        return time, False

    def _sampled(self, tally: Tally, work: float) -> float:
        """How far a full look has got."""
        return max(min(tally.count / TRAJECTORIES, tally.independent / _SAMPLES), work / _WORK)

    def _between(self, sides: Samples) -> Look:
        """From the late value and its drift on one side, and then those on the other."""
        middle = sides @ np.array([0.5, 0, 0.5, 0])
        differences = sides @ np.transpose([[0, 1, 0, 0], [0, 0, 0, 1], [1, 0, -1, 0]])
        return self._found(middle.mean[0], middle.error[0], differences)

    def _found(self, value: float, error: float, differences: Samples) -> Look:
        unseen = self._followed.event_size / min(tally.count for tally in self._tallies)
        restless, self._tallies = self._restless(), []
        return Look(float(value), float(error), differences, unseen, restless)

    def _others(self, tally: Tally, weights: Array) -> tuple[Array, Array]:
        """Those weights are for the first marks."""
        weights = np.pad(weights, (0, tally.mean.shape[1] - len(weights)))
        return changes_in_the_others(tally, weights, self._followed.grains)

    def _restless(self) -> str | None:
        """A quantity that drifts on the side from which a run would come."""
        return first_to_change(self._followed.names, *self._others(self._tallies[0], DRIFT))

    def _measure(self, task: Task, precision: Precision) -> Samples:
        """The late energy and its drift, for each stage that has marks."""

        def read(tally: Tally) -> Samples:
            samples = Samples.of(tally, 1.0, self._followed.event_size)
            stages = np.split(np.arange(task.points), sum(len(marks) > 0 for marks in task.marks))
            return samples.holding(np.hstack([late_and_drift(samples[s]).sums for s in stages]))

        wanted, effort, is_preliminary = precision

        def progress(tally: Tally, work: float) -> float:
            """Two sides that each have this error leave about as much open. The value itself counts
            only for finding t_w."""
            late = read(tally)[::2]
            if len(late.mean) > 1 and not is_preliminary:
                late = late @ (np.array([1, -1]) / math.sqrt(2))
            error = math.hypot(late.error.max(), self._followed.event_size / tally.count)
            return max((wanted / error) ** 2, self._sampled(tally, work) / effort)

        usual = math.sqrt(self._followed.expected_variance(task.protocol) / TRAJECTORIES / effort)
        aim = f"seeking equilibrium at {self.where}"
        tally = self._runner.measure(
            aim, task, progress, [task.points - 1], max(wanted, usual), of=self._member
        )
        self._tallies.append(tally)
        return read(tally)


def side_by_side(*sides: Samples) -> Samples:
    """Independent ensembles as one."""
    mean = np.concatenate([side.mean for side in sides])
    return Samples.like(mean, block_diag(*(side.scatter for side in sides)))


class ThermalBracket(Bracket):
    def __init__(
        self,
        experiment: Experiment,
        runner: PilotRunner,
        held: Condition,
        as_start: bool,
        tested: Quantities,
    ) -> None:
        """A start may be prepared from order, where that is quicker."""
        model = held.quickest.model
        self._quick = Condition.of(model, held.T)
        member = held.model if held.family.key else None
        super().__init__(
            experiment, runner, held, replace(tested, family=self._quick.family), member
        )
        self._formula = tested.known(held)
        self._ordered = as_start and model.equilibrium_part.orders_at(held.T)

    def _from(self, T0: float, *holds: tuple[float, float]) -> Protocol:
        """Each hold is a temperature and a time."""
        family = self._quick.family
        return Protocol.of(Condition(family, T0), *((Condition(family, T), t) for T, t in holds))

    @property
    def attempt(self) -> float:
        return 1 / self._from(INFINITE, (self.held.T, 0)).fastest_rates(self._quick)[0]

    def _held(self, time: float, first: NDArray[Any] | None = None) -> Task:
        protocol = self._from(ZERO if self._ordered else INFINITE, (self.held.T, time))
        return Task(protocol, (windows(time),), first=first, chosen=self._followed)

    def _quenched_then_cooled(self, time: float) -> Task:
        """Where each trajectory has its own couplings, it makes its own state of low energy: after
        its quench it is melted, and cooled slowly to below T."""
        T, melted = self.held.T, _MELTED * self._quick.model.kernel_part.energy_unit
        ladder = np.geomspace(max(melted, T), _UNDERCOOLED * T, _COOLING_STAGES)
        cooling = [
            (each, time / _COOLING_STAGES) for each in ladder.clip(COLDEST, HOTTEST).tolist()
        ]
        marks = windows(time), *(np.empty(0) for _ in cooling), windows(time)
        return Task(
            self._from(INFINITE, (T, time), *cooling, (T, time)), marks, chosen=self._followed
        )

    def _both_sides(self, time: float, measure: Callable[[Task], Samples]) -> Samples:
        """The late energy and its drift from above, and then those from below."""
        if (low := self._runner.low_state(self.held.model)) is None:
            return measure(self._quenched_then_cooled(time))
        return side_by_side(measure(self._held(time)), measure(self._held(time, first=low)))

    def look(self, time: float, precision: Precision) -> Look:
        measure = partial(self._measure, precision=precision)
        if (formula := self._formula) is not None:
            found = measure(self._held(time))
            miss = found.sums[:, 0] - formula * found.counts
            return self._found(
                formula, 0.0, found.holding(np.column_stack([found.sums[:, 1], miss]))
            )
        if self._ordered:  # from order the energy only rises, and meets no barrier on its way
            found = measure(self._held(time))
            return self._found(found.mean[0], found.error[0], found[1])
        return self._between(self._both_sides(time, measure))


# The stationary state of a model that has its own start.
#
# Such a model has no extremes of temperature to come from. The final value of the control lies
# between the two before it, so states that were prepared at those bracket the stationary one. A
# start is bracketed by the model's `initial`, and by a state that was prepared at the next value.
#
# Both sides set out from `initial`, so they share whatever is too slow to have moved in either.
# Further pilots therefore go on far longer, with fewer trajectories, and must find nothing new.
# A full look ends when its trajectories hold so many numbers, or after so much work. A state of a
# few numbers goes on beyond the usual count of trajectories only for that share of the work.
_NUMBERS, _OWN_WORK, _SHARE_OF_SMALL = 2**22, 2**30, 1 / 4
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
        enough = max(
            tally.count * self.held.model.sites / _NUMBERS, work / _OWN_WORK / _SHARE_OF_SMALL
        )
        return max(min(super()._sampled(tally, work), enough), work / _OWN_WORK)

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
