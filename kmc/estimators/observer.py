"""Measures lattices between the calls of a kernel, so that the kernels need know nothing of it."""

from collections.abc import Callable, Iterator
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from kmc.arrays import Array
from kmc.estimators.base import Task
from kmc.estimators.route import Substage, along
from kmc.models.parts.observables import Look
from kmc.recording.batches import Batch


class Replicas(NamedTuple):
    """The state that is recorded, and the sibling that an overlap needs. That has its own clock."""

    own: Any
    sibling: Any = None

    def copy(self) -> "Replicas":
        return Replicas(self.own.copy(), None if self.sibling is None else self.sibling.copy())


def needs_sibling(task: Task) -> bool:
    return any(measure.needs == "sibling" for measure in task.recorded.measures)


def passes(task: Task) -> float:
    """How often each lattice is passed over, for all the marks together."""
    return task.points * sum(measure.passes for measure in task.recorded.measures)


def observed(
    task: Task,
    substages: list[Substage],
    replicas: Replicas,
    carry: Callable[[Substage, Any], None],
    batch_of: Callable[[Any], Batch],
) -> Iterator[tuple[int, Array]]:
    """Carries the replicas through substages that each have at most one mark, at their end. Yields
    the column of each mark, and what the measures give there as [name, lattice]."""
    earlier = batch_of(replicas.own) if substages[0].begins_last_stage else None
    for (substage, (own, sibling)), following in zip_longest(
        along(substages, replicas), substages[1:]
    ):
        for state in (own,) if sibling is None else (sibling, own):  # the last is the one recorded
            carry(substage, state)
        if following and following.begins_last_stage:
            earlier = batch_of(own)
        if len(substage.marks) > 1:
            look = Look(batch_of(own), earlier, None if sibling is None else batch_of(sibling))
            rows = (np.atleast_2d(measure.function(look)) for measure in task.recorded.measures)
            yield (
                substage.column,
                np.array(np.broadcast_arrays(*(row for each in rows for row in each))),
            )
