"""Exact values of what is measured on a small lattice."""

from contextlib import suppress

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
    follower = Follower.of_values(classes, task, values)
    stages = zip(task.history.schedules, task.marks, strict=True)
    return np.hstack([follower.through(*stage) for stage in stages])


def _of_each_state(task: Task, classes: Classes, measures: list[Measure]) -> list[Array]:
    """All in one pass, since a ramp is dear."""
    values = [classes.values_of(measure) for measure in measures]
    means = _means(task, classes, np.vstack(values)) if measures else np.empty(0)
    return np.split(means, np.cumsum(list(map(len, values)))[:-1])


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
    follower = Follower.of_values(every, task, every.level_energies[None])
    for schedule in earlier:
        follower.through(schedule, np.empty(0))
    # Marks at the very end of the stage before belong to it too.
    ends = [np.count_nonzero(task.marks[-2] >= earlier[-1].duration)] if earlier else [0]
    times = np.append(np.zeros(ends[0]), task.marks[-1])
    sites_are_alike = len(classes.translations) == sites.count and task.history.T0 is not None
    places = range(1 if sites_are_alike else sites.count)
    factors = [each[every.representatives[:, i]] for i in places for each in sites.factors]
    parts = (follower.weighted_by(factor).through(last, times)[0] for factor in factors)
    found[0, task.points - len(times) :] = sum(parts) / len(places)
    return found


def exact_measures(task: Task) -> Array:
    """[name, mark] for all the task's measures; NaN where they are out of reach."""
    model, measures = task.model, task.recorded.measures
    found = {each.names: np.full((len(each.names), task.points), np.nan) for each in measures}
    classes = model.equations_part.master_equation() if measures else None
    if isinstance(classes, Classes):  # or else only its energy has a closed form
        sites, plain = model.observables_part.sites, [m for m in measures if m.needs == "now"]
        assert sites is not None
        with suppress(OutOfReach):
            means = _of_each_state(task, classes, plain)
            found |= {each.names: rows for each, rows in zip(plain, means, strict=False)}
        for measure in (each for each in measures if each.needs != "now"):
            method = _overlaps if measure.needs == "sibling" else _autocorrelation
            with suppress(OutOfReach):
                found[measure.names] = method(task, sites, classes, measure)
    return np.vstack([np.empty((0, task.points)), *found.values()])
