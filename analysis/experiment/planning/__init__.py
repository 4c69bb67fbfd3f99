"""From a study to the plan of its run: the theory, and the times to record."""

from dataclasses import replace

import numpy as np

from analysis.experiment.experiment import Experiment, cautions, explained, unused_by_a_run
from analysis.experiment.machine import Machine
from analysis.experiment.pilots import PilotRunner
from analysis.experiment.planning.alone import plan_alone
from analysis.experiment.planning.inside import disorder_of, with_inside
from analysis.experiment.planning.outline import plan_stages, remarking, without_theory
from analysis.experiment.planning.solved import plan_solved
from analysis.experiment.snapshots import require_snapshots_fit, require_snapshots_in_reach
from analysis.store.plan import Plan
from analysis.theory.solvers.base import OutOfReach, TooLarge
from kmc.sampling.estimator import Task
from kmc.sampling.trial import candidates


def _plan_kovacs(experiment: Experiment, machine: Machine, runner: PilotRunner) -> Plan:
    if not experiment.ensemble.theory:
        return plan_alone(experiment, runner)
    try:
        return plan_solved(experiment)
    except OutOfReach as reason:
        remark, is_normal = without_theory(experiment, reason), isinstance(reason, TooLarge)
    machine.progress("Planning the run", None)
    return remarking(
        plan_alone(experiment, runner), f"{remark} It is simulated alone.", is_normal=is_normal
    )


def make_plan(experiment: Experiment, machine: Machine, runner: PilotRunner) -> Plan:
    """Everything but the estimator, which the run chooses for the task."""
    require_snapshots_fit(experiment)
    if (sampling := experiment.ensemble).trajectories != 0:
        # An unfit estimator is refused before the theory's work.
        marks = tuple(np.array([duration]) for duration in experiment.protocol.durations)
        reference = 0.0 if experiment.baseline.ages else None
        task = Task(experiment.protocol, marks, reference=reference, chosen=experiment.quantities)
        machine.progress("Preparing the kernels", None)
        candidates(task, sampling.estimator, sampling.kernel)
    machine.progress("Solving the master equation" if sampling.theory else "Planning the run", None)
    with explained(experiment):
        if experiment.kovacs:
            plan = _plan_kovacs(experiment, machine, runner)
        else:
            plan = plan_stages(experiment, machine, runner)
        plan = with_inside(plan, experiment, runner)
    require_snapshots_in_reach(experiment, plan)
    warnings = (*plan.warnings, *cautions(experiment), *unused_by_a_run(experiment, plan))
    notes = (*experiment.notes, *plan.notes)
    return replace(plan, warnings=warnings, notes=notes, disorder=disorder_of(experiment))
