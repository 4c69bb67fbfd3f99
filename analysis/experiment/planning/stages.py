"""The plan of any history of stages."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from analysis.experiment.grid import (
    stage_marks,
)
from analysis.experiment.machine import Machine
from analysis.experiment.pilots.runner import PilotRunner
from analysis.experiment.pilots.scale import prepared_start
from analysis.experiment.planning.outline import outline, remarking, task_of, without_theory
from analysis.inputs.study import Study
from analysis.records.findings import Overshoot, Predicted
from analysis.records.plan import Expectation, Plan
from analysis.solvers.base import OutOfReach, TooLarge
from analysis.theory.history import solve_history
from kmc.arrays import Array
from kmc.errors import InputError
from kmc.models.base import held_at

_CAPACITY_DIGITS, _LEAST_CAPACITY = 1e-3, 1e-9  # errors worth a warning: of the largest, and in k_B


def plan_stages(study: Study, machine: Machine, runner: PilotRunner) -> Plan:
    plan = _solve_stages(study, machine)
    machine.progress("Planning the run", None)
    start = prepared_start(task_of(plan, study).history.T0, study, runner)
    return replace(
        plan,
        burn_in=start.time,
        equilibrium_error=start.allowance,
        stationary_until=start.tested_until,
    )


def _equilibria(study: Study, temperatures: Array) -> Array:
    """Their energies, and NaN where there is none or no formula gives it."""

    @cache
    def energy(T: float) -> float | None:
        try:
            return study.system.equilibrium_part.known_energy(T)
        except InputError:
            return None

    return np.array(list(map(energy, temperatures.tolist())), float)


def _span_of_energies(study: Study) -> float:
    """How far apart a site's energies may lie, at any value of the control."""
    models = {id(m): m for m in (held_at(study.system, v)[0] for v in study.control_values)}
    lists = (replace(study.followed, model=model).listed for model in models.values())
    span = max(np.ptp(listed.values) if listed else np.inf for listed in lists)
    return float(min(span, study.followed.event_size * study.system.sites))


def _solve_stages(study: Study, machine: Machine) -> Plan:
    history, unit = study.protocol.history(), study.units.k_B
    marks = stage_marks(history.for_the_model(study.control), study.output, study.system)
    t = np.unique(study.output.times) if study.output.times else history.clock(marks)
    plan = outline(study, history, marks, t, np.arange(len(t)))
    if history.has_ramps:
        temperatures = history.for_the_model(study.control).values_at(marks)
        plan = replace(plan, equilibrium=_equilibria(study, temperatures))
    if not study.ensemble.theory:
        return plan
    try:
        solution = solve_history(
            task_of(plan, study), partial(machine.progress, "Solving the stages")
        )
    except OutOfReach as reason:
        return remarking(
            plan, without_theory(study, reason), is_normal=isinstance(reason, TooLarge)
        )
    figures = Predicted(
        t_w=None, s_k=None, K_max=None, method=solution.method, curve_error=solution.error
    )
    exact = Expectation(figures, solution.deviations)
    if history.has_ramps:
        tops = [
            Overshoot(stage=top.stage, T=top.T / unit, heat_capacity=top.heat_capacity * unit)
            for top in solution.overshoots
        ]
        figures = figures.model_copy(update={"overshoots": tops})
        exact = replace(exact, figures=figures, capacity=solution.capacity * unit)
    plan = replace(plan, exact=exact)
    span = _span_of_energies(study)
    signal = np.abs(solution.deviations[0]).max()
    if solution.error > 1e-6 * signal + 1e-12 * span:
        warning = (
            f"The exact energies are unreliable beyond {solution.error:.0e}, because the problem "
            f"is too stiff for its solver ({solution.method})."
        )
        return replace(plan, warnings=(warning,))
    largest = np.abs(np.nan_to_num(solution.capacity)).max()
    if solution.capacity_error > max(_CAPACITY_DIGITS * largest, _LEAST_CAPACITY):
        warning = (
            f"The exact heat capacities are unreliable beyond {solution.capacity_error * unit:.0e},"
            " because they change faster than the ramp's steps follow."
        )
        return replace(plan, warnings=(warning,))
    return plan
