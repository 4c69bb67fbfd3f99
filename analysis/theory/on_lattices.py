"""Exact values of what is measured on a small lattice."""

from collections.abc import Callable

import numpy as np

from analysis.solvers.base import OutOfReach
from analysis.solvers.ladder import MAX_SPARSE_STATES
from analysis.theory.follower import Follower
from kmc.arrays import Array
from kmc.estimators.base import Task
from kmc.models.parts.observables import Measure
from kmc.models.spins.enumeration import Classes
from kmc.recording.measures import length_of
from kmc.recording.sites import Sites


def _means(task: Task, classes: Classes, values: Array) -> Array:
    """[row, mark], of values[row, class]."""
    follower = Follower.of_values(classes, task.history, values)
    stages = zip(task.history.schedules, task.marks, strict=True)
    return np.hstack([follower.through(*stage) for stage in stages])


def _of_each_state(task: Task, sites: Sites, classes: Classes, measure: Measure) -> Array:
    return _means(task, classes, classes.values_of(measure))


def _overlaps(task: Task, sites: Sites, classes: Classes, measure: Measure) -> Array:
    """Two replicas are independent, so ⟨q_i q_j⟩ = ⟨s_i s_j⟩²."""
    spins = 2.0 * classes.representatives - 1
    products = np.vstack([(spins * shift.of(spins)).T for shift in sites.shifts])
    squares = _means(task, classes, products).reshape(len(sites.shifts), sites.count, -1) ** 2
    correlations = sites.by_distance(squares.mean(axis=1))
    with_length = np.vstack([length_of(sites, correlations), correlations.mean(axis=1)])
    return with_length[-len(measure.names) :]  # in a field there is no length


def _autocorrelation(task: Task, sites: Sites, classes: Classes, measure: Measure) -> Array:
    """The distribution at the start of the last stage, weighted by one site's value, is carried
    through that stage. That singles out the site, so no configurations can be merged."""
    found = np.full((1, task.points), np.nan)
    if sites.values**sites.count > MAX_SPARSE_STATES:
        return found
    every, (*earlier, last) = classes.unmerged(), task.history.schedules
    follower = Follower.of_values(every, task.history, every.level_energies[None])
    for schedule in earlier:
        follower.through(schedule, np.empty(0))
    # Marks at the very end of the stage before belong to it too.
    ends = [np.count_nonzero(task.marks[-2] >= earlier[-1].duration)] if earlier else [0]
    times = np.append(np.zeros(ends[0]), task.marks[-1])
    places = range(1 if len(classes.translations) > 1 else sites.count)
    factors = [each[every.representatives[:, i]] for i in places for each in sites.factors]
    parts = (follower.weighted_by(factor).through(last, times)[0] for factor in factors)
    found[0, task.points - len(times) :] = sum(parts) / len(places)
    return found


_METHODS: dict[str, Callable[..., Array]] = {
    "now": _of_each_state,
    "sibling": _overlaps,
    "earlier": _autocorrelation,
}


def exact_measures(task: Task) -> Array:
    """[name, mark] for all the task's measures; NaN where they are out of reach."""
    model, found = task.model, [np.empty((0, task.points))]
    for measure in task.recorded.measures:
        try:
            if not isinstance(classes := model.equations_part.master_equation(), Classes):
                raise OutOfReach("only its energy has a closed form")
            sites = model.observables_part.sites
            found.append(_METHODS[measure.needs](task, sites, classes, measure))
        except OutOfReach:
            found.append(np.full((len(measure.names), task.points), np.nan))
    return np.vstack(found)
