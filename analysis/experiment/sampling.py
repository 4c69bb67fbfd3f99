"""Carry out a plan: choose the estimator, refuse what would take days, and simulate."""

import json
import time
from collections.abc import Callable

import xarray as xr

from analysis.experiment.machine import Machine, duration
from analysis.inputs.sections import Sampling
from analysis.statistics.estimates import evaluate, precise_enough
from analysis.storage.netcdf import seeds_of, settings_of, to_json
from analysis.storage.sums import ensemble_of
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


def _expected_samples(plan: xr.Dataset, trial: Trial, sampling: Sampling) -> float:
    cap = float(sampling.trajectories or "inf")
    if sampling.target_error is None:
        return cap
    exact = json.loads(plan.attrs["theory"])["exact"]
    if exact and not exact["K_max"] and not (sampling.trajectories or sampling.max_seconds):
        raise InputError(
            "there is no hump, so ensemble.target_error can never be met; give "
            "ensemble.trajectories"
        )
    variance = trial.estimator.variance_guess() if trial.variance is None else trial.variance
    # Without a theory, assume a hump of ordinary height.
    wanted = sampling.target_error * (exact["K_max"] if exact else 0.1) * plan.attrs["scale"]
    return min(cap, max(variance / wanted / wanted, 1000)) if wanted else cap


def _fraction(plan: xr.Dataset, sampling: Sampling, ensemble: Ensemble, seconds: float) -> float:
    """How near the run is to whichever of its limits comes first."""
    shares = [
        ensemble.count / (sampling.trajectories or 1e300),
        seconds / (sampling.max_seconds or 1e300),
    ]
    if sampling.target_error and ensemble.count > 1:
        top = ensemble.whole.at([int(plan.attrs["peak_mark"])])
        if top.count and top.error[0, 0] > 0:
            shares.append((sampling.target_error * top.mean[0, 0] / top.error[0, 0]) ** 2)
    return float(min(max(shares), 1))


def sample(
    plan: xr.Dataset,
    task: Task,
    sampling: Sampling,
    machine: Machine,
    checkpoint: Callable[[xr.Dataset], None] | None = None,
    notes: list[str] | None = None,
) -> xr.Dataset:
    """The result of a plan. If the plan is an earlier result, its samples are kept."""
    earlier, notes = ensemble_of(plan), list(notes or [])
    if sampling.trajectories == 0:
        return evaluate(plan, earlier, notes)

    machine.progress("Preparing the kernels", None)
    judged_at = (
        [int(plan.attrs["peak_mark"])] if "peak_mark" in plan.attrs else list(range(task.points))
    )
    trial = choose(task, plan.attrs.get("estimator", sampling.estimator), judged_at)
    if not (sampling.trajectories or sampling.target_error or sampling.max_seconds):
        sampling = sampling.model_copy(update={"trajectories": _default_trajectories(trial)})
    remaining = _expected_samples(plan, trial, sampling) - (earlier.count if earlier else 0)
    machine.check_cost(trial, remaining, sampling.max_seconds)

    (seed,), settings = seeds_of(plan), settings_of(plan)
    job = Job(trial.estimator, seed, int(plan.attrs.get("block_size", trial.block_size)))
    settings["ensemble"] = sampling.model_dump(exclude_none=True) | {
        "seed": seed,
        "estimator": job.estimator.name,
    }
    plan = plan.assign_attrs(
        settings=to_json(settings), estimator=job.estimator.name, block_size=job.block_size
    )
    block_seconds = trial.seconds(job.block_size)
    if checkpoint and block_seconds > CHECKPOINT_SECONDS:
        notes.append(
            f"One block of trajectories takes about {duration(block_seconds)}, and a stop loses "
            "the blocks that are unfinished."
        )

    if checkpoint and earlier is None:  # keeps the seed and the theory
        checkpoint(evaluate(plan, Ensemble.empty(job), notes))
    began, due = time.monotonic(), CHECKPOINT_SECONDS / 4

    def watch(ensemble: Ensemble) -> None:
        nonlocal due
        elapsed = time.monotonic() - began
        machine.progress(
            f"Simulating ({job.estimator.name})", _fraction(plan, sampling, ensemble, elapsed)
        )
        if checkpoint and elapsed >= due and ensemble.count != sampling.trajectories:
            checkpoint(evaluate(plan, ensemble, notes))
            # Sooner at first, so that even a run that is killed again and again gets on.
            due = time.monotonic() - began + min(elapsed, CHECKPOINT_SECONDS)

    rule = precise_enough(plan, sampling.target_error) if sampling.target_error else None
    goal = Goal(sampling.trajectories, sampling.max_seconds, rule)
    return evaluate(plan, machine.simulate(job, goal, block_seconds, earlier, watch), notes)
