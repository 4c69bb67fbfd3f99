"""From a study to the plan of its run: the theory, and the times to record."""

import secrets
from dataclasses import replace

import numpy as np

from analysis.experiment.grid import KovacsGrid, Scales, stage_marks
from analysis.experiment.machine import Machine
from analysis.experiment.pilot import Pilot
from analysis.inputs.study import Study
from analysis.records.findings import Predicted
from analysis.records.plan import Expectation, Located, Plan
from analysis.records.provenance import Provenance
from analysis.solvers.base import OutOfReach
from analysis.theory.history import solve_history
from analysis.theory.hump import Theory
from analysis.theory.linear import lost_theorems
from kmc.arrays import Array, Indices
from kmc.errors import InputError
from kmc.estimators import ESTIMATORS
from kmc.estimators.base import Task
from kmc.protocol import History, Marks

_FINE_POINTS = 150  # in each stage, for drawing smooth lines


def fresh_seed() -> int:
    return secrets.randbits(53)  # every JSON reader keeps that many bits


def task_of(plan: Plan, study: Study) -> Task:
    task = Task(study.model, plan.history, plan.marks)
    if plan.hump is None:
        return task
    control = plan.hump.correction.control if plan.hump.correction else None
    return replace(task, kovacs_condition=plan.hump.kovacs_condition, control=control)


def _outline(study: Study, history: History, marks: Marks, times: Array, shown: Indices) -> Plan:
    """A plan without any theory."""
    settings = study.settings()
    settings.pop("sweep", None)
    seed = settings["ensemble"].setdefault("seed", fresh_seed())
    if study.protocol.stages is None and not study.output.times:
        settings["output"] |= {"s_min": float(times[0]), "s_max": float(times[-1])}
    return Plan(
        Provenance(study.name, settings),
        study.fingerprint,
        (seed,),
        history,
        marks,
        times,
        shown,
        study.model.origin_of(history),
        study.model.observable_names,
    )


def _without_theory(study: Study, reason: OutOfReach) -> str:
    if study.ensemble.trajectories == 0:
        raise InputError(
            f"this model has no exact solution here, since {reason}; set ensemble.trajectories "
            "above 0 to simulate it"
        )
    return f"There is no exact solution here, since {reason}."


def _plan_stages(study: Study) -> Plan:
    history = study.protocol.history()
    marks = stage_marks(history, study.output)
    t = np.unique(study.output.times) if study.output.times else history.clock(marks)
    plan = _outline(study, history, marks, t, np.arange(len(t)))
    if not study.ensemble.theory:
        return plan
    try:
        solution = solve_history(task_of(plan, study))
    except OutOfReach as reason:
        return replace(plan, warnings=(_without_theory(study, reason),))
    figures = Predicted(
        t_w=None, s_k=None, K_max=None, method=solution.method, curve_error=solution.error
    )
    plan = replace(plan, exact=Expectation(figures, solution.deviations))
    signal, span = np.abs(solution.deviations[0]).max(), np.ptp(study.levelled.level_energies)
    if solution.error > 1e-6 * signal + 1e-12 * span:
        warning = (
            f"The exact energies are unreliable beyond {solution.error:.0e}, because the problem "
            "is too stiff for its solver."
        )
        return replace(plan, warnings=(warning,))
    return plan


def _outline_hump(study: Study, scales: Scales) -> tuple[Plan, Located, KovacsGrid]:
    jumps, model = study.protocol.jumps(), study.levelled
    grid = KovacsGrid.of(study.output, scales)
    history = jumps.history(scales.t_w, grid.marks[1][-1])
    scale = model.energy_shift(jumps.T0, jumps.T)
    variance = model.energy_variance(jumps.T) / scale / scale
    hump = Located(scales.t_w, scales.s_k, grid.peak, grid.window, variance)
    plan = _outline(study, history, grid.marks, grid.s, grid.curve)
    return replace(plan, scale=scale), hump, grid


def _energy_row(plan: Plan, before: Array, after: Array) -> Array:
    """Deviations for a theory that gives only K*."""
    rows = np.full((len(plan.origin), len(before) + len(after)), np.nan)
    rows[0] = np.append(before, after) * plan.scale
    return rows


def _plan_solved(study: Study) -> Plan:
    protocol = study.protocol
    T0, T1, T = protocol.temperatures
    theory = Theory(study.model, [T0, T1, T])
    exact = theory.exact(T0, T1, T, protocol.waiting_time)
    plan, hump, _ = _outline_hump(study, Scales.of(exact))
    waiting, after = plan.marks
    fine = (
        exact.t_w * np.linspace(0, 1, _FINE_POINTS) ** 2,
        np.geomspace(after[after > 0].min(initial=1e300), after[-1] or 1e300, _FINE_POINTS),
    )
    deviations = _energy_row(plan, exact.approach(waiting), exact(after))
    if plan.observables:
        deviations[1:] = solve_history(task_of(plan, study)).deviations[1:]
    smooth = np.append(exact.approach(fine[0]), exact(fine[1]))
    plan = replace(
        plan,
        hump=replace(hump, fine=fine, kovacs_condition=protocol.waiting_time is None),
        exact=Expectation(exact.figures, deviations, smooth),
    )
    try:
        linear = theory.linear(T0, T1, T, protocol.waiting_time)
    except (OutOfReach, InputError) as reason:
        return replace(
            plan, warnings=(*exact.warnings, f"There is no linear prediction: {reason}.")
        )
    deviations = _energy_row(plan, waiting * np.nan, linear(after))
    smooth = np.append(fine[0] * np.nan, linear(fine[1]))
    return replace(
        plan,
        linear=Expectation(linear.figures, deviations, smooth),
        warnings=exact.warnings + linear.warnings,
    )


def _plan_alone(study: Study, machine: Machine, warnings: list[str]) -> Plan:
    pilot = Pilot(study, machine)
    scales = pilot.scales()
    plan, hump, grid = _outline_hump(study, scales)
    waiting, after = grid.marks
    hump = replace(hump, piloted=True, correction=pilot.sensitivity(scales.t_w, grid))
    linear = None
    if simulated := pilot.linear(scales):
        figures, humps, reach = simulated
        curves = np.array([np.where(after <= reach, each(after), np.nan) for each in humps])
        scatter = (curves[1:] - curves[0]) / np.sqrt(len(curves) - 1)
        linear = Expectation(
            figures.model_copy(update={"method": "simulated φ"}),
            _energy_row(plan, waiting * np.nan, curves[0]),
            scatter=np.pad(scatter, ((0, 0), (len(waiting), 0))),
        )
        if humps[0].s_k > reach or abs(humps[0].K_max) < 3 * (figures.K_max_error or 0):
            warnings.append("The simulated φ is too noisy or too short to fix the linear hump.")
    return replace(plan, hump=hump, linear=linear, warnings=tuple(warnings))


def _plan_kovacs(study: Study, machine: Machine) -> Plan:
    warnings = []
    if study.ensemble.theory:
        try:
            return _plan_solved(study)
        except OutOfReach as reason:
            warnings.append(
                _without_theory(study, reason) + " t_w and linear response are simulated."
            )
    return _plan_alone(study, machine, warnings)


def make_plan(study: Study, machine: Machine) -> Plan:
    """Everything but the estimator, which the run chooses for the task."""
    model, protocol = study.model, study.protocol
    if (name := study.ensemble.estimator) != "auto" and study.ensemble.trajectories != 0:
        history = protocol.history()  # an unfit estimator is refused before the theory's work
        ESTIMATORS[name].check(
            Task(model, history, tuple(np.array([s.duration]) for s in history.stages))
        )
    machine.progress("Solving the master equation", None)
    plan = _plan_kovacs(study, machine) if protocol.stages is None else _plan_stages(study)
    lost = lost_theorems(model, protocol.temperatures[-1]) if plan.hump else None
    return replace(plan, warnings=(*study.warnings, *plan.warnings, *filter(None, [lost])))
