"""Snapshots of one trajectory, which is simulated for them alone."""

from dataclasses import replace

import numpy as np

from analysis.experiment.machine import Machine, duration
from analysis.inputs.study import Study
from analysis.records.plan import Plan
from analysis.records.results import Run, Snapshots
from kmc.activity import working_seconds
from kmc.ensemble.snapshots import snapshots
from kmc.ensemble.trial import WORK_PER_SECOND
from kmc.errors import InputError
from kmc.estimators.base import Task
from kmc.estimators.route import expected_events, route
from kmc.protocol import marks_at

MAX_SITES = 2**23  # in all the snapshots together
_MAX_SECONDS = 600
_SLOWER = 3  # than the estimate of their time, they may be
_MOST_SHARE = 0.25  # of ensemble.max_seconds
_GRACE = 1.0  # seconds that they get in any case, since the samples may overrun by as much


def require_snapshots_fit(study: Study) -> None:
    model, times = study.system, study.output.snapshots
    if not times:
        return
    if (sites := model.observables_part.sites) is None or sites.torus is None:
        raise InputError("output.snapshots are pictures of a lattice, and this is none; remove it")
    if len(set(times)) * model.sites > MAX_SITES:
        raise InputError(
            f"output.snapshots may hold {MAX_SITES:,} sites in all, which is "
            f"{MAX_SITES // model.sites} snapshots of this lattice; list fewer, or lower model.size"
        )
    if study.protocol.stages is not None:
        marks_at(study.protocol.history(), times, "output.snapshots")


def _task(study: Study, plan: Plan, t_w: float) -> Task:
    times = np.unique(study.output.snapshots or ())
    if plan.hump:
        history, marks = study.protocol.history(t_w, times[-1]), (np.empty(0), times)
        return Task(study.system, history.for_the_model(study.control), marks, burn_in=plan.burn_in)
    history = plan.history.for_the_model(study.control)
    return Task(study.system, history, marks_at(history, times), burn_in=plan.burn_in)


def _estimated_seconds(study: Study, task: Task) -> float:
    return (
        expected_events(task, route(task)) * study.system.kernel_part.event_cost / WORK_PER_SECOND
    )


def seconds_for_snapshots(study: Study, plan: Plan) -> float:
    """The part of ensemble.max_seconds that is kept for them."""
    if not (study.output.snapshots and study.ensemble.max_seconds):
        return 0.0
    seconds = _estimated_seconds(study, _task(study, plan, plan.hump.t_w if plan.hump else 0.0))
    return min(_SLOWER * seconds, _MOST_SHARE * study.ensemble.max_seconds)


def require_snapshots_in_reach(study: Study, plan: Plan) -> None:
    """Those of a hump may lie beyond the run's own times."""
    if study.output.snapshots and plan.hump:
        task = _task(study, plan, plan.hump.t_w)
        seconds = _estimated_seconds(study, task)
        if seconds > _MAX_SECONDS and task.marks[1][-1] > plan.history.stages[1].duration:
            raise InputError(
                f"output.snapshots goes to s = {task.marks[1][-1]:g}, which one trajectory takes "
                f"about {duration(seconds)} to reach; the hump is over by {plan.times[-1]:.3g}, so "
                "list earlier times"
            )


def with_snapshots(run: Run, study: Study, machine: Machine, seconds: float) -> Run:
    """With as many as can be taken in so many seconds. A hump's follow the waiting time that the
    run has found."""
    plan, model, kmc = run.plan, study.system, run.summary.kmc
    if not study.output.snapshots or run.summary.partial:
        return run
    sites = model.observables_part.sites
    assert sites is not None and sites.torus is not None
    machine.progress("Taking the snapshots", None)
    deadline = working_seconds() + max(seconds, _GRACE)

    def goes_on() -> bool:
        machine.interrupts.check()
        return working_seconds() < deadline

    task = _task(study, plan, (kmc and kmc.t_w) or (plan.hump.t_w if plan.hump else 0.0))
    times, indices = np.unique(study.output.snapshots), snapshots(task, plan.seeds[0], goes_on)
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
