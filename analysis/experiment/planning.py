"""From a study to the plan of its run: the theory, and the times to record."""

import math
import secrets
from dataclasses import replace
from functools import cache, partial

import numpy as np

from analysis.experiment.cautions import cautions
from analysis.experiment.equilibrium import allowance_after
from analysis.experiment.grid import (
    Scales,
    cheap_events,
    log_times,
    mixed,
    output_times,
    search_times,
    stage_marks,
    thinned_reach,
    waiting_marks,
)
from analysis.experiment.machine import Machine
from analysis.experiment.pilot import Footing, Pilot, Range, prepared_start, settling
from analysis.experiment.probe import Probe
from analysis.experiment.unused import unused_by_a_run
from analysis.inputs.study import Study
from analysis.records.findings import Overshoot, Predicted
from analysis.records.plan import Autocorrelation, Bracketed, Expectation, Located, Plan, Quench
from analysis.records.provenance import Provenance
from analysis.solvers.base import OutOfReach
from analysis.statistics.peak import WINDOW
from analysis.statistics.settling import windows
from analysis.theory.history import solve_history
from analysis.theory.hump import NO_LINEAR, Hump, Theory
from kmc.arrays import Array, Indices
from kmc.errors import InputError
from kmc.estimators import candidates
from kmc.estimators.base import Task
from kmc.kernels.sums import GROUPS
from kmc.models.levels import Levelled, levelled
from kmc.protocol import LONGEST, History, Marks

NUDGE = 1 + 1e-5  # a jump that is as good as infinitesimal
_LEAST_X = 1e-4  # no affordable φ is precise enough to show a lower value
_FINE_POINTS = 150  # in each stage, for drawing smooth lines
_WAIT_POINTS = 60
_SLIGHT = 0.1  # of the work of the wait: every sample can spend so much on the tail
_CAPACITY_DIGITS, _LEAST_CAPACITY = 1e-3, 1e-9  # errors worth a warning: of the largest, and in k_B


def fresh_seed() -> int:
    return secrets.randbits(53)  # every JSON reader keeps that many bits


def task_of(plan: Plan, study: Study) -> Task:
    history = plan.history.scaled(study.units.k_B)
    hump, task = plan.hump, Task(study.model, history, plan.marks, burn_in=plan.burn_in)
    if hump is None:
        return task
    waiting, after = plan.marks
    if plan.reach is not None:
        forks = len(hump.forks) if isinstance(hump, Bracketed) else 1
        task = replace(task, reach=np.split(plan.reach[len(waiting) :], forks)[0])
    if isinstance(hump, Bracketed):
        forked, tail = np.split(after, [len(after) - hump.tail])
        if not levelled(study.model):
            task = replace(task, tail=tuple(tail), reference=float(plan.origin[0]))
        marks = waiting, forked[: len(forked) // len(hump.forks)]
        return replace(
            task, marks=marks, kovacs_condition=len(hump.forks) > 1, forks=tuple(hump.forks)
        )
    return replace(
        task,
        marks=(waiting, after[: len(after) - plan.unsampled]),
        kovacs_condition=hump.kovacs_condition,
        control=hump.correction.control if hump.correction else None,
    )


def companion_task(plan: Plan, study: Study) -> Task | None:
    """After a vanishing jump, the energy relaxes as φ."""
    if not isinstance(plan.hump, Bracketed) or plan.hump.phi is None:
        return None
    T = study.jumps.T
    return Task(study.model, *settling(T * NUDGE, T, plan.hump.phi.times))


def _levels(study: Study) -> Levelled:
    model = levelled(study.model)
    assert model is not None
    return model


def _outline(study: Study, history: History, marks: Marks, times: Array, shown: Indices) -> Plan:
    """A plan without any theory."""
    settings = study.settings()
    settings.pop("sweep", None)
    seed = settings["ensemble"].setdefault("seed", fresh_seed())
    return Plan(
        Provenance(study.name, settings),
        study.fingerprint,
        (seed,),
        history,
        marks,
        times,
        shown,
        study.model.origin_of(history.scaled(study.units.k_B)),
        study.model.observable_names,
    )


def without_theory(study: Study, reason: OutOfReach) -> str:
    """The warning. Refuses a study that simulates nothing either."""
    if study.ensemble.trajectories == 0:
        raise InputError(
            f"this model has no exact solution here, since {reason}; set ensemble.trajectories "
            "above 0 to simulate it"
        )
    return f"There is no exact solution here, since {reason}."


def _plan_stages(study: Study, machine: Machine, probe: Probe) -> Plan:
    plan = _solve_stages(study, machine)
    start = prepared_start(task_of(plan, study).history.T0, study, probe)
    return replace(plan, burn_in=start.time, equilibrium_error=start.allowance)


def _equilibria(study: Study, temperatures: Array) -> Array:
    """Their energies, and NaN where there is none or no formula gives it."""

    @cache
    def energy(T: float) -> float | None:
        try:
            return study.model.known_energy(T)
        except InputError:
            return None

    return np.array(list(map(energy, temperatures.tolist())), float)


def _solve_stages(study: Study, machine: Machine) -> Plan:
    history, k_B = study.protocol.history(), study.units.k_B
    marks = stage_marks(history.scaled(k_B), study.output, study.model)
    t = np.unique(study.output.times) if study.output.times else history.clock(marks)
    plan = _outline(study, history, marks, t, np.arange(len(t)))
    if history.has_ramps:
        temperatures = history.scaled(k_B).temperatures_at(marks)
        plan = replace(plan, equilibrium=_equilibria(study, temperatures))
    if not study.ensemble.theory:
        return plan
    try:
        solution = solve_history(
            task_of(plan, study), partial(machine.progress, "Solving the stages")
        )
    except OutOfReach as reason:
        return replace(plan, warnings=(without_theory(study, reason),))
    figures = Predicted(
        t_w=None, s_k=None, K_max=None, method=solution.method, curve_error=solution.error
    )
    exact = Expectation(figures, solution.deviations)
    if history.has_ramps:
        tops = [
            Overshoot(stage=top.stage, T=top.T / k_B, heat_capacity=top.heat_capacity * k_B)
            for top in solution.overshoots
        ]
        figures = figures.model_copy(update={"overshoots": tops})
        exact = replace(exact, figures=figures, capacity=solution.capacity * k_B)
    plan = replace(plan, exact=exact)
    signal, span = np.abs(solution.deviations[0]).max(), np.ptp(_levels(study).level_energies)
    if solution.error > 1e-6 * signal + 1e-12 * span:
        warning = (
            f"The exact energies are unreliable beyond {solution.error:.0e}, because the problem "
            f"is too stiff for its solver ({solution.method})."
        )
        return replace(plan, warnings=(warning,))
    largest = np.abs(np.nan_to_num(solution.capacity)).max()
    if solution.capacity_error > max(_CAPACITY_DIGITS * largest, _LEAST_CAPACITY):
        warning = (
            f"The exact heat capacities are unreliable beyond {solution.capacity_error * k_B:.0e}, "
            "because they change faster than the ramp's steps follow."
        )
        return replace(plan, warnings=(warning,))
    return plan


def _scale_and_variance(study: Study) -> tuple[float, float]:
    """The energy at K* = 1, and the variance of K* in one plain trajectory."""
    jumps, model = study.jumps, _levels(study)
    scale = model.energy_shift(jumps.T0, jumps.T)
    return scale, model.energy_variance(jumps.T) / scale / scale


def _cheap_until(study: Study, t_w: float) -> float:
    """The s by which a trajectory has made as many jumps as in the wait, or just a few."""
    jumps, model = study.jumps, study.model
    waiting, after = (model.expected_rate(T, jumps.history(0, 0)) for T in (jumps.T1, jumps.T))
    return cheap_events(model.sites, waiting * t_w) / max(after, 1e-300)


def _with_reach(plan: Plan, reach: Indices | None, forks: int = 1) -> Plan:
    if reach is None:
        return plan
    return replace(
        plan, reach=np.append(np.full(len(plan.marks[0]), GROUPS), np.tile(reach, forks))
    )


def _outline_solved(study: Study, scales: Scales) -> tuple[Plan, Located]:
    output, waiting = study.output, waiting_marks(scales.t_w)
    s = output_times(output, scales.onset, scales.faded)
    after, shown, window = mixed(s, scales.s_k * np.exp(WINDOW))
    sampled = len(after)
    if not (output.times or output.s_max):
        end = scales.worth_simulating(_cheap_until(study, scales.t_w))
        sampled = max(int(after.searchsorted(end, "right")), window[-1] + 1)
    history = study.protocol.history(scales.t_w, after[sampled - 1])
    plan = _outline(study, history, (waiting, after), s, shown + len(waiting))
    core = max(after[window[-1]], scales.halved / 4, _cheap_until(study, _SLIGHT * scales.t_w))
    plan = _with_reach(plan, thinned_reach(after[:sampled], core, output, study.model))
    if not output.times and sampled == len(after) and plan.reach is None:
        # Only then, since a given s_max would be simulated in full.
        plan.provenance.settings["output"] |= {"s_min": float(s[0]), "s_max": float(s[-1])}
    (scale, variance), window = _scale_and_variance(study), window + len(waiting)
    peak = int(window[len(window) // 2])
    hump = Located(scales.t_w, scales.s_k, peak, window if scales.s_k else None, variance)
    return replace(plan, scale=scale, unsampled=len(after) - int(sampled)), hump


def _energy_row(plan: Plan, before: Array, after: Array) -> Array:
    """Deviations for a theory that gives only K*."""
    rows = np.full((len(plan.origin), len(before) + len(after)), np.nan)
    rows[0] = np.append(before, after) * plan.scale
    return rows


def _quench(exact: Hump, s: Array) -> Quench:
    """It begins where both curves have hardly left 1, and is drawn on a logarithmic axis."""
    t = exact.t_w * np.geomspace(1e-30, 1, 61)
    still = np.minimum(exact.direct_quench(t), exact.approach(t)) > 0.99
    first = t[:-4][np.logical_and.accumulate(still[:-4])].max(initial=t[0])
    t = exact.t_w * np.geomspace(first / exact.t_w if first else 1, 1, _WAIT_POINTS)
    during, after = np.split(exact.direct_quench(np.append(t, exact.t_w + s)), [len(t)])
    return Quench(after, t, during, exact.approach(t))


def _plan_solved(study: Study) -> Plan:
    protocol = study.jumps
    T0, T1, T = protocol.temperatures
    theory = Theory(study.model, [T0, T1, T])
    exact = theory.exact(T0, T1, T, protocol.waiting_time)
    plan, hump = _outline_solved(study, Scales.of(exact))
    waiting, after = plan.marks
    fine = (
        exact.t_w * np.linspace(0, 1, _FINE_POINTS) ** 2,
        np.geomspace(after[after > 0].min(initial=1e300), after[-1] or 1e300, _FINE_POINTS),
    )
    deviations = _energy_row(plan, exact.approach(waiting), exact(after))
    if plan.observables:
        whole = protocol.history(exact.t_w, after[-1])
        deviations[1:] = solve_history(Task(study.model, whole, plan.marks)).deviations[1:]
    smooth = np.append(exact.approach(fine[0]), exact(fine[1]))
    plan = replace(
        plan,
        hump=replace(hump, fine=fine, kovacs_condition=protocol.waiting_time is None),
        exact=Expectation(exact.figures, deviations, smooth),
        quench=_quench(exact, plan.times),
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


def _autocorrelation(study: Study, span: Range) -> tuple[Autocorrelation | None, str]:
    """How to simulate φ, or why not."""
    jumps, model = study.jumps, levelled(study.model)
    if not jumps.finite:
        return None, NO_LINEAR
    if model is None:
        return None, "φ is simulated only where the equilibrium can be drawn directly"
    scale = model.energy_shift(jumps.T * NUDGE, jumps.T)
    if not (scale and jumps.x < 1 and (jumps.x > _LEAST_X or jumps.waiting_time is not None)):
        return None, f"simulation cannot show where φ = {jumps.x:.3g}"
    reach = min(span.last + min(jumps.waiting_time or 0, 10 * span.last), LONGEST)
    return Autocorrelation(
        log_times(span.first * max(1 - jumps.x, 1e-3), reach), scale, jumps.x
    ), ""


def _plan_alone(study: Study, probe: Probe) -> Plan:
    pilot = Pilot(study, probe)
    forks = pilot.forks()
    return forked_plan(study, pilot.footing, forks, pilot.range(forks))


def forked_plan(study: Study, footing: Footing, forks: Array, span: Range) -> Plan:
    """Simulation alone, from what its pilots found."""
    jumps = study.protocol.jumps()
    s = output_times(study.output, span.first, span.last)
    after, shown, search = mixed(s, search_times(s, span.first, span.last))
    waiting, tail = np.union1d(waiting_marks(forks[0]), forks), np.empty(0)
    if footing.simulated:
        waiting, tail = (
            np.union1d(0, waiting),
            windows(max(2 * footing.simulated.time, 4 * after[-1])),
        )
    marks = waiting, np.append(np.tile(after, len(forks)), tail)
    plan = _outline(study, jumps.history(forks[-1], marks[1][-1]), marks, s, shown + len(waiting))

    if not footing.simulated:  # or every sample goes on beyond the last s anyway
        plan = _with_reach(
            plan, thinned_reach(after, span.peak_ends, study.output, study.model), len(forks)
        )

    phi, absence = _autocorrelation(study, span)
    ceiling = span.ceiling if after[-1] < 3 * span.last else 0.0  # or the curve speaks for itself
    variance = _scale_and_variance(study)[1] if levelled(study.model) else math.nan
    return replace(
        plan,
        origin=plan.origin if footing.reference is None else np.array([footing.reference]),
        scale=footing.height,
        burn_in=footing.burn_in,
        equilibrium_error=footing.allowance,
        hump=Bracketed(forks, search, ceiling, variance, phi, len(tail)),
        warnings=() if phi else (f"There is no linear prediction: {absence}.",),
    )


def _plan_kovacs(study: Study, probe: Probe) -> Plan:
    if not study.ensemble.theory:
        return _plan_alone(study, probe)
    try:
        return _plan_solved(study)
    except OutOfReach as reason:
        warning = without_theory(study, reason) + " It is simulated alone."
    plan = _plan_alone(study, probe)
    return replace(plan, warnings=(warning, *plan.warnings))


def with_tested_equilibria(plan: Plan, study: Study, probe: Probe) -> Plan:
    """A plan of format 2 holds times for its simulated equilibria, but no error for them."""
    has_tail = isinstance(plan.hump, Bracketed) and plan.hump.tail
    if plan.equilibrium_error or not (plan.burn_in or has_tail):
        return plan
    history, errors = plan.history.scaled(study.units.k_B), []
    if plan.burn_in and history.T0 is not None:
        errors.append(allowance_after(study, probe, history.T0, plan.burn_in, as_start=True))
    if has_tail:
        last = history.stages[-1]
        errors.append(allowance_after(study, probe, last.T, last.duration, as_start=False))
    return replace(plan, equilibrium_error=math.hypot(*errors))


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
        else _plan_stages(study, machine, probe)
    )
    return replace(plan, warnings=(*plan.warnings, *cautions(study), *unused_by_a_run(study, plan)))
