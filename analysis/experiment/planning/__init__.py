"""From a study to the plan of its run: the theory, and the times to record."""

from dataclasses import replace

import numpy as np

from analysis.experiment.cautions import cautions
from analysis.experiment.machine import Machine
from analysis.experiment.planning.alone import plan_alone
from analysis.experiment.planning.outline import (
    without_theory,
)
from analysis.experiment.planning.solved import plan_solved
from analysis.experiment.planning.stages import plan_stages
from analysis.experiment.probe import Probe
from analysis.experiment.unused import unused_by_a_run
from analysis.inputs.study import Study
from analysis.records.plan import Plan
from analysis.solvers.base import OutOfReach
from kmc.estimators import candidates
from kmc.estimators.base import Task


def _plan_kovacs(study: Study, probe: Probe) -> Plan:
    if not study.ensemble.theory:
        return plan_alone(study, probe)
    try:
        return plan_solved(study)
    except OutOfReach as reason:
        warning = without_theory(study, reason) + " It is simulated alone."
    plan = plan_alone(study, probe)
    return replace(plan, warnings=(warning, *plan.warnings))


def make_plan(study: Study, machine: Machine, probe: Probe) -> Plan:
    """Everything but the estimator, which the run chooses for the task."""
    model, protocol = study.model, study.protocol
    model.validate_at(study.temperatures)
    if (sampling := study.ensemble).trajectories != 0:
        # An unfit estimator is refused before the theory's work.
        history = protocol.history().scaled(study.units.k_B)
        task = Task(model, history, tuple(np.array([stage.duration]) for stage in history.stages))
        candidates(task, sampling.estimator, sampling.kernel)
    machine.progress("Solving the master equation", None)
    plan = (
        _plan_kovacs(study, probe)
        if protocol.stages is None
        else plan_stages(study, machine, probe)
    )
    return replace(plan, warnings=(*plan.warnings, *cautions(study), *unused_by_a_run(study, plan)))
