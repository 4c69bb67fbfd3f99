"""The plan of any history of stages."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from analysis.experiment.experiment import Experiment
from analysis.experiment.grid import (
    stage_marks,
)
from analysis.experiment.machine import Machine
from analysis.experiment.pilots.runner import PilotRunner
from analysis.experiment.pilots.scale import prepared_start
from analysis.experiment.planning.outline import outline, remarking, without_theory
from analysis.records.findings import Overshoot, Predicted
from analysis.records.plan import Expectation, Plan
from analysis.solvers.base import OutOfReach, TooLarge
from analysis.theory.history import solve_history
from kmc.arrays import Array
from kmc.conditions import Condition, Family
from kmc.errors import InputError
from kmc.history import Marks, clock
from kmc.protocol import Protocol
from kmc.recording.quantities import Quantities

_CAPACITY_DIGITS, _LEAST_CAPACITY = 1e-3, 1e-9  # errors worth a warning: of the largest, and in k_B


def plan_stages(experiment: Experiment, machine: Machine, runner: PilotRunner) -> Plan:
    plan = _solve_stages(experiment, machine)
    machine.progress("Planning the run", None)
    start = prepared_start(experiment.protocol.start, experiment, runner)
    return replace(
        plan,
        burn_in=start.time,
        equilibrium_error=start.allowance,
        stationary_until=start.tested_until,
    )


def _equilibria(protocol: Protocol, marks: Marks) -> Array:
    """[mark]: their energies, and NaN where there is none or no formula gives it."""

    @cache
    def energy(held: Condition) -> float | None:
        try:
            return held.model.equilibrium_part.known_energy(held.T)
        except InputError:
            return None

    stages = zip(protocol.stages, marks, strict=True)
    passed = (stage.axis.at(value) for stage, times in stages for value in stage.schedule.at(times))
    return np.array(list(map(energy, passed)), float)


def _span_of_energies(followed: Quantities) -> float:
    """How far apart a site's energies may lie, at any value of the key."""
    lists = (replace(followed, family=Family(model)).listed for model in followed.family.members)
    span = max(np.ptp(listed.values) if listed else np.inf for listed in lists)
    return float(min(span, followed.event_size * followed.model.sites))


def _solve_stages(experiment: Experiment, machine: Machine) -> Plan:
    protocol, output, unit = experiment.protocol, experiment.output, experiment.k_B
    marks = stage_marks(protocol, output)
    t = np.unique(output.times) if output.times else clock(protocol.durations, marks)
    plan = outline(experiment, protocol.durations, marks, t, np.arange(len(t)))
    if protocol.has_ramps:
        plan = replace(plan, equilibrium=_equilibria(protocol, marks))
    if not experiment.ensemble.theory:
        return plan
    try:
        solution = solve_history(
            protocol, marks, experiment.quantities, partial(machine.progress, "Solving the stages")
        )
    except OutOfReach as reason:
        return remarking(
            plan, without_theory(experiment, reason), is_normal=isinstance(reason, TooLarge)
        )
    figures = Predicted(
        t_w=None, s_k=None, K_max=None, method=solution.method, curve_error=solution.error
    )
    exact = Expectation(figures, solution.deviations)
    if protocol.has_ramps:
        tops = [
            Overshoot(stage=top.stage, T=top.T / unit, heat_capacity=top.heat_capacity * unit)
            for top in solution.overshoots
        ]
        figures = figures.model_copy(update={"overshoots": tops})
        exact = replace(exact, figures=figures, capacity=solution.capacity * unit)
    plan = replace(plan, exact=exact)
    span = _span_of_energies(experiment.followed)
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
