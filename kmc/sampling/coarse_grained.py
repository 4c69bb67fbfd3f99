"""Walkers in a chain whose short-lived states are removed, at a scale that follows the clock.

On the way to a mark at the time t after a jump, no state is left that lives for under about
tolerance × t. So each factor of 4 in time takes some hundreds of jumps, however stiff the chain is.
A walker records the mean over what is merged into its state. Before the next jump of the control it
descends to a true state.

Many like steps in a row, as round a one-way cycle, keep time like a clock, and removing them would
blur its phase. While a clock has one, its tick takes the place of t.

This kernel is not exact. Its bias is of first order in the tolerance.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array, Indices
from kmc.core.conditions import Condition
from kmc.core.graph_transformation import MAX_BYTES, Coarse, Hierarchy, Transformations, scale_at
from kmc.core.kernel import Randomness
from kmc.errors import TooCostly
from kmc.kernels.call import KernelCall, require_rows
from kmc.kernels.graph_transformation import Contents, Exits, climb, descend
from kmc.kernels.walk import walk
from kmc.sampling.estimator import Task, completed
from kmc.sampling.reweighted import Reweighted
from kmc.sampling.route import Substage
from kmc.sampling.walkers import Carrier, Direct, Readout, TabledReadout, Walker, WalkerEstimator

MAX_BYTES_IN_ALL = 2 * MAX_BYTES
_AHEAD = 0.25  # of the longest time: a chain is transformed so far, to find its clocks
_CLIMB_WORK = 10.0  # of a walker's passing to the next scale, in events of the two-level system


class _Transformed(NamedTuple):
    """The chain in one condition."""

    hierarchy: Hierarchy
    ahead: Coarse  # coarser than any that walkers take


class _Span(NamedTuple):
    """A part of a substage that one coarse chain serves."""

    duration: float
    marks: Array  # closed by +inf
    column: int
    chain: Coarse
    exits: Exits


class _Passage(NamedTuple):
    """How walkers take one substage. Before and after it, they are known by their states' numbers
    in the whole chain."""

    left: tuple[Contents, Coarse] | None  # the chain that they descend from, at a jump
    spans: list[_Span]

    def carry(self, states: NDArray[Any], record: NDArray[Any], randomness: Randomness) -> int:
        if self.left:
            contents, chain = self.left
            descend(contents, chain.mass[chain.place[states]], states, _words(randomness))
        events = 0
        for duration, marks, column, chain, exits in self.spans:
            require_rows(states, len(chain.place))
            climb(exits, chain.place, states, _words(randomness))
            call = KernelCall(duration, marks, record, column, randomness.stream, randomness.limit)
            events += completed(walk(chain.tables, states, call))
            states[:] = chain.states[states]
        return events


def _looks(substage: Substage) -> Array:
    """The times at which the state matters: the marks, and the end."""
    marks = substage.marks[:-1]
    is_marked = len(marks) and marks[-1] >= substage.duration
    return marks if is_marked else np.append(marks, substage.duration)


def _times(substage: Substage) -> list[float]:
    """Of the looks, since the last jump."""
    return [substage.age + time for time in _looks(substage).tolist()]


def _spans(substage: Substage, transformed: _Transformed, tolerance: float) -> Iterator[_Span]:
    hierarchy, looks, begun, done = transformed.hierarchy, _looks(substage), 0.0, 0
    scales = [
        scale_at(tolerance * transformed.ahead.finest_detail(time)) for time in _times(substage)
    ]
    for _, group in groupby(map(cache(hierarchy.at), scales), id):
        chain, *others = group
        due = done + 1 + len(others)
        end, marks = float(looks[due - 1]), substage.marks[:-1][done:due] - begun
        column = substage.column + done
        yield _Span(end - begun, np.append(marks, np.inf), column, chain, hierarchy.exits)
        begun, done = end, due


def _words(randomness: Randomness) -> Indices:
    return np.asarray(randomness.source.bit_generator.random_raw(4).view(np.int64))


def lists_its_states(task: Task) -> bool:
    return task.model.kernel_part.transformations is not None


class CoarseGrained(WalkerEstimator):
    kernel, is_exact = "coarse_grained", False

    @classmethod
    def objection(cls, task: Task) -> str | None:
        if not lists_its_states(task):
            return "needs a model that lists its states, such as a network, a landscape or traps"
        if task.protocol.has_ramps:
            return "transforms a chain for rates that stay as they are, so it takes no ramps"
        reason = super().objection(task)
        return reason and f"with the {cls.name} estimator {reason}"

    @property
    def rows_of_a_sample(self) -> int:
        """A removed state lies in several bins."""
        return self.task.rows

    def _transformations(self, held: Condition) -> Transformations:
        own, inside = held.model.kernel_part.transformations, self.task.inside
        assert own
        if inside and held.X not in inside.kept:
            inside.kept[held.X] = own.of_values(inside.of_each_level(held.model))
        return inside.kept[held.X] if inside else own

    def _hierarchies(self) -> dict[Condition, _Transformed]:
        (tolerance, exits), times = self.task.resolution, defaultdict[Condition, list[float]](list)
        for substages in self._routes:
            for substage in substages:
                times[substage.stage.last] += _times(substage)
        found: dict[Condition, _Transformed] = {}
        for held, own in times.items():
            scale = scale_at(max(_AHEAD, tolerance) * max(own))
            hierarchy = self._transformations(held).take(held.T, exits, scale)
            found[held] = _Transformed(hierarchy, hierarchy.at(scale))
            if sum(each.hierarchy.size for each in found.values()) > MAX_BYTES_IN_ALL:
                raise TooCostly(
                    f"the coarse_grained kernel would need over {MAX_BYTES_IN_ALL / 2**30:g} GiB "
                    f"to transform this chain for the {len(times)} different stages"
                )
        return found

    def _passages_along(
        self, substages: list[Substage], hierarchies: dict[Condition, _Transformed]
    ) -> Iterator[_Passage]:
        latest: dict[int | None, tuple[Hierarchy, Coarse]] = {}  # of each fork, and of the walker
        for substage in substages:
            transformed = hierarchies[substage.stage.last]
            before = latest.get(substage.fork, latest.get(None))
            if substage.column == self.task.points:  # nothing more is recorded
                yield _Passage(None, [])
                continue
            left = (before[0].contents, before[1]) if before and not substage.age else None
            spans = list(_spans(substage, transformed, self.task.resolution.tolerance))
            latest[substage.fork] = transformed.hierarchy, spans[-1].chain
            yield _Passage(left, spans)

    def _prepare(self, weights: Array) -> Readout:
        hierarchies = self._hierarchies()
        self._passages = {
            walker.stage: list(self._passages_along(substages, hierarchies))
            for walker, substages in zip(self._walkers, self._routes, strict=True)
        }
        passages = (each for walker in self._walkers for each in self._passages[walker.stage])
        self._spans = spans = [span for passage in passages for span in passage.spans]
        self.is_capped = any(span.chain.is_capped for span in spans)

        # Each mark reads the values of its own chain, from one table that holds them all.
        task, firsts = self.task, np.zeros(self.task.points, np.uint32)
        origin = (task.inside or task).origin[:, None]
        tables, first_of, rows = [np.zeros((task.rows, 1))], dict[int, int](), 1
        for span in (span for span in spans if len(span.marks) > 1):
            if id(span.chain) not in first_of:
                first_of[id(span.chain)], rows = rows, rows + len(span.chain.states)
                values = span.chain.values
                tables.append((values if task.inside else task.recorded.picked(values)) - origin)
            firsts[span.column : span.column + len(span.marks) - 1] = first_of[id(span.chain)]
        return TabledReadout(np.hstack(tables), weights, firsts)

    def _carriers(self, walker: Walker, substages: list[Substage]) -> Iterable[Carrier]:
        return (passage.carry for passage in self._passages[walker.stage])

    def expected_events(self) -> float:
        """As if each walker were in a state of the median lifetime."""
        spans = self._spans
        lifetimes = {id(span.chain): span.chain.tables.lifetime for span in spans}
        typical = {key: np.quantile(each, 0.5, method="higher") for key, each in lifetimes.items()}
        return float(sum(span.duration / typical[id(span.chain)] for span in spans))

    def work(self, events: float) -> float:
        return super().work(events) + _CLIMB_WORK * len(self._spans)


class CoarseReweighted(CoarseGrained, Reweighted):
    pass


class CoarseDirect(CoarseGrained, Direct):
    pass
