"""How a run without theory simulates φ, for its linear prediction."""

from dataclasses import replace

import numpy as np

from analysis.experiment.experiment import Experiment
from analysis.experiment.grid import Range, log_times
from analysis.experiment.pilots import PilotRunner
from analysis.experiment.planning.outline import (
    infinitesimal_start,
    remarking,
    takes_infinitesimal_jumps,
)
from analysis.experiment.search import ROUGH
from analysis.experiment.search.settling import Precision, equilibrium_of
from analysis.store.plan import Autocorrelation, Bracketed, Plan
from analysis.theory.hump import why_no_linear_response
from kmc.arrays import Array
from kmc.core.conditions import Condition
from kmc.core.history import LONGEST
from kmc.core.protocol import Jumps
from kmc.errors import InputError
from kmc.sampling.cluster import ClusterTrouble
from kmc.sampling.estimator import Task
from kmc.sampling.small_jumps import STEPS

USUAL_STEP = 0.2  # of a small jump: that share of the control's scale, in its coupling
_MOST_STEPS = 4  # of those, in the first jump of a run whose samples can resolve them
_LEAST_X = 1e-4  # no affordable φ is precise enough to show a lower value


def starts_of_small_jumps(jumps: Jumps, step: float) -> list[Condition]:
    values = (jumps.axis.stepped_in_coupling(jumps.final, step * steps) for steps in STEPS)
    return list(map(jumps.axis.at, values))


def burn_in_of_small_jumps(
    experiment: Experiment, runner: PilotRunner, step: float, precision: Precision
) -> float:
    """That of the slowest start. Of a key, either end may be that."""
    starts = sorted(
        starts_of_small_jumps(experiment.jumps, step), key=lambda held: (held.T, held.X)
    )
    slow = (starts[0], starts[-1]) if experiment.family.key else starts[:1]
    found = (equilibrium_of(experiment, runner, start, as_start=True)(precision) for start in slow)
    return max(each.time for each in found)


def small_jump(
    experiment: Experiment, start: Condition, times: Array, burn_in: float = 0.0
) -> Task:
    """From that start to T, recorded at the jump and at those times."""
    end, times = experiment.jumps.end, np.append(0, times)
    return Task.of_one_jump(start, end, end, times, burn_in=burn_in, chosen=experiment.followed)


def _why_never_linear(experiment: Experiment) -> str | None:
    if reason := why_no_linear_response(experiment.jumps, experiment.baseline):
        return reason
    if takes_infinitesimal_jumps(experiment):
        return None
    if not experiment.family.has_own_start:
        return "φ is simulated only where the equilibrium is known"
    axis, (first, _, last) = experiment.jumps.axis, experiment.jumps.values
    step = axis.coupling(axis.stepped_in_coupling(last, USUAL_STEP)) - axis.coupling(last)
    if abs(axis.coupling(first) - axis.coupling(last)) > _MOST_STEPS * abs(step):
        return "beside this run's jump, small ones are lost in the noise; kovacs validity makes one"
    return None


def _autocorrelation(
    experiment: Experiment, span: Range, runner: PilotRunner
) -> tuple[Autocorrelation | None, str]:
    """How to simulate φ, or why not."""
    jumps, is_infinitesimal = experiment.jumps, takes_infinitesimal_jumps(experiment)
    scale = (
        experiment.followed.shift(infinitesimal_start(experiment), jumps.end)
        if is_infinitesimal
        else 1.0
    )
    if not (scale and jumps.x < 1 and (jumps.x > _LEAST_X or jumps.waiting_time is not None)):
        return None, f"simulation cannot show where φ = {jumps.x:.3g}"
    last = min(span.last + min(jumps.waiting_time or 0, 10 * span.last), LONGEST)
    phi = Autocorrelation(log_times(span.first * max(1 - jumps.x, 1e-3), last), scale, jumps.x)
    if is_infinitesimal:
        return phi, ""
    try:
        burn_in = burn_in_of_small_jumps(experiment, runner, USUAL_STEP, Precision(effort=ROUGH))
    except ClusterTrouble:
        raise
    except InputError as refusal:
        cause = str(refusal).partition(". ")[0]
        return None, f"the starts of the small jumps that give φ could not be prepared ({cause})"
    return replace(phi, step=USUAL_STEP, burn_in=burn_in), ""


def with_linear(plan: Plan, experiment: Experiment, span: Range, runner: PilotRunner) -> Plan:
    assert isinstance(plan.hump, Bracketed)
    never = _why_never_linear(experiment)
    phi, absence = (None, never) if never else _autocorrelation(experiment, span, runner)
    if not phi:
        return remarking(plan, f"There is no linear prediction: {absence}.", is_normal=bool(never))
    return replace(plan, hump=replace(plan.hump, phi=phi))
