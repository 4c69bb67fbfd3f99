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
from analysis.experiment.pilots.runner import PilotRunner
from analysis.experiment.statistics.samples import (
    DRIFT,
    Samples,
    changes_in_the_others,
    first_to_change,
    late_and_drift,
    windows,
)
from kmc.arrays import Array
from kmc.core.conditions import Condition
from kmc.core.history import COLDEST, HOTTEST
from kmc.core.model import Model
from kmc.core.protocol import Protocol
from kmc.core.quantities import Quantities
from kmc.kernels.call import INFINITE, ZERO
from kmc.sampling.estimator import Task
from kmc.sampling.tally import Tally

CLEAR = 3  # standard errors, by which a difference must stand out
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
        return float(sizes[sizes > CLEAR * np.array(self._errors)].max(initial=0))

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
