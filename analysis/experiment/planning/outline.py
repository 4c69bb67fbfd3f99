"""What every plan begins with, and the tasks that a plan stands for."""

import copy
import math
import secrets
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from analysis.experiment.experiment import Experiment
from analysis.experiment.pilots.pilot import single_jump
from analysis.records.plan import Autocorrelation, Bracketed, Plan
from analysis.solvers.base import OutOfReach
from kmc.arrays import Array, Indices
from kmc.conditions import Condition
from kmc.errors import InputError
from kmc.estimators.base import Task
from kmc.history import Marks
from kmc.kernels.sums import GROUPS

_NUDGE = 1e-5  # of the control's scale: a jump that is as good as infinitesimal


def fresh_seed() -> int:
    return secrets.randbits(53)  # every JSON reader keeps that many bits


def task_of(plan: Plan, experiment: Experiment) -> Task:
    protocol, hump = experiment.protocol.lasting(plan.timeline.duration), plan.hump
    task = Task(protocol, plan.marks, burn_in=plan.burn_in, chosen=experiment.quantities)
    if hump is None:
        return task
    waiting, after = plan.marks
    if plan.baseline.ages or not experiment.followed.listed:
        task = replace(task, reference=float(plan.origin[0]))
    if plan.reach is not None:
        forks = len(hump.forks) if isinstance(hump, Bracketed) else 1
        task = replace(task, reach=np.split(plan.reach[len(waiting) :], forks)[0])
    if isinstance(hump, Bracketed):
        forked, tail = np.split(after, [len(after) - hump.tail])
        return replace(
            task,
            marks=(waiting, forked[: len(forked) // len(hump.forks)]),
            kovacs_condition=len(hump.forks) > 1 and not plan.baseline.ages,
            forks=tuple(hump.forks),
            tail=tuple(tail),
        )
    return replace(
        task,
        marks=(waiting, after[: len(after) - plan.unsampled]),
        kovacs_condition=hump.kovacs_condition and not plan.baseline.ages,
    )


def nudged(experiment: Experiment) -> Condition:
    """The start of a vanishing jump to T."""
    return experiment.jumps.of_shares(_NUDGE, 0).start


def can_be_nudged(experiment: Experiment) -> bool:
    """Whether the reweighted estimator can follow the quantity after a vanishing jump."""
    return experiment.family.levels is not None and not experiment.followed.measures


def companion_task(phi: Autocorrelation, experiment: Experiment) -> Task:
    """The simulation of a vanishing jump, after which the quantity relaxes as φ."""
    chosen = experiment.followed if experiment.quantities.measures else experiment.quantities
    jump = single_jump(nudged(experiment), experiment.jumps.end, phi.times)
    return Task(*jump, chosen=chosen)


def may_be_thinned(experiment: Experiment) -> bool:
    """Whether late times may have fewer samples: not if each sample's values are needed
    together."""
    return not experiment.baseline.ages and not experiment.quantities.measures


def outline(
    experiment: Experiment, durations: Sequence[float], marks: Marks, times: Array, shown: Indices
) -> Plan:
    """A plan without any theory."""
    settings = copy.deepcopy(experiment.provenance.settings)
    settings.pop("sweep", None)
    seed = settings["ensemble"].setdefault("seed", fresh_seed())
    timeline = experiment.timeline.lasting(durations)
    return Plan(
        replace(experiment.provenance, settings=settings),
        experiment.fingerprint,
        (seed,),
        replace(timeline, T0=math.nan, X0=math.nan) if timeline.named else timeline,
        marks,
        times,
        shown,
        experiment.quantities.origin_of(experiment.protocol.lasting(durations)),
        experiment.quantities.names[1:],
    )


def with_reach(plan: Plan, reach: Indices | None, forks: int = 1) -> Plan:
    if reach is None:
        return plan
    return replace(
        plan, reach=np.append(np.full(len(plan.marks[0]), GROUPS), np.tile(reach, forks))
    )


def direct_variance(experiment: Experiment, scale: float) -> float:
    """The variance of K* in one plain trajectory that scatters as in equilibrium at T, or NaN if
    that is unknown."""
    if experiment.baseline.ages or not experiment.followed.listed:
        return math.nan
    return experiment.followed.variance(experiment.jumps.end) / scale / scale


def measured_from(plan: Plan, baseline: float | None) -> Plan:
    return plan if baseline is None else replace(plan, origin=np.append(baseline, plan.origin[1:]))


def remarking(plan: Plan, remark: str, *, is_normal: bool) -> Plan:
    """What is normal for a model is a note, and all else a warning."""
    if is_normal:
        return replace(plan, notes=(remark, *plan.notes))
    return replace(plan, warnings=(remark, *plan.warnings))


def without_theory(experiment: Experiment, reason: OutOfReach) -> str:
    """The warning. Refuses a study that simulates nothing either."""
    if experiment.ensemble.trajectories == 0:
        raise InputError(
            f"this model has no exact solution here, since {reason}; set ensemble.trajectories "
            "above 0 to simulate it"
        )
    return f"There is no exact solution here, since {reason}."
