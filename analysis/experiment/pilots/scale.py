"""The two values that K* is measured between: where it is 1, and where it is 0."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from analysis.experiment.experiment import Experiment
from analysis.experiment.pilots.bracket import Precision
from analysis.experiment.pilots.constants import PILOT_WORK
from analysis.experiment.pilots.equilibrium import ROUGH, Equilibria, Equilibrium
from analysis.experiment.pilots.runner import PilotRunner
from analysis.experiment.statistics.samples import Samples
from kmc.errors import InputError
from kmc.sampling.estimator import Task
from kmc.sampling.tally import Tally

_APART = 10  # errors, by which the two must differ
_ROUGHLY = 0.02  # the relative error to which a pilot measures their difference
_AGING_RANGE = 0.05  # of K*: about what an aging system relaxes in a decade or two


class Scale(NamedTuple):
    height: float  # the change of the followed quantity from K* = 0 to 1
    K_range: float  # how far K*(0) can go to either side of zero
    burn_in: float = 0.0
    simulated: Equilibrium | None = None  # at T, where no formula gives it
    reference: float | None = None  # the value at K* = 0, unless the model counts from there itself
    systematic_error: float = 0.0  # for the equilibria that are simulated
    sampled_start: bool = False  # whether the value at K* = 1 is only a pilot's rough one
    stationary_until: float = math.inf  # the shorter of the times that those were tested for


def _sampled_ends(
    experiment: Experiment, runner: PilotRunner, burn_in: float, zero: float | None
) -> tuple[float, float, float]:
    """The start's height above `zero` or else the end of the wait, its error, and that zero."""
    wait = (experiment.jumps.waiting_time or 0.0) * (zero is None)
    protocol, marks = experiment.jumps.protocol(wait, 0), (np.array([0.0, wait]), np.empty(0))
    task = Task(protocol, marks, burn_in=burn_in, reference=zero, chosen=experiment.followed)

    def heights(tally: Tally) -> Samples:
        return Samples.of(tally, 1.0, experiment.followed.event_size) @ np.array(
            [1.0, -(zero is None)]
        )

    def progress(tally: Tally, work: float) -> float:
        found = heights(tally)
        seen = (_ROUGHLY * found.mean[0] / found.error[0]) ** 2 if found.error[0] else 0
        return float(max(seen, work / PILOT_WORK))

    error = _ROUGHLY * math.sqrt(experiment.followed.expected_variance(task.opening))
    tally = runner.measure("finding the scale of K*", task, progress, [1], error)
    end = float(task.origin[0] + tally.mean[0, 1])
    return heights(tally).mean[0], heights(tally).error[0], end if zero is None else zero


def _require_apart(experiment: Experiment, height: float, error: float) -> None:
    if not abs(height) > _APART * error:
        raise experiment.baseline.without_scale(
            experiment.followed.names[0], experiment.family.letter
        )


def _from_a_baseline(experiment: Experiment, runner: PilotRunner, start: Equilibrium) -> Scale:
    zero = experiment.baseline.value
    sampled = zero is None or bool(start.time) or math.isnan(start.value)
    if zero is None or sampled:
        height, error, zero = _sampled_ends(experiment, runner, start.time, zero)
    else:
        height, error = start.value - zero, 0.0
    _require_apart(experiment, height, error)
    return Scale(
        height,
        _AGING_RANGE,
        start.time,
        None,
        zero,
        start.systematic_error,
        sampled,
        start.tested_until,
    )


def scale_of(
    experiment: Experiment, runner: PilotRunner, equilibria: Equilibria, precision: Precision
) -> Scale:
    jumps, followed = experiment.jumps, experiment.followed
    if experiment.baseline.ages:
        return _from_a_baseline(experiment, runner, equilibria.start(jumps.start, precision))
    for held in experiment.protocol.conditions:
        held.model.equilibrium_part.require(held.T)
    if followed.listed:
        height = followed.scale(jumps.start, jumps.end)
        K_range = min(abs(followed.shift(jumps.wait, jumps.end) / height), 1.0)
        # An observable need not be monotonic in T, so it may end the wait where T1 has no range.
        return Scale(height, K_range if followed.is_monotonic else max(K_range, _AGING_RANGE))
    if followed.event_size == math.inf:  # then no number of samples bounds an unseen event
        raise InputError(
            f"the equilibrium of a {experiment.family.model.kind} model is not known, so neither "
            "is the Kovacs condition; give protocol.baseline, or protocol.stages"
        )
    if (formula := followed.known(jumps.end)) is None:
        end = equilibria.at(jumps.end, precision)
    else:
        end = Equilibrium(0.0, formula, 0.0, 0.0)
    start = equilibria.start(jumps.start, precision)
    height, error = start.value - end.value, start.error
    if math.isnan(start.value):
        height, error, _ = _sampled_ends(experiment, runner, start.time, end.value)
    error = math.hypot(error, end.error)
    if precision == ROUGH and not abs(height) > _APART * error:
        return scale_of(experiment, runner, equilibria, Precision(is_preliminary=True))
    _require_apart(experiment, height, error)
    # The equilibrium at T1 is often out of reach. The energy is roughly linear in the coupling,
    # which for a temperature is 1/T, or flatter.
    at_T0, at_T1, at_T = map(jumps.axis.coupling, jumps.values)
    K_range = abs((at_T1 - at_T) / (at_T0 - at_T))
    scale = Scale(height, min(K_range, 1.0) / 2, start.time, None, end.value)
    return scale._replace(
        simulated=end if formula is None else None,
        systematic_error=math.hypot(start.systematic_error, end.systematic_error),
        sampled_start=formula is None,
        stationary_until=min(start.tested_until, end.tested_until),
    )


def as_pilot(task: Task, experiment: Experiment, scale: Scale) -> Task:
    """As a pilot runs it."""
    return replace(
        task, burn_in=scale.burn_in, reference=scale.reference, chosen=experiment.followed
    )
