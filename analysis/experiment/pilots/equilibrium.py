"""Equilibrium where it cannot be drawn directly: simulate, and test that it has been reached.

The energy is bracketed. One ensemble comes to T from infinite temperature, and the other from a
state of low energy. Both must have stopped drifting, and must agree. Whatever is frozen stays on
its own side, so it keeps them apart. What the test leaves open counts in the run's errors.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from analysis.experiment.pilots.constants import GROWTH
from analysis.experiment.pilots.runner import PilotRunner
from analysis.inputs.study import Study
from analysis.statistics.samples import Samples
from analysis.statistics.settling import late_and_drift, windows
from kmc.control import TEMPERATURE
from kmc.ensemble.tally import Tally
from kmc.errors import InputError
from kmc.estimators.base import Task
from kmc.models.base import Model, held_at
from kmc.protocol import History, Stage
from kmc.recording.quantities import Quantities

# The search triples the time until the two sides agree. Times are in attempts of one site.
_FIRST = 10.0
_LONGEST = 3e4  # some seconds for a lattice of a thousand spins
_LONGEST_WITH_PATIENCE, _PATIENT_SECONDS = 1e7, 600  # where ensemble.max_seconds allows so many
_JUDGED = 1 / 40  # of the longest time: from here on, a trend that will not arrive ends the search
_CLEAR = 3  # standard errors, by which a difference must stand out
# A full look ends at so many trajectories in so many independent samples, or after so much work.
_TRAJECTORIES, _SAMPLES, _WORK = 2**14, 64, 2**31
_GLANCE = 1 / 32  # of that, which is enough to see most differences
# A trajectory with its own couplings is melted at so many times the typical field on a spin, and
# then cooled in so many stages.
_MELTED, _COOLING_STAGES = 1.5, 8

_ORDER = "magnetisation"


def _remedy(as_start: bool) -> str:
    if as_start:
        return "start from T0 = inf, with protocol.stages if it is to age first"
    return (
        'measure the hump from protocol.baseline: a number, or "wait" with a '
        "protocol.waiting_time. protocol.stages can follow the aging too"
    )


class Equilibrium(NamedTuple):
    time: float  # at a quarter of which it could no longer be told from equilibrium
    value: float  # of the followed quantity
    error: float
    allowance: float  # as a standard error: how far from the true one it may still be


class _Look(NamedTuple):
    """What a pilot found after it had let the system settle for one length of time. The differences
    are all 0 in equilibrium."""

    energy: float
    error: float
    differences: Samples  # the last of them bounds the distance from equilibrium
    unseen: float  # the effect of an event too rare to have occurred

    @property
    def _errors(self) -> list[float]:
        return [math.hypot(error, self.unseen) for error in self.differences.error]

    @property
    def clear_difference(self) -> float:
        """The largest one that is no matter of noise, or 0."""
        sizes = np.abs(self.differences.mean)
        return float(sizes[sizes > _CLEAR * np.array(self._errors)].max(initial=0))

    @property
    def allowance(self) -> float:
        return math.hypot(self.differences.mean[-1], self._errors[-1])

    @property
    def resolution(self) -> float:
        return self._errors[-1]


class _Held(NamedTuple):
    """The ordinary model and the temperature that a value of the control stands for."""

    model: Model
    T: float
    words: str

    @classmethod
    def at(cls, study: Study, value: float) -> "_Held":
        (model, T), control = held_at(study.system, value), study.system.control_part
        setting = f" and {control.key} = {control.setting(value):g}" if control.key else ""
        return cls(model, T, f"{study.thermal.shown(T):g}{setting}")

    @property
    def quickest_model(self) -> Model:
        return self.model.equilibrium_part.quicker_model(self.T) or self.model


class _Bracket:
    def __init__(
        self, study: Study, runner: PilotRunner, held: _Held, as_start: bool, tested: Quantities
    ) -> None:
        """A start may be prepared from order, where that is quicker."""
        self._at, self._model, self._runner, self._T = held, held.quickest_model, runner, held.T
        self._asked = tested if tested.model is held.model else replace(tested, model=held.model)
        self._followed = replace(tested, model=self._model)
        self._member = None if held.model is study.system else held.model
        is_followed = tested.names == study.followed.names
        self._wanted_error = study.ensemble.equilibrium_error if is_followed else None
        self._ordered = as_start and self._model.equilibrium_part.orders_at(held.T)
        self._fewest = math.inf  # trajectories, in the ensembles of the latest look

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
            sampled = min(tally.count / _TRAJECTORIES, tally.independent / _SAMPLES)
            return max(sampled, work / _WORK) / effort

        usual = math.sqrt(self._followed.expected_variance(task.history) / _TRAJECTORIES / effort)
        aim = f"seeking equilibrium at T = {self._at.words}"
        tally = self._runner.measure(
            aim, task, progress, [task.points - 1], wanted or usual, of=self._member
        )
        self._fewest = min(self._fewest, tally.count)
        return read(tally)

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
        if (low := self._runner.low_state(self._at.model)) is None:
            return measure(self._quenched_then_cooled(time))
        sides = measure(self._held(time)), measure(self._held(time, first=low))
        mean = np.concatenate([side.mean for side in sides])
        return Samples.like(mean, block_diag(*(side.scatter for side in sides)))

    def look(self, time: float, effort: float) -> _Look:
        self._fewest, measure = math.inf, partial(self._measure, effort=effort)
        if (formula := self._asked.known(self._T)) is not None:
            found = measure(self._held(time))
            energy, error = formula, 0.0
            miss = found.sums[:, 0] - formula * found.counts
            differences = found.holding(np.column_stack([found.sums[:, 1], miss]))
        elif self._ordered:  # from order the energy only rises, and meets no barrier on its way
            found = measure(self._held(time))
            energy, error, differences = found.mean[0], found.error[0], found[1]
        else:
            found = self._both_sides(time, measure)
            middle = found @ np.array([0.5, 0, 0.5, 0])
            energy, error = middle.mean[0], middle.error[0]
            differences = found @ np.transpose([[0, 1, 0, 0], [0, 0, 0, 1], [1, 0, -1, 0]])
        unseen = self._followed.event_size / self._fewest
        return _Look(float(energy), float(error), differences, unseen)


def allowance_after(
    study: Study, runner: PilotRunner, T: float, time: float, *, as_start: bool
) -> float:
    """How far from equilibrium the energy may be after a time that was chosen before."""
    bracket = _Bracket(study, runner, _Held.at(study, T), as_start, study.followed)
    return bracket.look(time, 1).allowance


def _may_yet_arrive(look: _Look, before: float, steps_left: float) -> bool:
    """Whether its difference would vanish in the noise, were it to fall at each step by the factor
    that it has just fallen by."""
    factor = min(look.clear_difference / before, 1)
    return bool(look.clear_difference * factor**steps_left <= _CLEAR * look.resolution)


def _slow_order(study: Study, held: _Held) -> Quantities | None:
    """The magnetisation, if a start at T has to be tested in that too. Two phases may have nearly
    one energy, and then only their order shows whether each has its due weight. Where a model
    favours no value, symmetry sees to that. The order shows in what is measured, and in the energy
    once a key has moved."""
    model, T, shows = held.model, held.T, study.quantities.measures or study.control.key
    if not shows or (sites := model.observables_part.sites) is None:
        return None
    if sites.favours_no_value or model.equilibrium_part.orders_at(T):
        return None
    if study.followed.names == (_ORDER,):
        return None
    return Quantities.of(model, _ORDER).only_followed


def equilibrate(
    study: Study, runner: PilotRunner, T: float, key: str, *, as_start: bool
) -> Equilibrium:
    """The equilibrium at T, or a refusal that calls that temperature `key`."""
    if study.followed.event_size == math.inf:
        raise InputError(
            f"the equilibrium at protocol.{key} is not known, and simulation cannot test it while "
            f"the model gives no size of an event; {_remedy(as_start)}"
        )
    held = _Held.at(study, T)
    found = _search(study, runner, held, key, as_start, study.followed)
    if as_start and (order := _slow_order(study, held)):
        time = _search(study, runner, held, key, as_start, order, found.time).time
        return found._replace(time=time)
    return found


def _search(
    study: Study,
    runner: PilotRunner,
    held: _Held,
    key: str,
    as_start: bool,
    tested: Quantities,
    least_time: float = 0.0,
) -> Equilibrium:
    """Lengthens the time until the `tested` quantity no longer depends on its past."""
    bracket, T = _Bracket(study, runner, held, as_start, tested), held.T
    quench = History.of(TEMPERATURE.disordered, (T, 0))
    attempt = 1 / held.quickest_model.equilibrium_part.fastest_rates(T, quench)[0]
    is_patient = (runner.max_seconds or 0) >= _PATIENT_SECONDS
    longest = attempt * (_LONGEST_WITH_PATIENCE if is_patient else _LONGEST)
    time, difference, evidence = max(_FIRST * attempt, least_time), math.inf, ""
    while TEMPERATURE.frozen != T and time <= longest:
        look = bracket.look(time, _GLANCE)
        if not look.clear_difference:
            look = bracket.look(time, 1)
        if not look.clear_difference:
            return Equilibrium(time, look.energy, look.error, look.allowance)
        evidence = (
            f": after a time of {time:.3g}, its {tested.names[0]} depends on its past by "
            f"{look.clear_difference:.1e}"
        )
        steps_left = math.log(longest / time, GROWTH)
        if time >= _JUDGED * longest and not _may_yet_arrive(look, difference, steps_left):
            break
        time, difference = time * GROWTH, look.clear_difference

    where = "T" if study.control.key else f"protocol.{key}"
    message = (
        f"equilibrium at {where} = {held.words} is out of this model's reach"
        f"{evidence}. Raise that temperature, or {_remedy(as_start)}"
    )
    if evidence and not is_patient:
        message += (
            f". With ensemble.max_seconds of {_PATIENT_SECONDS} or more, it is sought for longer"
        )
    raise InputError(message)
