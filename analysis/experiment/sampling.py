"""Carry out a plan: choose the estimator, refuse what would take days, and simulate."""

import time
from dataclasses import replace

from analysis.experiment.journal import Journal
from analysis.experiment.machine import Machine, duration
from analysis.inputs.sections import Sampling
from analysis.records.plan import Plan, Sampler
from analysis.records.results import Run
from analysis.statistics.estimates import evaluate
from analysis.statistics.reading import precise_enough
from kmc.ensemble.blocks import Job
from kmc.ensemble.driver import Ensemble, Goal
from kmc.ensemble.trial import Trial, choose
from kmc.errors import InputError
from kmc.estimators.base import Task

CHECKPOINT_SECONDS = 4.0
_DEFAULT_TRAJECTORIES = 10**7
_DEFAULT_SECONDS = 20


def _default_trajectories(trial: Trial) -> int:
    """Fewer than the usual number if those would take long."""
    affordable = _DEFAULT_SECONDS / trial.seconds(1e6) * 1e6
    return int(min(max(float(f"{affordable:.0e}"), 256), _DEFAULT_TRAJECTORIES))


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
    # Without a theory, assume a hump of ordinary height.
    wanted = sampling.target_error * (0.1 if exact is None else exact) * plan.scale
    return min(cap, max(variance / wanted / wanted, 1000)) if wanted else cap


def _fraction(plan: Plan, sampling: Sampling, ensemble: Ensemble, seconds: float) -> float:
    """How near the run is to whichever of its limits comes first."""
    shares = [
        ensemble.count / (sampling.trajectories or 1e300),
        seconds / (sampling.max_seconds or 1e300),
    ]
    if plan.hump and sampling.target_error and ensemble.count > 1:
        top = ensemble.whole.at([plan.hump.peak_mark])
        if top.count and top.error[0, 0] > 0:
            shares.append((sampling.target_error * top.mean[0, 0] / top.error[0, 0]) ** 2)
    return float(min(max(shares), 1))


def sample(
    plan: Plan,
    earlier: Ensemble | None,
    task: Task,
    sampling: Sampling,
    machine: Machine,
    journal: Journal,
    notes: list[str],
) -> Run:
    """The result of a plan, with the `earlier` samples kept."""
    if sampling.trajectories == 0:
        return evaluate(plan, earlier, notes)

    machine.progress("Preparing the kernels", None)
    judged_at = [plan.hump.peak_mark] if plan.hump else list(range(task.points))
    trial = choose(task, plan.sampler.estimator if plan.sampler else sampling.estimator, judged_at)
    if not (sampling.trajectories or sampling.target_error or sampling.max_seconds):
        sampling = sampling.model_copy(update={"trajectories": _default_trajectories(trial)})
    remaining = _expected_samples(plan, trial, sampling) - (earlier.count if earlier else 0)
    machine.check_cost(trial, remaining, sampling.max_seconds)

    (seed,), sampler = plan.seeds, plan.sampler or Sampler(trial.estimator.name, trial.block_size)
    job = Job(trial.estimator, seed, sampler.block_size)
    table = sampling.model_dump(exclude_none=True) | {"seed": seed, "estimator": sampler.estimator}
    plan = replace(plan, provenance=plan.provenance.with_ensemble(table), sampler=sampler)
    block_seconds = trial.seconds(job.block_size)
    if journal.lasting and block_seconds > CHECKPOINT_SECONDS:
        notes.append(
            f"One block of trajectories takes about {duration(block_seconds)}, and a stop loses "
            "the blocks that are unfinished."
        )

    if journal.lasting and earlier is None:  # keeps the seed and the theory
        with machine.interrupts.held():
            journal.keep(evaluate(plan, Ensemble.empty(job), notes))
    began, due = time.monotonic(), CHECKPOINT_SECONDS / 4

    def watch(ensemble: Ensemble) -> None:
        nonlocal due
        elapsed = time.monotonic() - began
        machine.show(
            f"Simulating ({job.estimator.name})", _fraction(plan, sampling, ensemble, elapsed)
        )
        if journal.lasting and elapsed >= due and ensemble.count != sampling.trajectories:
            journal.keep(evaluate(plan, ensemble, notes))
            # Sooner at first, so that even a run that is killed again and again gets on.
            due = time.monotonic() - began + min(elapsed, CHECKPOINT_SECONDS)

    rule = precise_enough(plan, sampling.target_error) if sampling.target_error else None
    goal = Goal(sampling.trajectories, sampling.max_seconds, rule)
    with machine.interrupts.held():
        return evaluate(plan, machine.simulate(job, goal, block_seconds, earlier, watch), notes)
