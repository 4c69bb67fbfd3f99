"""Functions of a few sites of a periodic lattice, with an entry for each of their configurations.

A site's value is an index here: 0 for the first of a rule's `values`, 1 for the next, and so on.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import starmap, zip_longest
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array, Indices
from kmc.kernels.rules_in_bits import FALSE, Circuit, Gate

Offset: TypeAlias = tuple[int, ...]
_LARGEST_CODE = 2**22  # of a row, before the codes are ranked to keep them small


@dataclass(frozen=True)
class Torus:
    side: int
    dimension: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.side,) * self.dimension

    @property
    def sites(self) -> int:
        return int(self.side**self.dimension)

    @property
    def origin(self) -> Offset:
        return (0,) * self.dimension

    def between(self, start: Offset, end: Offset) -> Offset:
        """The shortest way, so that each site has one offset."""
        half = (self.side - 1) // 2
        return tuple((b - a + half) % self.side - half for a, b in zip(start, end, strict=True))

    def opposite(self, offset: Offset) -> Offset:
        return self.between(offset, self.origin)

    def steps(self, offsets: Sequence[Offset]) -> tuple[NDArray[np.uint32], Indices]:
        """zone[site] and steps[zone, offset]: a site's number plus a step is its neighbour's.
        Only near an edge do sites differ in their steps, so there are few zones."""
        zone, steps = np.zeros(1, np.int64), np.zeros((1, len(offsets)), np.int64)
        places = np.arange(self.side)
        for along in np.array(offsets, np.int64).reshape(-1, self.dimension).T:
            edges = np.union1d(0, -along % self.side)  # where some offset begins to wrap, or ends
            own = (edges[:, None] + along) % self.side - edges[:, None]
            zone = np.add.outer(zone * len(edges), edges.searchsorted(places, "right") - 1).ravel()
            steps = (steps[:, None] * self.side + own).reshape(len(steps) * len(own), len(offsets))
        return zone.astype(np.uint32), steps

    def neighbours(self, offset: Offset) -> Indices:
        """[site]"""
        zone, steps = self.steps([offset])
        return np.asarray(np.arange(self.sites) + steps[zone, 0])


@dataclass(frozen=True, eq=False)
class Table:
    offsets: tuple[Offset, ...]  # ascending
    entries: NDArray[Any]  # with an axis for each of them

    @classmethod
    def of(cls, offsets: Sequence[Offset], entries: NDArray[Any]) -> Self:
        """The table of these entries, whose offsets may come in any order."""
        order = sorted(range(len(offsets)), key=offsets.__getitem__)
        return cls(tuple(offsets[axis] for axis in order), entries.transpose(order))

    @property
    def strides(self) -> Indices:
        """[offset]: what a step in its value adds to the place among the flattened entries."""
        return np.cumprod([1, *self.entries.shape[::-1]])[-2::-1]

    def holding(self, entries: Any) -> "Table":
        return Table(self.offsets, np.asarray(entries))

    def over(self, offsets: Sequence[Offset]) -> NDArray[Any]:
        """The entries, ready to broadcast over more offsets, which ascend too."""
        lengths = dict(zip(self.offsets, self.entries.shape, strict=True))
        return self.entries.reshape([lengths.get(offset, 1) for offset in offsets])

    def pruned(self, tolerance: float = 0) -> "Table":
        """The table without the sites that make no difference."""
        entries, needed = self.entries, list[Offset]()
        for offset in self.offsets:
            first = entries.take([0], len(needed))
            differs = np.abs(entries - first) > tolerance if tolerance else entries != first
            if differs.any():
                needed.append(offset)
            else:
                entries = first.squeeze(len(needed))
        return Table(tuple(needed), entries)

    def seen_from(self, origin: Offset, torus: Torus) -> "Table":
        return Table.of([torus.between(origin, offset) for offset in self.offsets], self.entries)

    def after(self, shifts: Mapping[Offset, int]) -> "Table":
        """What the entry becomes when those sites' values go up by so much, round their list."""
        entries = self.entries
        for axis, offset in enumerate(self.offsets):
            if offset in shifts:
                entries = np.roll(entries, -shifts[offset], axis)
        return self.holding(entries)

    def at(self, values: Mapping[Offset, Any]) -> Any:
        """A site that is not given has its first value."""
        return self.entries[tuple(values.get(offset, 0) for offset in self.offsets)]

    def everywhere(self, configurations: NDArray[Any], torus: Torus) -> NDArray[Any]:
        """The entry at each site, for configurations[..., site]."""
        places = np.zeros(configurations.shape, np.int32)
        for offset, stride in zip(self.offsets, self.strides, strict=True):
            places += configurations[..., torus.neighbours(offset)] * np.int32(stride)
        return np.asarray(self.entries.ravel()[places])


def all_offsets(tables: Iterable[Table], *more: Offset) -> tuple[Offset, ...]:
    return tuple(sorted({offset for table in tables for offset in table.offsets}.union(more)))


def ranked(numbers: NDArray[Any]) -> tuple[Indices, NDArray[Any]]:
    """The distinct ones among whole numbers from 0, and the rank of each among those. This is
    `np.unique`, without its sort where they are small."""
    if (highest := int(numbers.max())) > 4 * numbers.size:
        distinct, ranks = np.unique(numbers, return_inverse=True)
        return distinct, ranks.reshape(numbers.shape)
    occurs = np.zeros(highest + 1, bool)
    occurs[numbers] = True
    return np.flatnonzero(occurs), (occurs.cumsum() - 1)[numbers]


def distinct_rows(columns: Iterable[NDArray[Any]]) -> tuple[Indices, NDArray[Any]]:
    """For columns of whole numbers from 0, which broadcast together: a flat place of each distinct
    row, in ascending order of the rows, and the rank of every row among those."""
    codes, count = np.zeros((), np.int64), 1
    for column in columns:
        if count * (radix := int(column.max()) + 1) > _LARGEST_CODE:
            distinct, codes = ranked(codes)
            count = len(distinct)
        codes, count = codes * radix + column, count * radix
    distinct, ranks = ranked(codes)
    places = np.empty(len(distinct), np.int64)
    places[ranks.ravel()] = np.arange(ranks.size)
    return places, ranks


# From tables to circuits, by way of reduced binary decision diagrams (Bryant).
#
# Sites are decided one after another. Wherever the rest of a table is the same, or the same but
# negated, one gate serves for both.
MAX_GATES = 4000  # in one circuit, which then takes about a second to compile
MAX_GATES_IN_ALL = 64_000  # an attempt runs only one of a rule's circuits
_MAX_LEVELS = 256  # of a quantity; each is counted at every mark
EITHER = -1  # an output that makes no difference


class TooManyGates(Exception):
    """A table is beyond the multispin kernel. Its text says by which limit."""

    def __init__(self, limit: str = f"its decision diagram needs over {MAX_GATES:,} gates") -> None:
        super().__init__(limit)


class _Gates:
    def __init__(self) -> None:
        self.numbers: dict[Gate, int] = {}

    def _gate(self, neighbour: int, digit: int, if_zero: int, if_one: int) -> int:
        if if_zero == EITHER:
            return if_one
        if if_one in (EITHER, if_zero):
            return if_zero
        negated = if_zero % 2
        gate = Gate(neighbour, digit, if_zero ^ negated, if_one ^ negated)
        if (number := self.numbers.setdefault(gate, len(self.numbers) + 1)) > MAX_GATES:
            raise TooManyGates
        return 2 * number + negated

    def choose(self, neighbour: int, signals: list[int], digit: int = 0) -> int:
        """The signal for that neighbour's value, by one of its binary digits at a time."""
        if len(signals) == 1:
            return signals[0]
        pairs = zip_longest(signals[::2], signals[1::2], fillvalue=EITHER)
        halved = list(starmap(lambda *pair: self._gate(neighbour, digit, *pair), pairs))
        return self.choose(neighbour, halved, digit + 1)


def circuit_of(
    table: Table, outputs: Indices, order: Sequence[Offset], numbers: dict[Offset, int]
) -> Circuit:
    """`outputs` is [entry of the table, output], and each is FALSE, TRUE or EITHER. The sites are
    decided in the `order`, and known to the kernel by their `numbers`."""
    gates, order = _Gates(), [offset for offset in order if offset in table.offsets]
    signals, node_of = np.unique(outputs, axis=0, return_inverse=True)
    nodes = node_of.ravel()[table.entries.transpose(list(map(table.offsets.index, order)))]
    for offset in reversed(order):
        rows = nodes.reshape(-1, nodes.shape[-1])
        places, which = distinct_rows(rows.T)
        branches = rows[places]
        if len(branches) > 4 * MAX_GATES:  # few nodes can share all their gates
            raise TooManyGates
        nodes = which.reshape(nodes.shape[:-1])
        choices = signals[branches].transpose(0, 2, 1).tolist()  # [node, output, value]
        made = [[gates.choose(numbers[offset], each) for each in node] for node in choices]
        signals = np.array(made, np.int64).reshape(len(branches), -1)
    return Circuit(tuple(gates.numbers), tuple(np.maximum(signals[nodes], FALSE).tolist()))


def circuit_of_levels(table: Table, numbers: dict[Offset, int]) -> tuple[Array, Circuit]:
    """The values in a table of numbers, and a circuit with an output for each but the first."""
    levels, which = np.unique(table.entries, return_inverse=True)
    if len(levels) > _MAX_LEVELS:
        raise TooManyGates(f"a site's energy takes over {_MAX_LEVELS} values")
    indexed, is_level = table.holding(which.reshape(table.entries.shape)), np.eye(len(levels))
    return levels, circuit_of(indexed, is_level[:, 1:].astype(np.int64), table.offsets, numbers)
