"""The two values that K* is measured between: where it is 1, and where it is 0."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from analysis.experiment.pilots.constants import PILOT_WORK
from analysis.experiment.pilots.equilibrium import Equilibrium, equilibrate
from analysis.experiment.pilots.runner import PilotRunner
from analysis.inputs.study import Study
from analysis.statistics.samples import Samples
from kmc.control import steppable
from kmc.ensemble.tally import Tally
from kmc.errors import InputError
from kmc.estimators.base import Task

_APART = 10  # errors, by which the two must differ
_ROUGHLY = 0.02  # the relative error to which a pilot measures their difference
_AGING_LEEWAY = 0.05  # of K*: about what an aging system relaxes in a decade or two


class Scale(NamedTuple):
    height: float  # the change of the followed quantity from K* = 0 to 1
    leeway: float  # how far K*(0) can go to either side of zero
    burn_in: float = 0.0
    simulated: Equilibrium | None = None  # at T, where no formula gives it
    reference: float | None = None  # the value at K* = 0, unless the model counts from there itself
    allowance: float = 0.0  # for the equilibria that are simulated
    sampled_start: bool = False  # whether the value at K* = 1 is only a pilot's rough one
    stationary_until: float = math.inf  # the shorter of the times that those were tested for


def prepared_start(
    T0: float | None, study: Study, runner: PilotRunner, effort: float = 1
) -> Equilibrium:
    """Its time is 0 if the start can be drawn directly, and its value then may be NaN."""
    if T0 is None:
        return Equilibrium(0.0, math.nan, 0.0, 0.0)
    if study.system.equilibrium_part.can_draw(T0):
        value = study.followed.known(T0)
        return Equilibrium(0.0, math.nan if value is None else value, 0.0, 0.0)
    return equilibrate(study, runner, T0, "T0", as_start=True, effort=effort)


def _sampled_ends(
    study: Study, runner: PilotRunner, burn_in: float, zero: float | None
) -> tuple[float, float, float]:
    """The start's height above `zero` or else the end of the wait, its error, and that zero."""
    wait = (study.jumps.waiting_time or 0.0) * (zero is None)
    history, marks = study.jumps.history(wait, 0), (np.array([0.0, wait]), np.empty(0))
    task = Task(
        study.system, history, marks, burn_in=burn_in, reference=zero, chosen=study.followed
    )

    def heights(tally: Tally) -> Samples:
        return Samples.of(tally, 1.0, study.followed.event_size) @ np.array([1.0, -(zero is None)])

    def progress(tally: Tally, work: float) -> float:
        found = heights(tally)
        seen = (_ROUGHLY * found.mean[0] / found.error[0]) ** 2 if found.error[0] else 0
        return float(max(seen, work / PILOT_WORK))

    error = _ROUGHLY * math.sqrt(study.followed.expected_variance(task.opening))
    tally = runner.measure("finding the scale of K*", task, progress, [1], error)
    end = float(task.origin[0] + tally.mean[0, 1])
    return heights(tally).mean[0], heights(tally).error[0], end if zero is None else zero


def _require_apart(study: Study, height: float, error: float) -> None:
    if not abs(height) > _APART * error:
        raise study.baseline.without_scale(study.followed.names[0])


def _from_a_baseline(study: Study, runner: PilotRunner) -> Scale:
    zero, start = study.baseline.value, prepared_start(study.jumps.T0, study, runner)
    sampled = zero is None or bool(start.time) or math.isnan(start.value)
    if zero is None or sampled:
        height, error, zero = _sampled_ends(study, runner, start.time, zero)
    else:
        height, error = start.value - zero, 0.0
    _require_apart(study, height, error)
    return Scale(
        height, _AGING_LEEWAY, start.time, None, zero, start.allowance, sampled, start.tested_until
    )


def scale_of(study: Study, runner: PilotRunner) -> Scale:
    jumps, followed = study.jumps, study.followed
    if study.baseline.ages:
        return _from_a_baseline(study, runner)
    for T in jumps.values:
        study.system.equilibrium_part.require(T)
    if followed.listed:
        height = followed.scale(jumps.T0, jumps.T)
        leeway = min(abs(followed.shift(jumps.T1, jumps.T) / height), 1.0)
        # An observable need not be monotonic in T, so it may end the wait where T1 has no leeway.
        return Scale(height, leeway if followed.is_monotonic else max(leeway, _AGING_LEEWAY))
    if followed.event_size == math.inf:  # then no number of samples bounds an unseen event
        raise InputError(
            f"the equilibrium of a {study.system.kind} model is not known, so neither is the "
            "Kovacs condition; give protocol.baseline, or protocol.stages"
        )
    if (formula := followed.known(jumps.T)) is None:
        end = equilibrate(study, runner, jumps.T, "T", as_start=False)
    else:
        end = Equilibrium(0.0, formula, 0.0, 0.0)
    start = prepared_start(jumps.T0, study, runner)
    height, error = start.value - end.value, start.error
    if math.isnan(start.value):
        height, error, _ = _sampled_ends(study, runner, 0.0, end.value)
    _require_apart(study, height, math.hypot(error, end.error))
    # The equilibrium at T1 is often out of reach. The energy is roughly linear in the coupling,
    # which for a temperature is 1/T, or flatter.
    at_T0, at_T1, at_T = map(steppable(study.control).coupling, jumps.values)
    leeway = abs((at_T1 - at_T) / (at_T0 - at_T))
    scale = Scale(height, min(leeway, 1.0) / 2, start.time, None, end.value)
    return scale._replace(
        simulated=end if formula is None else None,
        allowance=math.hypot(start.allowance, end.allowance),
        sampled_start=formula is None,
        stationary_until=min(start.tested_until, end.tested_until),
    )


def as_pilot(task: Task, study: Study, scale: Scale) -> Task:
    """As a pilot runs it."""
    return replace(task, burn_in=scale.burn_in, reference=scale.reference, chosen=study.followed)
