"""What every plan begins with, and the tasks that a plan stands for."""

import copy
import math
import secrets
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from analysis.experiment.experiment import Experiment
from analysis.experiment.grid import (
    stage_marks,
)
from analysis.experiment.machine import Machine
from analysis.experiment.pilots import PilotRunner
from analysis.experiment.search.settling import Precision, equilibrium_of
from analysis.store.findings import Overshoot, Predicted
from analysis.store.plan import Autocorrelation, Bracketed, Expectation, Plan
from analysis.theory.history import solve_history
from analysis.theory.solvers.base import OutOfReach, TooLarge
from kmc.arrays import Array, Indices
from kmc.core.conditions import Condition, Family
from kmc.core.history import Marks, clock
from kmc.core.inside import InsideRows
from kmc.core.protocol import Protocol
from kmc.core.quantities import Quantities
from kmc.errors import InputError
from kmc.kernels.sums import GROUPS
from kmc.sampling.estimator import Task

_INFINITESIMAL = 1e-5  # of the control's scale: a jump that is as good as infinitesimal


def fresh_seed() -> int:
    return secrets.randbits(53)  # every JSON reader keeps that many bits


def task_of(plan: Plan, experiment: Experiment) -> Task:
    protocol, hump = experiment.protocol.lasting(plan.timeline.duration), plan.hump
    task = Task(protocol, plan.marks, burn_in=plan.burn_in, chosen=experiment.quantities)
    if plan.inside:
        task = replace(task, inside=InsideRows(plan.inside, task.recorded, plan.origin))
    if hump is None:
        return task
    waiting, after = plan.marks
    if plan.baseline.ages or not experiment.followed.listed:
        task = replace(task, reference=float(plan.origin[0]))
    if plan.mark_groups is not None:
        forks, tail_marks = (len(hump.forks), hump.tail) if isinstance(hump, Bracketed) else (1, 0)
        groups = plan.mark_groups[len(waiting) : len(plan.mark_groups) - tail_marks]
        task = replace(task, mark_groups=np.split(groups, forks)[0])
    if isinstance(hump, Bracketed):
        forked, tail = np.split(after, [len(after) - hump.tail])
        return replace(
            task,
            marks=(waiting, forked[: len(forked) // len(hump.forks)]),
            kovacs_condition=len(hump.forks) > 1 and not plan.baseline.ages,
            forks=tuple(hump.forks),
            tail=tuple(tail),
        )
    return replace(
        task,
        marks=(waiting, after[: len(after) - plan.unsampled]),
        kovacs_condition=hump.kovacs_condition and not plan.baseline.ages,
    )


def infinitesimal_start(experiment: Experiment) -> Condition:
    """The start of a vanishing jump to T."""
    return experiment.jumps.of_shares(_INFINITESIMAL, 0).start


def takes_infinitesimal_jumps(experiment: Experiment) -> bool:
    """Whether the reweighted estimator can follow the quantity after a vanishing jump."""
    return experiment.family.levels is not None and not experiment.followed.measures


def auxiliary_task(phi: Autocorrelation, experiment: Experiment) -> Task:
    """The simulation of a vanishing jump, after which the quantity relaxes as φ."""
    chosen = experiment.followed if experiment.quantities.measures else experiment.quantities
    start, end = infinitesimal_start(experiment), experiment.jumps.end
    return Task.of_one_jump(start, end, end, phi.times, chosen=chosen)


def may_be_subsampled(experiment: Experiment) -> bool:
    """Whether late times may have fewer samples: not if each sample's values are needed
    together."""
    return not experiment.baseline.ages and not experiment.quantities.measures


def outline(
    experiment: Experiment, durations: Sequence[float], marks: Marks, times: Array, shown: Indices
) -> Plan:
    """A plan without any theory."""
    settings = copy.deepcopy(experiment.provenance.settings)
    settings.pop("sweep", None)
    seed = settings["ensemble"].setdefault("seed", fresh_seed())
    timeline = experiment.timeline.lasting(durations)
    return Plan(
        replace(experiment.provenance, settings=settings),
        experiment.fingerprint,
        (seed,),
        replace(timeline, T0=math.nan, X0=math.nan) if timeline.named else timeline,
        marks,
        times,
        shown,
        experiment.quantities.origin_of(experiment.protocol.lasting(durations)),
        experiment.quantities.names[1:],
    )


def with_groups(plan: Plan, mark_groups: Indices | None, forks: int = 1, tail: int = 0) -> Plan:
    """The samples that reach the last s go on through the `tail`."""
    if mark_groups is None:
        return plan
    groups = np.pad(np.tile(mark_groups, forks), (0, tail), "edge")
    return replace(plan, mark_groups=np.append(np.full(len(plan.marks[0]), GROUPS), groups))


def direct_variance(experiment: Experiment, scale: float) -> float:
    """The variance of K* in one plain trajectory that scatters as in equilibrium at T, or NaN if
    that is unknown."""
    if experiment.baseline.ages or not experiment.followed.listed:
        return math.nan
    return experiment.followed.variance(experiment.jumps.end) / scale / scale


def measured_from(plan: Plan, baseline: float | None) -> Plan:
    return plan if baseline is None else replace(plan, origin=np.append(baseline, plan.origin[1:]))


def remarking(plan: Plan, remark: str, *, is_normal: bool) -> Plan:
    """What is normal for a model is a note, and all else a warning."""
    if is_normal:
        return replace(plan, notes=(remark, *plan.notes))
    return replace(plan, warnings=(remark, *plan.warnings))


def without_theory(experiment: Experiment, reason: OutOfReach) -> str:
    """The warning. Refuses a study that simulates nothing either."""
    if experiment.ensemble.trajectories == 0:
        raise InputError(
            f"this model has no exact solution here, since {reason}; set ensemble.trajectories "
            "above 0 to simulate it"
        )
    return f"There is no exact solution here, since {reason}."


_CAPACITY_DIGITS, _LEAST_CAPACITY = 1e-3, 1e-9  # errors worth a warning: of the largest, and in k_B


def plan_stages(experiment: Experiment, machine: Machine, runner: PilotRunner) -> Plan:
    plan = _solve_stages(experiment, machine)
    machine.progress("Planning the run", None)
    start = equilibrium_of(experiment, runner, experiment.protocol.start, as_start=True)(
        Precision()
    )
    return replace(
        plan,
        burn_in=start.time,
        equilibrium_error=start.systematic_error,
        start_errors=start.of_others or None,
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
