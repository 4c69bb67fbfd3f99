"""Snapshots of one trajectory, which is simulated for them alone."""

from dataclasses import replace

import numpy as np

from analysis.experiment.experiment import Experiment
from analysis.experiment.machine import Machine, duration
from analysis.store.plan import Plan
from analysis.store.results import Run, Snapshots
from kmc.core.activity import working_seconds
from kmc.core.history import marks_at
from kmc.errors import InputError
from kmc.sampling.estimator import Task
from kmc.sampling.paths import snapshots
from kmc.sampling.route import expected_events, route
from kmc.sampling.trial import WORK_PER_SECOND

MAX_SITES = 2**23  # in all the snapshots together
_MAX_SECONDS = 600
_SLOWER = 3  # than the estimate of their time, they may be
_MOST_SHARE = 0.25  # of ensemble.max_seconds
_GRACE = 1.0  # seconds that they get in any case, since the samples may overrun by as much


def require_snapshots_fit(experiment: Experiment) -> None:
    model, times = experiment.family.model, experiment.output.snapshots
    if not times:
        return
    if (sites := experiment.family.observables.sites) is None or sites.torus is None:
        raise InputError("output.snapshots are pictures of a lattice, and this is none; remove it")
    if len(set(times)) * model.sites > MAX_SITES:
        raise InputError(
            f"output.snapshots may hold {MAX_SITES:,} sites in all, which is "
            f"{MAX_SITES // model.sites} snapshots of this lattice; list fewer, or lower model.size"
        )
    if not experiment.kovacs:
        marks_at(experiment.protocol.durations, times, "output.snapshots")


def _task(experiment: Experiment, plan: Plan, t_w: float) -> Task:
    times = np.unique(experiment.output.snapshots or ())
    if plan.hump:
        protocol = experiment.jumps.protocol(t_w, times[-1])
        return Task(protocol, (np.empty(0), times), burn_in=plan.burn_in)
    return Task(
        experiment.protocol, marks_at(experiment.protocol.durations, times), burn_in=plan.burn_in
    )


def _estimated_seconds(task: Task) -> float:
    return expected_events(task, route(task)) * task.model.kernel_part.event_cost / WORK_PER_SECOND


def seconds_for_snapshots(experiment: Experiment, plan: Plan) -> float:
    """The part of ensemble.max_seconds that is kept for them."""
    if not (experiment.output.snapshots and experiment.ensemble.max_seconds):
        return 0.0
    seconds = _estimated_seconds(_task(experiment, plan, plan.hump.t_w if plan.hump else 0.0))
    return min(_SLOWER * seconds, _MOST_SHARE * experiment.ensemble.max_seconds)


def require_snapshots_in_reach(experiment: Experiment, plan: Plan) -> None:
    """Those of a hump may lie beyond the run's own times."""
    if experiment.output.snapshots and plan.hump:
        task = _task(experiment, plan, plan.hump.t_w)
        seconds = _estimated_seconds(task)
        if seconds > _MAX_SECONDS and task.marks[1][-1] > plan.timeline.duration[1]:
            raise InputError(
                f"output.snapshots goes to s = {task.marks[1][-1]:g}, which one trajectory takes "
                f"about {duration(seconds)} to reach; the hump is over by {plan.times[-1]:.3g}, so "
                "list earlier times"
            )


def with_snapshots(run: Run, experiment: Experiment, machine: Machine, seconds: float) -> Run:
    """With as many as can be taken in so many seconds. A hump's follow the waiting time that the
    run has found."""
    plan, model, kmc = run.plan, experiment.family.model, run.summary.kmc
    if not experiment.output.snapshots or run.summary.partial:
        return run
    sites = model.observables_part.sites
    assert sites is not None and sites.torus is not None
    machine.progress("Taking the snapshots", None)
    deadline = working_seconds() + max(seconds, _GRACE)

    def goes_on() -> bool:
        machine.interrupts.check()
        return working_seconds() < deadline

    task = _task(experiment, plan, (kmc and kmc.t_w) or (plan.hump.t_w if plan.hump else 0.0))
    times, indices = np.unique(experiment.output.snapshots), snapshots(task, plan.seeds[0], goes_on)
    if len(indices) < len(times):
        warning = (
            f"ensemble.max_seconds ran out before the snapshot at {plan.axis} = "
            f"{times[len(indices)]:g}. Raise it and use --resume, or list earlier times."
        )
        summary = run.summary.model_copy(update={"warnings": [*run.summary.warnings, warning]})
        run = replace(run, summary=summary)
    if not len(indices):
        return run
    values = np.arange(sites.values) if sites.numbers is None else sites.numbers
    lattices = indices.reshape(-1, *sites.torus.shape)
    return replace(run, snapshots=Snapshots(times[: len(indices)], lattices, values.astype(float)))
