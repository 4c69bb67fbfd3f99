"""Functions of a few sites of a periodic lattice, with an entry for each of their configurations.

A site's value is an index here: 0 for the first of a rule's `values`, 1 for the next, and so on.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Indices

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
