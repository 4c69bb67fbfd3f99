"""Carry out a plan: choose the estimator, refuse what would take days, and simulate."""

import math
from dataclasses import replace

from analysis.experiment.journal import CHECKPOINT_SECONDS, Journal, Pace
from analysis.experiment.machine import SIMULATING, Machine, duration
from analysis.experiment.pilots.runner import PILOTS_SHARE
from analysis.experiment.pilots.small_jumps import small_jump, starts_of_small_jumps
from analysis.experiment.planning.outline import companion_task, task_of
from analysis.experiment.stopping import Target
from analysis.inputs.sections import Sampling
from analysis.inputs.study import Study
from analysis.legacy.format_one import corrected
from analysis.records.plan import Autocorrelation, Bracketed, Companion, Located, Plan, Sampler
from analysis.records.results import Run
from analysis.statistics.estimates import evaluate
from kmc.activity import working_seconds
from kmc.ensemble.blocks import Job, Purpose
from kmc.ensemble.driver import Ensemble, Goal
from kmc.ensemble.trial import Aim, Trial, choose
from kmc.errors import InputError
from kmc.estimators.base import Task
from kmc.estimators.bundled import Bundled
from kmc.estimators.direct import Direct
from kmc.estimators.small_jumps import SmallJumps

_LONG_BLOCK_SECONDS = 4.0
_NUDGE_SHARE, _SMALL_JUMPS_SHARE = 0.25, 0.5  # of the hump's work, for φ
_DEFAULT_TRAJECTORIES = 10**7
_DEFAULT_SECONDS, _LONGEST_DEFAULT = 20, 60  # of one core, where nothing limits a run
_USUAL_HUMP = 0.1  # assumed where there is no theory


def _default_trajectories(trial: Trial) -> int:
    """Fewer than the usual number if those would take long."""
    affordable = _DEFAULT_SECONDS / trial.seconds(1e6) * 1e6
    return int(
        min(max(float(f"{affordable:.0e}"), 16 * trial.estimator.bundle), _DEFAULT_TRAJECTORIES)
    )


def _expected_samples(plan: Plan, trial: Trial, sampling: Sampling) -> float:
    cap = float(sampling.trajectories or "inf")
    if sampling.target_error is None:
        return cap
    exact = plan.exact_K_max
    if exact == 0 and not (sampling.trajectories or sampling.max_seconds):
        raise InputError(
            "there is no hump, so ensemble.target_error can never be met; give "
            "ensemble.trajectories"
        )
    variance = trial.estimator.variance_guess() if trial.variance is None else trial.variance
    wanted = sampling.target_error * (_USUAL_HUMP if exact is None else exact) * plan.scale
    return min(cap, max(variance / wanted / wanted, 16)) if wanted else cap


def _judged_at(plan: Plan, task: Task) -> list[int]:
    """The marks at which estimators are compared."""
    if isinstance(plan.hump, Located):
        return [plan.hump.peak_mark]
    return task.later_points


def _by_small_jumps(phi: Autocorrelation, study: Study, main: Trial) -> Trial:
    """They take the hump's kernel."""
    starts = starts_of_small_jumps(study, phi.step)
    jumps = [small_jump(study, start, phi.times, phi.burn_in) for start in starts]
    estimator = SmallJumps(Bundled if main.estimator.bundle > 1 else Direct, jumps)
    return Trial(estimator, estimator.expected_events())


def _companion(
    plan: Plan, study: Study, main: Trial, seed: int
) -> tuple[Job | None, Companion | None]:
    """φ gets a fixed share of the work, however little that tells of it."""
    if not isinstance(plan.hump, Bracketed) or (phi := plan.hump.phi) is None:
        return None, None
    chosen = plan.sampler.companion if plan.sampler else None
    if phi.step:
        trial, share = _by_small_jumps(phi, study, main), _SMALL_JUMPS_SHARE
    else:
        task, name = companion_task(phi, study), chosen.estimator if chosen else "auto"
        trial, share = choose(task, list(range(task.points)), name, "rejection_free"), _NUDGE_SHARE
    if chosen is None:
        samples, bundle = share * main.block_size * main.work / trial.work, trial.estimator.bundle
        size = int(min(max(samples, trial.estimator.lanes), 4 * main.block_size)) // bundle * bundle
        chosen = Companion(trial.estimator.name, size, math.ceil(min(size / samples, 1e18)))
    return Job(trial.estimator, seed, chosen.block_size, Purpose.COMPANION), chosen


def _aim(plan: Plan, sampling: Sampling) -> Aim:
    error = (
        sampling.target_error
        and sampling.target_error * (plan.exact_K_max or _USUAL_HUMP) * plan.scale
    )
    open_ended = not (sampling.trajectories or sampling.target_error)
    seconds = sampling.max_seconds or (_LONGEST_DEFAULT if open_ended else math.inf)
    if isinstance(plan.hump, Bracketed) or plan.burn_in:
        seconds *= 1 - PILOTS_SHARE
    return Aim(error, sampling.trajectories or math.inf, seconds)


def _prepare(plan: Plan, study: Study, sampling: Sampling) -> tuple[Job, Trial, Sampler]:
    task, (seed,), stored = task_of(plan, study), plan.seeds, plan.sampler
    task = replace(task, bundle_width=stored.bundle_width if stored else None)
    asked = stored or sampling
    trial = choose(
        task, _judged_at(plan, task), asked.estimator, asked.kernel, _aim(plan, sampling)
    )
    size = stored.block_size if stored else trial.block_size
    second, companion = _companion(plan, study, trial, seed)
    stride = companion.stride if companion else 1
    job = corrected(Job(trial.estimator, seed, size, companion=second, stride=stride), plan)
    event_size = task.recorded.event_size if task.recorded.event_size < math.inf else None
    name, kernel = trial.estimator.name, trial.estimator.kernel
    return (
        job,
        trial,
        Sampler(name, size, event_size, companion, kernel, trial.estimator.rare_events()),
    )


def sample(
    plan: Plan,
    earlier: Ensemble | None,
    study: Study,
    machine: Machine,
    journal: Journal,
    notes: list[str],
    spent: float,
) -> Run:
    """The result of a plan, with the `earlier` samples kept. So many of ensemble.max_seconds are
    `spent` on other things."""
    sampling = study.ensemble
    if sampling.trajectories == 0:
        return evaluate(plan, earlier, notes)

    machine.progress("Preparing the kernels", None)
    began = working_seconds()
    job, trial, sampler = _prepare(plan, study, sampling)
    if not machine.client:  # now, while Ctrl-C can still end the compiler
        job.compile()
    left = max((sampling.max_seconds or math.inf) - spent - (working_seconds() - began), 0)
    if not (sampling.trajectories or sampling.target_error or sampling.max_seconds):
        sampling = sampling.model_copy(update={"trajectories": _default_trajectories(trial)})
    remaining = _expected_samples(plan, trial, sampling) - (earlier.count if earlier else 0)
    machine.check_cost(trial, remaining, sampling.max_seconds)
    table = sampling.model_dump(exclude_none=True) | {
        "seed": job.seed,
        "estimator": sampler.estimator,
    }
    if not isinstance(bundles := study.system.kernel_part.bundles, str):
        table["kernel"] = sampler.kernel  # only lattices have a choice
    elif study.system.observables_part.sites and sampling.kernel == "auto" and not plan.sampler:
        lost = f"The multispin kernel {bundles}. So it runs on "
        plan = replace(plan, notes=(*plan.notes, f"{lost}rejection_free, which may be far slower."))
    plan = replace(plan, provenance=plan.provenance.with_ensemble(table), sampler=sampler)

    block_seconds = trial.seconds(job.block_size)
    if journal.lasting and block_seconds > _LONG_BLOCK_SECONDS:
        lost = "and a stop loses the blocks that are unfinished"
        notes = [
            *notes,
            f"One block of trajectories takes about {duration(block_seconds)}, {lost}.",
        ]
    is_brief = not spent and machine.seconds(trial, remaining) < CHECKPOINT_SECONDS / 2
    # This keeps the seed, the theory and the pilots' findings.
    if journal.lasting and earlier is None and not is_brief:
        with machine.interrupts.held():
            journal.keep(evaluate(plan, Ensemble.empty(job), notes))

    target = Target(plan, sampling.target_error) if sampling.target_error else None
    goal = Goal(sampling.trajectories, left if sampling.max_seconds else None, target)
    pace, before = Pace(), earlier.seconds if earlier else 0.0

    def watch(ensemble: Ensemble) -> None:
        shares = (
            ensemble.count / (goal.trajectories or math.inf),
            (ensemble.seconds - before) / (goal.max_seconds or math.inf),
            target.fraction if target else 0,
        )
        machine.show(f"{SIMULATING} ({sampler.estimator})", min(max(shares), 1))
        if journal.lasting and ensemble.count != goal.trajectories:
            pace.now_and_then(lambda: journal.keep(evaluate(plan, ensemble, notes)))
        if target and not goal.trajectories:  # a hump may turn out far lower than was assumed
            machine.check_cost(trial, target.least_needed, sampling.max_seconds)

    with machine.interrupts.held():
        ensemble = machine.simulate(job, goal, block_seconds, earlier, watch)
        if ensemble.stopped_by == "max_seconds" and not ensemble.count:
            needed = duration(block_seconds)
            notes = [
                *notes,
                f"ensemble.max_seconds left too little time: one block takes about {needed}.",
            ]
        return evaluate(plan, ensemble, notes)
