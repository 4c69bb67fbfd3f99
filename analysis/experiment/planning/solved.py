"""The plan of a hump that the master equation gives."""

from dataclasses import replace

import numpy as np

from analysis.experiment.experiment import Experiment
from analysis.experiment.grid import (
    HumpTimes,
    cheap_events,
    groups_in_the_tail,
    mixed,
    output_times,
    waiting_marks,
)
from analysis.experiment.planning.outline import (
    direct_variance,
    may_be_subsampled,
    measured_from,
    outline,
    remarking,
    with_groups,
)
from analysis.experiment.statistics.peak import WINDOW
from analysis.store.plan import Expectation, Located, Plan, Quench
from analysis.theory.history import solve_history
from analysis.theory.hump import Theory, linear_error, why_no_linear_response
from analysis.theory.solution import Hump
from analysis.theory.solvers.base import OutOfReach
from kmc.arrays import Array
from kmc.errors import InputError

_FINE_POINTS = 150  # in each stage, for drawing smooth lines
_WAIT_POINTS = 60
_SLIGHT = 0.1  # of the work of the wait: every sample can spend so much on the tail


def _cheap_until(experiment: Experiment, t_w: float) -> float:
    """The s by which a trajectory has made as many jumps as in the wait, or just a few."""
    waiting, after = map(experiment.protocol.expected_rate, experiment.protocol.conditions[1:])
    return cheap_events(experiment.family.model.sites, waiting * t_w) / max(after, 1e-300)


def _outline_solved(experiment: Experiment, times: HumpTimes, scale: float) -> tuple[Plan, Located]:
    output, waiting = experiment.output, waiting_marks(times.t_w)
    if experiment.baseline.is_end_of_wait:  # the samples measure from their own start and baseline
        waiting = np.append(0.0, waiting)
    s = output_times(output, times.onset, times.faded)
    if output.resolve and not output.times and 0 < times.s_k < s[-2]:
        s[max(int(s.searchsorted(times.s_k)), 1)] = times.s_k  # the bins are wanted at the peak
    after, shown, window = mixed(s, times.s_k * np.exp(WINDOW))
    sampled = len(after)
    if not (output.times or output.s_max):
        end = times.worth_simulating(_cheap_until(experiment, times.t_w))
        sampled = max(int(after.searchsorted(end, "right")), window[-1] + 1)
    durations = times.t_w, after[sampled - 1]
    plan = outline(experiment, durations, (waiting, after), s, shown + len(waiting))
    core = max(after[window[-1]], times.halved / 4, _cheap_until(experiment, _SLIGHT * times.t_w))
    if may_be_subsampled(experiment):
        plan = with_groups(
            plan, groups_in_the_tail(after[:sampled], core, output, experiment.family.model)
        )
    if not output.times and sampled == len(after) and plan.mark_groups is None:
        # Only then, since a given s_max would be simulated in full.
        plan.provenance.settings["output"] |= {"s_min": float(s[0]), "s_max": float(s[-1])}
    variance, window = direct_variance(experiment, scale), window + len(waiting)
    peak = int(window[len(window) // 2])
    hump = Located(times.t_w, times.s_k, peak, window if times.s_k else None, variance)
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


def _baseline_and_scale(experiment: Experiment, exact: Hump) -> tuple[float | None, float]:
    """Where K* is 0, unless that is the equilibrium at T; and the change from there to K* = 1."""
    jumps, baseline = experiment.jumps, experiment.baseline
    if baseline.is_end_of_wait:
        return (experiment.followed.known(jumps.start) or 0.0) - exact.unit, exact.unit
    return baseline.value, exact.unit if baseline.ages else experiment.followed.shift(
        jumps.start, jumps.end
    )


def plan_solved(experiment: Experiment) -> Plan:
    jumps = experiment.jumps
    theory = Theory(jumps, experiment.followed, experiment.baseline)
    exact = theory.exact(jumps)
    baseline, scale = _baseline_and_scale(experiment, exact)
    plan, hump = _outline_solved(experiment, HumpTimes.of(exact), scale)
    plan = measured_from(plan, baseline)
    own_unit = {"baseline": float(plan.origin[0]), "height": exact.K_max * scale}
    waiting, after = plan.marks
    fine = (
        exact.t_w * np.linspace(0, 1, _FINE_POINTS) ** 2,
        np.geomspace(after[after > 0].min(initial=1e300), after[-1] or 1e300, _FINE_POINTS),
    )
    deviations = _energy_row(plan, exact.approach(waiting), exact(after))
    if plan.observables:
        whole = jumps.protocol(exact.t_w, after[-1])
        deviations[1:] = solve_history(whole, plan.marks, experiment.quantities).deviations[1:]
    smooth = np.append(exact.approach(fine[0]), exact(fine[1]))
    plan = replace(
        plan,
        hump=replace(hump, fine=fine, kovacs_condition=jumps.waiting_time is None),
        exact=Expectation(exact.figures.model_copy(update=own_unit), deviations, smooth),
        quench=_quench(exact, plan.times),
    )
    try:
        linear = theory.linear(jumps)
    except (OutOfReach, InputError) as reason:
        is_normal = bool(why_no_linear_response(jumps, experiment.baseline))
        plan = replace(plan, warnings=exact.warnings)
        return remarking(plan, f"There is no linear prediction: {reason}.", is_normal=is_normal)
    deviations = _energy_row(plan, waiting * np.nan, linear(after))
    smooth = np.append(fine[0] * np.nan, linear(fine[1]))
    figures = linear.figures.model_copy(update={"miss": linear_error(exact, linear)})
    return replace(
        plan,
        linear=Expectation(figures, deviations, smooth),
        warnings=exact.warnings + linear.warnings,
    )
