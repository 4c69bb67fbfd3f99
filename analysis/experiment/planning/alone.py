"""The plan of a hump that the samples themselves must find."""

import math
from dataclasses import replace

import numpy as np

from analysis.experiment.experiment import Experiment
from analysis.experiment.grid import (
    Range,
    groups_in_the_tail,
    log_times,
    mixed,
    output_times,
    search_times,
    waiting_marks,
)
from analysis.experiment.pilots import GROWTH
from analysis.experiment.pilots.bracket import TRAJECTORIES, Precision
from analysis.experiment.pilots.equilibrium import ROUGH, Scale
from analysis.experiment.pilots.pilot import USUAL_STEP, Pilot, burn_in_of_small_jumps
from analysis.experiment.pilots.runner import PilotRunner
from analysis.experiment.pilots.time_range import PilotEstimate, find_range, first_peak, with_quench
from analysis.experiment.pilots.waiting_time import find_wait
from analysis.experiment.planning.outline import (
    direct_variance,
    infinitesimal_start,
    may_be_subsampled,
    measured_from,
    outline,
    remarking,
    takes_infinitesimal_jumps,
    with_groups,
)
from analysis.experiment.statistics.samples import ENOUGH_GROUPS, windows
from analysis.store.plan import Autocorrelation, Bracketed, Plan
from analysis.theory.hump import why_no_linear_response
from kmc.arrays import Array
from kmc.core.history import LONGEST
from kmc.errors import InputError
from kmc.sampling.cluster import ClusterTrouble

_EARLIEST = 1e-3  # of t_w: where the direct quench is first recorded
_LEAST_X = 1e-4  # no affordable φ is precise enough to show a lower value
_ZERO_ERROR = 0.05  # of the range of K*(0): the error of an equilibrium that serves to find t_w
_SYSTEMATIC_SHARE = 0.5  # of the target, for the equilibria: it costs the run a third more samples
_LEAST_LEVERAGE = 0.4  # a pilot's estimate of a lower one may be luck
_SECONDS_FOR_A_FULL_TEST = 100  # of ensemble.max_seconds; one takes up to about a quarter of that
_MOST_STEPS = 4  # of small jumps, in the first jump of a run whose samples can resolve them


def _why_never_linear(experiment: Experiment) -> str | None:
    if reason := why_no_linear_response(experiment.jumps, experiment.baseline):
        return reason
    if takes_infinitesimal_jumps(experiment):
        return None
    if not experiment.family.has_own_start:
        return "φ is simulated only where the equilibrium is known"
    axis, (first, _, last) = experiment.jumps.axis, experiment.jumps.values
    step = axis.coupling(axis.stepped_in_coupling(last, USUAL_STEP)) - axis.coupling(last)
    if abs(axis.coupling(first) - axis.coupling(last)) > _MOST_STEPS * abs(step):
        return "beside this run's jump, small ones are lost in the noise; kovacs validity makes one"
    return None


def _autocorrelation(
    experiment: Experiment, span: Range, runner: PilotRunner
) -> tuple[Autocorrelation | None, str]:
    """How to simulate φ, or why not."""
    jumps, is_infinitesimal = experiment.jumps, takes_infinitesimal_jumps(experiment)
    scale = (
        experiment.followed.shift(infinitesimal_start(experiment), jumps.end)
        if is_infinitesimal
        else 1.0
    )
    if not (scale and jumps.x < 1 and (jumps.x > _LEAST_X or jumps.waiting_time is not None)):
        return None, f"simulation cannot show where φ = {jumps.x:.3g}"
    last = min(span.last + min(jumps.waiting_time or 0, 10 * span.last), LONGEST)
    phi = Autocorrelation(log_times(span.first * max(1 - jumps.x, 1e-3), last), scale, jumps.x)
    if is_infinitesimal:
        return phi, ""
    try:
        burn_in = burn_in_of_small_jumps(
            experiment, runner, USUAL_STEP, Precision(effort=ROUGH.effort)
        )
    except ClusterTrouble:
        raise
    except InputError:
        return None, "the starts of the small jumps that give φ did not settle in time"
    return replace(phi, step=USUAL_STEP, burn_in=burn_in), ""


def _with_linear(plan: Plan, experiment: Experiment, span: Range, runner: PilotRunner) -> Plan:
    assert isinstance(plan.hump, Bracketed)
    never = _why_never_linear(experiment)
    phi, absence = (None, never) if never else _autocorrelation(experiment, span, runner)
    if not phi:
        return remarking(plan, f"There is no linear prediction: {absence}.", is_normal=bool(never))
    return replace(plan, hump=replace(plan.hump, phi=phi))


def _precision(pilot: Pilot, estimate: PilotEstimate) -> Precision:
    """How closely equilibria must be tested for the run's target, if that can be told. The run's
    other limits bound the effort too."""
    sampling, scale = pilot.experiment.ensemble, pilot.scale
    if not (sampling.target_error and estimate.least_height):
        return Precision()
    error = sampling.target_error * estimate.height * abs(scale.height)
    each = _SYSTEMATIC_SHARE / math.sqrt(1 + bool(scale.simulated and scale.burn_in))
    by_count = (sampling.trajectories or math.inf) / TRAJECTORIES
    by_time = (sampling.max_seconds or math.inf) / _SECONDS_FOR_A_FULL_TEST
    return Precision(
        each * error / max(estimate.leverage, _LEAST_LEVERAGE), max(min(by_count, by_time), 1)
    )


def _search(pilot: Pilot) -> tuple[Array, Range]:
    """The forks and the range of s. Rough equilibria are enough to see the hump. Its height then
    says how closely they must be tested."""
    rough, estimate, guess = pilot.scale, None, 0.0
    if not pilot.experiment.baseline.ages and (rough.simulated or rough.burn_in):
        pilot.settle(
            Precision(_ZERO_ERROR * rough.K_range * abs(rough.height), is_preliminary=True)
        )
        forks = find_wait(pilot).forks
        estimate, guess = first_peak(pilot, forks), forks[-1] / 2
        pilot.settle(_precision(pilot, estimate))
        if pilot.scale.burn_in > GROWTH * rough.burn_in:  # a slow variable may have come to light
            estimate = None
    wait = find_wait(pilot, guess)
    return wait.forks, find_range(pilot, wait, estimate)


def plan_alone(experiment: Experiment, runner: PilotRunner) -> Plan:
    pilot = Pilot(experiment, runner, Precision() if experiment.baseline.ages else ROUGH)
    forks, span = _search(pilot)
    plan = forked_plan(experiment, pilot.scale, forks, span)
    t_w, last = float(np.median(forks)), min(span.last, float(plan.times[-1]))
    first = max(span.first, _EARLIEST * t_w) if t_w else span.first
    plan = with_quench(plan, pilot, first, max(t_w + last, 10 * first))
    return _with_linear(plan, experiment, span, runner)


def forked_plan(experiment: Experiment, scale: Scale, forks: Array, span: Range) -> Plan:
    """Simulation alone, from what its pilots found, without a linear prediction."""
    s = output_times(experiment.output, span.first, span.last)
    after, shown, search = mixed(s, search_times(s, span.first, span.last))
    waiting, tail = np.union1d(waiting_marks(forks[0]), forks), np.empty(0)
    if scale.sampled_start:
        waiting = np.union1d(0, waiting)
    if scale.simulated:
        tail = after[-1] + windows(2 * scale.simulated.time)
    marks = waiting, np.append(np.tile(after, len(forks)), tail)
    plan = outline(experiment, (forks[-1], marks[1][-1]), marks, s, shown + len(waiting))

    if may_be_subsampled(experiment):
        wanted, model = ENOUGH_GROUPS if len(tail) else span.tail_samples, experiment.family.model
        mark_groups = groups_in_the_tail(after, span.peak_ends, experiment.output, model, wanted)
        plan = with_groups(plan, mark_groups, len(forks), len(tail))
    # Far beyond the pilots' range, the curve speaks for itself.
    upper_bound = span.upper_bound if after[-1] < 3 * span.last else 0.0
    variance, warnings = direct_variance(experiment, scale.height), list(plan.warnings)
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
        equilibrium_error=scale.systematic_error,
        stationary_until=scale.stationary_until,
        hump=Bracketed(forks, search, upper_bound, variance, None, len(tail)),
        warnings=tuple(warnings),
    )
