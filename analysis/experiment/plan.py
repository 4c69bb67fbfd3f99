"""The plan of a run: its theory, its times and its estimator, all fixed before any sampling.

A plan is a dataset, and a result is a plan with sums added. Resuming and merging reuse the stored
plan, so they need no solver and cannot drift from it.
"""

import secrets
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from analysis.experiment.grid import KovacsGrid, Scales, stage_marks
from analysis.experiment.machine import Machine
from analysis.experiment.pilot import Pilot
from analysis.inputs.study import Study
from analysis.solvers.base import OutOfReach
from analysis.storage.netcdf import stamp, to_json
from analysis.theory.history import solve_history
from analysis.theory.hump import Hump, Theory
from analysis.theory.linear import lost_theorems
from kmc.arrays import Array
from kmc.errors import InputError
from kmc.estimators import ESTIMATORS
from kmc.estimators.base import Task
from kmc.protocol import Marks

_FINE_POINTS = 150  # in each stage, for drawing smooth lines


def fresh_seed() -> int:
    return secrets.randbits(53)  # every JSON reader keeps that many bits


def _flatten(prefix: str, marks: Marks) -> dict[str, Any]:
    stage = np.repeat(np.arange(len(marks)), list(map(len, marks)))
    return {f"{prefix}_stage": (prefix, stage), f"{prefix}_time": (prefix, np.concatenate(marks))}


def _figures(hump: Hump) -> dict[str, Any]:
    names = ("t_w", "s_k", "K_max", "method", "relative_error", "curve_error")
    return {name: getattr(hump, name) for name in names}


def _without_theory(study: Study, reason: OutOfReach) -> str:
    if study.ensemble.trajectories == 0:
        raise InputError(
            f"this model has no exact solution here, since {reason}; set ensemble.trajectories "
            "above 0 to simulate it"
        )
    return f"There is no exact solution here, since {reason}."


def _plan_stages(study: Study) -> tuple[xr.Dataset, Task]:
    history = study.protocol.history()
    task = Task(study.model, history, stage_marks(history, study.output))
    plan = xr.Dataset(_flatten("mark", task.marks))
    starts = np.cumsum([0, *(stage.duration for stage in history.stages)])
    t = (
        np.unique(study.output.times)
        if study.output.times
        else starts[plan.mark_stage] + plan.mark_time.values
    )
    plan = plan.assign_coords(t=t).assign(curve_mark=("t", np.arange(len(t))))
    task.origin  # noqa: B018 (refuses an unknown start before any solver runs)

    exact, warnings = None, []
    try:
        if study.ensemble.theory:
            solution = solve_history(task)
            plan["mark_exact"] = (("quantity", "mark"), solution.deviations)
            exact = dict.fromkeys(("t_w", "s_k", "K_max")) | {
                "method": solution.method,
                "curve_error": solution.error,
            }
            if solution.error > 1e-6 * np.abs(solution.deviations[0]).max() + 1e-12 * np.ptp(
                study.levelled.level_energies
            ):
                warnings.append(
                    f"The exact energies are unreliable beyond {solution.error:.0e}, because the "
                    "problem is too stiff for its solver."
                )
    except OutOfReach as reason:
        warnings.append(_without_theory(study, reason))
    plan.attrs = {"scale": 1.0, "theory": {"exact": exact, "linear": None}, "warnings": warnings}
    return plan, task


def _kovacs_frame(study: Study, scales: Scales) -> tuple[xr.Dataset, Task, KovacsGrid]:
    (T0, _, T), model = study.protocol.temperatures, study.levelled
    grid = KovacsGrid.of(study.output, scales)
    task = Task(model, study.protocol.history(scales.t_w, grid.marks[1][-1]), grid.marks)
    plan = xr.Dataset(
        _flatten("mark", grid.marks) | {"curve_mark": ("s", grid.curve)}, {"s": grid.s}
    )
    if grid.window is not None:
        plan["window_mark"] = ("window", grid.window)
    scale = model.energy_shift(T0, T)
    plan.attrs = {
        "scale": scale,
        "t_w_simulated": scales.t_w,
        "s_read": scales.s_k,
        "peak_mark": grid.peak,
        "direct_variance": model.energy_variance(T) / scale / scale,
    }
    return plan, task, grid


def _energy_row(task: Task, before: Array, after: Array) -> tuple[tuple[str, str], Array]:
    rows = np.full((task.quantities, task.points), np.nan)
    rows[0] = np.append(before, after)
    return ("quantity", "mark"), rows


def _plan_solved(study: Study) -> tuple[xr.Dataset, Task]:
    protocol = study.protocol
    T0, T1, T = protocol.temperatures
    theory = Theory(study.model, [T0, T1, T])
    exact = theory.exact(T0, T1, T, protocol.waiting_time)
    plan, task, grid = _kovacs_frame(study, Scales.of(exact))
    (waiting, after), scale = grid.marks, plan.attrs["scale"]
    fine = (
        exact.t_w * np.linspace(0, 1, _FINE_POINTS) ** 2,
        np.geomspace(after[after > 0].min(initial=1e300), after[-1] or 1e300, _FINE_POINTS),
    )
    plan = plan.assign(_flatten("fine", fine))
    plan["mark_exact"] = _energy_row(task, exact.approach(waiting) * scale, exact(after) * scale)
    plan["fine_exact"] = ("fine", np.append(exact.approach(fine[0]), exact(fine[1])))
    figures, warnings = {"exact": _figures(exact), "linear": None}, list(exact.warnings)
    if study.model.observable_names:
        plan.mark_exact[1:] = solve_history(task).deviations[1:]
    try:
        linear = theory.linear(T0, T1, T, protocol.waiting_time)
    except (OutOfReach, InputError) as reason:
        warnings.append(f"There is no linear prediction: {reason}.")
    else:
        plan["mark_linear"] = _energy_row(task, waiting * np.nan, linear(after) * scale)
        plan["fine_linear"] = ("fine", np.append(fine[0] * np.nan, linear(fine[1])))
        figures["linear"] = _figures(linear)
        warnings += linear.warnings
    plan.attrs |= {"theory": figures, "warnings": warnings}
    return plan, replace(task, kovacs_condition=protocol.waiting_time is None)


def _plan_alone(study: Study, machine: Machine, warnings: list[str]) -> tuple[xr.Dataset, Task]:
    pilot = Pilot(study, machine)
    scales = pilot.scales()
    plan, task, grid = _kovacs_frame(study, scales)
    waiting, after = grid.marks
    if sensitivity := pilot.sensitivity(scales.t_w, grid):
        plan["control"] = ("mark", sensitivity.control)
        plan["control_error"] = ("mark", sensitivity.control_error)
        task = replace(task, control=sensitivity.control)
    linear = None
    if simulated := pilot.linear(scales):
        figures, humps, reach = simulated
        linear = {**figures, "method": "simulated φ"}
        curves = np.array([np.where(after <= reach, hump(after), np.nan) for hump in humps])
        plan["mark_linear"] = _energy_row(task, waiting * np.nan, curves[0] * plan.attrs["scale"])
        scatter = (curves[1:] - curves[0]) / np.sqrt(len(curves) - 1)
        plan["linear_scatter"] = (("replica", "mark"), np.pad(scatter, ((0, 0), (len(waiting), 0))))
        if figures["s_k"] > reach or abs(figures["K_max"]) < 3 * figures["K_max_error"]:
            warnings.append("The simulated φ is too noisy or too short to fix the linear hump.")
    plan.attrs |= {
        "theory": {"exact": None, "linear": linear},
        "warnings": warnings,
        "pilot": to_json({"slope": sensitivity.slope if sensitivity else None}),
    }
    return plan, task


def _plan_kovacs(study: Study, machine: Machine) -> tuple[xr.Dataset, Task]:
    warnings = []
    if study.ensemble.theory:
        try:
            return _plan_solved(study)
        except OutOfReach as reason:
            warnings.append(
                _without_theory(study, reason) + " t_w and linear response are simulated."
            )
    return _plan_alone(study, machine, warnings)


def make_plan(study: Study, machine: Machine) -> tuple[xr.Dataset, Task]:
    """Everything but the estimator, which the run chooses for the task."""
    model, protocol, settings = study.model, study.protocol, study.settings()
    if (name := study.ensemble.estimator) != "auto" and study.ensemble.trajectories != 0:
        history = protocol.history()  # an unfit estimator is refused before the theory's work
        ESTIMATORS[name].check(
            Task(model, history, tuple(np.array([s.duration]) for s in history.stages))
        )
    machine.progress("Solving the master equation", None)
    plan, task = _plan_kovacs(study, machine) if protocol.stages is None else _plan_stages(study)

    plan["origin"] = ("quantity", task.origin)
    plan["stage_T"] = ("stage", [stage.T for stage in task.history.stages])
    plan["stage_duration"] = ("stage", [stage.duration for stage in task.history.stages])
    if model.observable_names:
        plan = plan.assign_coords(observable=list(model.observable_names))
    warnings = study.warnings + plan.attrs["warnings"]
    if protocol.stages is None:
        warnings += filter(None, [lost_theorems(model, protocol.temperatures[-1])])
        if not study.output.times:
            settings["output"] |= {"s_min": float(plan.s[0]), "s_max": float(plan.s[-1])}
    settings.pop("sweep", None)
    seed = settings["ensemble"].setdefault("seed", fresh_seed())
    plan.attrs |= stamp("run", study.name, settings) | {
        "T0": task.history.T0 or np.nan,
        "theory": to_json(plan.attrs["theory"]),
        "warnings": to_json(warnings),
        "seeds": to_json([seed]),
        "fingerprint": study.fingerprint,
        "kovacs_condition": int(task.kovacs_condition),
    }
    return plan, task


def task_of(plan: xr.Dataset, study: Study) -> Task:
    """The task of a stored plan."""
    history = study.protocol.history(*plan.stage_duration.values[:2].tolist())
    stage, time = plan.mark_stage.values, plan.mark_time.values
    marks = tuple(time[stage == index] for index in range(len(history.stages)))
    control = plan.control.values if "control" in plan else None
    return Task(study.model, history, marks, bool(plan.attrs["kovacs_condition"]), control)
