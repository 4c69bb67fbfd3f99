"""The plan of a hump that the samples themselves must find."""

import math
from contextlib import suppress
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
from analysis.experiment.machine import Machine
from analysis.experiment.pilots import OutOfTime, PilotRunner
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
from analysis.experiment.resolution import against_a_coarser
from analysis.experiment.search import (
    FURTHER,
    GROWTH,
    ROUGH,
    ROUGH_ERROR,
    SYSTEMATIC_SHARE,
    TRAJECTORIES,
)
from analysis.experiment.search.fall import find_range, follow_hump
from analysis.experiment.search.pilot import Pilot, Scale
from analysis.experiment.search.settling import ROUGHLY, Precision, equilibrium_of, settling_of
from analysis.experiment.search.wait import find_wait
from analysis.experiment.statistics.samples import ENOUGH_GROUPS, LATE
from analysis.store.journal import Journal
from analysis.store.plan import Autocorrelation, Bracketed, Plan, SimulatedQuench
from analysis.theory.hump import why_no_linear_response
from kmc.arrays import Array
from kmc.core.conditions import Condition
from kmc.core.history import LONGEST
from kmc.core.protocol import Jumps
from kmc.errors import InputError
from kmc.sampling.cluster import ClusterTrouble
from kmc.sampling.estimator import RARE_EVENTS, Task
from kmc.sampling.small_jumps import STEPS
from kmc.sampling.tally import Tally

# The direct quench that is drawn beside a hump.
_QUENCH_AIM, _QUENCH_POINTS = "following the direct quench", 48
_EARLIEST = 1e-3  # of t_w: where it is first recorded
_QUENCH_ERROR = 0.002  # in K*: about the width of its line
_QUENCH_SHARE = 0.05  # of the search's work
COARSE_QUENCH = (
    "The direct quench was simulated on the coarse_grained kernel, which is not exact. Its error "
    "bars allow for the bias."
)


def _precision(experiment: Experiment, runner: PilotRunner, tests: int, error: float) -> Precision:
    """For so many tests that together may leave that error. The run's limits bound their effort."""
    by_count = (experiment.ensemble.trajectories or math.inf) / TRAJECTORIES
    by_time = runner.left / (2 * tests * GROWTH)  # for both sides, and a step more
    return Precision(error / math.sqrt(tests), max(min(by_count, by_time), 1))


def tested_closer(
    plan: Plan, experiment: Experiment, machine: Machine, factor: float, seconds: float
) -> Plan:
    """The same plan, once its equilibria have been tested to leave that factor less open; if that
    can be done in so many seconds."""
    assert isinstance(plan.hump, Bracketed)
    runner, settling = PilotRunner(experiment, machine, Journal()), settling_of(experiment)
    runner.limit, jumps, tests = runner.limit and seconds, experiment.jumps, {}
    if plan.burn_in and experiment.settling_time is None:
        tests["start"] = settling(experiment, runner, jumps.start, True, least_time=plan.burn_in)
    if marks := plan.hump.tail:  # they span as long as the equilibrium took to settle
        time = marks * (plan.marks[1][-1] - plan.marks[1][-2])
        tests["end"] = settling(experiment, runner, jumps.end, False, least_time=time)
    precision = _precision(experiment, runner, len(tests), plan.equilibrium_error / factor)
    with suppress(OutOfTime):
        found = {name: test.once_more(precision) for name, test in tests.items()}
        error = math.hypot(*(each.systematic_error for each in found.values()))
        of_others = found["start"].of_others if "start" in found else None
        return replace(plan, equilibrium_error=error, start_errors=of_others or None)
    return plan


def plan_alone(experiment: Experiment, runner: PilotRunner) -> Plan:
    """Rough equilibria are enough to see the hump. Its height then says how closely they must be
    tested."""
    pilot = Pilot(experiment, runner, Precision() if experiment.baseline.ages else ROUGHLY)
    rough, estimate, guess = pilot.scale, None, 0.0
    if not experiment.baseline.ages and (rough.start.time or rough.end.time):
        pilot.settle(Precision(ROUGH_ERROR * rough.K_range * abs(rough.height), is_rough=True))
        forks = find_wait(pilot).forks
        estimate, guess = follow_hump(pilot, forks)[0], forks[-1] / GROWTH
        precision, target = Precision(), experiment.ensemble.target_error
        if target and estimate.low:
            error = SYSTEMATIC_SHARE * target * estimate.height * abs(rough.height)
            tests = 2 if rough.start.time and rough.end.time else 1
            precision = _precision(experiment, runner, tests, error)
        pilot.settle(precision)
        if pilot.scale.start.time >= FURTHER * rough.start.time > 0:  # a slow variable has shown
            estimate = None
    wait = find_wait(pilot, guess)
    span = find_range(pilot, wait, estimate)
    plan = forked_plan(experiment, pilot.scale, wait.forks, span)
    t_w, last = float(np.median(wait.forks)), min(span.last, float(plan.times[-1]))
    first = max(span.first, _EARLIEST * t_w) if t_w else span.first
    plan = _with_quench(plan, pilot, first, max(t_w + last, 10 * first))
    return with_linear(plan, experiment, span, runner)


def _with_quench(plan: Plan, pilot: Pilot, first: float, last: float) -> Plan:
    """It is a pilot, so it does not grow with the run. The time limit may leave no room for it."""
    jumps, runner, height = pilot.experiment.jumps, pilot.runner, pilot.scale.height
    if not runner.affords(1):
        return plan
    times = np.geomspace(first, last, _QUENCH_POINTS)
    most = max(_QUENCH_SHARE * runner.spent, ROUGH)

    def progress(tally: Tally, spent: float) -> float:
        error = float(tally.error[0].max() / height)
        return max((_QUENCH_ERROR / error) ** 2 if error else 0, spent / most)

    def read(tally: Tally) -> tuple[Array, Array]:
        return tally.mean[:1], abs(height) * pilot.samples(tally).error[None]

    task = Task.of_one_jump(jumps.start, jumps.end, jumps.end, times)
    trial = pilot.trial_of(_QUENCH_AIM, task, _QUENCH_ERROR, most)
    tally = runner.sample(_QUENCH_AIM, trial, progress)
    (mean,), (error,) = read(tally)
    if not trial.estimator.is_exact:
        unseen = RARE_EVENTS * trial.estimator.rare_events().effects(tally.count)[0]
        bias = against_a_coarser(trial, tally, read, runner).systematic_error[0]
        error = np.hypot(np.maximum(error, unseen), bias)
        plan = replace(plan, notes=(*plan.notes, COARSE_QUENCH))
    quench = SimulatedQuench(times, trial.estimator.task.origin[0] + mean, error)
    return replace(plan, simulated_quench=quench)


def forked_plan(experiment: Experiment, scale: Scale, forks: Array, span: Range) -> Plan:
    """Simulation alone, from what its pilots found, without a linear prediction."""
    s, end = output_times(experiment.output, span.first, span.last), experiment.jumps.end
    after, shown, search = mixed(s, search_times(s, span.first, span.last))
    waiting, tail = np.union1d(waiting_marks(forks[0]), forks), np.empty(0)
    if scale.is_rough:
        waiting = np.union1d(0, waiting)
    if time := scale.end.time:  # the equilibrium is averaged over as long as it took to settle
        settled = max(time / 2 - after[-1] * (end.quickest == end), 0)
        tail = after[-1] + settled + time * np.linspace(0, 1, len(LATE) + 1)[1:]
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
        sampled_start=scale.is_rough,
        scale=scale.height,
        burn_in=scale.start.time,
        equilibrium_error=math.hypot(scale.start.systematic_error, scale.end.systematic_error),
        start_errors=scale.start.of_others or None,
        stationary_until=min(scale.start.tested_until, scale.end.tested_until),
        likely_K_max=span.height,
        hump=Bracketed(forks, search, upper_bound, variance, None, len(tail)),
        warnings=tuple(warnings),
    )


# How a run without theory simulates φ, for its linear prediction.
USUAL_STEP = 0.2  # of a small jump: that share of the control's scale, in its coupling
_MOST_STEPS = 4  # of those, in the first jump of a run whose samples can resolve them
_LEAST_X = 1e-4  # no affordable φ is precise enough to show a lower value


def starts_of_small_jumps(jumps: Jumps, step: float) -> list[Condition]:
    values = (jumps.axis.stepped_in_coupling(jumps.final, step * steps) for steps in STEPS)
    return list(map(jumps.axis.at, values))


def burn_in_of_small_jumps(
    experiment: Experiment, runner: PilotRunner, step: float, precision: Precision
) -> float:
    """That of the slowest start. Of a key, either end may be that."""
    starts = sorted(
        starts_of_small_jumps(experiment.jumps, step), key=lambda held: (held.T, held.X)
    )
    slow = (starts[0], starts[-1]) if experiment.family.key else starts[:1]
    found = (equilibrium_of(experiment, runner, start, as_start=True)(precision) for start in slow)
    return max(each.time for each in found)


def small_jump(
    experiment: Experiment, start: Condition, times: Array, burn_in: float = 0.0
) -> Task:
    """From that start to T, recorded at the jump and at those times."""
    end, times = experiment.jumps.end, np.append(0, times)
    return Task.of_one_jump(start, end, end, times, burn_in=burn_in, chosen=experiment.followed)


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
        burn_in = burn_in_of_small_jumps(experiment, runner, USUAL_STEP, Precision(effort=ROUGH))
    except ClusterTrouble:
        raise
    except InputError as refusal:
        cause = str(refusal).partition(". ")[0]
        return None, f"the starts of the small jumps that give φ could not be prepared ({cause})"
    return replace(phi, step=USUAL_STEP, burn_in=burn_in), ""


def with_linear(plan: Plan, experiment: Experiment, span: Range, runner: PilotRunner) -> Plan:
    assert isinstance(plan.hump, Bracketed)
    never = _why_never_linear(experiment)
    phi, absence = (None, never) if never else _autocorrelation(experiment, span, runner)
    if not phi:
        return remarking(plan, f"There is no linear prediction: {absence}.", is_normal=bool(never))
    return replace(plan, hump=replace(plan.hump, phi=phi))
