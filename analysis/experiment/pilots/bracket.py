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

from analysis.experiment.pilots.runner import PilotRunner
from analysis.inputs.study import Study
from analysis.statistics.samples import Samples
from analysis.statistics.settling import (
    DRIFT,
    changes_in_the_others,
    first_to_change,
    late_and_drift,
    windows,
)
from kmc.arrays import Array
from kmc.control import TEMPERATURE
from kmc.ensemble.tally import Tally
from kmc.estimators.base import Task
from kmc.models.base import Model, held_at
from kmc.protocol import History, Stage
from kmc.recording.quantities import Quantities

CLEAR = 3  # standard errors, by which a difference must stand out
# A full look ends at so many trajectories in so many independent samples, or after so much work.
TRAJECTORIES, _SAMPLES, _WORK = 2**14, 64, 2**31
# A trajectory with its own couplings is melted at so many times the typical field on a spin, and
# then cooled in so many stages.
_MELTED, _COOLING_STAGES = 1.5, 8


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
    def allowance(self) -> float:
        return math.hypot(self.differences.mean[-1], self._errors[-1])

    @property
    def resolution(self) -> float:
        return self._errors[-1]


class Held(NamedTuple):
    """The ordinary model and the temperature that a value of the control stands for."""

    model: Model
    T: float
    words: str

    @classmethod
    def at(cls, study: Study, value: float) -> "Held":
        (model, T), control = held_at(study.system, value), study.system.control_part
        held = [] if study.thermal.unset == T else [f"T = {study.thermal.shown(T):g}"]
        if control.key:
            held.append(f"{control.key} = {control.setting(value):g}")
        return cls(model, T, " and ".join(held))

    @property
    def quickest_model(self) -> Model:
        return self.model.equilibrium_part.quicker_model(self.T) or self.model


class Bracket(ABC):
    def __init__(
        self,
        study: Study,
        runner: PilotRunner,
        held: Held,
        followed: Quantities,
        member: Model | None,
    ) -> None:
        """Its pilots record what is `followed`, and are shared by all studies of a `member`."""
        self.held, self._runner, self._followed, self._member = held, runner, followed, member
        self.quantity = followed.names[0]
        is_the_studys = followed.names[0] == study.followed.names[0]
        self._wanted_error = study.ensemble.equilibrium_error if is_the_studys else None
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
    def look(self, time: float, effort: float) -> Look:
        """After settling for that time. An `effort` of 1 is a full look."""

    def further(self, time: float) -> tuple[float, bool]:
        """The longest time that a system which seemed settled was watched for, and whether it was
        then seen to differ after all."""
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

    def _measure(self, task: Task, effort: float) -> Samples:
        """The late energy and its drift, for each stage that has marks."""

        def read(tally: Tally) -> Samples:
            samples = Samples.of(tally, 1.0, self._followed.event_size)
            stages = np.split(np.arange(task.points), sum(len(marks) > 0 for marks in task.marks))
            return samples.holding(np.hstack([late_and_drift(samples[s]).sums for s in stages]))

        wanted = self._wanted_error if effort == 1 else None

        def progress(tally: Tally, work: float) -> float:
            if wanted:  # the errors of two ensembles and their difference make the allowance
                error = math.hypot(read(tally).error.max(), self._followed.event_size / tally.count)
                return (wanted / 2 / error) ** 2
            return self._sampled(tally, work) / effort

        usual = math.sqrt(self._followed.expected_variance(task.history) / TRAJECTORIES / effort)
        aim = f"seeking equilibrium at {self.held.words}"
        tally = self._runner.measure(
            aim, task, progress, [task.points - 1], wanted or usual, of=self._member
        )
        self._tallies.append(tally)
        return read(tally)


def side_by_side(*sides: Samples) -> Samples:
    """Independent ensembles as one."""
    mean = np.concatenate([side.mean for side in sides])
    return Samples.like(mean, block_diag(*(side.scatter for side in sides)))


class ThermalBracket(Bracket):
    def __init__(
        self, study: Study, runner: PilotRunner, held: Held, as_start: bool, tested: Quantities
    ) -> None:
        """A start may be prepared from order, where that is quicker."""
        self._model, self._T = held.quickest_model, held.T
        member = None if held.model is study.system else held.model
        super().__init__(study, runner, held, replace(tested, model=self._model), member)
        self._asked = tested if tested.model is held.model else replace(tested, model=held.model)
        self._ordered = as_start and self._model.equilibrium_part.orders_at(held.T)

    @property
    def attempt(self) -> float:
        quench = History.of(TEMPERATURE.disordered, (self._T, 0))
        return 1 / self._model.equilibrium_part.fastest_rates(self._T, quench)[0]

    def _held(self, time: float, first: NDArray[Any] | None = None) -> Task:
        T0 = TEMPERATURE.frozen if self._ordered else TEMPERATURE.disordered
        history = History(T0=T0, stages=(self._stay(time),))
        return Task(self._model, history, (windows(time),), first=first, chosen=self._followed)

    def _stay(self, time: float) -> Stage:
        return Stage(T=self._T, duration=time)

    def _quenched_then_cooled(self, time: float) -> Task:
        """Where each trajectory has its own couplings, it makes its own state of low energy: after
        its quench it is melted, and cooled slowly to below T."""
        melted = _MELTED * self._model.kernel_part.energy_unit
        ladder = TEMPERATURE.annealing(self._T, melted, _COOLING_STAGES)
        cooling = [Stage(T=T, duration=time / _COOLING_STAGES) for T in ladder]
        history = History(
            T0=TEMPERATURE.disordered, stages=(self._stay(time), *cooling, self._stay(time))
        )
        marks = windows(time), *(np.empty(0) for _ in cooling), windows(time)
        return Task(self._model, history, marks, chosen=self._followed)

    def _both_sides(self, time: float, measure: Callable[[Task], Samples]) -> Samples:
        """The late energy and its drift from above, and then those from below."""
        if (low := self._runner.low_state(self.held.model)) is None:
            return measure(self._quenched_then_cooled(time))
        return side_by_side(measure(self._held(time)), measure(self._held(time, first=low)))

    def look(self, time: float, effort: float) -> Look:
        measure = partial(self._measure, effort=effort)
        if (formula := self._asked.known(self._T)) is not None:
            found = measure(self._held(time))
            miss = found.sums[:, 0] - formula * found.counts
            return self._found(
                formula, 0.0, found.holding(np.column_stack([found.sums[:, 1], miss]))
            )
        if self._ordered:  # from order the energy only rises, and meets no barrier on its way
            found = measure(self._held(time))
            return self._found(found.mean[0], found.error[0], found[1])
        return self._between(self._both_sides(time, measure))
