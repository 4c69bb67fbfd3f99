"""The direct quench from T0 to T, by simulation, to be drawn beside a hump."""

from dataclasses import replace

import numpy as np

from analysis.experiment.pilots.constants import QUENCH_ERROR, QUENCH_SHARE, QUENCH_WORK
from analysis.experiment.pilots.pilot import Pilot, single_jump
from analysis.experiment.pilots.resolution import against_a_coarser
from analysis.experiment.pilots.scale import as_pilot
from analysis.experiment.statistics.samples import Samples
from analysis.store.plan import Plan, SimulatedQuench
from kmc.arrays import Array
from kmc.sampling.estimator import RARE_EVENTS, Task
from kmc.sampling.tally import Tally

_AIM, _POINTS = "following the direct quench", 48
_NOT_EXACT = (
    "The direct quench was simulated on the coarse_grained kernel, which is not exact. Its error "
    "bars allow for the bias."
)


def with_quench(plan: Plan, pilot: Pilot, first: float, last: float) -> Plan:
    """It is a pilot, so it does not grow with the run. The time limit may leave no room for it."""
    experiment, runner, scale = pilot.experiment, pilot.runner, pilot.scale
    if not runner.affords(1):
        return plan
    times, most = np.geomspace(first, last, _POINTS), max(QUENCH_SHARE * runner.work, QUENCH_WORK)
    task = Task(*single_jump(experiment.jumps.start, experiment.jumps.end, times))
    task, wanted = as_pilot(task, experiment, scale), QUENCH_ERROR * abs(scale.height)

    def progress(tally: Tally, work: float) -> float:
        error = float(tally.error[0].max())
        return max((wanted / error) ** 2 if error else 0, work / most)

    def read(tally: Tally) -> tuple[Array, Array]:
        return tally.mean[:1], Samples.of(tally, 1.0, experiment.followed.event_size).error[None]

    trial = runner.trial_of(_AIM, task, [_POINTS - 1], wanted, most)
    tally = runner.sample(_AIM, trial, progress)
    (mean,), (error,) = read(tally)
    if not trial.estimator.is_exact:
        unseen = RARE_EVENTS * trial.estimator.rare_events().effects(tally.count)[0]
        bias = against_a_coarser(trial, tally, read, runner).systematic_error[0]
        error = np.hypot(np.maximum(error, unseen), bias)
        plan = replace(plan, notes=(*plan.notes, _NOT_EXACT))
    return replace(plan, simulated_quench=SimulatedQuench(times, task.origin[0] + mean, error))
