"""What every plan begins with, and the tasks that a plan stands for."""

import math
import secrets
from dataclasses import replace

import numpy as np

from analysis.experiment.pilots.pilot import single_jump
from analysis.inputs.study import Study
from analysis.records.plan import Autocorrelation, Bracketed, Plan
from analysis.records.provenance import Provenance
from analysis.solvers.base import OutOfReach
from analysis.theory.hump import Theory
from kmc.arrays import Array, Indices
from kmc.control import steppable
from kmc.errors import InputError
from kmc.estimators.base import Task
from kmc.kernels.sums import GROUPS
from kmc.protocol import History, Marks

_NUDGE = 1e-5  # of the control's scale: a jump that is as good as infinitesimal


def fresh_seed() -> int:
    return secrets.randbits(53)  # every JSON reader keeps that many bits


def theory_of(study: Study) -> Theory:
    jumps = study.jumps
    return Theory(study.system, jumps.values, study.followed, study.baseline, jumps.waiting_time)


def task_of(plan: Plan, study: Study) -> Task:
    history, hump = plan.history.for_the_model(study.control), plan.hump
    task = Task(study.system, history, plan.marks, burn_in=plan.burn_in, chosen=study.quantities)
    if hump is None:
        return task
    waiting, after = plan.marks
    if plan.baseline.ages or not study.followed.listed:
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


def nudged(study: Study) -> float:
    """The start of a vanishing jump to T."""
    return float(steppable(study.control).stepped(study.jumps.T, _NUDGE))


def can_be_nudged(study: Study) -> bool:
    """Whether the reweighted estimator can follow the quantity after a vanishing jump."""
    return study.system.equilibrium_part.levels is not None and not study.followed.measures


def companion_task(phi: Autocorrelation, study: Study) -> Task:
    """The simulation of a vanishing jump, after which the quantity relaxes as φ."""
    chosen = study.followed if study.quantities.measures else study.quantities
    jump = single_jump(nudged(study), study.jumps.T, phi.times)
    return Task(study.system, *jump, chosen=chosen)


def may_be_thinned(study: Study) -> bool:
    """Whether late times may have fewer samples: not if each sample's values are needed
    together."""
    return not study.baseline.ages and not study.quantities.measures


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
        study.quantities.origin_of(history.for_the_model(study.control)),
        study.quantities.names[1:],
        control=study.control,
    )


def with_reach(plan: Plan, reach: Indices | None, forks: int = 1) -> Plan:
    if reach is None:
        return plan
    return replace(
        plan, reach=np.append(np.full(len(plan.marks[0]), GROUPS), np.tile(reach, forks))
    )


def direct_variance(study: Study, scale: float) -> float:
    """The variance of K* in one plain trajectory that scatters as in equilibrium at T, or NaN if
    that is unknown."""
    if study.baseline.ages or not study.followed.listed:
        return math.nan
    return study.followed.variance(study.jumps.T) / scale / scale


def measured_from(plan: Plan, baseline: float | None) -> Plan:
    return plan if baseline is None else replace(plan, origin=np.append(baseline, plan.origin[1:]))


def remarking(plan: Plan, remark: str, *, is_normal: bool) -> Plan:
    """What is normal for a model is a note, and all else a warning."""
    if is_normal:
        return replace(plan, notes=(remark, *plan.notes))
    return replace(plan, warnings=(remark, *plan.warnings))


def without_theory(study: Study, reason: OutOfReach) -> str:
    """The warning. Refuses a study that simulates nothing either."""
    if study.ensemble.trajectories == 0:
        raise InputError(
            f"this model has no exact solution here, since {reason}; set ensemble.trajectories "
            "above 0 to simulate it"
        )
    return f"There is no exact solution here, since {reason}."
