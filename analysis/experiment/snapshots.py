"""Snapshots of one trajectory, which is simulated for them alone."""

from dataclasses import replace

import numpy as np

from analysis.experiment.machine import Machine, duration
from analysis.inputs.study import Study
from analysis.records.plan import Plan
from analysis.records.results import Run, Snapshots
from kmc.ensemble.snapshots import snapshots
from kmc.ensemble.trial import WORK_PER_SECOND
from kmc.errors import InputError
from kmc.estimators.base import Task
from kmc.estimators.route import expected_events, route
from kmc.models.spins.family import SpinSystem
from kmc.protocol import marks_at

MAX_SITES = 2**23  # in all the snapshots together
_MAX_SECONDS = 600


def require_snapshots_fit(study: Study) -> None:
    model, times = study.model, study.output.snapshots
    if not times:
        return
    if not (isinstance(model, SpinSystem) and model.is_lattice):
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
        return Task(study.model, history.scaled(study.units.k_B), marks, burn_in=plan.burn_in)
    history = plan.history.scaled(study.units.k_B)
    return Task(study.model, history, marks_at(history, times), burn_in=plan.burn_in)


def require_snapshots_in_reach(study: Study, plan: Plan) -> None:
    """Those of a hump may lie beyond the run's own times."""
    if study.output.snapshots and plan.hump:
        task = _task(study, plan, plan.hump.t_w)
        seconds = expected_events(task, route(task)) * study.model.event_cost / WORK_PER_SECOND
        if seconds > _MAX_SECONDS and task.marks[1][-1] > plan.history.stages[1].duration:
            raise InputError(
                f"output.snapshots goes to s = {task.marks[1][-1]:g}, which one trajectory takes "
                f"about {duration(seconds)} to reach; the hump is over by {plan.times[-1]:.3g}, so "
                "list earlier times"
            )


def with_snapshots(run: Run, study: Study, machine: Machine) -> Run:
    """A hump's follow the waiting time that the run has found."""
    plan, model, kmc = run.plan, study.model, run.summary.kmc
    if not study.output.snapshots or run.summary.partial:
        return run
    assert isinstance(model, SpinSystem)
    machine.progress("Taking the snapshots", None)
    task = _task(study, plan, (kmc and kmc.t_w) or (plan.hump.t_w if plan.hump else 0.0))
    indices = snapshots(task, plan.seeds[0], machine.interrupts.check)
    values = np.arange(model.value_count) if model.spin_values is None else model.spin_values
    lattices = indices.reshape(-1, *[model.size] * model.dimension)
    found = Snapshots(np.unique(study.output.snapshots), lattices, values.astype(float))
    return replace(run, snapshots=found)
