"""Exact values of what is measured on a small lattice."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from analysis.solvers.base import OutOfReach
from analysis.solvers.ladder import MAX_SPARSE_STATES
from analysis.theory.follower import Follower
from kmc.arrays import Array
from kmc.conditions import States
from kmc.history import Marks
from kmc.models.parts.observables import Measure
from kmc.models.spins.enumeration import Classes
from kmc.protocol import Protocol
from kmc.recording.measures import length_of
from kmc.recording.sites import Sites


def _means(protocol: Protocol, marks: Marks, classes: States[Classes], values: Array) -> Array:
    """[row, mark], of values[row, class]."""
    follower = Follower.of_values(classes, protocol, values)
    stages = zip(protocol.stages, marks, strict=True)
    return np.hstack([follower.through(*stage)[0] for stage in stages])


def _of_each_state(
    protocol: Protocol, marks: Marks, classes: States[Classes], measures: list[Measure]
) -> list[Array]:
    """All in one pass, since a ramp is dear."""
    values = [classes.last.values_of(measure) for measure in measures]
    means = _means(protocol, marks, classes, np.vstack(values)) if measures else np.empty(0)
    return np.split(means, np.cumsum(list(map(len, values)))[:-1])


def _overlaps(
    protocol: Protocol, marks: Marks, classes: States[Classes], sites: Sites, measure: Measure
) -> Array:
    """Two replicas are independent, so ⟨q_i q_j⟩ = ⟨s_i s_j⟩²."""
    spins = 2.0 * classes.last.representatives - 1
    products = np.vstack([(spins * shift.of(spins)).T for shift in sites.shifts])
    squares = (
        _means(protocol, marks, classes, products).reshape(len(sites.shifts), sites.count, -1) ** 2
    )
    correlations = sites.by_distance(squares.mean(axis=1))
    with_length = np.vstack([length_of(sites, correlations), correlations.mean(axis=1)])
    return with_length[-len(measure.names) :]  # in a field there is no length


def _autocorrelation(
    protocol: Protocol, marks: Marks, classes: States[Classes], sites: Sites, measure: Measure
) -> Array:
    """The distribution at the start of the last stage, weighted by one site's value, is carried
    through that stage. That singles out the site, so no configurations can be merged."""
    found = np.full((1, sum(map(len, marks))), np.nan)
    if sites.values**sites.count > MAX_SPARSE_STATES:
        return found
    every = States[Classes](classes.family, lambda X: classes.at(X).unmerged())
    *earlier, last = protocol.stages
    follower = Follower.of_values(every, protocol, every.last.level_energies[None])
    for stage in earlier:
        follower.through(stage, np.empty(0))
    # Marks at the very end of the stage before belong to it too.
    ends = [np.count_nonzero(marks[-2] >= earlier[-1].duration)] if earlier else [0]
    times = np.append(np.zeros(ends[0]), marks[-1])
    sites_are_alike = len(classes.last.translations) == sites.count and not protocol.named
    places = range(1 if sites_are_alike else sites.count)
    factors = [each[every.last.representatives[:, i]] for i in places for each in sites.factors]
    parts = (follower.weighted_by(factor).through(last, times)[0][0] for factor in factors)
    found[0, found.size - len(times) :] = sum(parts) / len(places)
    return found


def exact_measures(protocol: Protocol, marks: Marks, measures: Sequence[Measure]) -> Array:
    """[name, mark] for all the measures; NaN where they are out of reach."""
    points = sum(map(len, marks))
    found = {each.names: np.full((len(each.names), points), np.nan) for each in measures}
    classes: Any = protocol.family.chain if measures else None
    if classes and isinstance(classes.last, Classes):  # or else only its energy has a closed form
        sites, plain = protocol.family.observables.sites, [m for m in measures if m.needs == "now"]
        assert sites is not None
        with suppress(OutOfReach):
            means = _of_each_state(protocol, marks, classes, plain)
            found |= {each.names: rows for each, rows in zip(plain, means, strict=False)}
        for measure in (each for each in measures if each.needs != "now"):
            method = _overlaps if measure.needs == "sibling" else _autocorrelation
            with suppress(OutOfReach):
                found[measure.names] = method(protocol, marks, classes, sites, measure)
    return np.vstack([np.empty((0, points)), *found.values()])
