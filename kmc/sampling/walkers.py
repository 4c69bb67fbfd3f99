"""Estimators whose sample is a weighted sum of ordinary trajectories."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array, Indices
from kmc.core.equations import MasterEquation
from kmc.core.equilibrium import Starts
from kmc.core.kernel import Randomness
from kmc.core.lattices import Plain
from kmc.errors import InputError
from kmc.kernels.call import KernelCall
from kmc.kernels.lanes import LANES
from kmc.kernels.sums import GROUPS, Sums, add_walkers, rows
from kmc.sampling.estimator import Estimator, RareEvents, Task, completed
from kmc.sampling.route import (
    Replicas,
    Substage,
    along,
    expected_events,
    needs_second_replica,
    observed,
    passes,
    route,
)

_MAX_TABLE_ROWS = 20_000_000


class Readout(Protocol):
    record_type: Any

    def __call__(self, records: NDArray[Any]) -> tuple[NDArray[np.uint32], Array]:
        """Where each of records[walker, sample, mark] points in a table of weighted deviations, and
        that table, [walker, quantity, entry]."""


class TabledReadout:
    """Each record is a level."""

    record_type: Any = np.uint32

    def __init__(self, deviations: Array, weights: Array, firsts: NDArray[np.uint32]) -> None:
        """Where the control changes the levels' values, the table holds each set of them. `firsts`
        is where that of each mark begins."""
        self._table, self._firsts = np.multiply.outer(weights, deviations), firsts

    def __call__(self, records: NDArray[Any]) -> tuple[NDArray[np.uint32], Array]:
        return records + self._firsts if self._firsts.any() else records, self._table


class _Values:
    """Without levels, each record is its own entry."""

    record_type: Any = np.float64

    def __init__(self, origin: Array, weights: Array) -> None:
        self._origin, self._weights = origin[:, None], weights[:, None, None]

    def __call__(self, records: NDArray[Any]) -> tuple[NDArray[np.uint32], Array]:
        """With several quantities, the records are [walker, quantity, sample, mark]."""
        walkers, (samples, marks) = len(records), records.shape[-2:]
        entries = np.tile(np.arange(samples * marks, dtype=np.uint32), walkers)
        values = records.reshape(walkers, len(self._origin), samples * marks)
        table = self._weights * (values - self._origin)
        return entries.reshape(walkers, samples, marks), table


class _Named(_Values):
    """Each record has a field for each quantity."""

    def __init__(self, names: tuple[str, ...], origin: Array, weights: Array) -> None:
        super().__init__(origin, weights)
        self.record_type = np.dtype([(name, np.float64) for name in names])

    def __call__(self, records: NDArray[Any]) -> tuple[NDArray[np.uint32], Array]:
        return super().__call__(
            np.stack([records[name] for name in self.record_type.names], axis=1)
        )


def require_room_for(tables: int, rows: int, key: str) -> None:
    """Refuses so many values of the control, if each needs a table of so many rows."""
    if tables > 1 and tables * rows > _MAX_TABLE_ROWS:
        what = f"values of {key}" if key else "temperatures"
        raise InputError(
            f"protocol.stages has {tables} {what}, too many for a model this large: {what} × "
            f"states × quantities may be at most {_MAX_TABLE_ROWS:,}"
        )


def readout(task: Task, weights: Array) -> Readout:
    """The readout of walkers with these weights."""
    if task.model.kernel_part.records_names:
        return _Named(task.recorded.names, task.origin, weights)
    levels = task.family.levels
    if levels is None or not task.model.kernel_part.records_levels:
        if task.model.observables_part.listed_names:
            raise InputError(
                f"the kernels of a {task.model.kind} model record only its energy; remove its "
                "observables, or write it as a kmc.Chain"
            )
        return _Values(task.origin, weights)
    settings, which = np.unique(task.settings_at_points, return_inverse=True)
    size, held = len(levels.last.level_energies), {stage.last for stage in task.protocol.stages}
    tables = max(len(held) if isinstance(levels.last, MasterEquation) else 0, len(settings))
    require_room_for(tables, size * task.quantities, task.family.key)
    each = [task.recorded.picked(levels.at(X).level_values) for X in settings]
    return TabledReadout(
        np.hstack(each) - task.origin[:, None], weights, (size * which).astype(np.uint32)
    )


_BATCH_MARKS = 2**18  # recorded for one walker at a time, so that they stay in the CPU's cache
_BATCH_SITES = 2**20
_RAMP_LEGS, _THINNING_WORK = 12, 10.0
_PASS_WORK = 0.5  # of a measure, for each site

# Takes states through one substage in place, fills their records, and returns the number of events.
Carrier: TypeAlias = Callable[[NDArray[Any], NDArray[Any], Randomness], int]


class Walker(NamedTuple):
    stage: int  # at whose start it is launched
    starts: Starts
    weight: float


class WalkerEstimator(Estimator):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._walkers, known = self.plan()
        self._known = rows(*known.shape)
        self._known[:, : task.points] = known
        self._columns = np.cumsum([0, *map(len, task.marks)])
        self._routes = [route(task, walker.stage) for walker in self._walkers]
        self._readout = self._prepare(np.array([walker.weight for walker in self._walkers]))

    def _prepare(self, weights: Array) -> Readout:
        """Readies the kernels for the routes, and returns the readout of what they record."""
        found = readout(self.task, weights)
        stages = dict.fromkeys(each.stage for substages in self._routes for each in substages)
        self._dynamics = {stage: stage.dynamics() for stage in stages}
        return found

    @abstractmethod
    def plan(self) -> tuple[list[Walker], Array]:
        """The walkers of one sample, and the part of it that is known: [quantity, mark]."""

    def add(self, sizes: Indices, randomness: Randomness, sums: Sums) -> int:
        model, points, count = self.task.model, self.task.points, len(sizes)
        holds_all = self.task.recorded.measures or model.kernel_part.records_names
        measured = self.task.quantities if holds_all else 1
        batch = max(_BATCH_MARKS // (points * measured) // LANES, 1) * LANES
        batch = max(min(batch, _BATCH_SITES // model.sites), 1)
        first_marks = self._columns[[walker.stage for walker in self._walkers]]
        events, records = 0, np.empty((0, 0, 0))
        for done in range(0, count, batch):
            if (size := min(batch, count - done)) != records.shape[1]:
                records = np.zeros((len(self._walkers), size, points), self._readout.record_type)
            groups = (sums.next_group[0] + np.arange(size)) % GROUPS
            if self.task.recorded.measures:
                made, found = self._walk_and_measure(records[0], randomness)
            else:
                walks = zip(self._walkers, self._routes, records, strict=True)
                made, found = sum(self._walk(*walk, groups, randomness) for walk in walks), records
            if self.task.mark_groups is not None:  # they were walked in the order of their groups
                found = found.take(groups.argsort(kind="stable").argsort(), axis=1)
            events, (entries, values) = events + made, self._readout(found)
            add_walkers(sums, entries, first_marks, values, self._known)
        return events

    def _walk(
        self,
        walker: Walker,
        substages: list[Substage],
        record: NDArray[Any],
        groups: Indices,
        randomness: Randomness,
    ) -> int:
        events, steps = 0, along(substages, walker.starts(randomness.source, len(record)))
        for (substage, states), carry in zip(steps, self._carriers(walker, substages), strict=True):
            if going := np.count_nonzero(groups < substage.groups):
                events += carry(states[:going], record[:going], randomness)
        return events

    def _carriers(self, walker: Walker, substages: list[Substage]) -> Iterable[Carrier]:
        return (partial(self._carry, substage) for substage in substages)

    def _carry(
        self, substage: Substage, states: NDArray[Any], record: NDArray[Any], randomness: Randomness
    ) -> int:
        call = KernelCall(
            substage.duration,
            substage.marks,
            record,
            substage.column,
            randomness.stream,
            randomness.limit,
        )
        return completed(self._dynamics[substage.stage](states, call))

    def _walk_and_measure(self, energies: Array, randomness: Randomness) -> tuple[int, Array]:
        """The events of the one walker of `direct`, and its values[1, quantity, sample, mark]."""
        task, (walker,), events = self.task, self._walkers, list[int]()
        own, second_replica, sites = (
            walker.starts(randomness.source, len(energies)),
            None,
            task.model.sites,
        )
        if needs_second_replica(task):
            second_replica = walker.starts(randomness.source, len(energies))
            second_replica[:, sites:] = own[:, sites:]  # the couplings
        names = sum(len(measure.names) for measure in task.recorded.measures)
        measured = np.empty((names, *energies.shape))
        for column, values in observed(
            task,
            self._routes[0],
            Replicas(own, second_replica),
            lambda substage, states: events.append(
                self._carry(substage, states, energies, randomness)
            ),
            lambda states: Plain(states[:, :sites]),
        ):
            measured[..., column] = values
        return sum(events), task.recorded.picked(energies[None], measured)[None]

    def rare_events(self) -> RareEvents:
        steps, heaviest = (
            self.task.recorded.rare_steps(self.task.opening),
            np.zeros(self.task.points),
        )
        for walker in self._walkers:
            recorded = heaviest[self._columns[walker.stage] :]
            np.maximum(recorded, abs(walker.weight), out=recorded)
        return RareEvents.at_unknown_rates(np.outer(steps, heaviest))

    def expected_events(self) -> float:
        substages = [substage for substages in self._routes for substage in substages]
        return expected_events(self.task, substages) * (1 + needs_second_replica(self.task))

    def work(self, events: float) -> float:
        task = self.task
        ramps = [
            s.stage.ramps for substages in self._routes for s in substages if s.groups == GROUPS
        ]
        calls, thinning = len(ramps) + _RAMP_LEGS * sum(ramps), _THINNING_WORK * any(ramps)
        at_a_mark = task.model.kernel_part.mark_cost(task.recorded.names)
        recording = max(len(self._walkers), 1) * task.points * at_a_mark
        measuring = _PASS_WORK * task.model.sites * passes(task)
        return (
            events * (task.model.kernel_part.event_cost + thinning)
            + calls * (20 + task.model.kernel_part.event_cost / 3 * task.model.sites)
            + task.model.equilibrium_part.draw_work
            + recording
            + measuring
        )

    def variance_guess(self) -> float:
        spread = self.task.recorded.expected_variance(self.task.opening)
        return spread * sum(walker.weight**2 for walker in self._walkers)


def _copies(configuration: NDArray[Any], source: np.random.Generator, count: int) -> NDArray[Any]:
    return np.repeat(configuration[None], count, axis=0)


class Direct(WalkerEstimator):
    name = "direct"

    def plan(self) -> tuple[list[Walker], Array]:
        task = self.task
        nothing = np.zeros((task.quantities, task.points))
        starts = task.opening.starts if task.first is None else partial(_copies, task.first)
        return [Walker(0, starts, 1.0)], nothing
