"""From a study to the plan of its run: the theory, and the times to record."""

from dataclasses import replace

import numpy as np

from analysis.experiment.cautions import cautions, explained
from analysis.experiment.machine import Machine
from analysis.experiment.pilots.runner import PilotRunner
from analysis.experiment.planning.alone import plan_alone
from analysis.experiment.planning.outline import remarking, without_theory
from analysis.experiment.planning.solved import plan_solved
from analysis.experiment.planning.stages import plan_stages
from analysis.experiment.snapshots import require_snapshots_fit, require_snapshots_in_reach
from analysis.experiment.unused import unused_by_a_run
from analysis.inputs.study import Study
from analysis.records.plan import Plan
from analysis.solvers.base import OutOfReach, TooLarge
from kmc.estimators import candidates
from kmc.estimators.base import Task
from kmc.estimators.readout import require_room_for


def _plan_kovacs(study: Study, machine: Machine, runner: PilotRunner) -> Plan:
    if not study.ensemble.theory:
        return plan_alone(study, runner)
    try:
        return plan_solved(study)
    except OutOfReach as reason:
        remark, is_normal = without_theory(study, reason), isinstance(reason, TooLarge)
    machine.progress("Planning the run", None)
    return remarking(
        plan_alone(study, runner), f"{remark} It is simulated alone.", is_normal=is_normal
    )


def _require_room_for_the_stages(study: Study) -> None:
    """Before a model is made for each value of the control."""
    model, is_simulated = study.model, study.ensemble.trajectories != 0
    if is_simulated and study.protocol.stages and model.kernel_part.foldings:
        levels = model.equilibrium_part.levels
        assert levels is not None
        held = {stage.T for stage in study.protocol.history().stages}
        require_room_for(len(held), np.size(levels.level_energies), study.control)


def make_plan(study: Study, machine: Machine, runner: PilotRunner) -> Plan:
    """Everything but the estimator, which the run chooses for the task."""
    _require_room_for_the_stages(study)
    model, protocol = study.system, study.protocol
    model.validate_at(study.control_values)
    require_snapshots_fit(study)
    if (sampling := study.ensemble).trajectories != 0:
        # An unfit estimator is refused before the theory's work.
        history = protocol.history().for_the_model(study.control)
        marks = tuple(np.array([stage.duration]) for stage in history.stages)
        reference = 0.0 if study.baseline.ages else None
        task = Task(model, history, marks, reference=reference, chosen=study.quantities)
        machine.progress("Preparing the kernels", None)
        candidates(task, sampling.estimator, sampling.kernel)
    machine.progress("Solving the master equation" if sampling.theory else "Planning the run", None)
    with explained(study):
        if protocol.stages is None:
            plan = _plan_kovacs(study, machine, runner)
        else:
            plan = plan_stages(study, machine, runner)
    require_snapshots_in_reach(study, plan)
    warnings = (*plan.warnings, *cautions(study), *unused_by_a_run(study, plan))
    return replace(plan, warnings=warnings, notes=(*study.notes, *plan.notes))
