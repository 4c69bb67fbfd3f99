"""The plan of a hump that the samples themselves must find."""

from dataclasses import replace

import numpy as np

from analysis.experiment.grid import (
    Range,
    log_times,
    mixed,
    output_times,
    search_times,
    thinned_reach,
    waiting_marks,
)
from analysis.experiment.pilots.pilot import Pilot
from analysis.experiment.pilots.quench import simulated_quench
from analysis.experiment.pilots.runner import PilotRunner
from analysis.experiment.pilots.scale import Scale
from analysis.experiment.pilots.time_range import find_range
from analysis.experiment.pilots.waiting_time import find_wait
from analysis.experiment.planning.outline import (
    can_be_nudged,
    direct_variance,
    may_be_thinned,
    measured_from,
    nudged,
    outline,
    remarking,
    with_reach,
)
from analysis.inputs.study import Study
from analysis.records.plan import Autocorrelation, Bracketed, Plan
from analysis.statistics.settling import windows
from analysis.theory.hump import why_no_linear_response
from kmc.arrays import Array
from kmc.models.base import held_at
from kmc.protocol import LONGEST

_EARLIEST = 1e-3  # of t_w: where the direct quench is first recorded
_LEAST_X = 1e-4  # no affordable φ is precise enough to show a lower value


def _why_never_linear(study: Study) -> str | None:
    if reason := why_no_linear_response(study.jumps, study.baseline):
        return reason
    return None if can_be_nudged(study) else "φ is simulated only where the equilibrium is known"


def _autocorrelation(study: Study, span: Range) -> tuple[Autocorrelation | None, str]:
    """How to simulate φ, or why not."""
    jumps = study.jumps
    scale = study.followed.shift(nudged(study), jumps.T)
    if not (scale and jumps.x < 1 and (jumps.x > _LEAST_X or jumps.waiting_time is not None)):
        return None, f"simulation cannot show where φ = {jumps.x:.3g}"
    reach = min(span.last + min(jumps.waiting_time or 0, 10 * span.last), LONGEST)
    return Autocorrelation(
        log_times(span.first * max(1 - jumps.x, 1e-3), reach), scale, jumps.x
    ), ""


def plan_alone(study: Study, runner: PilotRunner) -> Plan:
    pilot = Pilot(study, runner)
    wait = find_wait(pilot)
    forks, span = wait.forks, find_range(pilot, wait)
    plan = forked_plan(study, pilot.scale, forks, span)
    t_w, last = float(np.median(forks)), min(span.last, float(plan.times[-1]))
    first = max(span.first, _EARLIEST * t_w) if t_w else span.first
    quench = simulated_quench(pilot, first, max(t_w + last, 10 * first))
    return replace(plan, simulated_quench=quench)


def forked_plan(study: Study, scale: Scale, forks: Array, span: Range) -> Plan:
    """Simulation alone, from what its pilots found."""
    jumps = study.protocol.jumps()
    s = output_times(study.output, span.first, span.last)
    after, shown, search = mixed(s, search_times(s, span.first, span.last))
    waiting, tail = np.union1d(waiting_marks(forks[0]), forks), np.empty(0)
    if scale.sampled_start:
        waiting = np.union1d(0, waiting)
    if scale.simulated:
        settling = 2 * scale.simulated.time
        model, T = held_at(study.system, study.jumps.T)
        if model.equilibrium_part.quicker_model(T) is None:
            tail = windows(max(settling, 4 * after[-1]))
        else:  # a quicker dynamics takes over
            tail = after[-1] + windows(settling)
    marks = waiting, np.append(np.tile(after, len(forks)), tail)
    plan = outline(study, jumps.history(forks[-1], marks[1][-1]), marks, s, shown + len(waiting))

    # To measure an equilibrium, every sample goes on beyond the last s anyway.
    if may_be_thinned(study) and not scale.simulated:
        reach = thinned_reach(after, span.peak_ends, study.output, study.system, span.tail_samples)
        plan = with_reach(plan, reach, len(forks))

    never = _why_never_linear(study)
    phi, absence = (None, never) if never else _autocorrelation(study, span)
    if not phi:
        plan = remarking(plan, f"There is no linear prediction: {absence}.", is_normal=bool(never))
    ceiling = span.ceiling if after[-1] < 3 * span.last else 0.0  # or the curve speaks for itself
    variance, warnings = direct_variance(study, scale.height), list(plan.warnings)
    if span.cut_short:
        warnings.append(
            f"The pilots' share of ensemble.max_seconds ran out at s = {span.last:.3g}, before the "
            "hump was seen to be over. Run afresh with a higher limit, or give output.s_max."
        )
    return replace(
        measured_from(plan, scale.reference),
        sampled_start=scale.sampled_start,
        scale=scale.height,
        burn_in=scale.burn_in,
        equilibrium_error=scale.allowance,
        hump=Bracketed(forks, search, ceiling, variance, phi, len(tail)),
        warnings=tuple(warnings),
    )
