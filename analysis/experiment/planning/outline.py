"""What every plan begins with, and the tasks that a plan stands for."""

import secrets
from dataclasses import replace

import numpy as np

from analysis.experiment.pilot import settling
from analysis.inputs.study import Study
from analysis.records.plan import Bracketed, Plan
from analysis.records.provenance import Provenance
from analysis.solvers.base import OutOfReach
from kmc.arrays import Array, Indices
from kmc.errors import InputError
from kmc.estimators.base import Task
from kmc.kernels.sums import GROUPS
from kmc.models.levels import Levelled, levelled
from kmc.models.solvable import master_equation_of
from kmc.protocol import History, Marks

NUDGE = 1 + 1e-5  # a jump that is as good as infinitesimal


def fresh_seed() -> int:
    return secrets.randbits(53)  # every JSON reader keeps that many bits


def task_of(plan: Plan, study: Study) -> Task:
    history = plan.history.scaled(study.units.k_B)
    hump, task = plan.hump, Task(study.model, history, plan.marks, burn_in=plan.burn_in)
    if hump is None:
        return task
    waiting, after = plan.marks
    if plan.reach is not None:
        forks = len(hump.forks) if isinstance(hump, Bracketed) else 1
        task = replace(task, reach=np.split(plan.reach[len(waiting) :], forks)[0])
    if isinstance(hump, Bracketed):
        forked, tail = np.split(after, [len(after) - hump.tail])
        if not levelled(study.model):
            task = replace(task, tail=tuple(tail), reference=float(plan.origin[0]))
        marks = waiting, forked[: len(forked) // len(hump.forks)]
        return replace(
            task, marks=marks, kovacs_condition=len(hump.forks) > 1, forks=tuple(hump.forks)
        )
    return replace(
        task,
        marks=(waiting, after[: len(after) - plan.unsampled]),
        kovacs_condition=hump.kovacs_condition,
        control=hump.correction.control if hump.correction else None,
    )


def companion_task(plan: Plan, study: Study) -> Task | None:
    """After a vanishing jump, the energy relaxes as φ."""
    if not isinstance(plan.hump, Bracketed) or plan.hump.phi is None:
        return None
    T = study.jumps.T
    return Task(study.model, *settling(T * NUDGE, T, plan.hump.phi.times))


def levels_of(study: Study) -> Levelled:
    """Of a model that is solved."""
    model = levelled(study.model) or master_equation_of(study.model)
    assert model is not None
    return model


def outline(study: Study, history: History, marks: Marks, times: Array, shown: Indices) -> Plan:
    """A plan without any theory."""
    settings = study.settings()
    settings.pop("sweep", None)
    seed = settings["ensemble"].setdefault("seed", fresh_seed())
    return Plan(
        Provenance(study.name, settings),
        study.fingerprint,
        (seed,),
        history,
        marks,
        times,
        shown,
        study.model.origin_of(history.scaled(study.units.k_B)),
        study.model.observable_names,
    )


def with_reach(plan: Plan, reach: Indices | None, forks: int = 1) -> Plan:
    if reach is None:
        return plan
    return replace(
        plan, reach=np.append(np.full(len(plan.marks[0]), GROUPS), np.tile(reach, forks))
    )


def scale_and_variance(study: Study) -> tuple[float, float]:
    """The energy at K* = 1, and the variance of K* in one plain trajectory."""
    jumps, model = study.jumps, levels_of(study)
    scale = model.energy_shift(jumps.T0, jumps.T)
    return scale, model.energy_variance(jumps.T) / scale / scale


def without_theory(study: Study, reason: OutOfReach) -> str:
    """The warning. Refuses a study that simulates nothing either."""
    if study.ensemble.trajectories == 0:
        raise InputError(
            f"this model has no exact solution here, since {reason}; set ensemble.trajectories "
            "above 0 to simulate it"
        )
    return f"There is no exact solution here, since {reason}."
