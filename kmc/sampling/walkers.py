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
from kmc.kernels.sums import GROUPS, ONE_BIN, Sums, Walkers, add_walkers, add_walkers_to_bins, rows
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


class Table(NamedTuple):
    """What records[walker, sample, mark] stand for."""

    entries: NDArray[np.uint32]  # where each of them points
    deviations: Array  # [walker, quantity, entry], weighted
    bins: Indices | None = None  # [walker, entry]


class Readout(Protocol):
    record_type: Any

    def __call__(self, records: NDArray[Any]) -> Table: ...


class TabledReadout:
    """Each record is a level."""

    record_type: Any = np.uint32

    def __init__(
        self,
        deviations: Array,
        weights: Array,
        firsts: NDArray[np.uint32],
        bins: Indices | None = None,
    ) -> None:
        """Where the control changes the levels' values, the table holds each set of them. `firsts`
        is where that of each mark begins."""
        self._table, self._firsts = np.multiply.outer(weights, deviations), firsts
        self._bins = None if bins is None else np.tile(bins, (len(weights), 1))

    def __call__(self, records: NDArray[Any]) -> Table:
        entries = records + self._firsts if self._firsts.any() else records
        return Table(entries, self._table, self._bins)


class _Values:
    """Without levels, each record is its own entry."""

    record_type: Any = np.float64

    def __init__(self, task: Task, weights: Array) -> None:
        self._task, self._weights = task, weights[:, None, None]

    def __call__(self, records: NDArray[Any]) -> Table:
        """With several quantities, the records are [walker, quantity, sample, mark]."""
        task, walkers, (samples, marks) = self._task, len(records), records.shape[-2:]
        entries = np.tile(np.arange(samples * marks, dtype=np.uint32), walkers)
        values = records.reshape(walkers, len(task.recorded.rows), samples * marks).swapaxes(0, 1)
        table = self._weights * (task.with_moments(values).swapaxes(0, 1) - task.origin[:, None])
        bins = task.inside.bins(values) if task.inside else None
        return Table(entries.reshape(walkers, samples, marks), np.ascontiguousarray(table), bins)


class _Named(_Values):
    """Each record has a field for each quantity."""

    def __init__(self, task: Task, weights: Array) -> None:
        super().__init__(task, weights)
        self.record_type = np.dtype([(name, np.float64) for name in task.recorded.names])

    def __call__(self, records: NDArray[Any]) -> Table:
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
        return _Named(task, weights)
    levels = task.family.levels
    if levels is None or not task.model.kernel_part.records_levels:
        if task.model.observables_part.listed_names:
            raise InputError(
                f"the kernels of a {task.model.kind} model record only its energy; remove its "
                "observables, or write it as a kmc.Chain"
            )
        return _Values(task, weights)
    settings, which = np.unique(task.settings_at_points, return_inverse=True)
    size, held = len(levels.last.level_energies), {stage.last for stage in task.protocol.stages}
    tables = max(len(held) if isinstance(levels.last, MasterEquation) else 0, len(settings))
    require_room_for(tables, size * task.quantities, task.family.key)
    each = [task.recorded.picked(levels.at(X).level_values) for X in settings]
    bins = None
    if task.inside and task.bins and task.inside.drawn_barriers is None:
        bins = np.concatenate(list(map(task.inside.bins, each, map(levels.at, settings))))
    deviations = task.with_moments(np.hstack(each)) - task.origin[:, None]
    return TabledReadout(deviations, weights, (size * which).astype(np.uint32), bins)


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
        self._known = rows(self.rows_of_a_sample, task.points)
        self._known[:, : task.points], self._known_of_bins = np.split(known, [len(self._known)])
        self._weights = np.array([walker.weight for walker in self._walkers])
        self._columns = np.cumsum([0, *map(len, task.marks)])
        self._routes = [route(task, walker.stage) for walker in self._walkers]
        self._readout = self._prepare(self._weights)

    def _prepare(self, weights: Array) -> Readout:
        """Readies the kernels for the routes, and returns the readout of what they record."""
        found = readout(self.task, weights)
        stages = dict.fromkeys(each.stage for substages in self._routes for each in substages)
        self._dynamics = {stage: stage.dynamics() for stage in stages}
        if (inside := self.task.inside) and inside.drawn_barriers is not None:
            for stage, flip in self._dynamics.items():
                self._dynamics[stage] = partial(flip, edges=inside.inside.cuts)  # type: ignore[call-arg]
        return found

    @abstractmethod
    def plan(self) -> tuple[list[Walker], Array]:
        """The walkers of one sample, and the part of it that is known: [row, mark]."""

    def add(self, sizes: Indices, randomness: Randomness, sums: Sums) -> int:
        model, points, count = self.task.model, self.task.points, len(sizes)
        holds_all = self.task.recorded.measures or model.kernel_part.records_names
        measured = self.task.quantities if holds_all else 1
        batch = max(_BATCH_MARKS // (points * measured) // LANES, 1) * LANES
        batch = max(min(batch, _BATCH_SITES // model.sites), 1)
        first_marks = self._columns[[walker.stage for walker in self._walkers]]
        events, records, first = 0, np.empty((0, 0, 0)), int(sums.next_group[0])
        binned = np.zeros((2, 2, len(self._known_of_bins) // 2, points + 1))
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
            events, (entries, values, bins) = events + made, self._readout(found)
            levels = entries & np.uint32(ONE_BIN - 1) if binned.size and bins is None else entries
            add_walkers(sums, levels, first_marks, values, self._known)
            if binned.size:
                followed = values[:, 0] + self._weights[:, None] * self.task.origin[0]
                of_levels = np.empty((0, 0), np.int64) if bins is None else bins
                walkers = Walkers(entries, of_levels, followed, self._weights, first_marks)
                add_walkers_to_bins(binned, walkers, groups, self.task.groups_at_points)
        if binned.size and self.task.inside:
            origin = self.task.inside.origin[self.task.quantities :, None] * self._weights.sum()
            found = binned.cumsum(axis=-1).reshape(2, -1, points + 1)[..., :-1]
            self.add_to_bins(sums, first, count, found, self._known_of_bins - origin)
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
            self.task.bins > 0,
        )
        return completed(self._dynamics[substage.stage](states, call))

    def _walk_and_measure(self, energies: Array, randomness: Randomness) -> tuple[int, Array]:
        """The events of the one walker of `direct`, and its values[1, quantity, sample, mark]."""
        task, (walker,), events = self.task, self._walkers, list[int]()
        own = walker.starts(randomness.source, len(energies))
        second_replica = None
        sites = task.model.sites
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
        steps = self.task.recorded.rare_steps(self.task.opening)
        heaviest = np.zeros(self.task.points)
        for walker in self._walkers:
            recorded = heaviest[self._columns[walker.stage] :]
            np.maximum(recorded, abs(walker.weight), out=recorded)
        steps, inside = np.outer(steps, heaviest), self.task.inside
        return RareEvents.at_unknown_rates(inside.rare_steps(steps, heaviest) if inside else steps)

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
        nothing = np.zeros((task.rows, task.points))
        starts = task.opening.starts if task.first is None else partial(_copies, task.first)
        return [Walker(0, starts, 1.0)], nothing
